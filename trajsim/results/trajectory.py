"""Single trajectories: kept, replayed from a seed and an index, or built from given waiting times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.arrays import as_array, shown
from trajsim.physics.imperfections import Imperfections
from trajsim.physics.machine import Machine, build_machine
from trajsim.physics.states import as_initial
from trajsim.sampling.records import PER_EVENT
from trajsim.sampling.spec import as_count, as_monitor, as_times
from trajsim.tables import Table, Tabular, from_log


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Tabular):
    """One value for each event. `stage` and `state` are those after it, and states are in the lab basis.

    `detected` tells clicks from hidden events, and `channel` indexes `channel_names`. The record is
    complete up to the time `end`.
    """

    time: np.ndarray
    wait: np.ndarray
    channel: np.ndarray
    detected: np.ndarray
    stage: np.ndarray
    state: np.ndarray
    log_infidelity_before: np.ndarray
    log_infidelity_after: np.ndarray
    initial_state: np.ndarray
    initial_stage: int
    end: float
    _machine: Machine

    @property
    def channel_names(self) -> tuple[str, ...]:
        return self._machine.names

    @property
    def infidelity_before(self) -> np.ndarray:
        return np.exp(self.log_infidelity_before)

    @property
    def infidelity_after(self) -> np.ndarray:
        return np.exp(self.log_infidelity_after)

    def log_infidelity(self, times: Any) -> np.ndarray:
        """The curve at any times up to `end`. At the time of an event it has the value after it."""
        times, machine = as_times(times), self._machine
        if not machine.misses.any():
            raise InputError("the monitor has no targets, so there is no fidelity. Give Monitor(targets=...)")
        if times[-1] > self.end:
            raise InputError(f"times reaches {times[-1]:g}, but this trajectory ends at {self.end:g}")
        last = np.searchsorted(self.time, times, side="right")
        stages = np.append(self.initial_stage, self.stage)[last]
        states = np.vstack([self.initial_state, self.state])
        kets = np.einsum("nji,nj->ni", machine.frames[stages].conj(), states[last])
        first = machine.frames[self.initial_stage].conj().T @ self.initial_state
        logs = np.append(_log_miss(machine, self.initial_stage, first), self.log_infidelity_after)[last]
        return _drift(machine, stages, kets, logs, times - np.append(0.0, self.time)[last])[1]

    def fidelity(self, times: Any) -> np.ndarray:
        return -np.expm1(self.log_infidelity(times))

    def _table(self) -> Table:
        rows = [
            [f"{self.time[n]:.6g}", self.channel_names[self.channel[n]], str(self.stage[n])]
            + [from_log(logs[n]) for logs in (self.log_infidelity_before, self.log_infidelity_after)]
            for n in range(min(len(self.time), 40))
        ]
        title = f"Trajectory with {len(self.time)} events up to t = {self.end:g}"
        header = ["time", "event", "new stage", "infidelity before", "infidelity after"]
        return Table(title, header, rows, ["..."] * (len(rows) < len(self.time)))


def _log_miss(machine: Machine, stages: Any, kets: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(abs((machine.misses[stages] * kets).sum(axis=-1)) ** 2)


def _drift(
    machine: Machine, stages: np.ndarray, kets: np.ndarray, logs: np.ndarray, waits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Unit kets in the stage frames and their log infidelities, after waits with no event."""
    aligned, generators, rates = (
        machine.aligned[stages],
        machine.generators[stages],
        machine.decay_rates[stages],
    )
    slow = rates.min(axis=1)
    x, y = kets.T
    # A state that has been through the lab basis has lost a tiny y to rounding, but its logarithm has not.
    y = np.where(aligned, np.exp(logs / 2 + 1j * np.angle(y)), y)
    values = np.diagonal(generators, axis1=1, axis2=2) - slow[:, None] / 2
    first, second = np.exp(-values * waits[:, None]).T
    stable = rates[:, 0] == slow
    gap = (values[:, 1] - values[:, 0]) * np.where(stable, 1, -1)
    mixing = np.divide(-np.expm1(-gap * waits), gap, out=waits.astype(complex), where=gap != 0)
    kets = np.stack(
        [first * x - generators[:, 0, 1] * y * mixing * np.where(stable, first, second), second * y], 1
    )
    norms = np.linalg.norm(kets, axis=1)
    kets /= norms[:, None]
    carried = logs - (rates[:, 1] - slow) * waits - 2 * np.log(norms)
    return kets, np.where(aligned, carried, _log_miss(machine, stages, kets))


