"""Trajectories as users see them: one with its events, all that a run has kept, or one from given waits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from trajsim.clicks.model import Model
from trajsim.clicks.record import Clicks, of_windows
from trajsim.clicks.windows import Windows, recorded_clicks
from trajsim.errors import InputError
from trajsim.inputs.arrays import State, as_array, as_count, as_real, shown
from trajsim.inputs.isolation import Immutable, default_errstate
from trajsim.physics.machine import Machine, build_machine
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.states import as_initial
from trajsim.physics.wiring import SAME_TIME
from trajsim.sampling.arguments import as_monitor
from trajsim.sampling.event_log import PER_TRAJECTORY
from trajsim.sampling.spec import Spec
from trajsim.sampling.tables.ladder import Scaled
from trajsim.tables import Table, Tabular, from_log
from trajsim.tracking.between_events import Recording
from trajsim.tracking.equations import ket_equation, laboratory_kets, log_infidelities
from trajsim.tracking.filtering import ImpossibleEvent, solve
from trajsim.tracking.histories import as_detectors, history_of_clicks

_PRINTED_EVENTS = 40


class Trajectory(Immutable, Tabular):
    """The E events of one trajectory of a system of D levels.

    `run.records[i]`, `run.trajectory(i)` and `replay` return one. Its arrays are read-only. Times are in the
    units of the Hamiltonian, and kets are in the laboratory basis, with a global phase that means nothing.

    Attributes:
        time: (E,), when each event happened.
        wait: (E,), the time since the event before.
        channel: (E,), its index in `channel_names`.
        detected: (E,), whether it was a click. Missed photons and timeouts are hidden events.
        stage: (E,), the monitor's stage after it.
        state: (E, D), the unit ket after it.
        log_infidelity_before: (E,), ln(1 − fidelity) just before it. NaN if the monitor has no targets.
        log_infidelity_after: (E,), the same just after it, against the new stage's target.
        machine_stage: (E,), the stage after it among all those that delay and dead time add to the
            monitor's own. None if they add none.
        initial_state: (D,), the ket at t = 0.
        initial_stage: The stage at t = 0.
        end: The time up to which the record is complete.
    """

    time: np.ndarray
    wait: np.ndarray
    channel: np.ndarray
    detected: np.ndarray
    stage: np.ndarray
    state: np.ndarray
    log_infidelity_before: np.ndarray
    log_infidelity_after: np.ndarray
    machine_stage: np.ndarray | None = None
    initial_state: np.ndarray
    initial_stage: int
    end: float
    _source: Recording  # without its columns, which are the attributes

    def __init__(self, recording: Recording) -> None:
        columns, end = recording.columns, recording.ends.item()
        self._set(**{name: column for name, column in columns.items() if name not in PER_TRAJECTORY})
        self._set(initial_state=columns["initial_state"][0], initial_stage=recording.stage, end=end)
        self._set(_source=replace(recording, columns={}, end=end))

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The kinds of event, such as "click 0", "missed 0", "dark count" and "timeout"."""
        return self._source.machine.event_names

    @property
    def detector(self) -> np.ndarray:
        """(E,), the detector that clicked, or −1 for a hidden event.

        The detectors of a cyclic monitor that are given one `dark_rate` share one channel of dark counts,
        which is put down to the first. Give a list of rates to tell them apart.
        """
        return np.append(self._source.machine.detector, -1)[self.channel]

    @property
    def infidelity_before(self) -> np.ndarray:
        """(E,), 1 − fidelity just before each event."""
        return np.exp(self.log_infidelity_before)

    @property
    def infidelity_after(self) -> np.ndarray:
        """(E,), 1 − fidelity just after each event."""
        return np.exp(self.log_infidelity_after)

    def state_at(self, times: ArrayLike) -> np.ndarray:
        """(T, D), the unit kets at T times, in order and up to `end`. At an event it is the ket after it."""
        return self._recording().state_at(times)[0]

    def log_infidelity(self, times: ArrayLike) -> np.ndarray:
        """(T,), ln(1 − fidelity) at such times. It keeps its precision however small the infidelity is."""
        return self._recording().log_infidelity(times)[0]

    def fidelity(self, times: ArrayLike) -> np.ndarray:
        """(T,), |⟨target|ψ⟩|² at such times."""
        return -np.expm1(self.log_infidelity(times))

    def _recording(self) -> Recording:
        columns = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        columns |= {"events": np.array([len(self.time)]), "initial_state": self.initial_state[None]}
        return replace(self._source, columns=columns)

    def _table(self) -> Table:
        rows = [
            [f"{self.time[n]:.6g}", self.channel_names[self.channel[n]], str(self.stage[n])]
            + [from_log(logs[n]) for logs in (self.log_infidelity_before, self.log_infidelity_after)]
            for n in range(min(len(self.time), _PRINTED_EVENTS))
        ]
        title = f"Trajectory with {len(self.time)} events up to t = {self.end:g}"
        header = ["time", "event", "new stage", "infidelity before", "infidelity after"]
        return Table(title, header, rows, ["..."] * (len(rows) < len(self.time)))


