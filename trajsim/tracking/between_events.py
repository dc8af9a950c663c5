"""The state and the infidelity of recorded trajectories at any time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trajsim.errors import InputError
from trajsim.kernels.layout import allocate
from trajsim.physics.machine import Machine
from trajsim.physics.operators import adjoint
from trajsim.physics.slices import Sliced
from trajsim.physics.wiring import SAME_TIME
from trajsim.sampling.arguments import as_times
from trajsim.sampling.event_log import PER_TRAJECTORY
from trajsim.sampling.launch import call, dynamics_for
from trajsim.sampling.tables.qubit import QubitDynamics, qubit_tables
from trajsim.tracking.equations import (
    as_real_matrix,
    by_stage,
    ket_equation,
    laboratory_kets,
    log_infidelities,
    log_squares,
)
from trajsim.tracking.filtering import Equation, solve
from trajsim.tracking.histories import Histories, kernel_input, make_histories

# Amplitudes, at events and at times, that are worked on together. So few stay in the processor's cache, yet
# outweigh what it takes to tabulate a stage.
_BATCH_A_STAGE, _LARGEST_BATCH = 2**17, 2**21
# A smaller infidelity that is taken from a ket in the laboratory basis has fewer than ten digits.
_LEAST_MISSED = 1e-11


@dataclass(frozen=True, eq=False)
class Recording:
    """The events of N trajectories, with all that it takes to fill in the time between them.

    Attributes:
        columns: Sliceable, and named as in `sampling.event_log`.
        machine: The monitor on its apparatus.
        stage: The stage at t = 0.
        end: The time up to which the records are complete, or None if each ends with its last event.
        sampled: Whether the events were drawn with their true probabilities. Then no wait is so unlikely
            that it could magnify the rounding of a recorded ket, and that ket is a sound start.
    """

    columns: Mapping[str, Any]
    machine: Machine
    stage: int
    end: float | None
    sampled: bool = True

    @cached_property
    def offsets(self) -> np.ndarray:
        """(N + 1,), the row of each trajectory's first event, and then the number of events."""
        return np.append(0, np.cumsum(self.columns["events"][:]))

    @property
    def ends(self) -> np.ndarray:
        """(N,), the time up to which each is complete."""
        lasts = self.offsets[1:] - 1
        return self.columns["time"][:][lasts] if self.end is None else np.full(len(lasts), self.end, float)

    def part(self, first: int, last: int) -> "Recording":
        """The trajectories from `first` up to `last`, in memory."""
        own, rows = slice(first, last), slice(*self.offsets[[first, last]].tolist())
        columns = {name: rest[own if name in PER_TRAJECTORY else rows] for name, rest in self.columns.items()}
        return replace(self, columns=columns)

    def state_at(self, times: ArrayLike) -> np.ndarray:
        """(N, T, D), unit kets in the laboratory basis. NaN after a trajectory's end."""
        times = self._as_times(times)
        shape = len(self.offsets) - 1, len(times), self.machine.levels
        return self._filled(np.empty(shape, complex), times)

    def log_infidelity(self, times: ArrayLike) -> np.ndarray:
        """(N, T). NaN after a trajectory's end."""
        times = self._as_times(times)
        if not self.machine.off_target.any():
            raise InputError("the monitor has no targets, so there is no fidelity. Give Monitor(targets=...)")
        return self._filled(np.empty((len(self.offsets) - 1, len(times))), times)

    def _as_times(self, value: ArrayLike) -> np.ndarray:
        times = as_times(value, most=None)
        if self.end is not None and times[-1] > self.end * (1 + SAME_TIME):
            which = "this trajectory ends" if len(self.offsets) == 2 else "the trajectories end"
            raise InputError(f"times reaches {times[-1]:g}, but {which} at {self.end:g}")
        return times

    def _filled(self, out: np.ndarray, times: np.ndarray) -> np.ndarray:
        ticks = len(self.machine.ticks) if isinstance(self.machine, Sliced) else 0
        each = (self.offsets[-1] / max(len(out), 1) + ticks + len(times)) * self.machine.levels
        size = max(int(min(_BATCH_A_STAGE * self.machine.stages, _LARGEST_BATCH) / each), 1)
        for first in range(0, len(out), size):
            _fill(self.part(first, min(first + size, len(out))), times, out[first : first + size])
        return out


