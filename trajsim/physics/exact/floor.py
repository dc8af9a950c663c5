"""The infidelity that an imperfect apparatus leaves in the long run."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trajsim.errors import InputError
from trajsim.inputs.arrays import is_list, shape_of, shown
from trajsim.inputs.isolation import default_errstate
from trajsim.inputs.tolerances import RECOMPUTED
from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import NoPrediction, product_seconds, require_quick
from trajsim.physics.exact.stage_integrals import timer_generators, timer_visits
from trajsim.physics.machine import Machine, build_machine
from trajsim.physics.model.imperfections import Imperfections, as_imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.system import System
from trajsim.physics.wiring import hidden_operators
from trajsim.tables import Table, Tabular, to_json_data

_SINGULAR = 0.03  # equations whose solution moves by this much from one replica to another have no unique one


def _long_time_infidelity(machine: Machine) -> float:
    """The mean infidelity in the steady state, or NaN if that depends on the start."""
    equation = MasterEquation(machine, replicas=3, off_target=machine.closed)
    seconds = equation.replicas * product_seconds(equation.size)
    require_quick(seconds, f"the steady state of {equation.subject}")
    matrices, dwells = _balance(equation)
    sources = np.zeros((equation.size, 2))
    # The first column asks for a trace of 1. The second excites every mode, and so shows a singular matrix.
    sources[0, 0], sources[:, 1] = 1, np.random.default_rng(0).uniform(0.5, 1, equation.size)
    with np.errstate(all="ignore"):
        solutions = np.array([_solve(matrix, sources) for matrix in matrices])
        if not abs(solutions - solutions[0])[..., 1].max() < _SINGULAR * abs(solutions[0, :, 1]).max():
            return math.nan
    if machine.closed:  # every mode of the off-target block decays
        return 0.0
    state = (dwells[0] @ solutions[0, :, 0].reshape(machine.stages, -1, 1))[..., 0]
    return max(float((equation.infidelity_rows * state).sum() / (state @ equation.trace).sum()), 0.0)


def _balance(equation: MasterEquation) -> tuple[np.ndarray, np.ndarray]:
    """The equations (R, S·d, S·d), and the maps (R, S, d, d) from each stage's unknown to its part of ρ.

    The unknown of a stage is that part itself or, if it has a timer, the flow that starts the timer.
    """
    machine, side = equation.machine, equation.levels**2
    stages, timers = np.arange(machine.stages), np.flatnonzero(machine.has_timer)
    own, dwells = equation.within.copy(), np.zeros_like(equation.within) + np.eye(side)
    source, destination, restarts = equation.links
    kept = restarts | ~machine.has_timer[source]
    source, destination, flows = source[kept], destination[kept], equation.clicks[:, kept]
    if len(timers):
        within, staying = timer_generators(equation)
        ends, dwells[:, timers] = (x[:, 0] for x in timer_visits(equation, within + staying, staying, 1))
        own[:, timers] = -np.eye(side)
        flows = np.concatenate([flows @ dwells[:, source], equation.timeouts[:, timers] @ ends], axis=1)
        source, destination = np.append(source, timers), np.append(destination, machine.on_timeout[timers])
    matrices = equation.assemble(own, stages, stages) + equation.assemble(flows, destination, source)
    if not equation.off_target:
        # A slow flow between two stages would be lost in the rounding of the fast terms within each. So the
        # first equation of each stage is replaced by "as much trace flows in as out", which has none.
        # Those balances add up to zero, so that of stage 0 is replaced in turn by "the total trace is 1".
        traces = ((equation.trace @ flows) * (source != destination)[:, None]).swapaxes(0, 1)
        balance = np.zeros((equation.replicas, machine.stages, machine.stages, side))
        np.add.at(balance.transpose(1, 2, 0, 3), (destination, source), traces)
        np.add.at(balance.transpose(1, 2, 0, 3), (source, source), -traces)
        balance[:, 0] = equation.trace @ dwells
        matrices[:, ::side] = equation.disturbed(balance).reshape(equation.replicas, machine.stages, -1)
    return matrices, dwells


def _solve(matrix: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The solution with every row scaled to size 1, refined so that its small entries are precise too."""
    from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

    sizes = abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / np.where(sizes > 0, sizes, 1)
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        factors = lu_factor(matrix, check_finite=False)
    solution = np.zeros_like(sources)
    for _ in range(3):
        solution += lu_solve(factors, sources - matrix @ solution, check_finite=False)
    return solution


@default_errstate
def infidelity_floor(scheme: Monitor, imperfections: Imperfections | None = None) -> float:
    """The exact mean infidelity as t → ∞, from the steady state of the system and the monitor's memory.

    Where timers keep the mean oscillating for ever, this is its average over time.

    Args:
        scheme: A Scheme, or any Monitor with targets.
        imperfections: The apparatus. By default it is ideal.

    Raises:
        InputError: If the floor depends on the initial state.

    Examples:
        >>> import trajsim as ts
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> print(f"{ts.infidelity_floor(half, ts.Imperfections(delay=0.1)):.4g}")
        9.264e-06
    """
    floor = _floor(scheme, as_imperfections(imperfections))
    if math.isnan(floor):
        raise _no_floor(scheme, as_imperfections(imperfections))
    return floor


