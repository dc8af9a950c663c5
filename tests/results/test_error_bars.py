"""Error bars against the scatter over seeds, where a sample's own variance is no guide."""

import math
import re

import numpy as np
import pytest
from calibration.cases import draw_case
from calibration.scores import add, holds, score_case
from reference import SIGMA, SZ, assert_within, scheme

import trajsim as ts

pytestmark = pytest.mark.statistical

DECAYING = ts.Monitor(ts.Qubit(np.zeros((2, 2)), SIGMA))


def assert_bars_hold(score):
    assert {name: counts for name, counts in score.items() if not holds(name, counts)} == {}


@pytest.mark.slow
def test_an_observable_that_rests_on_a_rare_stage():
    settings = {"times": [0, 10, 50], "observables": ["sz"], "estimator": "splitting", "keep": 0}
    for seed in range(8):
        run = ts.simulate(scheme("nu-"), "ground", trajectories=2**15, seed=seed, **settings)
        assert_within(run.expect["sz"][-1], run.expect_stderr["sz"][-1], -0.980392, sigmas=3)
        assert_within(*run.photocurrent, run.photocurrent_predicted, sigmas=3)
    assert run.expect_predicted["sz"][-1] == pytest.approx(-0.980392, abs=1e-6)


def test_a_population_that_no_trajectory_shows():
    """At t = 16, only one such sample in 18,000 still holds an excited atom."""
    run = ts.simulate(DECAYING, trajectories=500, times=[0, 8, 16], observables=["excited"], seed=1)
    assert run.expect["excited"][2] == 0
    assert 1 / 500 < run.expect_stderr["excited"][2] < 0.01
    assert run.expect_stderr["excited"][0] == 0
    np.testing.assert_allclose(run.expect_predicted["excited"][:2], [1, math.exp(-8)], rtol=1e-10)
    np.testing.assert_allclose(run.clicks_predicted, 1 - np.exp(-run.times), rtol=1e-10)
    assert run.clicks.stderr[2] >= math.sqrt(math.exp(-16) * (1 - math.exp(-16)) / 500) * (1 - 1e-6)
    assert run.check().status == "pass"


def test_a_multiple_of_the_identity_changes_no_error():
    observables = {"z": SZ, "shifted": SZ + 1e9 * np.eye(2), "scaled": 1e-9 * SZ}
    run = ts.simulate(scheme("half"), trajectories=5000, times=[0, 1, 5], observables=observables, seed=1)
    np.testing.assert_allclose(run.expect_stderr["shifted"], run.expect_stderr["z"], rtol=1e-12)
    np.testing.assert_allclose(run.expect_stderr["scaled"], 1e-9 * run.expect_stderr["z"], rtol=1e-9)
    np.testing.assert_allclose(run.expect["shifted"] - 1e9, run.expect["z"], atol=1e-6)
    assert run.check().status == "pass"


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_one_trajectory_has_no_errors(estimator):
    settings = {"times": [0, 1, 5], "observables": ["sz", "sigma"], "estimator": estimator}
    run = ts.simulate(scheme("half"), trajectories=1, seed=1, **settings)
    errors = [run.stderr, run.relative_stderr, run.clicks.stderr, run.photocurrent.stderr]
    errors += [*run.expect_stderr.values(), *run.occupation_stderr.T, run.mean_log_infidelity.stderr]
    assert np.isnan(errors).all()


@pytest.mark.slow
def test_the_target_error_is_met_with_rare_dark_counts():
    settings = {
        "times": [0, 10, 20],
        "estimator": "splitting",
        "imperfections": ts.Imperfections(dark_rate=1e-6),
    }
    run = ts.simulate(scheme("half"), trajectories=1e8, target_error=0.01, seed=1, **settings)
    assert run.stop_reason == "target_error"
    assert run.trajectories < 10**6
    assert run.check().resolved.all()
    assert run.relative_stderr.max() <= 0.01
    assert_within(run.infidelity[-1] / 2.4251e-9, run.relative_stderr[-1], 1)


