"""What the parts share: the models, and how things are timed."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import trajsim as ts

Row = tuple[str, str, str, bool]

NAMES = ("half", "nu+", "nu-")
SCHEMES = ts.find_schemes(ts.resonance_fluorescence(0.1))
JUMPS = 20


def best_times(jobs: Mapping[Any, Callable[[], Any]], repeats: int = 9) -> dict[Any, float]:
    """Wall-clock seconds. After one turn to warm up, the jobs take turns, so all meet the same machine."""
    best = dict.fromkeys(jobs, math.inf)
    for turn in range(repeats + 1):
        for name, job in jobs.items():
            started = time.perf_counter()
            job()
            if turn:
                best[name] = min(best[name], time.perf_counter() - started)
    return best


def simulation(scheme: ts.Scheme, trajectories: int, **settings: Any) -> Callable[[], ts.Run]:
    """A call of the public `simulate`, on one thread unless told otherwise."""
    settings = {"trajectories": trajectories, "seed": 1, "threads": 1, "progress": False} | settings
    return lambda: ts.simulate(scheme, **settings)


def at_least(label: str, ratio: float, target: float, detail: str = "") -> Row:
    return label, f"{ratio:,.{0 if ratio > 100 else 2}f}x {detail}", f">= {target:,g}x", ratio >= target


def at_most(label: str, value: float, target: float, unit: str = "x", detail: str = "") -> Row:
    return label, f"{value:.2f}{unit} {detail}", f"<= {target:g}{unit}", value <= target
