"""The one kernel that Python calls. It serves every machine, both clocks and both estimators."""

import math
from typing import Any

from trajsim.kernels import layout as at
from trajsim.kernels.advance import advance, log_events, start
from trajsim.kernels.compiler import entry
from trajsim.kernels.memory import Array
from trajsim.kernels.observe import add_infidelity, add_moments, add_row, evolve
from trajsim.kernels.resample import resample


@entry
def run_job(
    jobs: Any, stages: Any, channels: Any, points: Array, work: Any, sums: Any, events: Array, stop: Array
) -> bool:
    """Simulate jobs[0] and add its statistics at `points` to `sums`. False if `stop[0]` was set meanwhile.

    `work` is three lane tables and a list of offsets. Events are logged if `events` has room, and moments
    are summed if theirs has rows.
    """
    job = jobs[0]
    lanes, past, spare, picked = work
    scaled, plain, moments, by_stage = sums
    for first in range(job.first, job.first + job.count, job.block):
        count = min(job.block, job.first + job.count - first)
        group = first // job.block % at.GROUPS if job.splitting else -1
        start(lanes, first, count, stages[job.stage], job)
        if len(events):
            log_events(lanes, count, job, events)
        for p in range(len(points)):
            advance(
                points[p], count, stages, channels, job, (lanes, past, spare, picked, stop), by_stage, events
            )
            if stop[0]:
                return False
            now = spare if job.timed else lanes
            if job.timed:
                evolve(past, now, count, points[p], stages, job.splitting or len(moments) > 0)
            log_mean = add_infidelity(now, lanes, count, group, scaled[p], plain[p])
            if not job.splitting:
                add_row(now, count, at.LOG, plain[p], at.LOGS)
                add_row(now, count, at.CLICKS if job.timed else at.TIME, plain[p], at.OTHER_CLOCK)
                if len(moments):
                    add_moments(now, count, moments[p])
            elif p + 1 < len(points) and log_mean > -math.inf:
                resample(now, lanes, past, picked, count, p, log_mean, job)
                lanes, past = past, lanes
    return True
