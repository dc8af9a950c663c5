"""A qubit's states at given times: carrying them there from their last events, and reading them out."""

import math
from typing import Any

import numpy as np

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import entry, inline
from trajsim.kernels.dynamics import implements
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.qubit.flow import carry, decay, log_overlap
from trajsim.kernels.qubit.layout import FEW_STAGES, FLOW_TYPE, QubitTables, X, Y
from trajsim.kernels.simd import moves, vectors
from trajsim.kernels.simd.moves import gather_at, load, load_complex, packed_at, store, store_complex, unpack
from trajsim.kernels.simd.vectors import Array, Complex, Real, abs2, fma, imag, maximum, real, splat, where
from trajsim.kernels.simd.vmath import inverse_sqrt, log_near_one

_GAP, _COUPLING, _SHRINK, _STABLE, _SLOW, _ALIGNED, _OFF_TARGET = (
    dict(FLOW_TYPE.fields or {})[name][1] // 8
    for name in ("gap", "coupling", "shrink", "stable", "slow", "aligned", "off_target")
)


@inline
def _of_stage(columns: Array, column: int, stage: Real) -> Real:
    """One constant of each lane's stage."""
    if len(columns) > FEW_STAGES:
        return gather_at(columns, column, stage * columns.shape[1])
    value = splat(columns[0, column])
    for k in range(1, len(columns)):
        value = where(stage == k, columns[k, column], value)
    return value


@inline
def _complex_of_stage(columns: Array, column: int, stage: Real) -> Complex:
    return complex(_of_stage(columns, column, stage), _of_stage(columns, column + 1, stage))


@inline
def _carry_tile(
    qubit: Any, stages: Any, rows: Any, time: Real, now: Array, tile: int, with_states: bool
) -> None:
    """Carry the packed `rows` of one tile from their last events to `time`, into a tile of `now`.

    `stages` are the first that the lanes can be in, and the number of such.
    """
    x_re, x_im, y_re, y_im, log_start, began, stage, clicks = rows
    store(now, tile + at.CLICKS, clicks)
    columns, since = qubit.columns[stages[0] : stages[0] + stages[1]], maximum(time - began, 0.0)
    stage = maximum(stage - stages[0], 0.0)  # a lane that only fills its tile may be in any slice
    stage = vectors.minimum(stage, stages[1] - 1)
    zs = decay(_complex_of_stage(columns, _GAP, stage), since, qubit.fading, qubit.turning)
    x, y, coupling = complex(x_re, x_im), complex(y_re, y_im), _complex_of_stage(columns, _COUPLING, stage)
    if qubit.all_stable:
        x, y = carry(x, y, zs, coupling, True)
    else:
        x, y = carry(x, y, zs, coupling, _of_stage(columns, _STABLE, stage) > 0.0)
    norm = abs2(x) + abs2(y)
    if with_states:
        scale = inverse_sqrt(norm)
        store_complex(now, tile + X, x * scale)
        store_complex(now, tile + Y, y * scale)
        store(now, tile + at.TIME, time)
        store(now, tile + at.STAGE, stage + stages[0])
    if not qubit.has_targets:
        store(now, tile + at.LOG, -math.inf)
        return
    if not qubit.all_aligned:
        first = _complex_of_stage(columns, _OFF_TARGET, stage)
        bra = first, _complex_of_stage(columns, _OFF_TARGET + 2, stage)
        store(now, tile + at.LOG, log_overlap(bra, x, y, norm))
    log_norm = log_near_one(norm)
    log_infidelity = log_start - fma(since, _of_stage(columns, _SHRINK, stage), log_norm)
    if not qubit.all_aligned:
        aligned = _of_stage(columns, _ALIGNED, stage) > 0.0
        log_infidelity = where(aligned, log_infidelity, load(now, tile + at.LOG))
    store(now, tile + at.LOG, log_infidelity)
    if with_states:
        store(now, tile + at.LOG_LIKELIHOOD, fma(since, -_of_stage(columns, _SLOW, stage), log_norm))


