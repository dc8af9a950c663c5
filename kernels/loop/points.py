"""The loop over points. It serves every machine, both dynamics, both clocks and both estimators.

If the system depends on time, the loop also stops at each *tick*, where one constant slice gives way to the
next. There every lane drops its pending event and draws a wait afresh, which is exact because a wait has no
memory beyond the state.
"""

import math
from types import FunctionType
from typing import Any

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import VectorCompiler, entry
from trajsim.kernels.loop.advance import advance, park, unpark
from trajsim.kernels.loop.draws import start
from trajsim.kernels.loop.importance import reweight_survivors
from trajsim.kernels.loop.observe import add_plain
from trajsim.kernels.loop.quiet import pass_quiet, pass_quiet_copies
from trajsim.kernels.loop.records import log_events
from trajsim.kernels.loop.resample import add_population, add_weighted_times, expect_copies, resample
from trajsim.kernels.loop.step import read_timers, restart, shift_stages, step
from trajsim.kernels.simd.vectors import Array


def entry_named(name: str) -> Any:
    """`run_job` as a kernel that Python calls. Each dynamics has its own, compiled and cached apart."""
    function = FunctionType(run_job.__code__, run_job.__globals__, name)
    function.__qualname__ = name
    return entry(function, pipeline_class=VectorCompiler)


def run_job(jobs: Any, machine: Any, points: Array, work: Any, sums: Any, events: Any) -> bool:
    """Simulate jobs[0] and add its statistics at `points` to `sums`. False if it was stopped.

    Events are logged only if the log `events` has trajectories, and states summed only if `sums` has room.
    """
    job = jobs[0]
    scaled, unscaled, states, by_stage = sums
    outputs = by_stage, events
    lanes, other, slices = work.lanes, work.spare, machine.slices
    for first in range(job.first, job.first + job.count, job.block):
        count = min(job.block, job.first + job.count - first)
        group = first // job.block % at.GROUPS
        job.offset = 0
        start(lanes, first, count, machine, job)
        dynamics.set_states(machine.dynamics, lanes, count, job, work)
        if len(events.initial_kets):
            log_events(lanes, count, job, machine, work, events)
        p = tick = 0
        fresh = True  # the lanes have new states: from the start, from resampling or from a tick
        while p < len(points):
            now, job.point = lanes if job.lockstep else other, p
            point, ticks = points[p], False
            if job.sliced:
                present = slices[tick]
                job.offset, job.longest, job.end = present.offset, present.longest, present.tick * job.leeway
                ticks = present.tick <= point and tick + 1 < len(slices)
                point = min(point, present.tick)
            if not job.lockstep:
                job.horizon = point * job.leeway if job.timed else math.inf
                spaced = job.timed and p > 0 and not job.closed
                job.least_rate = 1 / (points[p] - points[p - 1]) if spaced else 0.0
                if fresh:
                    park(lanes, count, work, job)
                    if job.sifts and job.splitting:
                        pass_quiet_copies(lanes, count, machine.stages, machine.proposals, job)
                    elif job.sifts:
                        pass_quiet(lanes, count, slices[tick].quiet, job)
                advance(lanes, count, job.horizon if job.timed else point - 1, job, machine, work, outputs)
            elif p > 0:
                step(lanes, count, int(lanes[at.STAGE]), job, machine, work, outputs)
            if work.stop[0]:
                return False
            if job.timed:
                times, with_states = (points[max(p - 1, 0)], point), job.splitting or ticks or len(states) > 0
                dynamics.evolve(machine.dynamics, work, count, times, job, with_states)
            elif not job.lockstep:
                unpark(work, count, True)
            if job.splitting and job.timed:
                reweight_survivors(now, lanes, count)

            reached = point == points[p]  # or else this is only a tick
            resamples = reached and job.splitting and p + 1 < len(points)
            fresh = resamples or ticks
            if fresh and job.timers:
                read_timers(now, lanes, count, job.timed)
            if reached and not job.splitting:
                add_plain(now, count, at.CLICKS if job.timed else at.TIME, scaled[p], unscaled[p])
                if len(states):
                    dynamics.add_states(machine.dynamics, now, count, job, work, states[p])
            elif reached:
                added = add_population(now, lanes, count, group, scaled[p], unscaled[p])
                if job.weighted_times:
                    add_weighted_times(now, lanes, count, group, unscaled[p])
                if resamples:
                    operators, ahead = machine.look_ahead, len(machine.look_ahead) > 0
                    if ahead:
                        dynamics.look_ahead(machine.dynamics, now, count, operators[p], job, work)
                    spread = expect_copies(now, lanes, count, added, ahead, job.closed)
                    unscaled[p, at.STEERING_SPREAD] += spread
                    resample((now, lanes, other if job.lockstep else lanes), work, count, p, job)
                    if job.lockstep:
                        lanes, other = other, lanes
            if ticks and not resamples:
                restart(now, lanes, count)
            if fresh:
                dynamics.adopt_states(machine.dynamics, lanes, count, job, work)
            if ticks:
                shift = slices[tick + 1].offset - job.offset
                dynamics.change_frames(machine.dynamics, lanes, count, shift, work)
                shift_stages(lanes, count, shift)
            p, tick = p + reached, tick + ticks
    return True
