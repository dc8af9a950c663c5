"""Solutions of linear equations at many points, for R replicas at once.

Only sums and products of matrices are used. Their rounding does not depend on how the unknowns are scaled,
so a component that is small by nature, such as an infidelity, keeps its relative precision. SciPy's `expm`
solves a linear system, which would lose that. The method is scaling and squaring of a Taylor series (Moler
and Van Loan, "Nineteen dubious ways to compute the exponential of a matrix"). The sampler has exponentials
of its own, so that a fault in either shows in the verdict.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, compress, islice, repeat
from typing import NamedTuple

import numpy as np

from trajsim.inputs.tolerances import TINY
from trajsim.physics.operators import Sparse

TAYLOR_REACH = 0.25  # the most ‖A‖t of a Taylor series,
TAYLOR_TERMS = 13  # whose first missing term is then below 1e-19
_FADED = 2.0**-100  # below this a matrix or a state is rescaled, long before its square underflows
_BATCH = 2**19  # numbers in a batch of points: a few megabytes
# Costs are estimated and never measured, so that the same run always has the same predictions. The figures
# are those of one busy core of a server.
CALL_SECONDS = 2e-6  # of one small NumPy operation
ENTRY_SECONDS = 1e-9  # for each entry of an array that is passed over, or of a matrix that acts on one vector
MULTIPLY_SECONDS = 5e-11  # of one multiplication within a large product
_MOST_SECONDS = 10.0
# Forming the matrix of a map saves time only up to so many entries for each application, and up to this side.
_ENTRIES_A_STEP, _LARGEST_MATRIX = 256, 1024

Rung = tuple[np.ndarray, float]  # a power series of matrices, and ln of a factor that it lacks


class NoPrediction(Exception):
    """An exact calculation would take too long. The message says why."""


def product_seconds(side: int) -> float:
    """About how long one product of real square matrices takes. Small ones are far from full speed."""
    return MULTIPLY_SECONDS * (side + 8) ** 3


@dataclass
class Budget:
    """The estimated seconds that are `left` to a prediction. All its parts draw on the same ones."""

    left: float = _MOST_SECONDS

    def spend(self, seconds: float, what: str, to_come: float = 0.0) -> None:
        """Take so many for a calculation, or give it up unless they are there, and those `to_come` too."""
        if not seconds + to_come <= self.left:
            raise NoPrediction(f"{what} would take too long to solve")
        self.left -= seconds


def require_quick(seconds: float, what: str) -> None:
    """Give up a calculation that is estimated to take this long, if that is more than a whole Budget."""
    Budget().spend(seconds, what)


class AtPoints(NamedTuple):
    """The solution at consecutive points: `values` (R, N, P) times exp(`log_scale`) (P,)."""

    values: np.ndarray
    log_scale: np.ndarray

    def as_matrix(self) -> tuple[np.ndarray, float]:
        """The points as the columns of matrices (R, N, P), and ln of a factor that all of them lack."""
        top = self.log_scale[self.values[0].any(axis=0)].max(initial=self.log_scale.min())
        return self.values * np.exp(np.minimum(self.log_scale - top, 0)), float(top)


def joined(batches: list[AtPoints]) -> AtPoints:
    """Consecutive batches as one."""
    return AtPoints(*(np.concatenate(parts, axis=-1) for parts in zip(*batches, strict=True)))


def batch_length(numbers: int) -> int:
    """How many points, of so many numbers each, make a batch."""
    return max(_BATCH // numbers, 1)


def rescaled(values: np.ndarray, log_scale: np.ndarray) -> AtPoints:
    """The same solution, with the points that have faded brought back to a size near 1."""
    sizes = abs(values[0]).max(axis=0, initial=0)
    if sizes.min() >= _FADED:
        return AtPoints(values, log_scale)
    exponents = np.where(sizes < _FADED, np.frexp(sizes)[1], 0)
    return AtPoints(np.ldexp(values, -exponents), log_scale + exponents * math.log(2))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of two power series of matrices (R, terms, ..., n, n), cut to the length of `right`."""
    result = left[:, :1] @ right
    for power in range(1, min(left.shape[1], right.shape[1])):
        result[:, power:] += left[:, power : power + 1] @ right[:, :-power]
    return result


