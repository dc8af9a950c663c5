"""The master equation on the jump clock: the linear map from the state at one click to that at the next.

Beside ρ the map carries tρ and t²ρ/2, for the elapsed time t.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from trajsim.physics.exact import propagators, stage_integrals
from trajsim.physics.exact.master_equation import DISTURBANCE, MasterEquation, Solution
from trajsim.physics.exact.propagators import AtPoints, NoPrediction, iterate, product_seconds
from trajsim.physics.exact.stage_integrals import least_visit_seconds, timer_generators, timer_visits
from trajsim.physics.model.states import Initial
from trajsim.physics.operators import sparse_blocks


class ClickMap:
    """The map from one click to the next, with the first `moments` of ρ, tρ and t²ρ/2.

    A click that leaves a timer running does not end the visit. The map then remembers what entered each
    stage at the last `lags` clicks, as many as one visit may hold. Its vector holds, in slots of shape
    (S, moments, d): the state just after the click; if there are such clicks, the part of it that has just
    entered a stage, and the earlier entries. Its last number counts the events so far.
    """

    def __init__(self, equation: MasterEquation, moments: int, clicks: int) -> None:
        machine, side = equation.machine, equation.levels**2
        source, destination, restarts = equation.links
        self._equation, self._moments, self._clicks = equation, moments, clicks
        self._timers = np.flatnonzero(machine.has_timer)
        can_click = machine.jumps[:, machine.detected].any(axis=(1, 2, 3))  # not so within a dead time
        self._stays = ~restarts & (machine.has_timer & can_click)[source]
        staying_in = source[self._stays]
        busiest = (machine.decay_rates.sum(axis=1)[staying_in] * machine.durations[staying_in]).max(initial=0)
        self._lags = min(stage_integrals.most_events(busiest), clicks) if len(staying_in) else 0
        self._slots = 2 + self._lags if self._stays.any() else 1
        self._arrivals = (np.arange(machine.stages)[:, None] == destination).astype(float)
        seconds, subject = self._seconds(clicks), f"{equation.subject} up to click {clicks:,}"
        equation.budget.spend(0, subject, seconds + least_visit_seconds(equation, moments * side))
        self._events = equation.rates(np.ones_like(machine.detected)) * (not equation.off_target)
        if len(self._timers):
            within, staying = (np.kron(np.eye(moments), part) for part in timer_generators(equation))
            ageing = np.eye(moments * side, k=-side)
            self._ends, self._dwells = timer_visits(equation, within + ageing, staying, self._lags + 1)
        equation.budget.spend(seconds, subject)
        self._endless = stage_integrals.endless_dwells(equation)

    def _seconds(self, clicks: int) -> float:
        """About how long it takes to form the map, `timer_visits` aside, and to apply it so many times."""
        equation, moments, side = self._equation, self._moments, self._equation.levels**2
        stages, timers, replicas = equation.machine.stages, len(self._timers), equation.replicas
        inverses = 6 * (stages - timers) * product_seconds(side)
        inverses += 8 * timers * product_seconds(moments * side)
        fixed = equation.block_seconds + replicas * inverses + clicks * equation.point_seconds
        size = self._slots * moments * equation.size + 1
        blocks = moments * (stages + len(self._stays)) + moments**2 * timers * (3 * self._lags + 6)
        one_click = replicas * (blocks * (side + 8) ** 2 / 2 + 8 * size) * propagators.ENTRY_SECONDS
        if not propagators.forms_matrix(size, clicks + 1):
            return fixed + clicks * (one_click + (120 if timers else 40) * propagators.CALL_SECONDS)
        products = replicas * (clicks.bit_length() + 2 * clicks / size)
        return fixed + size * one_click + products * product_seconds(size)

    def solve(self, start: np.ndarray) -> Iterator[tuple[AtPoints, np.ndarray]]:
        """From the start (R, S, d), click by click: the `condensed` unknowns, and the events so far (P,)."""
        replicas, stages, side = start.shape
        slots = np.zeros((replicas, self._slots, stages, self._moments, side))
        slots[:, :2, :, 0] = start[:, None]
        vector = np.append(slots.reshape(replicas, -1), np.zeros((replicas, 1)), axis=1)
        for values, log_scale in iterate(self._step, vector[..., None], self._clicks + 1):
            state = values[:, : slots[0, 0].size].reshape(replicas, stages, self._moments, side, -1)
            by_moment = state.swapaxes(1, 2).reshape(replicas, -1, len(log_scale))
            yield AtPoints(self._equation.condensed(by_moment), log_scale), values[0, -1] * np.exp(log_scale)

    def _step(self, vector: np.ndarray) -> np.ndarray:
        equation, (replicas, _, columns) = self._equation, vector.shape
        slots = vector[:, :-1].reshape(replicas, self._slots, -1, self._moments, equation.levels**2, columns)
        entries, events = slots[:, -self._lags - 1 :].copy(), vector[:, -1]
        dwell = np.zeros_like(entries[:, 0])
        if len(self._timers):
            dwell[:, self._timers], timeouts = self._run_timers(entries)
            events = events + timeouts * (not equation.off_target)
        earlier: Any = 0
        for moment in range(self._moments):
            earlier = self._endless @ (entries[:, 0, :, moment] + earlier)
            dwell[:, :, moment] += earlier
        events = events + np.einsum("sd,rsdc->rc", self._events, dwell[:, :, 0])

        flows = equation.clicks[:, :, None] @ dwell[:, equation.links[0]]
        flows = flows.reshape(replicas, len(self._stays), dwell[0, 0].size)
        parts = [self._arrivals @ flows]
        if self._slots > 1:
            parts += [self._arrivals * ~self._stays @ flows, entries[:, :-1]]
        flat = [part.reshape(replicas, part[0].size // columns, columns) for part in (*parts, events)]
        return np.concatenate(flat, axis=1)

    def _run_timers(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add what timeouts bring to the newest entries. Gives ∫ρ dt in stages with a timer, and timeouts."""
        equation, timers, newest = self._equation, self._timers, entries[:, 0]
        replicas, _, moments, side, columns = newest.shape

        def convolved(maps: np.ndarray, lags: slice) -> np.ndarray:
            past = entries[:, lags, timers].reshape(replicas, -1, len(timers), moments * side, columns)
            return (maps[:, lags] @ past).sum(axis=1).reshape(replicas, len(timers), moments, side, columns)

        if self._lags:
            late = equation.timeouts[:, timers, None] @ convolved(self._ends, slice(1, None))
            np.add.at(newest.swapaxes(0, 1), equation.machine.on_timeout[timers], late.swapaxes(0, 1))
        for replica, chain in enumerate(self._chains):
            newest[replica] = chain.solve(newest[replica].reshape(-1, columns)).reshape(newest.shape[1:])
        ended = convolved(self._ends, slice(None))[:, :, 0].sum(axis=1)
        return convolved(self._dwells, slice(None)), equation.trace @ ended

    @cached_property
    def _chains(self) -> list[Any]:
        """For each replica, the factors of 1 − T·exp(𝓛τ), whose inverse sums over chains of timeouts T."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        equation, timers = self._equation, self._timers
        following = equation.machine.on_timeout[timers]
        onward = np.kron(np.eye(self._moments), equation.timeouts[:, timers]) @ self._ends[:, 0]
        # A loop of timers that never clicks would be singular. A leak of the size of rounding makes it slow.
        onward = equation.disturbed(onward * (1 - DISTURBANCE / 3))
        stages, one = equation.machine.stages, sparse.eye_array(equation.size * self._moments)
        matrices = [sparse_blocks(each, following, timers, stages) for each in onward]
        try:
            return [splu(sparse.csc_array(one - matrix), diag_pivot_thresh=0.0) for matrix in matrices]
        except RuntimeError:
            raise NoPrediction("a loop of timers has a state that is dark to within rounding") from None


def by_click(
    equation: MasterEquation, initial: Initial, stage: int, moments: int, grid: np.ndarray
) -> Solution:
    """The solution after the numbers of clicks 0, 1, ..., which the grid holds."""
    start = equation.start(initial, stage)
    return equation, (batch for batch, _ in ClickMap(equation, moments, len(grid) - 1).solve(start))
