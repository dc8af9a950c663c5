"""What happens to an observer's density matrix along a record, between the clicks and at them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from trajsim.clicks.record import Clicks, windows_of
from trajsim.errors import InputError
from trajsim.inputs.arrays import is_list, shape_of
from trajsim.inputs.tolerances import STATE_ROUNDING
from trajsim.physics.operators import adjoint, superoperator
from trajsim.physics.wiring import Wiring
from trajsim.sampling.arguments import as_times
from trajsim.tracking.equations import as_real_matrix, event_operator, ket_equation
from trajsim.tracking.filtering import Equation
from trajsim.tracking.histories import Histories, as_detectors, history_of_clicks


class Seen(NamedTuple):
    """The `times` of clicks, the `groups` (G, M) of detectors that occur, and `which` each click is of."""

    times: np.ndarray
    groups: np.ndarray
    which: np.ndarray


def as_seen(times: Any, detectors: Any, count: int) -> Seen:
    """The arguments `click_times` and `detectors`, for a monitor with `count` detectors."""
    if isinstance(times, Clicks):
        if detectors is not None or windows_of(times).records > 1:
            raise InputError("a Clicks that is tracked must hold one record, and brings its own detectors")
        met, which = np.unique(times.detectors, return_inverse=True)
        return Seen(times.times, met[:, None] == windows_of(times).indices_for(count), which)
    times = np.empty(0) if shape_of(times) == (0,) else as_times(times, "click_times", None)
    if detectors is None:
        return Seen(times, np.ones((min(len(times), 1), count), bool), np.zeros(len(times), int))
    nested = is_list(detectors) and any(item is None or isinstance(item, Collection) for item in detectors)
    if not (nested or len(shape_of(detectors)) == 2) or len(detectors) != len(times):
        met, which = np.unique(as_detectors(detectors, "detectors", len(times), count), return_inverse=True)
        return Seen(times, met[:, None] == np.arange(count), which)
    masks = np.zeros((len(times), count), bool)
    for at, item in enumerate(detectors):
        group = list(range(count) if item is None else item if isinstance(item, Collection) else [item])
        masks[at, as_detectors(group, f"detectors[{at}]", max(len(group), 1), count)] = True
    groups, which = np.unique(masks, axis=0, return_inverse=True)
    return Seen(times, groups, which.ravel())


@dataclass(frozen=True, eq=False)
class Observer:
    """The operators of X *phases*. A phase is a stage of the wiring in which some detectors are blind.

    Its events are the clicks of G groups of detectors, then the timeout, and then the end of a dead time.

    Attributes:
        kicks: (K, M, D, D), the monitor's.
        groups: (G, M), the detectors of each.
        stages: (X,), of each phase.
        blind: (X, M).
    """

    wiring: Wiring
    kicks: np.ndarray
    groups: np.ndarray
    stages: np.ndarray
    blind: np.ndarray

    def between(self, phase: int) -> tuple[np.ndarray, np.ndarray]:
        """The generator G (D, D), and the jumps (C, D, D) that nobody sees."""
        wiring, stage = self.wiring, self.stages[phase]
        hidden, missed = list(wiring.jumps[stage, ~wiring.detected]), wiring.shares @ self.blind[phase]
        # What a blind detector misses gives no kick, and keeps the stage.
        for channel in np.flatnonzero(missed):
            kick = self.kicks[wiring.memory[stage], wiring.detector[channel]]
            back = adjoint(kick @ wiring.frames[stage]) @ wiring.frames[wiring.following[stage, channel]]
            hidden.append(missed[channel] ** 0.5 * back @ wiring.jumps[stage, channel])
        return wiring.generators[stage], np.reshape(hidden, (-1, wiring.levels, wiring.levels))

    def at(self, phase: int, event: int) -> np.ndarray:
        """The operators J (C, D, D) with which an event takes ρ to Σ JρJ†."""
        wiring, stage = self.wiring, self.stages[phase]
        if event == len(self.groups):
            return wiring.timeout_jumps[stage, None]
        if event > len(self.groups):
            return np.eye(wiring.levels)[None]
        shares = enumerate(wiring.shares @ self.groups[event])
        return np.array([share**0.5 * event_operator(wiring, stage, c) for c, share in shares if share])

    @property
    def tells_all(self) -> bool:
        """Whether every jump is seen and told from the others, so that a pure state stays pure."""
        channels = np.count_nonzero(self.wiring.shares @ self.groups.T, axis=0)
        return bool(self.wiring.detected.all() and channels.max(initial=0) <= 1 and not self.blind.any())

    def equation(self, pure: bool) -> Equation:
        """For the unnormalised density matrix in the stage frames as a real vector, or for a `pure` ket."""
        if pure:
            between = ket_equation(self.wiring).generator
            return Equation(between, lambda phase, event: as_real_matrix(self.at(phase, event)[0]))
        identity = np.eye(self.wiring.levels)

        def generator(phase: int) -> np.ndarray:
            own, hidden = self.between(phase)
            return superoperator(np.array([-own, identity, *hidden]), np.array([identity, -own, *hidden]))

        return Equation(generator, lambda phase, event: superoperator(*[self.at(phase, event)] * 2))


def observe(
    wiring: Wiring, kicks: np.ndarray, stage: int, seen: Seen, dead_times: np.ndarray, end: float
) -> tuple[Observer, Histories]:
    """The Observer of a record, and all its events. `dead_times` (M,) blind each detector on its own."""
    clicks, groups, which = seen
    counted = groups @ wiring.shares.T > 0  # (G, C), the channels that each group counts
    for at in np.flatnonzero(~counted.any(axis=1)[which])[:1]:
        raise impossible(clicks, at, "its detector has an efficiency of 0 and no dark counts")
    # (S, G, C): the channels by which each group can click in each stage. They must all lead on alike.
    possible = counted & np.asarray(wiring.jumps.any(axis=(2, 3)))[:, None]
    first = np.arange(wiring.stages)[:, None], possible.argmax(axis=2)
    following, restarts = wiring.following[first], wiring.restarts[first]
    by_group = replace(wiring, following=following, restarts=restarts, names=("",) * len(groups))
    events = history_of_clicks(by_group, stage, clicks, np.diff(clicks, prepend=0), which, end)
    is_click = events.channel < len(groups)
    unclear = possible & (wiring.following[:, None] != following[..., None])
    for at in np.flatnonzero(unclear.any(axis=2)[events.stage_before[is_click], which])[:1]:
        raise InputError(
            f"detectors must be given for click_times[{at}] = {clicks[at]:.15g}: it may be from any of "
            f"{np.flatnonzero(groups[which[at]]).tolist()}, which lead to different stages"
        )
    if not dead_times.any():
        blind = np.zeros((wiring.stages, len(dead_times)), bool)
        return Observer(wiring, kicks, groups, np.arange(wiring.stages), blind), events

    # Each click switches its group's bit on, and a further event switches it off again.
    wakes, bits = _wakes(seen, dead_times), np.uint64(1) << np.arange(len(groups), dtype=np.uint64)
    order, woken = np.argsort(wakes)[: np.count_nonzero(wakes <= end)], events.timeout + 1
    events = events.with_stops(wakes[order], woken + which[order])
    switches = np.concatenate([bits, np.zeros(1, np.uint64), bits])[events.channel]
    masks, mask = np.unique(np.insert(np.bitwise_xor.accumulate(switches), 0, 0), return_inverse=True)
    kinds, phase = np.unique(mask * wiring.stages + np.append(stage, events.stage), return_inverse=True)
    blind = (masks[kinds // wiring.stages, None] & bits > 0) @ groups
    events = events._replace(channel=events.channel.clip(0, woken), stage=phase[1:], first_stage=phase[0])
    return Observer(wiring, kicks, groups, kinds % wiring.stages, blind), events


def _wakes(seen: Seen, dead_times: np.ndarray) -> np.ndarray:
    """When each click's dead time ends. A group is one device, whose detectors are blind together."""
    if len(seen.groups) > 64:  # the bits of one integer
        raise InputError("at most 64 detectors can each have a dead time of their own. Give one number")
    wakes = np.empty(len(seen.times))
    for index, group in enumerate(seen.groups):
        if np.ptp(dead_times[group]) or seen.groups[:, group].sum(axis=0).max() > 1:
            raise InputError(
                f"with a dead time for each detector, the group {np.flatnonzero(group).tolist()} counts as "
                "one device. Give its detectors the same dead time, and name that group for all their clicks"
            )
        own = np.flatnonzero(seen.which == index)
        later, due = np.append(seen.times[own[1:]], np.inf), seen.times[own] + dead_times[group][0]
        for at in np.flatnonzero(later * (1 + STATE_ROUNDING) < due)[:1]:
            raise too_soon(seen.times, own[at + 1], own[at], dead_times[group][0])
        wakes[own] = np.minimum(due, later)
    return wakes


def impossible(clicks: np.ndarray, at: int, reason: str) -> InputError:
    """The error for a click that the model cannot give."""
    return InputError(f"click_times[{at}] = {clicks[at]:.15g} is impossible under this model: {reason}")


def too_soon(clicks: np.ndarray, at: int, before: int, dead_time: float) -> InputError:
    """That for one within the dead time of an earlier click."""
    reason = f"it comes {clicks[at] - clicks[before]:g} after another, within the dead time of {dead_time:g}"
    return impossible(clicks, at, f"{reason}. Remove it, shorten dead_time, or list one for each detector")
