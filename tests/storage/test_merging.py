import pickle

import numpy as np
import pytest
from stored_runs import assert_same_bits, leftovers, simulate

import trajsim as ts
from trajsim.storage.format import columns


def test_merged_statistics_are_those_of_the_pooled_records():
    merged = ts.merge(simulate(seed=seed, trajectories=300 * seed, keep="all") for seed in (1, 2, 3))
    values = np.exp(merged.records.column("log_infidelity_after")).reshape(1800, 4)
    np.testing.assert_allclose(merged.infidelity[1:], values.mean(axis=0), rtol=1e-9)
    scatter, mean = values.std(axis=0, ddof=1) / 1800**0.5, values.mean(axis=0)
    unseen = 3 * np.maximum(mean, 1 - mean) / 1800
    np.testing.assert_allclose(merged.stderr[1:], np.hypot(scatter, unseen), rtol=1e-9)
    assert (merged.trajectories, merged.seed, merged.seeds, merged.partial) == (1800, 1, (1, 2, 3), False)
    assert "seeds 1, 2, 3" in repr(merged)


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_files_and_runs_merge_into_a_file(tmp_path, path, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr(columns, "_SMALL", 0)
    a, b, c = (simulate(seed=seed, keep=keep) for seed, keep in [(1, 3), (2, 0), (3, 2)])
    simulate(keep=3, out=path)
    with pytest.raises(ts.InputError, match=r"already exists.*overwrite"):
        ts.merge([path, b], out=path)
    ts.merge([path, b], out=path, overwrite=True)
    merged = ts.merge([str(path), c], out=tmp_path / "all.h5")
    assert_same_bits(merged, pickle.loads(pickle.dumps(ts.merge([a, b, c]))))
    assert_same_bits(ts.load(tmp_path / "all.h5"), merged)
    assert leftovers(path) == ["all.h5"]

    assert [record.end for record in merged.records] == [record.end for record in [*a.records, *c.records]]
    assert [record.end for record in merged.records] == [merged.trajectory(i).end for i in range(5)]
    for index, run, own in [(5, a, 3), (2001, a, 1999), (2002, b, 0), (5999, c, 1999)]:
        assert merged.trajectory(index).end == run.trajectory(own).end
    with pytest.raises(ts.InputError, match=r"merged.*overwrite"):
        simulate(keep=3, out=path, trajectories=5000)


@pytest.mark.statistical
def test_splitting_runs_merge():
    runs = [simulate(seed=seed, trajectories=2**15, cycles=8, estimator="splitting") for seed in range(4)]
    merged = ts.merge(runs)
    np.testing.assert_allclose(merged.infidelity, np.mean([run.infidelity for run in runs], axis=0))
    assert (merged.check().status, merged.check().depth) == ("pass", 16)
    assert merged.stderr[-1] < min(run.stderr[-1] for run in runs)


def test_a_merge_with_a_partial_run_is_partial(small_chunks):
    merged = ts.merge([simulate(), simulate(seed=2, timeout=1e-9)])
    assert (merged.trajectories, merged.partial, merged.stop_reason) == (2512, True, "timeout")


def test_what_cannot_be_merged():
    a, b = simulate(), simulate(seed=2)
    for runs, message in [
        ([a, simulate(trajectories=10)], "both have seed 1"),
        ([ts.merge([a, b]), b], "both have seed 2"),
        ([a, simulate(seed=2, cycles=3)], "cycles = 3, not 2"),
        ([], "must list"),
        ("a.h5", "must list"),
        (a, "must list"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.merge(runs)
