"""How much work one trajectory is, and whether it can end at all. No infidelity is computed here."""

import math
from contextlib import suppress

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, ROUNDING
from trajsim.physics.exact.jump_clock import ClickMap
from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import Budget, Exponential, NoPrediction
from trajsim.physics.exact.stage_integrals import bright_basis
from trajsim.physics.machine import Machine
from trajsim.physics.model.states import Initial
from trajsim.physics.schemes.stability import StageOperators
from trajsim.physics.slices import Sliced

_SLOWEST = 1e-100  # stands for a rate or a time of zero, far below any that is allowed
_QUICK = 256  # unknowns, up to which solving for the events costs next to nothing
_AFFORDABLE = 2048  # and up to which it is worth seconds, before a run is refused
_COUNTED_LEVELS = 32  # beyond so many, the events up to a click are solved for only before a run is refused
_COUNTING_SECONDS = 15.0  # estimated, that this may take: more than a prediction, which a run can do without
_MOST_ROUNDINGS = 1e11  # beyond so many, a loss of trajectories is no longer put down to rounding
_USE_TIMES = "Use the time clock (times) instead"
_MOSTLY_HIDDEN = 100  # events for each click, beyond which they, and not the cycles, make a run long


def expected_events(
    machine: Machine, initial: Initial, stage: int, end: float, timed: bool, frame_advice: str = ""
) -> float:
    """The mean number of jumps and timeouts in one trajectory.

    It is exact on the jump clock unless the machine is large, and on the time clock for a small one without
    timers. Otherwise it is an estimate.

    Args:
        machine: The monitor on its apparatus.
        initial: The initial state.
        stage: The initial stage.
        end: The last time, or the number of clicks.
        timed: Whether `end` is a time.
        frame_advice: The system's, which ends a refusal if its Hamiltonian is the likely cause.

    Raises:
        InputError: If a trajectory would pass a limit, or might never end.
    """
    if isinstance(machine, Sliced):
        return _by_slices(machine)
    equation = MasterEquation(machine, budget=Budget(_COUNTING_SECONDS))
    with np.errstate(all="ignore"):
        events = (_by_time if timed else _by_click)(equation, initial, stage, end, frame_advice)
    return max(events, 0.0)


def _longest_time(machine: Machine) -> float:
    return limits.PHASE / max(float(abs(machine.generators).max()), _SLOWEST)


def _too_many(events: float, advice: str) -> InputError:
    return InputError(
        f"one trajectory would have about {events:.3g} jumps, but the limit is {limits.EVENTS:,}. {advice}"
    )


def _by_time(equation: MasterEquation, initial: Initial, stage: int, end: float, advice: str) -> float:
    machine = equation.machine
    if end > _longest_time(machine):
        raise InputError(
            f"times ends at {end:g}, past the limit of {_longest_time(machine):.3g}, beyond which a float "
            f"holds no phase. {advice or 'End earlier'}"
        )
    events = _rough_rate(machine) * end
    if equation.size <= (_QUICK if events <= limits.EVENTS else _AFFORDABLE):
        events = _counted(equation, equation.start(initial, stage), end)
    if not events <= limits.EVENTS:
        timers = ", or use longer timers" if machine.has_timer.any() else ""
        raise _too_many(events, f"End times earlier{timers}")
    return events


def _by_slices(machine: Sliced) -> float:
    spans, end = np.diff(machine.ticks, prepend=0), machine.ticks[-1]
    speeds, rates = map(machine.largest, (abs(machine.generators), machine.decay_rates.mean(axis=1)))
    if spans @ speeds > limits.PHASE:
        raise InputError(f"times ends at {end:g}, by when a float no longer holds the phase. End earlier")
    events = _rough_rate(machine, spans @ rates / (end or 1)) * end
    if not events <= limits.EVENTS:
        raise _too_many(events, "End times earlier")
    return float(events)


def _rough_rate(machine: Machine, jumps: float | None = None) -> float:
    """The rate of events, given that of jumps: by default the busiest stage's, in a fully mixed state."""
    rate = machine.decay_rates.mean(axis=1).max() if jumps is None else jumps
    timers = np.flatnonzero(machine.has_timer[: machine.own_stages])
    chains = [machine.timeout_chain(int(stage)) for stage in timers]
    after_a_jump = max((len(once) for once, _ in chains), default=0)
    in_loops = max((len(loop) / machine.durations[loop].sum() for _, loop in chains if loop), default=0)
    return float(rate * (1 + after_a_jump) + in_loops)


