"""`trajsim run`, `check` and `merge`."""

import contextlib
import errno
import io
import os
import socket
import sys
from concurrent.futures import CancelledError
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import trajsim as ts
from trajsim.cli import streams
from trajsim.cli.commands import COMMANDS, runs
from trajsim.physics.exact import prediction
from trajsim.progress import Progress
from trajsim.results import summary
from trajsim.sampling import executors

SMALL = "run --trajectories 2000 --seed 1"
ATOM = ts.resonance_fluorescence(0.1)
SIGMA = [[0, 1], [0, 0]]
ZERO_AND_TEN = {"cycles": None, "times": [0, 10]}


@pytest.mark.slow
@pytest.mark.statistical
def test_the_main_job(cli):
    outcome = cli(f"run {COMMANDS['run'].examples[0]} --seed 1")
    run = ts.load("runs/half.h5")
    assert (outcome.status, outcome.out) == (0, f"{run}\n")
    assert "PASS" in outcome.out and "100%" in outcome.err
    assert (run.trajectories, run.to_dict()["spec"]["estimator"]) == (10**6, "splitting")
    np.testing.assert_allclose(run.infidelity, run.predicted, rtol=0.02)
    np.testing.assert_allclose(run.predicted[::2], 0.990196078 * 0.04 ** np.arange(11))
    assert cli("check runs/half.h5").out == outcome.out


