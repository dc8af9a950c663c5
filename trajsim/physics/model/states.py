"""The forms in which users give quantum states: names, kets, Bloch vectors and density matrices."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from trajsim.errors import InputError, warn
from trajsim.inputs import arrays
from trajsim.inputs.arrays import State, States, allowed_error, as_array, largest, scalar, shape_of, shown
from trajsim.inputs.isolation import default_errstate, frozen
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, PRINTED, ROUNDING, STATE_ROUNDING, TYPED
from trajsim.physics.model.system import System
from trajsim.physics.operators import density, eigenmixture, mixture

# A state that must be pure may be this much mixed, as a Bloch vector typed to four digits is. Its likeliest
# eigenstate is then taken.
_NEARLY_PURE = 1e-4

_AXES = {
    sign + axis: np.eye(3)[index] * int(sign + "1") + 0.0 for index, axis in enumerate("xyz") for sign in "+-"
}
_NAMED = {"excited": _AXES["+z"], "ground": _AXES["-z"], "plus": _AXES["+x"], "minus": _AXES["-x"], **_AXES}
# The names that mean another state where index 0 is spin up, as it is for QuTiP's Pauli operators.
_BASIS_DEPENDENT = ("excited", "ground", "+y", "-y", "+z", "-z")
_LEVEL = re.compile(r"level[ _]?(\d{1,9})|\|(\d{1,9})[>⟩]")


class BasisWarning(UserWarning):
    """A state was given by name to a model that seems to take index 0 for the excited state."""


@dataclass(frozen=True, eq=False)
class Initial:
    """How trajectories start.

    Attributes:
        label: The state in a few words.
        kets: Unit kets (n, D), with n ≤ D. Each trajectory starts in one of them.
        weights: The probabilities (n,) with which they are drawn, largest first.
        uniform: Whether each trajectory starts in a Haar-random ket instead. `kets` and `weights` then give
            the mean of those, the fully mixed state.
    """

    label: str
    kets: np.ndarray
    weights: np.ndarray
    uniform: bool = False

    def __post_init__(self) -> None:
        vars(self).update(kets=frozen(self.kets), weights=frozen(self.weights))


@default_errstate
def as_initial(
    value: State | Initial,
    system: System,
    name: str = "initial",
    tolerance: float = TYPED,
    hidden: Sequence[np.ndarray] = (),
) -> Initial:
    """Read a state of `system`, given as a name, a ket, a density matrix, weighted kets or a Bloch vector.

    A length, a trace or an eigenvalue may be beyond its bounds by `tolerance`. The steady state is that with
    the `hidden` jump operators beside the system's own.
    """
    levels = system.levels
    if isinstance(value, Initial):
        return value
    if isinstance(scalar(value), str):
        return _from_name(scalar(value), system, name, hidden)
    system.with_dims_of({name: value})
    if pairs := _weighted_pairs(value):
        return _from_pairs(pairs, system, name, tolerance)
    shape = shape_of(value)
    is_bloch = levels == 2 and shape in ((3,), (3, 1)) and not hasattr(value, "full")  # a Qobj is a ket
    if shape in ((levels,), (levels, 1), (levels, levels)) or is_bloch:
        array = as_array(value, name, _forms(levels))
        if is_bloch:
            return _from_bloch(array.ravel(), name, allowed_error(array, tolerance))
        if array.size > levels:
            return _from_density(array, name, allowed_error(array, tolerance))
        ket = _unit(array.ravel(), name)
        return Initial(f"ket {_listed(ket)}", ket[None], np.ones(1))
    if len(shape) == 2 and shape[1] == 1:
        raise InputError(f"{name} is a ket of {shape[0]:,} levels, but the system has {levels}")
    hint = ". A row could be a bra: give a flat list or a column" * (shape == (1, levels))
    found = f"shape {shape}: " * bool(shape) + shown(value)
    raise InputError(f"{name} must be {_forms(levels)}, but got {found}{hint}")


def as_ket(value: State, system: System, name: str, tolerance: float = TYPED) -> np.ndarray:
    """Read a pure state into a unit ket (D,)."""
    state = as_initial(value, system, name, max(2 * tolerance, _NEARLY_PURE))
    if state.weights[0] < 1 - max(tolerance, _NEARLY_PURE):
        forms = "a ket or a Bloch vector of length 1" if system.levels == 2 else "a ket"
        raise InputError(f"{name} must be a pure state, but {shown(value)} is mixed. Give {forms}")
    return state.kets[0]


def as_kets(values: States, system: System, name: str, tolerance: float = TYPED) -> np.ndarray:
    """Read a list of pure states, or a single one, into unit kets of shape (K, D)."""
    given: Any = values
    is_list = isinstance(given, list | tuple) or (hasattr(given, "tolist") and shape_of(given))
    items = list(given) if is_list else [given]
    if is_list and items and all(isinstance(scalar(item), numbers.Number) for item in items):
        items = [items]
    kets = [as_ket(value, system, f"{name}[{index}]", tolerance) for index, value in enumerate(items)]
    system.with_dims_of({name: items})
    return np.array(kets, dtype=complex).reshape(-1, system.levels)


def named_level(key: str, levels: int, name: str) -> int | None:
    """The index of the basis state called "ground" (0), "excited" (1), "level n" or "|n>", or else None."""
    match = _LEVEL.fullmatch(key)
    level = int(match[1] or match[2]) if match else {"ground": 0, "excited": 1}.get(key)
    if level is not None and level >= levels:
        raise InputError(f"{name} is {key!r}, but the system's levels are numbered from 0 to {levels - 1}")
    return level


def _forms(levels: int) -> str:
    if levels == 2:
        return (
            f"a name ({', '.join(_NAMED)}, steady, mixed, random), a ket [ground, excited], "
            "a Bloch vector [x, y, z], a 2x2 density matrix or pairs of a ket and its weight"
        )
    return (
        f"a name ('level 0' to 'level {levels - 1}', ground, excited, steady, mixed, random), "
        f"a ket of {levels} amplitudes, a {levels}x{levels} density matrix or pairs of a ket and its weight"
    )


def _listed(values: np.ndarray) -> str:
    return "[" + ", ".join(f"{x:.4g}" if x.imag else f"{x.real:.4g}" for x in values + 0.0) + "]"


def _from_name(text: str, system: System, name: str, hidden: Sequence[np.ndarray]) -> Initial:
    key, levels = text.strip().lower().replace("−", "-"), system.levels
    basis = np.eye(levels, dtype=complex)
    if key in _BASIS_DEPENDENT and (levels == 2 or key.isalpha()):
        _warn_if_upside_down(key, system)
    if key in _NAMED and levels == 2:
        return _on_axis(key)
    if (level := named_level(key, levels, name)) is not None:
        return Initial(f"level {level}", basis[[level]], np.ones(1))
    if key in _NAMED:
        system.require_qubit(f"{name}={text!r}, a point on the Bloch sphere,")
    if key == "steady":
        return Initial(key, *system.with_channels(hidden).steady_mixture)
    if key in ("mixed", "random", "uniform"):
        kets, weights = mixture(np.zeros(3), 0.5) if levels == 2 else (basis, np.full(levels, 1 / levels))
        return Initial("mixed" if key == "mixed" else "random", kets, weights, uniform=key != "mixed")
    raise InputError(f"{name} must be {_forms(levels)}, but got {text!r}")


@cache
def _on_axis(key: str) -> Initial:
    return Initial(key, *mixture(_NAMED[key], 0.0))


def _warn_if_upside_down(key: str, system: System) -> None:
    """Warn if a jump operator only raises, unless it is a pump that is no stronger than the decay."""
    rates = np.abs(system.outline.reshape(-1, system.levels, system.levels)) ** 2
    up, down = np.tril(rates, -1).sum(axis=(1, 2)), np.triu(rates, 1).sum(axis=(1, 2))
    only_raises = (up > 0) & ~np.triu(rates).any(axis=(1, 2))
    if up[only_raises].sum() <= down.sum() * (1 + ROUNDING):
        return
    warn(
        f"the state {key!r} takes index 0 for the ground state, but a jump operator in c only raises the "
        "index, as QuTiP's sigmam() does. If it is meant as decay, give the state as a ket, or use the "
        "transpose of that operator (destroy(2) in QuTiP)",
        BasisWarning,
    )


def _weighted_pairs(value: object) -> list[tuple[Any, Any]]:
    """The (state, weight) pairs of a mixture, whichever comes first in them. Empty for any other value."""

    def is_state(item: object) -> bool:
        return isinstance(item, str) or bool(shape_of(item))

    if not (arrays.is_list(value) and all(arrays.is_list(pair) and len(pair) == 2 for pair in value)):
        return []
    pairs = [(first, second) if is_state(first) else (second, first) for first, second in value]
    return pairs if all(is_state(state) and not is_state(weight) for state, weight in pairs) else []


def _from_pairs(pairs: list[tuple[Any, Any]], system: System, name: str, tolerance: float) -> Initial:
    kets = as_kets([state for state, _ in pairs], system, name, tolerance)
    weights = np.array([arrays.as_real(weight, f"a weight in {name}") for _, weight in pairs])
    if weights.min() < 0 or abs(weights.sum() - 1) > allowed_error(weights, max(tolerance, PRINTED)):
        raise InputError(
            f"the weights in {name} must be probabilities that add up to 1, but are {shown(weights)}"
        )
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    mixed = kets[order], weights[order] / weights.sum()
    if len(order) > system.levels:  # a run has room for D kets, and the eigenstates give the same means
        mixed = eigenmixture(density(*mixed), STATE_ROUNDING)
    return Initial(f"kets with weights {shown(weights.round(4))}", *mixed)


def _unit(ket: np.ndarray, name: str) -> np.ndarray:
    size = largest(ket)
    if size == 0:
        raise InputError(f"{name} is the zero ket {_listed(ket)}. Give at least one non-zero amplitude")
    # A ket that is already of unit length keeps its bits, so that saved states come back unchanged.
    if size < 2 and abs(math.hypot(*ket.real, *ket.imag) - 1) < STATE_ROUNDING:
        return ket
    parts = ket.view(float) / size
    return (parts / math.hypot(*parts)).view(complex)


def _qubit_mixture(axis: np.ndarray, minor: float, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A qubit's state, which is pure if its smaller eigenvalue is the rounding of what was `given`."""
    return mixture(axis, minor if minor > _negligible_weight(given) else 0.0)


