"""The master equation on the time clock where clicks start timers. It is then a delay equation:

    dρ_s/dt = 𝓛ρ_s + f_s(t) − g_s(t),    g_s(t) = exp(𝓛τ) f_s(t − τ)

f is the flow that starts a stage's timer afresh, and g the flow of its timeouts, which feeds the f of the
next stage (Rosal, Potts and Landi, "Deterministic equations for feedback control of open quantum systems").

It is solved by the discontinuous Galerkin method, with ρ and f as Legendre series on each step. The solution
has kinks at sums of the durations, and steps end at those. In between a step is as long as its series stays
precise. The method is implicit, so that may be far beyond the durations and the decay times.
Each replica has another order, so that their scatter also measures the error of the method.
"""

import math
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from trajsim.inputs.tolerances import ROUNDING, TINY
from trajsim.physics.exact import galerkin_step, propagators
from trajsim.physics.exact.galerkin_step import DelayEquation, LongStep, Step, legendre_values, projection
from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import CALL_SECONDS, ENTRY_SECONDS, AtPoints, joined, rescaled
from trajsim.physics.exact.stage_integrals import least_visit_seconds, timer_generators, timer_visits
from trajsim.physics.machine import Machine
from trajsim.physics.wiring import SAME_TIME

_TERMS = (14, 12, 13)  # of the Legendre series, in each replica
_REACH = 4.0  # the most ‖𝓛‖h of a step that is solved by iteration
_MOST_PARTS = 256  # of the longest duration, among which a step that divides all durations is looked for
_MOST_KINKS = 300  # that steps end at
_KINK_ORDERS = 10  # a kink that takes more clicks is too smooth to matter
_FINEST = 32  # parts of the shortest time scale. Steps are not refined beyond that for an unforeseen kink
_REST = 8  # steps after one that was too long, before a longer one is tried again
_LEAP = 8  # the most by which a step is longer than the last
# A step holds if its last terms are below _SMOOTH, relatively. The longer the solution has taken, the more is
# allowed, up to _ROUGH: a rough prediction is better than none.
_SMOOTH, _ROUGH = 1e-10, 1e-3
_PATIENCE = 0.8  # estimated seconds, after which the allowance is ten times larger
_SPENT = 1e-40  # the share of trajectories that have never restarted a timer, once it is left out
_PIECES = 16  # in which the points are handed over, so that the early ones stand if time runs out


def _common_step(durations: np.ndarray) -> float:
    """A step that divides all the durations or, if there is none, the shortest of them."""
    ratios = durations / durations.max()
    parts = math.lcm(*(Fraction(ratio).limit_denominator(_MOST_PARTS).denominator for ratio in ratios))
    if parts > _MOST_PARTS or abs(ratios * parts - np.rint(ratios * parts)).max() > SAME_TIME * parts:
        return float(durations.min())
    return float(min(durations.max() / parts, durations.min()))


def _kinks(machine: Machine, stage: int, end: float) -> np.ndarray:
    """The times of the sharpest kinks, and then infinity.

    A timeout hands a kink on as it is, and a click makes it one order smoother.
    """

    def timeouts(first: int) -> np.ndarray:
        lead_in, loop = machine.timeout_chain(first)
        return np.cumsum(machine.durations[lead_in + loop * _MOST_KINKS][:_MOST_KINKS])

    def earliest(times: np.ndarray) -> np.ndarray:
        times = np.unique(times[times <= end])
        return times[np.diff(times, prepend=-1) > ROUNDING * times][:_MOST_KINKS]

    started = np.unique(machine.following[machine.restarts]).tolist()
    after_a_click = earliest(np.concatenate([[0], *map(timeouts, started)]))
    kinks = earliest(np.append(0, timeouts(stage)))
    for _ in range(_KINK_ORDERS):
        more = earliest(np.add.outer(kinks, after_a_click))
        kinks = np.union1d(kinks, more) if (full := len(more) == _MOST_KINKS) else more
        if full:
            break
    return np.append(kinks, np.inf)


class _Pulse(NamedTuple):
    """The trajectories that have not restarted a timer. They all time out of `stage` at once, at `time`."""

    entered: np.ndarray  # (N,), their state when they entered it
    stage: int
    time: float