@pytest.mark.parametrize(
    ("flags", "monitor", "arguments"),
    [
        ("", lambda: ts.find_schemes(ATOM)["half"], {}),
        (
            "--epsilon -1e-3 --gamma 2 --detuning −1/2 --initial -x --stage 1 --keep ALL --threads 1",
            lambda: ts.find_schemes(ts.resonance_fluorescence(-1e-3, 2, -0.5))[0],
            {"initial": "-x", "stage": 1, "keep": "all"},
        ),
        (
            "--Scheme=K3-1 --estimator Splitting --initial 1 -i --seed 18446744073709551615",
            lambda: ts.find_schemes(ATOM, 3)[1],
            {"initial": [1, -1j], "estimator": "splitting", "seed": 2**64 - 1},
        ),
        (
            "--H [[0,0.1i],[-0.1i,1/4]] --c '[[0, 1], [0, 0]]' --scheme -1 --initial [[1/4,0],[0,3/4]]",
            lambda: ts.find_schemes(ts.Qubit([[0, 0.1j], [-0.1j, 0.25]], SIGMA))[-1],
            {"initial": np.diag([0.25, 0.75])},
        ),
        (
            "--scheme direct --times 0:12:25 --observables sx,sz --observables n=[[0,0],[0,1]]",
            lambda: ts.Monitor(ATOM),
            {
                "cycles": None,
                "times": np.linspace(0, 12, 25),
                "observables": {"sx": "sx", "sz": "sz", "n": np.diag([0, 1])},
            },
        ),
        (
            "--scheme e3-1 --search-starts 10 --search-timeout 1h",
            lambda: ts.find_schemes(ATOM, 3, cyclic=False, starts=10)[1],
            {},
        ),
        ("--mu -1/2,1/2", lambda: ts.Scheme.from_mu(ATOM, [-0.5, 0.5]), {}),
        ("--mu '[-1/2 1/2]'", lambda: ts.Scheme.from_mu(ATOM, [-0.5, 0.5]), {}),
        ("--mu [ 0.5 -0.5 ] --times 0,10", lambda: ts.Scheme.from_mu(ATOM, [0.5, -0.5]), ZERO_AND_TEN),
        ("--mu 0.3i", lambda: ts.Monitor(ATOM, 0.3j), {}),
        ("--mu 0.5 -0.4 --targets -x +x", lambda: ts.Monitor(ATOM, [0.5, -0.4], ["-x", "+x"]), {}),
        (
            "--efficiency 0.9 --dark_rate 0.01 --amplitude-error -0.02 --phase-error 0.03 --dephasing 0.04 "
            "--unmonitored [[0,0],[0.1,0]]",
            lambda: ts.find_schemes(ATOM)["half"],
            {"imperfections": ts.Imperfections(0.9, 0.01, -0.02, 0.03, 0.04, [[0, 0], [0.1, 0]])},
        ),
    ],
)
def test_flags_give_the_run_that_python_gives(cli, flags, monitor, arguments):
    run = ts.simulate(monitor(), **{"trajectories": 2000, "seed": 1, "cycles": 10} | arguments)
    assert cli.json(f"{SMALL} {flags}") == run.to_dict()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--H [[0,1],[0,0]] --c [[0,1],[0,0]]", "Hermitian"),
        ("--H [[0,nan],[1,0]] --c [[0,1],[0,0]]", "--H: 'nan' is NaN"),
        ("--H [[0,1],[1,0]] --c [[0,1],[1,0]]", "no unique steady state"),
        ("--H [[0,1],[1,0]]", "both H and c"),
        ("--epsilon 0", "pure steady state"),
        ("--epsilon 0,1", "decimal comma"),
        ("--epsilon 0.3 --scheme nu-", "Choose from half"),
        ("--initial 0,0", "zero ket"),
        ("--initial 1,1,1", "longer than 1"),
        ("--trajectories 0", "trajectories must be"),
        ("--cycles -1", "cycles must be"),
        ("--cycles 1e9", "cycles must be"),
        ("--seed 2^64", "seed must be"),
        ("--threads 0", "threads must be"),
        ("--timeout -1", "timeout must be"),
        ("--target-error 0", "target_error must"),
        ("--times -1:2:4", "negative"),
        ("--times 2:1:3", "decrease"),
        ("--times 0:4:3 --cycles 2", "both"),
        ("--states 7", "2 to 6"),
        ("--mu 0.5,-0.4 --scheme cycle", "closes no cycle"),
        ("--mu 0.5,-0.5 --scheme half", "either scheme or mu"),
        ("--targets +x,-x", "--mu"),
        ("--efficiency 90", "between 0 and 1"),
        ("--trajectories 1e14 --keep all", "keep"),
        ("--traj 5", "Did you mean --trajectories?"),
        ("-q", "Did you mean --quiet?"),
        ("--epsilon --json", "--epsilon needs a value"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_file(cli, flags, cause):
    assert cause in cli.refusal(f"{SMALL} --out a.h5 {flags}")
    assert os.listdir() == []


def test_settings_that_close_no_cycle_run_with_a_note(cli):
    outcome = cli(f"{SMALL} --mu 0.5,-0.4")
    assert outcome.status == 0 and "closes no cycle" in outcome.err and "<sz>" in outcome.out
    assert cli(f"{SMALL} --mu 0.5,-0.4 --quiet").err == ""


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--times 0:0.5:10", "10 points from 0 to 0.5. For steps of 0.5 up to 10, write 0:10:21"),
        ("--times 0:0.3:10", "write 0:9.9:34"),
        ("--mu '[0.3 -0.4i]'", "two numbers. For one complex number"),
        ("--unmonitored '[0 1; 0 0]' --unmonitored '[0 0; 1 0]'", "only the last --unmonitored counts"),
        ("--mu 0,5", "two numbers. For one, write 0.5"),
        ("--mu '0.3 -0.4i'", "one complex number"),
        (
            "--H '[0 1; 1 0]' --c '[0 0; 1 0]'",
            "warning: the state 'excited' takes index 0 for the ground state",
        ),
    ],
)
def test_what_may_be_misread_gets_a_note_of_one_line(cli, flags, note):
    lines = [line for line in cli(f"{SMALL} {flags}").err.splitlines() if note in line]
    assert len(lines) == 1 and lines[0].startswith("trajsim: ")
    assert cli(f"{SMALL} {flags} --quiet").err == ""


@pytest.mark.parametrize("times", ["0:12:25", "0:10:101", "0,5", "linspace(0,1,10)"])
def test_ordinary_times_get_no_note(cli, times):
    assert "--times" not in cli(f"{SMALL} --times {times}").err


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_a_numerical_warning_is_a_note(cli, monkeypatch):
    simulate = ts.simulate
    monkeypatch.setattr(ts, "simulate", lambda *given, **more: np.exp(1e3) and simulate(*given, **more))
    assert cli(SMALL).err.startswith("trajsim: numerical warning: overflow encountered in exp\n")


