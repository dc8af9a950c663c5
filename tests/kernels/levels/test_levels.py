"""The kernel for more than two levels, trajectory by trajectory."""

import numpy as np
import pytest
import reference
from comparison import (
    TOLERANCE,
    compare,
    gaussian,
    random_ket,
    random_monitor,
    random_system,
    seeded,
    without_predictions,
)
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_within, distance, precise_expm, scheme

import trajsim as ts
from trajsim.sampling import launch

KET = reference.unit(np.array([0.5, 0.6j, 0.4 - 0.3j]))


def step(to, of, levels=3):
    """|to><of|."""
    return np.outer(np.eye(levels)[to], np.eye(levels)[of])


def drive(first, second, levels=3):
    return step(first, second, levels) + step(second, first, levels)


def turned(hamiltonian, operators):
    """The system in a random basis, where no entry is exactly zero."""
    basis = np.linalg.qr(gaussian(np.random.default_rng(3), *np.shape(hamiltonian)))[0]
    return ts.System(basis @ hamiltonian @ basis.conj().T, basis @ np.array(operators) @ basis.conj().T)


@pytest.mark.slow
@seeded(max_examples=12)
@given(
    seed=st.integers(0, 2**64 - 1), levels=st.integers(3, 9), channels=st.integers(1, 4), timed=st.booleans()
)
def test_random_systems(seed, levels, channels, timed):
    rng = np.random.default_rng(seed)
    system = random_system(rng, levels, channels)
    monitor = ts.Monitor(system, gaussian(rng, 2, channels) / 3, [random_ket(rng, levels) for _ in range(2)])
    clock = {"times": [0.0, 1.0, 6.0]} if timed else {"cycles": 3}
    compare(monitor, random_ket(rng, levels), seed % 2, None, 2, seed, **clock)


def test_the_largest_system():
    rng = np.random.default_rng(1)
    compare(ts.Monitor(random_system(rng, 32)), random_ket(rng, 32), trajectories=2, cycles=4)


# With these couplings and the decay rates 0, 2 and 4, all three eigenvalues of G are 1, in one Jordan block.
DEFECTIVE = (drive(0, 1) + drive(1, 2)) / 2**0.5, [2**0.5 * step(0, 1), 2 * step(1, 2)]
HARD = {
    "defective": DEFECTIVE,
    "equal rates": (0.3 * drive(0, 2), [step(0, 1), step(1, 2), step(2, 0)]),
    "equal eigenvalues": (np.zeros((3, 3)), [step(0, 1), step(1, 2), step(2, 0)]),
    "dark state": (drive(0, 2) + 0.5 * drive(1, 2), [step(0, 2), 0.7 * step(1, 2)]),
    "dark subspace": (0.8 * drive(0, 1), [step(0, 2), 0.5 * step(1, 2)]),
    "hazard that starts at zero": (drive(0, 1) + drive(1, 2), [step(0, 2)]),
}


@pytest.mark.parametrize("build", [ts.System, turned])
@pytest.mark.parametrize("name", HARD)
def test_hard_systems(name, build):
    compare(ts.Monitor(build(*HARD[name])), KET, trajectories=12 if "dark" in name else 3, times=[0.0, 12.0])


@pytest.mark.parametrize("name", [*HARD, "nearly defective", "random"])
@without_predictions()
def test_states_at_reporting_times(name):
    """Through the eigenvectors of G or, where those are too nearly parallel, down the ladder."""
    system = random_system(np.random.default_rng(1), 3)
    if name != "random":
        hamiltonian, operators = HARD.get(name, DEFECTIVE)
        system = turned(hamiltonian * (1 if name in HARD else 1 + 1e-8), operators)
    monitor, times = ts.Monitor(system, targets=[KET[::-1]]), [0.0, 0.3, 2.0, 7.0]
    run = ts.simulate(monitor, KET, times=times, trajectories=20, seed=1, keep="all", observables={})
    generator = 1j * system.H + sum(c.conj().T @ c for c in system.operators) / 2

    def ket_at(time, kept):
        last = np.searchsorted(kept.time, time)
        since, ket = (time - kept.time[last - 1], kept.state[last - 1]) if last else (time, KET)
        return reference.unit(reference.expm(-generator * since) @ ket)

    kets = np.array([[ket_at(time, kept) for kept in run.records] for time in times])
    np.testing.assert_allclose(run.mean_state, np.einsum("pni,pnj->pij", kets, kets.conj()) / 20, atol=1e-12)
    np.testing.assert_allclose(run.infidelity, (distance(kets, KET[::-1]) ** 2).mean(axis=1), atol=1e-12)


