"""Real processes that are killed, interrupted or run out of disk, and then resume."""

import errno
import itertools
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import pytest
from stored_runs import assert_same_bits, in_child, leftovers, simulate

import trajsim as ts
from trajsim.storage import output, work_folder
from trajsim.storage.format import columns, result_file, spool
from trajsim.storage.format.hdf5 import Image

JOB = {"trajectories": 1300, "keep": 900, "cycles": 5}  # 9000 events, in three blocks


@pytest.fixture
def eager(monkeypatch, small_chunks):
    """A small run that behaves like a large one: many checkpoints, and records in several blocks."""
    monkeypatch.setattr(output, "_SHORTEST", 0)
    monkeypatch.setattr(output, "_LONGEST", 0)
    monkeypatch.setattr(columns, "_SMALL", 0)
    monkeypatch.setattr(spool, "SYNC_BYTES", 2**14)


def _holds_my_dataset(path):
    with h5py.File(path) as file:
        return file["mine"][()].tolist() == list(range(9000))


def _signalled_at(step, number, settings):
    """Count the operations on files, and die at one. Reading the spool changes nothing, and is left out."""
    steps = itertools.count()

    def hook(event, arguments):
        ours = event in ("open", "os.rename", "os.remove", "os.rmdir") and ".partial" in str(arguments[0])
        if ours and not (event == "open" and arguments[1] == "r") and next(steps) == step:
            os.kill(os.getpid(), number)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.addaudithook(hook)
    try:
        simulate(**settings)
    except KeyboardInterrupt as interrupt:
        os._exit(130 if "same command" in interrupt.__notes__[-1] else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "before", "settings", "stride"),
    [
        (signal.SIGKILL, None, {"seed": None}, 1),
        (signal.SIGKILL, JOB | {"trajectories": 600}, {}, 3),
        (signal.SIGKILL, {"cycles": 1}, {"overwrite": True}, 5),
        (signal.SIGINT, None, {}, 3),
    ],
    ids=["kill", "kill an extension", "kill an overwrite", "interrupt"],
)
def test_a_signal_at_any_step_loses_nothing(tmp_path, eager, number, before, settings, stride):
    simulate()  # so that every child inherits the kernel
    seen, renamed = set(), False
    for step in itertools.count(0, stride):
        path = tmp_path / str(step) / "run.h5"
        job = JOB | settings | {"out": path}
        old = before and simulate(out=path, **before)
        if extension := bool(before and not settings):
            with h5py.File(path, "r+") as file:
                file["mine"] = range(9000)
        status = in_child(_signalled_at, step, number, job)
        if status == 0:
            break
        assert status == (130 if number == signal.SIGINT else -number)
        found = None
        if path.exists() or work_folder.checkpoint_file(path).exists():
            found = ts.load(path)
            seen.add(found.trajectories)
            renamed |= path.exists() and work_folder.checkpoint_file(path).exists()
            if old and found.trajectories == old.trajectories:
                assert_same_bits(found, old)
            else:
                assert found.partial == (found.trajectories < 1300) == ("partial" in found.check().message)
                assert found.stop_reason == ("interrupted" if found.partial else "complete")
                assert found.records[-1].time[-1] == found.trajectory(len(found.records) - 1).time[-1]
        assert found or not old
        assert not extension or _holds_my_dataset(path)
        run = simulate(**job)
        assert not extension or _holds_my_dataset(path)
        assert_same_bits(run, simulate(**JOB, seed=(found or run).seed))
        assert leftovers(path) == []
    assert seen >= ({old.trajectories, 1300} if old else {512, 1024, 1300})
    assert renamed or stride > 1


def _killed_while_finishing(settings):
    def half_written(image, file):
        written(image, file)
        if file.name.endswith(".records"):
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)

    written, Image.write_to = Image.write_to, half_written
    simulate(**settings)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1300, 1700])
def test_a_spool_that_was_half_turned_into_a_result_still_serves(path, eager, count):
    job = JOB | {"keep": "all"}
    assert in_child(_killed_while_finishing, job | {"out": path}) == -signal.SIGKILL
    job["trajectories"] = count
    assert_same_bits(simulate(**job, out=path), simulate(**job))
    assert_same_bits(ts.load(path), simulate(**job))


@pytest.mark.slow
def test_additions_outlast_a_kill_while_they_are_written_beside_the_records(path, eager):
    job = JOB | {"keep": "all", "out": path}
    simulate(**job | {"trajectories": 600})
    with h5py.File(path, "r+") as file:
        file["mine"] = range(9000)
    assert in_child(_killed_while_finishing, job) == -signal.SIGKILL
    assert _holds_my_dataset(path)
    simulate(**job | {"trajectories": 1700})
    assert _holds_my_dataset(path)
    assert_same_bits(ts.load(path), simulate(**job | {"trajectories": 1700, "out": None}))


