"""The master equation on the time clock. Beside ρ it carries nρ and n(n − 1)ρ/2, for n clicks so far.

The unknowns are ordered by moment, then by stage. If no click starts a timer, all trajectories that are in
a stage with a timer have been there since the same known time. The solution is then a chain of
exponentials, with the whole of one stage moved to the next at each timeout.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from trajsim.physics.exact import propagators
from trajsim.physics.exact.chebyshev import Series, series_seconds
from trajsim.physics.exact.master_equation import SMALL, MasterEquation
from trajsim.physics.exact.propagators import AtPoints, batch_length, product_seconds, rescaled
from trajsim.physics.operators import adjoint, to_hermitian, to_real
from trajsim.physics.wiring import SAME_TIME

# From the equation, the unknowns (R, N, 1) at the start, its stage and non-decreasing times, to the
# `condensed` unknowns at those times.
Method = Callable[[MasterEquation, np.ndarray, int, np.ndarray], Iterator[AtPoints]]


def generator_matrix(equation: MasterEquation, moments: int) -> np.ndarray:
    """(R, N, N): the whole generator, timeouts aside, for N = moments·S·d unknowns."""
    stages, (source, destination, _) = np.arange(equation.machine.stages), equation.links
    clicks = equation.assemble(equation.clicks, destination, source)
    whole = equation.assemble(equation.within, stages, stages) + clicks
    matrix = np.zeros((len(whole), moments, equation.size, moments, equation.size))
    for moment in range(moments):
        matrix[:, moment, :, moment] = whole
        if moment:
            matrix[:, moment, :, moment - 1] = clicks
    return matrix.reshape(len(whole), moments * equation.size, -1)


def quickest(
    equation: MasterEquation, moments: int, stage: int, times: np.ndarray
) -> tuple[Method, MasterEquation]:
    """How to solve an equation in which no click starts a timer, and the basis in which to do so."""
    machine, size, subject = (
        equation.machine,
        moments * equation.size,
        f"{equation.subject} up to t = {times[-1]:g}",
    )
    lead_in, loop = machine.timeout_chain(stage)
    products = propagators.TAYLOR_TERMS + math.log2(equation.norm * times[-1] + 1) + 2
    columns = equation.size + size * len(loop) + len(times) * (1 + len(lead_in) + len(loop))
    each = product_seconds(size) / size + 6 * size * propagators.ENTRY_SECONDS
    by_matrix = equation.replicas * products * columns * each + len(times) * equation.point_seconds
    # For a qubit in a few stages the matrices are quick enough, and spare loading the sparse ones.
    if machine.levels > 2 or equation.size > SMALL or by_matrix > equation.budget.left:
        timeouts = len(lead_in) + (len(loop) * times[-1] / machine.durations[loop].sum() if loop else 0)
        by_steps = series_seconds(equation.in_laboratory, moments, times[-1], timeouts, len(times))
        if by_steps < by_matrix:
            equation.budget.spend(0, subject, to_come=by_steps)
            return _by_steps, equation.in_laboratory
    equation.budget.spend(by_matrix, subject)
    return _by_matrix, equation


def _time_out(equation: MasterEquation, values: np.ndarray, stage: int) -> np.ndarray:
    """The unknowns (R, N, P) with all of one stage moved on by its timeout."""
    machine = equation.machine
    blocks = values.reshape(len(values), -1, machine.stages, equation.levels**2, values.shape[-1]).copy()
    turn = equation.part(machine.timeout_jumps[stage])
    moved = to_real(turn @ to_hermitian(blocks[:, :, stage].swapaxes(-1, -2)) @ adjoint(turn))
    blocks[:, :, stage] = 0
    blocks[:, :, machine.on_timeout[stage]] += equation.disturbed(moved.swapaxes(-1, -2))
    return blocks.reshape(values.shape)


def _by_matrix(
    equation: MasterEquation, start: np.ndarray, stage: int, times: np.ndarray
) -> Iterator[AtPoints]:
    """Exponentials of the whole matrix, whose cost hardly grows with the time."""
    lead_in, loop = equation.machine.timeout_chain(stage)
    durations, size = equation.machine.durations, start.shape[1]
    moments = size // equation.size
    matrix = generator_matrix(equation, moments)
    identity = np.broadcast_to(np.eye(size), matrix.shape)
    timeouts = sum(abs(_time_out(equation, identity, stage)) for stage in lead_in + loop)
    reached = propagators.reachable((abs(matrix) + timeouts)[0], start[0, :, 0])
    reached = np.tile(reached.reshape(moments, -1).any(axis=0), moments)
    exponential = propagators.Exponential(matrix, times[-1], moments, reached)

    def through(
        batch: AtPoints, stages: list[int], left: np.ndarray, running: np.ndarray, slack: np.ndarray
    ) -> AtPoints:
        """Take the `running` points past the timeouts that fit in the time `left`. Updates both arrays."""
        for stage in stages:
            running &= left + slack >= durations[stage]
            if running.any():
                left -= durations[stage] * running
                values, log_scale = exponential.apply(batch, durations[stage] * running)
                batch = AtPoints(np.where(running, _time_out(equation, values, stage), values), log_scale)
        return batch

    period = durations[loop].sum()
    looping = bool(loop) and period <= times[-1] * (1 + SAME_TIME)
    if looping:
        forever = np.full(size, np.inf)
        whole = through(
            AtPoints(identity * reached, np.zeros(size)), loop, forever, forever > 0, np.zeros(size)
        )
    length = batch_length(start.size)
    for first in range(0, len(times), length):
        left = times[first : first + length].copy()
        running, slack = np.ones(len(left), bool), SAME_TIME * left
        batch = through(AtPoints(start.repeat(len(left), axis=-1), 0 * left), lead_in, left, running, slack)
        if looping:
            rounds = np.floor((left + slack) / period) * running
            batch, left = propagators.powers(whole, batch, rounds, moments), left - rounds * period
        batch = through(batch, loop, left, running, slack)
        values, log_scale = exponential.apply(batch, np.maximum(left, 0))
        yield AtPoints(equation.condensed(values), log_scale)


def _by_steps(
    equation: MasterEquation, start: np.ndarray, stage: int, times: np.ndarray
) -> Iterator[AtPoints]:
    """Long steps, each of whose series serves all the times within it."""
    machine, length = equation.machine, batch_length(equation.replicas * equation.size)
    series = Series(equation, start.shape[1] // equation.size)
    state, now, done, timeout = rescaled(start, np.zeros(1)), 0.0, 0, machine.durations[stage]
    while done < len(times):
        step = series.expand(state.values, max(min(timeout, times[-1]) - now, 0))
        times_out = timeout - now <= step + SAME_TIME * timeout < np.inf
        stop = np.searchsorted(times, timeout * (1 - SAME_TIME)) if times_out else len(times)
        if step < times[-1] - now:
            stop = min(stop, np.searchsorted(times, now + step, side="right"))
        for first in range(done, max(stop, done + 1), length):
            inside = np.maximum(times[first : min(first + length, stop)] - now, 0)
            condensed, values = series.at(inside, timeout - now if times_out else step)
            if len(inside):
                yield AtPoints(condensed, state.log_scale.repeat(len(inside)))
        now, done = now + step, max(done, stop)
        if times_out:
            values, stage = _time_out(equation, values, stage), machine.on_timeout[stage]
            now, timeout = timeout, timeout + machine.durations[stage]
        state = rescaled(values, state.log_scale)
