"""Importance sampling of single events, under splitting.

The mean infidelity can rest on events that no population would hold: a click long before its time, a wait
far beyond it, a dark count of probability 1e-7. So an event comes with probability α from a proposal q
(`sampling.tables.proposal`), and otherwise from its true law p, and the lane's weight is multiplied by

    p / ((1 − α)·p + α·q).

That leaves every mean unbiased, whatever q is, and no factor exceeds 1/(1 − α): a defensive mixture
(Hesterberg, "Weighted average importance sampling and defensive mixture distributions").
"""

import math
from typing import Any

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.simd import vectors
from trajsim.kernels.simd.moves import add_to, align_stack, load, store
from trajsim.kernels.simd.vectors import Array, Real, all_of, fma, maximum, minimum, splat, where
from trajsim.kernels.simd.vmath import exp_and_expm1, log

SMALLEST_UNIFORM = 2.0**-53  # the generator's, which the solver of waits relies on
_SMALLEST_SHARE = 1 / 64  # a smaller α would seldom be used, so the lane goes back to the true law


@inline
def _pick_channel(uniform: Real, proposal: Any) -> tuple[Real, Real]:
    """A channel by its share, and a new uniform number from what is left of the old one."""
    channel, low, width, edge = splat(0.0), splat(0.0), splat(proposal.channel_shares[0]), 0.0
    for index in range(1, proposal.channel_count):
        edge += proposal.channel_shares[index - 1]
        if proposal.channel_shares[index] > 0:
            beyond = uniform >= edge
            channel, low = where(beyond, index, channel), where(beyond, edge, low)
            width = where(beyond, proposal.channel_shares[index], width)
    return channel, (uniform - low) / width


@inline
def _pick_rate(uniform: Real, proposal: Any) -> tuple[Real, Real]:
    """Likewise the mean wait of one of the equally likely rates."""
    scaled = uniform * proposal.rate_count
    chosen = minimum(vectors.nearest_integer(scaled - 0.5), proposal.rate_count - 1)
    mean_wait = splat(1 / proposal.rates[0])
    for index in range(1, proposal.rate_count):
        mean_wait = where(chosen == index, 1 / proposal.rates[index], mean_wait)
    return mean_wait, scaled - chosen


@inline
def _speed_up(proposal: Any, job: Any) -> float:
    """The factor on all rates that makes an event likely before the next point, however soon that comes."""
    return max(job.least_rate / proposal.rates[proposal.rate_count - 1], 1.0)


@inline
def log_proposal_survival(proposal: Any, wait: float, job: Any) -> float:
    """ln of the chance that a proposed wait is longer than this."""
    wait, slowest, survival = wait * _speed_up(proposal, job), proposal.rates[0], 0.0
    for index in range(proposal.rate_count):
        survival += math.exp((slowest - proposal.rates[index]) * wait)
    return math.log(survival / proposal.rate_count) - slowest * wait


@routine
def propose(lanes: Array, count: int, row: int, proposal: Any, least_share: float, job: Any) -> None:
    """Turn each lane's uniform number, in `row`, into -ln η, or into a SET_WAIT and a SET_CHANNEL.

    One number makes all the choices, so that evenly spread numbers spread them all evenly.
    """
    align_stack()
    shortening = 1 / _speed_up(proposal, job)
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        uniform = load(lanes, tile + row)
        share = maximum(load(lanes, tile + at.PROPOSAL_SHARE), least_share)
        store(lanes, tile + at.PROPOSAL_SHARE, share)
        proposed = uniform < share
        left = uniform = where(proposed, uniform, uniform - share) / where(proposed, share, 1.0 - share)
        channel, mean_wait = splat(0.0), splat(1 / proposal.rates[0])
        if proposal.channel_count > 1:
            channel, left = _pick_channel(left, proposal)
        if proposal.rate_count > 1:
            mean_wait, left = _pick_rate(left, proposal)
        eta = minimum(maximum(where(proposed, left, uniform), SMALLEST_UNIFORM), 1 - SMALLEST_UNIFORM)
        minus_log_eta = -log(eta)
        store(lanes, tile + at.MINUS_LOG_ETA, minus_log_eta)
        store(lanes, tile + at.SET_WAIT, where(proposed, minus_log_eta * mean_wait * shortening, -1.0))
        store(lanes, tile + at.SET_CHANNEL, where(proposed, channel, -1.0))


