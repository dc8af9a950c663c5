"""Whether some monitoring keeps a system within a given ensemble, cyclic or not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs import arrays
from trajsim.inputs.arrays import States, allowed_error, as_array, is_list, shape_of, shown
from trajsim.inputs.isolation import default_errstate, frozen
from trajsim.inputs.tolerances import PRINTED, ROUNDING, TYPED
from trajsim.physics.model.stage import Stage
from trajsim.physics.model.states import as_kets
from trajsim.physics.model.system import System, system_or_qubit
from trajsim.physics.operators import near_frequency, triangular_factor
from trajsim.physics.schemes.conditions import (
    Condition,
    allowed_misfit,
    failure,
    nonnegative_fit,
    occupations,
    rate_unit,
)
from trajsim.physics.schemes.detection import realise
from trajsim.tables import Table, Tabular, to_json_data

# No float is surer than the first, and beyond the second the equations are not linear in a state's error.
_LEAST_TOLERANCE, _GREATEST_TOLERANCE = 1e-15, 1e-2
# The furthest that a state is moved unasked, however few its digits: [0.6, 0.8] may well be meant exactly.
_FURTHEST = 1e-3
_MOST_TYPED_DIGITS = 10  # numbers with more were computed


@dataclass(frozen=True, repr=False, eq=False)
class Realisability(Tabular):
    """The answer of `realisability`. It counts as true in an `if` when the ensemble is realisable.

    Attributes:
        realisable: Whether some monitoring keeps the system within the states.
        rates: (K, K). `rates[j, k]` is the rate κ_jk of jumps from state j to state k. For an ensemble
            that is not realisable it is the best fit.
        probabilities: (K,), the share of time in each state under those rates.
        reason: Which state fails, or empty if none does.
    """

    realisable: bool
    rates: np.ndarray
    probabilities: np.ndarray
    reason: str

    def __bool__(self) -> bool:
        return self.realisable

    def to_dict(self) -> dict[str, Any]:
        """The attributes as JSON data."""
        return to_json_data(dict(vars(self)))

    def _table(self) -> Table:
        if not self:
            return Table(f"Not realisable: {self.reason}.", [], [])
        header = ["state", "probability", *(f"rate to {k}" for k in range(len(self.rates)))]
        figures = np.column_stack([self.probabilities, self.rates])
        rows = [[str(j), *(f"{x:.6g}" for x in row)] for j, row in enumerate(figures)]
        return Table("Realisable", header, rows)


@default_errstate
def realisability(
    system: System | None = None,
    states: States = (),
    probabilities: ArrayLike | None = None,
    tolerance: float | None = None,
    *,
    qubit: System | None = None,
) -> Realisability:
    """Decide whether some monitoring keeps a system jumping among given pure states.

    That is so if there are rates κ_jk ≥ 0 with 𝓛ρ_j = Σ_k κ_jk (ρ_k − ρ_j) for every state ρ_j, where 𝓛
    is the master equation. The rates need not be unique (for a qubit: with more than four states, or four
    in a plane), and one set is then returned. The answer is yes just where `Scheme.from_states` can build the
    monitor.

    Args:
        system: The model, with any number of levels.
        states: From 1 to 64 pure states: names, kets or a qubit's Bloch vectors.
        probabilities: If given, the rates must also keep these occupations (K,) stationary.
        tolerance: How far each state may be off. The default is that of `Scheme.from_states`.
        qubit: Another name for `system`.

    Returns:
        The verdict, with the rates, the occupations, and the reason for a refusal.

    Examples:
        >>> import trajsim as ts
        >>> thermal = ts.Qubit([[0, 0], [0, 0]], [[[0, 1], [0, 0]], [[0, 0], [0.5, 0]]])
        >>> ts.realisability(thermal, ["ground", "excited"]).rates
        array([[0.  , 0.25],
               [1.  , 0.  ]])
        >>> ts.realisability(thermal, ["+x", "-x"])
        Not realisable: no jumps to the other states reproduce the motion of state 0.
    """
    system = system_or_qubit(system, qubit)
    kets, tolerance, rounded = _as_ensemble(states, system, tolerance)
    distinct, copy_of = np.unique(_first_occurrences(kets), return_inverse=True)
    stages, reason = realise(system, kets[distinct], tolerance, rounded)
    unit, weights = rate_unit(system), None
    if stages:
        # The exact states never leave the levels that they span, so a fast decay of others is no scale here.
        kets = np.array([stage.target for stage in stages])[copy_of]
        _, sizes, span = np.linalg.svd(kets, full_matrices=False)
        unit = min(unit, near_frequency(system.operators @ span[sizes > TYPED].T) or unit)
    conditions = Condition.on_each(system, kets, tolerance, unit)
    rates = np.array([condition.fewest_rates(ROUNDING) for condition in conditions])
    if probabilities is not None:
        weights = _as_probabilities(probabilities, len(kets))
        rates = _rates_that_keep(weights, conditions)
        imbalance = np.abs(weights @ rates - weights * rates.sum(axis=1)).max()
        if failure(conditions, rates, tolerance) or imbalance > allowed_misfit(rates, tolerance):
            reason = reason or "the states are realisable, but not with these probabilities"
    # A jump that explains no more of its state's motion than the tolerance does is noise.
    shares = rates * [np.abs(condition.effects).max(axis=0) for condition in conditions]
    rates[shares < min(tolerance, TYPED) * shares.max(axis=1, keepdims=True)] = 0
    weights = occupations(rates) if weights is None else weights
    return Realisability(not reason, frozen(rates * unit), frozen(weights), reason)


def realising_stages(system: System, states: States, tolerance: float | None) -> list[Stage]:
    """One stage for each state, with the exactly realisable state beside it as the target."""
    given, tolerance, rounded = _as_ensemble(states, system, tolerance)
    for k, first in enumerate(_first_occurrences(given)):
        if first != k:
            raise InputError(f"states[{first}] and states[{k}] are the same state. List each state once")
    stages, reason = realise(system, given, tolerance, rounded)
    if reason:
        advice = "Give more digits or a larger tolerance, or use find_schemes for ensembles that exist"
        raise InputError(
            f"states are not realisable to within {tolerance:g}: {reason}. {system.frame_advice or advice}"
        )
    return stages


def _as_ensemble(states: States, system: System, tolerance: float | None) -> tuple[np.ndarray, float, bool]:
    """The unit kets (K, D) of an ensemble, how far each may be off, and whether they were rounded."""
    count = (*shape_of(states), 1)[0]  # looked at first, so that a huge list is refused without being read
    if not 1 <= count <= limits.STAGES:
        raise InputError(f"states must list from 1 to {limits.STAGES} states, but has {count}")
    rounding = _rounding_of(states)
    if tolerance is None:
        tolerance = max(rounding, PRINTED)
    tolerance = arrays.as_between(tolerance, "tolerance", _LEAST_TOLERANCE, _GREATEST_TOLERANCE)
    return as_kets(states, system, "states", tolerance), tolerance, rounding > 0


def _rounding_of(states: States) -> float:
    """The error of states that were rounded to the digits that they show, or 0 if they were not rounded."""
    items = states if is_list(states) else [states]
    unnamed = [item for item in items if not isinstance(arrays.scalar(item), str)]
    try:
        numbers = np.concatenate([[0j], *(as_array(x, "states", "states").ravel() for x in unnamed)])
    except InputError:
        return 0.0  # Reading the states says what is wrong.
    fractions = [x for x in numbers.view(float).tolist() if x != round(x)]
    if not fractions:
        return 0.0
    for digits in range(1, _MOST_TYPED_DIGITS + 1):
        if all(float(f"{x:.{digits}g}") == x for x in fractions):
            return min(5 * 10.0**-digits, _FURTHEST)
    return allowed_error(numbers, 0.0)


def _first_occurrences(kets: np.ndarray) -> np.ndarray:
    """For each of the unit kets (K, D), the index of the first that is the same state."""
    across = kets[None] - (kets.conj() @ kets.T)[:, :, None] * kets[:, None]
    # `across` is the part of each ket that is orthogonal to each other one.
    return ((np.linalg.norm(across, axis=2) <= ROUNDING) | np.eye(len(kets), dtype=bool)).argmax(axis=0)


def _rates_that_keep(weights: np.ndarray, conditions: list[Condition]) -> np.ndarray:
    """The rates (K, K) that best fit all conditions and the balance of each state's inflow and outflow."""
    from scipy.linalg import block_diag

    count = len(weights)
    # A triangular factor stands for a state's D² − 1 equations with at most K + 1.
    factors = [triangular_factor(np.column_stack([c.effects, c.wanted])) for c in conditions]
    effects = block_diag(*(factor[:, :-1] for factor in factors))
    flow = (np.eye(count)[:, None, :] - np.eye(count)[:, :, None]) * weights[None, :, None]
    matrix = np.vstack([effects, flow.reshape(count, -1)]) * effects.any(axis=0)
    wanted = np.concatenate([*(factor[:, -1] for factor in factors), np.zeros(count)])
    return nonnegative_fit(matrix, wanted).reshape(count, count)


def _as_probabilities(value: object, count: int) -> np.ndarray:
    expected = f"{count} non-negative numbers that add up to 1"
    weights = as_array(value, "probabilities", expected)
    well_formed = weights.shape == (count,) and not weights.imag.any() and weights.real.min() >= 0
    if not well_formed or abs(weights.sum() - 1) > allowed_error(weights, PRINTED):
        raise InputError(f"probabilities must be {expected}, but got {shown(value)}")
    return weights.real
