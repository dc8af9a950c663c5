"""The master equation of the system and the monitor's memory, with each detector's clicks set apart:

    dρ/dt = (𝓛₀ + Σ 𝒥_m)ρ

A factor on 𝒥_m counts the clicks of detector m (Landi, Kewming, Mitchison and Potts, "Current fluctuations
in open quantum systems"). ρ is a real vector, as in `physics.operators`, with a block for each stage.

What a stage with a timer holds depends on the time since it was entered. Trajectories that entered it
together, at the start or at the click from which delays are measured, form a *pulse*. That lies in the
stage's own block, and moves on exactly at the timeout. The others are spread over that time, as a Legendre
series in further blocks. So the equation has a constant matrix, and only that series is an approximation.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property

import numpy as np
from scipy import linalg, sparse

from trajsim.inputs.tolerances import OPERATOR_ROUNDING, ROUNDING, TINY
from trajsim.physics.exact import propagators
from trajsim.physics.exact.propagators import NoPrediction, product_seconds, require_quick
from trajsim.physics.operators import Sparse, sparse_drift, sparse_steady_state, sparse_superoperator
from trajsim.physics.taylor import STEP_REACH, USUAL_TERMS, taylor_step
from trajsim.physics.wiring import SAME_TIME, Wiring

_MOST_ENTRIES = 5e6  # of the sparse matrices, and
_MOST_UNKNOWNS = 5000  # of a steady state: each takes some seconds
_MOST_TIMEOUTS = 1000  # of a pulse, which timers that run in a loop keep alive
_ENTRY_SECONDS, _RESULT_SECONDS = 1.5e-9, 1e-7  # for an entry of a sparse product, and a number of the result
# A timer's Legendre series has the fewest terms, and one more for each radian that the state turns through
# meanwhile. Up to the spare terms are added for its kinks, as far as all timers' spare unknowns allow.
_FEWEST_TERMS, _SPARE_TERMS, _SPARE_UNKNOWNS = 5, 20, 80
ROUGHER = 0.7  # a second equation has this share of those terms, and its solution shows their error
_LONG_SECONDS = 5.0  # rather than spend these on exponentials, an equation that settles is tried by steps
_BATCH = 2**18  # entries of the dense matrices that are exponentiated together

Start = tuple[np.ndarray, int, float]  # a state, the stage in which its pulse began, and how long ago
# From a state (R, K, n) at some time of the run, to those after each of P further times.
Propagator = Callable[[np.ndarray, float, np.ndarray], Iterable[np.ndarray]]
_Evolution = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the same for a constant matrix, at any time


class ClickEquation:
    """The equation of a Wiring, whose S stages each have so many `terms` (S,) of a Legendre series.

    Attributes:
        silent: 𝓛₀, in which nothing clicks.
        clicks: 𝒥_m for each of the M detectors.
        first_clicks: The same for a click at t = 0, so that a timer which it starts holds a pulse.
        trace: The row that takes the trace.
        is_pulse: Which unknowns belong to a pulse.
        by_stage: (S, B), which of the B blocks add up to each stage's part of ρ.
    """

    def __init__(self, wiring: Wiring, terms: np.ndarray) -> None:
        self.wiring, self._side = wiring, wiring.levels**2
        stages, blocks = np.arange(wiring.stages), wiring.stages + terms.sum()
        filled = np.count_nonzero(wiring.event_operators, axis=(2, 3)) ** 2
        entries = filled.sum(axis=1) + 2 * wiring.levels * np.count_nonzero(wiring.generators, axis=(1, 2))
        if entries @ (1 + terms) + self._side * terms @ terms > _MOST_ENTRIES:
            raise NoPrediction(f"the equation of {blocks * self._side:,} unknowns is too large")

        # For each block: its stage, whether it belongs to a series, and its order in that.
        owner, in_series = np.append(stages, stages.repeat(terms)), np.arange(blocks) >= len(stages)
        order = np.concatenate([0 * stages, *map(np.arange, terms)])
        # For each stage, as rows over the blocks: its own block, its series, and where a new entry goes.
        own, series = np.eye(len(stages), blocks), (owner == stages[:, None]) & in_series
        entry = np.where(terms[:, None] > 0, series * (-1) ** order, own)
        self.by_stage = (own + series) * (order == 0)  # the first term of a series is its integral
        self.trace = np.kron(order == 0, np.eye(wiring.levels).ravel())
        self.is_pulse = np.repeat(wiring.has_timer[owner] & ~in_series, self._side)

        def routed(routes: np.ndarray) -> Sparse:
            """The matrix that adds routes[a, b] times block b to block a."""
            return sparse.kron(sparse.coo_array(routes), sparse.eye_array(self._side), "csr")

        # Ageing, by the discontinuous Galerkin method on one interval. `at_end` is what times out.
        at_end = (2 * order + 1) / np.where(in_series, wiring.durations[owner], np.inf)
        lag, turns = order[:, None] - order, wiring.timeout_jumps[owner]
        ageing = series[owner].T * at_end * np.where((lag > 0) & (lag % 2 == 1), 1, -1)
        turn, onward = sparse_superoperator(turns, turns), wiring.on_timeout[owner]
        self._timeouts = routed(own[onward].T * ~in_series) @ turn
        self.silent = sparse_drift(wiring.generators[owner]) + routed(ageing)
        self.silent += routed(entry[onward].T * at_end) @ turn

        self.clicks = [sparse.csr_array(turn.shape) for _ in wiring.shares.T]
        self.first_clicks = self.clicks.copy()
        for channel, shares in enumerate(wiring.shares):
            jump = sparse_superoperator(*[wiring.jumps[owner, channel]] * 2)
            restarts, following = wiring.restarts[owner, channel], wiring.following[owner, channel]
            flow, first = (
                routed(np.where(restarts, into[following].T * (order == 0), np.eye(blocks))) @ jump
                for into in (entry, own)
            )
            if not wiring.detected[channel]:
                self.silent += flow
            for m in np.flatnonzero(shares):
                self.clicks[m] = self.clicks[m] + shares[m] * flow
                self.first_clicks[m] = self.first_clicks[m] + shares[m] * first

    def in_stage(self, block: np.ndarray, stage: int) -> Start:
        """The state that has just entered one stage with this block."""
        return np.kron(np.eye(len(self.trace) // self._side)[stage], block), stage, 0.0

    def has_pulse(self, states: np.ndarray) -> np.ndarray:
        """Whether states (..., n) hold a pulse that matters."""
        return (abs(states[..., self.is_pulse]) > OPERATOR_ROUNDING * abs(states).max()).any(axis=-1)

    def by_pulse(self, state: np.ndarray) -> Iterator[Start]:
        """Parts that add up to the state, each with the one stage in which it may hold a pulse."""
        stages = np.where(self.is_pulse, np.arange(len(state)) // self._side, 0)
        return ((state * (stages == stage), stage, 0.0) for stage in np.unique(stages[state != 0]))

    @cached_property
    def steady(self) -> np.ndarray:
        """The steady state."""
        kept = np.flatnonzero(~self.is_pulse)
        if len(kept) > _MOST_UNKNOWNS:
            raise NoPrediction(f"the steady state of {len(kept):,} unknowns would take too long to solve")
        state = sparse_steady_state(sum(self.clicks, self.silent)[kept][:, kept], self.trace[kept])
        if state is None:
            raise NoPrediction("the model has no unique steady state")
        return np.bincount(kept, state, len(self.trace))

    def evolve(self, factors: np.ndarray, start: Start, times: np.ndarray, haste: float = 1) -> np.ndarray:
        """The solution of R equations dρ/dt = (𝓛₀ + f + Σ f_m 𝒥_m)ρ, whose factors are power series.

        Args:
            factors: (R, K, 1 + M), K terms of f and of each f_m. Complex ones have only one term.
            start: The state at t = 0.
            times: (P,), in order.
            haste: The calculation may take so many times less than one usually may.

        Returns:
            (R, K, n, P), the terms of the state at each time.
        """
        shape = (*factors.shape[:2], len(self.trace))
        require_quick(haste * _RESULT_SECONDS * math.prod(shape) * len(times), "the equation")
        states = np.fromiter(self.follow(factors, start, times, haste), (factors.dtype, shape), len(times))
        return np.moveaxis(states, 0, -1)

    def follow(
        self, factors: np.ndarray, start: Start, times: np.ndarray, haste: float
    ) -> Iterator[np.ndarray]:
        """The same one time after another, so that the early ones stand if NoPrediction ends it."""
        (rho, stage, since), advance = start, self._propagator(factors, start, times, haste)
        state, now, timeout = np.zeros((*factors.shape[:2], len(rho)), factors.dtype), 0.0, -since
        state[:, 0] = rho
        while True:
            timeout += self.wiring.durations[stage] if self.has_pulse(state).any() else math.inf
            if timeout >= SAME_TIME * since:  # or else it came before the start
                due, times = np.split(times, [np.searchsorted(times, timeout * (1 - SAME_TIME))])
                stops = np.append(due, timeout) if len(times) else due
                states = iter(advance(state, since + now, (stops - now).clip(0)))
                yield from itertools.islice(states, len(due))
                if not len(times):
                    return
                state, now = self._timed_out(next(states), stage), timeout
            stage = self.wiring.on_timeout[stage]

    def _timed_out(self, state: np.ndarray, stage: int) -> np.ndarray:
        """The state (R, K, n) with the pulse of this stage moved on."""
        pulse = state * (np.arange(len(self.trace)) // self._side == stage)
        return state - pulse + (pulse.reshape(-1, len(self.trace)) @ self._timeouts.T).reshape(state.shape)

    def _propagator(self, factors: np.ndarray, start: Start, times: np.ndarray, haste: float) -> Propagator:
        """From one timeout to the next. Only the unknowns that can ever differ from zero are followed."""
        matrices = [self.silent, sparse.eye_array(len(self.trace), format="csr"), *self.clicks]
        factors = np.concatenate([np.zeros_like(factors[..., :1]), factors], axis=-1)
        factors[:, 0, 0] = 1
        used = [self._timeouts, *(matrices[m] for m in np.flatnonzero(factors.any(axis=(0, 1))))]
        reached, timeouts = propagators.reachable(sum(map(abs, used)), start[0]), itertools.count()
        solve = _quickest(factors, [matrix[reached][:, reached] for matrix in matrices], times, haste)

        def advance(state: np.ndarray, now: float, times: np.ndarray) -> np.ndarray:
            if next(timeouts) > _MOST_TIMEOUTS / haste + 2:
                raise NoPrediction("the monitor's timers run out too often in step, as those of a clock do")
            found = np.zeros((len(times), *state.shape), state.dtype)
            found[..., reached] = solve(state[..., reached], times)
            return found

        return advance


def series_terms(wiring: Wiring) -> list[np.ndarray]:
    """The `terms` (S,) of the equation and, if timers make that approximate, those of a rougher one."""
    if not (timed := wiring.has_timer).any():
        return [0 * timed]
    if not wiring.durations.all():
        raise NoPrediction("a stage has a duration of zero")
    turns = np.linalg.norm(wiring.generators, 2, axis=(1, 2)) * np.where(timed, wiring.durations, 0)
    spare = (_SPARE_TERMS * turns**0.5).clip(max=_SPARE_UNKNOWNS / timed.sum() / wiring.levels**2)
    counts = (share * (_FEWEST_TERMS * timed + spare) + turns for share in (1, ROUGHER))
    return [terms.clip(max=_MOST_UNKNOWNS).astype(int) for terms in counts]


def _quickest(factors: np.ndarray, matrices: list[Sparse], times: np.ndarray, haste: float) -> _Evolution:
    """By dense exponentials or by short sparse steps, whichever is estimated to be quicker."""
    (count, terms, _), size, longest = factors.shape, matrices[0].shape[0], times[-1]
    norm = abs(factors).sum(axis=1).max(axis=0) @ [abs(m).sum(axis=0).max() for m in matrices] + TINY
    count, subject = count * (4 if np.iscomplexobj(factors) else 1), f"the equation of {size:,} unknowns"
    products = (propagators.TAYLOR_TERMS + math.log2(norm * longest + 1)) * terms * (terms + 1) / 2
    dense = haste * count * products * product_seconds(size) * (1 + len(times) / size)
    entries = count * terms * sum(matrix.nnz + terms * size for matrix in matrices)
    step = haste * USUAL_TERMS * (_ENTRY_SECONDS * entries + 10 * len(matrices) * propagators.CALL_SECONDS)
    stepped, mixing = step * (norm * longest / STEP_REACH + len(times)), toeplitz(factors)
    # The master equation itself settles, and its steps end then. That is seldom late.
    settles = factors.size == len(matrices) and bool((factors[..., 2:] == 1).all())
    if dense < stepped and not (settles and dense > _LONG_SECONDS):
        require_quick(dense, subject)
        return _by_exponentials(factors, np.array([matrix.toarray() for matrix in matrices]), longest)
    require_quick(stepped * (not settles), subject)

    def derivative(state: np.ndarray) -> np.ndarray:
        images = np.array([(matrix @ state.reshape(-1, size).T).T for matrix in matrices])
        return np.einsum("rjkm,mrkn->rjn", mixing, images.reshape(-1, *state.shape))

    def by_steps(state: np.ndarray, times: np.ndarray) -> np.ndarray:
        found, budget = [], propagators.Budget()
        for gap in np.diff(times, prepend=0):
            for _ in range(parts := math.ceil(gap * norm / STEP_REACH)):
                if settles and abs(derivative(state)).max() < ROUNDING * norm:
                    break
                budget.spend(step, subject)
                state = taylor_step(derivative, state, gap / parts)
            found.append(state)
        return np.array(found)

    return by_steps


def toeplitz(series: np.ndarray) -> np.ndarray:
    """The matrices (R, K, K, ...) that multiply a power series by each of these (R, K, ...)."""
    lag = np.subtract.outer(*[np.arange(series.shape[1])] * 2)
    return series[:, lag] * (lag >= 0)[..., None]


def _by_exponentials(factors: np.ndarray, matrices: np.ndarray, longest: float) -> _Evolution:
    (count, terms, _), size = factors.shape, matrices.shape[-1]
    if np.iscomplexobj(factors):  # many equations, each for few times
        batches = np.array_split(factors[:, 0], min(math.ceil(count * size**2 / _BATCH), count))

        @cache
        def exponentials(time: float) -> np.ndarray:
            return np.concatenate([linalg.expm(np.tensordot(some * time, matrices, 1)) for some in batches])

        return lambda state, times: np.array([state @ exponentials(t).swapaxes(1, 2) for t in times])
    matrix = np.einsum("rjkm,mab->rjakb", toeplitz(factors), matrices).reshape(count, terms * size, -1)
    solution = propagators.Exponential(matrix, longest, terms).solution
    return lambda state, times: solution(state.reshape(count, -1), times).reshape(-1, *state.shape)