@default_errstate
class Records(Sequence[Trajectory]):
    """The N kept trajectories of a run, which `run.records` returns.

    `records[i]` is one Trajectory. `records.column(name)` is one of its fields for all of them, end to
    end, and trajectory i has the rows `offsets[i]:offsets[i + 1]`. Those of a loaded run are read from its
    file as they are asked for.

    Examples:
        >>> import numpy as np, trajsim as ts
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> records = ts.simulate(half, trajectories=1000, times=[0, 40], seed=1).records
        >>> records.state_at([0, 20, 40]).shape
        (1000, 3, 2)
        >>> print(f"{np.median(records.log_infidelity([40])):.0f}")
        -41
    """

    def __init__(self, columns: Mapping[str, Any], machine: Machine, spec: Spec) -> None:
        self._recording = Recording(columns, machine, spec.stage, spec.grid[-1] if spec.timed else None)
        self._spec = spec

    @property
    def offsets(self) -> np.ndarray:
        """(N + 1,), the row at which each trajectory's events begin, and then their number."""
        return _read_only(self._recording.offsets)

    def column(self, name: str) -> np.ndarray:
        """One field of all trajectories, end to end. It is read-only: use `numpy.sort`, or take a copy."""
        source, columns = self._recording, self._recording.columns
        derived: dict[str, Callable[[], np.ndarray]] = {
            "detector": lambda: np.append(source.machine.detector, -1)[self.column("channel")],
            "machine_stage": lambda: self.column("stage"),  # unless delay or dead time add stages
            "infidelity_before": lambda: np.exp(self.column("log_infidelity_before")),
            "infidelity_after": lambda: np.exp(self.column("log_infidelity_after")),
            "initial_stage": lambda: np.full(len(self), source.stage),
            "end": lambda: source.ends,
        }
        if name not in (names := [*columns, *(derived.keys() - columns.keys())]):
            raise InputError(f"name must be one of {', '.join(sorted(names))}, but got {name!r}")
        return _read_only(columns[name][:] if name in columns else derived[name]())

    def state_at(self, times: ArrayLike) -> np.ndarray:
        """The state of every kept trajectory at the given times.

        Args:
            times: T times in order, up to the run's last. They need not be those at which it reported.

        Returns:
            (N, T, D), unit kets in the laboratory basis, each up to a global phase. At the time of an event
            it is the ket after it. On the jump clock a trajectory ends with its last click, and is NaN later.
        """
        return self._recording.state_at(times)

    def log_infidelity(self, times: ArrayLike) -> np.ndarray:
        """(N, T), ln(1 − fidelity) of the states of `state_at`, precise however small the infidelity is."""
        return self._recording.log_infidelity(times)

    def clicks(self, start: float = 0, stop: float | None = None) -> Clicks:
        """The clicks of each kept trajectory within a window: for counts, g2 and waits, with exact values.

        Args:
            start: When the window begins. The clicks' times count from there.
            stop: When it ends; by default at the run's last time. On the jump clock it must be given.
        """
        recording, spec, end = self._recording, self._spec, self._recording.end
        if not len(self):
            raise InputError("this run kept no trajectories. Simulate with keep='all', or --keep all")
        read = partial(recorded_clicks, recording.columns, recording.offsets, recording.machine)
        if end is None:  # each trajectory ends with its last click
            end = min(time[np.diff(record, append=-1) != 0].min() for record, time, _ in read())
            if stop is None:
                remedy = f"Simulate with times, or give a stop before {end:.6g}, where the shortest ends"
                raise InputError(f"on the jump clock the records have different lengths. {remedy}")
        start, stop = as_real(start, "start"), as_real(end if stop is None else stop, "stop")
        if not 0 <= start < stop <= end * (1 + SAME_TIME):
            raise InputError(f"start and stop must rise within 0 to {end:g}, but got {start:g} and {stop:g}")
        indices = tuple(range(recording.machine.shares.shape[1]))
        windows = Windows(read, len(self), np.array([start]), stop - start, len(indices), indices)
        model = Model(windows, spec.monitor, spec.imperfections, spec.initial, spec.stage)
        return of_windows(windows, model, {})

    def __len__(self) -> int:
        return len(self._recording.columns["events"])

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
        return Trajectory(self._recording.part(index, index + 1))

    def __repr__(self) -> str:
        return f"<Records of {len(self):,} trajectories>"


