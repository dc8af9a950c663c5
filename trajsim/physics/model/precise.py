"""The Bloch equation in 200-digit arithmetic, on NumPy arrays of Decimal.

A weakly driven atom is mixed only at order eps^4, and its ensembles differ at order eps^2. Floats
would lose both to cancellation, so the few small formulas that decide them are evaluated here.
"""

# Decimal rather than mpmath: every Qubit comes through here, Decimal is written in C and multiplies these
# matrices four times as fast, and importing mpmath takes about as long as a whole three-state search.

import contextlib
import decimal
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

# The hardest task is the polynomial of three-state cycles. Its roots lie a power of eps apart, and its
# coefficients cancel to far higher powers. So many digits tell the roots apart for any mixed steady state.
DIGITS = 200
_CONTEXT = decimal.Context(prec=DIGITS, rounding=decimal.ROUND_HALF_EVEN, Emin=-999_999, Emax=999_999)
# Rounding the entries of a pure or degenerate model perturbs it at second order, about 1e-32.
_NEGLIGIBLE = Decimal("1e-26")
# An arbitrary direction, along which no symmetry of a model is likely to lie.
_GENERAL_DIRECTION = (0.8414709848078965, 0.4161468365471424, 0.2794154981989259)


@contextlib.contextmanager
def precisely() -> Iterator[None]:
    """Run a decorated function with DIGITS digits, whatever decimal context the caller has."""
    with decimal.localcontext(_CONTEXT):
        yield


def lift(values: ArrayLike) -> np.ndarray:
    """Real floats as Decimals, exactly."""
    array = np.asarray(values, dtype=float)
    return np.array([Decimal.from_float(x) for x in array.flat], dtype=object).reshape(array.shape)


def norm(array: np.ndarray) -> Decimal:
    """The root of the sum of all squared entries."""
    return Decimal((array * array).sum()).sqrt()


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The cross product along the last axis."""
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def adjugate(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a 3x3 matrix times its determinant, which exists for a singular one too."""
    return cross(matrix[[1, 2, 0]], matrix[[2, 0, 1]]).T


def basis_around(axis: np.ndarray) -> np.ndarray:
    """Rows of a right-handed orthonormal basis whose last is along `axis`, and continuous in it.

    The first row points in an arbitrary direction, so that no symmetric state lies exactly along it.
    """
    third = axis / norm(axis)
    first = cross(lift(_GENERAL_DIRECTION), third)
    first = first / norm(first)
    return np.array([first, cross(third, first), third])


def _pauli_parts(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real and imaginary coefficients of (1, sigma_x, sigma_y, sigma_z), each of shape (L, 4)."""
    a, b, c, d = lift(operators.real).reshape(-1, 4).T
    p, q, r, s = lift(operators.imag).reshape(-1, 4).T
    return np.array([a + d, b + c, q - r, d - a]).T / 2, np.array([p + s, q + r, c - b, s - p]).T / 2


@dataclass(frozen=True)
class BlochEquation:
    """The equation dr/dt = A r + b of a qubit's Bloch vector, in Decimals.

    Attributes:
        A: The matrix, (3, 3).
        b: The constant term, (3,).
        real: Real parts of each jump operator's coefficients of (1, sigma_x, sigma_y, sigma_z), (L, 4).
        imag: Their imaginary parts.
        steady: The steady Bloch vector (3,), or None if it is not unique.
        minor: The smaller eigenvalue of the steady state, or 0 if that is only the rounding of the model.
    """

    A: np.ndarray
    b: np.ndarray
    real: np.ndarray
    imag: np.ndarray
    steady: np.ndarray | None
    minor: Decimal


@precisely()
def bloch_equation(H: np.ndarray, operators: np.ndarray) -> BlochEquation:
    """The Bloch equation of a Hamiltonian (2, 2) and jump operators (L, 2, 2).

    A jump operator (p + i q).sigma adds 2 (p p^T + q q^T - |p|^2 - |q|^2) to A and 4 p x q to b.
    A Hamiltonian h.sigma adds the rotation 2 h x r.
    """
    real, imag = _pauli_parts(operators)
    p, q = real[:, 1:], imag[:, 1:]
    # The trace of a jump operator acts as a Hamiltonian.
    field = _pauli_parts(H)[0][0, 1:] - (real[:, 0] @ q - imag[:, 0] @ p)
    identity = lift(np.eye(3))
    spread = p.T @ p + q.T @ q
    A = 2 * (spread - spread.trace() * identity + cross(field, identity).T)
    b = 4 * cross(p, q).sum(axis=0)
    inverse = adjugate(A)
    determinant = A[0] @ inverse[:, 0]
    if spread.trace() == 0 or abs(determinant) <= _NEGLIGIBLE * spread.trace() * norm(A) ** 2:
        return BlochEquation(A, b, real, imag, None, Decimal(0))
    steady = -(inverse @ b) / determinant
    minor = (1 - norm(steady)) / 2
    return BlochEquation(A, b, real, imag, steady, minor if minor > _NEGLIGIBLE else Decimal(0))