class _Steps:
    """The steps of one replica. Long ones are factorised, but only once shorter ones have cost as much."""

    def __init__(self, master: MasterEquation, index: int, ends: np.ndarray) -> None:
        machine, norm = master.machine, master.norm + TINY
        self.equation, self.terms, self._master = DelayEquation(master, index, ends), _TERMS[index], master
        chains = [machine.timeout_chain(int(stage)) for stage in np.flatnonzero(machine.has_timer)]
        self._chain = max(len(once + loop) for once, loop in chains)
        durations = machine.durations[machine.has_timer & (machine.durations > 0)]
        unit = _common_step(durations) if len(durations) else 1 / norm
        # Iteration fails for a step within which a whole loop of timers can run.
        limit = min([_REACH / norm, *(machine.durations[loop].max() for _, loop in chains if loop)])
        limit = unit * 2.0 ** math.floor(math.log2(limit / unit))
        self.finest, self.seconds, self._paid = min(unit, limit) / _FINEST, 0.0, 0.0
        self.at_hand = [min(self._short(limit), self._short(min(unit, limit)), key=lambda step: step.pace)]
        self.price = _factor_seconds(galerkin_step.likely_entries(master, self.terms))

    def _short(self, length: float) -> Step:
        return Step(self.equation, length, self.terms, self._master.norm * length, self._chain)

    def spend(self, seconds: float, to_come: float = 0.0) -> None:
        """Draw on the prediction's budget."""
        self._master.budget.spend(seconds, f"the delay equation of {self._master.subject}", to_come)
        self.seconds += seconds

    def up_to(self, length: float, slack: float, left: float) -> Step:
        """One of this length, give or take the `slack`, or a shorter one. So much time is `left` to cover."""
        fitting = [step for step in self.at_hand if step.length <= length + slack]
        step = max(fitting or [self._short(length)], key=lambda step: step.length)
        affordable = self._master.budget.left / self._master.replicas
        worth = min(self.seconds - self._paid + step.pace * length, step.pace * left / 2, affordable)
        if step.length >= length - slack or self.price > worth:
            return step
        self.at_hand.append(new := LongStep(self.equation, length, self.terms))
        self.price = _factor_seconds(new.entries)
        self.spend(self.price)
        self._paid = self.seconds
        return new


def _factor_seconds(entries: float) -> float:
    """About how long it takes to set up and compute sparse factors of so many entries."""
    return 0.01 + 2e-7 * entries + 1e-10 * entries**1.5


