"""Checked conversion of what users pass into arrays, and the types of those arguments."""

import contextlib
import math
import numbers
import reprlib
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import PRINTED, ROUNDING, SINGLE_ROUNDING

# Beyond this factor from 1, products of a few rates leave the range of a float.
RATE_LIMIT = 1e60


class Qobj(Protocol):
    """A QuTiP operator or state. It is known by its method, since trajsim does not depend on QuTiP."""

    def full(self) -> np.ndarray:
        """The dense array."""


class Sparse(Protocol):
    """A SciPy sparse matrix or array."""

    def toarray(self) -> np.ndarray:
        """The dense array."""


Operator: TypeAlias = ArrayLike | Qobj | Sparse
"""A (D, D) matrix."""

Operators: TypeAlias = Operator | Sequence[Operator]
"""One (D, D) matrix, or a list of them."""

State: TypeAlias = str | ArrayLike | Qobj | Sparse | Sequence[tuple[Any, Any]]
"""A name, a ket (D,), a density matrix (D, D), (ket, weight) pairs, or a qubit's Bloch vector (3,)."""

States: TypeAlias = State | Sequence[State]
"""A list of pure states, or a single one."""

Observables: TypeAlias = Mapping[str, str | Operator] | Sequence[str | Operator] | str | Operator
"""Operators, or names of operators: one, a list, or a mapping from the names to report them under."""

Seed: TypeAlias = int | np.integer | np.random.SeedSequence
"""A whole number from 0 to 2**64 - 1, or a SeedSequence from which one is derived."""


def shown(value: object) -> str:
    """A short, one-line form of a value for an error message."""
    if isinstance(value, np.ndarray) and value.ndim:
        value = value[(slice(reprlib.aRepr.maxlist + 1),) * value.ndim]
    elif _is_packed(value):
        return f"a {type(value).__name__} of shape {shape_of(value)}"
    return " ".join(reprlib.repr(value.tolist() if hasattr(value, "tolist") else value).split())


def _is_packed(value: object) -> bool:
    """Whether this is a Qobj, a sparse matrix or a constant QobjEvo."""
    unpacks = hasattr(value, "full") or hasattr(value, "toarray") or getattr(value, "isconstant", False)
    return hasattr(value, "shape") and unpacks


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether this is a list, a tuple, or an array of objects, in which QuTiP returns several Qobj."""
    of_objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    return of_objects or isinstance(value, list | tuple)


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists going by their first items, without converting anything."""
    if is_list(value) or (isinstance(value, Sequence) and not isinstance(value, str | bytes | memoryview)):
        return (len(value), *(shape_of(value[0]) if len(value) else ()))
    if hasattr(value, "__array__") and not (hasattr(value, "shape") or isinstance(value, type)):
        return np.shape(value)
    shape = getattr(value, "shape", ())
    return tuple(shape) if isinstance(shape, tuple) else ()


def require_few_levels(levels: int, name: str) -> None:
    """Refuse a state or an operator of more levels than trajsim simulates."""
    if levels > limits.LEVELS:
        raise InputError(
            f"{name} has {levels:,} levels, but the limit is {limits.LEVELS}, since operators are held as "
            "dense matrices. Truncate the model, or use a solver for large systems such as QuTiP's mcsolve"
        )


def _dense(value: Any, name: str) -> Any:
    """Replace every Qobj and sparse matrix in nested lists by its array."""
    if is_list(value):
        return [item if isinstance(item, float) else _dense(item, name) for item in value]
    if not _is_packed(value):
        return value
    if getattr(value, "issuper", False) or getattr(value, "isoperket", False):
        raise InputError(
            f"{name} is a superoperator, such as a Liouvillian, or a vectorised operator. Trajectories need "
            "operators and states: give the Hamiltonian and the jump operators that it was built from"
        )
    require_few_levels(max(value.shape), name)
    if hasattr(value, "toarray"):
        return value.toarray()
    return (value if hasattr(value, "full") else value(0)).full()


def as_array(value: object, name: str, expected: str) -> np.ndarray:
    """A new finite complex array of any shape. `expected` describes a good value."""
    try:
        array = np.asarray(_dense(value, name))
        kind = array.dtype.kind
        if kind not in "iufcO" or (kind == "O" and any(x is None or isinstance(x, str) for x in array.flat)):
            raise TypeError
        array = np.array(array, dtype=complex, order="C")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{name} must be {expected}, but got {shown(value)}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity: {shown(value)}. Give finite numbers")
    return array


def varies_in_time(value: object) -> bool:
    """Whether this is a function, a QobjEvo, or holds a pair [operator, coefficient] as QuTiP takes them."""
    if not is_list(value):
        return callable(value) and not _is_packed(value)
    if len(value) == 2 and len(shape_of(value[0])) == 2:
        coefficient = value[1]
        if isinstance(coefficient, str) or len(shape_of(coefficient)) == 1:
            return True
    return any(map(varies_in_time, value))


def require_constant(value: object, name: str) -> None:
    """Refuse operators that depend on time."""
    if varies_in_time(value):
        raise InputError(
            f"{name} depends on time, but only the H and c of a System may. Give a pulse as one of "
            "their terms, [operator, f]"
        )


