"""This code beside the last release, to catch a loss of speed: error bars, jumps and compiling.

The release is checked out of this repository into a temporary folder. Each version runs in a process of its
own (`bench.worker`), and they take turns.
"""

import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bench.timing import JUMPS, NAMES, QUICK, Row, sized

RELEASE = "e88fe98"
CHECKOUT = Path(__file__).parents[2]
CYCLES, PAIRS = JUMPS // 2, 41
CLOCKS = {"cycle 10": (2**17, {"cycles": CYCLES}), "t = 20": (2**16, {"times": [0, 10, 20]})}
FIRST_RUN = """
import time, numpy as np, trajsim as ts
decay = ts.System(np.zeros(({levels}, {levels})), np.eye({levels}, k=1))
ts.simulate(ts.Monitor(decay), "level 1", trajectories=1, times=[1], progress=False)
print(time.process_time())
"""

Version = Callable[..., dict[str, float]]


@contextmanager
def _version(checkout: Path) -> Iterator[Version]:
    """A function that hands its keywords to a worker on the code in `checkout`, and returns the answer."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
    environment, pipe = os.environ | {"PYTHONPATH": str(checkout)}, subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as worker:

        def ask(**job: Any) -> dict[str, float]:
            print(json.dumps(job), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        if not Path(worker.stdout.readline().strip()).is_relative_to(checkout.resolve()):
            raise SystemExit(f"the worker did not import trajsim from {checkout}")
        yield ask


def _error_costs(versions: dict[str, Version], seeds: int, **job: Any) -> dict[str, tuple[float, float]]:
    """For splitting: the CPU seconds of a run, and the mean square over seeds of its relative error."""
    answers: dict[str, list[dict[str, float]]] = {name: [] for name in versions}
    for seed in range(seeds):
        for name, ask in versions.items():
            answers[name].append(ask(seed=seed, estimator="splitting", **job))
    return {
        name: (
            statistics.median(run["seconds"] for run in runs),
            statistics.fmean(run["error"] ** 2 for run in runs),
        )
        for name, runs in answers.items()
    }


def _gain(costs: dict[str, tuple[float, float]]) -> float:
    return math.prod(costs["release"]) / math.prod(costs["now"])


def _splitting(versions: dict[str, Version]) -> Iterator[Row]:
    seeds = sized(32)
    for name, (clock, (count, points)) in itertools.product(NAMES, CLOCKS.items()):
        costs = _error_costs(versions, seeds, scheme=name, trajectories=sized(count), **points)
        (seconds, variance), label = costs["now"], f"splitting, {name}, {clock}"
        yield Row(f"{label}: a trajectory", seconds * 1e6 / sized(count), "us")
        yield Row(f"{label}: N x relative variance", sized(count) * variance, "")
        note = f"{seeds} seeds; time alone {costs['release'][0] / seconds:.2f}x"
        yield Row(f"{label}: time x variance, release / now", _gain(costs), "x", note)


def _times(versions: dict[str, Version]) -> Iterator[Row]:
    jobs = {f"plain, jump clock, {name}": (2**18, {"scheme": name, "cycles": CYCLES}) for name in NAMES}
    jobs["plain, time clock, half"] = 2**18, {"scheme": "half", "times": list(range(41))}
    splitting = {"scheme": "half", "estimator": "splitting"}
    jobs["splitting, 101 times, half"] = 2**14, splitting | {"times": [0.4 * n for n in range(101)]}
    jobs["splitting, 3 times, half, 1,000 trajectories"] = 1000, splitting | {"times": [0, 10, 20]}
    for label, (count, job) in jobs.items():
        # The median of many short pairs is far steadier on a shared machine than the best of a few long runs.
        ratios = []
        for _ in range(sized(PAIRS)):
            before, now = (ask(seed=1, trajectories=sized(count), **job) for ask in versions.values())
            ratios.append(before["seconds"] / now["seconds"])
        low, median, high = statistics.quantiles(ratios)
        yield Row(f"{label}: time, release / now", median, "x", f"quartiles {low:.2f} and {high:.2f}")


def _compiling(release: Path, levels: int) -> Row:
    """Both at once, so that they meet the same machine."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-P", "-c", FIRST_RUN.format(levels=levels)]
        environments = [{"PYTHONPATH": str(path), "NUMBA_CACHE_DIR": cache} for path in (release, CHECKOUT)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        processes = [subprocess.Popen(command, env=os.environ | own, **pipes) for own in environments]
        before, now = (float(process.communicate()[0]) for process in processes)
    return Row(f"compiling, {levels} levels: time, release / now", before / now, "x", f"{now:.1f} s")


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            for words in (("clone", "-n", str(CHECKOUT), "."), ("checkout", RELEASE)):
                subprocess.run(["git", *words], cwd=folder, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            return [Row("the release", None, "", f"needs git, and a clone that has commit {RELEASE}")]
        with _version(Path(folder)) as release, _version(CHECKOUT) as now:
            versions = {"release": release, "now": now}
            figures = [*_times(versions), *_splitting(versions)]
        if QUICK not in os.environ:
            figures += [_compiling(Path(folder), levels) for levels in (2, 3)]
        return figures