@pytest.mark.slow
def test_records_are_written_once(path, eager, monkeypatch):
    """The result is the very file that the records were appended to, also after a stop in mid-chunk."""
    append, files = spool.Spool.append, []

    def interrupted_once(self, batch):
        append(self, batch)
        files.append(self.file.stat().st_ino)
        if len(files) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(spool.Spool, "append", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        simulate(**JOB, out=path)
    assert len(ts.load(path).records) == 512
    simulate(**JOB, out=path)
    assert files == [path.stat().st_ino] * 3
    assert_same_bits(ts.load(path), simulate(**JOB))


def test_blocks_are_moved_if_hdf5_wants_them_elsewhere(path, eager, monkeypatch):
    lay_out = result_file.lay_out
    monkeypatch.setattr(
        result_file, "lay_out", lambda groups, bulk_bytes=0, add=None: lay_out(groups, 0, add)
    )
    simulate(**JOB, out=path)
    assert_same_bits(ts.load(path), simulate(**JOB))
    assert leftovers(path) == []


def test_a_sync_that_failed_is_never_vouched_for(path, eager, monkeypatch):
    """The system reports lost data once, and the next sync succeeds."""
    sync, calls = spool.sync, itertools.count()

    def failing_once(file):
        if next(calls) == 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(file)

    monkeypatch.setattr(spool, "sync", failing_once)
    with pytest.raises(ts.InputError, match="No space left"):
        simulate(**JOB, out=path)
    assert ts.load(path).trajectories == 512


def _with_room(size, settings):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    try:
        simulate(**settings)
    except ts.InputError as error:
        os._exit(2 if "cannot write" in str(error) and "Make room" in str(error) else 1)


@pytest.mark.slow
@pytest.mark.parametrize(("room", "saved"), [(0, 0), (800_000, 512), (1_000_000, 1300)])
def test_a_failing_write_leaves_the_run_resumable(path, eager, room, saved):
    """The system refuses to let a file grow: at once, amid the records, or as it is finished."""
    job = JOB | {"out": path, "seed": None}
    simulate()
    assert in_child(_with_room, room, job) == 2
    assert not saved or ts.load(path).trajectories == saved
    seed = ts.load(path).seed if saved else None
    run = simulate(**job)
    assert_same_bits(run, simulate(**JOB, seed=seed or run.seed))
    assert leftovers(path) == []


@pytest.mark.slow
def test_a_checkpoint_is_guarded_like_a_result(path, eager):
    simulate()
    in_child(_with_room, 1_000_000, JOB | {"out": path})
    with pytest.raises(ts.InputError, match=r"unfinished run with cycles = 5, not 3.*overwrite"):
        simulate(**JOB | {"cycles": 3}, out=path)
    os.truncate(work_folder.spool_files(path)[0], 80)
    with pytest.raises(ts.InputError, match=r"\.records is truncated.*overwrite"):
        simulate(**JOB, out=path)
    (work_folder.work_folder(path) / "notes.txt").write_text("mine")
    assert_same_bits(simulate(**JOB, out=path, overwrite=True), simulate(**JOB))
    assert os.listdir(work_folder.work_folder(path)) == ["notes.txt"]


ENDLESS = """
import signal, sys
from stored_runs import simulate
signal.signal(signal.SIGINT, signal.default_int_handler)
simulate(trajectories=1e13, seed=None, out=sys.argv[1], threads=1)
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_an_unaltered_run_with_a_reader_and_a_second_writer(path, number):
    command = [sys.executable, "-c", ENDLESS, path]
    with subprocess.Popen(command, cwd=Path(__file__).parent, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not work_folder.checkpoint_file(path).exists():
                assert process.poll() is None
                time.sleep(0.02)
            glimpse = ts.load(path)
            with pytest.raises(ts.InputError, match="another run is writing"):
                simulate(out=path, overwrite=True)
            process.send_signal(number)
            errors = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert ("run the same command again" in errors) == path.exists() == (number == signal.SIGINT)
    partial = ts.load(path)
    assert (partial.partial, partial.stop_reason) == (True, "interrupted")
    assert partial.trajectories >= glimpse.trajectories > 0
    count = partial.trajectories + 300_000
    resumed = simulate(trajectories=count, seed=None, out=path)
    assert_same_bits(resumed, simulate(trajectories=count, seed=glimpse.seed))
    assert glimpse.records[999].end == resumed.records[999].end


def test_a_second_writer_in_the_same_process_is_refused(path):
    release = threading.Event()
    with ThreadPoolExecutor(1) as busy, ThreadPoolExecutor(1) as caller:
        busy.submit(release.wait)
        first = caller.submit(simulate, out=path, executor=busy)
        try:
            while not (work_folder.work_folder(path).exists() or first.done()):
                time.sleep(0.01)
            with pytest.raises(ts.InputError, match="another run is writing"):
                simulate(out=path)
        finally:
            release.set()
    assert_same_bits(first.result(), simulate())
