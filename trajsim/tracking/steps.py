"""Carrying an observer's state along one record, by the kernel's tables or step by step.

Short steps take the place of the tables for a density matrix of many levels, where their D⁴ entries would
cost more. A system that depends on time goes by the propagators of its smooth equation.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import ROUNDING, TINY
from trajsim.kernels.layout import TAYLOR_REACH, TAYLOR_TERMS
from trajsim.physics.exact.propagators import CALL_SECONDS, product_seconds
from trajsim.physics.magnus import Maps, choose_steps, step_maps
from trajsim.physics.model.states import Initial
from trajsim.physics.operators import adjoint, density, to_hermitian, to_real
from trajsim.physics.taylor import STEP_REACH, USUAL_TERMS, taylor_step
from trajsim.physics.varying import VaryingWiring
from trajsim.progress import Progress
from trajsim.tracking.filtering import MOST_BYTES, Equation, ImpossibleEvent, solve
from trajsim.tracking.histories import REPORT, Histories
from trajsim.tracking.observer import Observer

_FEW_LEVELS = 4  # whose tables cost next to nothing
_EVENT_SECONDS = 6e-9  # for each entry of a stage's matrix, to take one event by the tables
_BYTE_SECONDS = 3e-8  # a gigabyte of tables is to save half a minute
_LONG_SECONDS, _MOST_SECONDS = 1.0, 1e5  # a task that shows progress from its start, and one that is refused
_FINEST = 1e-10  # accuracy of one period, which is that of the coefficients' tables
_BATCH = 2**18  # entries of the propagators that are worked on together
_PRODUCTS = 100  # of matrices for one wait of a system that depends on time

# Density matrices (T, D, D) in the stage frames, the logarithms of their factors, and the wiring's stages.
States = tuple[np.ndarray, np.ndarray, np.ndarray]
_Report = tuple[np.ndarray, float, int]  # the vector at one time, the logarithm of its factor, and the phase


def follow(
    observer: Observer,
    model: VaryingWiring | None,
    events: Histories,
    initial: Initial,
    times: np.ndarray,
    accuracy: float,
    progress: Progress,
) -> States:
    """The state at each time, in the quickest way. `model` is that of a system that depends on time."""
    kets = observer.wiring.start(initial, observer.stages[events.first_stage])
    pure = len(kets) == 1 and observer.tells_all  # a ket is quicker, and has twice the digits
    rho, reports = density(kets, initial.weights), None
    start = kets[0].view(float) if pure else to_real(rho)
    if model:
        equations = [replace(observer, wiring=wiring).equation(pure) for wiring in model.samples]
        reports = _by_propagators(model, equations, events, start, times, accuracy, progress)
    elif not pure and len(rho) > _FEW_LEVELS:
        by_tables, by_steps = _seconds(observer, events, times)
        remedy = "Give the times in the units of the Hamiltonian, or use a shorter record or fewer levels"
        _require_time(seconds := min(by_tables, by_steps), remedy)
        shown = progress if seconds > _LONG_SECONDS else Progress(False)
        shown.update(0, len(events.time))
        if by_steps < by_tables:
            reports = _by_steps(observer, events, rho, times, shown)
    if reports:
        vectors, logs, phases = map(np.array, zip(*reports, strict=True))
    else:
        solution = solve(observer.equation(pure), events, start[None], times, progress=progress)
        ((vectors,), (logs,)), (phases,) = solution.at_times.relative(), solution.stages
    if pure:
        kets = vectors.view(complex)
        return kets[:, :, None] * kets[:, None].conj(), 2 * logs, observer.stages[phases]
    return to_hermitian(vectors), logs, observer.stages[phases]


def _require_time(seconds: float, remedy: str) -> None:
    if seconds > _MOST_SECONDS:
        raise InputError(f"following this record would take about {seconds / 86400:.2g} days. {remedy}")


def _seconds(observer: Observer, events: Histories, times: np.ndarray) -> tuple[float, float]:
    """Estimates of the time by tables and by steps."""
    levels, longest, stops = observer.wiring.levels, events.longest_waits(), len(events.time) + len(times)
    visited = np.flatnonzero(longest)
    speeds = np.array([_motion(observer, phase)[1] for phase in visited.tolist()])
    rungs = np.log2(speeds * longest[visited] / TAYLOR_REACH + 2).sum() + 2 * len(visited)
    size = 8 * levels**4 * (rungs + len(visited) * len(observer.groups))
    by_tables = (rungs + TAYLOR_TERMS * len(visited)) * product_seconds(levels**2)
    by_tables += stops * _EVENT_SECONDS * levels**4 + _BYTE_SECONDS * size if size < MOST_BYTES else np.inf
    term = 4 * (1 + 2 * len(observer.wiring.names)) * product_seconds(levels) + 8 * CALL_SECONDS
    return by_tables, (speeds.max(initial=0) * times[-1] / STEP_REACH + stops) * USUAL_TERMS * term


def _motion(observer: Observer, phase: int) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """dρ/dt as a function of ρ, and a bound on it: the spread of frequencies and twice the fastest decay."""
    generator, hidden = observer.between(phase)
    frequencies = np.linalg.eigvalsh((generator - adjoint(generator)) / 2j)
    speed = np.ptp(frequencies) + 2 * np.linalg.eigvalsh(generator + adjoint(generator))[-1]
    generator = generator - 1j * frequencies.mean() * np.eye(len(generator))  # less a global phase
    halves = np.ascontiguousarray(adjoint(hidden)) / 2

    def derivative(rho: np.ndarray) -> np.ndarray:
        half = (hidden @ rho @ halves).sum(axis=0) - generator @ rho
        return half + adjoint(half)

    return derivative, speed + TINY


def _by_steps(
    observer: Observer, events: Histories, rho: np.ndarray, times: np.ndarray, progress: Progress
) -> Iterator[_Report]:
    """The state is kept at trace 1, beside the logarithm of its true trace."""
    motion, stops = lru_cache(256)(partial(_motion, observer)), events.with_stops(times, REPORT)
    log, done = 0.0, 0
    for phase, wait, event in zip(stops.stage_before, stops.wait, stops.channel, strict=True):
        derivative, speed = motion(phase)
        for _ in range(steps := math.ceil(wait * speed / STEP_REACH)):
            rho = taylor_step(derivative, rho, wait / steps)
            rho, log = rho / rho.trace().real, log + math.log(rho.trace().real)
            progress.update(done, len(events.time))
        if event == REPORT:
            yield to_real(rho), log, phase
            continue
        jumps = observer.at(phase, event)
        rho, terms = (jumps @ rho @ adjoint(jumps)).sum(axis=0), (abs(jumps) @ abs(rho) * abs(jumps)).sum()
        if not (trace := rho.trace().real) > ROUNDING * terms:
            raise ImpossibleEvent(events, done)
        rho, log, done = (rho + adjoint(rho)) / (2 * trace), log + math.log(trace), done + 1
    progress.update(done, len(events.time))


class _Propagators:
    """Of a linear equation with these factors (Q, n, n) of the model's monomials, between any two times.

    A wait is a part of a step, whole steps, and another part. Products of whole steps and powers of the
    period are tabulated, so that it costs about the logarithm of its length. `edges` are those of the steps,
    over one period or else over all the time that is asked for.
    """

    def __init__(self, model: VaryingWiring, matrices: np.ndarray, edges: np.ndarray) -> None:
        self.model, self.matrices, self.edges = model, matrices, edges
        self.blocks = [step_maps(model, matrices, edges[:-1], edges[1:])]  # of 1, 2, 4, ... steps
        while (count := len((last := self.blocks[-1]).logs)) > 1:
            self.blocks.append(last.take(slice(1, count, 2)).after(last.take(slice(0, count - 1, 2))))
        self.period = Maps(np.eye(matrices.shape[1])[None], np.zeros(1))
        self._through(self.period, np.zeros(1, int), np.array([len(edges) - 1]))

    def _through(self, maps: Maps, first: np.ndarray, last: np.ndarray) -> None:
        """Carry the maps on from one edge to another: by ever longer blocks, then by ever shorter ones."""
        levels, first = range(len(self.blocks)), first.copy()
        for rising in (True, False):
            for level in levels if rising else reversed(levels):
                (at,) = np.nonzero((first + 2**level <= last) & ((first >> level & 1 > 0) | (not rising)))
                maps.put(at, self.blocks[level].take(first[at] >> level).after(maps.take(at)))
                first[at] += 2**level

    def between(self, starts: np.ndarray, stops: np.ndarray) -> Maps:
        """From each of N times to another."""
        edges, steps, period = self.edges, len(self.edges) - 1, self.model.period
        (early, starts), (late, stops) = np.divmod(starts, period), np.divmod(stops, period)
        first, last = ((np.searchsorted(edges, x, "right") - 1).clip(0, steps - 1) for x in (starts, stops))
        onward, within = late > early, (late == early) & (first == last)
        maps = step_maps(self.model, self.matrices, starts, np.where(within, stops, edges[first + 1]))
        self._through(maps, first + 1, np.where(onward, steps, last))
        periods, power = (late - early - 1).clip(0).astype(np.int64), self.period
        while periods.any():
            maps.put(at := np.flatnonzero(periods & 1), power.after(maps.take(at)))
            periods, power = periods >> 1, power.after(power)
        self._through(maps, 0 * last, last * onward)
        return step_maps(self.model, self.matrices, np.where(within, stops, edges[last]), stops).after(maps)


def _by_propagators(
    model: VaryingWiring,
    equations: list[Equation],
    events: Histories,
    vector: np.ndarray,
    times: np.ndarray,
    accuracy: float,
    progress: Progress,
) -> Iterator[_Report]:
    """What becomes of a vector along one record, given its equation at each of the model's `samples`."""
    size, period, stops = len(vector), model.period, events.with_stops(times, REPORT)
    span, stages, since = min(period, times[-1]) or 1.0, stops.stage_before, np.append(0, stops.time[:-1])
    most = min(10 * limits.SLICES, MOST_BYTES // (32 * size**2 * len(np.unique(stages))))
    accuracy_of_span = max(accuracy * span / max(times[-1], span), _FINEST)
    edges, _ = choose_steps(model, model.cuts(span), accuracy_of_span, most)
    _require_time(len(stages) * _PRODUCTS * product_seconds(size), "Use fewer levels")

    @cache
    def waiting(stage: int) -> _Propagators:
        return _Propagators(model, np.array(model.expand([e.generator(stage) for e in equations])), edges)

    acting = cache(lambda s, event: np.array(model.expand([e.operator(s, event) for e in equations])))
    log, done, batch = 0.0, 0, max(_BATCH // size**2, 1)
    for first in range(0, len(stages), batch):
        stage, channel, began, ended = (x[first:][:batch] for x in (stages, stops.channel, since, stops.time))
        waits = Maps(np.empty((len(stage), size, size)), np.empty(len(stage)))
        jumps = np.empty((len(stage), size, size))
        for own in np.unique(stage).tolist():
            waits.put(at := np.flatnonzero(stage == own), waiting(own).between(began[at], ended[at]))
            for event in set(channel[at].tolist()) - {REPORT}:
                here = (stage == own) & (channel == event)
                jumps[here] = np.tensordot(model.monomials(ended[here] % period), acting(own, event), 1)
        for n, event in enumerate(channel.tolist()):
            vector = waits.values[n] @ vector
            if event != REPORT:
                vector, terms = jumps[n] @ vector, abs(jumps[n]) @ abs(vector)
                if not abs(vector).max() > ROUNDING * terms.max():
                    raise ImpossibleEvent(events, done)
                done += 1
            largest = abs(vector).max() or 1
            vector, log = vector / largest, log + waits.logs[n] + math.log(largest)
            if event == REPORT:
                yield vector, log, stage[n]
        progress.update(done, len(events.time))
