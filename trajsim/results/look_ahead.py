"""The look-ahead that steers splitting: what each state will add to the later mean infidelities.

A ket in stage s at time t adds ⟨ψ|W_s(t)|ψ⟩ to the mean at a later time T, where W solves the adjoint master
equation backwards from W_s(T) = 1 − |v_s⟩⟨v_s|. Copying by ⟨W⟩ is Doob's transform, as in Whiteley and Lee,
"Twisted particle filters". The sampler's weights undo it exactly, so any W leaves the mean unbiased.

With the mean state ρ, W also says which events a later mean rests on: Tr(W·JρJ†)/Tr(Wρ) is the rate of the
event J among the trajectories that carry it. Where that is far above the rate at which J happens, the event
is *rare*, and the proposal has to supply it. So the model says how large a run must be to draw them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, reduce
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from trajsim import limits
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, TINY
from trajsim.physics.exact import propagators
from trajsim.physics.exact.propagators import (
    AtPoints,
    NoPrediction,
    batch_length,
    product_seconds,
    require_quick,
)
from trajsim.physics.machine import Machine
from trajsim.physics.magnus import step_maps
from trajsim.physics.operators import adjoint, to_hermitian, to_real
from trajsim.physics.slices import Sliced, with_times
from trajsim.physics.wiring import SAME_TIME, Wiring
from trajsim.results.rough_equation import RoughEquation
from trajsim.sampling.plan import Plan
from trajsim.sampling.tables import proposal
from trajsim.sampling.tables.proposal import LookAhead

_MOST_ENTRIES = 2**23  # of the table that the sampler is handed: 130 MB
_MOST_GOALS = 64  # later means that are followed back. Any others lie between two of them, and are alike
_PRODUCTS = 40  # of matrices for one propagator, with a margin that keeps a look-ahead to a few seconds
_UNAIDED = 2.0  # an event is not rare if a mean rests on it at most this much more often than it happens
_MOST_RARE = 1.5  # rare events between two resamplings. An interval of time that holds more is divided,
_DIVISIONS = 3  # at most so many times over
_OCTAVES = 6  # below its peak, down to which a rate that depends on time is followed
_TIME_SCALES = 2.0  # about one in so many proposed events comes at a time at which it matters


class _Events(NamedTuple):
    """On the way to each of B points, among the trajectories that carry each of R later means."""

    rare: np.ndarray  # (B, S, C, R), the mean number of rare events in each channel of each stage
    waits: np.ndarray  # (B, S, R), and of all waits in each stage
    hidden: np.ndarray  # (B, R), and of hidden jumps


def look_ahead(plan: Plan, log_exact: np.ndarray) -> LookAhead | None:
    """For a splitting run with these exact mean infidelities. None if it needs none, or is too large.

    In an ideal qubit's cycle on the jump clock, what a state will add is in proportion to its infidelity.
    """
    spec, machine, points = plan.spec, plan.machine, plan.tables.points
    if machine.closed_qubit and plan.tables.job["lockstep"][0]:
        return None
    timeouts = machine.shared_timeouts(spec.stage, points[-1]) if spec.timed else None
    lead_in, loop = machine.timeout_chain(spec.stage)
    kind, together = _Pass, [] if timeouts is None else lead_in + loop
    if isinstance(machine, Sliced):
        kind, points = _SlicedPass, with_times(points, _changes_of_rate(machine))
        machine = _as_machine(machine.model.generic)
        if len(points) > limits.POINTS:
            return None
    try:
        with np.errstate(all="ignore"):
            equation = RoughEquation(machine, spec.initial, spec.stage, together)
            for division in range(_DIVISIONS + 1):
                table, rare = kind(plan, equation, points, timeouts or []).run(log_exact)
                parts = np.where(rare > _MOST_RARE, np.ceil(rare).clip(0, 8), 1).astype(int)[1:]
                if not spec.timed or (parts == 1).all() or division == _DIVISIONS:
                    break
                pieces = map(np.linspace, points[:-1], points[1:], parts + 1)
                points = np.unique(np.concatenate(list(pieces)))
    except (NoPrediction, np.linalg.LinAlgError):
        return None
    return table if np.isfinite(table.operators).all() else None


class _Pass:
    """The mean state forwards over the given points, and then the later means backwards."""

    def __init__(
        self, plan: Plan, equation: RoughEquation, points: np.ndarray, timeouts: list[tuple[float, int]]
    ) -> None:
        self.plan, self.equation, self.points, self.machine = plan, equation, points, equation.master.machine
        if len(points) * self.machine.generators.size > _MOST_ENTRIES or not len(equation.start):
            raise NoPrediction(equation.master.subject)
        # From each point to the next, x is carried onward, and then through the timeouts at that point.
        self.onward = self._in_time() if plan.spec.timed else self._by_click()
        self.timeouts: list[list[np.ndarray]] = [[] for _ in points]
        timeout = cache(equation.timeout)
        for time, stage in timeouts:
            self.timeouts[np.searchsorted(points, time * (1 - SAME_TIME))].append(timeout(stage))
        # At each point, x before its timeouts and x after them, which is rescaled.
        self.arrivals, self.states = np.empty((2, len(points), len(equation.start), 1))
        self.states[0, :, 0], self.log_scales = _in_turn(self.timeouts[0], equation.start), [0.0]
        for p, (onward, log_factor) in enumerate(self.onward, 1):
            self.arrivals[p] = onward @ self.states[p - 1]
            state = _in_turn(self.timeouts[p], self.arrivals[p])
            self.states[p] = state / (size := abs(state).max() + TINY)
            self.log_scales.append(self.log_scales[-1] + log_factor + math.log(size))
        following, own = self.machine.following[equation.stages], np.arange(len(equation.stages))[:, None]
        stays = (following == equation.stages[:, None]) & ~self.machine.restarts[equation.stages]
        self.following = np.where(stays, own, following)
        self.gather = (equation.stages == np.arange(self.machine.stages)[:, None]).astype(float)

    def _jumps(self, p: np.ndarray) -> np.ndarray:
        """(B or 1, S, C, D, D), at these points."""
        return self.machine.jumps[None]

    def _by_click(self) -> list[tuple[np.ndarray, float]]:
        """From each click to the next: the propagator, and ln of a factor that it lacks."""
        equation = self.equation
        require_quick(_PRODUCTS * product_seconds(len(equation.start)) / 8, equation.master.subject)
        self.dwell = np.linalg.inv(-equation.waiting)
        return [(equation.clicking @ self.dwell, 0.0)] * (len(self.points) - 1)

    def _in_time(self) -> list[tuple[np.ndarray, float]]:
        """The same from each time to the next."""
        equation, size = self.equation, len(self.equation.start)
        rounded = [float(f"{span:.10g}") for span in np.diff(self.points)]  # so that many are equal
        spans, which = np.unique(rounded, return_inverse=True)
        require_quick(_PRODUCTS * product_seconds(size) * (1 + len(spans)), equation.master.subject)
        matrix = equation.waiting + equation.clicking
        exponential = propagators.Exponential(matrix[None], spans.max(initial=0))
        columns = AtPoints(np.eye(size)[None], np.zeros(size))
        found = [exponential.apply(columns, np.full(size, span)).as_matrix() for span in spans]
        return [(values[0], log_factor) for values, log_factor in (found[n] for n in which)]

    def run(self, log_exact: np.ndarray) -> tuple[LookAhead, np.ndarray]:
        """The table, and for each point the most rare events that a later mean needs since the one before."""
        machine, spec, count = self.machine, self.plan.spec, len(self.points)
        goals = reported = np.searchsorted(self.points, spec.points)
        if len(reported) > _MOST_GOALS:
            spread = [spaced(1, len(reported), _MOST_GOALS // 2) for spaced in (np.linspace, np.geomspace)]
            goals = reported[np.unique(np.round(spread).astype(int)) - 1]
        row = self.equation.infidelity_row(at_entry=not spec.timed)
        operators = np.zeros((count, *machine.generators.shape), complex)
        shares, wanted, batches = np.zeros((count, machine.stages)), np.zeros(machine.following.shape), []
        for p, at_start, at_end in self._backwards(row, goals):
            rare, waits, _ = events = self._events(p, at_start, at_end)
            of_waits = (rare.sum(axis=2) / (waits + TINY)).max(axis=2)
            shares[p] = proposal.least_shares(of_waits, waits.sum(axis=1).max(axis=1, keepdims=True))
            steering, dilution = self._steering(at_start, self.states[p - 1])
            operators[p - 1, :, machine.closed :, machine.closed :] = steering
            wanted += rare.max(axis=3).sum(axis=0)
            batches.append((p, events, dilution))
        channel_shares = proposal.channel_shares(machine, machine.closed, wanted)
        reach, most_rare = np.ones(len(goals)), np.zeros(count)
        for p, events, dilution in batches:
            later = slice(len(goals) - dilution.shape[1], None)
            one_in = dilution * _one_in(events, shares[p], channel_shares)
            reach[later] = np.fmax(reach[later], np.fmax.reduce(one_in))
            most_rare[p] = events.rare.sum(axis=(1, 2)).max(axis=1)
        # Where this equation's own mean is off by some factor, so may be its idea of what matters.
        log_rough = np.log(self.states[reported, :, 0] @ row) + np.take(self.log_scales, reported)
        doubt = np.exp(abs(log_rough - log_exact[np.unique(spec.grid, return_index=True)[1]]))
        reach = reach[np.searchsorted(goals, reported)] * np.where(np.isnan(doubt), np.inf, doubt)
        table = LookAhead(self.points, operators, shares, channel_shares, reach)
        return self._for_sampler(table, wanted), most_rare

    def _for_sampler(self, table: LookAhead, wanted: np.ndarray) -> LookAhead:
        """The table for the plan's own machine, given the rare events (S, C) that are `wanted`."""
        return table

    def _backwards(self, row: np.ndarray, goals: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of B points, with the later means' rows (B, N, R) at both ends of the way to each.

        The means are those at the last R `goals`. Where one of them lies in the past, its row is zero.
        """
        entries = len(self.equation.stages) * self.machine.jumps[0].size * len(goals)
        length, rows = batch_length(entries), np.zeros((len(row), 0))
        for last in range(len(self.points) - 1, 0, -length):
            batch = np.arange(last, max(last - length, 0), -1)
            later = goals[goals >= batch[-1]].tolist()
            rows = np.column_stack([np.zeros((len(row), len(later) - rows.shape[1])), rows])
            at_start, at_end = np.empty((2, len(batch), *rows.shape))
            for n, p in enumerate(batch.tolist()):
                if p in later:
                    rows[:, later.index(p), None] = _normalised(row[:, None], self.states[p])
                at_end[n] = _in_turn([move.T for move in reversed(self.timeouts[p])], rows)
                at_start[n] = rows = _normalised(self.onward[p - 1][0].T @ at_end[n], self.states[p - 1])
            yield batch, at_start, at_end

    def _events(self, p: np.ndarray, at_start: np.ndarray, at_end: np.ndarray) -> _Events:
        """On the way to the points p, given the later means' rows (B, N, R) at both ends."""
        first, last, blocks = self.states[p - 1], self.arrivals[p], self.equation.blocks
        at_end = _normalised(at_end, last)
        if self.plan.spec.timed:  # by the trapezium rule
            half = (self.points[p] - self.points[p - 1])[:, None, None] / 2
            early = self._flows(p - 1, half * first, at_start, at_start)
            late = self._flows(p, half * last, at_end, at_end)
            needed, happening, timeouts = map(np.add, early, late)
            timeouts = timeouts + (blocks(last) * blocks(at_end)).sum(axis=2)  # the wait that outlasts it
        else:
            needed, happening, timeouts = self._flows(p, self.dwell @ first, at_start, at_end)
        rare = (needed - _UNAIDED * happening.clip(0)).clip(0)
        waits = needed.sum(axis=2) + timeouts
        hidden = needed[:, :, ~self.machine.detected].sum(axis=(1, 2))
        rare = (self.gather @ rare.reshape(*rare.shape[:2], -1)).reshape(len(p), -1, *rare.shape[2:])
        return _Events(rare, self.gather @ waits.clip(0), hidden)

    def _flows(
        self, p: np.ndarray, dwell: np.ndarray, rows: np.ndarray, after_click: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Given ∫x dt: the events (B, V, C, R) that the means rest on, those that happen to the trajectories
        that carry them, and the timeouts (B, V, R)."""
        equation, dwell, rows = self.equation, self.equation.blocks(dwell), self.equation.blocks(rows)
        rho, midway = to_hermitian((equation.occupied @ dwell).swapaxes(2, 3)), equation.midway(rows)
        clicked = equation.blocks(after_click)[:, self.following]
        later = np.where(self.machine.detected[:, None, None], clicked, midway[:, :, None])
        jumps = self._jumps(p)[:, equation.stages]
        jumps, hazards = map(equation.master.part, (jumps, adjoint(jumps) @ jumps))
        needed = (to_real(jumps @ rho @ adjoint(jumps))[..., None, :] @ later)[..., 0, :]
        leaving = hazards @ rho
        happening = to_real(leaving + adjoint(leaving)) @ midway / 2
        return needed, happening, equation.expiry[:, None] * (dwell * rows).sum(axis=2)

    def _steering(self, rows: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One W (B, S, n, n) for all later means, and by what factor each gets fewer copies than if alone.

        A mean that rests on other levels or stages than the rest is given a larger part.
        """
        equation, state, rows = self.equation, self.equation.blocks(state), self.equation.blocks(rows)
        rows, diagonal = equation.midway(rows) if self.plan.spec.timed else rows, equation.master.trace > 0
        carried = abs(state[:, :, diagonal] * rows[:, :, diagonal]).reshape(len(rows), -1, rows.shape[3])
        carried = carried / (carried.sum(axis=1, keepdims=True) + TINY)
        parts = np.ones((len(rows), rows.shape[3], 1))
        for _ in range(3):
            parts = parts / (parts.sum(axis=1, keepdims=True) + TINY)
            dilution = (carried**2).swapaxes(1, 2) @ (1 / (carried @ parts + TINY))
            used, parts = parts, parts * dilution
        # Trajectories that time out together and the others share a stage, and so have to share its W.
        populations = self.gather * (abs(state[:, None, :, diagonal, 0]).sum(axis=3) + TINY)
        populations /= populations.sum(axis=2, keepdims=True)
        return to_hermitian(populations @ (rows @ used[:, None])[..., 0]), dilution[..., 0]


def _changes_of_rate(machine: Sliced) -> np.ndarray:
    """The ticks at which the rate of events has doubled or halved. Rare ones are sought only at points."""
    rates = machine.largest(machine.decay_rates.sum(axis=1))
    octaves = np.log2(rates / (rates.max() + TINY) + 2.0**-_OCTAVES).round()
    return machine.ticks[np.flatnonzero(np.diff(octaves))]


def _as_machine(wiring: Wiring) -> Machine:
    """Its generators are not triangular, but their diagonals will do for rough decay rates."""
    return Machine(**vars(replace(wiring)))


class _SlicedPass(_Pass):
    """For a system that depends on time. The equation is that of one instant, in the laboratory basis."""

    @property
    def _sliced(self) -> Sliced:
        return cast(Sliced, self.plan.machine)

    def _jumps(self, p: np.ndarray) -> np.ndarray:
        model = self._sliced.model
        return model.operators(model.controls_at(self.points[p] % model.period))[1]

    def _in_time(self) -> list[tuple[np.ndarray, float]]:
        equation, model = self.equation, self._sliced.model
        edges = np.union1d(self._sliced.ticks, self.points)
        require_quick(_PRODUCTS * product_seconds(len(equation.start)) * len(edges), equation.master.subject)
        spec, together = self.plan.spec, list(equation.stages[self.machine.stages :])
        machines = map(_as_machine, model.samples)
        each = (RoughEquation(one, spec.initial, spec.stage, together, equation.reached) for one in machines)
        matrices, found = np.array(model.expand([one.waiting + one.clicking for one in each])), []
        for first, last in pairwise(np.searchsorted(edges, self.points)):
            lengths = np.diff(edges[first : last + 1])
            starts = (edges[first:last] + lengths / 2) % model.period - lengths / 2
            maps = step_maps(model, matrices, starts, starts + lengths)
            whole = reduce(lambda done, n: maps.take(n).after(done), range(1, len(lengths)), maps.take(0))
            found.append((whole.values, float(whole.logs)))
        return found

    def _for_sampler(self, table: LookAhead, wanted: np.ndarray) -> LookAhead:
        machine = self._sliced
        frames = machine.frames[machine.stages_at(self.points)]
        wanted = np.resize(wanted, machine.following.shape) * machine.events[:, :-1]
        shares = proposal.channel_shares(machine, False, wanted)
        return table._replace(operators=adjoint(frames) @ table.operators @ frames, channel_shares=shares)


def _in_turn(matrices: list[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    return reduce(lambda done, matrix: matrix @ done, matrices, vectors)


def _normalised(rows: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Each row (..., N, R) over its mean in a state (..., N, 1). One whose mean is rounding is left out."""
    state = state.swapaxes(-1, -2)
    means = state @ rows
    return np.where(means > OPERATOR_ROUNDING * (abs(state) @ abs(rows)) + TINY, rows / means, 0)


def _one_in(events: _Events, least_shares: np.ndarray, channel_shares: np.ndarray) -> np.ndarray:
    """(B, R): of how many copies one draws the rare events that a later mean needs before the next point."""
    waits = np.maximum(events.waits.sum(axis=1, keepdims=True), 1)
    share = np.maximum(least_shares[..., None], proposal.FIRST_SHARE / waits)
    proposed = (share * events.waits)[:, :, None] * channel_shares[..., None] / _TIME_SCALES
    in_a_row = np.maximum(events.rare.sum(axis=(1, 2)), 1)
    one_in = (1 + (events.rare**2 / (proposed + TINY)).sum(axis=(1, 2)) / in_a_row) ** in_a_row
    # A jump can also be rare only from some states, which the mean state does not show. So in a long run of
    # hidden jumps any may be the rare one, while the proposal's share halves from each to the next.
    return one_in * 2 ** np.maximum(2 * (events.hidden - 1), 0)