class _Replica:
    """The solution of one replica, advanced step by step up to the time `end`."""

    def __init__(self, steps: _Steps, start: np.ndarray, stage: int, end: float) -> None:
        self._master = master = steps.equation.master
        self._steps, self._end = steps, end
        self._kinks, self._wanted, self._rest = _kinks(master.machine, stage, end), steps.at_hand[0].length, 0
        self._state, self._log_scale, self._begin, self._now = start, 0.0, 0.0, 0.0
        self._pulse = _Pulse(start, stage, master.machine.durations[stage])
        self._past: deque[np.ndarray] = deque()  # f of the latest steps, the last first
        self._ages = np.zeros(1)  # of their ends, and then of the beginning of the earliest

    def _time_out(self, pulse: _Pulse) -> tuple[_Pulse, np.ndarray]:
        """The pulse in its next stage, and what its timeout does to the state."""
        machine, equation = self._master.machine, self._steps.equation
        self._steps.spend(30 * CALL_SECONDS + (equation.ends.size + equation.onward.nnz) * ENTRY_SECONDS)
        leaving, stage = equation.timeouts(pulse.entered), machine.on_timeout[pulse.stage]
        entered = equation.onward @ leaving
        spent = abs(entered).max() <= _SPENT * abs(self._state).max()
        time = np.inf if spent else pulse.time + machine.durations[stage]
        return _Pulse(entered, stage, time), entered - leaving

    def _earlier(self, length: float) -> np.ndarray:
        """(N, terms): f(t − τ) during a step of this length, as far as it comes from earlier steps."""
        ages, terms = self._ages, self._steps.terms
        earlier = np.zeros((len(self._state), terms))
        for tau, rows in self._steps.equation.delays:
            first, last = np.searchsorted(ages, [tau - length, tau])
            for n in range(max(first - 1, 0), min(last, len(self._past))):
                low, high = max((tau - ages[n + 1]) / length, 0), min((tau - ages[n]) / length, 1)
                if (span := ages[n + 1] - ages[n]) and high > low:
                    shift = projection(terms, low, high, length / span, (ages[n + 1] - tau) / span)
                    earlier[rows] += self._past[n][rows] @ shift
                    self._steps.spend(40 * CALL_SECONDS + 4 * len(rows) * terms * ENTRY_SECONDS)
        return earlier

    def _attempt(self, step: Step) -> tuple[np.ndarray, _Pulse]:
        """ρ and f (2, N, terms) during the step, and the pulse at its end."""
        self._steps.spend(step.seconds)
        known, pulse = np.zeros((len(self._state), self._steps.terms)), self._pulse
        known[:, 0] = self._state
        while (time := pulse.time) < (self._now + step.length) * (1 - ROUNDING):
            pulse, change = self._time_out(pulse)
            known += np.outer(change, step.rise((time - self._now) / step.length))
        return step.solve(known, self._earlier(step.length)), pulse

    def _advance(self) -> None:
        """Take one step."""
        steps, soon = self._steps, self._now * (1 + ROUNDING)
        while self._pulse.time <= soon:
            self._pulse, change = self._time_out(self._pulse)
            self._state = self._state + change
        allowed = min(_SMOOTH * 10 ** (steps.seconds * self._master.replicas / _PATIENCE), _ROUGH)
        kink = self._kinks[np.searchsorted(self._kinks, soon, side="right")]
        if self._pulse.time < kink and (abs(self._pulse.entered) > allowed * self._sizes(self._state)).any():
            kink = self._pulse.time
        while True:
            wanted = min(self._wanted, kink - self._now)
            step = steps.up_to(wanted, ROUNDING * self._now, self._end - self._now)
            series, pulse = self._attempt(step)
            if step.length <= steps.finest or self._holds(series, step.length, allowed):
                break
            while self._wanted >= step.length:
                self._wanted, self._rest = self._wanted / 2, _REST
        self._rest -= 1
        if self._rest < 0 and self._wanted < _LEAP * step.length:
            self._wanted *= 2

        self._begin, self._now = self._now, self._now + step.length
        self._now = kink if kink <= self._now * (1 + ROUNDING) else self._now
        self._series, self._state, self._pulse = series[0], series[0].sum(axis=1), pulse
        self._past.appendleft(series[1].copy())
        self._ages = np.append(0, self._ages[: len(self._past)] + step.length)
        while self._ages[len(self._past) - 1] > steps.equation.delays[-1][0]:
            self._past.pop()

    def _holds(self, series: np.ndarray, length: float, allowed: float) -> bool:
        """Whether the last terms of ρ, and of what f adds to it, are small enough."""
        last = abs(series[..., -2:]).max(axis=-1)
        last[1] *= np.minimum(self._steps.equation.durations, length)
        # Over a step that is far longer than a timer, f and g nearly cancel and leave their rounding.
        rounding = ROUNDING * length * self._sizes(series[1, :, 0])
        return bool((last <= allowed * self._sizes(series[0].sum(axis=1)) + rounding).all())

    def _rescale(self) -> None:
        """Bring a solution that has faded back to a size near 1."""
        shrunk = rescaled(self._state[None, :, None], np.zeros(1)).log_scale[0]
        if shrunk:
            factor, self._log_scale = math.exp(-shrunk), self._log_scale + shrunk
            self._state = self._state * factor
            self._pulse = self._pulse._replace(entered=self._pulse.entered * factor)
            for series in self._past:
                series *= factor

    def _sizes(self, state: np.ndarray) -> np.ndarray:
        """(N,): the size against which each unknown's error counts. It is small where the infidelity lies."""
        machine, levels = self._master.machine, self._master.levels
        blocks = abs(state).reshape(-1, machine.stages, levels, levels)
        populations = blocks.diagonal(0, 2, 3).sum(axis=1)
        amplitudes = np.ones(levels)
        if machine.off_target.any() and not machine.closed:
            amplitudes[1:] = math.sqrt(populations[0, 1:].sum() / (populations[0].sum() + TINY) + _SPENT)
        by_moment = np.maximum.accumulate(populations.sum(axis=1))
        sizes = np.multiply.outer(by_moment, np.outer(amplitudes, amplitudes))
        return sizes.repeat(machine.stages, axis=0).ravel()

    def at(self, times: np.ndarray) -> AtPoints:
        """The unknowns (1, N, P) at non-decreasing times, none of them before those of the last call."""
        batches = []
        while len(times):
            count = np.searchsorted(times, self._now * (1 - SAME_TIME))
            if not count:
                self._rescale()
                self._advance()
                continue
            inside, times = times[:count], times[count:]
            self._steps.spend(count * self._master.point_seconds)
            positions = (inside - self._begin) / (self._now - self._begin)
            values = self._series @ legendre_values(positions, self._steps.terms)
            batches.append(AtPoints(values[None], np.full(count, self._log_scale)))
        return joined(batches)


def solve_with_delays(
    equation: MasterEquation, start: np.ndarray, stage: int, times: np.ndarray
) -> Iterator[AtPoints]:
    """A method of `time_clock`, for an equation in which clicks start timers."""
    moments, least = start.shape[1] // equation.size, least_visit_seconds(equation, equation.levels**2)
    subject = f"the delay equation of {equation.subject}"
    equation.budget.spend(moments * equation.block_seconds, subject, to_come=least)
    within, staying = timer_generators(equation)
    replicas = []
    for n, ends in enumerate(timer_visits(equation, within + staying, staying, moments)[0]):
        steps = _Steps(equation, n, ends)
        steps.spend(0, to_come=len(start) * min(steps.at_hand[0].pace * times[-1], 4 * steps.price))
        replicas.append(_Replica(steps, start[n, :, 0], stage, times[-1]))
    at_zero = np.count_nonzero(times == 0)
    if at_zero and equation.machine.durations[stage] > 0:
        yield AtPoints(equation.condensed(start).repeat(at_zero, axis=-1), np.zeros(at_zero))
        times = times[at_zero:]
    length = min(propagators.batch_length(start.size), len(times) // _PIECES + 1)
    for first in range(0, len(times), length):
        batches = [replica.at(times[first : first + length]) for replica in replicas]
        log_scale = batches[0].log_scale
        values = np.concatenate([values * np.exp(own - log_scale) for values, own in batches])
        yield AtPoints(equation.condensed(values), log_scale)
