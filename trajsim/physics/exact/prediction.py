"""Exact means from the master equation of the system and its memory. The sampler never reads them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trajsim.physics.exact.jump_clock import by_click
from trajsim.physics.exact.master_equation import DISTURBANCE, SMALL, MasterEquation
from trajsim.physics.exact.propagators import AtPoints, Budget, NoPrediction
from trajsim.physics.exact.simpler_machines import SystemAlone, without_memory
from trajsim.physics.exact.time_clock import in_time
from trajsim.physics.machine import Machine
from trajsim.physics.model.states import Initial
from trajsim.physics.operators import adjoint, to_hermitian

_SAFETY = 16  # an error bound is this many times the scatter of the replicas
_MOMENTS = 3  # of the other clock: enough for its variance
_SMALLEST = 1e-290  # below this a number that is not held as a logarithm may have underflowed on the way
_HALVINGS = 60  # of a run that is too long to solve, in search of a first part that is not


@dataclass(frozen=True, eq=False)
class ExactMeans:
    """The exact means over trajectories, with one row for each of the P points of a run. NaN where unknown.

    Attributes:
        log_infidelity: (P,), ln of the mean infidelity; NaN without targets.
        log_accuracy: (P,), ln of a bound on the absolute error of the mean infidelity.
        states: (P, S, D, D), the part of the mean state in each stage of the machine, in the laboratory
            basis; None unless it was asked for.
        other_clock: (P,), the mean number of clicks so far (time clock) or elapsed time (jump clock).
        other_clock_variance: (P,), its variance over trajectories.
        accuracy: (P,), a bound on the absolute error of the entries of `states`, and on the relative error
            of `other_clock`.
        mean_state: (P, D, D), the sum of `states` over the stages. It may be known where those are not.
        mean_state_accuracy: (P,), a bound on the absolute error of its entries.
        reason: Why some of these are unknown, or None.
    """

    log_infidelity: np.ndarray
    log_accuracy: np.ndarray
    states: np.ndarray | None
    other_clock: np.ndarray
    other_clock_variance: np.ndarray
    accuracy: np.ndarray
    mean_state: np.ndarray | None
    mean_state_accuracy: np.ndarray
    reason: str | None = None


def unknown_means(machine: Machine, points: int, with_states: bool) -> ExactMeans:
    """Exact means that are NaN throughout. Their states take no memory, and cannot be written to."""
    shape = points, machine.own_stages, machine.levels, machine.levels
    states = np.broadcast_to(complex(np.nan), shape) if with_states else None
    log, log_error, clock, variance, error, state_error = np.full((6, points), np.nan)
    mean_state = None if states is None else states[:, 0]
    return ExactMeans(log, log_error, states, clock, variance, error, mean_state, state_error)


def exact_means(
    machine: Machine, initial: Initial, stage: int, grid: np.ndarray, timed: bool, with_states: bool
) -> ExactMeans:
    """The exact means of a run, or as many of them as can be had in ten seconds.

    The infidelity keeps its relative precision at any size in a closed machine, and in one that is nearly
    closed as far as the machine's own entries allow.

    Args:
        machine: The monitor on its apparatus.
        initial: The initial state.
        stage: The initial stage.
        grid: (P,), non-decreasing times, or the click numbers 0, 1, ..., P − 1.
        timed: Whether `grid` holds times.
        with_states: Whether the mean states are wanted.
    """
    budget, alone = Budget(), None
    if machine.has_timer.any() or (machine.stages > 1 and machine.stages * machine.levels**2 > SMALL):
        alone = without_memory(machine, stage)
    # What a click means on the jump clock depends on the stage, unless all stages have the same clicks.
    if not alone or not (alone.same_clicks or (timed and (with_states or alone.machine.off_target.any()))):
        return _solved(machine, initial, stage, grid, timed, with_states, budget)
    own = _solved(alone.machine, initial, 0, grid, timed, with_states, budget)
    return _completed(_solved(machine, initial, stage, grid, timed, with_states, budget), own, alone)


def _completed(exact: ExactMeans, own: ExactMeans, alone: SystemAlone) -> ExactMeans:
    """The means of a machine, with the system's `own` ones wherever those are the more precise."""

    def take(where: np.ndarray, *names: str) -> None:
        for name in names:
            getattr(exact, name)[where] = getattr(own, name)[where]

    def better(name: str) -> np.ndarray:
        return np.isnan(getattr(exact, name)) | (getattr(own, name) < getattr(exact, name))

    take(better("log_accuracy"), "log_infidelity", "log_accuracy")
    if exact.mean_state is not None:
        exact = replace(exact, mean_state=exact.mean_state.copy())
        take(better("mean_state_accuracy"), "mean_state", "mean_state_accuracy")
    if alone.same_clicks:
        missing = np.isnan(exact.other_clock)
        take(missing, "other_clock", "other_clock_variance")
        exact.accuracy[missing] = np.fmax(exact.accuracy, own.accuracy)[missing]
    return exact