@inline
def _mixture(share: Real, ratio: Real, log_scale: Real) -> tuple[Real, Real]:
    """1 − α + α·q/p as a and b, for a·exp(b). q/p = ratio·exp(log_scale) may be far beyond any float."""
    small = exp_and_expm1(-abs(log_scale))[0]
    large = log_scale > 0.0
    mixture = where(large, fma(1.0 - share, small, share * ratio), fma(share * ratio, small, 1.0 - share))
    # Where q is zero or α is, the factor is that of p alone, however large log_scale is.
    alone = share * ratio == 0.0
    return where(alone, 1.0 - share, mixture), where(large & ~alone, log_scale, 0.0)


@routine
def reweight(lanes: Array, count: int, proposal: Any, job: Any) -> None:
    """Weight the events just taken. One beyond the horizon counts only as a wait that lasts that long.

    So does a timeout: the timer cuts short the waits of the true law and of the proposal alike.
    """
    align_stack()
    slowest, speed_up = proposal.rates[0], _speed_up(proposal, job)
    log_rate = proposal.log_slowest + math.log(speed_up)
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        share = load(lanes, tile + at.PROPOSAL_SHARE)
        if all_of(share == 0.0):
            continue
        wait, late = load(lanes, tile + at.WAIT), load(lanes, tile + at.TIME) > job.horizon
        wait = where(late, job.horizon - load(lanes, tile + at.TIME_START), wait) * speed_up

        # The proposal's survival and density, without the factor exp(-slowest·wait).
        survival, density = splat(1.0), splat(slowest)
        for index in range(1, proposal.rate_count):
            term = exp_and_expm1((slowest - proposal.rates[index]) * wait)[0]
            survival, density = survival + term, fma(term, proposal.rates[index], density)
        channel, channel_share = load(lanes, tile + at.CHANNEL), splat(proposal.channel_shares[0])
        for index in range(1, proposal.channel_count):
            channel_share = where(channel == index, proposal.channel_shares[index], channel_share)
        survival *= 1 / proposal.rate_count

        ratio = density * channel_share * (1 / (slowest * proposal.rate_count))
        log_slowest = splat(log_rate)
        if job.timers:
            timed_out = channel == proposal.channel_count
            ratio = where(timed_out, survival, ratio)
            log_slowest = where(timed_out, 0.0, log_slowest)
        log_scale = fma(wait, -slowest, log_slowest - load(lanes, tile + at.LOG_LIKELIHOOD))
        mixture, log_scale = _mixture(share, ratio, log_scale)
        logarithm = log(where(late, survival, mixture))
        add_to(lanes, tile + at.LOG_WEIGHT, where(late, 0.0, -logarithm - log_scale))
        log_survival = fma(wait, -slowest, logarithm)
        store(lanes, tile + at.PRESET, where(late, log_survival, 0.0))
        next_share = share * job.proposal_decay
        next_share = where(next_share < _SMALLEST_SHARE, 0.0, next_share)
        store(lanes, tile + at.PROPOSAL_SHARE, where(late, share, next_share))


@routine
def reweight_survivors(now: Array, lanes: Array, count: int) -> None:
    """At a time point: weight the part of each lane's last wait that lies before it."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        log_survival = load(lanes, tile + at.PRESET)  # of the proposal
        log_ratio = log_survival - load(now, tile + at.LOG_LIKELIHOOD)
        mixture, log_scale = _mixture(load(lanes, tile + at.PROPOSAL_SHARE), splat(1.0), log_ratio)
        add_to(lanes, tile + at.LOG_WEIGHT, -log(mixture) - log_scale)