def test_an_unwritable_path_is_refused(cli):
    Path("file").touch()
    assert "cannot write" in cli.refusal(f"{SMALL} --out file/a.h5")
    assert "folder" in cli.refusal(f"{SMALL} --out .")


def test_another_run_is_replaced_only_on_request(cli):
    cli(f"{SMALL} --out a.h5")
    before = Path("a.h5").read_bytes()
    assert "overwrite" in cli.refusal(f"{SMALL} --out a.h5 --scheme nu+")
    assert Path("a.h5").read_bytes() == before
    assert cli(f"{SMALL} --out a.h5 --scheme nu+ --overwrite").status == 0
    assert ts.load("a.h5").scheme.name == "nu+"


def test_the_same_command_repeats_and_extends_a_run_without_a_seed(cli):
    first = cli.json("run --trajectories 10 --out a.h5")
    assert cli.json("run --trajectories 10 --out a.h5") == first
    longer = cli.json("run --trajectories 20 --out a.h5")
    assert (longer["seed"], longer["trajectories"]) == (first["seed"], 20)


@pytest.mark.parametrize(
    ("flags", "reason"), [("--timeout 0.1", "timeout"), ("--target-error 1/2", "target_error")]
)
def test_stopping_early(cli, flags, reason):
    result = cli.json(f"run --trajectories 1e12 --cycles 1 --seed 1 {flags}")
    assert (result["stop_reason"], result["partial"]) == (reason, True)


@pytest.mark.slow
def test_a_failed_check_exits_with_1(cli, monkeypatch):
    def too_low(*given):
        exact = prediction.exact_means(*given)
        return replace(exact, log_infidelity=exact.log_infidelity - 0.5)

    monkeypatch.setattr(summary, "exact_means", too_low)
    for line in (f"{SMALL} --out a.h5", "check a.h5", "check a.h5 --json"):
        outcome = cli(line)
        assert outcome.status == 1 and "FAIL" in outcome.out


@pytest.mark.slow
def test_check_adds_the_stage_statistics(cli):
    cli(f"{SMALL} --out a.h5")
    assert cli.json("check a.h5 --stages")["stages"]["waits"] == [20_000, 20_000]
    assert "mean wait" in cli("check a.h5 --stages").out


def test_check_names_what_is_wrong_with_a_file(cli):
    cli(f"{SMALL} --out a.h5")
    Path("cut.h5").write_bytes(Path("a.h5").read_bytes()[:3000])
    Path("text.h5").write_text("epsilon = 0.1")
    assert "truncated" in cli.refusal("check cut.h5")
    assert "not a trajsim result" in cli.refusal("check text.h5")
    assert "does not exist" in cli.refusal("check missing.h5")


@pytest.mark.slow
def test_check_finds_damage_in_records_that_loading_does_not_read(cli):
    cli("run --trajectories 1e4 --keep all --seed 1 --out a.h5")
    with h5py.File("a.h5") as file:
        waits = file["trajectories/wait"][-600:].tobytes()
    data = Path("a.h5").read_bytes()
    assert data.count(waits[-4096:]) == 1
    Path("a.h5").write_bytes(data.replace(waits[-4096:], bytes(4096)))
    assert ts.load("a.h5").trajectories == 10_000
    assert "checksum" in cli.refusal("check a.h5")


@pytest.mark.slow
def test_merge(cli):
    a, b = (cli.json(f"{SMALL} --seed {seed} --out {seed}.h5") for seed in (1, 2))
    both = cli.json("merge 1.h5 2.h5 --out both.h5")
    assert both["trajectories"] == ts.load("both.h5").trajectories == 4000
    np.testing.assert_allclose(both["infidelity"], np.mean([a["infidelity"], b["infidelity"]], axis=0))
    cli.refusal("merge 1.h5 1.h5 --out twice.h5")
    assert not Path("twice.h5").exists()


