"""Records of single trajectories. They are simulated apart from the tallies, from the same random numbers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trajsim.kernels import layout as at
from trajsim.sampling.launch import launch, new_sums
from trajsim.sampling.plan import Plan

# A batch of records maps these names to arrays. The first two have a row for each trajectory. The others
# have a row for each event, trajectory after trajectory.
Batch = dict[str, np.ndarray]
PER_TRAJECTORY: dict[str, np.dtype] = {"events": np.dtype("i8"), "initial_state": np.dtype(("c16", 2))}
PER_EVENT: dict[str, np.dtype] = {
    "time": np.dtype("f8"),
    "wait": np.dtype("f8"),
    "channel": np.dtype("i1"),
    "detected": np.dtype("?"),
    "stage": np.dtype("i1"),  # after the event, as is the state
    "state": np.dtype(("c16", 2)),
    "log_infidelity_before": np.dtype("f8"),
    "log_infidelity_after": np.dtype("f8"),
}

_BATCH_EVENTS = 2**16


def record_bytes(plan: Plan) -> float:
    """The expected size of one trajectory's record."""
    fixed, each = (sum(kind.itemsize for kind in table.values()) for table in (PER_TRAJECTORY, PER_EVENT))
    return fixed + each * plan.events


def batches(plan: Plan, trajectories: range) -> Iterator[range]:
    """Cut a range into pieces whose records take a few megabytes."""
    size = max(int(_BATCH_EVENTS / (plan.events + 2)), 1)
    return (trajectories[first : first + size] for first in range(0, len(trajectories), size))


def record_trajectories(plan: Plan, trajectories: range, stop: np.ndarray | None = None) -> Batch:
    """Every event of these trajectories up to the run's last point."""
    log = _event_log(plan, trajectories, stop)
    index = log[:, at.INDEX // at.WIDTH]
    tile, lane = np.nonzero((index >= 0) & (log[:, at.TIME // at.WIDTH] <= plan.tables.job["end"]))
    places = tile * at.TILE + lane
    flat = log.reshape(-1)

    # Draw 0 is the start, and draw n is event n.
    owner = flat[places + at.INDEX].astype(int) - trajectories.start
    events = np.bincount(owner, minlength=len(trajectories)) - 1
    draw = flat[places + at.DRAWS].astype(int)
    rank = np.where(draw > 0, len(events) + (np.cumsum(events) - events)[owner] + draw - 1, owner)
    places[rank] = places.copy()
    starts, places = np.split(places, [len(events)])

    def states(places: np.ndarray) -> np.ndarray:
        kets = flat[places[:, None] + at.X + at.WIDTH * np.arange(4)].view(complex)
        frames = plan.machine.frames[flat[places + at.STAGE].astype(int)]
        return frames[..., 0] * kets[:, :1] + frames[..., 1] * kets[:, 1:]

    channel = flat[places + at.CHANNEL].astype("i1")
    unknown = np.nan if plan.spec.monitor.targets is None else 0.0
    return {
        "events": events,
        "initial_state": states(starts),
        "time": flat[places + at.TIME],
        "wait": flat[places + at.WAIT],
        "channel": channel,
        "detected": plan.machine.detected[channel],
        "stage": flat[places + at.STAGE].astype("i1"),
        "state": states(places),
        "log_infidelity_before": flat[places + at.LOG_BEFORE] + unknown,
        "log_infidelity_after": flat[places + at.LOG] + unknown,
    }


def _event_log(plan: Plan, trajectories: range, stop: np.ndarray | None) -> np.ndarray:
    """The kernel's log as (tiles, rows, lanes). If it overflows, the kernel runs again with enough room."""
    tables = plan.tables
    if plan.spec.timed:  # the events do not depend on the grid
        tables = replace(tables, points=tables.points[-1:])
    size = int(1.5 * (plan.events + 4) * (len(trajectories) / at.WIDTH + 2)) * at.TILE
    while True:
        log = np.empty(size)
        sums = new_sums(len(tables.points), plan.machine.stages, False)
        size = launch(tables, trajectories, sums, stop, events=log)
        if size <= len(log):
            return log[:size].reshape(-1, at.ROWS, at.WIDTH)
