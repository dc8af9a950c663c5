"""exp(At)·x as a series of Chebyshev polynomials of A, for a generator that is too large to square.

These are the Faber polynomials of an ellipse that holds most of A's spectrum, and take far fewer terms than
Taylor's series. Its half axes are the fastest rate a and the widest spread of frequencies b. With its
capacity γ = (a + b)/2 and δ = (a − b)/(a + b):

    F₀ = 2,    F₁ = (A + a)/γ,    F_{k+1} = F₁F_k − δF_{k−1}

The series converges whatever the ellipse. Its terms do not depend on t, so they are computed first, and
then show how far they reach.

A is applied without a dense matrix of D⁴ entries: as a sparse matrix where the operators are sparse, as they
mostly are in the laboratory basis, and otherwise by products of the operators themselves. Of the highest
moment only the trace is read, and only the clicks change that, so nothing else of it is followed.
"""

from collections.abc import Callable

import numpy as np

from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import CALL_SECONDS, ENTRY_SECONDS, product_seconds
from trajsim.physics.exact.simpler_machines import needs_frames
from trajsim.physics.operators import (
    Entries,
    adjoint,
    joined_entries,
    less_mean_frequency,
    sandwich_entries,
    to_hermitian,
    to_real,
)

_FEWEST_TERMS, _TERMS_A_REACH = 18, 3.0  # a step of length t takes about the first, plus the second times γt
_MOST_TERMS, _MOST_NUMBERS = 128, 2**24  # of one step: more would gain little, or take more than 130 MB
_REACHES = np.geomspace(0.25, 128, 100)  # the γt that are tried for a step. Any A allows the first
_TOLERANCE = 1e-14  # of one step, relative to the trace, for the last terms and for the rounding of all
_ROUNDING = 1e-16  # of one term
_SLOWEST = 1e-100  # stands for the capacity of a system in which nothing happens
_LAST = 2  # terms that only the first replica has, so that the scatter shows what the series leaves out
_MOST_ENTRIES = 5e6  # of the sparse matrix, which takes 250 MB while it is put together

Derivative = Callable[[np.ndarray], np.ndarray]


def series_seconds(equation: MasterEquation, moments: int, end: float, stops: float, points: int) -> float:
    """About how long it takes to reach the time `end`, with so many stops and points on the way."""
    terms = _TERMS_A_REACH * sum(equation.scales) / 2 * end + _FEWEST_TERMS * (stops + 1)
    return terms * _term_seconds(equation, moments) + points * _point_seconds(equation)


def _term_seconds(equation: MasterEquation, moments: int) -> float:
    return min(_derivative_seconds(equation, moments)) + 10 * CALL_SECONDS


def _point_seconds(equation: MasterEquation) -> float:
    summing = equation.replicas * _MOST_TERMS * (equation.size / 20 + 20) * ENTRY_SECONDS
    return equation.point_seconds + summing