def test_wildcards_are_expanded_where_the_shell_has_not(cli):
    for seed in (1, 2):
        cli(f"{SMALL} --seed {seed} --out [runs]/{seed}.h5")
    assert cli.json("merge [runs]/*.h5")["trajectories"] == 4000
    assert "no file matches *.h5" in cli.refusal("merge *.h5")


@pytest.mark.parametrize(("system", "status"), [("nt", 0), ("posix", 2)])
def test_windows_calls_a_closed_pipe_an_invalid_argument(cli, monkeypatch, system, status):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(streams, "os", SimpleNamespace(name=system))
    with contextlib.redirect_stdout(Closed()):
        assert cli("schemes").status == status


@pytest.mark.slow
def test_a_cluster_without_workers_is_refused(cli, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(executors, "_WORKER_START_SECONDS", 0.2)
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **where) as local:
        outcome = cli(f"{SMALL} --scheduler {local.scheduler_address}")
    assert outcome.status == 2 and "trajsim: warning: the Dask cluster has no workers" in outcome.err
    assert "dask worker" in outcome.err.partition("trajsim: error:")[2]


def test_a_scheduler_gives_the_bits_of_a_local_run(cli):
    from distributed import LocalCluster

    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **where) as local:
        assert cli.json(f"{SMALL} --scheduler {local.scheduler_address}") == cli.json(SMALL)
        assert local.scheduler.n_tasks > 0


def test_a_scheduler_that_is_lost_ends_the_run_with_a_message(cli, monkeypatch):
    from distributed import LocalCluster

    def cancelled(*arguments, **settings):
        raise CancelledError

    monkeypatch.setattr(ts, "simulate", cancelled)
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **where) as local:
        assert "resumes" in cli.refusal(f"{SMALL} --scheduler {local.scheduler_address}")
    crashed = cli(SMALL)
    assert (crashed.status, "Traceback" in crashed.err) == (70, True)


def test_forms_from_other_tools(cli):
    assert cli.json(f"{SMALL} --efficiency 90% --timeout 1:30:00") == cli.json(f"{SMALL} --efficiency 0.9")
    assert "--trajectories" in cli.refusal("run --ntraj 10")
    assert "is a folder" in cli.refusal(f"{SMALL} --out results/")


@pytest.mark.slow
def test_an_unfinished_overwrite_can_be_looked_at(cli, monkeypatch):
    def interrupt(self, done, total):
        if done:
            raise KeyboardInterrupt

    cli(f"{SMALL} --out a.h5")
    monkeypatch.setattr(Progress, "update", interrupt)
    assert cli("run --epsilon 0.2 --trajectories 1e9 --seed 1 --out a.h5 --overwrite").status == 130
    assert "a.h5.partial" in cli("check a.h5").err
    assert not cli.json("check a.h5")["partial"]
    assert cli.json("check a.h5.partial")["partial"]
    assert cli.json("check a.h5.partial/checkpoint")["partial"]


@pytest.mark.slow
def test_a_dead_scheduler_is_refused(cli, monkeypatch):
    monkeypatch.setattr(runs, "_PATIENCE", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answered" in cli.refusal(f"{SMALL} --scheduler tcp://{address}")
        assert "tcp://HOST:PORT" in cli.refusal(f"{SMALL} --scheduler pigeon://{address}")
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "[cluster]" in cli.refusal(f"{SMALL} --scheduler tcp://{address}")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_examples(cli, command):
    outcome = cli(f"{command} --help")
    assert outcome.status == 0 and f"examples:\n  trajsim {command} " in outcome.out
    assert cli(f"help {command}") == outcome and "70 a bug" in outcome.out


def test_commands_and_version(cli):
    assert cli("--version").out == f"trajsim {ts.__version__}\n"
    assert "Did you mean 'schemes'?" in cli.refusal("scheme")
    assert "FILE.h5" in cli.refusal("check")


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[3] / "docs" / "commands.md").read_text("utf-8")
    flags = {option.flag for command in COMMANDS.values() for option in command.options}
    assert {flag for flag in flags if f"`{flag}`" not in manual} == set()
