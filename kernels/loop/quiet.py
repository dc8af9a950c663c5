"""Passing over lanes that were just parked, and are sure to have no event before the loop stops again.

Their random numbers alone can show that, since no state's survival falls faster than at the stage's highest
hazard. Such a lane uses up its draw, as if its wait had been solved, so no trajectory changes.
"""

import math
from typing import Any

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.loop.draws import uniforms
from trajsim.kernels.loop.importance import log_proposal_survival, propose
from trajsim.kernels.simd.moves import add_to, align_stack, load, store
from trajsim.kernels.simd.vectors import Array, Mask, where


@inline
def _pass_over(lanes: Array, tile: int, quiet: Mask, end: float, timers: bool) -> Mask:
    """Pass over the `quiet` lanes whose timers do not run out by the `end`, and return them."""
    if timers:  # a deadline in the past is left over from another stage
        deadline = load(lanes, tile + at.DEADLINE)
        quiet &= (deadline > end) | (deadline < load(lanes, tile + at.TIME))
    add_to(lanes, tile + at.DRAWS, where(quiet, 1.0, 0.0))
    add_to(lanes, tile + at.CLOCK, where(quiet, math.inf, 0.0))
    return quiet


@routine
def pass_quiet(lanes: Array, count: int, survival: float, job: Any) -> None:
    """Plain lanes sit out a slice if their η is below the least `survival` in it. In a short one most do."""
    align_stack()
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        eta = uniforms(job.seed, load(lanes, tile + at.INDEX), load(lanes, tile + at.DRAWS) + 1.0)[0]
        _pass_over(lanes, tile, eta < survival, job.end, job.timers)


@routine
def pass_quiet_copies(lanes: Array, count: int, stages: Array, proposals: Array, job: Any) -> None:
    """Copies from a resampling sit out the time to the next point. Each stage makes its proposal to all."""
    span = job.horizon - lanes[at.TIME]
    for stage in range(job.offset, job.offset + job.own_stages):
        if stages[stage].duration < span:
            continue
        proposal = proposals[stage]
        propose(lanes, count, at.PRESET, proposal, 0.0, job)
        log_survival, lifetime = log_proposal_survival(proposal, span, job), 1 / proposal.most_hazard
        for first in range(0, count, WIDTH):
            tile = first // WIDTH * TILE
            wait, preset = load(lanes, tile + at.SET_WAIT), load(lanes, tile + at.PRESET)
            least_wait = where(wait < 0.0, load(lanes, tile + at.MINUS_LOG_ETA) * lifetime, wait)
            quiet = (least_wait > span) & (preset > 0.0) & (load(lanes, tile + at.STAGE) == stage)
            quiet = _pass_over(lanes, tile, quiet, job.horizon, job.timers)
            store(lanes, tile + at.PRESET, where(quiet, log_survival, preset))