class Records(Sequence[Trajectory]):
    """The kept trajectories of a run. Those of a loaded run are read from its file as they are asked for.

    `records[i]` is one Trajectory. `records.column(name)` is one of its fields for all of them, end to
    end, and trajectory i has the rows `offsets[i]:offsets[i + 1]`.
    """

    def __init__(self, columns: Mapping[str, Any], machine: Machine, stage: int, end: float | None) -> None:
        """`columns` are sliceable, as in `sampling.records`. `end` is None on the jump clock."""
        self._columns, self._machine, self._stage, self._end = columns, machine, stage, end

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.append(0, np.cumsum(self._columns["events"][:]))

    def column(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise InputError(f"name must be one of {', '.join(self._columns)}, but got {name!r}")
        return np.asarray(self._columns[name][:])

    def __len__(self) -> int:
        return len(self._columns["events"])

    @overload
    def __getitem__(self, index: int) -> Trajectory: ...
    @overload
    def __getitem__(self, index: slice) -> list[Trajectory]: ...
    def __getitem__(self, index: int | slice) -> Trajectory | list[Trajectory]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"{len(self)} trajectories were kept; run.trajectory({index}) replays any other")
        index %= len(self)
        first, last = self.offsets[index : index + 2]
        fields = {name: self._columns[name][first:last] for name in PER_EVENT}
        return Trajectory(
            **fields,
            initial_state=self._columns["initial_state"][index : index + 1][0],
            initial_stage=self._stage,
            end=float(fields["time"][-1] if self._end is None else self._end),
            _machine=self._machine,
        )

    def __repr__(self) -> str:
        return f"<Records of {len(self):,} trajectories>"


def replay(
    scheme: Any, waits: Any, *, initial: Any = "excited", stage: int = 0, channels: Any = None
) -> Trajectory:
    """The trajectory that has these waiting times between its clicks, on an ideal apparatus.

    `channels` says which jump operator gave each click, if the qubit has several.
    """
    monitor = as_monitor(scheme)
    machine = build_machine(monitor, Imperfections())
    start = as_initial(initial, monitor.qubit)
    if len(start.kets) > 1:
        raise InputError(f"initial must be a pure state to replay a trajectory, but got {start.label}")
    stage = as_count(stage, "stage", 0, machine.stages - 1)
    expected = "a list of waiting times, none negative"
    waits = np.atleast_1d(as_array(waits, "waits", expected))
    if waits.ndim != 1 or not len(waits) or waits.imag.any() or waits.real.min() < 0:
        raise InputError(f"waits must be {expected}, but got {shown(waits)}")
    if channels is None and len(machine.names) == 1:
        channels = [0] * len(waits)
    if np.shape(channels) != waits.shape:
        raise InputError(
            f"channels must give the channel of each of the {len(waits)} clicks, not {shown(channels)}"
        )
    channels = [as_count(channel, "channels", 0, len(machine.names) - 1) for channel in channels]

    k, kets = stage, machine.start(start, stage)
    events: list[tuple[Any, ...]] = []
    logs = _log_miss(machine, k, kets)
    for wait, channel in zip(waits.real, channels, strict=True):
        kets, before = _drift(machine, np.array([k]), kets, logs, np.array([wait]))
        jump, triangular, k = (
            machine.jumps[k, channel],
            machine.triangular[k, channel],
            machine.following[k, channel],
        )
        kets = kets @ jump.T
        if not (norm := np.linalg.norm(kets)) > 0:
            raise InputError(f"waits asks for click {len(events) + 1} from a state that cannot give it")
        kets /= norm
        with np.errstate(divide="ignore"):
            logs = before + 2 * np.log(abs(jump[1, 1]) / norm) if triangular else _log_miss(machine, k, kets)
        events.append((k, machine.frames[k] @ kets[0], before[0], logs[0]))
    stages, states, befores, afters = map(np.array, zip(*events, strict=True))
    times, unknown = np.cumsum(waits.real), np.nan if monitor.targets is None else 0.0
    return Trajectory(
        *(times, waits.real, np.array(channels), np.ones(len(waits), bool), stages, states),
        *(befores + unknown, afters + unknown, start.kets[0], stage, times[-1], machine),
    )
