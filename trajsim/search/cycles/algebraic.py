"""Cycles of two and of three states, found completely from eigenvectors and from the roots of polynomials.

Two states are the ends of a chord through the steady state, along a real eigenvector of A. Three states and
their average, the steady state, lie in a plane that A leaves invariant. On the circle where it cuts the
sphere the jump map is rational of degree 3, so its points of period 3 are the roots of a polynomial of
degree 3^3 - 3 = 24. Polynomials are lists of Decimal coefficients, lowest power first.
"""

from collections.abc import Sequence
from decimal import Decimal
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from trajsim.physics.model.precise import DIGITS, adjugate, basis_around, cross, lift, norm, precisely
from trajsim.physics.model.system import System
from trajsim.search.cycles import Cycle, CycleList

# Newton's method stops at a step this small, which is well above the rounding of DIGITS digits.
_LAST_STEP = Decimal("1e-150")
# Roots still together after so many halvings, 1e-75, are one multiple root that rounding may have split.
_MOST_HALVINGS = 250

# Eigenvalues count as equal if a change of this relative size in A, its rounding, would make them so.
_ROUNDING_OF_A = Decimal("2e-15")
# Lengths that agree to so many digits are equal by symmetry, and the first is taken.
_TIE_DIGITS = 9

# Points this close are the same: far below what a float resolves, far above the error of a multiple root.
_SAME = Decimal("1e-35")
# If the polynomial cancels this far, only the rounding of the model keeps it from vanishing altogether.
_VANISHING = Decimal("1e-13")
# An arbitrary number, which keeps the point at infinity of the variable x away from any symmetric state.
_SKEW = 0.3772156649015329


def _value_and_slope(coefficients: Sequence[Any], x: Decimal) -> tuple[Decimal, Decimal]:
    value = slope = Decimal(0)
    for coefficient in reversed(coefficients):
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def _bracketed_root(coefficients: Sequence[Any], low: Decimal, high: Decimal) -> Decimal:
    """The root between two points of opposite sign, by Newton steps that fall back on bisection."""
    rising = _value_and_slope(coefficients, low)[0] < 0
    x, last = (low + high) / 2, high - low
    while last > _LAST_STEP:
        value, slope = _value_and_slope(coefficients, x)
        if not value:
            break
        low, high = (x, high) if (value < 0) == rising else (low, x)
        step = value / slope if slope else 2 * last
        if not low <= x - step <= high or abs(step) > last / 2:
            step = x - (low + high) / 2
        x, last = x - step, abs(step)
    return x


def _real_roots(coefficients: Sequence[Decimal]) -> list[Decimal]:
    """Every real root. A multiple root counts once.

    They are isolated by bisection in exact integers (Collins and Akritas, "Polynomial real root isolation
    using Descartes' rule of signs"). mpmath's polyroots takes seconds where this takes milliseconds, and
    leaves it to a tolerance to say which roots are real, so it proves no list complete.
    """
    unit = min(abs(c) for c in coefficients if c).scaleb(-DIGITS)
    integers = [int(c / unit) for c in coefficients]
    roots = []
    for sign in (1, -1):
        mirrored = [c * sign**power for power, c in enumerate(integers)]
        roots += [sign * x for x in _unit_roots(mirrored)]
        roots += [sign / x for x in _unit_roots(mirrored[::-1]) if x]
    return roots


def _shifted(coefficients: list[int]) -> list[int]:
    """The coefficients of p(x + 1)."""
    rest, result = coefficients[::-1], []
    while rest:
        rest = list(accumulate(rest))
        result.append(rest.pop())
    return result


def _unit_roots(coefficients: list[int]) -> list[Decimal]:
    """The roots in [0, 1). Each pending polynomial is the given one on an interval, stretched to [0, 1]."""
    roots, pending = [], [(coefficients, 0, 0)]
    while pending:
        local, index, halvings = pending.pop()
        low, high = Decimal(index) / 2**halvings, Decimal(index + 1) / 2**halvings
        if not local[0]:
            roots.append(low)
            pending.append((local[1:], index, halvings))
            continue
        signs = [c > 0 for c in _shifted(local[::-1]) if c]
        changes = sum(a != b for a, b in pairwise(signs))
        if changes == 1 and sum(local) != 0:
            share = _bracketed_root([+Decimal(c) for c in local], Decimal(0), Decimal(1))
            roots.append(low + (high - low) * share)
        elif changes and halvings == _MOST_HALVINGS:
            roots.append(low)
        elif changes:
            left = [c << (len(local) - 1 - power) for power, c in enumerate(local)]
            pending += [(left, 2 * index, halvings + 1), (_shifted(left), 2 * index + 1, halvings + 1)]
    return roots


