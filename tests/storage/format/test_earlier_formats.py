"""Files of every released format. Never write them again: they stand for those that users have."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from stored_runs import assert_same_bits, simulate, verify_records

import trajsim as ts
from trajsim.run import data_of

HERE = Path(__file__).parents[1]
SPLITTING = {"estimator": "splitting", "trajectories": 4096}
LADDER = ts.System(np.diag([0.4, 0.3], 1) + np.diag([0.4, 0.3], -1), np.diag([1.0, 0.8], 1))
LOWER, SX = np.array([[0, 1], [0, 0]]), np.array([[0, 1], [1, 0]])
KICKED = ts.Monitor.from_stages(
    ts.resonance_fluorescence(0.5), [ts.Stage(target="ground", duration=2, timeout_kick=SX)]
)
PULSE = ([0, 0.2, 0.5, 1, 1, 3], [0, 2, 3, 1, 0, 0])
FORMAT_1 = {
    "format1.h5": {"trajectories": 5000, "seed": 2011, "observables": ["sz"]},
    "imperfect.h5": {
        "trajectories": 3000,
        "seed": 13,
        "initial": "steady",
        "cycles": None,
        "times": [0, 1, 5, 20],
        "observables": ["sz", "sigma"],
        "imperfections": ts.Imperfections(efficiency=0.8, dark_rate=0.01),
    },
    "splitting-jumps.h5": SPLITTING | {"seed": 11, "cycles": 4},
    "splitting-times.h5": SPLITTING
    | {"seed": 12, "cycles": None, "times": [0, 4, 8, 16], "observables": ["sz"]},
    "unfinished.h5": {"trajectories": 300_000, "seed": 14},
    "unfinished-splitting.h5": SPLITTING | {"trajectories": 300_000, "seed": 15},
}
FORMAT_2 = {
    "delay-in-blocks.h5": {
        "trajectories": 3000,
        "seed": 21,
        "observables": ["sz", "sigma"],
        "imperfections": ts.Imperfections(efficiency=0.8, delay=0.1),
    },
    "splitting.h5": SPLITTING | {"seed": 22, "cycles": None, "times": [0, 4, 8, 16]},
    "three-levels.h5": {
        "scheme": ts.Monitor.from_stages(LADDER, [ts.Stage(target=[1, 0, 0])]),
        "trajectories": 3000,
        "seed": 23,
        "observables": {"n": np.diag([0, 1, 2])},
    },
    "unfinished-with-spool.h5": {"trajectories": 300_000, "seed": 24},
}
FORMAT_3 = {
    "looking-ahead.h5": SPLITTING | {"trajectories": 2**18, "seed": 31, "cycles": None, "times": [0, 2, 4]},
    "timeout-kick.h5": {"scheme": KICKED, "trajectories": 3000, "seed": 32},
    "pulse-train.h5": {
        "scheme": ts.Monitor(ts.System([[SX, PULSE]], LOWER, period=3)),
        "trajectories": 3000,
        "seed": 33,
        "cycles": None,
        "times": [0, 0.5, 3, 7],
        "observables": ["sz"],
    },
    "unfinished-looking-ahead.h5": SPLITTING | {"trajectories": 300_000, "seed": 34},
}
FORMATS = {1: FORMAT_1, 2: FORMAT_2, 3: FORMAT_3}
COMMANDS = FORMAT_1 | FORMAT_2 | FORMAT_3
FINISHED = [name for name in COMMANDS if "unfinished" not in name]


@pytest.fixture
def folder(tmp_path):
    for version in FORMATS:
        shutil.copytree(HERE / f"format{version}", tmp_path, dirs_exist_ok=True)
    shutil.copy(HERE / "format1.h5", tmp_path)
    return tmp_path


def command(name, **changes):
    return {"keep": 3, "threads": 1} | COMMANDS[name] | changes


def stored(path):
    return h5py.File(path if path.exists() else f"{path}.partial/checkpoint")


def assert_same_to_rounding(run, other):
    assert (run.trajectories, run.stop_reason) == (other.trajectories, other.stop_reason)
    np.testing.assert_allclose(run.infidelity, other.infidelity, rtol=1e-9)
    np.testing.assert_allclose(run.elapsed.value, other.elapsed.value, rtol=1e-9)
    np.testing.assert_array_equal(data_of(run).tally.waits, data_of(other).tally.waits)
    for name, mean in other.expect.items():
        np.testing.assert_allclose(run.expect[name], mean, atol=1e-9)
    np.testing.assert_allclose(run.records.column("state"), other.records.column("state"), atol=1e-9)


def test_the_main_job_has_its_known_numbers():
    run = ts.load(HERE / "format1.h5")
    assert (run.scheme.name, run.seed, run.trajectories, run.stop_reason) == ("half", 2011, 5000, "complete")
    assert run.jumps.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(run.predicted, 0.990196078 * 0.2 ** np.arange(5), rtol=1e-8)
    assert run.check().status == "pass"
    assert abs(run.rates().C.value - 0.04) < 4 * run.rates().C.stderr < 0.02
    assert run.stage_statistics().waits.tolist() == [10_000, 10_000]
    with h5py.File(HERE / "format1.h5") as file:
        np.testing.assert_array_equal(run.records[2].time, file["trajectories/time"][8:])


@pytest.mark.parametrize("name", COMMANDS)
def test_it_opens_whole_and_replays(folder, name):
    run = ts.load(folder / name)
    verify_records(run)
    with stored(folder / name) as file:
        assert name in FORMATS[file.attrs["format_version"]]
        assert (run.trajectories, run.stop_reason) == (file.attrs["simulated"], file.attrs["stop_reason"])
        for quantity in ("infidelity", "stderr", "predicted"):
            np.testing.assert_allclose(getattr(run, quantity), file["summary"][quantity], rtol=1e-13)
        for n, mean in enumerate(run.expect.values()):
            np.testing.assert_allclose(mean.real, file["summary/expect"][n], atol=1e-12)
        if name != "pulse-train.h5":
            np.testing.assert_array_equal(run.stage_statistics().waits, file["tally/waits"])
    assert run.check().status != "fail"
    assert run.to_dict()["seed"] == COMMANDS[name]["seed"]
    assert len(run.records) == 3
    for index, record in enumerate(run.records):
        again = run.trajectory(index)
        np.testing.assert_array_equal(again.channel, record.channel)
        np.testing.assert_allclose(again.time, record.time, rtol=1e-9)
        np.testing.assert_allclose(again.state, record.state, atol=1e-9)


@pytest.mark.parametrize("name", FINISHED)
def test_the_same_command_returns_a_finished_file_untouched(folder, name):
    before = (folder / name).read_bytes()
    assert_same_bits(simulate(out=folder / name, **command(name)), ts.load(folder / name))
    assert (folder / name).read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_it_merges_with_a_new_run(folder, name):
    old, new = ts.load(folder / name), simulate(**command(name, seed=99, trajectories=4096))
    ts.merge([folder / name, new], out=folder / "both.h5")
    both = ts.load(folder / "both.h5")
    assert (both.seeds, both.trajectories) == ((old.seed, 99), old.trajectories + 4096)
    pooled = np.average([old.infidelity, new.infidelity], axis=0, weights=[old.trajectories, 4096])
    np.testing.assert_allclose(both.infidelity, pooled, rtol=1e-12)
    assert [one.end for one in both.records] == [one.end for one in [*old.records, *new.records]]
    np.testing.assert_allclose(both.trajectory(1).time, old.records[1].time, rtol=1e-9)
    assert both.check().status != "fail"


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_it_resumes_or_extends(folder, name, capsys):
    """A run goes on from its stored work. Only splitting that did not look ahead starts afresh."""
    settings = command(name, trajectories=COMMANDS[name]["trajectories"] + 1000 * (name in FINISHED))
    scheme = ts.load(folder / name).scheme  # one that is found on another processor has other last bits
    run = simulate(out=folder / name, progress=True, **settings)
    whole = simulate(**settings | {"scheme": scheme})
    afresh = "estimator" in settings and name not in FORMAT_3
    assert ("continuing" in capsys.readouterr().err) != afresh
    if afresh:
        assert_same_bits(run, whole)
    elif "estimator" in settings:  # the stored part has another processor's rounding, which acts as a seed
        assert (run.trajectories, run.check().status) == (whole.trajectories, "pass")
        assert np.all(
            abs(run.infidelity - whole.infidelity) <= 5 * np.hypot(run.stderr, whole.stderr) + 1e-12
        )
    else:
        assert_same_to_rounding(run, whole)
    assert_same_bits(ts.load(folder / name), run)
    assert not (folder / f"{name}.partial").exists()


def test_a_short_column_beside_a_checkpoint_is_refused(folder):
    next(folder.glob("unfinished.h5.partial/*.time.bin")).write_bytes(bytes(8))
    with pytest.raises(ts.InputError, match=r"time\.bin is truncated.*overwrite"):
        simulate(out=folder / "unfinished.h5", **command("unfinished.h5"))
