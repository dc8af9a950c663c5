import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import NAMES, SIGMA, SX, SZ, assert_within, distance, scheme
from strategies import random_qubit

import trajsim as ts

# C, R, R1, mean_rate and typical_rate at ε = 0.1 from the excited state.
RATES = {
    "nu-": (0.00254904992, 0.000664229222, 0.0487916901, 0.0417424305, 1.02042632),
    "nu+": (0.0389150905, 0.357694792, 0.424871333, 0.958257569, 1.03839721),
    "half": (0.04, 0.402359478, 0.39708809, 1, 1),
}


def assert_resolved_throughout(run):
    assert run.check().status == "pass"
    assert run.check().resolved.all()


@pytest.mark.parametrize(("name", "bound"), [("half", 0.01), ("nu-", 0.06)])
def test_cycle_30(name, bound):
    run = ts.simulate(scheme(name), trajectories=2**20, cycles=30, estimator="splitting", seed=1)
    assert_resolved_throughout(run)
    assert run.relative_stderr[-1] < bound
    exact = run.infidelity[0] * RATES[name][0] ** 30
    assert_within(run.infidelity[-1] / exact, run.relative_stderr[-1], 1)


def test_below_the_range_of_a_float():
    run = ts.simulate(scheme("half"), trajectories=2**16, cycles=300, estimator="splitting", seed=1)
    assert_resolved_throughout(run)
    assert run.infidelity[-1] == 0
    assert_within(run.log_infidelity[-1], run.relative_stderr[-1], math.log(101 / 102) + 300 * math.log(0.04))
    assert "e-420" in repr(run)


@pytest.mark.parametrize("clock", [{"cycles": 10}, {"times": [3, 40]}])
@pytest.mark.parametrize(
    ("name", "epsilon", "states"), [("nu-", 1e-3, 2), (0, 0.15, 3), (3, 0.15, 3), (7, 0.15, 3)]
)
def test_splitting_with_rare_clicks_and_three_states(name, epsilon, states, clock):
    monitor = scheme(name, epsilon, states=states)
    assert_resolved_throughout(
        ts.simulate(monitor, trajectories=2**16, estimator="splitting", seed=1, **clock)
    )


@pytest.mark.parametrize(("estimator", "end"), [("plain", 5), ("splitting", 900)])
def test_half_decays_as_exp_minus_t(estimator, end):
    times = np.array([0.1, 0.1, 0.15, 0.7, 1]) * end
    run = ts.simulate(scheme("half"), trajectories=50_000, times=times, estimator=estimator, seed=1)
    assert_resolved_throughout(run)
    np.testing.assert_allclose(run.log_predicted, math.log(101 / 102) - times, rtol=1e-12)
    assert_within(run.log_infidelity, run.relative_stderr, math.log(101 / 102) - times)


@pytest.mark.parametrize("start", ["steady", scheme("nu-").states[0] + [0, 1e-5]])
def test_splitting_from_very_near_the_target(start):
    run = ts.simulate(scheme("nu-"), start, trajectories=2**18, cycles=5, estimator="splitting", seed=1)
    assert_resolved_throughout(run)
    assert run.relative_stderr.max() < 0.05


def test_typical_rate_needs_visits_to_the_rare_stage():
    nu = scheme("nu-", 0.01)
    run = ts.simulate(nu, nu.states[0] + [0, 1e-5], trajectories=30_000, times=np.linspace(0, 24, 13), seed=1)
    assert "too few cycles" in run.rates().typical_rate.reason


def test_rows_of_a_sweep_know_their_branch():
    """Two branches end at 0.1838, and the ranks of those above them fall by two."""
    schemes = [scheme(5, 0.15, states=3), scheme(3, 0.15, states=3), scheme(3, 0.2, states=3)]
    rows = ts.sweep_rates(schemes, trajectories=100, cycles=1, seed=1).rows
    assert [(row.scheme, row.branch) for row in rows] == [
        ("k3-5", "k3-5"),
        ("k3-3", "k3-3"),
        ("k3-3", "k3-5"),
    ]


def test_there_is_no_cap_on_the_jumps():
    run = ts.simulate(scheme("half"), trajectories=16, times=[400_000], seed=1, keep=1)
    assert_within(run.clicks.value, math.sqrt(100_000 / 16), 100_000)
    assert len(run.records[0].time) > 98_000


