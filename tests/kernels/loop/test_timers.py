"""Branching and timers, trajectory by trajectory and in the mean."""

import numpy as np
import pytest
from comparison import compare, random_ket, random_monitor, random_system, seeded
from hypothesis import given
from hypothesis import strategies as st
from reference import SIGMA, SX, assert_within, scheme

import trajsim as ts

KET = np.array([0.6, 0.8j * np.exp(0.3j)])
CLOCKS = [{"cycles": 2}, {"times": [0.0, 1.5, 6.0]}]
LAGS = [
    ts.Imperfections(delay=0.7),
    ts.Imperfections(dead_time=0.9),
    ts.Imperfections(0.8, 0.05, delay=1.0, dead_time=0.3),
    ts.Imperfections(dark_rate=0.1, delay=0.4, dead_time=0.4),
]


def ring(count, duration):
    """Stages that pass on by their timers, and skip one at a click."""
    stages = [
        ts.Stage(mu=0.5 * np.exp(1j * k), duration=duration, on_click=(k + 2) % count, target="ground")
        for k in range(count)
    ]
    return ts.Monitor.from_stages(ts.resonance_fluorescence(0.6), stages)


@pytest.mark.slow
@seeded(max_examples=30)
@given(
    seed=st.integers(0, 2**64 - 1), levels=st.sampled_from([2, 2, 3]), timed=st.booleans(), lags=st.booleans()
)
def test_random_monitors(seed, levels, timed, lags):
    rng = np.random.default_rng(seed)
    system = random_system(rng, levels, rng.integers(1, 3))
    monitor = random_monitor(rng, system, lags)
    delay, dead_time = lags * rng.choice([0, 0.25, 0.5], 2)
    imperfections = ts.Imperfections(*rng.choice([[1, 0], [0.7, 0.2]]), delay=delay, dead_time=dead_time)
    clock = {"times": [0.0, 1.0, 5.0]} if timed else {"cycles": 1}
    compare(monitor, random_ket(rng, levels), seed % monitor.stages, imperfections, 3, seed, **clock)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("imperfections", LAGS, ids=repr)
def test_delay_and_dead_time(imperfections, clock):
    assert "timeout" in compare(scheme("half", 0.3), KET, 0, imperfections, 4, **clock)


@pytest.mark.statistical
def test_a_short_delay_stays_exact_after_a_very_long_wait():
    run = ts.simulate(
        scheme("nu-", 1e-3), trajectories=8, cycles=3, seed=1, imperfections=ts.Imperfections(delay=1e-6)
    )
    timeouts = ~run.records.column("detected")
    assert run.records.column("time")[timeouts].max() > 1e10
    assert np.all(run.records.column("wait")[timeouts] == 1e-6)


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_timer_ends_a_dark_stage(clock):
    """An atom that has decayed waits for the next pulse, after a stage of no duration."""
    stages = [
        ts.Stage(duration=2.0, on_click=0),
        ts.Stage(duration=0),
        ts.Stage(drive=2 * SX, duration=0.8, on_click=2),
    ]
    monitor = ts.Monitor.from_stages(ts.Qubit(np.zeros((2, 2)), SIGMA), stages)
    assert "timeout" in compare(monitor, KET, trajectories=3, **clock)


def test_many_stages_against_the_reference():
    compare(ring(24, 0.3), KET, 0, ts.Imperfections(delay=0.1, dead_time=0.05), 3, times=[0.0, 10.0])


def test_a_timeout_at_a_reporting_time_has_happened():
    """Also when durations add up to it only to rounding, and with clicks in between."""
    stages = [ts.Stage(mu=3.0, duration=0.1, on_click=k) for k in range(5)]
    monitor = ts.Monitor.from_stages(ts.resonance_fluorescence(0.5), stages)
    run = ts.simulate(monitor, times=[0.1, 0.2, 0.3, 0.7, 1.2], trajectories=500, seed=1, observables={})
    np.testing.assert_array_equal(run.occupation, np.eye(5)[[1, 2, 3, 2, 2]])


@pytest.mark.statistical
@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_delay_and_dead_time_give_the_known_means(estimator):
    imperfections = ts.Imperfections(0.8, 1e-3, delay=0.3, dead_time=0.1)
    settings = {"trajectories": 2**16, "seed": 1, "estimator": estimator, "imperfections": imperfections}
    run = ts.simulate(scheme("half"), cycles=2, **settings)
    assert_within(run.infidelity[1:4], run.stderr[1:4], [0.166134325, 0.0262117857, 0.00407687107])
    assert np.all(run.stderr[1:4] < 0.05 * run.infidelity[1:4])


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("imperfections", "floor"), [({"delay": 1.0}, 6.96670636e-5), ({"dead_time": 0.1}, 2.37373428e-6)]
)
def test_splitting_reaches_the_floor_on_the_time_clock(imperfections, floor):
    settings = {"trajectories": 2**17, "seed": 1, "imperfections": ts.Imperfections(**imperfections)}
    run = ts.simulate(scheme("half"), times=[0, 30, 33], estimator="splitting", **settings)
    assert_within(run.infidelity[1:] / floor, run.stderr[1:] / floor, 1)
    assert np.all(run.stderr[1:] < 0.1 * floor)


@pytest.mark.statistical
@pytest.mark.parametrize("count", [3, 7])
def test_splitting_hands_running_timers_on_to_the_copies(count):
    """The timers outlast several resamplings. Seven stages are more than the kernel selects among."""
    settings = {"times": np.linspace(0, 6, 13), "trajectories": 2**14, "observables": ["sz"]}
    plain, split = (
        ts.simulate(ring(count, 1.3), seed=n, estimator=name, **settings)
        for n, name in enumerate(["plain", "splitting"])
    )
    assert_within(split.infidelity, np.hypot(plain.stderr, split.stderr), plain.infidelity)
    exact = ts.simulate(ts.Monitor(ring(count, 1.3).system), seed=1, **settings).expect_predicted["sz"]
    assert_within(plain.expect["sz"], plain.expect_stderr["sz"], exact)
