"""What splitting needs of a Machine: the proposal of each stage, and the times at which to resample.

All of it changes only the variance. The weights of `kernels.loop.importance` and `kernels.loop.resample` keep
the mean right for any proposal and any look-ahead.
"""

import math
from typing import NamedTuple

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import TINY
from trajsim.kernels import layout
from trajsim.physics.machine import Machine
from trajsim.physics.slices import with_times

# Half of the events that follow a resampling come from the true law, so that the run still tests the
# sampler of plain trajectories, and no event more than doubles a weight.
FIRST_SHARE = 0.5
_FEWEST_EVENTS = 0.1  # in a whole run, at the slowest rate: a slower one would propose the same, no event
_EQUAL_ODDS = 3  # of choosing among channels equally, to choosing by the infidelity that they carry on
_RATE_STEP = 8.0  # between neighbouring rates of a proposal; the mixture then has no deep gap
_LIFETIMES = 1.5  # of the fastest decay between two resamplings, so that no weight changes by much
# Long after the start, faster decays are over: what is left at time t has a rate of at most about 30/t.
_LATE_SPACING = 1 / 8
_NOTICEABLE = 0.1  # rare events in a stage, in a whole run. Fewer get less of a say in its channels
_RARE_BOOST = 2.0  # proposed events for each rare one that is needed, since some come too late


class LookAhead(NamedTuple):
    """What the model says of a run's future, at the P points at which it resamples. It only steers.

    Attributes:
        points: (P,), times or numbers of clicks, the run's own among them.
        operators: (P, S, D, D), in the stage frames. Copies go by ⟨ψ|operator|ψ⟩.
        least_shares: (P, S), of the events in each stage that are proposed on the way to each point.
        channel_shares: (S, C), of the proposed events.
        reach: At the run's own points, one in so many copies is of the rarest kind that matters.
    """

    points: np.ndarray
    operators: np.ndarray
    least_shares: np.ndarray
    channel_shares: np.ndarray
    reach: np.ndarray


def proposal_schedule(machine: Machine, timed: bool) -> tuple[float, float]:
    """The proposal's share of the first event after a resampling, and its factor from event to event.

    If there can be many events before the next resampling the share halves each time, which bounds the
    product of the weights by 3.5.
    """
    return FIRST_SHARE, 1.0 if machine.closed and machine.only_clicks else 0.5


def proposal_table(machine: Machine, end: float | None, off_target_only: bool) -> np.ndarray:
    """The proposal of each stage, for a run that ends at the time `end`, or None on the jump clock.

    An event's part in a later mean is a sum of exponentials in its wait, at the stage's decay rates, so the
    proposal spans those. In a closed machine only what is off target matters.
    """
    table = np.zeros(machine.stages, layout.PROPOSAL_TYPE)
    table["channel_shares"][:, : len(machine.names)] = channel_shares(machine, off_target_only)
    table["channel_count"], table["most_hazard"] = len(machine.names), machine.most_hazards
    for stage, row in enumerate(table):
        decay_rates, duration = machine.decay_rates[stage, int(off_target_only) :], machine.durations[stage]
        rates = _spanning(decay_rates[decay_rates > 0])
        if end is not None:
            # A long wait matters too: add the rate at which events carry the infidelity on.
            carrying = (abs(machine.jumps[stage, :, 1:, 1:]) ** 2).sum() / (machine.levels - 1)
            rates = np.union1d(rates, max(carrying, _FEWEST_EVENTS / (end or 1)))
            if not machine.closed_qubit:  # the next resampling comes before an event at a much slower rate
                rates = rates[rates * _RATE_STEP >= rates[-1]]
        if 0 < duration < math.inf and len(rates) and duration * rates[0] < 1:
            # An event within a short timer may matter, and a slower rate would hardly propose one.
            rates = np.append(1 / duration, rates[rates * duration > 1])
        rates = rates if len(rates) else np.ones(1)
        row["rates"][: len(rates)], row["rate_count"] = rates, len(rates)
        row["log_slowest"] = math.log(rates[0])
    return table


def channel_shares(machine: Machine, off_target_only: bool, rare: np.ndarray | None = None) -> np.ndarray:
    """(S, C): how each stage's proposal chooses a channel, given any `rare` events that the means rest on."""

    def normalised(values: np.ndarray) -> np.ndarray:
        values = np.where(values.any(axis=1, keepdims=True), values, machine.events[:, :-1])
        return values / values.sum(axis=1, keepdims=True)

    carried = (abs(machine.jumps[..., 1:, 1:]) ** 2).sum(axis=(2, 3))
    shares = normalised(carried)
    if not off_target_only:  # any channel may be the one that takes the state off its target
        shares = normalised(shares + _EQUAL_ODDS * normalised(0 * carried))
    if rare is None:
        return shares
    # The square root is a compromise between the commonest of those events and the least common.
    need = np.minimum(rare.sum(axis=1, keepdims=True) / _NOTICEABLE, 1)
    return normalised(shares + _EQUAL_ODDS * need * normalised(np.sqrt(rare)))


def least_shares(rare: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """The share of each stage's events to propose between two resamplings, which are so many `waits` apart.

    It is the share of the stage's waits that has to end in a `rare` event, but every event gets a chance.
    """
    return np.clip(_RARE_BOOST * rare, FIRST_SHARE / np.maximum(2 * waits, 1), FIRST_SHARE)


def _spanning(rates: np.ndarray) -> np.ndarray:
    """The slowest and the fastest of these rates, and those between that are well apart."""
    span = rates.max() / rates.min() if len(rates) else 1
    step = max(_RATE_STEP, span ** (1 / (layout.PROPOSAL_RATES - 3)))
    kept: list[float] = []
    for rate in np.unique(rates):
        if not kept or rate >= step * kept[-1] or rate == rates.max():
            kept.append(rate)
    return np.array(kept)


def with_resampling_times(times: np.ndarray, machine: Machine, stage: int) -> np.ndarray:
    """The run's times, with 0, the shared timeouts, and as many others as keep the weights alike."""
    timeouts = np.array([time for time, _ in machine.shared_timeouts(stage, times[-1]) or []])
    own, times = times, with_times(times, timeouts)
    shortest = longest = _LIFETIMES / max(machine.decay_rates.max(), TINY)
    cyclic = (machine.following == (np.arange(machine.stages)[:, None] + 1) % machine.stages).all()
    if machine.closed and cyclic and not machine.has_timer.any() and machine.decay_rates.shape[1] == 2:
        # Every cycle passes through the slowest stage, so there are few events in one of its lifetimes.
        longest = max(1 / max(machine.decay_rates[:, 1].min(), TINY), shortest)
    if times[-1] / longest + len(own) >= limits.POINTS:
        raise InputError(
            f"splitting up to t = {times[-1]:g} would resample {times[-1] / longest + len(times):.3g} times, "
            f"but the limit is {limits.POINTS:,}. End times earlier"
        )
    filled = [0.0]
    for time in times[times > 0]:
        while filled[-1] < time:
            spacing = min(max(_LATE_SPACING * filled[-1], shortest), longest)
            steps = math.ceil((time - filled[-1]) / spacing)
            filled.append(time if steps <= 1 else filled[-1] + (time - filled[-1]) / steps)
    return np.array(filled)