def summed(value: Any, name: str) -> Any:
    """The sum of a list of constant terms, which is how QuTiP takes a Hamiltonian. Other values pass."""
    require_constant(value, name)
    if not (is_list(value) and len(shape_of(value)) == 3):
        return value
    return as_operators(value, name, shape_of(value)[-1]).sum(axis=0)


def as_operator(value: object, name: str, levels: int = 2) -> np.ndarray:
    """One operator, of shape (D, D) for D `levels`."""
    return _as_matrices(value, name, levels, several=False)


def as_operators(value: object, name: str, levels: int | None = 2) -> np.ndarray:
    """One operator, a list of them or None, with shape (L, D, D).

    With `levels=None` the operators themselves say what D is, and it is 2 if there are none.
    """
    if value is None or shape_of(value) == (0,):
        return np.zeros((0, levels or 2, levels or 2), complex)
    levels = levels or max((2, *shape_of(value)[-1:]))
    return _as_matrices(value, name, levels, several=True).reshape(-1, levels, levels)


def _as_matrices(value: object, name: str, levels: int, several: bool) -> np.ndarray:
    require_few_levels(levels, name)
    if several or hasattr(value, "isconstant"):  # a function in place of a kick need not be one of time
        require_constant(value, name)
    expected = f"a {levels}x{levels} matrix of numbers" + " or a list of them" * several
    listed = several and is_list(value) and len(shape_of(value)) == 3
    for index, item in enumerate(value if listed and is_list(value) else [value]):
        shape = shape_of(item)
        fits = shape[-2:] == (levels, levels) and len(shape) <= 2 + several
        # A superoperator is refused as such, below.
        if shape and not fits and not getattr(item, "issuper", False):
            which = f" for {name}[{index}]" if listed else ""
            raise InputError(f"{name} must be {expected}, but got shape {shape}{which}: {shown(item)}")
    array = as_array(value, name, expected)
    if not array.ndim:
        raise InputError(f"{name} must be {expected}, but got {shown(value)}")
    return array


def allowed_error(array: np.ndarray, tolerance: float) -> float:
    """`tolerance`, or that of single precision if every entry is a single-precision number.

    The entries decide and not the dtype, which a Qobj or a list has already widened.
    """
    with np.errstate(over="ignore", under="ignore"):
        single = (array.astype(np.complex64) == array).all()
    return max(tolerance, SINGLE_ROUNDING) if single else tolerance


def as_hermitian(matrix: np.ndarray, tolerance: float, rate: float) -> np.ndarray | None:
    """The Hermitian part of a Hamiltonian, or None if the rest is more than `tolerance` or single rounding.

    A large energy excuses no more than its rounding in other entries, unless that is nothing beside the decay
    `rate`.
    """
    rest, size = abs(matrix / 2 - matrix.conj().T / 2), largest(matrix) / 2
    unequal = matrix[rest > 0].view(float).tolist()
    typed = all(float(f"{x:.6g}") == x for x in unequal)  # single precision holds 1 and 0.25 by chance
    rounding = ROUNDING if typed else allowed_error(matrix, ROUNDING)
    tolerance = allowed_error(matrix, tolerance)
    own = tolerance * abs(matrix / 2) + rounding * size + PRINTED * rate
    if rest.max() > tolerance * size or (rate and (rest > own).any()):
        return None
    return matrix if (matrix == matrix.conj().T).all() else matrix / 2 + matrix.conj().T / 2


def scalar(value: Any) -> Any:
    """The Python number or text in a NumPy scalar or an array without axes. Other values pass unchanged."""
    return value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value


def _is_real(number: object) -> bool:
    return not isinstance(number, bool) and isinstance(number, numbers.Real | Decimal)


def as_real(value: object, name: str) -> float:
    """A finite real number."""
    number = scalar(value)
    if _is_real(number):
        with contextlib.suppress(OverflowError, ValueError):
            if math.isfinite(number):
                return float(number)
    raise InputError(f"{name} must be a finite real number, but got {shown(value)}")


def as_between(value: object, name: str, least: float, most: float) -> float:
    """A real number in a range."""
    if not least <= (number := as_real(value, name)) <= most:
        raise InputError(f"{name} must lie between {least:g} and {most:g}, but got {number:g}")
    return number


def as_count(value: object, name: str, least: int, most: int, advice: str = "") -> int:
    """A whole number in a range. A float such as 1e6 will do, and so will `numpy.array(10)`."""
    number = scalar(value)
    if _is_real(number):
        with contextlib.suppress(OverflowError, ValueError):
            whole = math.floor(number)
            if whole == number and least <= whole <= most:
                return whole
    fault = f"{name} must be a whole number from {least} to {most:,}, but got {shown(value)}"
    raise InputError(f"{fault}. {advice}" if advice else fault)


def is_integer(value: object) -> bool:
    """Whether this is an integer of Python's or NumPy's, and not a truth value."""
    number = scalar(value)
    return isinstance(number, int) and not isinstance(number, bool)


def largest(array: np.ndarray) -> float:
    """The largest real or imaginary part in size: a norm that cannot overflow."""
    return float(np.max(np.abs([array.real, array.imag]), initial=0.0))
