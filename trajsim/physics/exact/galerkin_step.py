"""One step of the delay equation, by the discontinuous Galerkin method.

See Baccouch, "The discontinuous Galerkin finite element method for ordinary differential equations".
Within a step, ρ and f are Legendre series, held as (N, terms) for the N unknowns of `time_clock`. Their
interval runs from 0 to 1. A series is a row, and matrices act on it from the right.
"""

import math
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import eval_legendre

from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import CALL_SECONDS, ENTRY_SECONDS, MULTIPLY_SECONDS, product
from trajsim.physics.operators import Sparse, sparse_blocks

_PIVOT = 0.1  # a diagonal entry this large beside its column is kept as the pivot, which keeps factors sparse


def legendre_values(positions: np.ndarray, terms: int) -> np.ndarray:
    """(terms, P): the Legendre polynomials of the interval from 0 to 1."""
    return eval_legendre(np.arange(terms)[:, None], 2 * positions.clip(0, 1) - 1)


def projection(terms: int, low: float, high: float, scale: float, offset: float) -> np.ndarray:
    """The matrix from the series of p(s) to that of: p(scale·s + offset) for low < s < high, else 0."""
    nodes, weights = _quadrature(terms)
    positions = low + (high - low) * nodes
    weighted = legendre_values(positions, terms) * weights * (high - low)
    weighted *= 2 * np.arange(terms)[:, None] + 1
    return legendre_values(scale * positions + offset, terms) @ weighted.T