@np.errstate(all="ignore")
def _solved(
    machine: Machine,
    initial: Initial,
    stage: int,
    grid: np.ndarray,
    timed: bool,
    with_states: bool,
    budget: Budget,
) -> ExactMeans:
    """The means of one machine, as far as the budget goes."""
    small = machine.stages * machine.levels**2 <= SMALL
    replicas = (3 if timed and machine.clicks_start_timers else 4) if small else 2
    whole, solve = MasterEquation(machine, replicas, budget=budget), in_time if timed else by_click
    exact, reason, done = unknown_means(machine, len(grid), with_states), None, 0
    if machine.closed:
        with suppress(NoPrediction):  # the whole equation has the infidelity too, if less precisely
            block, batches = solve(replace(whole, off_target=True), initial, stage, 1, grid)
            for points, batch in _numbered(batches):
                exact.log_infidelity[points], exact.log_accuracy[points] = _infidelity(block, batch)
    for moments, count in _attempts(grid):
        try:
            equation, batches = solve(whole, initial, stage, moments, grid[:count])
            for points, batch in _numbered(batches):
                if exact.states is not None and not done:
                    exact = replace(exact, states=exact.states.copy())
                _read(equation, batch.values, timed, exact, points)
                done = points.stop
        except NoPrediction as obstacle:
            reason = reason or str(obstacle)
        if done:
            break
    if exact.states is not None and done:
        exact = replace(exact, mean_state=exact.states.sum(axis=1))
    return replace(exact, reason=reason)


def _attempts(grid: np.ndarray) -> Iterator[tuple[int, int]]:
    """How many moments to solve for, at how many points: all, then the state alone, then fewer points."""
    yield from ((_MOMENTS, len(grid)), (1, len(grid)))
    counts = np.unique(np.searchsorted(grid, grid[-1] / 2.0 ** np.arange(1, _HALVINGS), side="right"))
    yield from ((_MOMENTS, int(count)) for count in counts[::-1] if count and grid[count - 1])


def _numbered(batches: Iterator[AtPoints]) -> Iterator[tuple[slice, AtPoints]]:
    """Each batch with the points that it covers."""
    done = 0
    for batch in batches:
        yield slice(done, done := done + len(batch.log_scale)), batch


def _read(
    equation: MasterEquation, values: np.ndarray, timed: bool, exact: ExactMeans, points: slice
) -> None:
    """Enter the means that follow from the `condensed` unknowns (R, S·d + moments, P) at these points."""
    machine, size = equation.machine, equation.size
    # The trace drifts by rounding. Dividing by it also keeps that drift out of the variance.
    values = values / values[:, size, None]
    states = values[:, :size].reshape(len(values), machine.stages, equation.levels**2, -1)
    scatter = _error(states)
    absolute = np.sqrt(np.einsum("sdp,sdp->sp", scatter, scatter)).sum(axis=0) + _SAFETY * DISTURBANCE
    exact.accuracy[points] = exact.mean_state_accuracy[points] = absolute
    if machine.off_target.any() and (unknown := np.isnan(exact.log_infidelity[points])).any():
        log_value, log_error = _infidelity(equation, AtPoints(values, np.zeros(1)))
        np.copyto(exact.log_infidelity[points], log_value, where=unknown)
        np.copyto(exact.log_accuracy[points], log_error, where=unknown)
    if exact.states is not None:
        rho, frames = to_hermitian(states[0].transpose(2, 0, 1)), machine.frames
        in_laboratory = (frames == np.eye(machine.levels)).all()
        exact.states[points] = rho if in_laboratory else frames @ rho @ adjoint(frames)
    if values.shape[1] > size + 1:
        mean, pairs = values[:, size + 1], values[0, size + 2]
        relative = _error(mean) / np.maximum(abs(mean[0]), _SMALLEST) + _SAFETY * DISTURBANCE
        exact.other_clock[points], exact.accuracy[points] = mean[0], np.maximum(absolute, relative)
        exact.other_clock_variance[points] = np.maximum(2 * pairs - mean[0] ** 2 + mean[0] * timed, 0)


def _error(replicas: np.ndarray) -> np.ndarray:
    """A bound on the error of the first of the replicas (R, ...)."""
    scatter = abs(replicas[1:] - replicas[0]).max(axis=0)
    return np.where(np.isnan(scatter), np.inf, _SAFETY * scatter)


def _infidelity(equation: MasterEquation, batch: AtPoints) -> tuple[np.ndarray, np.ndarray]:
    """ln of the mean infidelity, and ln of a bound on its error."""
    rows, state = equation.infidelity_rows.ravel(), batch.values[:, : equation.size]
    infidelity = rows @ state
    rounding = DISTURBANCE * (abs(rows) @ abs(state[0]))
    error = _error(infidelity) + _SAFETY * rounding * (1 + abs(batch.log_scale))
    error += _SMALLEST * (not equation.off_target)
    value = np.where(infidelity[0] <= rounding, 0, infidelity[0])  # the terms cancel: it is on target
    return np.log(value) + batch.log_scale, np.log(error) + batch.log_scale
