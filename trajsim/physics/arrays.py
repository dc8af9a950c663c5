"""Checked conversion of what users pass into arrays, and the Pauli matrices of our basis."""

import contextlib
import math
import numbers
import reprlib
from typing import Any, NoReturn

import numpy as np

from trajsim.errors import InputError


def frozen(array: Any) -> np.ndarray:
    """A read-only copy, safe to hand out from an immutable object."""
    result = np.array(array, order="C")
    result.flags.writeable = False
    return result


# Index 0 is the ground state, and Bloch z = +1 is the excited state.
SIGMA = frozen(np.array([[0, 1], [0, 0]], dtype=complex))
PAULI = frozen([[[0, 1], [1, 0]], [[0, 1j], [0 - 1j, 0]], [[-1, 0], [0, 1]]])

# Beyond this factor from 1, products of a few rates leave the range of a float.
RATE_LIMIT = 1e60


class Immutable:
    """Base of objects that cache what they derive, and so must never change."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one to set {name}")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def _set(self, **values: Any) -> None:
        vars(self).update({k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in values.items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)


def shown(value: Any) -> str:
    """A short, one-line form of a value for an error message."""
    return " ".join(reprlib.repr(value.tolist() if hasattr(value, "tolist") else value).split())


def _dense(value: Any) -> Any:
    """Replace every Qobj and sparse matrix in nested lists by its array."""
    if isinstance(value, list | tuple):
        return [_dense(item) for item in value]
    for method in ("full", "toarray"):
        if callable(getattr(value, method, None)) and hasattr(value, "shape"):
            return getattr(value, method)()
    return value


def as_array(value: Any, name: str, expected: str) -> np.ndarray:
    """A new finite complex array of any shape. `expected` describes a good value."""
    try:
        array = np.asarray(_dense(value))
        if array.dtype.kind not in "iufcO" or any(x is None or isinstance(x, str) for x in array.flat):
            raise TypeError
        array = np.array(array, dtype=complex, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be {expected}, but got {shown(value)}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity: {shown(value)}. Give finite numbers")
    return array


def as_operator(value: Any, name: str) -> np.ndarray:
    """One operator, of shape (2, 2)."""
    array = as_array(value, name, "a 2x2 matrix of numbers")
    if array.shape != (2, 2):
        raise InputError(f"{name} must be a 2x2 matrix, but got shape {array.shape}: {shown(array)}")
    return array


def as_operators(value: Any, name: str) -> np.ndarray:
    """One operator or a list of them, possibly empty, with shape (L, 2, 2)."""
    expected = "a 2x2 matrix of numbers or a list of them"
    array = as_array(value, name, expected)
    if array.shape not in ((0,), (2, 2)) and array.shape[1:] != (2, 2):
        raise InputError(f"{name} must be {expected}, but got shape {array.shape}: {shown(array)}")
    return array.reshape(-1, 2, 2)


def as_real(value: Any, name: str) -> float:
    """A finite real number."""
    number = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(number, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            if math.isfinite(number):
                return float(number)
    raise InputError(f"{name} must be a finite real number, but got {shown(value)}")


def is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def largest(array: np.ndarray) -> float:
    """The largest real or imaginary part in size: a norm that cannot overflow."""
    return float(np.max(np.abs([array.real, array.imag]), initial=0.0))


def shannon_entropy(probabilities: np.ndarray) -> float:
    """In bits, with full relative precision also when one probability is nearly 1."""
    rest = [p for p in sorted(probabilities)[:-1] if p > 0]
    nats = sum(-p * math.log(p) for p in rest) - (1 - sum(rest)) * math.log1p(-sum(rest))
    return abs(float(nats)) / math.log(2)
