"""Qubit states: kets, Bloch vectors, and the forms in which users give them."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.arrays import PAULI, as_array, frozen, largest, shown

if TYPE_CHECKING:
    from trajsim.physics.qubit import Qubit

# How far a typed-in trace, length or eigenvalue may be off: about eight digits.
_TOLERANCE = 1e-7
_AXES = {
    sign + axis: np.eye(3)[index] * int(sign + "1") + 0.0 for index, axis in enumerate("xyz") for sign in "+-"
}
_NAMED = {"excited": _AXES["+z"], "ground": _AXES["-z"], "plus": _AXES["+x"], "minus": _AXES["-x"], **_AXES}
_FORMS = (
    f"a name ({', '.join(_NAMED)}, steady, mixed, random), a ket [ground, excited], "
    "a Bloch vector [x, y, z] or a 2x2 density matrix"
)


def ket_to_bloch(ket: np.ndarray) -> np.ndarray:
    """The Bloch vectors (..., 3) of unit kets (..., 2)."""
    return np.einsum("...i,aij,...j->...a", np.conj(ket), PAULI, ket).real + 0.0


def bloch_to_ket(bloch: np.ndarray) -> np.ndarray:
    """The unit kets (..., 2) along Bloch vectors (..., 3), with a real, non-negative excited amplitude."""
    x, y, z = np.moveaxis(np.asarray(bloch, dtype=float), -1, 0)
    across = np.hypot(x, y)
    along = np.hypot(across, z) + np.abs(z)
    large, small = np.array([along, across]) / np.hypot(along, across)
    divisor = np.where(across > 0, across, 1.0)
    phase = np.where(across > 0, x / divisor + 1j * (y / divisor), 1.0)
    return np.stack([phase * np.where(z < 0, large, small), np.where(z < 0, small, large)], axis=-1) + 0.0


def frame(ket: np.ndarray) -> np.ndarray:
    """The unitaries (..., 2, 2) whose columns are a unit ket v and the ket w orthogonal to it."""
    ket = np.asarray(ket, dtype=complex)
    return np.stack([ket, np.stack([-ket[..., 1].conj(), ket[..., 0].conj()], axis=-1)], axis=-1)


def mixture(bloch: np.ndarray, minor: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenstates and weights of the state along `bloch` whose smaller eigenvalue is `minor`."""
    axis = bloch / largest(bloch) if bloch.any() else _AXES["-z"]
    if minor <= 0:
        return bloch_to_ket(axis[None]), np.ones(1)
    return bloch_to_ket(np.array([axis, -axis])), np.array([1 - minor, minor])


