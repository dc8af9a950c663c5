"""Records of given events, as the kernels take them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.arrays import as_array, shown
from trajsim.inputs.tolerances import STATE_ROUNDING
from trajsim.physics.wiring import SAME_TIME, Wiring
from trajsim.sampling.launch import call

_MOST_TIMEOUTS = 10 * limits.EVENTS  # in a record of clicks. Each takes about 100 bytes to follow
REPORT = -1  # the channel of a stop at which the state is only looked at


class Histories(NamedTuple):
    """The E events of N records, end to end. Stages are those of the Machine.

    Attributes:
        offsets: (N + 1,). Record i has the events `offsets[i]:offsets[i + 1]`.
        time: (E,), of each event.
        wait: (E,), since the one before.
        channel: (E,).
        stage: (E,), after each event.
        due: (E,), the first time at which each counts as past. As in a run, a timeout has some leeway.
        timeout: The channel that stands for a timeout.
        first_stage: The stage at t = 0.
        ends: (N,), the time up to which each record is complete.
    """

    offsets: np.ndarray
    time: np.ndarray
    wait: np.ndarray
    channel: np.ndarray
    stage: np.ndarray
    due: np.ndarray
    timeout: int
    first_stage: int
    ends: np.ndarray

    @property
    def owner(self) -> np.ndarray:
        """(E,), the record of each event."""
        return np.arange(len(self.ends)).repeat(np.diff(self.offsets))

    @property
    def stage_before(self) -> np.ndarray:
        """(E,), the stage in which each event happened."""
        stages = np.append(self.first_stage, self.stage)
        stages[self.offsets] = self.first_stage
        return stages[:-1]

    def _last_before(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time and the stage of each record's last event before these rows (N, T), or of its start."""
        rows = np.where(rows > self.offsets[:-1, None], rows, 0)
        return np.append(0.0, self.time)[rows], np.append(self.first_stage, self.stage)[rows]

    def longest_waits(self) -> np.ndarray:
        """For each stage up to the last that is visited, the longest time in it without an event."""
        time, stage = self._last_before(self.offsets[1:, None])
        longest = np.zeros(max(self.first_stage, self.stage.max(initial=0)) + 1)
        np.maximum.at(longest, self.stage_before, self.wait)
        np.maximum.at(longest, stage, self.ends[:, None] - time)
        return longest

    def with_stops(self, times: np.ndarray, channels: np.ndarray | int) -> "Histories":
        """Each record with further events at these times (T,), which are in order. They keep the stage."""
        if not len(times):
            return self
        # Complex numbers are ordered by record and then by time. No leeway lets an event overtake another.
        records, due = np.arange(len(self.ends) + 1), np.maximum.accumulate(self.owner + 1j * self.due)
        rows = np.searchsorted(due, records[:-1, None] + 1j * times, "right")
        since, stages = self._last_before(rows)

        def merged(old: np.ndarray, new: np.ndarray | int) -> np.ndarray:
            return np.insert(old, rows.ravel(), np.broadcast_to(new, rows.shape).ravel())

        offsets, time = self.offsets + len(times) * records, merged(self.time, np.maximum(times, since))
        wait = np.diff(time, prepend=0)
        wait[offsets[:-1]] = time[offsets[:-1]]
        channel, stage = merged(self.channel, channels), merged(self.stage, stages)
        due = merged(self.due, times)
        return self._replace(offsets=offsets, time=time, wait=wait, channel=channel, stage=stage, due=due)

    def for_kernel(self) -> "Histories":
        """With each array as a `kernel_input`."""
        return Histories._make(kernel_input(x) if isinstance(x, np.ndarray) else x for x in self)


def kernel_input(array: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view, with integers of 64 bits, so that a kernel needs one signature."""
    view = np.ascontiguousarray(array, np.int64 if array.dtype.kind == "i" else None).view()
    view.flags.writeable = False
    return view


def make_histories(
    offsets: np.ndarray, events: Sequence[np.ndarray], wiring: Wiring, first_stage: int, ends: np.ndarray
) -> Histories:
    """From the times, waits, channels and stages of the `events`."""
    (time, wait, channel, stage), timeout = events, len(wiring.names)
    due = time / (1 + SAME_TIME * (channel == timeout)) if wiring.has_timer.any() else time
    return Histories(offsets, time, wait, channel, stage, due, timeout, first_stage, ends).for_kernel()


def as_detectors(value: ArrayLike | None, name: str, clicks: int, detectors: int) -> np.ndarray:
    """The argument that says which of so many detectors gave each of so many clicks."""
    if value is None and (detectors == 1 or not clicks):
        return np.zeros(clicks, np.int64)
    expected = f"a list with the detector, from 0 to {detectors - 1}, of each of the {clicks:,} clicks"
    if value is None:
        raise InputError(f"{name} must be given, since the monitor has {detectors} detectors: {expected}")
    numbers = np.atleast_1d(as_array(value, name, expected))
    if numbers.shape != (clicks,):
        raise InputError(f"{name} must be {expected}, but got {shown(value)} of shape {numbers.shape}")
    for at in np.flatnonzero(~np.isin(numbers, np.arange(detectors)))[:1]:
        wrong = numbers[at] if numbers[at].imag else numbers[at].real
        raise InputError(f"{name} must be {expected}, but {name}[{at}] is {wrong:g}")
    return numbers.real.astype(np.int64)


def history_of_clicks(
    wiring: Wiring, stage: int, time: np.ndarray, wait: np.ndarray, channel: np.ndarray, end: float
) -> Histories:
    """One record: the given clicks, and the timeouts that come between them and up to `end`.

    A click at the very time of a timeout, such as the end of a dead time, comes after it.
    """
    from trajsim.kernels.replay import schedule

    tables = tuple(map(kernel_input, (wiring.durations, wiring.event_following, wiring.event_restarts)))
    last = (end, end - time.max(initial=0), 0, SAME_TIME * end)
    columns = map(np.append, (time, wait, channel, STATE_ROUNDING * time), last)
    clicks, count = tuple(map(kernel_input, columns)), len(time)
    while True:
        events = (*np.empty((2, count)), *np.empty((2, count), np.int64))
        count = call(schedule, tables, stage, clicks, events, len(time) + _MOST_TIMEOUTS)
        if count == len(events[0]):
            return make_histories(np.array([0, count]), events, wiring, stage, np.array([end], float))
        if count > len(time) + _MOST_TIMEOUTS:
            raise InputError(
                f"the monitor's timers run out more than {_MOST_TIMEOUTS:,} times by t = {end:g}, which is "
                "the limit. Give a shorter record, in the units of the Hamiltonian"
            )
