"""Each row of the table of means reaches every output."""

import h5py
import numpy as np
import pytest
from random_monitors import random_monitor
from reference import scheme

import trajsim as ts
from trajsim.results import summary
from trajsim.results.means import KINDS
from trajsim.run import data_of


@pytest.mark.slow
def test_every_kind_is_judged_stored_and_read_back(tmp_path):
    met = set()
    for n, clock in enumerate([{"cycles": 1}, {"times": [0, 1]}]):
        path = tmp_path / f"{n}.h5"
        settings = {"trajectories": 200, "seed": 1, "observables": ["sz", "sigma"], "out": path}
        run = ts.simulate(random_monitor(2, 2, 2), **settings, **clock)
        means, loaded = data_of(run).summary.means, data_of(ts.load(path)).summary.means
        assert list(means) == list(loaded)
        assert len(run.check().means) == 1 + sum(len(found.value) for found in means.values())
        with h5py.File(path) as file:
            for kind in means:
                np.testing.assert_equal(vars(loaded[kind]), vars(means[kind]))
                assert file["summary"][kind].attrs["long_name"] == KINDS[kind].meaning
                assert {kind, f"{kind}_stderr", f"{kind}_predicted"} <= run.to_dict().keys()
        assert [mean.dtype for mean in ts.load(path).expect.values()] == [float, complex]
        met |= means.keys()
    assert met == KINDS.keys()


@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_the_target_error_is_tested_without_the_other_means(monkeypatch, estimator):
    measure, calls = summary.measure_means, []
    monkeypatch.setattr(summary, "measure_means", lambda *given: calls.append(given) or measure(*given))
    settings = {"trajectories": 10**9, "cycles": 1, "seed": 1, "observables": ["sz"], "keep": 0}
    run = ts.simulate(scheme("half"), **settings, estimator=estimator, target_error=0.01, threads=1)
    assert (run.stop_reason, len(calls)) == ("target_error", 1)
