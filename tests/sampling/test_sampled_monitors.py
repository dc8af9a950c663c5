"""General monitors as a user runs them: the sampled means meet the exact ones, and files keep them apart."""

from dataclasses import replace

import numpy as np
import pytest
from random_monitors import random_monitor
from reference import scheme
from timed_monitors import EVERYTHING, ramsey, timed_cases

import trajsim as ts

CLOCKS = {"jumps": {"cycles": 2}, "time": {"times": [0, 0.25, 0.6, 1.5, 4]}}


def cases():
    by_detector = ts.Imperfections([0.9, 0.5], [0.1, 0.3], phase_error=0.1)
    return timed_cases() | {
        "branching": (random_monitor(5), by_detector),
        "half": (scheme("half"), EVERYTHING),
        "zero duration": (random_monitor(8, durations=(0, 0.5)), None),
    }


@pytest.mark.statistical
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("name", cases())
def test_every_sampled_mean_meets_its_prediction(name, clock):
    monitor, apparatus = cases()[name]
    run = ts.simulate(
        monitor,
        trajectories=30_000,
        imperfections=apparatus,
        observables=["excited"],
        keep=0,
        seed=1,
        **CLOCKS[clock],
    )
    verdict = run.check()
    assert verdict.status == "pass"
    assert verdict.resolved[:3].all()
    assert np.all(
        abs(run.expect["excited"] - run.expect_predicted["excited"])
        <= 5 * run.expect_stderr["excited"] + 1e-12
    )


@pytest.mark.statistical
@pytest.mark.parametrize("repeat", [False, True])
def test_the_sampler_and_the_prediction_agree_on_timeouts_at_reporting_times(repeat):
    run = ts.simulate(
        ramsey(repeat), "ground", trajectories=2000, times=np.arange(46) / 10, observables={}, seed=1
    )
    np.testing.assert_allclose(run.occupation, run.occupation_predicted, atol=1e-9)
    assert run.check().status == "pass"


@pytest.mark.statistical
@pytest.mark.parametrize("estimator", ["plain", "splitting"])
@pytest.mark.parametrize("name", ["half", "nu-"])
def test_a_slight_phase_error_is_sampled_with_its_relative_precision(name, estimator):
    monitor, error = scheme(name, 0.01), ts.Imperfections(phase_error=1e-7)
    run = ts.simulate(
        monitor,
        monitor.targets[0],
        trajectories=20_000,
        cycles=1,
        imperfections=error,
        estimator=estimator,
        seed=1,
    )
    assert 0 < run.predicted[1] < 1e-9
    assert run.infidelity[1] == pytest.approx(run.predicted[1], rel=0.02, abs=0)


@pytest.mark.slow
def test_a_file_continues_only_with_its_own_monitor(tmp_path):
    monitor = random_monitor(1, durations=(0.5,))
    first, *others = monitor.as_stages()
    changed = ts.Monitor.from_stages(monitor.system, [replace(first, duration=0.6), *others])
    paths = [tmp_path / f"{name}.h5" for name in "abc"]
    for seed, (watching, path) in enumerate(zip((monitor, monitor, changed), paths, strict=True)):
        ts.simulate(watching, trajectories=500, cycles=1, seed=seed, out=path)
    assert np.array_equal(ts.load(paths[0]).scheme.kicks, monitor.kicks)
    assert ts.merge(paths[:2]).trajectories == 1000
    with pytest.raises(ts.InputError, match="a different duration"):
        ts.merge(paths[::2])
    with pytest.raises(ts.InputError, match="a different duration"):
        ts.simulate(changed, trajectories=1000, cycles=1, seed=0, out=paths[0])
