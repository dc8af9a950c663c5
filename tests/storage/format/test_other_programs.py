"""Result files as netCDF4, nccopy and Octave see them. Each cause is also tested without those programs."""

import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from stored_runs import assert_same_bits, check, simulate

import trajsim as ts
from trajsim import driver
from trajsim.rates.files import read_rates
from trajsim.storage.format import additions, columns

HERE = Path(__file__).parents[1]
JOB = {"trajectories": 1100, "keep": "all", "observables": {"sz": "sz", "σ/x": "sigma"}}
REASON = "⟨n⟩ is not predicted"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


@pytest.fixture(params=["few records", "records in blocks"])
def run(request, path, monkeypatch, small_chunks):
    """Its file has every kind of text. Its blocks are longer than `trajectory`, and shorter than `event`."""
    if request.param == "records in blocks":
        monkeypatch.setattr(columns, "_SMALL", 0)
    summarise = driver.summarise
    monkeypatch.setattr(driver, "summarise", lambda *parts: replace(summarise(*parts), no_prediction=REASON))
    return simulate(out=path, **JOB)


def nccopy(source, copy):
    subprocess.run(["nccopy", source, copy], check=True)


def copy_with_xarray(source, copy):
    with xr.open_datatree(source) as tree:
        tree.to_netcdf(copy)


def copy_with_lists(source, copy):
    """Every attribute becomes a list of one, as it does in netCDF."""

    def change(_, node):
        for key, value in node.attrs.items():
            if key.islower():
                node.attrs[key] = [value]

    shutil.copy(source, copy)
    with h5py.File(copy, "r+") as file:
        change("/", file)
        file.visititems(change)


COPIERS = [
    copy_with_lists,
    pytest.param(copy_with_xarray, marks=pytest.mark.slow),
    pytest.param(nccopy, marks=needs("nccopy")),
]


@pytest.mark.slow
def test_netcdf4_appends(path, run):
    with netCDF4.Dataset(path, "a") as file:
        file.note = file["summary/infidelity"].note = "for figure 3"
        file["summary"].createVariable("fit", "f8", ("observable", "jump"))[:] = 2
        file["trajectories"].createVariable("good", "i1", ("trajectory",))[:] = np.ones(1100)
        file.createGroup("mine").createDimension("x", 2)
    assert check(path) == 0
    assert_same_bits(ts.load(path), run)
    simulate(out=path, **JOB | {"trajectories": 1200})
    with netCDF4.Dataset(path) as file:
        assert file.note == file["summary/infidelity"].note == "for figure 3"
        assert file["summary/fit"].dimensions == file["summary/expect"].dimensions == ("observable", "jump")
        assert (file["trajectories/good"][:].sum(), len(file["mine"].dimensions["x"])) == (1100, 2)


@pytest.mark.slow
@pytest.mark.parametrize("make", COPIERS)
def test_a_copy_is_the_same_run_and_can_be_extended(path, run, make):
    make(path, copy := path.with_name("copy.nc"))
    assert check(copy) == 0
    assert_same_bits(ts.load(copy), run)
    longer = JOB | {"trajectories": 1200}
    assert_same_bits(simulate(out=copy, **longer), simulate(out=path.with_name("whole.h5"), **longer))
    assert additions.names_in(copy) == []


@pytest.mark.slow
@pytest.mark.parametrize("make", COPIERS)
def test_copies_of_earlier_formats_open(path, make):
    for source in (HERE / "format1.h5", HERE / "format2/three-levels.h5"):
        make(source, path)
        assert check(path) == 0
        assert_same_bits(ts.load(path), ts.load(source))
    if make is not copy_with_xarray:
        make(HERE.parent / "rates/unmarked.h5", path)
        assert read_rates(path).to_dict() == read_rates(HERE.parent / "rates/unmarked.h5").to_dict()


def test_nothing_is_stored_in_a_way_that_netcdf_cannot_copy(path, run):
    """It refuses chunks longer than a fixed dimension, and up to 4.9.0 crashes on lists of fixed texts."""

    def inspect(name, node):
        if isinstance(node, h5py.Dataset):
            assert node.dtype.kind != "S" or (node.shape == () and len(node[()]) < node.dtype.itemsize)
            for axis, rows in enumerate(
                node.chunks if "DIMENSION_LIST" in node.attrs and node.chunks else ()
            ):
                assert rows <= (node.dims[axis][0].maxshape[0] or rows), name

    with h5py.File(path) as file:
        file.visititems(inspect)


def as_octave_loads(node):
    """Octave's rules: a marked group is loaded from `value`, and a text must be ASCII of fixed length."""
    if isinstance(node, h5py.Dataset):
        text = h5py.check_string_dtype(node.dtype)
        assert text is None or (text.encoding == "ascii" and text.length), node.name
        return node[()]
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        assert (node["type"][()], node["type"].dtype) == (b"scalar struct", "S14")
        node = node["value"]
    return {name: as_octave_loads(child) for name, child in node.items()}


def test_octave_is_shown_all_numbers_and_no_text_that_it_cannot_read(path, run):
    with h5py.File(path) as file:
        shown = as_octave_loads(file)["summary"]
        assert json.loads(shown.pop("observable_names")) == list(file["summary/observable"].asstr())
        assert shown.pop("no_prediction").decode() == REASON
        assert set(file["summary"]) - set(shown) >= {"observable", "no_prediction"}
        for name, dataset in file["summary"].items():
            if "long_name" in dataset.attrs and dataset.dtype.kind in "fi":
                np.testing.assert_array_equal(shown[name], dataset)


@pytest.mark.slow
@needs("octave-cli")
def test_octave_loads(path, run):
    script = f"""r = load('{path}'); s = r.summary; names = jsondecode(s.observable_names);
        printf('%s\\n', names{{2}}, s.no_prediction);
        printf('%.17g\\n', s.jump(end), s.infidelity(end), s.expect(end, 1), r.trajectories.time(end))"""
    done = subprocess.run(["octave-cli", "--norc", "--eval", script], capture_output=True, encoding="utf-8")
    name, reason, *numbers = done.stdout.splitlines()
    assert (name, reason, "warning" in done.stderr) == ("σ/x", REASON, False)
    assert list(map(float, numbers)) == [
        4,
        run.infidelity[-1],
        run.expect["sz"][-1],
        run.records[-1].time[-1],
    ]


@needs("ncdump")
def test_ncdump_prints_the_names_of_the_observables(path, run):
    assert 'observable = "sz", "σ/x"' in subprocess.check_output(["ncdump", path], encoding="utf-8")
