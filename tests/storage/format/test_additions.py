"""Datasets and attributes that users add to a result outlast all that rewrites its file."""

import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from stored_runs import assert_same_bits, check, simulate

import trajsim as ts
from trajsim.storage import output
from trajsim.storage.format import additions, columns

pytestmark = pytest.mark.usefixtures("small_chunks")
HERE = Path(__file__).parents[1]
JOB = {"trajectories": 600, "keep": "all", "observables": ["sz"]}
LONGER = JOB | {"trajectories": 1500}
TABLE = np.array([(1, 2.5, b"ab"), (2, np.nan, b"")], [("n", "i2"), ("x", ">f4"), ("tag", "S2")])
ATTRIBUTES = {
    "note": "for figure 3: ε = 0.1",
    "authors": ["a", "bb"],
    "ascii": np.bytes_(b"fixed"),
    "Latin-1": np.array(b"caf\xe9", h5py.string_dtype("ascii")),
    "flag": True,
    "z": 1 + 2j,
    "long": np.arange(2000.0),
    "nothing": h5py.Empty("f"),
    "table": TABLE,
    "CLASS": "as pandas writes it",
    "a@b": np.uint8(7),
}
DATASETS = {
    "rates": {"data": [0.1, 0.2]},
    "fit/deep/residuals": {"data": np.arange(5000.0), "chunks": (700,), "compression": "gzip"},
    "fit/growing": {"data": np.eye(3, dtype=complex), "maxshape": (None, 3), "fillvalue": 1j},
    "fit/table": {"data": TABLE},
    "fit/names": {"data": ["σ", ""], "dtype": h5py.string_dtype()},
    "fit/σ": {"shape": (2,), "dtype": h5py.vlen_dtype("i4")},
    "fit/word": {"data": "a scalar"},
    "summary/clicks": {"data": 3},
    "tally/empty": {"shape": (0, 2), "dtype": "i4"},
    "trajectories/label": {"data": np.arange(7, dtype="i1")},
}
HOLDERS = ["/", "summary", "summary/infidelity", "trajectories/time", "fit/deep", "fit/table"]


def annotate(path):
    with h5py.File(path, "r+") as file:
        for name, options in DATASETS.items():
            file.create_dataset(name, **options)
        for name in HOLDERS:
            file[name].attrs.update(ATTRIBUTES)


def assert_annotated(path):
    with h5py.File(path) as file, h5py.File("expected", "w", driver="core", backing_store=False) as expected:
        for name, options in DATASETS.items():
            found, wanted = file[name], expected.create_dataset(name, **options)
            for trait in ("dtype", "shape", "maxshape", "chunks", "compression", "fillvalue"):
                assert getattr(found, trait) == getattr(wanted, trait), (name, trait)
            assert repr(found[...].tolist()) == repr(wanted[...].tolist())
        expected.attrs.update(ATTRIBUTES)
        for name in HOLDERS:
            for key, value in expected.attrs.items():
                assert file[name].attrs.get_id(key).dtype == expected.attrs.get_id(key).dtype
                assert repr(file[name].attrs[key]) == repr(value)
    assert check(path) == 0


@pytest.mark.slow
@pytest.mark.parametrize("many", [False, True])
@pytest.mark.filterwarnings("error::UserWarning")
def test_they_outlast_two_extensions(path, monkeypatch, many):
    if many:
        monkeypatch.setattr(columns, "_SMALL", 0)
    simulate(out=path, **JOB)
    assert additions.names_in(path) == []
    annotate(path)
    names = additions.names_in(path)
    for count in (1024, 1500):
        simulate(out=path, **JOB | {"trajectories": count})
    assert_annotated(path)
    assert sorted(additions.names_in(path)) == sorted(names)
    assert_same_bits(ts.load(path), simulate(**LONGER))


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_they_outlast_resuming(path, overwrite):
    simulate(out=path, timeout=1e-9, **LONGER)
    annotate(path)
    assert not simulate(out=path, overwrite=overwrite, **LONGER).partial
    assert_annotated(path)


