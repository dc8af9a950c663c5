"""Extending, stopping early, and what a run does with a file that is already there."""

import json
import os
import shutil
from collections import namedtuple

import numpy as np
import pytest
from stored_runs import HALF, assert_same_bits, leftovers, rewrite, simulate

import trajsim as ts
from trajsim import driver
from trajsim.storage import capacity
from trajsim.storage.atomic import write_atomically

pytestmark = pytest.mark.usefixtures("small_chunks")
INSTANT = 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"keep": "all", "observables": ["sx"], "cycles": None, "times": [0, 2, 9]},
        {"estimator": "splitting"},
        {"scheme": ts.find_schemes(ts.resonance_fluorescence(0.15, detuning=0.01), states=3)[0]},
    ],
)
def test_extending_gives_the_bits_of_one_run(path, settings):
    for count in (100, 700, 1024, 1025, 3000):
        extended = simulate(trajectories=count, out=path, **settings)
        assert_same_bits(extended, simulate(trajectories=count, **settings))
    assert_same_bits(ts.load(path), extended)
    assert leftovers(path) == []


def test_extending_reuses_the_stored_work(path):
    simulate(trajectories=1024, out=path)
    rewrite(path, lambda file: file["tally/waits"].write_direct(np.array([2048.0 + 7, 2048])))
    assert simulate(trajectories=2048, out=path).stage_statistics().waits.tolist() == [4096 + 7, 4096]


def test_the_same_call_returns_a_finished_file_untouched(path, capsys):
    first = simulate(out=path, seed=None)
    before = path.stat()
    assert_same_bits(simulate(out=path, seed=None, progress=True), first)
    assert f"seed {first.seed}" in capsys.readouterr().err
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert simulate(out=path, seed=None, overwrite=True).seed == ts.load(path).seed != first.seed


def test_a_scheme_found_again_with_other_last_bits_resumes(path):
    simulate(trajectories=600, out=path)
    again = ts.Scheme(HALF.qubit, HALF.mu * (1 + 4e-16), HALF.states)
    assert not np.array_equal(again.mu, HALF.mu)
    assert_same_bits(simulate(scheme=again, out=path), simulate())


