"""Follow the cycles of resonance fluorescence as epsilon changes, and so join its schemes into branches."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.arrays import as_array, shown
from trajsim.inputs.isolation import default_errstate
from trajsim.inputs.tolerances import ROUNDING, TINY
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.qubit import resonance_fluorescence
from trajsim.physics.schemes.scheme import Scheme
from trajsim.progress import Progress
from trajsim.search.catalogue import Schemes
from trajsim.search.cycles.coordinates import Chart, distance, separation
from trajsim.search.cycles.schemes import cycle_to_scheme
from trajsim.search.find import as_cycle_size, find_schemes
from trajsim.tables import Table, Tabular, to_json_data

# Outside this range of |epsilon|, rounding hides the differences between branches.
_LEAST, _LEAST_FOR_LONG_CYCLES, _GREATEST = 1e-5, 1e-3, 1e6
# Steps in ln(epsilon). A cycle that cannot take the shortest has reached its fold.
_LONGEST_STEP, _SHORTEST_STEP = 0.1, 1e-12
# A last step this short is taken without stepping back, so that a fold on a grid point is reached.
_UNCHECKED_STEP = 1e-10
# Two solutions are one cycle if their separation is below _SAME_CYCLE + _RESIDUAL_ERROR / conditioning.
_SAME_CYCLE, _RESIDUAL_ERROR = 1e-9, 3e-14
# A state counts as beside z = 0 or z = ∞ if it lies this factor beyond the scales that states usually have.
_BESIDE_POLE = 1e3
# A step must converge within so many Newton iterations, and change no state by more than this separation.
_ITERATIONS, _LARGEST_CHANGE = 16, 0.5
# A fold is located to about this relative error, so one that is as near to a grid point lies on it.
_ON_GRID = 1e-9
# At a fold a cycle moves as the square root of epsilon, so it may be 3e-5 from the one found there.
_SAME_BRANCH = 1e-3
# Each branch locates its own fold, to about nine digits. Two that agree to seven are the same fold.
_SAME_FOLD = 1e-7


@default_errstate
@dataclass(eq=False)
class Branch:
    """One scheme as it changes with epsilon.

    Attributes:
        name: The name of its scheme at the smallest |epsilon| of the grid.
        schemes: Its schemes at the grid points where it exists, by rising epsilon.
        ends: Its schemes at the folds where it begins or ends within the range of the grid.
    """

    name: str
    schemes: list[Scheme] = field(repr=False)
    ends: list[Scheme] = field(default_factory=list, repr=False)

    @property
    def epsilon(self) -> np.ndarray:
        """The grid points where the branch exists."""
        return _epsilons_of(self.schemes)

    @property
    def folds(self) -> np.ndarray:
        """The values of epsilon where it begins or ends, to about nine digits."""
        return _epsilons_of(self.ends)

    def curve(self, quantity: str) -> tuple[np.ndarray, np.ndarray]:
        """An attribute of the branch's schemes against epsilon, folds included.

        Args:
            quantity: A key of `Scheme.to_dict()`, such as "entropy", "C" or "mu".

        Returns:
            Rising epsilon (N,), and the values there (N, ...).
        """
        if quantity not in (known := self.schemes[0].to_dict()):
            raise InputError(f"quantity must be one of {', '.join(known)}, but got {shown(quantity)}")
        epsilon, first = np.unique(_epsilons_of(points := self.schemes + self.ends), return_index=True)
        values = [getattr(points[k], quantity) for k in first]
        return epsilon, np.array([value() if callable(value) else value for value in values])


def _epsilons_of(schemes: Sequence[Monitor]) -> np.ndarray:
    """The drive of each scheme's qubit."""
    return np.array([scheme.system.epsilon for scheme in schemes], dtype=float)


@default_errstate
@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Tabular):
    """The branches that `sweep_schemes` found. Iterate over it, or pick one by index or by name.

    Attributes:
        stages: The number of states in each scheme.
        branches: Those present at the smallest |epsilon| by rising entropy, then those that begin later.
    """

    stages: int
    branches: Sequence[Branch]

    def __len__(self) -> int:
        return len(self.branches)

    def __iter__(self) -> Iterator[Branch]:
        return iter(self.branches)

    def __getitem__(self, key: int | str) -> Branch:
        for index, branch in enumerate(self.branches):
            if key in (index, index - len(self)) or str(key).lower() == branch.name:
                return branch
        names = ", ".join(branch.name for branch in self) or "none"
        raise InputError(f"the sweep has no branch {shown(key)}. Its branches are: {names}")

    @property
    def folds(self) -> np.ndarray:
        """Each value of epsilon where branches begin or end, once, in rising order."""
        folds = np.sort([fold for branch in self for fold in branch.folds])
        return folds[np.diff(folds, prepend=-np.inf) > _SAME_FOLD * np.abs(folds)]

    def to_dict(self) -> dict[str, Any]:
        """Every branch with its schemes, as JSON data."""
        branches = []
        for branch in self:
            places = {"name": branch.name, "epsilon": branch.epsilon, "folds": branch.folds}
            branches.append(places | {"schemes": [scheme.to_dict() for scheme in branch.schemes]})
        return to_json_data({"states": self.stages, "folds": self.folds, "branches": branches})

    def _table(self) -> Table:
        rows = []
        for branch in self:
            drives = "{:.6g} to {:.6g}".format(*branch.epsilon[[0, -1]])
            entropies = f"{branch.schemes[0].entropy:.4g} to {branch.schemes[-1].entropy:.4g}"
            rows.append([branch.name, drives, entropies, ", ".join(f"{x:.9g}" for x in branch.folds) or "-"])
        title = f"Branches of schemes with {self.stages} states: {len(self)}"
        return Table(title, ["branch", "eps", "entropy", "folds"], rows)