def test_the_target_error_is_not_met_at_an_unresolved_point():
    run = ts.simulate(scheme("half"), trajectories=10**6, times=[0, 20], target_error=0.5, seed=1, keep=0)
    assert run.stop_reason == "complete"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "epsilon", "imperfections", "settings"),
    [
        ("nu-", 0.1, {"dark_rate": 1e-2}, {"cycles": 5}),
        ("nu-", 1e-3, {"dark_rate": 0.04}, {"cycles": 5, "stage": 1}),
        ("nu-", 0.1, {"efficiency": 1 - 1e-6}, {"cycles": 6}),
        ("nu-", 0.1, {"phase_error": 1e-4}, {"cycles": 4, "initial": scheme("nu-").states[0]}),
        ("half", 0.1, {"phase_error": 1e-3}, {"times": [5, 20], "initial": scheme("half").states[0]}),
        (
            "half",
            0.1,
            {"dephasing": 1e-3},
            {"times": [1e-6, 1e-3], "initial": scheme("half").states[0] + 1e-6},
        ),
        ("half", 0.1, {"delay": 1e-3}, {"cycles": 8}),
        ("nu+", 0.1, {"dephasing": 1e-7}, {"times": [10, 30]}),
    ],
)
def test_splitting_resolves_imperfect_runs_with_bars_that_hold(name, epsilon, imperfections, settings):
    run = {"scheme": scheme(name, epsilon), "imperfections": ts.Imperfections(**imperfections)}
    score = score_case(run | settings | {"trajectories": 2**15, "estimator": "splitting"}, range(32))
    counts = score["infidelity"]
    assert score["runs"]["failed"] == counts["beyond_5"] == 0
    assert counts["resolved"] >= 0.9 * counts["all"]
    # A run's points rise and fall together, so 32 runs measure a coverage of 95% only to 4%.
    assert counts["within_2"] >= 0.81 * counts["resolved"]


@pytest.mark.slow
def test_the_advice_for_an_unresolved_point_helps():
    settings = {"cycles": 6, "estimator": "splitting", "imperfections": ts.Imperfections(1 - 1e-6), "seed": 1}
    small = ts.simulate(scheme("nu-"), trajectories=512, **settings).check()
    assert not small.resolved.all()
    advised = int(re.search(r"it takes ([\d,]+)", small.message)[1].replace(",", ""))
    assert ts.simulate(scheme("nu-"), trajectories=advised, **settings).check().resolved.all()


@pytest.mark.slow
def test_the_error_of_splitting_is_its_scatter():
    settings = {"trajectories": 2**14, "cycles": 5, "estimator": "splitting", "keep": 0}
    pulls = [ts.simulate(scheme("half"), seed=seed, **settings).check().deviation[-1] for seed in range(120)]
    assert 0.7 < np.std(pulls) < 1.3
    assert abs(np.mean(pulls)) < 0.5


@pytest.mark.slow
def test_random_cases():
    """A small draw of the calibration, without the schemes that take seconds to find."""
    total, ideal_splitting = {}, {}
    for index in range(40):
        settings, families = draw_case(0, index, {"two states": 3, "several channels": 2, "no targets": 1})
        score = score_case(settings | {"trajectories": 2048}, range(10 * index, 10 * index + 6))
        add(total, score)
        if (families["apparatus"], families["estimator"]) == ("ideal", "splitting"):
            add(ideal_splitting, score)
    assert_bars_hold(total)
    assert ideal_splitting["infidelity"]["resolved"] == ideal_splitting["infidelity"]["all"] > 0


def test_a_mean_wait_allows_for_the_long_ones_not_drawn():
    """From the excited state, one first wait of nu- in a million lasts 1e12 lifetimes."""
    nu = scheme("nu-", 0.001)
    run = ts.simulate(nu, trajectories=100, cycles=1, seed=1)
    stages = run.stage_statistics()
    assert stages.mean_wait[0] < 10 < 1000 < run.elapsed_predicted[1]
    assert_within(stages.mean_wait[0], stages.mean_wait_stderr[0], run.elapsed_predicted[1], sigmas=2)
    assert_within(*run.elapsed, run.elapsed_predicted, sigmas=2)


def test_an_observable_that_is_hermitian_in_single_precision_has_a_real_mean():
    single = np.array([[0.3, 0.1 + 0.7j], [0.1 - 0.7j, -0.3]], np.complex64)
    single[0, 1] *= np.float32(1 + 2e-7)
    observables = {"single": single, "shifted": 2**30 * np.eye(2) + [[0, 1], [0, 0]]}
    direct = ts.Monitor(ts.resonance_fluorescence(1))
    run = ts.simulate(direct, trajectories=200, times=[1], observables=observables, seed=1)
    assert np.isrealobj(run.expect["single"])
    assert np.isrealobj(run.expect_predicted["single"])
    assert abs(run.expect_predicted["shifted"].imag) > 0.01
    assert run.check().status == "pass"