def _counted(equation: MasterEquation, start: np.ndarray, end: float) -> float:
    """The events up to `end`, with each timer replaced by a random one of the same mean duration."""
    machine = equation.machine
    matrix, rates = equation.generator(), equation.rates(np.ones_like(machine.detected))
    if machine.has_timer.any():
        stages = np.arange(machine.stages)
        # A duration of zero becomes one so short that a loop of such timers would be far over the limit.
        expiry = 1 / np.maximum(machine.durations, max(end, _SLOWEST) / limits.EVENTS**1.5)[:, None, None]
        matrix += equation.assemble(equation.timeouts * expiry, machine.on_timeout, stages)
        matrix -= np.diag(np.repeat(expiry, len(equation.trace)))
        rates = rates + expiry[:, 0] * equation.trace
    counting = np.zeros((1, equation.size + 1, equation.size + 1))
    counting[:, :-1, :-1], counting[0, -1, :-1] = matrix, rates.ravel()
    last = Exponential(counting, end).solution(np.append(start, 0)[None], np.array([end], float))
    return float(last[0, 0, -1])


def _by_click(equation: MasterEquation, initial: Initial, stage: int, end: float, advice: str) -> float:
    machine, clicks = equation.machine, int(end)
    if machine.only_clicks and machine.decay_rates.min() > 0 and not advice:
        return float(clicks)
    if machine.levels > _COUNTED_LEVELS and not advice:
        if machine.only_clicks and clicks <= machine.levels:  # enough for any cascade down to a dark state
            operators = StageOperators(machine.generators, machine.jumps, machine.following)
            if operators.mean_duration(machine.start_density(initial, stage), stage, clicks) < math.inf:
                return float(clicks)
            raise InputError(
                f"cycles needs {clicks} click(s) a trajectory, but they cannot all happen: some trajectories "
                f"end in a dark state. {_USE_TIMES}"
            )
        with suppress(InputError):
            return _unsolved(machine, clicks, "")
    try:
        for batch, counts in ClickMap(equation, 2, clicks).solve(equation.start(initial, stage)):
            chance, elapsed = batch.values[0, -2:, -1] * np.exp(batch.log_scale[-1])
            events = abs(float(counts[-1]))
    except NoPrediction as obstacle:
        return _unsolved(machine, clicks, str(obstacle))
    # Each event adds its rounding. In a loop of timers that never clicks, that alone sets size and sign.
    certain = chance >= 1 - OPERATOR_ROUNDING - ROUNDING * min(events, _MOST_ROUNDINGS)

    needs = f"cycles needs {clicks} click(s) a trajectory"
    if advice and not (certain and elapsed <= _longest_time(machine)):
        raise InputError(f"{needs}, but they come never, or too late for a float to hold the phase. {advice}")
    if not certain:
        raise InputError(
            f"{needs}, but they cannot all happen: only {max(chance, 0):.6g} of the trajectories get that "
            f"far, and the others end in a dark state. {_USE_TIMES}"
        )
    if not events <= limits.EVENTS:
        if events < _MOSTLY_HIDDEN * clicks:
            raise _too_many(events, "Use fewer cycles")
        unseen = "missed photons, other hidden jumps or timeouts"
        raise _too_many(
            events,
            f"Only one in {events / clicks:.3g} is a detected click, and the others are {unseen}. Raise the "
            "efficiency, use fewer cycles, or use the time clock (times)",
        )
    return events


def _unsolved(machine: Machine, clicks: int, obstacle: str) -> float:
    """An estimate of the events where the click map is too large. Every stage must be sure to click."""
    seen = machine.detected
    resting = [s for s in range(machine.stages) if not machine.has_timer[s] or s < machine.monitor_stages]
    for stage in resting:
        jumps = machine.jumps[stage]
        if len(bright_basis(machine.generators[stage], jumps[seen], jumps[~seen])) < machine.levels:
            raise InputError(
                f"stage {machine.memory[stage]} has a dark state, and it is not known whether all {clicks} "
                f"click(s) can happen, because {obstacle}. {_USE_TIMES}"
            )
    click_rate = (abs(machine.jumps[resting][:, seen]) ** 2).sum(axis=(1, 2, 3)).min() / machine.levels
    events = clicks * _rough_rate(machine) / click_rate
    if not events <= limits.EVENTS:
        raise _too_many(events, "Use fewer cycles, or the time clock (times)")
    return float(events)