@precisely()
def real_eigenvectors(A: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """One unit eigenvector for each distinct real eigenvalue, and whether that has a plane of them."""
    A = A / norm(A)
    identity = lift(np.eye(3))
    mean = A.trace() / 3
    A = A - mean * identity
    if norm(A) <= _ROUNDING_OF_A:
        return [(identity[0], True)]

    def singular(value: Decimal) -> bool:
        shifted = A - value * identity
        cofactors = adjugate(shifted)
        return abs(shifted[0] @ cofactors[:, 0]) <= _ROUNDING_OF_A * norm(cofactors)

    # Without its trace, A has the characteristic polynomial x^3 + p x + q.
    p, q = adjugate(A).trace(), -A[0] @ adjugate(A)[:, 0]
    turns = [-(-p / 3).sqrt(), (-p / 3).sqrt()] if p < 0 else []
    if abs(p) <= _ROUNDING_OF_A * norm(A) and singular(Decimal(0)):
        values = [Decimal(0)]
    elif double := [turn for turn in turns if turn * q > 0 and singular(turn)]:
        simple = (-4 * double[0], -double[0])
        values = [double[0], _bracketed_root([q, p, 0, 1], min(simple), max(simple))]
    else:
        values = [
            _bracketed_root([q, p, 0, 1], low, high)
            for low, high in pairwise([Decimal(-2), *turns, Decimal(2)])
            if (low**3 + p * low + q) * (high**3 + p * high + q) < 0
        ]
    return [_null_vector(A - value * identity) for value in values]


def _null_vector(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """A unit vector that a singular matrix sends to zero, and whether there is a plane of them."""
    cofactors = adjugate(matrix)
    if norm(cofactors) <= 2 * _ROUNDING_OF_A * norm(matrix):
        # Of a whole plane, take the direction nearest to a coordinate axis.
        plane = basis_around(max(matrix, key=norm))[:2]
        vector = max(plane.T @ plane, key=lambda row: round(float(norm(row)), _TIE_DIGITS))
        return vector / norm(vector), True
    vector = max(cofactors.T, key=norm)
    return vector / norm(vector), False


@precisely()
def two_state_cycles(qubit: System) -> CycleList:
    """Every two-state cycle, and one member of each family."""
    steady = qubit.precise_steady_bloch
    cycles = []
    for direction, family in real_eigenvectors(qubit.equation.A):
        along = steady @ direction
        reach = (along * along + 1 - steady @ steady).sqrt()
        ends = [steady + (end - along) * direction for end in (reach, -reach)]
        cycles.append(Cycle(np.array(ends), family))
    return CycleList(cycles, True, "The list is complete: it has a scheme for each real eigenvector of A.")


class _Circle:
    """Where an invariant plane cuts the sphere. Its point (p : q) is 2 atan(p/q) from the steady state."""

    def __init__(self, qubit: System, normal: np.ndarray) -> None:
        self.centre = (normal @ qubit.precise_steady_bloch) * normal
        offset = qubit.precise_steady_bloch - self.centre
        first = offset / norm(offset) if norm(offset) > _SAME else basis_around(normal)[0]
        radius = (1 - self.centre @ self.centre).sqrt()
        self.axes = radius * np.array([first, cross(normal, first)])
        # The velocity A r + b within the plane, as a quadratic form in q^2, pq and p^2.
        points = np.array([self.axes[0] - offset, 2 * self.axes[1], -self.axes[0] - offset])
        self.velocity = self.axes @ qubit.equation.A @ points.T / norm(qubit.equation.A)

    def jump(self, p: Any, q: Any) -> tuple[np.ndarray, np.ndarray]:
        """The other end of the chord along the velocity. p and q are coefficients of polynomials."""
        u, v = self.velocity @ np.array([np.convolve(q, q), np.convolve(p, q), np.convolve(p, p)])
        return -np.convolve(v, p) - np.convolve(u, q), np.convolve(v, q) - np.convolve(u, p)

    def orbit(self, p: Decimal, q: Decimal) -> np.ndarray:
        """The Bloch vectors (3, 3) of a point and of the two that it jumps to."""
        points = []
        for _ in range(3):
            points.append(self.centre + np.array([q * q - p * p, 2 * p * q]) @ self.axes / (p * p + q * q))
            (p,), (q,) = self.jump([p], [q])
        return np.array(points)

    def cycles(self) -> list[np.ndarray] | None:
        """Every cycle on the circle, or None if every point lies on one."""
        p, q = lift([0, 1]), lift([1, _SKEW])
        once = self.jump(p, q)
        thrice = self.jump(*self.jump(*once))
        fixed, periodic = (np.convolve(a, q) - np.convolve(b, p) for a, b in (once, thrice))
        if norm(periodic) < _VANISHING * norm(thrice[0]):
            return None
        orbits: list[np.ndarray] = []
        for x in _real_roots(list(polynomial.polydiv(periodic, fixed)[0])):
            orbit = self.orbit(x, q[0] + q[1] * x)
            shifts = [np.roll(orbit, k, axis=0) for k in range(3)]
            if all(np.abs(shifted - known).max() > _SAME for known in orbits for shifted in shifts):
                orbits.append(orbit)
        return orbits


@precisely()
def three_state_cycles(qubit: System) -> CycleList | None:
    """Every cycle, or None for a model so symmetric that its planes or cycles are not isolated."""
    cycles: list[Cycle] = []
    for normal, degenerate in real_eigenvectors(qubit.equation.A.T):
        orbits = None if degenerate else _Circle(qubit, normal).cycles()
        if orbits is None:
            return None
        cycles += map(Cycle, orbits)
    return CycleList(
        cycles, True, "The list is complete: every real root in every invariant plane was isolated."
    )
