"""Predictions with timers: delay, dead time, pulses and floors."""

import numpy as np
import pytest
from random_monitors import laplace_transforms, mesolve, random_monitor
from reference import SIGMA, SX, scheme
from scipy.linalg import expm
from scipy.special import factorial, gammainc
from test_exact_means import cavity, means
from timed_monitors import EVERYTHING, ramsey, timed_cases

import trajsim as ts
from trajsim.physics.exact import delay_equation, prediction
from trajsim.physics.exact.propagators import Budget
from trajsim.physics.machine import build_machine

APPARATUS = [
    ts.Imperfections(delay=0.1),
    ts.Imperfections(delay=1),
    ts.Imperfections(dead_time=0.1),
    EVERYTHING,
]
FLOORS = {
    "half": [9.26382244e-6, 6.96670636e-5, 2.37373428e-6, 3.60732187e-5],
    "nu+": [9.69421320e-6, 7.54742261e-5, 2.68928160e-6, 3.88058252e-5],
    "nu-": [1.84652105e-5, 1.60430421e-4, 2.10624616e-4, 2.53923391e-2],
}
EXCITED = np.array([0, 1])


@pytest.mark.parametrize("name", FLOORS)
def test_floors(name):
    floors = [ts.infidelity_floor(scheme(name), apparatus) for apparatus in APPARATUS]
    assert floors == pytest.approx(FLOORS[name], rel=5e-9, abs=0)


@pytest.mark.slow
def test_both_clocks_with_delay_and_dead_time():
    by_click = means(scheme("half"), "excited", range(4), False, EVERYTHING)
    assert np.exp(by_click.log_infidelity[1:]) == pytest.approx(
        [0.166134325, 0.0262117857, 0.00407687107], rel=4e-9
    )
    in_time = means(scheme("half"), "excited", [100], True, EVERYTHING)
    assert np.exp(in_time.log_infidelity[0]) == pytest.approx(FLOORS["half"][3], rel=5e-9, abs=0)


def test_a_ranking_shows_what_is_worse_than_no_monitoring():
    ranking = ts.rank_schemes([scheme("nu-"), scheme("half")], imperfections=ts.Imperfections(delay=1))
    assert ranking.without_monitoring == pytest.approx(9.61261184e-5, rel=1e-8)
    assert "0.0001604 *" in repr(ranking)
    assert "6.967e-05 *" not in repr(ranking)


@pytest.mark.parametrize("name", FLOORS)
@pytest.mark.parametrize("error", ["amplitude_error", "phase_error"])
def test_a_floor_far_below_rounding_scales_with_the_square_of_the_error(name, error):
    monitor = scheme(name, 1e-3)
    small, large = (ts.infidelity_floor(monitor, ts.Imperfections(**{error: x})) for x in (1e-7, 1e-6))
    assert 0 < small < 1e-14
    assert large / small == pytest.approx(100, rel=1e-5)


def test_a_scheme_that_never_converges_has_no_floor():
    flipping = ts.Monitor(ts.Qubit(np.zeros((2, 2)), SX), [0, 0], ["ground", "excited"])
    with pytest.raises(ts.InputError, match="depends on the start"):
        ts.infidelity_floor(flipping)
    ranking = ts.rank_schemes([flipping, scheme("half")], 1)
    assert np.isnan(ranking.floors[0, 0])
    assert ranking.order == [["half", "direct"]]


def test_dead_time_in_a_steady_beam():
    """A counter of Poisson light, of rate 1, waits for its dead time and then for a photon."""
    beam, dead = ts.Monitor(ts.Qubit(np.zeros((2, 2)), None), 1), ts.Imperfections(dead_time=0.7)
    by_click = means(beam, "ground", range(6), False, dead)
    assert (by_click.other_clock[5], by_click.other_clock_variance[5]) == pytest.approx((5 + 4 * 0.7, 5))

    times, n = np.array([0.2, 0.7, 1.1, 4, 40]), np.arange(1, 80)[:, None]
    reached = gammainc(n, np.maximum(times - (n - 1) * 0.7, 0))
    mean, square = reached.sum(axis=0), ((2 * n - 1) * reached).sum(axis=0)
    in_time = means(beam, "ground", times, True, dead)
    assert np.all(abs(in_time.other_clock / mean - 1) < in_time.accuracy)
    assert in_time.accuracy.max() < 1e-8
    assert in_time.other_clock_variance == pytest.approx(square - mean**2, rel=1e-9)