@default_errstate
def replay(
    scheme: Monitor,
    waits: ArrayLike,
    *,
    initial: State = "excited",
    stage: int = 0,
    channels: ArrayLike | None = None,
) -> Trajectory:
    """The trajectory that has these waiting times between its clicks, on an ideal apparatus.

    For an imperfect apparatus or a mixed start, use `track`.

    Args:
        scheme: Any Scheme or Monitor.
        waits: The time before each click, since the click before, in the units of the Hamiltonian.
        initial: The pure state at t = 0.
        stage: The monitor's stage at t = 0.
        channels: The detector of each click, if the monitor has several.

    Returns:
        The Trajectory, which ends with the last click. Its events include the timeouts on the way.

    Examples:
        >>> import trajsim as ts
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> trajectory = ts.replay(half, [2, 4, 3])
        >>> trajectory.time, trajectory.stage
        (array([2., 6., 9.]), array([1, 0, 1]))
        >>> trajectory.fidelity([0, 5, 9]).round(3)
        array([0.01 , 0.957, 0.999])
    """
    monitor = as_monitor(scheme)
    if monitor.system.terms:
        raise InputError("replay needs a constant system, but H or c depends on time. Use track")
    machine = build_machine(monitor)
    start = as_initial(initial, monitor.system)
    if len(start.kets) > 1:
        raise InputError(f"initial must be a pure state to replay a trajectory, but got {start.label}")
    stage = as_count(stage, "stage", 0, monitor.stages - 1)
    expected = "a list of waiting times, none negative"
    waits = np.atleast_1d(as_array(waits, "waits", expected))
    if waits.ndim != 1 or not len(waits) or waits.imag.any() or waits.real.min() < 0:
        raise InputError(f"waits must be {expected}, but got {shown(waits)}")
    channels = as_detectors(channels, "channels", len(waits), len(machine.names))

    times = np.cumsum(waits.real)
    events = history_of_clicks(machine, stage, times, waits.real, channels, times[-1])
    detected, first = events.channel != events.timeout, machine.start(start, stage).view(float)
    try:
        sides = solve(ket_equation(machine), events, first, times[-1:], at_events=True).at_events
    except ImpossibleEvent as error:
        raise InputError(f"waits asks for click {error.click + 1} from a state that cannot give it") from None
    logs = log_infidelities(machine, np.column_stack([events.stage_before, events.stage]), sides)
    logs += np.nan if monitor.targets is None else 0.0
    columns = {
        "events": np.diff(events.offsets),
        "initial_state": start.kets,
        "time": events.time,
        "wait": events.wait,
        "channel": events.channel,
        "detected": detected,
        "stage": events.stage,
        "state": laboratory_kets(machine, events.stage, Scaled(sides.values[:, 1], sides.scales[:, 1])),
        "log_infidelity_before": logs[:, 0],
        "log_infidelity_after": logs[:, 1],
    }
    return Trajectory(Recording(columns, machine, stage, times[-1], sampled=False))


def _read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written to. It costs no copy, which matters for records."""
    view = array.view()
    view.flags.writeable = False
    return view