def padded(series: np.ndarray, terms: int) -> np.ndarray:
    """A power series with zeros added, so that it has at least so many terms."""
    if terms <= series.shape[1]:
        return series
    return np.concatenate([series, np.zeros((len(series), terms - series.shape[1], *series.shape[2:]))], 1)


def mean_exponential(exponent: np.ndarray, terms: int) -> np.ndarray:
    """(exp(A) − 1)/A to so many terms, for a power series A that is within the reach of Taylor's series."""
    one = padded(np.zeros_like(exponent[:, :1]) + np.eye(exponent.shape[-1]), terms)
    mean = one
    for order in range(TAYLOR_TERMS, 1, -1):
        mean = one + product(exponent, mean) / order
    return mean


def ladder(change: np.ndarray, lengths: Iterable[int] = ()) -> Iterator[Rung]:
    """M, M², M⁴, ... for the power series M = 1 + change. Each square has the next of `lengths` as terms."""
    rung, distance = change.copy(), _diagonal(change[:, 0])
    _diagonal(rung[:, 0])[:] = 1 + distance
    return _squares(rung, 0.0, distance, lengths)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def _squares(
    rung: np.ndarray, log_scale: float, distance: np.ndarray | None = None, lengths: Iterable[int] = ()
) -> Iterator[Rung]:
    """A diagonal entry near 1 is carried as its `distance` from 1, which holds a slow rate in full."""
    for terms in chain(lengths, repeat(0)):
        yield rung, log_scale
        earlier, rung, log_scale = rung[:, 0], product(rung, padded(rung, terms)), 2 * log_scale
        if (size := abs(rung[0]).max()) < _FADED:
            exponent = math.frexp(size)[1]
            rung, log_scale = np.ldexp(rung, -exponent), log_scale + exponent * math.log(2)
        if distance is not None and not log_scale:
            returns, diagonal = earlier * earlier.swapaxes(-1, -2), _diagonal(rung[:, 0])
            _diagonal(returns)[:] = distance * (2 + distance)
            distance = diagonal - 1
            near_one = abs(distance) < 0.5
            np.copyto(distance, returns.sum(axis=-1), where=near_one)
            np.copyto(diagonal, 1 + distance, where=near_one)


def _series(matrix: np.ndarray, moments: int) -> np.ndarray:
    """Block-triangular Toeplitz matrices (R, N, N) as power series: their first column of blocks."""
    side = matrix.shape[-1] // moments
    return matrix[..., :side].reshape(len(matrix), moments, side, side)


def reachable(links: Sparse | np.ndarray, start: np.ndarray) -> np.ndarray:
    """Which N unknowns can ever differ from zero, given those at the `start` and links (N, N) ≥ 0 among them.

    A slow mode of the rest must set no scale.
    """
    reached = start != 0
    while not reached.all() and (more := (links @ reached > 0) & ~reached).any():
        reached |= more
    return reached


