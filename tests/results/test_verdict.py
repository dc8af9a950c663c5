from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from calibration.scores import status_if_wrong
from reference import NAMES, SX, SZ, scheme

import trajsim as ts
from trajsim.physics.machine import build_machine
from trajsim.run import data_of
from trajsim.sampling import plan

pytestmark = pytest.mark.statistical

CLOCKS = [{"cycles": 4}, {"times": np.linspace(0, 30, 16)}]


def sampling_instead(spoil):
    """The kernel is given a spoilt machine, and the prediction the true one."""
    pack = plan.pack
    return mock.patch.object(plan, "pack", lambda spec, machine, *rest: pack(spec, spoil(machine), *rest))


def with_wrong_mu(machine):
    return build_machine(scheme("half"), ts.Imperfections(amplitude_error=0.05))


def with_biased_waits(machine):
    """A survival that falls faster than the jump operators account for."""
    return replace(machine, generators=machine.generators + 0.01 * np.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["plain", pytest.param("splitting", marks=pytest.mark.slow)])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_faulty_sampler_fails(clock, estimator):
    settings = {"trajectories": 500_000, "seed": 1, "estimator": estimator, "keep": 0, **clock}
    sound = ts.simulate(scheme("half"), **settings)
    assert sound.check().status == "pass"

    for spoil in (with_wrong_mu, with_biased_waits):
        with sampling_instead(spoil):
            faulty = ts.simulate(scheme("half"), **settings)
        assert np.array_equal(faulty.predicted, sound.predicted)
        assert faulty.check().status == "fail", spoil
        assert "FAIL" in repr(faulty)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "error"), [("plain", 0.05), ("splitting", 0.01)])
def test_a_slightly_wrong_prediction_fails(estimator, error):
    run = ts.simulate(scheme("half"), trajectories=10**6, cycles=10, estimator=estimator, seed=1)
    assert [status_if_wrong(run, off) for off in (-error, 0, error)] == ["fail", "pass", "fail"]


def altered(run, kind, **changes):
    """The run with some fields of one kind of its means changed."""
    data = data_of(run)
    means = data.summary.means | {kind: replace(data.summary.means[kind], **changes)}
    return ts.Run(replace(data, given_summary=replace(data.summary, means=means)))


@pytest.mark.parametrize("with_targets", [True, False])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("expect", "<sz>"),
        ("clicks", "clicks"),
        ("photocurrent", "photocurrent"),
        ("occupation", "occupation 0"),
    ],
)
def test_any_mean_that_is_two_percent_off_fails(kind, name, with_targets):
    monitor = scheme("half") if with_targets else ts.Monitor(scheme("half").qubit, [0.5, -0.4])
    run = ts.simulate(monitor, trajectories=200_000, times=[0, 3, 9], observables=["sz"], seed=1, keep=0)
    assert run.check().status == "pass"
    wrong = altered(run, kind, predicted=data_of(run).summary.means[kind].predicted * 1.02)
    verdict = wrong.check()
    assert verdict.status == "fail"
    assert verdict.means[name].failed.any()
    assert name in verdict.message
    assert np.array_equal(verdict.resolved, run.check().resolved)


def test_a_sampler_with_a_wrong_drive_fails_without_targets():
    direct, other = (ts.Monitor(ts.resonance_fluorescence(epsilon)) for epsilon in (1.0, 1.03))
    settings = {"trajectories": 100_000, "cycles": 3, "seed": 1, "keep": 0}
    assert ts.simulate(direct, **settings).check().status == "pass"
    with sampling_instead(lambda _: build_machine(other)):
        assert ts.simulate(direct, **settings).check().means["elapsed"].failed.any()


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("sigmas", [-7, 7, 30])
def test_a_resolved_point_that_disagrees_fails_and_stays_resolved(estimator, sigmas):
    run = ts.simulate(scheme("nu-"), trajectories=2**15, times=[0, 10, 50], estimator=estimator, seed=1)
    data = data_of(run)
    shifted = np.log(run.infidelity + sigmas * run.stderr * [0, 0, 1])
    verdict = ts.Run(replace(data, given_summary=replace(data.summary, log_predicted=shifted))).check()
    assert verdict.resolved.all()
    assert verdict.failed.tolist() == [False, False, True]


def test_a_scheme_that_never_converges_says_so():
    neutral = next(found for found in ts.find_schemes(ts.Qubit(SX, SZ)) if not found.converges)
    verdict = ts.simulate(neutral, [1, 2j], trajectories=2000, cycles=2, seed=1).check()
    assert verdict.status == "pass"
    assert "never converges" in verdict.message


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_a_tame_sample_that_misses_the_slow_mode_does_not_fail(estimator):
    """Near its first target nu- clicks once in 9,000/γ, yet those clicks carry the mean."""
    nu = scheme("nu-")
    settings = {"trajectories": 500, "times": [0, 12], "estimator": estimator}
    runs = [ts.simulate(nu, nu.states[0] + [0, 1e-4], seed=seed, **settings) for seed in range(40)]
    assert all(run.check().status != "fail" for run in runs)
    for run in runs:
        assert abs(run.infidelity[-1] - run.predicted[-1]) < 5 * run.stderr[-1]


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_start_on_target_stays_there(clock, estimator):
    nu = scheme("nu-")
    run = ts.simulate(nu, nu.states[1], stage=1, trajectories=100, seed=1, estimator=estimator, **clock)
    assert not run.infidelity.any()
    assert run.check().status == "pass"
    assert not any(rate.available for rate in vars(run.rates()).values())


def test_a_prediction_lost_in_rounding_does_not_pass():
    rabi = ts.Monitor(ts.Qubit([[0, 1], [1, 0]], []), targets=["ground"])
    verdict = ts.simulate(rabi, trajectories=1000, times=[1, 1e14], seed=1).check()
    assert verdict.resolved.tolist() == [True, False]
    assert "rounding" in verdict.message


def test_a_phase_beyond_the_predictions_precision_does_not_fail():
    rabi = ts.Monitor(ts.Qubit([[0, 1], [1, 0]], []), targets=["ground"])
    assert ts.simulate(rabi, trajectories=10**6, times=[1, 1e12], seed=1).check().status == "pass"


def test_exact_agreement_at_zero_passes():
    direct = ts.Monitor(ts.resonance_fluorescence(0.1), targets=["ground"])
    assert ts.simulate(direct, trajectories=1000, cycles=2, seed=1).check().resolved.all()


def test_a_level_that_never_clicks_is_not_put_down_to_C():
    down = np.diag([1.0, 0.0], k=1)  # the third level is coupled to nothing
    system = ts.System(np.zeros((3, 3)), [down, down.T / 2])
    spectator = ts.Scheme.from_states(system, ["level 0", "level 1"])
    assert (spectator.C, spectator.converges) == (0, False)
    message = ts.simulate(spectator, "mixed", trajectories=200, times=[1], seed=1).check().message
    assert "never converges: some state off target never clicks" in message and "C = 1" not in message


def test_an_infidelity_of_zero_is_not_called_lost():
    rabi = ts.Monitor(ts.Qubit([[0, 1], [1, 0]], []), targets=["ground"])
    verdict = ts.simulate(rabi, "ground", trajectories=1000, times=[0, 1, np.pi], seed=1).check()
    assert verdict.resolved.tolist() == [True, True, False]
    assert "1 unresolved: the infidelity is zero" in verdict.message
    assert "lost" not in verdict.message