@pytest.mark.parametrize(
    ("first", "second", "kinks", "bound"),
    [
        (0.2 * np.sqrt(2), 0.1 * np.pi, 300, 1e-9),
        (0.7, 1e-9, 300, 1e-9),
        (0.2 * np.sqrt(2), 0.1 * np.pi, 2, 1e-2),
    ],
)
def test_durations_without_a_common_step_have_an_honest_accuracy(monkeypatch, first, second, kinks, bound):
    """Two dead stages in a row are one dead time, whose sum the solver is not told."""
    monkeypatch.setattr(delay_equation, "_MOST_KINKS", kinks)
    monkeypatch.setattr(delay_equation, "_PATIENCE", 0.1)
    stages = [ts.Stage(mu=1), ts.Stage(duration=first), ts.Stage(duration=second)]
    beam = ts.Monitor.from_stages(ts.Qubit(np.zeros((2, 2)), None), stages)
    times, n = np.linspace(0.01, 4, 400), np.arange(1, 20)[:, None]
    exact = means(beam, "ground", times)
    reached = gammainc(n, np.maximum(times - (n - 1) * (first + second), 0))
    ready = gammainc(n, np.maximum(times - n * (first + second), 0))
    assert np.all(abs(exact.other_clock / reached.sum(axis=0) - 1) < exact.accuracy)
    assert np.all(abs(1 - (reached - ready).sum(axis=0) - exact.states[:, 0, 0, 0]) < exact.accuracy)
    assert exact.accuracy.max() < bound


@pytest.mark.slow
def test_a_long_wait_and_then_a_short_pulse():
    """After a click the atom rests, and is then excited again. So its clicks are a renewal process."""
    wait, pulse = 3, 0.001
    drive = np.pi / 2 / pulse * SX
    stages = [ts.Stage(), ts.Stage(duration=wait), ts.Stage(duration=pulse, drive=drive, on_click=2)]
    monitor = ts.Monitor.from_stages(ts.Qubit(np.zeros((2, 2)), SIGMA), stages)
    times = np.array([1, 3, 3.0005, 3.001, 4, 6.001, 6.0015, 9.5, 20])
    exact = means(monitor, "excited", times)
    assert exact.reason is None and exact.accuracy.max() < 1e-9

    # The pulse leaves the atom excited with this chance, and otherwise dark for good.
    after = mesolve(drive, [SIGMA], np.diag([1.0, 0]), [0, pulse])[1][1, 1].real
    n = np.arange(8)[:, None]
    since = np.maximum(times - n * (wait + pulse), 0)
    waiting = after**n * since**n * np.exp(-since) / factorial(n)
    assert exact.states[:, 0, 1, 1] == pytest.approx(waiting.sum(axis=0), abs=1e-9)


@pytest.mark.parametrize("levels", [2, 9])
def test_a_kick_after_a_timer_of_no_duration_is_a_kick_at_the_click(levels):
    H, a, _ = cavity(levels)
    system, kick, times = ts.System(H, a), expm(1j * H), [0, 0.5, 2]
    late = ts.Monitor.from_stages(system, [ts.Stage(), ts.Stage(duration=0, timeout_kick=kick)])
    at_once = ts.Monitor.from_stages(system, [ts.Stage(kick=kick)])
    exact, wanted = (means(monitor, "excited", times) for monitor in (late, at_once))
    for name in ("mean_state", "other_clock", "other_clock_variance"):
        np.testing.assert_allclose(getattr(exact, name), getattr(wanted, name), atol=1e-10)


@pytest.mark.parametrize("levels", [2, 9])
@pytest.mark.parametrize("dead_time", [0, 0.1, 1e6])
@pytest.mark.parametrize("times", [[0], [0, 0, 1e-30, 2, 2]])
def test_nothing_happens_in_a_system_without_a_hamiltonian_or_a_decay(levels, dead_time, times):
    still = ts.Monitor(ts.System(np.zeros((levels, levels)), None))
    exact = means(still, "excited", times, True, ts.Imperfections(dead_time=dead_time))
    assert exact.mean_state[:, 1, 1] == pytest.approx(1, abs=1e-13)
    assert not exact.other_clock.any() and exact.accuracy.max() < 1e-11


