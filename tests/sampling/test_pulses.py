"""Runs of systems that depend on time."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from comparison import random_monitor
from pulsed_models import EXCITED, JUMP, LOWER, MODELS, SX, gaussian, mesolve
from reference import scheme

import trajsim as ts
from trajsim.cli.main import main
from trajsim.plots.files import KINDS
from trajsim.results import resolution

HALF = scheme("half")
SLOW = ts.Imperfections(efficiency=0.8, delay=0.3, dead_time=0.1)


def simulate(monitor, times, trajectories=4000, initial="ground", seed=1, **settings):
    settings = {"observables": [], "seed": seed} | settings
    return ts.simulate(monitor, initial, trajectories=trajectories, times=times, **settings)


def source(pulse=gaussian, period=None):
    return ts.Monitor(ts.System([[SX / 2, pulse]], LOWER, period))


def under_half(system):
    return ts.Monitor(system, HALF.mu, HALF.targets)


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("name", MODELS)
def test_means_agree_with_mesolve(name):
    H, c, end = MODELS[name]
    system, times = ts.System(H, c), np.linspace(0, end, 6)
    monitor, flaws = (under_half(system), SLOW) if name == "modulated" else (ts.Monitor(system), None)
    basis = np.eye(system.levels**2).reshape(-1, system.levels, system.levels)
    run = simulate(monitor, times, observables=basis.swapaxes(1, 2), imperfections=flaws)
    exact = mesolve(H, c, times).reshape(len(times), -1).T
    value, stderr, predicted = (
        np.array([*x.values()]) for x in (run.expect, run.expect_stderr, run.expect_predicted)
    )
    assert (abs(value - exact) <= 4.5 * stderr + 1e-6).all()
    assert abs(predicted - exact).max() < 2e-9
    assert run.check().status == "pass"
    assert run.check().resolved.all()


@pytest.mark.statistical
def test_the_photocurrent_is_that_of_the_instant():
    system, times = ts.System(np.zeros((2, 2)), [[LOWER, lambda t: 1 + t]]), np.linspace(0, 1, 4)
    run = simulate(ts.Monitor(system), times, 10**5, "excited")
    exact = (1 + times) ** 2 * np.exp((1 - (1 + times) ** 3) / 3)
    assert run.photocurrent_predicted == pytest.approx(exact, rel=1e-8)
    assert (abs(run.photocurrent.value - exact) <= 4.5 * run.photocurrent.stderr + 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("flaws", [None, SLOW])
def test_a_constant_coefficient_gives_the_constant_systems_means(levels, flaws):
    down = np.diag(np.ones(levels - 1), 1)
    systems = (
        ts.System([[down + down.T, lambda t: 0.3]], [[down, lambda t: 1.0]]),
        ts.System(0.3 * (down + down.T), down),
    )
    ours, constant = (
        simulate(ts.Monitor(system, [0.5, -0.5], ["level 0", "level 1"]), [0, 1, 4], 300, imperfections=flaws)
        for system in systems
    )
    assert ours.accuracy == constant.accuracy == 0
    assert ours.predicted == pytest.approx(constant.predicted, rel=1e-5)
    # With only one slice, the two draw the very same trajectories, unless the constant one pairs its draws.
    if flaws:
        assert ours.mean_state == pytest.approx(constant.mean_state, abs=1e-8)
        assert ours.records.column("wait") == pytest.approx(constant.records.column("wait"), abs=1e-8)


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize(("levels", "lags"), [(2, False), (2, True), (3, False)])
def test_any_monitor_runs_beside_the_clock(levels, lags, estimator):
    """Ticks that change next to nothing must not disturb branching, kicks and timers."""
    rng = np.random.default_rng(levels + lags)
    H, *c = rng.normal(size=(3, levels, levels)) / 2
    stages = random_monitor(rng, constant := ts.System(H + H.T, c), lags).as_stages()
    flicker = ts.System([H + H.T, [np.eye(levels), lambda t: 1.0 * (t < 0.05)]], c, period=0.13)
    settings = {"initial": "random", "imperfections": SLOW if lags else None}
    run = simulate(
        ts.Monitor.from_stages(flicker, stages), [0, 0.7, 2], 2**14, estimator=estimator, **settings
    )
    exact = simulate(ts.Monitor.from_stages(constant, stages), [0, 0.7, 2], 1, **settings)
    assert (abs(run.infidelity - exact.predicted) < 5 * run.stderr).all()
    assert (abs(run.occupation - exact.occupation_predicted) <= 4.5 * run.occupation_stderr + 1e-9).all()
    assert (abs(run.clicks.value - exact.clicks_predicted) <= 4.5 * run.clicks.stderr).all()
    assert run.check().status != "fail"


@pytest.mark.statistical
def test_timers_that_run_in_step_and_kicks_of_no_duration():
    stages = [
        ts.Stage(duration=0.45, on_click=0),
        ts.Stage(duration=0, timeout_kick=SX),
        ts.Stage(on_click=2),
    ]
    run = simulate(ts.Monitor.from_stages(ts.System([[SX / 2, gaussian]], LOWER), stages), [0.45, 2])
    assert run.occupation.tolist() == [[0, 0, 1]] * 2
    before = mesolve([[SX / 2, gaussian]], [LOWER], [0, 0.45])[-1]
    assert run.photocurrent_predicted[0] == pytest.approx(before[0, 0].real, abs=1e-8)
    assert run.check().status == "pass"


@pytest.mark.slow
@pytest.mark.statistical
def test_splitting_finds_a_rare_leak_that_opens_briefly():
    c = [JUMP[0, 1], [JUMP[2, 1], lambda t: np.sqrt(gaussian(t, 2, 0.1, 2e-5))]]
    monitor = ts.Monitor(ts.System(np.zeros((3, 3)), c), targets=["ground"])
    run = simulate(monitor, [0, 20], 2**15, "excited", estimator="splitting")
    assert run.predicted[1] == pytest.approx(2e-5 * np.exp(-2 + 0.005) + np.exp(-20), rel=1e-4)
    assert run.check().resolved.all()
    assert abs(run.infidelity[1] / run.predicted[1] - 1) < 5 * run.relative_stderr[1] < 0.5


@pytest.mark.slow
def test_the_check_sees_slices_that_are_too_coarse():
    """Without decay there is no noise, but for the allowance for unseen trajectories."""
    monitor = ts.Monitor(ts.System(MODELS["sweep"][0], None))
    coarse = simulate(monitor, [0, 10, 20], 2e5, accuracy=0.1, keep=0)
    assert resolution.DEFAULT_ACCURACY < coarse.accuracy <= 0.1
    assert coarse.check().status == "fail"
    assert "finer accuracy" in coarse.check().message
    assert simulate(monitor, [0, 10, 20], 2e4, keep=0).check().status == "pass"


@pytest.mark.slow
@pytest.mark.statistical
def test_a_long_train_has_exact_means():
    run = simulate(source(period=6), [0.6, 600.6, 1200], 500, accuracy=1e-3, observables=[EXCITED])
    late = mesolve([[SX / 2, lambda t: gaussian(t % 6)]], [LOWER], [0, 24.6])[-1, 1, 1].real
    assert run.expect_predicted["0"][1] == pytest.approx(late, abs=1e-7)
    assert run.check().resolved.all()
    assert run.check().status == "pass"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["modulated", "stirap"])
def test_records_are_the_trajectories_that_were_summed(name):
    H, c, end = MODELS[name]
    system, times = ts.System(H, c), np.linspace(0, end, 4)
    monitor = under_half(system) if name == "modulated" else ts.Monitor(system, 0.3, ["level 1"])
    flaws = ts.Imperfections(efficiency=0.8, dead_time=0.4)
    run = simulate(monitor, times, 50, "mixed", imperfections=flaws, accuracy=1e-3)
    kets = run.records.state_at(times)
    assert np.einsum("nti,ntj->tij", kets, kets.conj()) / 50 == pytest.approx(run.mean_state, abs=1e-9)
    assert np.exp(run.records.log_infidelity(times)).mean(axis=0) == pytest.approx(run.infidelity, abs=1e-9)
    assert run.records.column("detected").sum() == pytest.approx(50 * run.clicks.value[-1])
    kept = run.records[index := int(np.diff(run.records.offsets).argmax())]
    assert np.array_equal(kept.state, run.trajectory(index).state)
    assert kept.wait.cumsum() == pytest.approx(kept.time)
    assert abs(np.vecdot(kept.state_at(kept.time), kept.state)) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 1.5])
def test_a_file_opens_without_its_functions_and_is_extended_and_merged(tmp_path, period):
    path, times = tmp_path / "a.h5", [0, 0.5, 2]
    first = simulate(source(lambda t: gaussian(t), period), times, 300, out=path)
    loaded = ts.load(path)
    assert loaded.to_dict() == first.to_dict()
    assert np.array_equal(loaded.trajectory(7).state_at([0.4, 2]), first.records[7].state_at([0.4, 2]))
    whole = simulate(source(period=period), times, 900)
    assert np.array_equal(simulate(source(period=period), times, 900, out=path).mean_state, whole.mean_state)
    assert ts.merge([path, simulate(source(period=period), times, 100, seed=2)]).trajectories == 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("monitor", "settings", "cause"),
    [
        (source(lambda t: gaussian(t, 0.500001)), {}, r"different coefficient of H\[0\]"),
        (source(lambda t: gaussian(t) + 1e-3 * gaussian(t, 1.7, 1e-4)), {}, "different coefficient"),
        (source(period=1), {}, "period"),
        (source(), {"accuracy": 1e-3}, "accuracy"),
        (ts.Monitor(ts.System([[SX, gaussian]], LOWER)), {}, "different operator"),
        (ts.Monitor(ts.System(0 * SX, LOWER)), {}, "terms that depend on time"),
    ],
)
def test_a_run_of_another_pulse_neither_resumes_nor_merges(tmp_path, monitor, settings, cause):
    simulate(source(), [0, 2], 10, out=tmp_path / "a.h5")
    with pytest.raises(ts.InputError, match=cause):
        simulate(monitor, [0, 2], 20, out=tmp_path / "a.h5", **settings)
    with pytest.raises(ts.InputError, match=cause):
        ts.merge([tmp_path / "a.h5", simulate(monitor, [0, 2], 10, seed=2, **settings)])


def test_a_constant_run_stores_nothing_of_this():
    spec = simulate(HALF, [0, 1], 10, accuracy=1e-3).to_dict()["spec"]
    assert "accuracy" not in spec
    assert spec["scheme"]["qubit"].keys() == {"epsilon", "gamma", "detuning", "H", "c"}


@pytest.mark.slow
def test_other_processes_need_no_functions_and_give_the_same_bits():
    monitor = source(lambda t: gaussian(t))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = simulate(monitor, [0, 2], 40_000, executor=pool)
    assert np.array_equal(remote.mean_state, simulate(monitor, [0, 2], 40_000, threads=2).mean_state)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_picture_is_drawn(kind, tmp_path):
    simulate(
        under_half(ts.System(*MODELS["modulated"][:2])), np.linspace(0, 6, 7), 200, out=tmp_path / "a.h5"
    )
    assert main(["plot", str(tmp_path / "a.h5"), "--kind", kind, "--out", str(tmp_path / "a.png")]) == 0
    assert (tmp_path / "a.png").stat().st_size