@pytest.mark.slow
def test_what_is_added_during_the_run_outlasts_an_interrupt(path, monkeypatch):
    def interrupt(self):
        annotate(path)
        raise KeyboardInterrupt

    simulate(out=path, timeout=1e-9, keep=0)
    monkeypatch.setattr(output.OnDisk, "checkpoint_due", interrupt)
    with pytest.raises(KeyboardInterrupt):
        simulate(out=path, keep=0)
    with h5py.File(path) as file:
        assert file.attrs["simulated"] == 1024
    assert_annotated(path)


def test_overwrite_starts_afresh(path):
    simulate(out=path, **JOB)
    annotate(path)
    simulate(out=path, overwrite=True, **JOB)
    assert additions.names_in(path) == []


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("format1.h5", {"seed": 2011, "observables": ["sz"]}),
        ("format1/splitting-jumps.h5", {"seed": 11, "cycles": 4, "estimator": "splitting"}),
        (
            "format2/splitting.h5",
            {"seed": 22, "cycles": None, "times": [0, 4, 8, 16], "estimator": "splitting"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:trajsim needs the name '/summary/clicks'")
def test_those_of_earlier_formats_are_carried_over(path, name, job):
    shutil.copy(HERE / name, path)
    with h5py.File(path, "r+") as file:
        file["mine"], file["tally"].attrs["note"] = [1, 2], "checked"
    simulate(out=path, trajectories=6000, keep=3, **job)
    assert additions.names_in(path) == ["/mine", "/tally@note"]
    with h5py.File(path) as file:
        assert (file.attrs["simulated"], file["mine"][()].tolist()) == (6000, [1, 2])


@pytest.mark.parametrize("fixture", sorted(HERE.glob("format*/*.h5")), ids=lambda file: file.name)
def test_nothing_of_an_earlier_format_passes_for_an_addition(fixture):
    assert additions.names_in(fixture) == []


@pytest.mark.slow
def test_a_name_that_the_new_format_needs_and_a_dataset_that_it_lacks(path):
    shutil.copy(HERE / "format1.h5", path)
    with h5py.File(path, "r+") as file:
        file["summary/resolved"], file.attrs["checksums"] = [7, 8], "mine"
        file["summary/spread"].attrs["note"] = "looks fine"
    with pytest.warns(UserWarning, match="is now '(/summary/resolved|checksums)_user'"):
        simulate(out=path, trajectories=6000, keep=3, seed=2011, observables=["sz"])
    with h5py.File(path) as file:
        assert (file["summary/resolved_user"][()].tolist(), file.attrs["checksums_user"]) == ([7, 8], "mine")
        assert file["summary/spread_user"].attrs["note"] == "looks fine"
    assert check(path) == 0


@pytest.mark.slow
def test_links_and_references_lead_where_they_did(path):
    simulate(out=path, **JOB)
    with h5py.File(path, "r+", libver="latest") as file:
        mine = file.create_group("mine")
        mine["loop"], mine["mean"], mine["kind"] = mine, file["summary/infidelity"], TABLE.dtype
        mine["soft"], mine["far"] = h5py.SoftLink("/summary/stderr"), h5py.ExternalLink("absent.h5", "/x")
        mine["twice"] = mine.create_dataset("once", data=np.arange(9), compression="gzip")
        mine.create_dataset("typed", data=TABLE, dtype=mine["kind"])
        mine.create_dataset("references", (2,), h5py.ref_dtype)[0] = file["tally/waits"].ref
        mine.create_dataset("ragged", (2,), h5py.vlen_dtype("i4"))[1] = [4, 5, 6]
        file.attrs["region"] = mine["once"].regionref[2:4]
    run = simulate(out=path, **LONGER)
    with h5py.File(path) as file:
        mine = file["mine"]
        assert (mine["loop"], mine["twice"]) == (mine, mine["once"])
        np.testing.assert_array_equal([mine["mean"], mine["soft"]], [run.infidelity, run.stderr])
        assert mine.get("far", getlink=True).filename == "absent.h5"
        assert [row.tolist() for row in mine["ragged"]] == [[], [4, 5, 6]]
        assert mine["kind"].dtype == mine["typed"].dtype == TABLE.dtype
        assert (file[mine["references"][0]], bool(mine["references"][1])) == (file["tally/waits"], False)
        assert file[file.attrs["region"]][file.attrs["region"]].tolist() == [2, 3]
    assert check(path) == 0


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_variables_keep_their_dimensions(path, engine):
    """One along the records is too short for them afterwards, and so needs a dimension of its own."""
    simulate(out=path, **JOB)
    added = {
        "summary": xr.Dataset({"fit": ("jump", np.arange(5.0), {"units": "1"})}),
        "trajectories": xr.Dataset({"good": ("trajectory", np.arange(600))}),
        "mine": xr.Dataset({"y": (("x", "k"), np.eye(2)), "word": ("x", ["a", "ββ"])}, {"x": [0.5, 1]}),
    }
    for group, dataset in added.items():
        dataset.to_netcdf(path, mode="a", group=group, engine=engine)
    for count in (1024, 1500):
        simulate(out=path, **JOB | {"trajectories": count})
    for reader in ("netcdf4", "h5netcdf"):
        with xr.open_datatree(path, engine=reader) as tree:
            assert tree["mine"].to_dataset().identical(added["mine"])
            assert tree["summary/fit"].variable.identical(added["summary"]["fit"].variable)
            assert tree["trajectories/good"].sizes == {"trajectory_600": 600}
            assert tree["trajectories/good"].values.tolist() == list(range(600))
            assert tree["trajectories/events"].sizes == {"trajectory": 1500}
    with netCDF4.Dataset(path, "a") as file:
        file["mine"].createVariable("more", "f8", ("k",))[:] = 1
    assert check(path) == 0


@pytest.mark.slow
def test_what_cannot_be_carried_over_stays_and_so_does_the_work(path, monkeypatch):
    simulate(out=path, **JOB)
    annotate(path)
    before = path.read_bytes()
    with (
        monkeypatch.context() as patch,
        pytest.raises(ts.InputError, match=r"cannot carry over.*fit in memory"),
    ):
        patch.setattr(additions, "free_memory", lambda: 1000)
        simulate(out=path, **LONGER)
    assert (path.read_bytes(), ts.load(path).trajectories) == (before, 1500)
    simulate(out=path, **LONGER)
    assert_annotated(path)


@pytest.mark.slow
def test_a_file_that_is_still_open_for_writing_is_not_replaced(path):
    simulate(out=path, **JOB)
    with h5py.File(path, "r+") as file:
        file["mine"] = [1, 2]
        with pytest.raises(ts.InputError, match="open for writing"):
            simulate(out=path, **LONGER)
    assert simulate(out=path, **LONGER).trajectories == 1500
    assert additions.names_in(path) == ["/mine"]


@pytest.mark.slow
def test_a_merge_keeps_those_of_the_file_that_it_replaces_and_names_the_others(path):
    other, third = path.with_name("other.h5"), path.with_name("third.h5")
    for seed, file in enumerate([path, other, third]):
        simulate(out=file, seed=seed, **JOB)
    annotate(path)
    with h5py.File(other, "r+") as file:
        file.attrs["remark"] = "second try"
    with pytest.warns(UserWarning, match=r"other\.h5 stays there.*/@remark") as caught:
        ts.merge([other, path], out=path, overwrite=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert_annotated(path)
    ts.merge([ts.load(path), third], out=path, overwrite=True)
    assert_annotated(path)
    ts.merge([third], out=path, overwrite=True)
    assert additions.names_in(path) == []