@pytest.mark.parametrize("gamma", [1e-9, 1e9])
def test_any_unit_of_time(gamma):
    hamiltonian, operators = DEFECTIVE
    compare(
        ts.Monitor(turned(gamma * hamiltonian, gamma**0.5 * np.array(operators))),
        KET,
        trajectories=3,
        cycles=6,
    )


@pytest.mark.parametrize("coupling", [0, 1e-4])
def test_rates_a_million_apart(coupling):
    """Shelving: level 2 lives a million times as long as level 1."""
    hamiltonian = 0.5 * drive(0, 1) + coupling * drive(0, 2)
    monitor = ts.Monitor(ts.System(hamiltonian, [step(0, 1), 0.6 * step(2, 1), 1e-3 * step(0, 2)]))
    assert "click 2" in compare(monitor, KET, trajectories=4, cycles=5, exp=precise_expm)


@pytest.mark.slow
@pytest.mark.parametrize(("push", "target"), [(2, None), (2, "level 1"), (1e-7, "level 0"), (0, "level 0")])
def test_forty_levels(push, target):
    """Beyond 32 the frames are found in another way. The vacuum is held exactly, nearly, or not at all."""
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    system = ts.System(push * (a + a.T) + 0.05 * a.T @ a.T @ a @ a, a)
    ket = random_ket(np.random.default_rng(1), 40)
    compare(ts.Monitor(system, [0.5, -0.3j], target and [target] * 2), ket, trajectories=2, cycles=3)


def test_a_tiny_infidelity_of_forty_levels_keeps_its_precision():
    """A weak push leaves a coherent state."""
    a, push, time = np.diag(np.sqrt(np.arange(1, 40)), 1), 1e-9, 0.7
    monitor = ts.Monitor(ts.System(push * (a + a.T), a), 0, ["level 0"])
    run = ts.simulate(monitor, "level 0", trajectories=2, times=[time], seed=1)
    assert run.infidelity[0] == pytest.approx((2 * push * np.expm1(-time / 2)) ** 2, rel=1e-6, abs=0)


def test_a_long_timer_in_a_stage_without_light():
    """The ladder must reach the timer, although nothing decays: one rung would have to be taken 1e8 times."""
    stages = [ts.Stage(drive=drive(0, 2), duration=1e6), ts.Stage(mu=1.0)]
    monitor = ts.Monitor.from_stages(ts.System(np.zeros((3, 3)), np.zeros((3, 3))), stages)
    assert compare(monitor, KET, trajectories=2, cycles=1, exp=precise_expm).count("timeout") == 4


