"""A monitor on a real apparatus, as one table of stages and channels.

Imperfections are further channels, and delay and dead time are further stages. A stage has one timer, but
dead time, delay and a stage's own duration may all be running. Timers that started together are followed as
a chain of stages, each of which lasts until the next one runs out.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import chain, cycle
from typing import NamedTuple

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import STATE_ROUNDING
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.states import Initial
from trajsim.physics.model.system import System
from trajsim.physics.operators import PAULI, adjoint, density, frame

SAME_TIME = 1e-12  # a timeout this close to a reporting time, relatively, has happened by then
_NEVER = math.inf
_MOST_SHARED = limits.POINTS // 10  # timeouts at which to stop. With more, no single one matters much
_Time = Fraction | float  # exact, so that 0.3 − 0.1 and 0.2 are the same stage; a float only if never


@dataclass(frozen=True, eq=False)
class Wiring:
    """S stages with C channels each, for a system of D levels. Only this says which stage comes next.

    The first K stages are the monitor's own, at rest. Delay and dead time add the others. Every operator
    is written in the stages' frames, which may be any orthonormal bases.

    Attributes:
        frames: (S, D, D), the basis vectors as columns.
        generators: (S, D, D). Between events the unnormalised state is exp(−Gt)ψ.
        jumps: (S, C, D, D), from the frame of stage s into that of `following[s, c]`. A channel that a
            stage lacks is a zero operator.
        following: (S, C), the stage after each event. A hidden event never changes the stage.
        detected: (C,), whether the event is a click.
        names: (C,), the channels' names.
        off_target: (S, D − 1, D), orthonormal bras orthogonal to the target; zero without targets.
        aligned: (S,), whether the frame begins with the target.
        shares: (C, M), the share of a channel's events that each of M detectors counts. A row is zero for a
            hidden channel. Only the one channel of dark counts of a cyclic monitor has several entries.
        memory: (S,), the monitor's stage that each stage shows.
        durations: (S,), how long each stage's timer runs; infinite without a timer.
        on_timeout: (S,), the stage after a timeout.
        timeout_jumps: (S, D, D), the unitary at a timeout: any kick, and the change of frame.
        restarts: (S, C), whether the event starts the timer of `following[s, c]` afresh. One that changes
            the stage always does.
    """

    frames: np.ndarray
    generators: np.ndarray
    jumps: np.ndarray
    following: np.ndarray
    detected: np.ndarray
    names: tuple[str, ...]
    off_target: np.ndarray
    aligned: np.ndarray
    shares: np.ndarray
    memory: np.ndarray
    durations: np.ndarray
    on_timeout: np.ndarray
    timeout_jumps: np.ndarray
    restarts: np.ndarray

    @property
    def stages(self) -> int:
        """S, the number of stages, those of delay and dead time included."""
        return len(self.frames)

    @property
    def monitor_stages(self) -> int:
        """K, the number of the monitor's own stages."""
        return int(self.memory.max()) + 1

    @property
    def event_names(self) -> tuple[str, ...]:
        """What records call their channels: `names`, and then "timeout" if there are timers."""
        return self.names + ("timeout",) * bool(self.has_timer.any())

    @property
    def levels(self) -> int:
        """D, the dimension of the system."""
        return self.frames.shape[-1]

    @property
    def only_clicks(self) -> bool:
        """Whether every event is a click: none is hidden, and none a timeout."""
        return bool(self.detected.all() and not self.has_timer.any())

    @cached_property
    def events(self) -> np.ndarray:
        """(S, C + 1): the channels that are not zero, or else the first, and then always the timeout."""
        present = np.any(self.jumps, axis=(2, 3))
        present[:, 0] |= ~present.any(axis=1)
        return np.column_stack([present, np.ones(self.stages, bool)])

    @cached_property
    def event_operators(self) -> np.ndarray:
        """(S, C + 1, D, D): `jumps`, with the timeout as one more channel."""
        return np.concatenate([self.jumps, self.timeout_jumps[:, None]], axis=1)

    @cached_property
    def event_following(self) -> np.ndarray:
        """(S, C + 1): `following`, likewise."""
        return np.column_stack([self.following, self.on_timeout])

    @cached_property
    def event_restarts(self) -> np.ndarray:
        """(S, C + 1): `restarts`, likewise."""
        return np.column_stack([self.restarts, np.ones(self.stages, bool)])

    @cached_property
    def detector(self) -> np.ndarray:
        """(C,): the first detector that counts each channel's events, or −1 if they are hidden."""
        return np.where(self.detected, self.shares.argmax(axis=1), -1)

    @cached_property
    def has_timer(self) -> np.ndarray:
        """(S,): whether the stage ends after a set duration."""
        return np.isfinite(self.durations)

    @property
    def clicks_start_timers(self) -> bool:
        """Whether any click can. The master equation on the time clock is then a delay equation."""
        return bool((self.restarts & self.has_timer[self.following]).any())

    def timeout_chain(self, stage: int) -> tuple[list[int], list[int]]:
        """The stages that time out in turn from `stage`: those passed once, and then any loop."""
        passed: list[int] = []
        while self.has_timer[stage] and stage not in passed:
            passed.append(stage)
            stage = int(self.on_timeout[stage])
        once = passed.index(stage) if stage in passed else len(passed)
        return passed[:once], passed[once:]

    def shared_timeouts(self, stage: int, end: float) -> list[tuple[float, int]] | None:
        """The time and the stage of each timeout up to `end`, for trajectories that restart no timer.

        None if there are too many.
        """
        (lead_in, loop), time, found = self.timeout_chain(stage), 0.0, []
        for stage in chain(lead_in, cycle(loop)):
            if (time := time + self.durations[stage]) > end * (1 + SAME_TIME):
                break
            found.append((time, stage))
            if len(found) > _MOST_SHARED:
                return None
        return found

    def in_frame(self, kets: np.ndarray, stage: int) -> np.ndarray:
        """Laboratory kets (N, D) in the frame of `stage`. One that is the target to rounding becomes it."""
        kets = kets @ self.frames[stage].conj()
        if self.aligned[stage]:
            kets[np.linalg.norm(kets[:, 1:], axis=1) < STATE_ROUNDING, 1:] = 0
        return kets

    def start(self, initial: Initial, stage: int) -> np.ndarray:
        """The initial kets (N, D) in the frame of `stage`."""
        return self.in_frame(initial.kets, stage)

    def start_density(self, initial: Initial, stage: int) -> np.ndarray:
        """The initial density matrix (D, D) in the frame of `stage`."""
        return density(self.start(initial, stage), initial.weights)


