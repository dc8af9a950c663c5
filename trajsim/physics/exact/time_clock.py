"""The master equation on the time clock. Beside ρ it carries nρ and n(n − 1)ρ/2, for n clicks so far.

The unknowns are ordered by moment, then by stage. If no click starts a timer, all trajectories that are in
a stage with a timer have been there since the same known time. The solution is then a chain of
exponentials, with the whole of one stage moved to the next at each timeout. Otherwise it is that
of a `delay_equation`. Each method takes the unknowns (R, N, 1) at the start, and gives the `condensed` ones.
"""

import math
from collections.abc import Iterator

import numpy as np

from trajsim.physics.exact import propagators
from trajsim.physics.exact.chebyshev import Series, series_seconds
from trajsim.physics.exact.master_equation import SMALL, MasterEquation, Solution
from trajsim.physics.exact.propagators import AtPoints, batch_length, product_seconds, rescaled
from trajsim.physics.model.states import Initial
from trajsim.physics.operators import adjoint, to_hermitian, to_real
from trajsim.physics.wiring import SAME_TIME


def in_time(
    equation: MasterEquation, initial: Initial, stage: int, moments: int, times: np.ndarray
) -> Solution:
    """The solution at non-decreasing times, by the quickest method and in the basis that suits it."""
    if equation.machine.clicks_start_timers:
        from trajsim.physics.exact.delay_equation import solve_with_delays  # late, since it loads SciPy

        method, equation = solve_with_delays, equation.in_laboratory if equation.size > SMALL else equation
    elif _steps_are_quicker(equation, moments, stage, times):
        method, equation = _by_steps, equation.in_laboratory
    else:
        method = _by_matrix
    start = np.zeros((equation.replicas, moments * equation.size, 1))
    start[:, : equation.size] = equation.start(initial, stage).reshape(len(start), -1, 1)
    return equation, method(equation, start, stage, times.astype(float))


def _steps_are_quicker(equation: MasterEquation, moments: int, stage: int, times: np.ndarray) -> bool:
    """Whether they are estimated to be. The budget must allow for the quicker method."""
    machine, size = equation.machine, moments * equation.size
    subject = f"{equation.subject} up to t = {times[-1]:g}"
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
            return True
    equation.budget.spend(by_matrix, subject)
    return False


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
    matrix = equation.generator(moments)
    identity = np.broadcast_to(np.eye(size), matrix.shape)
    timeouts = sum(abs(_time_out(equation, identity, stage)) for stage in lead_in + loop)
    reached = propagators.reachable((abs(matrix) + timeouts)[0], start[0, :, 0])
    reached = np.tile(reached.reshape(moments, -1).any(axis=0), moments)
    exponential = propagators.Exponential(matrix, times[-1], moments, reached)

    def through(batch: AtPoints, stages: list[int], left: np.ndarray, slack: np.ndarray) -> AtPoints:
        """Take each point past the timeouts that fit in its time `left`, which is updated.

        A point that stops short of one passes no later one, so its `slack` becomes −∞.
        """
        for stage in stages:
            passes = left + slack >= durations[stage]
            slack[~passes] = -np.inf
            if passes.any():
                left -= durations[stage] * passes
                values, log_scale = exponential.apply(batch, durations[stage] * passes)
                batch = AtPoints(np.where(passes, _time_out(equation, values, stage), values), log_scale)
        return batch

    period, length = durations[loop].sum(), batch_length(start.size)
    if looping := bool(loop) and period <= times[-1] * (1 + SAME_TIME):
        columns = AtPoints(identity * reached, np.zeros(size))
        one_round = through(columns, loop, np.full(size, np.inf), np.zeros(size))
    for first in range(0, len(times), length):
        left = times[first : first + length].copy()
        slack = SAME_TIME * left
        batch = through(AtPoints(start.repeat(len(left), axis=-1), 0 * left), lead_in, left, slack)
        if looping:
            rounds = np.floor((left + slack) / period).clip(0)
            batch, left = propagators.powers(one_round, batch, rounds, moments), left - rounds * period
        batch = through(batch, loop, left, slack)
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
