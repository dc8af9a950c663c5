"""The look-ahead that steers splitting: what each state will add to the later mean infidelities.

A ket in stage s at time t adds ⟨ψ|W_s(t)|ψ⟩ to the mean at a later time T, where W solves the adjoint master
equation backwards from W_s(T) = 1 − |v_s⟩⟨v_s|. Copying by ⟨W⟩ is Doob's transform, as in Whiteley and Lee,
"Twisted particle filters". The sampler's weights undo it exactly, so any W leaves the mean unbiased.

With the mean state ρ, W also says which events a later mean rests on: Tr(W·JρJ†)/Tr(Wρ) is the rate of the
event J among the trajectories that carry it. Where that is far above the rate at which J happens, the event
is *rare*, and the proposal has to supply it. So the model says how large a run must be to draw them.
"""

import math
from dataclasses import replace
from functools import cache, reduce
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from trajsim import limits
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, TINY
from trajsim.physics.exact import propagators
from trajsim.physics.exact.propagators import AtPoints, NoPrediction, product_seconds, require_quick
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
    """Between two points, among the trajectories that carry each of R later means."""

    rare: np.ndarray  # (S, C, R), the mean number of rare events in each channel of each stage
    waits: np.ndarray  # (S, R), and of all waits in each stage
    hidden: np.ndarray  # (R,), and of hidden jumps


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
        self.states, self.log_scales = [_in_turn(self.timeouts[0], equation.start)], [0.0]
        for (onward, log_factor), moves in zip(self.onward, self.timeouts[1:], strict=True):
            state = _in_turn([onward, *moves], self.states[-1])
            self.states.append(state / (size := abs(state).max() + TINY))
            self.log_scales.append(self.log_scales[-1] + log_factor + math.log(size))
        following, own = self.machine.following[equation.stages], np.arange(len(equation.stages))[:, None]
        stays = (following == equation.stages[:, None]) & ~self.machine.restarts[equation.stages]
        self.following = np.where(stays, own, following)
        self.gather = (equation.stages == np.arange(self.machine.stages)[:, None]).astype(float)

    def _jumps(self, p: int) -> np.ndarray:
        """(S, C, D, D), at a point."""
        return self.machine.jumps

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
        goals = reported = np.searchsorted(self.points, np.unique(spec.grid))
        if len(reported) > _MOST_GOALS:
            spread = [spaced(1, len(reported), _MOST_GOALS // 2) for spaced in (np.linspace, np.geomspace)]
            goals = reported[np.unique(np.round(spread).astype(int)) - 1]
        row = self.equation.infidelity_row(at_entry=not spec.timed)
        operators = np.zeros((count, *machine.generators.shape), complex)
        shares, events = np.zeros((count, machine.stages)), []
        rows, dilution = np.zeros((len(row), 0)), np.ones((count, len(goals)))
        for p in range(count - 1, 0, -1):
            if p in goals:
                rows = np.column_stack([row, rows])
            rows = _normalised(rows, self.states[p])
            at_end = _in_turn([move.T for move in reversed(self.timeouts[p])], rows)
            rows = _normalised(self.onward[p - 1][0].T @ at_end, self.states[p - 1])
            events.append(self._events(p, rows, at_end))
            rare, waits, _ = events[-1]
            of_waits = (rare.sum(axis=1) / (waits + TINY)).max(axis=1)
            shares[p] = proposal.least_shares(of_waits, waits.sum(axis=0).max())
            steering, dilution[p, len(goals) - rows.shape[1] :] = self._steering(rows, self.states[p - 1])
            operators[p - 1, :, machine.closed :, machine.closed :] = steering
        events.reverse()
        wanted = sum((each.rare.max(axis=2) for each in events), np.zeros(machine.following.shape))
        channel_shares = proposal.channel_shares(machine, machine.closed, wanted)
        reach, most_rare = np.ones(len(goals)), np.zeros(count)
        for p, each in enumerate(events, 1):
            later = slice(len(goals) - each.waits.shape[1], None)
            one_in = dilution[p, later] * _one_in(each, shares[p], channel_shares)
            reach[later] = np.fmax(reach[later], one_in)
            most_rare[p] = each.rare.sum(axis=(0, 1)).max()
        # Where this equation's own mean is off by some factor, so may be its idea of what matters.
        log_rough = np.log([row @ self.states[p] for p in reported]) + np.take(self.log_scales, reported)
        doubt = np.exp(abs(log_rough - log_exact[np.unique(spec.grid, return_index=True)[1]]))
        reach = reach[np.searchsorted(goals, reported)] * np.where(np.isnan(doubt), np.inf, doubt)
        table = LookAhead(self.points, operators, shares, channel_shares, reach)
        return self._for_sampler(table, wanted), most_rare

    def _for_sampler(self, table: LookAhead, wanted: np.ndarray) -> LookAhead:
        """The table for the plan's own machine, given the rare events (S, C) that are `wanted`."""
        return table

    def _events(self, p: int, at_start: np.ndarray, at_end: np.ndarray) -> _Events:
        """On the way to point p, given the later means' rows (N, R) at both ends."""
        first, blocks = self.states[p - 1], self.equation.blocks
        last = self.onward[p - 1][0] @ first
        at_end = _normalised(at_end, last)
        if self.plan.spec.timed:  # by the trapezium rule
            half = (self.points[p] - self.points[p - 1]) / 2
            early = self._flows(p - 1, half * first, at_start, at_start)
            late = self._flows(p, half * last, at_end, at_end)
            needed, happening, timeouts = map(np.add, early, late)
            timeouts = timeouts + (blocks(last)[:, None] @ blocks(at_end))[:, 0]  # the wait that outlasts it
        else:
            needed, happening, timeouts = self._flows(p, self.dwell @ first, at_start, at_end)
        rare = (needed - _UNAIDED * happening.clip(0)).clip(0)
        waits = needed.sum(axis=1) + timeouts
        hidden = needed[:, ~self.machine.detected].sum(axis=(0, 1))
        return _Events(np.tensordot(self.gather, rare, 1), self.gather @ waits.clip(0), hidden)

    def _flows(
        self, p: int, dwell: np.ndarray, rows: np.ndarray, after_click: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Given ∫x dt: the events (V, C, R) that the means rest on, those that happen to the trajectories
        that carry them, and the timeouts (V, R)."""
        equation, dwell, rows = self.equation, self.equation.blocks(dwell), self.equation.blocks(rows)
        rho, midway = to_hermitian(dwell[:, None] @ equation.occupied.swapaxes(1, 2)), equation.midway(rows)
        clicked = equation.blocks(after_click)[self.following]
        later = np.where(self.machine.detected[:, None, None], clicked, midway[:, None])
        jumps = self._jumps(p)[equation.stages]
        jumps, hazards = map(equation.master.part, (jumps, adjoint(jumps) @ jumps))
        needed = (to_real(jumps @ rho @ adjoint(jumps))[:, :, None] @ later)[:, :, 0]
        leaving = hazards @ rho
        happening = to_real(leaving + adjoint(leaving)) @ midway / 2
        return needed, happening, equation.expiry[:, None] * (dwell[:, None] @ rows)[:, 0]

    def _steering(self, rows: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One W (S, n, n) for all the later means, and by what factor each gets fewer copies than if alone.

        A mean that rests on other levels or stages than the rest is given a larger part.
        """
        equation, state, rows = self.equation, self.equation.blocks(state), self.equation.blocks(rows)
        rows, diagonal = equation.midway(rows) if self.plan.spec.timed else rows, equation.master.trace > 0
        carried = abs(state[:, diagonal, None] * rows[:, diagonal]).reshape(-1, rows.shape[2])
        carried, parts = carried / (carried.sum(axis=0) + TINY), np.ones(rows.shape[2])
        for _ in range(3):
            parts = parts / (parts.sum() + TINY)
            dilution = (carried**2).T @ (1 / (carried @ parts + TINY))
            used, parts = parts, parts * dilution
        # Trajectories that time out together and the others share a stage, and so have to share its W.
        populations = self.gather * (abs(state[:, diagonal]).sum(axis=1) + TINY)
        return to_hermitian(populations / populations.sum(axis=1, keepdims=True) @ (rows @ used)), dilution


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

    def _jumps(self, p: int) -> np.ndarray:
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
    """Each row (N, R) over its mean. One whose mean is zero but for rounding is left out."""
    means = state @ rows
    return np.where(means > OPERATOR_ROUNDING * (abs(state) @ abs(rows)) + TINY, rows / means, 0)


def _one_in(events: _Events, least_shares: np.ndarray, channel_shares: np.ndarray) -> np.ndarray:
    """(R,): of how many copies one draws the rare events that each later mean needs before the next point."""
    share = np.maximum(least_shares[:, None], proposal.FIRST_SHARE / np.maximum(events.waits.sum(axis=0), 1))
    proposed = (share * events.waits)[:, None] * channel_shares[:, :, None] / _TIME_SCALES
    in_a_row = np.maximum(events.rare.sum(axis=(0, 1)), 1)
    one_in = (1 + (events.rare**2 / (proposed + TINY)).sum(axis=(0, 1)) / in_a_row) ** in_a_row
    # A jump can also be rare only from some states, which the mean state does not show. So in a long run of
    # hidden jumps any may be the rare one, while the proposal's share halves from each to the next.
    return one_in * 2 ** np.maximum(2 * (events.hidden - 1), 0)