class Exponential:
    """exp(At) for any t up to `longest`, as a product of the rungs exp(A·h·2^j) and one Taylor series.

    Each point takes at most one product for each bit of its time, so errors do not pile up along a grid.

    Args:
        matrix: A, (R, N, N).
        longest: The latest time.
        moments: A is block-triangular Toeplitz, with so many blocks a side. Then one column of blocks is
            enough to compute, and all moments share their rounding, which so cancels from a variance.
        reached: (N,), the unknowns to follow. By default all.
    """

    def __init__(
        self, matrix: np.ndarray, longest: float, moments: int = 1, reached: np.ndarray | None = None
    ) -> None:
        reached = np.ones(matrix.shape[-1], bool) if reached is None else reached
        self._matrix = matrix * (reached & reached[:, None])
        norm = abs(self._matrix[0]).sum(axis=0).max() + TINY
        self._step = 2.0 ** math.floor(math.log2(TAYLOR_REACH / norm))
        small = _series(self._matrix * self._step, moments)
        change = product(small, mean_exponential(small, moments))
        change[:, 0] -= np.diag(~reached[: small.shape[-1]])  # so that the others vanish, and set no scale
        self._rungs = list(islice(ladder(change), max(math.frexp(longest / self._step)[1], 0)))

    def apply(self, start: AtPoints, times: np.ndarray) -> AtPoints:
        """exp(At) for each of the times (P,), applied to that point of `start`."""
        steps = np.floor(times / self._step)
        values, log_scale = _climb(self._rungs, start, steps)
        rest = times - steps * self._step
        if rest.any():
            term = values
            for order in range(1, TAYLOR_TERMS + 1):
                term = self._matrix @ term * (rest / order)
                values = values + term
        return AtPoints(values, log_scale)

    def solution(self, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The same for one start (R, N), as plain numbers (P, R, N)."""
        values, log_scale = self.apply(AtPoints(start[..., None].repeat(len(times), -1), 0 * times), times)
        return np.moveaxis(values * np.exp(log_scale), -1, 0)


def _climb(rungs: list[Rung], start: AtPoints, steps: np.ndarray) -> AtPoints:
    """Apply to each point the rungs that the binary digits of its number of steps select."""
    values, log_scale = start
    digits = np.floor(steps / 2.0 ** np.arange(len(rungs))[:, None]) % 2 == 1
    for (rung, log_rung), taken in compress(zip(rungs, digits, strict=True), digits.any(axis=1)):
        onward = product(rung, values.reshape(*rung.shape[:3], -1))
        values = np.where(taken, onward.reshape(values.shape), values)
        if log_rung:
            values, log_scale = rescaled(values, log_scale + taken * log_rung)
    return rescaled(values, log_scale)


def powers(matrix: AtPoints, start: AtPoints, exponents: np.ndarray, moments: int) -> AtPoints:
    """A matrix, given as the batch of its columns, raised to each point's own power and applied to it."""
    values, log_scale = matrix.as_matrix()
    rungs = islice(_squares(_series(values, moments), log_scale), math.frexp(exponents.max())[1])
    return _climb(list(rungs), start, exponents)


def forms_matrix(size: int, count: int) -> bool:
    """Whether `iterate` turns a map of so many unknowns into a matrix, to apply it so many times."""
    return size * size <= _ENTRIES_A_STEP * count and size <= _LARGEST_MATRIX


def iterate(step: Callable[[np.ndarray], np.ndarray], start: np.ndarray, count: int) -> Iterator[AtPoints]:
    """The start (R, N, 1) and what 1, ..., count − 1 applications of a linear map make of it."""
    size, length = start.shape[1], batch_length(start.size)
    batch = rescaled(start, np.zeros(1))
    if not forms_matrix(size, count):
        for first in range(0, count, length):
            points = []
            for _ in range(min(length, count - first)):
                points.append(batch)
                batch = rescaled(step(batch.values), batch.log_scale)
            yield joined(points)
        return
    power = step(np.broadcast_to(np.eye(size), (len(start), size, size)))
    squares = _squares((power * reachable(power[0] != 0, start[0, :, 0]))[:, None], 0.0)
    power, log_power = next(squares)
    while (done := len(batch.log_scale)) < min(count, length):
        later = rescaled(power[:, 0] @ batch.values, batch.log_scale + log_power)
        batch = joined([batch, later])
        power, log_power = next(squares)
    for first in range(0, count, done):
        yield AtPoints(batch.values[..., : count - first], batch.log_scale[: count - first])
        if first + done < count:
            batch = rescaled(power[:, 0] @ batch.values, batch.log_scale + log_power)