def test_a_cavity_with_a_dead_time_has_all_its_means():
    """In a steady coherent state its light is Poisson's, of rate 0.16."""
    H, a, number = cavity(10, 0.2)
    ket, times = (-0.4j) ** np.arange(10) / np.sqrt(factorial(np.arange(10))), np.array([0.05, 0.15, 2])
    exact = means(ts.Monitor(ts.System(H, a)), ket, times, True, ts.Imperfections(dead_time=0.1))
    n = np.arange(1, 20)[:, None]
    clicks = gammainc(n, 0.16 * np.maximum(times - (n - 1) * 0.1, 0)).sum(axis=0)
    assert exact.other_clock == pytest.approx(clicks, rel=1e-9)
    assert np.einsum("ij,pji->p", number, exact.mean_state) == pytest.approx(0.16, rel=1e-9)


def test_the_mean_state_needs_no_delay_equation_without_feedback():
    (H, a, _), times = cavity(40), [0, 1, 3]
    stages = [ts.Stage(mu=0.5, target="ground"), ts.Stage(mu=-1j, duration=0.3, target="ground")]
    apparatus = ts.Imperfections(0.8, 0.1, delay=0.05, dead_time=0.1, unmonitored=0.3 * a.T)
    exact = means(ts.Monitor.from_stages(ts.System(H, a), stages), "excited", times, True, apparatus)
    wanted = mesolve(H, [a, 0.3 * a.T], np.diag(np.eye(40)[1]), times)
    np.testing.assert_allclose(exact.mean_state, wanted, atol=1e-9)
    assert np.exp(exact.log_infidelity) == pytest.approx(1 - wanted[:, 0, 0].real, abs=1e-9)
    assert np.isnan(exact.other_clock).all() and "delay equation" in exact.reason


@pytest.mark.slow
@pytest.mark.parametrize("timed", [True, False])
def test_timers_that_leave_the_clicks_alone_take_none_away(timed):
    H, a, _ = cavity(18)
    stages = [ts.Stage(duration=1 + k) for k in range(64)]
    system, grid = ts.System(H, a), [0, 1, 2]
    exact = means(ts.Monitor.from_stages(system, stages), "excited", grid, timed)
    wanted = means(ts.Monitor(system), "excited", grid, timed)
    assert np.isnan(exact.states).all()
    for name in ("mean_state", "other_clock", "other_clock_variance"):
        np.testing.assert_allclose(getattr(exact, name), getattr(wanted, name), atol=1e-10)


@pytest.mark.parametrize("feedback", ["drive", "kick", "timeout_kick"])
def test_any_feedback_rules_out_the_systems_own_equation(feedback):
    """Even a slight one, beside a level that is far away."""
    H, a, _ = cavity(40)
    slight = 1e-5 * H if feedback == "drive" else expm(1e-5j * H)
    stages = [ts.Stage(), ts.Stage(duration=1, **{feedback: slight})]
    monitor = ts.Monitor.from_stages(ts.System(H + np.diag(1e6 * np.eye(40)[-1]), a), stages)
    assert np.isnan(means(monitor, "excited", [1e-4]).mean_state).all()


@pytest.mark.slow
def test_the_early_points_stand_when_time_runs_out(monkeypatch):
    stages = [ts.Stage(duration=0.01, drive=SX, on_click=1), ts.Stage(duration=0.03, on_click=0)]
    monitor, times = ts.Monitor.from_stages(ts.resonance_fluorescence(0.5), stages), np.linspace(0, 20, 41)
    monkeypatch.setattr(prediction, "Budget", lambda: Budget(0.7))
    exact = means(monitor, "excited", times)
    assert "too long" in exact.reason
    assert np.isfinite(exact.other_clock[:3]).all() and np.isnan(exact.other_clock[-1])


@pytest.mark.parametrize("name", timed_cases())
def test_random_timers_against_their_laplace_transform(name):
    monitor, apparatus = timed_cases()[name]
    machine, ket = build_machine(monitor, apparatus), np.eye(monitor.system.levels)[1]
    total = lambda blocks: np.einsum("...sii->...", blocks).real  # noqa: E731

    by_click, z, ds = means(monitor, ket, range(41), False, apparatus), 0.4, 1e-4
    powers = z ** np.arange(1, 41)
    below, at, above = (laplace_transforms(machine, ket, s, z)[1] for s in (-ds, 0, ds))
    np.testing.assert_allclose(np.tensordot(powers, by_click.states[1:], 1), at, atol=1e-12)
    assert powers @ by_click.other_clock[1:] == pytest.approx(total(below - above) / (2 * ds), rel=1e-5)
    squares = by_click.other_clock_variance + by_click.other_clock**2
    assert powers @ squares[1:] == pytest.approx(total(below - 2 * at + above) / ds**2, rel=1e-4)

    nodes, weights = np.polynomial.legendre.leggauss(10)
    times, s, dz = (np.arange(40)[:, None] + (nodes + 1) / 2).ravel() / 4, 3, 1e-3
    weights, in_time = (
        np.tile(weights, 40) / 8 * np.exp(-s * times),
        means(monitor, ket, times, True, apparatus),
    )
    below, at, above = (laplace_transforms(machine, ket, s, z)[0] for z in (1 - dz, 1, 1 + dz))
    np.testing.assert_allclose(np.tensordot(weights, in_time.states, 1), at, atol=1e-11)
    assert weights @ in_time.other_clock == pytest.approx(total(above - below) / (2 * dz), rel=1e-5)
    pairs = in_time.other_clock_variance + in_time.other_clock**2 - in_time.other_clock
    assert weights @ pairs == pytest.approx(total(below - 2 * at + above) / dz**2, rel=1e-4)

    late = 1e-9 * laplace_transforms(machine, ket, 1e-9, 1)[0]
    targets = monitor.targets[machine.memory]
    floor = 1 - np.einsum("si,sij,sj", targets.conj(), late, targets).real
    assert ts.infidelity_floor(monitor, apparatus) == pytest.approx(floor, abs=1e-6)


