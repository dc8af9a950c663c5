"""Damaged files are refused, and what a result hands out cannot damage it."""

import json
import pickle
import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from stored_runs import assert_same_bits, check, in_child, simulate, verify_records

import trajsim as ts
from trajsim.storage import output, work_folder
from trajsim.storage.format import columns

HERE = Path(__file__).parents[1]
JOB = {"trajectories": 2500, "keep": "all", "observables": ["sz"]}  # 10,000 events, in three blocks
COLUMNS = ["events", "initial_state", "time", "channel", "detected", "state", "log_infidelity_after"]


@pytest.fixture
def many(monkeypatch):
    """Records are stored in blocks and read lazily, however few they are."""
    monkeypatch.setattr(columns, "_SMALL", 0)


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def flip(path, offset):
    overwrite(path, offset, bytes([path.read_bytes()[offset] ^ 1]))


def offset_of(path, name, block=0):
    with h5py.File(path) as file:
        dataset = file[name]
        return dataset.id.get_chunk_info(block).byte_offset if dataset.chunks else dataset.id.get_offset()


@pytest.mark.slow
@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("lazy", [False, True])
def test_one_wrong_bit_in_any_column_is_found(path, request, name, lazy):
    if lazy:
        request.getfixturevalue("many")
    simulate(out=path, **JOB)
    flip(path, offset_of(path, f"trajectories/{name}") + 1000)
    with pytest.raises(ts.InputError, match=f"damaged.*/trajectories/{name}.*checksum"):
        verify_records(ts.load(path))


@pytest.mark.parametrize("where", ["few records", "records in blocks", "format 1"])
def test_a_click_that_is_neither_0_nor_1_is_found(path, request, where):
    if where == "records in blocks":
        request.getfixturevalue("many")
    shutil.copy(HERE / "format1.h5", path) if where == "format 1" else simulate(out=path, **JOB)
    overwrite(path, offset_of(path, "trajectories/detected"), bytes([65]))
    assert check(path) == 2


def test_only_the_blocks_that_are_read_are_verified(path, many):
    expected = simulate(**JOB)
    simulate(out=path, **JOB)
    overwrite(path, offset_of(path, "trajectories/state", block=1), bytes(4096))
    run = ts.load(path)
    for index in (0, 1023, 2048, 2499):
        np.testing.assert_array_equal(run.records[index].state, expected.records[index].state)
    np.testing.assert_array_equal(run.records.column("time"), expected.records.column("time"))
    for attempt in (
        lambda: run.records[1024],
        lambda: run.records.column("state"),
        lambda: ts.merge([path, simulate(**JOB, seed=2)], out=path.with_name("both.h5")),
        lambda: simulate(out=path, **JOB | {"trajectories": 3000}),
    ):
        with pytest.raises(ts.InputError, match="rows 4,096 to 8,191 of /trajectories/state"):
            attempt()
    assert list(path.parent.iterdir()) == [path]


def test_the_checksums_are_those_that_the_manual_describes(path, many):
    simulate(out=path, **JOB)
    with h5py.File(path) as file:
        listed, rows = json.loads(file.attrs["checksums"]), file["checksums"].attrs["block_rows"]
        assert listed["/tally/waits"] == zlib.crc32(file["tally/waits"][()].tobytes())
        assert listed["/@spec"] == zlib.crc32(file.attrs["spec"].encode() + b"\0")
        assert file["checksums/state"][2] == zlib.crc32(file["trajectories/state"][2 * rows :].tobytes())


@pytest.mark.parametrize("name", ["tally/scaled_sum", "tally/waits", "summary/infidelity", "summary/expect"])
def test_damage_to_the_statistics_is_found_at_once(path, name):
    simulate(out=path, **JOB)
    flip(path, offset_of(path, name) + 12)
    with pytest.raises(ts.InputError, match="damaged"):
        ts.load(path)


def test_damage_to_the_settings_is_found_and_notes_are_welcome(path):
    run = simulate(out=path, seed=123456)
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "for figure 3"
        file["mine"] = [1, 2, 3]
    assert_same_bits(ts.load(path), run)
    flip(path, path.read_bytes().index(b'"seed": 123456') + 10)
    with pytest.raises(ts.InputError, match="spec does not match its checksum"):
        ts.load(path)


@pytest.mark.slow
def test_no_zeroed_page_changes_a_result_unnoticed(path):
    run = simulate(out=path, keep=100, observables=["sz"])
    whole, refused = path.read_bytes(), 0
    for offset in range(0, len(whole) - 4096, 4096):
        path.write_bytes(whole)
        overwrite(path, offset, bytes(4096))
        try:
            assert_same_bits(ts.load(path), run)
        except ts.InputError:
            refused += 1
    assert refused > len(whole) / 4096 / 2