def _fill(recording: Recording, times: np.ndarray, out: np.ndarray) -> None:
    """Write kets (N, T, D) or log infidelities (N, T)."""
    machine, columns, pending = recording.machine, recording.columns, np.ones(len(out), bool)
    kets_wanted, restartable = out.ndim == 3, recording.sampled and not isinstance(machine, Sliced)
    if restartable and dynamics_for(machine) is QubitDynamics:
        _in_closed_form(recording, _histories(recording, pending), times, out)
        pending = ~pending if kets_wanted else np.isnan(out).any(axis=1)
    if pending.any():
        equation, events, anchors = ket_equation(machine), _histories(recording, pending), None
        # A recorded ket has lost the direction of a tiny error, so an infidelity takes all events again.
        if restartable and kets_wanted:
            anchors = by_stage(adjoint(machine.frames), events.stage, columns["state"]).view(float)
        if isinstance(machine, Sliced):
            equation, events = _with_ticks(machine, equation, events)
        starts = machine.in_frame(columns["initial_state"][pending], recording.stage).view(float)
        vectors, stages, _ = solve(equation, events, starts, times, anchors=anchors)
        out[pending] = (laboratory_kets if kets_wanted else log_infidelities)(machine, stages, vectors)
    if recording.end is None:
        out[times > recording.ends[:, None]] = np.nan


def _histories(recording: Recording, chosen: np.ndarray) -> Histories:
    """Of the trajectories in the mask `chosen`."""
    columns, counts = recording.columns, np.diff(recording.offsets)
    stages = columns.get("machine_stage", columns["stage"])
    events = [columns["time"], columns["wait"], columns["channel"], stages]
    if not chosen.all():
        events = [column[np.repeat(chosen, counts)] for column in events]
    offsets = np.append(0, np.cumsum(counts[chosen]))
    return make_histories(offsets, events, recording.machine, recording.stage, recording.ends[chosen])


def _with_ticks(machine: Sliced, usual: Equation, events: Histories) -> tuple[Equation, Histories]:
    """A trajectory is taken through the slices that it saw: each tick is an event that changes the frame.

    The channel of a tick counts the slice that it leads to, from the one after the timeout's.
    """
    ticks, own, first = machine.ticks[:-1], machine.own_stages, events.timeout + 1
    events = events.with_stops(ticks, first + machine.offsets[1:] // own)
    passed = np.cumsum(events.channel >= first) - len(ticks) * events.owner

    def operator(stage: int, channel: int) -> np.ndarray:
        if channel < first:
            return usual.operator(stage, channel)
        following = (channel - first) * own + stage % own
        return as_real_matrix(adjoint(machine.frames[following]) @ machine.frames[stage])

    return Equation(usual.generator, operator), events._replace(stage=events.stage + machine.offsets[passed])


def _in_closed_form(recording: Recording, events: Histories, times: np.ndarray, out: np.ndarray) -> None:
    """As `_fill`, for a qubit, from the state after the last event. What that cannot give is NaN."""
    from trajsim.kernels.qubit.snapshot import recorded_states

    machine, columns = recording.machine, recording.columns
    starts = machine.in_frame(columns["initial_state"], recording.stage)
    log_starts = log_squares(starts @ machine.off_target[recording.stage].T)
    known = (columns["initial_state"], log_starts, columns["state"], columns["log_infidelity_after"])
    kets = out.reshape(-1, 2) if out.ndim == 3 else np.empty((0, 2), complex)
    logs = out.ravel() if out.ndim == 2 else np.empty(0)
    tables = qubit_tables(machine, starts[:0]), kernel_input(machine.frames.astype(complex))
    work, room = allocate(1, 1, np.zeros(1, bool)), (kernel_input(times), kets, logs)
    call(recorded_states, *tables, events, tuple(map(kernel_input, known)), work, room)
    if not machine.aligned.all():
        logs[logs <= math.log(_LEAST_MISSED)] = np.nan