def density(kets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The density matrix of a mixture of unit kets."""
    return np.einsum("n,ni,nj->ij", weights, kets, kets.conj())


@dataclass(frozen=True, eq=False)
class Initial:
    """Each trajectory starts in one of `kets`, drawn with `weights`, or if `uniform` anywhere at random."""

    label: str
    kets: np.ndarray
    weights: np.ndarray
    uniform: bool = False

    def __post_init__(self) -> None:
        vars(self).update(kets=frozen(self.kets), weights=frozen(self.weights))


def as_initial(value: Any, qubit: "Qubit", name: str = "initial") -> Initial:
    """Read a state given as a name, a ket, a Bloch vector or a density matrix."""
    if isinstance(value, Initial):
        return value
    if isinstance(value, str):
        return _from_name(value, qubit, name)
    array = as_array(value, name, _FORMS)
    if array.shape in ((2,), (2, 1)):
        ket = _unit(array.ravel(), name)
        return Initial(f"ket {_listed(ket)}", ket[None], np.ones(1))
    if array.shape in ((3,), (3, 1)):
        return _from_bloch(array.ravel(), name)
    if array.shape == (2, 2):
        return _from_density(array, name)
    hint = ". A row could be a bra: give a flat list or a column" if array.shape == (1, 2) else ""
    raise InputError(f"{name} must be {_FORMS}, but got shape {array.shape}: {shown(array)}{hint}")


def as_kets(values: Any, qubit: "Qubit", name: str) -> np.ndarray:
    """Read a list of pure states into unit kets of shape (K, 2)."""
    if not isinstance(values, list | tuple | np.ndarray) or getattr(values, "ndim", 1) == 0:
        values = [values]
    if len(values) and all(np.isscalar(item) and not isinstance(item, str) for item in values):
        values = [values]
    kets = []
    for index, value in enumerate(values):
        state = as_initial(value, qubit, f"{name}[{index}]")
        if state.weights[0] < 1 - 1e-4:
            raise InputError(
                f"{name}[{index}] must be a pure state, but {shown(value)} is mixed. "
                "Give a ket or a Bloch vector of length 1"
            )
        kets.append(state.kets[0])
    return np.array(kets, dtype=complex).reshape(-1, 2)


def _listed(values: np.ndarray) -> str:
    return "[" + ", ".join(f"{x:.4g}" if x.imag else f"{x.real:.4g}" for x in values + 0.0) + "]"


def _from_name(text: str, qubit: "Qubit", name: str) -> Initial:
    key = text.strip().lower().replace("−", "-")
    if key in _NAMED:
        return Initial(key, *mixture(_NAMED[key], 0.0))
    if key == "steady":
        return Initial(key, *qubit._steady_mixture)
    if key == "mixed":
        return Initial(key, *mixture(np.zeros(3), 0.5))
    if key in ("random", "uniform"):
        return Initial("random", *mixture(np.zeros(3), 0.5), uniform=True)
    raise InputError(f"{name} must be {_FORMS}, but got {text!r}")


def _unit(ket: np.ndarray, name: str) -> np.ndarray:
    size = largest(ket)
    if size == 0:
        raise InputError(f"{name} is the zero ket {_listed(ket)}. Give at least one non-zero amplitude")
    # A ket that is already of unit length keeps its bits, so that saved states come back unchanged.
    if size < 2 and abs(math.hypot(*ket.real, *ket.imag) - 1) < 1e-15:
        return ket
    parts = ket.view(float) / size
    return (parts / math.hypot(*parts)).view(complex)


def _from_bloch(vector: np.ndarray, name: str) -> Initial:
    if largest(vector.imag) > 1e-12:
        raise InputError(
            f"{name} has three entries, so it is a Bloch vector and must be real, but got {_listed(vector)}. "
            "A ket has two entries"
        )
    length = math.hypot(*vector.real)
    if length > 1 + _TOLERANCE:
        raise InputError(
            f"{name} is a Bloch vector of length {length:.9g}, longer than 1: {_listed(vector)}. "
            "Divide it by its length for the pure state in that direction"
        )
    minor = (1 - length) / 2
    return Initial(f"Bloch vector {_listed(vector)}", *mixture(vector.real, minor if minor > 1e-15 else 0.0))


def _from_density(rho: np.ndarray, name: str) -> Initial:
    subject = (
        f"{name} is the 2x2 matrix {shown(rho if rho.imag.any() else rho.real)}, read as a density matrix,"
    )
    if largest(rho / 2 - rho.conj().T / 2) > _TOLERANCE:
        raise InputError(f"{subject} but it is not Hermitian. Make rho[1, 0] the conjugate of rho[0, 1]")
    trace = float(rho[0, 0].real) + float(rho[1, 1].real)
    if abs(trace - 1) > _TOLERANCE:
        raise InputError(f"{subject} but its trace is {trace:.9g}, not 1. Divide it by its trace")
    half = np.array([rho[0, 1].real, rho[0, 1].imag, rho[1, 1].real / 2 - rho[0, 0].real / 2])
    minor = 0.5 - math.hypot(*half) / trace
    if minor < -_TOLERANCE:
        raise InputError(
            f"{subject} but it has the negative eigenvalue {minor:.6g}. "
            "It needs |rho[0, 1]|^2 <= rho[0, 0] rho[1, 1]"
        )
    label = f"density matrix with Bloch vector {_listed(2 * half)}"
    return Initial(label, *mixture(half, minor if minor > 1e-15 else 0.0))
