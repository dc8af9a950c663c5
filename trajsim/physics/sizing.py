"""How much work one trajectory is, and whether it can end at all. No infidelity is computed here."""

from contextlib import suppress
from functools import cache

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, ROUNDING, STATE_ROUNDING
from trajsim.physics.exact.jump_clock import ClickMap
from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import Budget, Exponential, NoPrediction, product_seconds
from trajsim.physics.exact.stage_integrals import bright_basis, reachable_basis
from trajsim.physics.machine import Machine
from trajsim.physics.model.states import Initial
from trajsim.physics.operators import adjoint
from trajsim.physics.slices import Sliced

_SLOWEST = 1e-100  # stands for a rate or a time of zero, far below any that is allowed
_QUICK = 256  # unknowns, up to which solving for the events costs next to nothing
_AFFORDABLE = 2048  # and up to which it is worth seconds, before a run is refused
_COUNTED_LEVELS = 32  # beyond so many, the events up to a click are solved for only before a run is refused
_COUNTING_SECONDS = 15.0  # estimated, that this may take: more than a prediction, which a run can do without
_FOLLOWING_SECONDS = 3.0  # likewise, for following a state of more levels from event to event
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
        if _first_dark_stage(machine, initial) is None:
            with suppress(InputError):
                return _estimated(machine, clicks)
        elif not machine.has_timer.any():
            with suppress(NoPrediction):
                return _event_by_event(machine, initial, stage, clicks)
    try:
        for batch, counts in ClickMap(equation, 2, clicks).solve(equation.start(initial, stage)):
            chance, elapsed = batch.values[0, -2:, -1] * np.exp(batch.log_scale[-1])
            events = abs(float(counts[-1]))
    except NoPrediction as obstacle:
        if (dark := _first_dark_stage(machine, initial)) is None:
            return _estimated(machine, clicks)
        raise InputError(
            f"stage {machine.memory[dark]} has a dark state, and it is not known whether all {clicks} "
            f"click(s) can happen, because {obstacle}. {_USE_TIMES}"
        ) from None
    certain = _is_certain(chance, events)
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


def _is_certain(chance: float, events: float) -> bool:
    """Each event adds its rounding. In a loop of timers that never clicks, that alone sets size and sign."""
    return chance >= 1 - OPERATOR_ROUNDING - ROUNDING * min(events, _MOST_ROUNDINGS)


def _resting(machine: Machine) -> list[int]:
    """The stages that are not just a delay or a dead time."""
    return [s for s in range(machine.stages) if not machine.has_timer[s] or s < machine.monitor_stages]


def _bright(machine: Machine, stage: int) -> np.ndarray:
    jumps, seen = machine.jumps[stage], machine.detected
    return bright_basis(machine.generators[stage], jumps[seen], jumps[~seen])


def _first_dark_stage(machine: Machine, initial: Initial) -> int | None:
    """A stage with a dark state, unless a symmetry keeps all trajectories orthogonal to such states."""
    bases = {stage: _bright(machine, stage) for stage in _resting(machine)}
    partly_dark = {stage: bright for stage, bright in bases.items() if len(bright) < machine.levels}
    if not partly_dark:
        return None
    frames = machine.frames
    events = frames[machine.event_following] @ machine.event_operators @ adjoint(frames)[:, None]
    drifts = frames @ machine.generators @ adjoint(frames)
    reached = reachable_basis(initial.kets, np.concatenate([drifts, events[machine.events]]))
    for stage, bright in partly_dark.items():
        kets = reached @ frames[stage].conj()
        if abs(kets - kets @ bright.T @ bright.conj()).max() > OPERATOR_ROUNDING:
            return stage
    return None


def _estimated(machine: Machine, clicks: int) -> float:
    """The events, where the click map is too large and no trajectory can go dark."""
    resting = machine.jumps[_resting(machine)][:, machine.detected]
    click_rate = (abs(resting) ** 2).sum(axis=(1, 2, 3)).min() / machine.levels
    events = clicks if machine.only_clicks else clicks * _rough_rate(machine) / click_rate
    if not events <= limits.EVENTS:
        raise _too_many(events, "Use fewer cycles, or the time clock (times)")
    return float(events)


def _event_by_event(machine: Machine, initial: Initial, stage: int, clicks: int) -> float:
    """The events of a machine without timers, from its density matrices after each. That needs no D²×D² map.

    A wait that begins with ρ has ∫ρ dt = X, where GX + XG† = ρ. What has gone dark is left out.
    """
    from scipy.linalg.lapack import ztrsyl

    budget, seen, events = Budget(_FOLLOWING_SECONDS), machine.detected, 0.0
    seconds = (30 + 8 * len(seen)) * product_seconds(machine.levels)
    entering = {stage: machine.start_density(initial, stage)}

    @cache
    def projector_and_generator(stage: int) -> tuple[np.ndarray, np.ndarray]:
        bright = _bright(machine, stage)
        # A level that never decays is coupled to no other, so any decay will do for it.
        any_decay = np.diag(machine.decay_rates[stage] == 0) * abs(machine.jumps[stage]).max()
        return adjoint(bright) @ bright, machine.generators[stage] + any_decay

    for _ in range(clicks):
        clicked: dict[int, np.ndarray] = {}
        for stage, rho in entering.items():
            (onto, generator), jumps = projector_and_generator(stage), machine.jumps[stage]
            while np.trace(rho := onto @ rho @ onto).real > STATE_ROUNDING / len(entering):
                budget.spend(seconds, "following the state")
                dwell, scale, _ = ztrsyl(generator, generator, rho, tranb="C")
                after = jumps @ (dwell / scale) @ adjoint(jumps)
                events, rho = events + np.einsum("cii", after).real.sum(), after[~seen].sum(axis=0)
                for following, part in zip(machine.following[stage, seen], after[seen], strict=True):
                    clicked[following] = clicked.get(following, 0) + part
        entering = clicked
        if not _is_certain(sum(np.trace(rho).real for rho in entering.values()), events):
            raise InputError(
                f"cycles needs {clicks} click(s) a trajectory, but they cannot all happen: some trajectories "
                f"end in a dark state. {_USE_TIMES}"
            )
    return float(clicks if machine.only_clicks else events)
