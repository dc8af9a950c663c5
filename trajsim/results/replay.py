"""A trajectory from given waiting times."""

from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.arrays import as_array, shown
from trajsim.physics.imperfections import Imperfections
from trajsim.physics.machine import build_machine
from trajsim.physics.states import as_initial
from trajsim.results.trajectory import Trajectory, drift, log_miss
from trajsim.sampling.arguments import as_count, as_monitor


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
    logs = log_miss(machine, k, kets)
    for wait, channel in zip(waits.real, channels, strict=True):
        kets, before = drift(machine, np.array([k]), kets, logs, np.array([wait]))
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
            logs = before + 2 * np.log(abs(jump[1, 1]) / norm) if triangular else log_miss(machine, k, kets)
        events.append((k, machine.frames[k] @ kets[0], before[0], logs[0]))
    stages, states, befores, afters = map(np.array, zip(*events, strict=True))
    times, unknown = np.cumsum(waits.real), np.nan if monitor.targets is None else 0.0
    return Trajectory(
        *(times, waits.real, np.array(channels), np.ones(len(waits), bool), stages, states),
        *(befores + unknown, afters + unknown, start.kets[0], stage, times[-1], machine),
    )
