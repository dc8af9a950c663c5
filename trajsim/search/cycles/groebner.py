"""Cycles by the paper's exact route: as the real solutions of polynomial systems, through Groebner bases.

An atom with a lowering operator gets the equations of its amplitudes, which share nothing with the
fast search. For other jump operators those swell beyond reach, so they get the Bloch equations, for
three states in one invariant plane at a time.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from trajsim.errors import InputError, import_extra
from trajsim.physics.model.precise import basis_around, cross, lift, norm, precisely
from trajsim.physics.model.system import System
from trajsim.search.cycles import Cycle, CycleList
from trajsim.search.cycles.algebraic import real_eigenvectors

_BITS = 1024  # of the eigenvalues: about 300 digits, of which a solution keeps half
_KEPT_DIGITS = 150
_SAME_EIGENVALUE = 1e-100  # well above the error of those digits, and far below any true gap
# A fraction may differ from the float that it stands for by two roundings.
_FLOAT_ERROR = Fraction(4, 10**16)
_NOISE = 1e-40  # what high precision leaves of a zero, among coefficients of order 1
# Weights of a linear form that takes different values at different solutions.
_WEIGHTS = (101, 37, -59, 83, 19, -71)

# Rounding a lowering operator's entries changes |b| at second order only, about 1e-32.
_LOWERING = Decimal("1e-29")


class QuotientRing:
    """Polynomials modulo `equations(*variables)`, which have rational coefficients, as in Appendix B.

    A degrevlex Groebner basis gives a basis of monomials for this ring. Multiplication by a polynomial is a
    matrix on it. Its eigenvalues are the polynomial's values at the solutions of the equations, and its left
    eigenvectors are the monomials' values there. Everything up to the eigenvalues is exact.
    """

    def __init__(self, unknowns: int, equations: Callable[..., Sequence[Any]]) -> None:
        self._flint = flint = import_extra("flint", "exact", "method='groebner'")
        # FLINT scales a remainder by an unknown factor. A spare variable carries that factor along.
        self._ring = flint.fmpz_mpoly_ctx.get(("x", unknowns + 1), "degrevlex")
        *self.variables, self._spare = self._ring.gens()
        unscaled = flint.fmpq_mpoly_ctx.get(("x", unknowns + 1), "degrevlex").gens()[:-1]
        system = flint.fmpz_mpoly_vec([self._integral(f) for f in equations(*unscaled)], self._ring)
        self.basis = system.buchberger_naive().autoreduction()
        self.monomials = self._standard_monomials()

    def _integral(self, polynomial: Any) -> Any:
        scale = math.lcm(*(int(coefficient.q) for coefficient in polynomial.coeffs()))
        return self._ring.from_dict({power: (c * scale).p for power, c in polynomial.terms()})

    def _standard_monomials(self) -> list[tuple[int, ...]]:
        """The exponents that no leading term divides, by rising degree."""
        leading = [tuple(map(int, polynomial.monomial(0))) for polynomial in self.basis]
        count = len(self.variables)
        if not all(any(power[i] == sum(power) for power in leading) for i in range(count)):
            raise InputError(
                "method='groebner' needs finitely many solutions, but this model's equations have a "
                "continuous family of real or complex ones. Use method='fast'"
            )
        found, level = [], {(0,) * (count + 1)}
        while level := {m for m in level if not any(all(map(int.__le__, lead, m)) for lead in leading)}:
            found += sorted(level, key=lambda m: m[::-1])
            level = {(*m[:i], m[i] + 1, *m[i + 1 :]) for m in level for i in range(count)}
        return found

    def _remainders(self, polynomials: Sequence[Any]) -> Any:
        """A matrix with each polynomial's remainder as a row, in the basis of `monomials`."""
        rows = []
        for polynomial in polynomials:
            terms = (polynomial - self._spare).reduction_primitive_part(self.basis).to_dict()
            scale = -terms[self._spare.monomial(0)]
            rows.append([self._flint.fmpq(terms.get(power, 0), scale) for power in self.monomials])
        return self._flint.fmpq_mat(rows)

    def multiplication(self, polynomial: Any) -> Any:
        """The paper's m_f: column j is the remainder of the polynomial times monomial j."""
        products = [polynomial * self._ring.from_dict({power: 1}) for power in self.monomials]
        return self._remainders(products).transpose()

    def real_solutions(self, equivalents: Callable[[list[Any]], Sequence[Any]]) -> list[list[Decimal]]:
        """Each real solution once, leaving out those that `equivalents` lists for an earlier one."""
        if not self.monomials:
            return []
        flint = self._flint
        form = sum(w * x for w, x in zip(_WEIGHTS, self.variables, strict=False))
        matrix, reading = self.multiplication(form).transpose(), self._remainders(self.variables)
        characteristic, solutions = matrix.charpoly().numer(), []
        with flint.ctx.workprec(_BITS):
            values = [root.real.mid() for root, _ in characteristic.complex_roots() if root.imag.is_zero()]
            while values:
                vector = self._eigenvector(matrix, values.pop())
                solution = [(x / vector[0, 0]).mid() for x in (flint.arb_mat(reading) * vector).entries()]
                solutions.append([Decimal(x.str(_KEPT_DIGITS, radius=False, more=True)) for x in solution])
                for other in equivalents(solution):
                    taken = sum(w * x for w, x in zip(_WEIGHTS, other, strict=False))
                    values = [v for v in values if not abs(v - taken) < _SAME_EIGENVALUE * (1 + abs(v))]
        return solutions

    def _eigenvector(self, matrix: Any, value: Any) -> Any:
        """One step of inverse iteration, which is enough when the eigenvalue is known so precisely."""
        arb_mat, size = self._flint.arb_mat, len(self.monomials)
        with self._flint.ctx.workprec(3 * _BITS):
            shifted = arb_mat(matrix) - (value + self._flint.arb(2) ** -_BITS) * arb_mat(size, size, 1)
            start = arb_mat(size, 1, [1 + (7 * k * k) % 31 for k in range(size)])
            return shifted.mid().solve(start, algorithm="approx")


