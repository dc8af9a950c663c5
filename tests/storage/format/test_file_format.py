"""Result files as `load`, h5py and xarray see them."""

import json
import pickle
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
import xarray as xr
from stored_runs import HALF, assert_same_bits, leftovers, simulate

import trajsim as ts
from trajsim.storage.format import columns

CUSTOM = ts.Qubit([[0.1, 0.2 - 0.1j], [0.2 + 0.1j, -0.3]], [[[0.1j, 1], [0, 0]], [[0, 0], [0.3, 0.1]]])
LADDER = ts.System(np.diag([0.4, 0.3], 1) + np.diag([0.4, 0.3], -1), np.diag([1.0, 0.8], 1))
RUNS = {
    "main": {},
    "no records": {"keep": 0, "trajectories": 1},
    "no events": {"cycles": None, "times": [0.0], "keep": 3},
    "time clock": {"cycles": None, "times": [0, 1, 1, 5], "observables": {"σ/x": "sx", "s": "sigma"}},
    "below the float range": {"cycles": 260, "estimator": "splitting", "keep": 2},
    "imperfect": {"imperfections": ts.Imperfections(0.8, unmonitored=np.eye(2)), "initial": "steady"},
    "no targets": {"scheme": ts.Monitor(HALF.qubit), "initial": "random", "seed": 2**64 - 1},
    "two channels": {"scheme": ts.find_schemes(CUSTOM)[0], "initial": [0.3, 1j], "stage": 1},
    "delay": {"imperfections": ts.Imperfections(delay=0.1, dead_time=0.05), "keep": 50},
    "three levels": {
        "scheme": ts.Monitor.from_stages(LADDER, [ts.Stage()]),
        "observables": [np.diag([0, 1, 2])],
    },
    "on target": {"initial": HALF.states[0]},
}
IN_BLOCKS = ["no events", "time clock", "delay", "three levels"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "many"),
    [
        pytest.param(name, many, marks=[pytest.mark.slow] * (name != "time clock"))
        for many, names in [(False, RUNS), (True, IN_BLOCKS)]
        for name in names
    ],
)
def test_load_gives_the_same_run_and_xarray_opens_it(path, monkeypatch, name, many):
    if many:
        monkeypatch.setattr(columns, "_SMALL", 0)
    settings = RUNS[name]
    expected = simulate(**settings)
    assert_same_bits(simulate(out=path, **settings), expected)
    loaded = ts.load(path)
    assert_same_bits(pickle.loads(pickle.dumps(loaded)), expected)
    assert repr(loaded) == repr(expected)
    assert loaded.rates().to_dict() == expected.rates().to_dict()
    assert leftovers(path) == []

    clock = "jump" if expected.times is None else "time"
    for engine in ("h5netcdf", "netcdf4"):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", "numpy.* size changed")  # from importing netCDF4
            with xr.open_datatree(path, engine=engine) as tree:
                tree.load()
        assert tree.attrs["format_version"] == 3
        assert json.loads(tree.attrs["spec"])["seed"] == expected.seed
        assert not any("phony" in name for node in tree.subtree for name in node.dims)
        summary, records = tree["summary"], tree["trajectories"]
        for name in ("infidelity", "stderr", "predicted"):
            assert summary[name].dims == (clock,)
            np.testing.assert_array_equal(summary[name], getattr(expected, name))
        for name, mean in expected.expect.items():
            one = summary.sel(observable=name)
            np.testing.assert_array_equal(one["expect"] + 1j * one["expect_imag"], mean)
            np.testing.assert_array_equal(one["expect_stderr"], expected.expect_stderr[name])
        assert records["state"].dims == ("event", "level", "part")
        np.testing.assert_array_equal(records["state"].values @ [1, 1j], expected.records.column("state"))


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["infidelity", "predicted"])
@pytest.mark.parametrize("factor", [0.5, 0])
def test_the_check_judges_the_values_in_the_file(path, name, factor):
    assert simulate(out=path).check().status == "pass"
    with h5py.File(path, "r+") as file:
        file["summary"][name][0] *= factor
        changed = file["summary"][name][()]
    np.testing.assert_allclose(getattr(ts.load(path), name), changed, rtol=1e-14)
    assert ts.load(path).check().status == "fail"


def test_the_stored_error_counts(path):
    run = simulate(out=path)
    with h5py.File(path, "r+") as file:
        file["summary/stderr"][1] *= 3
    assert ts.load(path).stderr[1] == pytest.approx(3 * run.stderr[1], rel=1e-12)


def _newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4


def _gutted(path):
    with h5py.File(path, "r+") as file:
        del file["summary/stderr"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:5]), "truncated"),
        (lambda path: path.write_text("my thesis"), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "HDF5 file of another program"),
        (_newer, "newer format 4.*Upgrade"),
        (_gutted, "damaged"),
    ],
)
def test_bad_files_get_their_own_message_and_are_not_replaced(path, damage, message):
    run = simulate(out=path)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ts.InputError, match=message):
        ts.load(path)
    with pytest.raises(ts.InputError, match=f"{message}.*overwrite"):
        simulate(out=path)
    assert path.read_bytes() == before
    simulate(out=path, overwrite=True)
    assert_same_bits(ts.load(path), run)


def test_load_names_a_wrong_path(path):
    for wrong, message in [(path, "does not exist"), (path.parent, "not a file"), (3, "must be the path")]:
        with pytest.raises(ts.InputError, match=message):
            ts.load(wrong)


@pytest.mark.slow
def test_many_records_are_read_lazily_and_never_from_another_run(path):
    expected = simulate(trajectories=50_000, keep="all")
    simulate(trajectories=50_000, keep="all", out=path)
    tracemalloc.start()
    loaded, untouched = ts.load(path), ts.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 20
    assert len(pickle.dumps(loaded)) < 100_000
    for index in (0, 1023, 1024, 49_999, 7):
        np.testing.assert_array_equal(loaded.records[index].state, expected.records[index].state)

    h5py.File(path, "r+").close()  # no reader is in the way
    simulate(trajectories=60_000, keep="all", out=path)
    assert_same_bits(pickle.loads(pickle.dumps(loaded)), expected)
    simulate(trajectories=60_000, keep="all", out=path, seed=2, overwrite=True)
    with pytest.raises(ts.InputError, match="moved or replaced"):
        untouched.records[0]
    np.testing.assert_array_equal(untouched.infidelity, expected.infidelity)