def test_the_infidelity_keeps_its_precision_far_below_the_range_of_a_float():
    """Without a click, a level of rate Γ keeps the weight exp(-Γt) beside the dark target.

    A slower level that is empty must not set the scale of the faster one.
    """
    monitor = ts.Monitor(
        ts.System(np.diag([0, 1, 2.5]), [1e-3 * step(0, 1), step(0, 2)]), targets=["level 0"]
    )
    times = np.array([0, 1e3, 1e6, 1e10])
    for level, rate in ((1, 1e-6), (2, 1.0)):
        ket = reference.unit(np.eye(3)[0] + 1e-5 * np.eye(3)[level])
        run = ts.simulate(monitor, ket, times=times, trajectories=20, seed=1)
        expected = np.log(1e-10) - rate * times - np.log1p(1e-10 * np.exp(-rate * times))
        np.testing.assert_allclose(run.log_infidelity, expected, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("levels", [2, 3])
def test_splitting_follows_jumps_that_only_a_vanishing_part_of_the_state_can_make(levels):
    """After 400 lifetimes, a kick begins to undo every decay, so that the mean infidelity stays as it is."""
    top, kick = levels - 1, np.eye(levels)[::-1]
    stages = [
        ts.Stage(duration=400.0, on_click=0, target="level 0"),
        ts.Stage(kick=kick, on_click=1, target="level 0"),
    ]
    monitor = ts.Monitor.from_stages(ts.System(np.zeros((levels, levels)), step(0, top, levels)), stages)
    ket = 0.6 * np.eye(levels)[0] + 0.8 * np.eye(levels)[top]
    run = ts.simulate(monitor, ket, times=[400, 401, 403], trajectories=2**12, seed=1, estimator="splitting")
    exact = 0.64 * np.exp(-400)
    assert_within(run.infidelity / exact, run.stderr / exact, 1)
    assert np.all(run.stderr < 0.15 * exact)


@pytest.mark.statistical
@pytest.mark.parametrize("start", ["uniform", "mixed"])
def test_random_and_mixed_starts(start):
    """For Haar-random kets, one level's weight w has the mean 1/D, and w² the mean 2/(D(D + 1))."""
    weights, count = np.array([0.4, 0.3, 0.2, 0.1]), 20_000
    monitor = ts.Monitor(random_system(np.random.default_rng(1), 4))
    initial = start if start == "uniform" else np.diag(weights)
    kets = ts.simulate(monitor, initial, times=[0.0], trajectories=count, keep="all", seed=1).records.column(
        "initial_state"
    )
    density, squares = (np.eye(4) / 4, 0.1) if start == "uniform" else (np.diag(weights), weights)
    assert_within(kets.T @ kets.conj() / count, 0.5 / count**0.5, density)
    assert_within((abs(kets) ** 4).mean(axis=0), (abs(kets) ** 4).std(axis=0) / count**0.5, squares)


QUBITS = {
    "half": lambda: (scheme("half"), {"cycles": 12}),
    "nu-": lambda: (scheme("nu-"), {"cycles": 12, "initial": "uniform"}),
    "imperfect": lambda: (
        scheme("nu+", 0.2),
        {"times": [0, 3, 40], "initial": "steady", "imperfections": ts.Imperfections(0.8, 0.01, delay=0.3)},
    ),
    "branching": lambda: (
        random_monitor(np.random.default_rng(4), random_system(np.random.default_rng(4), 2)),
        {"times": [0, 1, 5]},
    ),
}


@pytest.mark.parametrize("name", QUBITS)
@without_predictions()
def test_both_kernels_give_a_qubit_the_same_trajectories(name, monkeypatch):
    monitor, settings = QUBITS[name]()
    settings |= {"trajectories": 100, "seed": 3, "keep": "all", "observables": {"lower": reference.SIGMA}}
    closed = ts.simulate(monitor, **settings)
    monkeypatch.setattr(launch, "dynamics_for", lambda machine: launch.LevelDynamics)
    general = ts.simulate(monitor, **settings)
    first, second = closed.records.column, general.records.column
    assert not np.array_equal(first("wait"), second("wait")), "the same kernel ran twice"
    for column in ("events", "channel", "stage"):
        np.testing.assert_array_equal(first(column), second(column))
    np.testing.assert_allclose(first("wait"), second("wait"), rtol=TOLERANCE)
    assert distance(first("state"), second("state")).max() < TOLERANCE
    for column in ("log_infidelity_before", "log_infidelity_after"):
        if name in ("half", "nu-"):  # closed, so that the precision is relative at any size
            np.testing.assert_allclose(first(column), second(column), rtol=TOLERANCE, atol=TOLERANCE)
        np.testing.assert_allclose(np.exp(first(column) / 2), np.exp(second(column) / 2), atol=TOLERANCE)
    np.testing.assert_allclose(closed.log_infidelity, general.log_infidelity, rtol=TOLERANCE, atol=TOLERANCE)
    for read in (
        lambda run: run.mean_state,
        lambda run: run.expect["lower"],
        lambda run: run.expect_stderr["lower"],
    ):
        np.testing.assert_allclose(read(closed), read(general), atol=TOLERANCE)


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("clock", [{"cycles": 1}, {"times": [0, 0.5, 1]}])
@without_predictions()
def test_bits_depend_on_neither_threads_nor_neighbours(clock, estimator, monkeypatch):
    monkeypatch.setattr("trajsim.sampling.plan._CHUNK_WORK", 2**14)
    rng = np.random.default_rng(2)
    monitor = random_monitor(rng, random_system(rng, 5))
    settings = {
        "trajectories": 3000,
        "seed": 1,
        "keep": 40,
        "estimator": estimator,
        "observables": {},
        **clock,
    }
    one, three = (ts.simulate(monitor, "uniform", threads=threads, **settings) for threads in (1, 3))
    np.testing.assert_array_equal(one.log_infidelity, three.log_infidelity)
    np.testing.assert_array_equal(one.mean_state, three.mean_state)
    alone = ts.simulate(monitor, "uniform", **settings | {"keep": 0})
    for index in (0, 17, 39):
        np.testing.assert_array_equal(alone.trajectory(index).state, one.records[index].state)
        np.testing.assert_array_equal(alone.trajectory(index).time, one.records[index].time)