def _rational(value: Decimal) -> Any:
    """The simplest fraction within rounding of a number, so that 0.25 stays exactly at its fold."""
    exact, limit = Fraction(value) if abs(value) > _NOISE else Fraction(0), 1
    while abs((simple := exact.limit_denominator(limit)) - exact) > abs(exact) * _FLOAT_ERROR:
        limit *= 4
    return import_extra("flint", "exact", "method='groebner'").fmpq(simple.numerator, simple.denominator)


@precisely()
def exact_cycles(qubit: System, size: int) -> CycleList:
    """Every cycle of `size` states, for one channel and a size of 2 or 3."""
    channels = len(qubit.operators)
    if size > 3 or channels > 1:
        raise InputError(
            f"method='groebner' covers one channel and 2 or 3 states, but got {channels} "
            f"channel{'s' * (channels > 1)} and {size} states. Use method='fast'"
        )
    A, b = qubit.equation.A, qubit.equation.b
    # |b| reaches half the total decay rate only for a lowering operator, in whatever basis.
    lowering = 1 + 2 * norm(b) / A.trace() < _LOWERING
    orbits = _of_atom(A, b, size) if lowering else _of_bloch_equation(A, qubit.precise_steady_bloch, size)
    cycles = [Cycle(np.array([r / norm(r) for r in orbit])) for orbit in orbits]
    return CycleList(
        cycles, True, "The list is complete: it holds every real solution of the Groebner basis."
    )