class _Stage(NamedTuple):
    """A stage of the Wiring: what the apparatus is doing, and the time that each timer has left."""

    setting: int  # the monitor's stage whose oscillators, interferometer and drive are in force
    memory: int  # and the one that is shown, whose target, kicks and branching hold
    own: _Time
    delay: _Time = _NEVER
    dead: _Time = _NEVER

    @property
    def duration(self) -> _Time:
        return min(self.own, self.delay, self.dead)


def _as_decimal(time: float) -> Fraction:
    """A finite time as the decimal fraction that was typed."""
    return Fraction(repr(float(time)))


def _reachable(
    monitor: Monitor, imperfections: Imperfections, can_click: np.ndarray
) -> tuple[list[_Stage], np.ndarray, np.ndarray]:
    """All S stages that can be reached. `can_click` (K, M) says which detectors each setting can fire.

    Also gives the stage (S,) after each timeout, and for each click (S, M, 2) the stage that follows and
    whether its timer starts afresh.
    """
    own = [_as_decimal(time) if time < _NEVER else _NEVER for time in monitor.durations]
    dead_time = imperfections.by_detector("dead_time", can_click.shape[1])[0]
    if imperfections.dead_apart:
        raise InputError(
            "dead_time has an entry for each detector, but only one timer can run at a time. Give one, or "
            "simulate without it and use run.records.clicks().with_dead_time, or 'trajsim clicks --dead-time'"
        )
    delay, dead = (_as_decimal(t) or _NEVER for t in (imperfections.delay, dead_time))
    stages = [_Stage(k, k, time) for k, time in enumerate(own)]
    numbers = {stage: k for k, stage in enumerate(stages)}

    def number(stage: _Stage) -> int:
        if stage not in numbers:
            numbers[stage] = len(stages)
            stages.append(stage)
            if len(stages) > limits.MACHINE_STAGES:
                raise InputError(
                    f"with {imperfections}, the monitor's {monitor.stages} stages become more than "
                    f"{limits.MACHINE_STAGES}, which is the limit. Use fewer stages, or a delay and a dead "
                    "time that are shorter than the stages' durations"
                )
        return numbers[stage]

    def after_timeout(stage: _Stage) -> _Stage:
        own_left, delay_left, dead_left = (time - stage.duration for time in stage[2:])
        memory = stage.memory
        if own_left == 0:
            memory = int(monitor.on_timeout[memory])
            own_left = own[memory]
        if delay_left in (0, _NEVER):  # timeouts are known beforehand, so the settings follow them at once
            return _Stage(memory, memory, own_left, dead=dead_left or _NEVER)
        return _Stage(stage.setting, memory, own_left, delay_left, dead_left or _NEVER)

    def after_click(stage: _Stage, detector: int) -> tuple[int, bool]:
        if stage.dead != _NEVER or not can_click[stage.setting, detector]:
            return numbers[stage], False
        memory = int(monitor.on_click[stage.memory, detector])
        if delay == _NEVER or memory == stage.setting:
            following = _Stage(memory, memory, own[memory], dead=dead)
        else:
            following = _Stage(stage.setting, memory, own[memory], delay, dead)
        if memory != stage.memory or own[memory] == _NEVER:
            return number(following), following != stage or stage.duration != _NEVER
        if following.delay == following.dead == _NEVER:
            return numbers[stage], False
        raise InputError(
            f"a click leads from stage {memory} back to itself, so its duration keeps running while the "
            f"{'dead time' if dead != _NEVER else 'delay'} starts, but only one timer can run at a time. "
            "Let the click lead to another stage, or leave out the duration or that imperfection"
        )

    on_timeout, on_click = [], []
    for stage in stages:  # the list grows as stages are reached
        on_timeout.append(number(stage if stage.duration == _NEVER else after_timeout(stage)))
        on_click.append([after_click(stage, detector) for detector in range(can_click.shape[1])])
    return stages, np.array(on_timeout), np.array(on_click)