@pytest.mark.parametrize("timeout", [None, pytest.param(INSTANT, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed = 1, not 2"),
        ({"trajectories": 500}, "more than the 500"),
        ({"cycles": 3}, "cycles = 2, not 3"),
        ({"cycles": None, "times": [1.0]}, "clock"),
        ({"initial": "ground"}, "initial state"),
        ({"stage": 1}, "stage"),
        ({"keep": 10}, "keep = 1000, not 10"),
        ({"estimator": "splitting"}, "estimator"),
        ({"observables": ["sx"]}, "observables"),
        ({"imperfections": ts.Imperfections(0.999999)}, "efficiency"),
        ({"scheme": ts.find_schemes(HALF.qubit)["nu+"]}, "scheme"),
        ({"scheme": ts.find_schemes(ts.resonance_fluorescence(0.1 + 1e-12))["half"]}, "Hamiltonian"),
    ],
)
def test_another_run_is_replaced_only_with_overwrite(path, change, message, timeout):
    simulate(out=path, timeout=timeout)
    before = path.read_bytes()
    with pytest.raises(ts.InputError, match=f"{message}.*--overwrite"):
        simulate(out=path, **change)
    assert (path.read_bytes(), leftovers(path)) == (before, [])
    if timeout:
        assert_same_bits(simulate(out=path, overwrite=True, **change), simulate(**change))


def test_random_numbers_of_another_release_are_never_mixed_in(path):
    spec = json.dumps(simulate(out=path).to_dict()["spec"] | {"stream": 0})
    rewrite(path, lambda file: file.attrs.update(spec=spec))
    old = simulate(out=path)
    for attempt in (
        lambda: simulate(out=path, trajectories=3000),
        lambda: old.trajectory(0),
        lambda: ts.merge([old, simulate(seed=2)]),
    ):
        with pytest.raises(ts.InputError, match="another release"):
            attempt()


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_timeouts_add_up_to_the_whole_run(path, overwrite):
    for done in (512, 1024, 1536):
        run = simulate(out=path, seed=None, timeout=INSTANT, overwrite=overwrite)
        assert (run.trajectories, run.partial, run.stop_reason) == (done, True, "timeout")
        assert len(run.records) == min(done, 1000)
        assert_same_bits(ts.load(path), run)
        assert "partial" in ts.load(path).check().message
    last = simulate(out=path, seed=None, timeout=INSTANT, overwrite=overwrite)
    assert (last.partial, last.stop_reason) == (False, "complete")
    assert_same_bits(last, simulate(seed=run.seed))


@pytest.mark.slow
def test_a_restart_keeps_the_old_file_until_it_has_passed_it(path):
    old = simulate(out=path, estimator="splitting")
    longer = {"estimator": "splitting", "trajectories": 4000}
    assert simulate(out=path, timeout=INSTANT, **longer).trajectories == 125
    assert simulate(out=path, timeout=INSTANT, **longer).trajectories == 250
    assert_same_bits(ts.load(path), old)
    assert_same_bits(simulate(out=path, **longer), simulate(**longer))


@pytest.mark.slow
@pytest.mark.statistical
def test_target_error_stops_at_the_first_chunk_that_reaches_it(path):
    settings = {"trajectories": 10**12, "cycles": 1, "target_error": 0.03}
    run = simulate(threads=1, out=path, **settings)
    assert (run.stop_reason, run.partial) == ("target_error", True)
    assert run.relative_stderr.max() <= 0.03
    assert simulate(trajectories=run.trajectories - 512, cycles=1).relative_stderr.max() > 0.03
    assert_same_bits(simulate(threads=3, **settings), run)
    assert_same_bits(simulate(out=path, **settings), run)
    finer = settings | {"target_error": 0.02}
    assert_same_bits(simulate(out=path, **finer), simulate(**finer))


@pytest.mark.statistical
def test_target_error_does_not_trust_the_error_bar_of_a_few_samples(capsys):
    run = simulate(cycles=10, trajectories=5000, target_error=0.9999999, progress=True)
    assert (run.stop_reason, run.partial) == ("complete", False)
    assert "target_error was not reached" in capsys.readouterr().err
    assert simulate(initial=HALF.states[0], target_error=0.01).trajectories == 512


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target_error": 5}, "target_error must"),
        ({"target_error": 0.1, "scheme": ts.Monitor(HALF.qubit)}, "needs targets"),
        ({"timeout": -1}, "timeout must"),
        ({"timeout": float("nan")}, "timeout must"),
        ({"threads": 0}, "threads must"),
        ({"executor": "dask"}, "executor must"),
        ({"overwrite": "no"}, "overwrite must"),
        ({"progress": "yes"}, "progress must"),
        ({"out": ""}, "out must"),
        ({"keep": "all", "trajectories": 1e14}, r"keep.* PB, but the limit.*Keep fewer"),
        ({"keep": "all", "trajectories": 1e14, "out": None}, r"keep.* PB of memory.*Keep fewer"),
    ],
)
def test_bad_settings_are_refused_and_leave_nothing(path, settings, message):
    with pytest.raises(ts.InputError, match=message):
        simulate(**{"out": path} | settings)
    assert list(path.parent.iterdir()) == []


def test_records_that_would_not_fit_are_refused(path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "total free")(10**12, 2 * 10**7))
    monkeypatch.setattr(capacity, "free_memory", lambda: 10**8)
    with pytest.raises(ts.InputError, match=r"about 3\d\.\d MB.* 20\.0 MB free"):
        simulate(trajectories=1e5, keep="all", out=path)
    with pytest.raises(ts.InputError, match=r"of memory, but 100\.0 MB is free"):
        simulate(trajectories=1e6, keep="all")
    assert len(simulate(trajectories=1e4, keep="all", out=path).records) == 10_000


@pytest.mark.parametrize("write", [lambda out: simulate(out=out), lambda out: write_atomically(out, b"new")])
def test_places_to_write(tmp_path, write):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    for name in (".", "file/below.h5", "pipe", "long" * 100):
        with pytest.raises(ts.InputError, match="cannot write"):
            write(tmp_path / name)
    (tmp_path / "link").symlink_to("new/folder/out")
    write(tmp_path / "link")
    write(tmp_path / "file")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "new/folder/out").stat().st_size == (tmp_path / "file").stat().st_size > 0
    assert leftovers(tmp_path / "file") == ["link", "new", "pipe"]


def test_progress_shows_only_when_asked_for_or_watched(capsys):
    simulate()
    assert capsys.readouterr() == ("", "")
    simulate(progress=True)
    captured = capsys.readouterr()
    assert (captured.out, "100%" in captured.err) == ("", True)


def test_a_run_is_planned_once_and_a_finished_one_not_at_all(path, monkeypatch):
    """Planning a system with pulses slices it, which takes a while."""
    make_plan, planned = driver.make_plan, []
    monkeypatch.setattr(
        driver, "make_plan", lambda spec: planned.append(spec.trajectories) or make_plan(spec)
    )
    for count in (600, 700, 700):
        simulate(trajectories=count, out=path)
    assert planned == [600, 700]
