"""Writing the lanes' newest events into the columns of the records."""

from typing import Any

import numpy as np

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.simd.vectors import Array


@inline
def _read(lanes: Array, place: int, row: int) -> Any:
    """The index is unsigned, which spares the test for a negative one."""
    return lanes[np.uint64(place + row)]


@routine
def log_events(lanes: Array, count: int, job: Any, machine: Any, work: Any, log: Any) -> None:
    """Write the lanes into the EventLog: as starts at draw 0, and otherwise as events up to `job.end`.

    `job.logged` counts the events, also those for which the log has no room.
    """
    first, end, each, logged = job.first, job.end, log.events_each, job.logged
    offset = job.offset
    for lane in range(count):
        place = lane // WIDTH * TILE + lane % WIDTH
        if lane % WIDTH == 0:
            dynamics.prepare_kets(machine.dynamics, lanes, place, count - lane, work)
        owner, draw = int(_read(lanes, place, at.INDEX)) - first, int(_read(lanes, place, at.DRAWS))
        target, row = log.initial_kets, np.uint64(owner)
        if draw:
            time = _read(lanes, place, at.TIME)
            if not time <= end:
                continue
            target, row = log.kets, np.uint64(owner * each + draw - 1 if each else logged)
            logged += 1
            if row >= np.uint64(len(target)):
                continue
            log.numbers[0, row], log.numbers[1, row] = time, _read(lanes, place, at.WAIT)
            log.numbers[2, row] = _read(lanes, place, at.LOG_BEFORE)
            log.numbers[3, row] = _read(lanes, place, at.LOG)
            log.labels[0, row] = int(_read(lanes, place, at.CHANNEL))
            log.labels[1, row] = int(_read(lanes, place, at.STAGE)) - offset
            if not each:
                log.owners[0, row], log.owners[1, row] = owner, draw
        frame = log.frames[np.uint64(int(_read(lanes, place, at.STAGE)))]
        dynamics.write_ket(machine.dynamics, lanes, place, work.scratch, frame, target[row])
    job.logged = logged