@functools.lru_cache(1024)  # all branches step through the same values of epsilon
def _chart(epsilon: float, gamma: float, detuning: float) -> Chart:
    return Chart(resonance_fluorescence(epsilon, gamma, detuning))


class CycleAt(NamedTuple):
    """A cycle of resonance fluorescence at one epsilon, by its coordinates z (K,) in the chart there."""

    epsilon: float
    chart: Chart
    z: np.ndarray

    @classmethod
    def each_of(cls, schemes: Schemes) -> list[CycleAt]:
        """The cycles that a search has found, in its order."""
        qubit: Any = schemes.system
        chart = _chart(qubit.epsilon, qubit.gamma, qubit.detuning)
        return [cls(qubit.epsilon, chart, chart.from_bloch(cycle.bloch)) for cycle in schemes.precise_cycles]

    def scheme(self) -> Scheme:
        """Its scheme, which has no name yet."""
        return cycle_to_scheme(self.chart.qubit, self.chart.cycle(self.z))

    def toward(self, stop: float) -> CycleAt:
        """The same cycle at epsilon = `stop`, which has the same sign, or at the fold where it ends before.

        A step counts only if stepping back returns to the same cycle. That keeps it from slipping onto a
        neighbour at a fold, or onto the symmetric cycle that a mirror pair merges into.
        """
        (here, chart, z), step = self, _LONGEST_STEP
        while here != stop and step > _SHORTEST_STEP:
            remaining = math.log(stop / here)
            there = stop if abs(remaining) <= step else here * math.exp(math.copysign(step, remaining))
            onward = _chart(there, chart.qubit.gamma, chart.qubit.detuning)
            moved = _corrected(onward, z)
            if moved is not None and (abs(remaining) < _UNCHECKED_STEP or _returns(chart, moved, z)):
                here, chart, z, step = there, onward, moved, min(1.3 * step, _LONGEST_STEP)
            else:
                step = min(step, abs(remaining)) / 4
        return CycleAt(here, chart, z)


def _returns(chart: Chart, moved: np.ndarray, z: np.ndarray) -> bool:
    """Whether Newton's method undoes the step, as closely as the conditioning of the cycle allows."""
    back = _corrected(chart, moved)
    resolution = _SAME_CYCLE + _RESIDUAL_ERROR / (abs(chart.conditioning(z[None])[0]) + TINY)
    allowed = min(resolution, separation(moved, z) / 2 + ROUNDING)
    return back is not None and bool(separation(back, z) < allowed)


def _corrected(chart: Chart, z: np.ndarray) -> np.ndarray | None:
    """The cycle of this chart that lies next to `z`, if there is one."""
    starts = z[None]
    # Steps in ln z cannot pass through z = 0 or ∞, so a state beside one of these is also tried beyond it.
    beside_pole = (np.abs(z) < chart.inner / _BESIDE_POLE) | (np.abs(z) > _BESIDE_POLE * chart.outer)
    if beside_pole.any():
        starts = np.array([z, np.where(beside_pole, -z, z)])
    found, solved = chart.newton(starts, _ITERATIONS)
    close = solved & (separation(found, starts) < _LARGEST_CHANGE)
    return found[close][0] if close.any() else None


@default_errstate
def sweep_schemes(
    epsilon: ArrayLike,
    states: int = 2,
    gamma: float = 1.0,
    detuning: float = 0.0,
    *,
    progress: bool | None = None,
) -> Sweep:
    """Find the cyclic schemes of resonance fluorescence at each `epsilon`, and join them into branches.

    Each scheme is followed continuously from one grid point to the next, so branches keep their
    identity where their entropies cross.

    Args:
        epsilon: Up to 2001 Rabi frequencies in units of `gamma`, in any order. All have one sign, since
            the steady state is pure at zero.
        states: The number of states in a cycle, 2 to 6.
        gamma: The decay rate.
        detuning: The detuning of the drive, a rate like `gamma`.
        progress: Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns:
        The branches. They are named as their schemes are at the smallest |epsilon|, and those that
        begin later continue the numbering.

    Examples:
        >>> sweep = sweep_schemes([0.1, 0.2, 0.3])
        >>> [branch.name for branch in sweep]
        ['nu-', 'nu+', 'half']
        >>> sweep["nu-"].epsilon, sweep.folds.round(6)
        (array([0.1, 0.2]), array([0.25]))
    """
    size = as_cycle_size(states)
    with Progress(progress, "values of epsilon") as bar:
        qubits = (resonance_fluorescence(x, gamma, detuning) for x in bar.over(as_grid(epsilon, size)))
        return join_branches(find_schemes(qubit, size, progress=False) for qubit in qubits)


