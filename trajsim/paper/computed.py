"""What the figures and the claims rest on: the schemes of resonance fluorescence, and Monte Carlo points."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from trajsim.inputs.tolerances import RECOMPUTED, ROUNDING
from trajsim.physics.model.qubit import resonance_fluorescence
from trajsim.physics.schemes.scheme import Scheme
from trajsim.rates.rate_types import Rate
from trajsim.rates.sweep import rates_by_click, splitting_spec, sweep_rates
from trajsim.sampling.executors import as_workers
from trajsim.search.catalogue import Schemes
from trajsim.search.find import find_schemes
from trajsim.search.sweep import Branch, Sweep, sweep_schemes

NAMES = ("half", "nu+", "nu-")
WEAKEST, STRONGEST = 0.004, 0.3  # the range of ε in the figures
# The starts for R1, in stage 0, with their labels.
STARTS = {"excited": r"$|1\rangle$", "ground": r"$|0\rangle$", "+x": "$+x$", "-y": "$-y$"}
DRIVES = (0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2, 0.225, 0.245, 0.275)  # of the Monte Carlo points
_TRAJECTORIES, _CYCLES = 2**17, 8
_WIDEST = 0.1  # a relative error beyond this comes from a few rare waits, and cannot itself be trusted
_GRID_POINTS = {2: 75, 3: 30}  # values of ε in a sweep, by the number of states
_BESIDE_FOLD = 0.03 * np.linspace(0.05, 1, 12) ** 3  # distances in ε of the points below a fold


@functools.cache
def schemes_at(epsilon: float, size: int = 2) -> Schemes:
    """The schemes of `size` states at one drive, with γ = 1."""
    return find_schemes(resonance_fluorescence(epsilon), size)


@functools.cache
def smooth_sweep(size: int) -> Sweep:
    """A first pass locates the folds. The second crowds points below them, where the curves turn."""
    folds = sweep_schemes(np.linspace(0.1, STRONGEST, 4), size).folds
    grid = np.append(np.linspace(WEAKEST, STRONGEST, _GRID_POINTS[size]), folds[:, None] - _BESIDE_FOLD)
    return sweep_schemes(grid, size)


def along(branch: Branch) -> list[Scheme]:
    """A branch's schemes by rising drive, up to its fold."""
    return sorted(branch.schemes + branch.ends, key=lambda scheme: scheme.system.epsilon or 0.0)


def margin(scheme: Scheme) -> float:
    """The least Re(lambda_o - lambda_e), which is positive if every stage is stable."""
    return float(np.diff(scheme.eigenvalues.real).min())


def epsilon_0() -> float:
    """The paper's ε₀: the drive at which a stage of nu+ turns unstable."""
    from scipy.optimize import brentq

    branch = smooth_sweep(2)["nu+"]
    first = next(n for n, scheme in enumerate(branch.schemes) if margin(scheme) < 0)
    low, high = branch.epsilon[first - 1 : first + 1]
    return float(brentq(lambda epsilon: margin(schemes_at(epsilon)[branch.name]), low, high, xtol=ROUNDING))


def by_entropy(schemes: Schemes) -> list[list[Scheme]]:
    """The schemes in groups of equal entropy: a mirror pair is one group."""
    groups: list[list[Scheme]] = []
    for scheme in schemes:
        if groups and np.isclose(scheme.entropy, groups[-1][0].entropy, rtol=RECOMPUTED, atol=0):
            groups[-1].append(scheme)
        else:
            groups.append([scheme])
    return groups


@dataclass(frozen=True)
class Point:
    """One measured rate, named as in `Rates`, with the scheme, drive, start and seed of its run."""

    quantity: str
    scheme: str
    epsilon: float
    initial: str
    seed: int | None
    rate: Rate

    @property
    def left_out(self) -> str:
        """Why the point is not drawn, or nothing if it is."""
        if self.rate.stderr > _WIDEST * self.rate.value:
            return f"unresolved: the relative error is above {_WIDEST:.0%}"
        return f"unresolved: {self.rate.reason}" if self.rate.reason else ""


def measure(epsilon: float, seed: int, threads: int | None) -> Iterator[Point]:
    """Every rate of every two-state scheme at one of the `DRIVES`. No two runs on a clock share a seed."""
    seeds = ((seed * 1000 + 20 * DRIVES.index(epsilon) + n) % 2**64 for n in range(20))
    size: dict[str, Any] = {"trajectories": _TRAJECTORIES, "cycles": _CYCLES}
    for scheme in schemes_at(epsilon):
        (row,) = sweep_rates(scheme, seed=next(seeds), threads=threads, progress=False, **size).rows
        for name in ("C", "R", "mean_rate", "typical_rate"):
            yield Point(name, scheme.name, epsilon, row.initial, row.seed, getattr(row.rates, name))
        for start in STARTS:
            own = next(seeds)
            spec = splitting_spec(scheme, initial=start, trajectories=2 * _TRAJECTORIES, cycles=1, seed=own)
            rates = rates_by_click(spec, as_workers(threads, None))
            yield Point("R1", scheme.name, epsilon, start, own, rates.R1)