def _of_atom(A: np.ndarray, b: np.ndarray, size: int) -> list[np.ndarray]:
    """The cycles of a driven atom in any basis. A state is psi_0/psi_1 = x + iy, and a click adds 1/mu."""
    axis = -b / norm(b)
    field = np.array([A[2, 1] - A[1, 2], A[0, 2] - A[2, 0], A[1, 0] - A[0, 1]]) / (2 * norm(b))
    drive = field - (field @ axis) * axis
    basis = np.array([drive / norm(drive), cross(axis, drive) / norm(drive), axis])
    epsilon, detuning = _rational(norm(drive)), _rational(field @ axis)

    def equations(*unknowns: Any) -> list[Any]:
        system = []
        for k in range(size):
            x, y, next_x, next_y = (unknowns * 2)[2 * k : 2 * k + 4]
            # conj(mu) = u + iv = (1/2 + i detuning) w + i epsilon (w^2 - 1)/2 holds w = x + iy still.
            u = x / 2 - detuning * y - epsilon * x * y
            v = y / 2 + detuning * x + epsilon * (x * x - y * y - 1) / 2
            system += [(next_x - x) * u + (next_y - y) * v - 1, (next_x - x) * v - (next_y - y) * u]
        return system

    orbits = []
    ring = QuotientRing(2 * size, equations)
    for solution in ring.real_solutions(lambda s: [s[2 * k :] + s[: 2 * k] for k in range(1, size)]):
        x, y = np.array(solution).reshape(size, 2).T
        orbits.append(np.array([2 * x, 2 * y, 1 - x * x - y * y]).T @ basis)
    return orbits


def _of_bloch_equation(A: np.ndarray, steady: np.ndarray, size: int) -> list[np.ndarray]:
    normals = real_eigenvectors(A.T)
    if any(degenerate for _, degenerate in normals):
        raise InputError(
            "method='groebner' needs isolated solutions, but this model's A has a plane of eigenvectors, "
            "which gives continuous families. Use method='fast'"
        )
    spaces = [lift(np.eye(3))] if size == 2 else [basis_around(normal)[:2] for normal, _ in normals]
    return [
        steady + offsets @ space
        for space in spaces
        for offsets in _in_space(space @ A @ space.T / norm(A), space @ steady, 1 - steady @ steady, size)
    ]


def _vector(items: Iterable[Any]) -> np.ndarray:
    """An array of polynomials, which np.array would take for sequences of terms."""
    return np.fromiter(items, dtype=object)


def _in_space(matrix: np.ndarray, centre: np.ndarray, mixedness: Decimal, size: int) -> list[np.ndarray]:
    """Each cycle's offsets s_k from the steady state. The unknowns are s_0 and the rates kappa_k."""
    exactly = np.vectorize(_rational, otypes=[object])
    A, r, dimension = exactly(matrix), exactly(centre), len(centre)

    def times(number: Any, vector: np.ndarray) -> np.ndarray:
        return _vector(number * x for x in vector)

    def equations(*unknowns: Any) -> list[Any]:
        s, kappa = _vector(unknowns[:dimension]), unknowns[dimension:]
        u = A @ s
        # s_0 and s_1 = s_0 + u/kappa_0 lie on the sphere.
        system = [s @ (s + 2 * r) - _rational(mixedness), 2 * kappa[0] * (u @ (s + r)) + u @ u]
        if size == 2:
            return [*system, *(u + times(sum(kappa), s))]
        # The cycle closes if the product of the three 1 + A/kappa_k is 1, which fixes the trace and the
        # determinant of A. The state s_2 = s_0 + w/(kappa_0 kappa_1) must lie on the sphere too.
        pairs = kappa[0] * kappa[1] + kappa[1] * kappa[2] + kappa[2] * kappa[0]
        w = A @ u + times(kappa[0] + kappa[1], u)
        closing = [sum(kappa) + A.trace(), pairs - (A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0])]
        return [*closing, *system, 2 * kappa[0] * kappa[1] * (w @ (s + r)) + w @ w]

    def later_starts(solution: list[Any], matrix: np.ndarray) -> list[list[Any]]:
        starts = [solution]
        for _ in range(size - 1):
            s, kappa = _vector(starts[-1][:dimension]), starts[-1][dimension:]
            starts.append([*(s + times(1 / kappa[0], matrix @ s)), *kappa[1:], kappa[0]])
        return starts

    rounded = np.vectorize(lambda x: Decimal(int(x.p)) / int(x.q), otypes=[object])(A)
    solutions = QuotientRing(dimension + size, equations).real_solutions(lambda s: later_starts(s, A)[1:])
    return [np.array(later_starts(solution, rounded))[:, :dimension] for solution in solutions]
