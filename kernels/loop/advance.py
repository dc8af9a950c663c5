"""Bringing trajectories that are out of step up to a time or a number of clicks.

Only some lanes are due for an event, and they are in different stages. Those of one stage are taken
from its queue into whole vectors, stepped, and put back. Meanwhile the states wait in a table of packed ones.
"""

import math
from typing import Any

import numpy as np

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, merged, routine
from trajsim.kernels.layout import NOBODY, TILE, WIDTH
from trajsim.kernels.loop.step import step
from trajsim.kernels.simd import moves
from trajsim.kernels.simd.moves import align_stack, gather, load, pack, repack, scatter, store, unpack
from trajsim.kernels.simd.vectors import Array, first_lane, lane_bits, lane_numbers


@routine
def join_queues(
    queues: Any, table: Array, places: Array, count: int, clock: int, limit: float, parked: Array
) -> None:
    """Queue, under the names `places`, those lanes of a table whose row `clock` is at most `limit`.

    Their stages are those of their newest `parked` states or, if that array is empty, those in the table.
    """
    heads, links, turns = queues.heads, queues.links, queues.turns
    end, ring, one = queues.ends[1], np.uint64(len(turns) - 1), np.uint64(1)
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        due = lane_bits((load(table, tile + clock) <= limit) & (lane_numbers() < count - first))
        while due:
            lane = first_lane(due)
            due &= due - one
            place = places[np.uint64(first) + lane]
            if len(parked):
                stage = np.uint32(parked[moves.packed_at(at.NEWEST + at.STAGE // WIDTH, place)])
            else:
                stage = np.uint32(table[np.uint64(tile + at.STAGE) + lane])
            ahead = links[place] = heads[stage]
            heads[stage] = place
            if ahead == NOBODY:
                turns[end & ring] = stage
                end += one
    queues.ends[1] = end


@inline
def anyone_waiting(queues: Any) -> bool:
    """Whether any stage's queue holds a lane."""
    return queues.ends[0] != queues.ends[1]


@routine
def next_queue(queues: Any, picked: Array) -> tuple[int, int]:
    """Empty the next queue into `picked`, padded to whole vectors. Returns its stage and its length."""
    stage = queues.turns[queues.ends[0] & np.uint64(len(queues.turns) - 1)]
    queues.ends[0] += np.uint64(1)
    place, count = queues.heads[stage], np.uint64(0)
    queues.heads[stage] = NOBODY
    while place != NOBODY:
        picked[count] = place
        place, count = queues.links[place], count + np.uint64(1)
    for slot in range(WIDTH):
        picked[count + np.uint64(slot)] = picked[count - np.uint64(1)]
    return int(np.int64(stage)), int(np.int64(count))


@inline
def _whole_vectors(queues: Any, picked: Array, stage: int, taken: int) -> int:
    """Send the lanes beyond the last whole vector back, to share one with those that will be due again."""
    whole = taken - taken % WIDTH
    if not 0 < whole < taken:
        return taken
    queues.heads[stage] = picked[whole]  # which is still linked to those behind it
    queues.turns[queues.ends[1] & np.uint64(len(queues.turns) - 1)] = stage
    queues.ends[1] += np.uint64(1)
    return whole


@routine
def park(lanes: Array, count: int, work: Any, job: Any) -> None:
    """Make the states in `lanes` the newest events, and the previous ones too if `quiet` lanes are sought."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        pack(work.parked, at.NEWEST, work.everyone, first, lanes, tile)
        store(lanes, tile + at.CLOCK, load(lanes, tile + (at.TIME if job.timed else at.CLICKS)))
        if job.sifts:
            repack(work.parked, at.NEWEST, work.everyone, first, at.PREVIOUS)
            store(lanes, tile + at.PREVIOUS_DEADLINE, load(lanes, tile + at.DEADLINE))


@routine
def unpark(work: Any, count: int, newest: bool) -> None:
    """The states after the newest events, or else after the events before those, into work.spare."""
    for first in range(0, count, WIDTH):
        rows = unpack(work.parked, at.NEWEST if newest else at.PREVIOUS, work.everyone, first)
        for row, value in enumerate(rows):
            store(work.spare, first // WIDTH * TILE + row * WIDTH, value)


@routine
def _collect(
    lanes: Array, count: int, has_timer: bool, job: Any, parked: Array, picked: Array, spare: Array
) -> None:
    """Bring the picked lanes together in `spare`."""
    align_stack()
    own_draws = job.splitting or not job.paired  # otherwise there is a draw for each click
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        if job.timed:
            repack(parked, at.NEWEST, picked, first, at.PREVIOUS)
        for row, value in enumerate(unpack(parked, at.NEWEST, picked, first)):
            store(spare, tile + row * WIDTH, value)
        draws = gather(lanes, at.DRAWS, picked, first) if own_draws else load(spare, tile + at.CLICKS)
        store(spare, tile + at.DRAWS, draws)
        store(spare, tile + at.INDEX, gather(lanes, at.INDEX, picked, first))
        if job.splitting:
            for row in (at.PRESET, at.LOG_WEIGHT, at.PROPOSAL_SHARE):
                store(spare, tile + row, gather(lanes, row, picked, first))
        if has_timer:
            for row in (at.TIMER, at.DEADLINE):
                store(spare, tile + row, gather(lanes, row, picked, first))
            if (job.splitting and job.timed) or job.sliced:
                scatter(lanes, at.PREVIOUS_DEADLINE, picked, first, load(spare, tile + at.DEADLINE))


@routine
def _put_back(
    lanes: Array, count: int, sets_timer: bool, job: Any, parked: Array, picked: Array, spare: Array
) -> None:
    """The inverse of `_collect`, after an event."""
    align_stack()
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        pack(parked, at.NEWEST, picked, first, spare, tile)
        if job.splitting or not job.paired:
            scatter(lanes, at.DRAWS, picked, first, load(spare, tile + at.DRAWS))
        if job.splitting:  # which parks all lanes anew at each point, and so sets their CLOCK
            for row in (at.PRESET, at.LOG_WEIGHT, at.PROPOSAL_SHARE):
                scatter(lanes, row, picked, first, load(spare, tile + row))
        else:
            scatter(lanes, at.CLOCK, picked, first, load(spare, tile + (at.TIME if job.timed else at.CLICKS)))
        if sets_timer:
            for row in (at.TIMER, at.DEADLINE):
                scatter(lanes, row, picked, first, load(spare, tile + row))


@merged
def advance(lanes: Array, count: int, limit: float, job: Any, machine: Any, work: Any, outputs: Any) -> None:
    """Take events until the newest of every lane has a time, or else a number of clicks, beyond `limit`."""
    queues, parked, picked, spare = work.queues, work.parked, work.picked, work.spare
    join_queues(queues, lanes, work.everyone, count, at.CLOCK, limit, parked)
    while anyone_waiting(queues) and not work.stop[0]:
        stage, taken = next_queue(queues, picked)
        taken = _whole_vectors(queues, picked, stage, taken)
        _collect(lanes, taken, machine.stages[stage].duration < math.inf, job, parked, picked, spare)
        step(spare, taken, stage, job, machine, work, outputs)
        _put_back(lanes, taken, machine.stages[stage].sets_timer, job, parked, picked, spare)
        join_queues(queues, spare, picked, taken, at.TIME if job.timed else at.CLICKS, limit, parked[:0])