def header_of(path, name):
    with h5py.File(path) as file:
        return h5py.h5o.get_info(file[name].id).addr


@pytest.mark.parametrize("source", [None, "format2/three-levels.h5"])
@pytest.mark.parametrize("part", ["a dimension", "the tie to a dimension", "a user's dataset", "its values"])
def test_check_finds_damage_where_only_other_programs_read(path, source, part):
    shutil.copy(HERE / source, path) if source else simulate(out=path)
    with h5py.File(path, "r+", libver="v110") as file:
        file.create_dataset("mine", data=np.arange(100), compression="gzip")
    group = header_of(path, "tally/group")
    offset = {
        "a dimension": group + 20,
        "the tie to a dimension": path.read_bytes().index(
            (8).to_bytes(8, "little") + group.to_bytes(8, "little")
        )
        + 8,
        "a user's dataset": header_of(path, "mine") + 20,
        "its values": offset_of(path, "mine") + 20,
    }[part]
    assert check(path) == 0
    flip(path, offset)
    assert check(path) == 2


def _check_refuses(path):
    assert check(path) == 2


def test_a_damaged_dimension_of_format_1_does_not_crash_the_check(path):
    shutil.copy(HERE / "format1.h5", path)
    flip(path, path.read_bytes().rindex(b"DIMENSION_SCALE") + 13)
    assert in_child(_check_refuses, path) == 0


def test_a_damaged_description_is_found_by_check_and_does_not_keep_the_run_from_loading(path):
    run = simulate(out=path)
    flip(path, path.read_bytes().index(b"exact mean infidelity"))
    assert check(path) == 2
    assert_same_bits(ts.load(path), run)


def _as_others_see_it(path):
    seen = []
    for engine in ("h5netcdf", "netcdf4"):
        with xr.open_datatree(path, engine=engine) as tree:
            seen.append(tree.load())
    return seen


def _flip_all_that_check_lets_pass(path, offsets):
    before = _as_others_see_it(path)
    for offset in offsets:
        flip(path, offset)
        if check(path) != 0:
            flip(path, offset)
    assert all(map(xr.DataTree.identical, _as_others_see_it(path), before))


@pytest.mark.slow
def test_what_passes_the_check_is_the_same_to_other_programs(path):
    """Half of the flips go into the heaps of texts, which HDF5 itself does not guard."""
    simulate(out=path, keep=5, observables=["sz"])
    content, random = path.read_bytes(), np.random.default_rng(1)
    heaps = [offset for offset in range(0, len(content), 4096) if content[offset:].startswith(b"GCOL")]
    offsets = [*random.choice(len(content), 20), *(random.choice(heaps, 20) + random.choice(4096, 20))]
    assert in_child(_flip_all_that_check_lets_pass, path, offsets) == 0


def _refused(path):
    with pytest.raises(ts.InputError, match="damaged"):
        ts.load(path)


def test_zeros_among_the_texts_do_not_hang_the_reader(path):
    simulate(out=path)
    overwrite(path, path.read_bytes().index(b"GCOL") + 16, bytes(512))
    assert in_child(_refused, path) == 0


@pytest.mark.parametrize("part", ["checkpoint", "spool"])
def test_a_damaged_unfinished_run_is_not_continued(path, small_chunks, monkeypatch, part):
    with monkeypatch.context() as patch:
        patch.setattr(output, "write_result", lambda path, saved, *_, **__: saved.run)
        patch.setattr(columns, "_SMALL", 0)
        simulate(out=path, timeout=1e-9, **JOB)
    assert ts.load(path).trajectories == 512
    if part == "spool":
        flip(work_folder.spool_files(path)[0], 4096)
    else:
        flip(work_folder.checkpoint_file(path), offset_of(work_folder.checkpoint_file(path), "tally/waits"))
    with pytest.raises(ts.InputError, match=r"damaged.*checksum"):
        verify_records(ts.load(path))
    with pytest.raises(ts.InputError, match=r"damaged.*checksum.*overwrite"):
        simulate(out=path, **JOB)
    assert_same_bits(simulate(out=path, overwrite=True, **JOB), simulate(**JOB))


@pytest.mark.parametrize("lazy", [False, True])
def test_records_are_read_only(path, request, lazy):
    if lazy:
        request.getfixturevalue("many")
    made = simulate(keep=5)
    for run in (made, simulate(keep=5, out=path), ts.load(path), pickle.loads(pickle.dumps(made))):
        arrays = [run.records.offsets, *map(run.records.column, COLUMNS)]
        for one in (run.records[1], run.trajectory(7), pickle.loads(pickle.dumps(run.records[1]))):
            arrays += [one.time, one.wait, one.state, one.stage, one.initial_state, one.log_infidelity_after]
        for array in arrays:
            with pytest.raises(ValueError, match="read-only"):
                array.sort()