@pytest.mark.slow
def test_without_feedback_the_mean_state_obeys_the_original_master_equation():
    monitor = random_monitor(7, 2, 2, feedback=False, durations=(0.37, 0, 1.1234))
    times = np.linspace(0, 3, 13)
    exact = means(monitor, "excited", times, True, ts.Imperfections(0.6, 0.2))
    wanted = mesolve(monitor.system.H, monitor.system.operators, np.diag(EXCITED), times)
    np.testing.assert_allclose(exact.states.sum(axis=1), wanted, atol=1e-7)


@pytest.mark.parametrize("repeat", [False, True])
def test_a_ramsey_sequence_against_mesolve(repeat):
    monitor, wanted = ramsey(repeat), [np.diag([1.0, 0])]
    for tenth in range(45):
        driven = tenth in (0, 3) or (repeat and tenth % 10 in (0, 3))
        H = monitor.system.H + driven * monitor.drives[0]
        wanted.append(mesolve(H, monitor.system.operators, wanted[-1], [0, 0.1])[1])
    exact = means(monitor, "ground", np.arange(46) / 10)
    np.testing.assert_allclose(exact.states.sum(axis=1), wanted, atol=1e-8)
    assert exact.accuracy.max() < 1e-10
    # A timeout at a reporting time has happened.
    assert abs(exact.states).sum(axis=(2, 3)).argmax(axis=1)[:6].tolist() == [0, 1, 1, 2, 3, 3]


def test_a_million_timeouts_of_a_closed_machine():
    stages = [ts.Stage(on_click=k, duration=time, target="ground") for k, time in enumerate([0.01, 0.03])]
    monitor = ts.Monitor.from_stages(ts.Qubit(np.zeros((2, 2)), SIGMA), stages)
    times = np.array([0.005, 1, 20_000.015])
    assert means(monitor, "excited", times).log_infidelity == pytest.approx(-times, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(gamma):
    def results(gamma):
        monitor = ts.find_schemes(ts.resonance_fluorescence(0.1, gamma))["half"]
        apparatus = ts.Imperfections(0.8, 1e-3 * gamma, delay=0.3 / gamma, dead_time=0.1 / gamma)
        by_click = means(monitor, "excited", range(4), False, apparatus)
        in_time = means(monitor, "excited", [0.7 / gamma], True, apparatus)
        assert max(by_click.accuracy.max(), in_time.accuracy.max()) < 1e-10
        elapsed = by_click.other_clock[3] * gamma, by_click.other_clock_variance[3] * gamma**2
        floor = ts.infidelity_floor(monitor, apparatus)
        return [*by_click.log_infidelity, *elapsed, *in_time.log_infidelity, *in_time.other_clock, floor]

    assert results(gamma) == pytest.approx(results(1), rel=1e-10, abs=0)


@pytest.mark.slow
def test_many_clicks_within_one_run_of_a_timer():
    """Poisson light of rate 1 in both stages, so the timers change nothing but the stage."""
    stages = [ts.Stage(mu=1, on_click=k, duration=time) for k, time in enumerate([60, 1e-3])]
    exact = means(
        ts.Monitor.from_stages(ts.Qubit(np.zeros((2, 2)), None), stages), "ground", range(201), False
    )
    assert exact.other_clock == pytest.approx(np.arange(201), rel=1e-11)
    assert exact.other_clock_variance == pytest.approx(np.arange(201), rel=1e-9)