@pytest.mark.parametrize("name", NAMES)
def test_all_five_rates(name):
    (row,) = ts.sweep_rates(scheme(name), seed=1).rows
    for rate, exact in zip(vars(row.rates).values(), RATES[name], strict=True):
        assert rate.predicted == pytest.approx(exact, rel=1e-8)
        assert_within(rate.value / exact, rate.stderr / exact, 1, sigmas=4)
        assert 0 < rate.stderr < 0.05 * exact


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_the_errors_of_rates_are_their_scatter(estimator):
    runs = [
        ts.simulate(scheme("nu+"), trajectories=20_000, cycles=12, estimator=estimator, seed=n, keep=0)
        for n in range(60)
    ]
    for name in ("C", "R", "R1", "typical_rate"):
        rates = [getattr(run.rates(), name) for run in runs]
        pulls = [(rate.value - rate.predicted) / rate.stderr for rate in rates]
        assert abs(np.mean(pulls)) < 0.5, name
        assert 0.5 < np.std(pulls) < 1.4, name


@pytest.mark.parametrize(
    ("name", "settings", "rate", "reason"),
    [
        ("half", {"cycles": 10}, "mean_rate", "time clock"),
        ("half", {"times": [0, 1, 2]}, "R1", "jump clock"),
        ("half", {"cycles": 1}, "R", "at least 3"),
        ("nu-", {"cycles": 10}, "C", "use splitting"),
        ("nu-", {"times": [0, 0.1, 0.2], "initial": "ground"}, "typical_rate", "not settled"),
        ("nu-", {"cycles": 2, "estimator": "splitting"}, "R1", "very long waits"),
        ("half", {"cycles": 10, "imperfections": ts.Imperfections(efficiency=0.9)}, "C", "ideal"),
    ],
)
def test_a_rate_that_the_run_cannot_give(name, settings, rate, reason):
    rates = ts.simulate(scheme(name), trajectories=20_000, seed=1, **settings).rates()
    assert math.isnan(getattr(rates, rate).value)
    assert reason in getattr(rates, rate).reason
    assert reason in repr(rates)


def test_mean_rate_waits_for_the_slowest_mode():
    three = scheme(0, 0.18, states=3)
    settings = {"stage": 2, "trajectories": 50_000, "estimator": "splitting", "seed": 1}
    early, late = (ts.simulate(three, times=[0, t / 2, t], **settings).rates().mean_rate for t in (1, 60))
    assert "not settled" in early.reason
    assert_within(late.value, late.stderr, three.mean_rate)
    assert late.stderr < 0.02 * late.value


@pytest.mark.parametrize("qubit", [ts.Qubit(SX, SZ), ts.Qubit(0 * SX, [SIGMA, 0.5 * SIGMA.T])])
def test_schemes_that_do_not_converge(qubit):
    neutral = [found for found in ts.find_schemes(qubit) if abs(found.C - 1) < 1e-12]
    (row,) = ts.sweep_rates(neutral[0], [[1, 2j]], trajectories=20_000, seed=1).rows
    assert_within(row.rates.C.value, row.rates.C.stderr, 1)
    assert_within(row.rates.R1.value, row.rates.R1.stderr, 0)
    assert row.rates.R1.stderr >= 0
    assert "nan" not in repr(row.rates)


def test_stage_statistics_in_the_ensemble():
    nu = scheme("nu+")
    stages = ts.simulate(nu, nu.states[0], trajectories=20_000, times=[200], seed=1).stage_statistics()
    assert_within(stages.mean_wait, stages.mean_wait_stderr, 1 / (2 * nu.eigenvalues[:, 0].real))
    np.testing.assert_allclose(stages.wait_deviation, stages.mean_wait, rtol=0.01)
    np.testing.assert_allclose(stages.occupation, nu.probabilities, atol=0.006)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(seed=st.integers(0, 2**32), channels=st.integers(1, 3), states=st.integers(2, 3))
def test_random_qubits(seed, channels, states):
    qubit = random_qubit(seed, channels)
    schemes = ts.find_schemes(qubit, states) or ts.find_schemes(qubit)
    found = schemes[seed % len(schemes)]

    inside = ts.simulate(found, found.states[0], trajectories=50, cycles=10, seed=seed).records
    assert distance(inside.column("state"), found.states[inside.column("stage")]).max() < 1e-12

    for settings_ in (
        {"cycles": 3},
        {"cycles": 6, "estimator": "splitting"},
        {"times": np.arange(4) / found.mean_rate},
    ):
        assert (
            ts.simulate(found, "random", trajectories=20_000, seed=seed, **settings_).check().status == "pass"
        )