def join_branches(searches: Iterable[Schemes]) -> Sweep:
    """The branches through the answers of `find_schemes` at each point of a grid from `as_grid`."""
    branches: list[Branch] = []
    tips: list[tuple[Branch, CycleAt]] = []  # the branches that reach the last grid point, with their cycles
    last = 0.0  # that point, once there is one
    for schemes in searches:
        point, found = schemes.system.epsilon or 0.0, CycleAt.each_of(schemes)
        unclaimed, live = dict(enumerate(found)), []
        for branch, tip in tips:
            reached, chart, z = tip.toward(point)
            tip = CycleAt(reached, chart, chart.from_bloch(chart.cycle(z).bloch))
            distances = [distance(tip.z, other.z) for other in found]
            # A fold can lie on the grid point itself, and then both its branches hold that scheme.
            if abs(reached / point - 1) < _ON_GRID and min(distances, default=1) < _SAME_BRANCH:
                unclaimed.pop(nearest := int(np.argmin(distances)), None)
                branch.schemes.append(schemes[nearest])
            elif reached == point:
                branch.schemes.append(tip.scheme())
            if reached == point:
                live.append((branch, tip))
            else:
                on_grid = abs(reached / (branch.schemes[-1].system.epsilon or point) - 1) < _ON_GRID
                branch.ends.append(branch.schemes[-1] if on_grid else tip.scheme())
        # A scheme that no branch has reached begins a new one, which is followed back to where it begins.
        for index, tip in unclaimed.items():
            name = f"k{schemes.stages}-{len(branches)}" if last else schemes[index].name
            branch = Branch(name, [schemes[index]])
            if last:
                earlier = tip.toward(last)
                (branch.schemes if earlier.epsilon == last else branch.ends).append(earlier.scheme())
            branches.append(branch)
            live.append((branch, tip))
        tips, last = live, point
    for branch in branches:
        branch.schemes.sort(key=lambda scheme: scheme.system.epsilon or 0.0)
    return Sweep(schemes.stages, tuple(branches))


def branch_names(schemes: Sequence[Monitor]) -> list[str]:
    """A name for each scheme that does not change with epsilon, as a rank such as k3-4 may.

    It is that of its branch, in a sweep through the values of epsilon of the schemes otherwise like it.
    """
    names = [scheme.name for scheme in schemes]
    alike: dict[Any, list[int]] = {}
    for index, scheme in enumerate(schemes):
        qubit = scheme.system
        if scheme.name.startswith(f"k{scheme.stages}-") and qubit.epsilon:
            key = (scheme.stages, qubit.gamma, qubit.detuning, qubit.epsilon > 0)
            alike.setdefault(key, []).append(index)
    for (size, gamma, detuning, _), members in alike.items():
        drives = _epsilons_of([schemes[index] for index in members])
        if len(set(drives)) == 1:
            continue
        try:
            sweep = sweep_schemes(drives, size, gamma, detuning, progress=False)
            found = {(s.system.epsilon, s.name): branch.name for branch in sweep for s in branch.schemes}
        except InputError:  # beyond the range of a sweep, no two drives are known to share a branch
            found = {}
        for index, drive in zip(members, drives, strict=True):
            names[index] = found.get((drive, names[index]), f"{names[index]} at {drive:g}")
    return names


def as_grid(epsilon: Any, size: int) -> list[float]:
    """The distinct values by rising magnitude. Refuses a grid that cycles of `size` states cannot follow."""
    expected = "a list of real numbers, all positive or all negative"
    if (count := operator.length_hint(epsilon)) > limits.SWEEP_POINTS:
        raise InputError(
            f"epsilon has {count:,} values, but a sweep takes at most {limits.SWEEP_POINTS:,}. "
            "Use a coarser grid: folds are located as precisely on any grid"
        )
    values = as_array(epsilon, "epsilon", expected)
    one_sign = abs(np.sign(values.real).sum()) == values.size
    if values.ndim > 1 or not values.size or values.imag.any() or not one_sign:
        raise InputError(f"epsilon must be {expected}, but got {shown(epsilon)}. Sweep each sign separately")
    grid = sorted(set(values.real.ravel().tolist()), key=abs)
    least = _LEAST if size < 4 else _LEAST_FOR_LONG_CYCLES
    if not least <= abs(grid[0]) <= abs(grid[-1]) <= _GREATEST:
        raise InputError(
            f"epsilon runs from {grid[0]:g} to {grid[-1]:g}, but branches with {size} states can be "
            f"followed only for {least:g} <= |epsilon| <= {_GREATEST:g}. Use find_schemes beyond that"
        )
    return grid
