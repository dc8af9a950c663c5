"""What only a real process shows: signals, pipes, encodings and imports."""

import json
import os
import signal
import subprocess
import sys

import pytest

import trajsim as ts

TRAJSIM = [sys.executable, "-m", "trajsim"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


def python(code, **arguments):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **arguments)


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_work_and_says_how_to_resume(tmp_path, stop):
    with subprocess.Popen(
        [*TRAJSIM, "run", "--trajectories", "1e12", "--timeout", "120", "--json", "--out", tmp_path / "a.h5"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as process:
        progress = (line for line in process.stderr if b"%" in line)
        next(progress), next(progress)  # the second line comes after some work
        process.send_signal(stop)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (130, b"")
    assert b"interrupted" in err and b"resume" in err.lower() and b"Traceback" not in err
    assert ts.load(tmp_path / "a.h5").stop_reason == "interrupted"


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("words", [["schemes"], ["--help"], ["run", "--trajectories", "1e5", "--seed", "1"]])
def test_a_closed_pipe_is_no_error(words):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as closed:
        assert subprocess.run([*TRAJSIM, *words], stdout=closed, stderr=closed).returncode == 0


@pytest.mark.slow
def test_an_ascii_terminal_shows_any_name(tmp_path):
    (tmp_path / "a.toml").write_text('trajectories = 10\n[observables]\n"σz" = "sz"', "utf-8")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*TRAJSIM, "run", tmp_path / "a.toml"], capture_output=True, env=ascii_only)
    assert done.returncode == 0 and rb"<\u03c3z>" in done.stdout


def test_help_loads_no_numerical_library():
    done = python(
        "import json, sys; from trajsim.cli.main import main; main(['run', '--help']);"
        "print(json.dumps(list(sys.modules)))"
    )
    loaded = set(json.loads(done.stdout.splitlines()[-1]))
    assert "argparse" in loaded and not loaded & {"numpy", "scipy", "numba", "h5py"}


@pytest.mark.slow
def test_listing_schemes_loads_only_numpy():
    done = python("import sys; from trajsim.cli.main import main; main(['schemes']); print(*sys.modules)")
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "numpy" in loaded and not loaded & {"scipy", "numba", "h5py", "trajsim.run"}


@pytest.mark.slow
def test_a_missing_extra_is_named(tmp_path):
    done = python(
        "import sys; sys.modules.update(matplotlib=None, flint=None); from trajsim.cli.main import main;"
        "print([main(line.split()) for line in ('plot a.h5', 'paper', 'schemes --method groebner')])",
        cwd=tmp_path,
    )
    assert done.stdout == "[2, 2, 2]\n"
    for message, extra in zip(done.stderr.splitlines(), ["plot", "plot", "exact"], strict=True):
        assert f'pip install ".[{extra}]"' in message