class _Channel(NamedTuple):
    """The jump √rate·operator, each given for all stages or for each, and the detectors that count it."""

    name: str
    rate: np.ndarray | float
    operator: np.ndarray
    shares: np.ndarray


def wire(monitor: Monitor, imperfections: Imperfections, ever_lit: bool = False) -> Wiring:
    """The stages and channels of a monitor on the given apparatus, in the laboratory basis.

    With `ever_lit`, a detector that gets no light has the stages that it would have if it did.
    """
    gain = (1 + imperfections.amplitude_error) * np.exp(1j * imperfections.phase_error)
    fields, count = monitor.detected_fields(gain), monitor.oscillators.shape[1]
    efficiency = imperfections.by_detector("efficiency", count)
    present = np.arange(count) < monitor.detectors[:, None]
    dark_rates = imperfections.by_detector("dark_rate", count) * present
    if not isinstance(imperfections.dark_rate, tuple):
        dark_rates = dark_rates / monitor.detectors[:, None]
    # The detectors of a cyclic monitor all lead on alike, so that one channel can hold their dark counts.
    lit = present if ever_lit else fields.any(axis=(2, 3))
    can_click = (lit & (efficiency > 0)) | (dark_rates > 0) | monitor.cyclic
    stages, on_timeout, on_click = _reachable(monitor, imperfections, can_click)
    setting, memory, live = np.array([(s.setting, s.memory, s.dead == _NEVER) for s in stages]).T

    fields, kicks = fields[setting], monitor.kicks[memory]
    seen, false = efficiency * live[:, None], dark_rates[setting] * live[:, None]
    own, hidden = np.eye(count), np.zeros(count)
    clicks = [_Channel(f"click {m}", seen[:, m], kicks[:, m] @ fields[:, m], own[m]) for m in range(count)]
    missed = [_Channel(f"missed {m}", 1 - seen[:, m], fields[:, m], hidden) for m in range(count)]
    if count == 1 or (monitor.cyclic and not isinstance(imperfections.dark_rate, tuple)):
        dark = [_Channel("dark count", false.sum(axis=1), kicks[:, 0], own.mean(axis=0))]
    else:
        dark = [_Channel(f"dark count {m}", false[:, m], kicks[:, m], own[m]) for m in range(count)]
    outside = dark + [_Channel(*channel, hidden) for channel in environment(monitor.system, imperfections)]

    channels = [channel for channel in clicks + missed + outside if np.any(channel.rate)] or clicks[:1]
    if len(channels) > limits.CHANNELS:
        raise InputError(
            f"the monitor and its imperfections have {len(channels)} channels, but the limit is "
            f"{limits.CHANNELS}. Combine jump operators"
        )
    generators = monitor.generators_at(gain)[setting]
    for _, rate, operator, _ in outside:
        generators += np.reshape(rate, (-1, 1, 1)) * (adjoint(operator) @ operator) / 2
    operators = np.zeros((len(generators), len(channels), *generators.shape[1:]), complex)
    for index, (_, rate, operator, _) in enumerate(channels):
        operators[:, index] = np.sqrt(rate).reshape(-1, 1, 1) * operator

    shares = np.array([channel.shares for channel in channels])
    detected, detector = shares.sum(axis=1) > 0, shares.argmax(axis=1)
    identity = np.broadcast_to(np.eye(monitor.system.levels), generators.shape)
    # The end of a delay or a dead time is no timeout of the monitor's own, and gives no kick.
    kicked = np.array([stage.own == stage.duration for stage in stages])[:, None, None]
    away = 0j * identity[:, 1:]
    if monitor.targets is not None:
        away = adjoint(frame(monitor.targets)[..., 1:])[memory]
    return Wiring(
        frames=identity,
        generators=generators,
        jumps=operators,
        following=np.where(detected, on_click[:, detector, 0], np.arange(len(stages))[:, None]),
        detected=detected,
        names=tuple(channel.name for channel in channels),
        off_target=away,
        aligned=np.zeros(len(stages), bool),
        shares=shares,
        memory=memory,
        durations=np.array([float(stage.duration) for stage in stages]),
        on_timeout=on_timeout,
        timeout_jumps=np.where(kicked, monitor.timeout_kicks[memory], identity),
        restarts=(on_click[:, detector, 1] == 1) & detected,
    )


def environment(system: System, imperfections: Imperfections) -> list[tuple[str, float, np.ndarray]]:
    """The name, the rate and the operator of each channel that no detector looks at."""
    levels, unmonitored = system.levels, np.asarray(imperfections.unmonitored)
    if len(unmonitored) and unmonitored.shape[-1] != levels:
        raise InputError(
            f"unmonitored must be a {levels}x{levels} matrix or a list of them, since the system has "
            f"{levels} levels, but got shape {unmonitored.shape[1:]}"
        )
    system.with_dims_of({"unmonitored": imperfections})
    channels = [(f"unmonitored {n}", 1.0, operator) for n, operator in enumerate(unmonitored)]
    if not imperfections.dephasing:
        return channels
    if levels != 2:
        raise InputError(
            f"dephasing by sigma_z is for qubits only, but this system has {levels} levels. "
            "Give the dephasing operators, each times the square root of its rate, as unmonitored"
        )
    return [("dephasing", imperfections.dephasing / 2, PAULI[2]), *channels]


def hidden_operators(system: System, imperfections: Imperfections) -> list[np.ndarray]:
    """The jump operators that the `environment` adds to the system's master equation."""
    return [math.sqrt(rate) * operator for _, rate, operator in environment(system, imperfections)]
