from dataclasses import replace

import calibrate
import numpy as np
import pytest
from reference import NAMES, scheme

import trajsim as ts
from trajsim.physics.machine import build_machine
from trajsim.sampling import plan

CLOCKS = [{"cycles": 4}, {"times": np.linspace(0, 30, 16)}]


def with_wrong_mu(machine):
    return build_machine(scheme("half"), ts.Imperfections(amplitude_error=0.05))


def with_biased_waits(machine):
    """A survival that falls faster than the jump operators account for."""
    return replace(machine, generators=machine.generators + 0.01 * np.eye(2))


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("spoil", [with_wrong_mu, with_biased_waits])
def test_a_faulty_sampler_fails(monkeypatch, spoil, clock, estimator):
    settings = {"trajectories": 500_000, "seed": 1, "estimator": estimator, "keep": 0, **clock}
    sound = ts.simulate(scheme("half"), **settings)
    assert sound.check().status == "pass"

    pack = plan.pack
    monkeypatch.setattr(plan, "pack", lambda machine, *rest: pack(spoil(machine), *rest))
    faulty = ts.simulate(scheme("half"), **settings)
    assert np.array_equal(faulty.predicted, sound.predicted)
    assert faulty.check().status == "fail"
    assert "FAIL" in repr(faulty)


@pytest.mark.parametrize(("estimator", "error"), [("plain", 0.05), ("splitting", 0.01)])
def test_a_slightly_wrong_prediction_fails(estimator, error):
    run = ts.simulate(scheme("half"), trajectories=10**6, cycles=10, estimator=estimator, seed=1)
    assert [calibrate.status_if_wrong(run, off) for off in (-error, 0, error)] == ["fail", "pass", "fail"]


@pytest.mark.parametrize("estimator", calibrate.ESTIMATORS)
@pytest.mark.parametrize("clock", calibrate.CLOCKS)
def test_calibration(clock, estimator):
    settings = {"trajectories": 2000, "estimator": estimator, **calibrate.CLOCKS[clock]}
    counts = [
        calibrate.count(scheme(name), range(100 * n, 100 * n + 100), **settings)
        for n, name in enumerate(NAMES)
    ]
    total = calibrate.Counts(*np.sum(counts, axis=0))
    assert total.failed <= calibrate.MOST_FAILURES * total.runs
    assert total.resolved > total.runs / 2
    assert total.covered >= calibrate.LEAST_COVERAGE * total.resolved


@pytest.mark.parametrize("name", NAMES)
def test_plain_averaging_leaves_deep_points_unresolved(name):
    run = ts.simulate(scheme(name), trajectories=10**6, cycles=12, seed=1)
    verdict = run.check()
    assert verdict.status == "pass"
    assert verdict.resolved[:4].all()
    assert not verdict.resolved[10:].any()
    assert verdict.depth == np.flatnonzero(verdict.resolved)[-1]
    assert "splitting" in verdict.message
    np.testing.assert_allclose(
        run.predicted[::2], run.predicted[0] * run.scheme.C ** np.arange(13), rtol=1e-12
    )
    assert "1.000000" not in repr(run)


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("trajectories", [1, 2, 40])
def test_too_few_trajectories_resolve_nothing(trajectories, estimator):
    run = ts.simulate(scheme("half"), trajectories=trajectories, cycles=3, estimator=estimator, seed=1)
    assert run.check().status == "unresolved"
    assert run.check().depth is None
    assert not run.rates().C.available


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_a_tame_sample_that_misses_the_slow_mode_does_not_fail(estimator):
    """Near its first target nu- clicks once in 9,000/γ, yet those clicks carry the mean."""
    nu = scheme("nu-")
    settings = {"trajectories": 500, "times": [0, 12], "estimator": estimator}
    runs = [ts.simulate(nu, nu.states[0] + [0, 1e-4], seed=seed, **settings) for seed in range(40)]
    assert all(run.check().status != "fail" for run in runs)
    tame = [run for run in runs if run.relative_stderr[-1] < 0.01]
    assert tame or estimator == "splitting"
    for run in tame:
        assert run.infidelity[-1] < run.predicted[-1] / 5
        assert run.check().status == "unresolved"


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_start_on_target_stays_there(clock, estimator):
    nu = scheme("nu-")
    run = ts.simulate(nu, nu.states[1], stage=1, trajectories=100, seed=1, estimator=estimator, **clock)
    assert not run.infidelity.any()
    assert run.check().status == "pass"
    assert run.rates().C.reason == "the start is on target, so nothing converges"


def test_a_prediction_lost_in_rounding_does_not_pass():
    flaws = ts.Imperfections(phase_error=1e-7)
    verdict = ts.simulate(
        scheme("half"), trajectories=10**4, times=[1, 100], imperfections=flaws, seed=1
    ).check()
    assert verdict.resolved.tolist() == [True, False]
    assert "rounding" in verdict.message


def test_a_phase_beyond_the_predictions_precision_does_not_fail():
    rabi = ts.Monitor(ts.Qubit([[0, 1], [1, 0]], []), targets=["ground"])
    assert ts.simulate(rabi, trajectories=10**6, times=[1, 1e12], seed=1).check().status == "pass"


def test_exact_agreement_at_zero_passes():
    direct = ts.Monitor(ts.resonance_fluorescence(0.1), targets=["ground"])
    assert ts.simulate(direct, trajectories=1000, cycles=2, seed=1).check().resolved.all()


@pytest.mark.parametrize(
    ("name", "efficiency", "settings"),
    [
        ("nu+", 1 - 1e-6, {"times": np.linspace(0, 24, 13)}),
        ("nu+", 0.999, {"times": np.linspace(0, 24, 13)}),
        ("nu-", 1 - 1e-6, {"cycles": 6, "estimator": "splitting"}),
    ],
)
def test_bars_hold_with_rare_imperfections(name, efficiency, settings):
    flaws = ts.Imperfections(efficiency)
    counts = calibrate.count(scheme(name), range(100), trajectories=10**4, imperfections=flaws, **settings)
    assert counts.failed == 0
    assert counts.resolved >= counts.runs
    assert counts.covered >= calibrate.LEAST_COVERAGE * counts.resolved