class Series:
    """The terms F_k·x of one step after another, for the unknowns x (R, N, 1) of `time_clock`."""

    def __init__(self, equation: MasterEquation, moments: int) -> None:
        self._equation, self._moments = equation, moments
        frequency, rate = equation.scales
        self._capacity = (rate + frequency) / 2 + _SLOWEST
        self._delta = rate / self._capacity - 1
        self._first = derivative(equation, moments, rate, self._capacity)
        numbers, self._seconds = equation.replicas * moments * equation.size, _term_seconds(equation, moments)
        self._room = np.empty((min(max(_MOST_NUMBERS // numbers, _FEWEST_TERMS), _MOST_TERMS), numbers))
        self._tried = self._coefficients(_REACHES, len(self._room))
        self._parts = [0, 1] if needs_frames(equation.machine) else [0]

    def _coefficients(self, reaches: np.ndarray, terms: int) -> np.ndarray:
        """(P, terms), for each γt. They are Bessel functions, from the continued fraction of their ratios."""
        ratios, scaled = np.zeros((terms + 1, len(reaches))), self._delta * reaches
        for k in range(terms - 1, 0, -1):
            np.divide(reaches, k + scaled * ratios[k + 1], out=ratios[k])
        ratios[0] = 1
        coefficients = ratios[:-1].cumprod(axis=0).T
        coefficients[:, 0] = 1 / 2
        return coefficients / (coefficients @ (1 + self._delta ** np.arange(terms)))[:, None]  # exp(0) is 1

    def expand(self, unknowns: np.ndarray, wanted: float) -> float:
        """Begin a step at these unknowns. Gives its length, which is at most the one `wanted`."""
        reach = wanted * self._capacity
        terms = self._room[: int(min(_FEWEST_TERMS + _TERMS_A_REACH * reach, len(self._room)))]
        self._equation.budget.spend(len(terms) * self._seconds, self._equation.subject)
        terms[0], terms[1] = 2 * unknowns.ravel(), self._first(unknowns.ravel())
        for before, last, term in zip(terms, terms[1:], terms[2:], strict=False):
            np.multiply(before, -self._delta, out=term)
            term += self._first(last)
        self._terms = terms.reshape(len(terms), len(unknowns), -1).transpose(1, 2, 0)
        # Each length that is tried stands for those just below it.
        tried = self._tried[: np.searchsorted(_REACHES, reach) + 1]
        good = np.logical_and.accumulate(self._precise(tried)).sum()
        return min(wanted, _REACHES[max(good - 1, 0)] / self._capacity)

    def _precise(self, coefficients: np.ndarray) -> np.ndarray:
        """For each row of coefficients: whether each moment is precise, and its part off the target too."""
        levels, count = self._equation.levels, self._terms.shape[-1]
        followed = max(self._moments - 1, 1)
        blocks = self._terms[0].T.reshape(count, self._moments, -1, levels, levels)[:, :followed]
        parts = [blocks[..., first:, first:] for first in self._parts]
        sizes = np.sqrt(np.hstack([np.einsum("kmsij,kmsij->km", part, part) for part in parts]))
        traces = np.hstack([np.einsum("kmsii->km", part) for part in parts])
        last = abs(coefficients[:, count - _LAST :]).sum(axis=1, keepdims=True) * sizes.max(axis=0)
        errors = last + _ROUNDING * abs(coefficients[:, :count]) @ sizes
        return np.all(errors <= _TOLERANCE * abs(coefficients[:, :count] @ traces), axis=1)

    def at(self, times: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Within the step: the `condensed` unknowns at the times (P,), and all of them at its `end`."""
        equation = self._equation
        equation.budget.spend(len(times) * _point_seconds(equation), equation.subject)
        reaches = np.append(times, end) * self._capacity
        coefficients = equation.disturbed(self._coefficients(reaches, self._terms.shape[-1])[None])
        coefficients[1:, :, -_LAST:] = 0
        condensed = coefficients[:, :-1] @ equation.condensed(self._terms).swapaxes(1, 2)
        return condensed.swapaxes(1, 2), self._terms @ coefficients[:, -1, :, None]


def derivative(equation: MasterEquation, moments: int, shift: float = 0.0, unit: float = 1.0) -> Derivative:
    """x → (A + shift)·x / unit for the generator A, and the R·moments·S·d unknowns as one vector."""
    sparse, dense = _derivative_seconds(equation, moments)
    return (_by_entries if sparse < dense else _by_products)(equation, moments, shift, unit)


def _derivative_seconds(equation: MasterEquation, moments: int) -> tuple[float, float]:
    """About how long one application takes: as a sparse matrix, and by products."""
    machine, followed = equation.machine, max(moments - 1, 1)
    jumps = np.count_nonzero(equation.part(machine.jumps).view(float), axis=(2, 3))
    drift = np.count_nonzero(equation.part(machine.generators).view(float))
    entries = (equation.replicas + followed - 1) * (2 * drift * equation.levels + 1.5 * (jumps**2).sum())
    products = equation.replicas * followed * machine.stages * (2 * len(machine.names) + 1)
    passes = 8 * equation.replicas * moments * equation.size * ENTRY_SECONDS
    return (
        passes + 5 * CALL_SECONDS + (entries * ENTRY_SECONDS if entries <= _MOST_ENTRIES else np.inf),
        4 * passes + 30 * CALL_SECONDS + 5 * products * product_seconds(equation.levels),
    )


def _by_entries(equation: MasterEquation, moments: int, shift: float, unit: float) -> Derivative:
    """The entries are put together in NumPy, since SciPy's sums would take longer than the series."""
    from scipy import sparse

    machine, size, side, one = equation.machine, equation.size, equation.levels**2, np.eye(equation.levels)
    seen: list[Entries] = []
    unseen: list[Entries] = []
    for stage, generator in enumerate(less_mean_frequency(equation.part(machine.generators))):
        here = stage * side
        unseen += [
            sandwich_entries(-generator, one, here, here),
            sandwich_entries(one, -generator, here, here),
        ]
        for channel, jump in enumerate(equation.part(machine.jumps[stage])):
            there = machine.following[stage, channel] * side
            (seen if machine.detected[channel] else unseen).append(sandwich_entries(jump, jump, there, here))
    whole, clicks = (
        joined_entries(seen + unseen),
        joined_entries([*seen, sandwich_entries(0 * one, one, 0, 0)]),
    )
    on_diagonal = equation.trace[clicks[1] % side] > 0  # all clicks are counted in the first population
    counting = clicks[0][on_diagonal], 0 * clicks[1][on_diagonal], clicks[2][on_diagonal]

    everything = np.arange(equation.replicas * moments * size)
    blocks: list[tuple[Entries, int, int]] = [((0 * everything + shift, everything, everything), 0, 0)]
    for replica in range(equation.replicas):
        # The variance needs no error bound, so the other replicas follow the trace of nρ alone.
        followed, first = max(moments - 1, 1) if replica == 0 else 1, replica * moments
        blocks += [(whole, first + n, first + n) for n in range(followed)]
        blocks += [(clicks, first + n, first + n - 1) for n in range(1, followed)]
        blocks += [(counting, first + followed, first + followed - 1)] * (moments > 1)
    values, *where = joined_entries(
        [(x, i + row * size, j + column * size) for (x, i, j), row, column in blocks]
    )
    matrix = sparse.csr_array((values / unit, np.array(where, np.int32)), shape=(len(everything),) * 2)
    others = matrix.data[matrix.indptr[moments * size] :]
    others[:] = equation.disturbed(others[None])[-1]
    return lambda unknowns: matrix @ unknowns


def _by_products(equation: MasterEquation, moments: int, shift: float, unit: float) -> Derivative:
    machine, followed = equation.machine, max(moments - 1, 1)
    drift = less_mean_frequency(equation.part(machine.generators))
    generators = equation.disturbed(drift[None, None] / unit)
    jumps = equation.disturbed(equation.part(machine.jumps)[None, None] / np.sqrt(2 * unit))
    adjoints = np.ascontiguousarray(adjoint(jumps))
    arrives = np.arange(machine.stages)[:, None] == machine.following.ravel()
    arrivals = np.concatenate([arrives, arrives & np.tile(machine.detected, machine.stages)]).astype(float)

    def apply(unknowns: np.ndarray) -> np.ndarray:
        rho = to_hermitian(unknowns.reshape(equation.replicas, moments, machine.stages, -1)[:, :followed])
        flows = (jumps @ rho[:, :, :, None] @ adjoints).reshape(*rho.shape[:2], arrives.shape[1], -1)
        arrived = (arrivals @ flows.view(float)).view(complex).reshape(*rho.shape[:2], 2, *rho.shape[2:])
        half = np.zeros((len(rho), moments, *rho.shape[2:]), complex)
        half[:, :followed] = arrived[:, :, 0] - generators @ rho
        half[:, 1:] += arrived[:, : moments - 1, 1]
        return to_real(half + adjoint(half)).ravel() + shift / unit * unknowns

    return apply