def _floor(scheme: Monitor, imperfections: Imperfections) -> float:
    if not isinstance(scheme, Monitor) or scheme.targets is None:
        raise InputError(f"scheme must be one Scheme, or a Monitor with targets, but got {shown(scheme)}")
    try:
        return _long_time_infidelity(build_machine(scheme, imperfections))
    except NoPrediction as obstacle:
        remedy = "Simulate it on the time clock"
        raise InputError(f"{scheme.name} has no exact floor: {obstacle}. {remedy}") from None


def _no_floor(scheme: Monitor, imperfections: Imperfections) -> InputError:
    remedy = "" if np.all(imperfections.efficiency) else ", or use an efficiency above 0"
    return InputError(
        f"{scheme.name} with {imperfections} has no unique long-time state, so its floor depends on the "
        f"start. Simulate it on the time clock{remedy}"
    )


@default_errstate
@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Tabular):
    """The floors of N schemes at each of E efficiencies.

    Attributes:
        efficiencies: (E,), or (E, M) if they were given for each of M detectors.
        names: The schemes' names.
        floors: (E, N), the long-time mean infidelities; NaN for one that depends on the initial state.
        without_monitoring: The infidelity of not monitoring at all, and guessing the likeliest eigenstate of
            the steady state, with any dephasing and unmonitored channels in it. A scheme with a higher floor
            is worse than none. It is NaN unless the schemes share one system with a unique steady state.
    """

    efficiencies: np.ndarray
    names: list[str]
    floors: np.ndarray
    without_monitoring: float = math.nan

    @property
    def order(self) -> list[list[str]]:
        """For each efficiency, the schemes by rising floor. Those equal to rounding keep the given order."""
        lower = (self.floors[:, None, :] < self.floors[:, :, None] * (1 - RECOMPUTED)).sum(axis=2)
        places = np.where(np.isnan(self.floors), np.inf, lower)
        return [[self.names[j] for j in row] for row in np.argsort(places, axis=1, kind="stable")]

    def to_dict(self) -> dict[str, Any]:
        """The attributes and `order`, as JSON data."""
        return dict(to_json_data(vars(self) | {"order": self.order}))

    def _table(self) -> Table:
        worse = self.floors > self.without_monitoring * (1 + RECOMPUTED)
        rows, notes, order = [], [], self.order
        for n, (efficiency, floors) in enumerate(zip(self.efficiencies, self.floors, strict=True)):
            texts = ["-" if math.isnan(floor) else f"{floor:.4g}" for floor in floors]
            cells = [f"{text} *" if marked else text for text, marked in zip(texts, worse[n], strict=True)]
            ranked = ", ".join(order[n][: np.count_nonzero(~np.isnan(floors))]) or "-"
            rows.append([", ".join(f"{value:g}" for value in np.ravel(efficiency)), *cells, ranked])
        if not math.isnan(self.without_monitoring):
            legend = " A floor marked * is worse than that." if worse.any() else ""
            notes.append(f"Not monitoring at all gives {self.without_monitoring:.4g}.{legend}")
        if np.isnan(self.floors).any():
            notes.append("A floor shown as - depends on the initial state.")
        return Table("Long-time mean infidelity", ["efficiency", *self.names, "best first"], rows, notes)


@default_errstate
def rank_schemes(
    schemes: Iterable[Monitor],
    efficiencies: ArrayLike | None = None,
    imperfections: Imperfections | None = None,
) -> Ranking:
    """Rank schemes by their floor at each efficiency.

    Args:
        schemes: Schemes, or any Monitors with targets.
        efficiencies: A number, a list, or a list of rows with one efficiency for each detector. By default
            it is that of `imperfections`.
        imperfections: The other imperfections, which are held fixed.

    Examples:
        >>> import trajsim as ts
        >>> schemes = ts.find_schemes(ts.resonance_fluorescence(0.1))
        >>> ts.rank_schemes(schemes, [0.9], ts.Imperfections(dead_time=0.1)).order
        [['half', 'nu+', 'nu-']]
    """
    monitors = list(schemes) if isinstance(schemes, Iterable) else [schemes]
    apparatus = as_imperfections(imperfections)
    given: Any = [apparatus.efficiency] if efficiencies is None else efficiencies
    given = given if is_list(given) else np.asarray(given).tolist()  # a DataFrame would yield its headings
    if shape_of(given) and all(np.max(getattr(each, "detectors", 0)) == 1 for each in monitors):
        given = [value for row in given for value in np.ravel(row)]  # with one detector, each is a row
    settings = [replace(apparatus, efficiency=value) for value in (given if shape_of(given) else [given])]
    floors = np.array([[_floor(monitor, setting) for monitor in monitors] for setting in settings])
    if floors.size and np.isnan(floors).all():
        raise _no_floor(monitors[0], settings[0])
    return Ranking(
        np.array(np.broadcast_arrays(*(setting.efficiency for setting in settings))),
        [monitor.name for monitor in monitors],
        floors.reshape(len(settings), len(monitors)),
        _without_monitoring([monitor.system for monitor in monitors], apparatus),
    )


def _without_monitoring(systems: list[System], imperfections: Imperfections) -> float:
    if len({(system.H.tobytes(), system.operators.tobytes()) for system in systems}) != 1:
        return math.nan
    whole = systems[0].with_channels(hidden_operators(systems[0], imperfections))
    return float(whole.steady_mixture[1][1:].sum()) if whole.has_steady_state else math.nan