@implements(dynamics.evolve, QubitTables)
def evolve(qubit: Any, work: Any, count: int, times: Any, job: Any, with_states: bool) -> None:
    """In closed form, for lanes in any mixture of stages."""
    moves.align_stack()
    stages = job.offset, job.own_stages
    for first in range(0, count, WIDTH):
        rows = unpack(work.parked, at.PREVIOUS, work.everyone, first)
        _carry_tile(qubit, stages, rows, splat(times[1]), work.spare, first // WIDTH * TILE, with_states)


@inline
def lane_state(lanes: Array, place: int) -> tuple[complex, complex]:
    """One lane's (x, y). The indices are unsigned, which spares the test for a negative one."""
    x = complex(lanes[np.uint64(place + X)], lanes[np.uint64(place + X + WIDTH)])
    return x, complex(lanes[np.uint64(place + Y)], lanes[np.uint64(place + Y + WIDTH)])


@implements(dynamics.prepare_kets, QubitTables, merged=True)
def prepare_kets(qubit: Any, lanes: Array, tile: int, count: int, work: Any) -> None:
    """Four products a lane are not worth it."""


@implements(dynamics.write_ket, QubitTables, merged=True)
def write_ket(qubit: Any, lanes: Array, place: int, scratch: Array, frame: Array, target: Array) -> None:
    """The state is in the lane itself."""
    x, y = lane_state(lanes, place)
    target[0], target[1] = frame[0, 0] * x + frame[0, 1] * y, frame[1, 0] * x + frame[1, 1] * y


@entry
def recorded_states(qubit: Any, frames: Array, events: Any, known: Any, work: Any, out: Any) -> None:
    """Evaluate N recorded trajectories at T times, each from the state after its last event.

    Args:
        qubit: The tables.
        frames: (S, 2, 2), those of the stages.
        events: The `Histories` of the trajectories.
        known: The laboratory kets (N, 2) and log infidelities (N,) at the start, and those after each event.
        work: Memory for one tile.
        out: The times (T,), and room for the kets (N·T, 2) or else for the log infidelities (N·T,).
    """
    (times, kets, logs), parked, now = out, work.parked, work.spare
    record = point = event = 0
    for first in range(0, len(kets) or len(logs), WIDTH):
        count = min(WIDTH, (len(kets) or len(logs)) - first)
        for lane in range(count):
            while event < events.offsets[record + 1] and events.due[event] <= times[point]:
                event += 1
            if event > events.offsets[record]:
                ket, log_infidelity = known[2][event - 1], known[3][event - 1]
                began, stage = events.time[event - 1], events.stage[event - 1]
            else:
                ket, log_infidelity, began, stage = (
                    known[0][record],
                    known[1][record],
                    0.0,
                    events.first_stage,
                )
            frame = frames[stage]
            x = frame[0, 0].conjugate() * ket[0] + frame[1, 0].conjugate() * ket[1]
            y = frame[0, 1].conjugate() * ket[0] + frame[1, 1].conjugate() * ket[1]
            for row, value in enumerate(
                (x.real, x.imag, y.real, y.imag, log_infidelity, began, float(stage))
            ):
                parked[packed_at(row, lane)] = value
            now[at.TIME + lane], point = min(times[point], events.ends[record]), point + 1
            if point == len(times):
                record, point, event = record + 1, 0, events.offsets[record + 1]
        _carry_tile(
            qubit, (0, len(frames)), unpack(parked, 0, work.everyone, 0), load(now, at.TIME), now, 0, True
        )
        for lane in range(count):
            if len(kets):
                dynamics.write_ket(
                    qubit, now, lane, now, frames[int(now[at.STAGE + lane])], kets[first + lane]
                )
            else:
                logs[first + lane] = now[at.LOG + lane]


@inline
def _add_each(now: Array, count: int, offset: int, moments: Array) -> None:
    for lane in range(count):
        place = lane // WIDTH * TILE + lane % WIDTH
        x, y = lane_state(now, place)
        xy = x.conjugate() * y
        a, b, c = xy.real, xy.imag, y.real * y.real + y.imag * y.imag
        sums = moments[np.uint32(now[place + at.STAGE] - offset)]
        for column, value in enumerate((1.0, a, b, c, a * a, a * b, a * c, b * b, b * c, c * c)):
            sums[column] += value


@implements(dynamics.add_states, QubitTables)
def add_moments(qubit: Any, now: Array, count: int, job: Any, work: Any, moments: Array) -> None:
    """Add, by the stages of the present slice, what gives the mean and the variance of any observable."""
    if len(moments) > FEW_STAGES:
        _add_each(now, count, job.offset, moments)
        return
    for k in range(len(moments)):
        n = p = q = r = pp = pq = pr = qq = qr = rr = splat(0.0)
        for first in range(0, count, WIDTH):
            tile = first // WIDTH * TILE
            here = (vectors.lane_numbers() < count - first) & (load(now, tile + at.STAGE) == k + job.offset)
            y = where(here, load_complex(now, tile + Y), 0j)
            xy = where(here, vectors.conj(load_complex(now, tile + X)) * y, 0j)
            a, b, c = real(xy), imag(xy), abs2(y)
            n, p, q, r = n + where(here, 1.0, 0.0), p + a, q + b, r + c
            pp, pq, pr = fma(a, a, pp), fma(a, b, pq), fma(a, c, pr)
            qq, qr, rr = fma(b, b, qq), fma(b, c, qr), fma(c, c, rr)
        for column, value in enumerate((n, p, q, r, pp, pq, pr, qq, qr, rr)):
            moments[k, column] += vectors.total(value)