@cache
def _quadrature(terms: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(terms)
    return (nodes + 1) / 2, weights / 2


@cache
def integration(terms: int) -> np.ndarray:
    """The matrix from a series to that of its integral from 0, cut so that the value at 1 stays exact."""
    integral = legendre.legint(np.eye(terms), lbnd=-1, scl=0.5).T
    integral[:, -2] += integral[:, -1]
    return integral[:, :-1]


class DelayEquation:
    """dρ/dt = generator·ρ + arriving − g, with arriving = starting·ρ + onward·g and g(t) = ends·f(t − τ).

    f is the part of `arriving` in stages with a timer. The matrices are sparse, and of shape (N, N).

    Args:
        master: The master equation.
        replica: Which of its replicas this is.
        ends: exp(𝓛τ) in each stage with a timer, dense and by moment and timer, (moments, T, d, d).

    Attributes:
        generator: All that starts no timer.
        starting: The clicks that start a timer.
        onward: The timeouts, from the stage that they end into the next.
        durations: (N,), τ for each unknown.
        delays: Each different τ, with its unknowns.
    """

    def __init__(self, master: MasterEquation, replica: int, ends: np.ndarray) -> None:
        machine, (source, destination, restarts) = master.machine, master.links
        stages, timers = np.arange(machine.stages), np.flatnonzero(machine.has_timer)
        same = np.eye(len(ends))
        counted = same + np.eye(len(ends), k=-1)  # a click also adds each moment to the next

        def matrix(moments: np.ndarray, blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Sparse:
            return sparse.kron(moments, sparse_blocks(blocks, rows, columns, machine.stages), "csr")

        def clicks(links: np.ndarray) -> Sparse:
            return matrix(counted, master.clicks[replica, links], destination[links], source[links])

        starts = restarts & machine.has_timer[destination]
        self.master, self.ends, self.starting = master, ends, clicks(starts)
        self.generator = matrix(same, master.within[replica], stages, stages) + clicks(~starts)
        self.onward = matrix(same, master.timeouts[replica, timers], machine.on_timeout[timers], timers)
        self.durations = np.tile(machine.durations.repeat(master.levels**2), len(ends))
        self.has_timer, taus = np.isfinite(self.durations), np.unique(machine.durations[timers])
        self.delays = [(tau, np.flatnonzero(self.durations == tau)) for tau in taus]

    def timeouts(self, delayed: np.ndarray) -> np.ndarray:
        """g (N, terms), given f(t − τ). Dense products are many times quicker than sparse ones."""
        leaving, timed = np.zeros_like(delayed), delayed[self.has_timer]
        by_timer = timed.reshape(1, *self.ends.shape[:3], -1)
        leaving[self.has_timer] = product(self.ends[None], by_timer).reshape(timed.shape)
        return leaving


class Step:
    """The equations of a step of the given length. They are solved by iteration, so it must be short.

    Args:
        equation: Whose step it is.
        length: The time that it spans.
        terms: Of each series.
        reach: ‖𝓛‖ times the length.
        chain: The most timeouts in a row.
    """

    def __init__(self, equation: DelayEquation, length: float, terms: int, reach: float, chain: int) -> None:
        self._equation, self.length, self._integral = equation, length, length * integration(terms)
        # Of a timer that is shorter than the step, part of f(t − τ) comes from the step itself.
        self._late = [
            (rows, projection(terms, tau / length, 1, 1, -tau / length))
            for tau, rows in equation.delays
            if tau < length
        ]
        self._chain = chain if self._late else 0
        self._passes = int(8 + 12 * math.sqrt(reach))  # after which reach^n/n! is below 1e-16

    def _pass_seconds(self, chain: int) -> float:
        equation, terms = self._equation, len(self._integral)
        within = equation.generator.nnz + equation.starting.nnz + 8 * len(equation.durations)
        timeouts = (equation.onward.nnz + 8 * len(equation.durations)) * ENTRY_SECONDS
        timeouts += 4 * equation.ends.size * MULTIPLY_SECONDS
        calls = 12 + chain * (20 + 4 * len(self._late))
        return calls * CALL_SECONDS + terms * (within * ENTRY_SECONDS + chain * timeouts)

    @cached_property
    def seconds(self) -> float:
        """About how long `solve` takes."""
        return self._passes * self._pass_seconds(self._chain) + self._pass_seconds(1) + 150 * CALL_SECONDS

    @property
    def pace(self) -> float:
        """The same for each unit of time."""
        return self.seconds / self.length

    def rise(self, position: float) -> np.ndarray:
        """The series that stands for a jump from 0 to 1, so far (from 0 to 1) into the step."""
        terms = len(self._integral)
        impulse = legendre_values(np.array([position]), terms)[:, 0] * (2 * np.arange(terms) + 1)
        return impulse @ integration(terms)

    def _leaving(self, earlier: np.ndarray, starting: np.ndarray) -> np.ndarray:
        """g, given the part of f(t − τ) that comes from earlier steps, and f in this one."""
        delayed = earlier.copy()
        for rows, late in self._late:
            delayed[rows] += starting[rows] @ late
        return self._equation.timeouts(delayed)

    def solve(self, known: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """ρ and f (2, N, terms), given ρ as it would be without any flow, and f(t − τ) from earlier steps."""
        equation, rho = self._equation, known
        leaving = equation.timeouts(earlier)
        onward = equation.onward @ leaving
        for _ in range(self._passes):
            clicking = equation.starting @ rho
            for _ in range(self._chain):
                leaving = self._leaving(earlier, clicking + onward)
                onward = equation.onward @ leaving
            rho = known + (equation.generator @ rho + clicking + (onward - leaving)) @ self._integral
        return np.array([rho, (clicking + onward) * equation.has_timer[:, None]])


def likely_entries(equation: MasterEquation, terms: int) -> float:
    """About how many the factors of a LongStep have. Those of the graph of the stages show how they fill."""
    machine, (source, destination, _) = equation.machine, equation.links
    graph = np.eye(machine.stages) * 2 * machine.stages
    graph[destination, source] += 1
    graph[machine.on_timeout, np.arange(machine.stages)] += 1
    return float(splu(sparse.csc_array(graph)).nnz * (equation.levels**2 * terms) ** 2)


class LongStep(Step):
    """A step of any length, whose equations are factorised once for all such steps.

    Attributes:
        entries: The number of entries in its factors, which sets its cost.
    """

    def __init__(self, equation: DelayEquation, length: float, terms: int) -> None:
        super().__init__(equation, length, terms, 0, 0)
        machine, size, same = equation.master.machine, equation.master.size, np.eye(terms)
        timers = np.flatnonzero(machine.has_timer)
        ends = sparse_blocks(equation.ends[0], timers, timers, machine.stages)

        def spread(matrix: Sparse, within_step: np.ndarray) -> Sparse:
            return sparse.kron(matrix[:size, :size], within_step.T, "csr")

        at_once = sparse.csr_array((size * terms,) * 2)  # the timeouts of timers that start within this step
        for rows, late in self._late:
            at_once += spread((ends * np.isin(np.arange(size), rows)).tocsr(), late)

        # The moments have the same diagonal block, and those of higher order do not act on the lower.
        integral, one = self._integral, sparse.eye_array(size * terms)
        net = spread(equation.onward - sparse.eye_array(len(equation.durations)), integral) @ at_once
        restarting = spread((equation.onward * equation.has_timer[:, None]).tocsr(), same) @ at_once
        system = [
            [one - spread(equation.generator + equation.starting, integral), -net],
            [-spread(equation.starting, same), one - restarting],
        ]
        self._factors = splu(sparse.block_array(system, format="csc"), diag_pivot_thresh=_PIVOT)
        self.entries = self._factors.nnz

    @cached_property
    def seconds(self) -> float:
        """About how long `solve` takes."""
        passes = len(self._equation.ends) + 1
        return passes * (2 * self._pass_seconds(1) + 3 * self.entries * ENTRY_SECONDS) + 150 * CALL_SECONDS

    def solve(self, known: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """As for any step. Each pass solves for one more moment, and refines the one before it."""
        equation, size = self._equation, self._equation.master.size
        series, terms = np.zeros((2, *known.shape)), known.shape[1]
        for moment in range(len(known) // size + 1):
            leaving = self._leaving(earlier, series[1])
            arriving = equation.starting @ series[0] + equation.onward @ leaving
            rate = equation.generator @ series[0] + arriving - leaving
            implied = known + rate @ self._integral, arriving * equation.has_timer[:, None]
            residual = np.array(implied) - series
            active = slice(max(moment - 1, 0) * size, (moment + 1) * size)
            by_moment = residual[:, active].reshape(2, -1, size * terms).swapaxes(0, 1)
            change = self._factors.solve(by_moment.reshape(len(by_moment), -1).T).T.reshape(by_moment.shape)
            series[:, active] += change.swapaxes(0, 1).reshape(2, -1, terms)
        return series
