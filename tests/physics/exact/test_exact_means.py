"""Exact means without timers: against 60-digit arithmetic, closed forms and QuTiP."""

import mpmath as mp
import numpy as np
import pytest
from precise_means import precise_means
from random_monitors import (
    mesolve,
    random_hermitian,
    random_matrix,
    random_monitor,
    random_stages,
    with_memory,
)
from reference import NAMES, SIGMA, scheme

import trajsim as ts
from trajsim.physics.exact import chebyshev, prediction, time_clock
from trajsim.physics.exact.prediction import exact_means
from trajsim.physics.exact.propagators import Budget
from trajsim.physics.machine import build_machine
from trajsim.physics.model.states import as_initial
from trajsim.physics.operators import to_hermitian, to_real

TIMES = np.array([0, 0.3, 0.3001, 2, 7])


def means(monitor, initial, grid, timed=True, imperfections=None):
    machine = build_machine(monitor, imperfections)
    return exact_means(machine, as_initial(initial, monitor.system), 0, np.array(grid), timed, True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_error_bounds_hold_and_are_tight_in_stiff_cases(seed):
    rng = np.random.default_rng(seed)
    monitor = scheme(NAMES[seed % 3], 10.0 ** -rng.integers(1, 4))
    size = 10 ** rng.uniform(-7, -2)
    kind = ["efficiency", "dark_rate", "phase_error", "amplitude_error", "dephasing"][seed % 5]
    imperfections = ts.Imperfections(**{kind: 1 - size if kind == "efficiency" else size})
    machine, timed = build_machine(monitor, imperfections), seed % 4 == 0
    initial = as_initial(monitor.targets[0] if seed % 2 else "excited", monitor.system)
    grid = np.array([10 ** rng.uniform(2, 5)]) if timed else np.arange(25)
    exact = exact_means(machine, initial, 0, grid, timed, True)
    for p, (infidelity, states, mean, variance) in enumerate(precise_means(machine, initial, 0, grid, timed)):
        if grid[p]:
            assert (
                abs(mp.exp(exact.log_infidelity[p]) - infidelity)
                < mp.exp(exact.log_accuracy[p])
                < 1e-5 * infidelity
            )
            assert abs(exact.states[p] - states).max() < exact.accuracy[p] < 1e-6
            assert abs(exact.other_clock[p] / mean - 1) < exact.accuracy[p]
            assert abs(exact.other_clock_variance[p] / variance - 1) < 1e-8


def test_a_closed_machine_keeps_its_precision_at_any_size_on_any_grid():
    half, start = scheme("half"), np.log(101 / 102)
    times = np.sort(np.random.default_rng(1).uniform(0, 1e5, 10_001))
    for exact, wanted in [
        (means(half, "excited", times), start - times),
        (means(half, "excited", range(100_001), timed=False), start + np.arange(100_001) * np.log(0.2)),
    ]:
        assert np.all(abs(exact.log_infidelity - wanted) < np.exp(exact.log_accuracy - wanted))
        assert np.all(exact.log_accuracy < wanted + np.log(1e-6))


def test_a_click_rate_of_1e_minus_12_beside_a_decay_rate_of_1():
    """Direct detection has the mean wait (1 + 2ε²)/ε², and the variance of the wait is (1 − 2ε² + 4ε⁴)/ε⁴."""
    direct = ts.Monitor(ts.resonance_fluorescence(1e-6))
    by_click, in_time = means(direct, "ground", range(4), timed=False), means(direct, "ground", [3e12])
    assert by_click.other_clock[3] == pytest.approx(3 * (1e12 + 2), rel=1e-13)
    assert by_click.other_clock_variance[3] == pytest.approx(3 * (1e24 - 2e12), rel=1e-12)
    assert (in_time.other_clock[0], in_time.other_clock_variance[0]) == pytest.approx((3, 3), rel=1e-10)
    assert max(by_click.accuracy.max(), in_time.accuracy.max()) < 1e-10


def test_the_variance_of_a_million_clicks_gives_mandels_q():
    exact = means(ts.Monitor(ts.resonance_fluorescence(1)), "steady", [3e6])
    assert exact.other_clock[0] == pytest.approx(1e6, rel=1e-9)
    assert exact.other_clock_variance[0] / 1e6 - 1 == pytest.approx(-2 / 3, rel=1e-5)


def test_a_thermal_qubit_is_locked_by_one_click():
    thermal = ts.Qubit(np.zeros((2, 2)), [SIGMA, SIGMA.T / 2])
    stages = [ts.Stage(on_click=[0, 1], target=state) for state in ("ground", "excited")]
    monitor, times = ts.Monitor.from_stages(thermal, stages), np.array([0, 1, 5000])
    assert means(monitor, "+x", times).log_infidelity == pytest.approx(np.log(0.5) - times)
    assert np.exp(means(monitor, "+x", range(3), timed=False).log_infidelity) == pytest.approx([0.5, 0, 0])


def test_three_states_that_are_no_cycle():
    angles = np.radians([20, 29, 83])
    bloch = np.transpose([0 * angles, np.sin(angles), -np.cos(angles)])
    monitor = ts.Scheme.from_states(ts.resonance_fluorescence(0.2), bloch)
    by_click = np.exp(means(monitor, "excited", range(4), timed=False).log_infidelity)
    assert by_click == pytest.approx([0.96984631, 0.457664609, 0.116705472, 0.022995345], abs=1e-9)
    assert np.exp(means(monitor, "excited", [5]).log_infidelity[0]) == pytest.approx(0.065186908, abs=1e-9)


@pytest.mark.parametrize(("seed", "levels", "channels"), [(1, 2, 1), (2, 2, 2), (3, 3, 2), (4, 4, 1)])
def test_random_monitors_against_qutip_on_memory_and_system(seed, levels, channels):
    rng = np.random.default_rng(seed)
    system = ts.System(random_hermitian(rng, levels), random_matrix(rng, channels, levels, levels))
    stages = random_stages(rng, levels, channels, 3)
    monitor = ts.Monitor.from_stages(system, stages)
    efficiency, dark_rate = rng.uniform(size=(2, monitor.detectors.max()))
    exact = means(monitor, "excited", TIMES, imperfections=ts.Imperfections(efficiency, dark_rate))

    start = np.diag(np.eye(3 * levels)[1])
    whole = mesolve(*with_memory(system, stages, efficiency, dark_rate), start, TIMES)
    states = np.einsum("pkikj->pkij", whole.reshape(-1, 3, levels, 3, levels))
    np.testing.assert_allclose(exact.states, states, atol=1e-8)
    fidelity = np.einsum("ki,pkij,kj->p", monitor.targets.conj(), states, monitor.targets).real
    np.testing.assert_allclose(np.exp(exact.log_infidelity), 1 - fidelity, atol=1e-8)


def level(i, j, levels=3):
    return np.outer(np.eye(levels)[i], np.eye(levels)[j])


def textbook_systems():
    hermitian = lambda x: x + x.conj().T  # noqa: E731
    first, second = np.kron(SIGMA, np.eye(2)), np.kron(np.eye(2), SIGMA)
    field, atom = np.kron(np.diag(np.sqrt(np.arange(1, 16)), 1), np.eye(2)), np.kron(np.eye(16), SIGMA)
    return {
        "lambda": (hermitian(level(0, 2) + level(1, 2) / 2), [level(0, 2), level(1, 2) / 2]),
        "shelving": (hermitian(level(0, 1) + 0.01 * level(0, 2)), [level(0, 1), 0.03 * level(0, 2)]),
        "collective decay": (0.3 * hermitian(first + second), [first + second]),
        "Jaynes-Cummings": (hermitian(field.T @ atom + 0.4 * field), [0.5 * field, 0.3 * atom]),
    }


@pytest.mark.parametrize("name", textbook_systems())
def test_more_levels_against_mesolve(name):
    H, c = textbook_systems()[name]
    exact = means(ts.Monitor(ts.System(H, c), 0.2 * (len(H) < 32)), "excited", TIMES)
    np.testing.assert_allclose(exact.states[:, 0], mesolve(H, c, level(1, 1, len(H)), TIMES), atol=1e-8)
    assert exact.accuracy.max() < 1e-9


def cavity(levels, drive=1.0):
    """H, c and the number of photons."""
    a = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    return drive * (a + a.T), a, a.T @ a


def force(patch, method):
    """Solve on the time clock by the "matrix", or by steps with a "sparse" or a "dense" derivative."""
    patch.setattr(time_clock, "SMALL", 0)
    patch.setattr(time_clock, "series_seconds", lambda *_: np.inf if method == "matrix" else 0)
    patch.setattr(chebyshev, "_derivative_seconds", lambda *_: (0, 1) if method == "sparse" else (1, 0))


@pytest.mark.parametrize("method", ["sparse", "dense"])
def test_steps_without_the_matrix_agree_with_the_matrix(monkeypatch, method):
    rng = np.random.default_rng(5)
    system = ts.System(random_hermitian(rng, 3), random_matrix(rng, 2, 3, 3))
    stages = [
        ts.Stage(mu=k, on_click=k, drive=random_hermitian(rng, 3), duration=time, target=f"level {k}")
        for k, time in enumerate([0.1, 0.2, 1.7])
    ]
    for monitor in (ts.Monitor.from_stages(system, stages), random_monitor(6, 3, 2)):
        found = []
        for way in ("matrix", method):
            force(monkeypatch, way)
            found.append(means(monitor, "excited", TIMES, imperfections=ts.Imperfections(0.7)))
        for name in ("states", "log_infidelity", "other_clock", "other_clock_variance"):
            np.testing.assert_allclose(*(getattr(exact, name) for exact in found), atol=1e-11)


@pytest.mark.parametrize("method", ["sparse", "dense"])
@pytest.mark.parametrize("apparatus", [None, ts.Imperfections(phase_error=1e-7), ts.Imperfections(0.5)])
def test_steps_keep_a_small_infidelity_precise_and_within_its_bound(monkeypatch, method, apparatus):
    half, times = scheme("half"), [0, 1e-6, 3, 90]
    start = "excited" if apparatus is None else half.targets[0]
    force(monkeypatch, "matrix")
    wanted = means(half, start, times, True, apparatus)
    force(monkeypatch, method)
    exact = means(half, start, times, True, apparatus)
    error = abs(np.exp(exact.log_infidelity) - np.exp(wanted.log_infidelity))
    assert np.all(error <= np.exp(exact.log_accuracy))
    assert np.all(exact.log_accuracy[2:] < wanted.log_infidelity[2:] + np.log(1e-8))


@pytest.mark.parametrize("drive", [0, 1])
def test_a_cavity_of_64_levels_against_its_closed_form(drive):
    """It stays coherent, so its counts are Poisson's. Those of 60 undriven photons are binomial."""
    (H, a, number), times = cavity(64, drive), np.linspace(0, 6, 31)
    exact = means(ts.Monitor(ts.System(H, a)), np.eye(64)[0 if drive else 60], times)
    left = np.exp(-times)
    photons, clicks = 60 * left, 60 * (1 - left)
    if drive:
        photons, clicks = 4 * (1 - left**0.5) ** 2, 4 * (times - 3 + 4 * left**0.5 - left)
    found = np.einsum("ij,pji->p", number, exact.mean_state).real
    assert np.all(abs(found - photons) <= 64 * exact.accuracy)
    assert np.all(abs(exact.other_clock - clicks) <= exact.accuracy * clicks + 1e-14)
    assert exact.other_clock_variance == pytest.approx(clicks * (1 if drive else left), abs=1e-9)
    assert exact.accuracy.max() < 1e-10


def test_the_derivative_is_that_of_the_master_equation():
    H, a, _ = cavity(12)
    equation = prediction.MasterEquation(build_machine(ts.Monitor(ts.System(H, a), 0.3j))).in_laboratory
    rho = random_hermitian(np.random.default_rng(1), 12)
    wanted = -1j * (H @ rho - rho @ H) + a @ rho @ a.T - (a.T @ a @ rho + rho @ a.T @ a) / 2
    found = chebyshev.derivative(equation, 1)(to_real(rho))
    np.testing.assert_allclose(to_hermitian(found), wanted, atol=1e-13)
    assert np.count_nonzero(equation.machine.jumps) == 12 + 11


@pytest.mark.parametrize(("grid", "timed"), [([0, 1e6], True), (range(3), False)])
def test_what_would_take_too_long_has_a_reason(grid, timed):
    exact = means(random_monitor(1, 64, 1, 2), "excited", grid, timed)
    assert "64 levels in 2 stages" in exact.reason
    assert np.isnan(exact.other_clock).all()


def test_a_time_that_is_too_late_leaves_the_earlier_ones():
    H, a, _ = cavity(64)
    exact = means(ts.Monitor(ts.System(H, a)), "ground", [0, 0.5, 1, 1e6])
    assert "up to t = 1e+06" in exact.reason
    assert exact.other_clock[2] == pytest.approx(4 * (4 * np.exp(-0.5) - np.exp(-1) - 2), rel=1e-10)
    assert np.isnan(exact.other_clock[3])


def test_the_state_is_given_where_the_clicks_would_take_too_long(monkeypatch):
    H, a, number = cavity(12, 0.3)
    monkeypatch.setattr(prediction, "Budget", lambda: Budget(0.08))
    exact = means(ts.Monitor(ts.System(H, a)), "ground", [1e6])
    assert np.isnan(exact.other_clock[0])
    assert np.trace(number @ exact.mean_state[0]) == pytest.approx(0.36, rel=1e-7)