def _negligible_weight(given: np.ndarray) -> float:
    return allowed_error(given, STATE_ROUNDING * len(given)) / 4


def _from_bloch(vector: np.ndarray, name: str, tolerance: float) -> Initial:
    if largest(vector.imag) > allowed_error(vector, OPERATOR_ROUNDING):
        raise InputError(
            f"{name} has three entries, so it is a Bloch vector and must be real, but got {_listed(vector)}. "
            "A ket has two entries"
        )
    length = math.hypot(*vector.real)
    if length > 1 + tolerance:
        raise InputError(
            f"{name} is a Bloch vector of length {length:.9g}, longer than 1: {_listed(vector)}. "
            "Divide it by its length for the pure state in that direction"
        )
    return Initial(f"Bloch vector {_listed(vector)}", *_qubit_mixture(vector.real, (1 - length) / 2, vector))


def _from_density(rho: np.ndarray, name: str, tolerance: float) -> Initial:
    levels = len(rho)
    entries = shown(rho if rho.imag.any() else rho.real)
    subject = f"{name} is the {levels}x{levels} matrix {entries}, read as a density matrix,"
    if largest(rho / 2 - rho.conj().T / 2) > tolerance:
        raise InputError(f"{subject} but it is not Hermitian. Make rho[j, i] the conjugate of rho[i, j]")
    trace = sum(rho.diagonal().real.tolist())
    if abs(trace - 1) > tolerance:
        raise InputError(f"{subject} but its trace is {trace:.9g}, not 1. Divide it by its trace")
    if (least := np.linalg.eigvalsh(rho)[0]) < -tolerance:
        raise InputError(
            f"{subject} but it has the negative eigenvalue {least:.6g}. "
            "It needs at least |rho[i, j]|^2 <= rho[i, i] rho[j, j]"
        )
    if levels > 2:
        label = f"density matrix with populations {_listed(rho.diagonal().real)}"
        return Initial(label, *eigenmixture(rho, _negligible_weight(rho)))
    half = np.array([rho[0, 1].real, rho[0, 1].imag, rho[1, 1].real / 2 - rho[0, 0].real / 2])
    label = f"density matrix with Bloch vector {_listed(2 * half)}"
    return Initial(label, *_qubit_mixture(half, 0.5 - math.hypot(*half) / trace, rho))
