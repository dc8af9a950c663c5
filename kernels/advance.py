"""Starting a block of trajectories, and bringing it up to a number of clicks or a time."""

from typing import Any

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.flow import log_overlap
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.memory import Array, append_offsets, gather, load, scatter, store, store_complex
from trajsim.kernels.philox import uniforms
from trajsim.kernels.simd import lane_numbers, splat, sqrt, where
from trajsim.kernels.step import step
from trajsim.kernels.vmath import half_turn


@routine
def start(lanes: Array, first_index: int, count: int, stage: Any, job: Any) -> None:
    """Set up trajectories at t = 0. Draw 0 of each chooses its state, where there is a choice."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        index = lane_numbers() + (first_index + first)
        x, y, log_miss = splat(job.kets[0]), splat(job.kets[1]), splat(job.logs[0])
        if job.uniform or job.odds < 1:
            u, v = uniforms(job.seed, index, splat(0.0))
            if job.uniform:
                sine, cosine = half_turn(v)
                x = complex(sqrt(1.0 - u), splat(0.0))
                y = complex(cosine, sine) * complex(cosine, sine) * sqrt(u)
                log_miss = log_overlap(stage.miss, x, y, splat(1.0))
            else:
                x, y = where(u < job.odds, x, job.kets[2]), where(u < job.odds, y, job.kets[3])
                log_miss = where(u < job.odds, log_miss, job.logs[1])
        for row in range(0, TILE, WIDTH):
            store(lanes, tile + row, 0.0)
        store_complex(lanes, tile + at.X, x)
        store_complex(lanes, tile + at.Y, y)
        store(lanes, tile + at.LOG, log_miss)
        store(lanes, tile + at.STAGE, job.stage)
        store(lanes, tile + at.INDEX, index)


@inline
def _due(lanes: Array, count: int, row: int, limit: float, stage: int, picked: Array) -> int:
    """List the lanes of one stage whose `row` is at most `limit`. The list is padded to whole vectors."""
    due = 0
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        chosen = (load(lanes, tile + row) <= limit) & (load(lanes, tile + at.STAGE) == stage)
        due = append_offsets(picked, due, tile, chosen & (lane_numbers() < count - first))
    if due:
        for slot in range(WIDTH):
            picked[due + slot] = picked[due - 1]
    return due


@routine
def log_events(lanes: Array, count: int, job: Any, events: Array) -> None:
    """Append the lanes to the event log as they stand, with index -1 in the padding."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        if job.logged + TILE <= len(events):
            for row in range(0, TILE, WIDTH):
                store(events, job.logged + row, load(lanes, tile + row))
            index = where(lane_numbers() < count - first, load(lanes, tile + at.INDEX), -1.0)
            store(events, job.logged + at.INDEX, index)
        job.logged += TILE


@routine
def advance(
    point: float, count: int, stages: Any, channels: Any, job: Any, work: Any, sums: Array, events: Array
) -> None:
    """Take events until every lane has `point` clicks, or until its newest event lies after time `point`.

    On the time clock each lane's last event up to `point` is left in `past`.
    """
    lanes, past, spare, picked, stop = work
    together = not (job.timed or job.hidden)  # then all lanes are due, once, and in the same stage
    row, limit = (at.TIME, point) if job.timed else (at.CLICKS, point - 1)
    rows = at.PRESET + WIDTH if job.splitting else at.PRESET
    stage, idle = int(lanes[at.STAGE]), 0
    while idle < len(stages) and not stop[0]:
        due = (count if point else 0) if together else _due(lanes, count, row, limit, stage, picked)
        idle = 0 if due else idle + 1
        if not together:
            for first in range(0, due, WIDTH):
                tile = first // WIDTH * TILE
                for part in range(0, rows, WIDTH):
                    value = gather(lanes, part, picked, first)
                    store(spare, tile + part, value)
                    if job.timed and part < at.DRAWS:
                        scatter(past, part, picked, first, value)
        moving = lanes if together else spare
        step(moving, due, stages[stage], channels, job, sums[stage])
        if len(events):
            log_events(moving, due, job, events)
        if together:
            return
        for first in range(0, due, WIDTH):
            tile = first // WIDTH * TILE
            for part in range(0, rows, WIDTH):
                scatter(lanes, part, picked, first, load(spare, tile + part))
        stage = stage + 1 if stage + 1 < len(stages) else 0
