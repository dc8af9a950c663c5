import numpy as np
import pytest
from reference import scheme

import trajsim as ts

CLOCKS = [{"cycles": 8}, {"times": np.linspace(0, 12, 7)}]
FIELDS = ["time", "wait", "channel", "state", "log_infidelity_before", "log_infidelity_after"]


def assert_same_trajectory(a, b):
    for name in FIELDS:
        assert np.array_equal(getattr(a, name), getattr(b, name)), name


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_any_number_of_threads_gives_the_same_bits(clock, estimator, monkeypatch):
    monkeypatch.setattr("trajsim.sampling.plan._CHUNK_WORK", 2**16)  # so that a short run has many chunks
    settings = {"trajectories": 70_011, "seed": 3, "estimator": estimator, "observables": ["sy"], **clock}
    first, *others = (ts.simulate(scheme("nu+"), "random", threads=n, **settings) for n in (1, 2, 5))
    for run in others:
        assert run.to_dict() == first.to_dict()
        assert run.stage_statistics().to_dict() == first.stage_statistics().to_dict()


@pytest.mark.parametrize("imperfections", [None, ts.Imperfections(efficiency=0.7, phase_error=0.1)])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_trajectory_is_the_same_alone_or_in_a_batch(clock, imperfections):
    run = ts.simulate(
        scheme("half"), "random", trajectories=1100, keep="all", seed=4, imperfections=imperfections, **clock
    )
    for index in [*range(0, 1100, 37), 1099]:
        assert_same_trajectory(run.trajectory(index), run.records[index])


def test_the_statistics_are_those_of_the_records():
    run = ts.simulate(scheme("half"), [1, 1j], trajectories=777, cycles=3, seed=8)
    logs = run.records.column("log_infidelity_after").reshape(777, 6)
    np.testing.assert_allclose(run.infidelity[1:], np.exp(logs).mean(axis=0), rtol=1e-12)
    scatter, unseen = np.exp(logs).std(axis=0, ddof=1) / 777**0.5, 3 * (1 - np.exp(logs).mean(axis=0)) / 777
    np.testing.assert_allclose(run.stderr[1:], np.hypot(scatter, unseen), rtol=1e-10)
    np.testing.assert_allclose(run.mean_log_infidelity.value[1:], logs.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(run.elapsed.value[1:], run.records.column("time").reshape(777, 6).mean(axis=0))

    before = run.records.column("log_infidelity_before").reshape(777, 3, 2)
    began = np.hstack([np.full((777, 1), run.log_infidelity[0]), logs[:, :-1]]).reshape(777, 3, 2)
    waits = run.records.column("wait").reshape(777, 3, 2)
    stages = run.stage_statistics()
    np.testing.assert_allclose(stages.waits_lowering, (before > began + 1e-9).mean(axis=(0, 1)))
    np.testing.assert_allclose(
        stages.clicks_lowering, (logs.reshape(777, 3, 2) > before + 1e-9).mean(axis=(0, 1))
    )
    np.testing.assert_allclose(stages.mean_wait, waits.mean(axis=(0, 1)))
    np.testing.assert_allclose(stages.wait_deviation, waits.std(axis=(0, 1), ddof=1))
    np.testing.assert_allclose(stages.occupation, waits.sum(axis=(0, 1)) / waits.sum())


@pytest.mark.parametrize(
    "imperfections", [None, ts.Imperfections(efficiency=0.8), ts.Imperfections(amplitude_error=0.1)]
)
@pytest.mark.parametrize("name", ["half", "nu-"])
def test_the_time_clock_averages_the_curves_of_its_trajectories(name, imperfections):
    times = [0, 0.3, 2, 2, 9.5, 30]
    run = ts.simulate(
        scheme(name), "random", trajectories=101, times=times, seed=8, imperfections=imperfections
    )
    curves = np.array([kept.log_infidelity(times) for kept in run.records])
    np.testing.assert_allclose(run.infidelity, np.exp(curves).mean(axis=0), rtol=1e-9)
    np.testing.assert_allclose(run.mean_log_infidelity.value, curves.mean(axis=0), rtol=1e-9)
    clicks = [np.searchsorted(kept.time[kept.detected], times, side="right") for kept in run.records]
    np.testing.assert_allclose(run.clicks.value, np.mean(clicks, axis=0))


def test_jump_times_depend_on_neither_grid_nor_clock():
    settings = {"trajectories": 200, "seed": 6}
    coarse = ts.simulate(scheme("nu+"), times=[20], **settings)
    fine = ts.simulate(scheme("nu+"), times=np.append(np.linspace(0, 1, 90), [7, 7, 20]), **settings)
    assert fine.infidelity[-1] == coarse.infidelity[0]
    assert fine.infidelity[-2] == fine.infidelity[-3]
    for a, b in zip(coarse.records, ts.simulate(scheme("nu+"), cycles=15, **settings).records, strict=True):
        assert np.array_equal(a.time, b.time[b.time <= 20])


def test_a_drawn_seed_repeats_the_run():
    first, second = (ts.simulate(scheme("half"), trajectories=500, cycles=2) for _ in range(2))
    assert first.seed != second.seed
    assert not np.array_equal(first.infidelity, second.infidelity)
    assert (
        ts.simulate(scheme("half"), trajectories=500, cycles=2, seed=first.seed).to_dict() == first.to_dict()
    )


@pytest.mark.parametrize("gamma", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(gamma):
    times = np.linspace(0, 30, 4)
    a, b = (
        ts.simulate(scheme("nu-", gamma=g), trajectories=5000, times=times / g, seed=1) for g in (1.0, gamma)
    )
    np.testing.assert_allclose(b.infidelity, a.infidelity, rtol=1e-9)
    np.testing.assert_allclose(b.predicted, a.predicted, rtol=1e-9)


@pytest.mark.parametrize("name", ["half", "nu-"])
def test_replay_from_waiting_times_retraces_a_trajectory(name):
    kept = ts.simulate(scheme(name), [1, 2j], stage=1, trajectories=3, cycles=4, seed=1).records[2]
    again = ts.replay(scheme(name), kept.wait, initial=[1, 2j], stage=1)
    times = np.linspace(0, kept.end, 50)
    np.testing.assert_allclose(again.log_infidelity_before, kept.log_infidelity_before, rtol=1e-9)
    np.testing.assert_allclose(again.log_infidelity_after, kept.log_infidelity_after, rtol=1e-9)
    np.testing.assert_allclose(again.log_infidelity(times), kept.log_infidelity(times), rtol=1e-9)
    np.testing.assert_allclose(again.fidelity(kept.time), 1 - kept.infidelity_after, atol=1e-9)


@pytest.mark.statistical
@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_other_rounding_moves_a_plain_run_by_rounding_and_splitting_within_its_errors(estimator):
    """The scheme's last bits stand for another processor."""
    half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
    again = ts.Scheme(half.qubit, half.mu * (1 + 4e-16), half.states)
    job = {"trajectories": 8192, "cycles": 2, "seed": 1, "imperfections": ts.Imperfections(dead_time=0.1)}
    here, there = (ts.simulate(scheme, estimator=estimator, **job) for scheme in (half, again))
    allowed = 1e-9 * here.infidelity + 5 * np.hypot(here.stderr, there.stderr) * (estimator == "splitting")
    assert (abs(here.infidelity - there.infidelity) <= allowed).all()
