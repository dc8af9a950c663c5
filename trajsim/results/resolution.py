"""Which points of a run have error bars that hold, and how precise their prediction is."""

from dataclasses import replace

import numpy as np

from trajsim.physics.machine import Machine
from trajsim.physics.states import Initial
from trajsim.results.summary import Summary, predict
from trajsim.sampling.spec import Spec

PLAIN_SAMPLES = 200  # effective trajectories
ABSOLUTE_ROUNDING = 1e-14  # of a prediction that is not held as a logarithm
_GROUP_SAMPLES = 12  # effective groups of populations, of 32
_SPREAD = 2.5  # the most relative variance that a population may have gathered
_RARE = 100  # trajectories or events that it takes to sample a part of the mean


def well_sampled(summary: Summary, splitting: bool) -> np.ndarray:
    """The points that look well sampled. This needs no prediction."""
    if splitting:
        return (summary.effective_samples >= _GROUP_SAMPLES) & (summary.spread <= _SPREAD)
    return summary.effective_samples >= PLAIN_SAMPLES


def resolvable(spec: Spec, machine: Machine, summary: Summary, trajectories: int) -> np.ndarray:
    """The points that are well sampled, given also what the model says they could be missing."""
    looks_so, predicted = well_sampled(summary, spec.splitting), np.exp(summary.log_predicted)
    if not machine.closed and looks_so.any():
        looks_so &= _both_parts_sampled(spec, machine, summary, trajectories)
    # A variable between 0 and 1 has no more variance than mean, so a large mean needs no other test.
    large = trajectories * predicted >= PLAIN_SAMPLES
    on_target = np.isneginf(summary.log_predicted) & (machine.closed | np.isneginf(summary.log_infidelity))
    return looks_so | large | (on_target & (trajectories > 1))


def _both_parts_sampled(spec: Spec, machine: Machine, summary: Summary, trajectories: int) -> np.ndarray:
    """An imperfect run's infidelity is what is left of the start, plus what the flaws bring."""
    bra = machine.misses[spec.stage]
    target = machine.frames[spec.stage] @ [bra[1], -bra[0]]
    flaws = np.exp(predict(replace(spec, initial=Initial("", target[None], np.ones(1))), machine))
    predicted = np.exp(summary.log_predicted)
    left, unnoticed = abs(predicted - flaws), summary.relative_stderr * predicted / 2
    start = (bra @ machine.start_density(spec.initial, spec.stage) @ bra.conj()).real
    start_sampled = spec.splitting | (trajectories * left >= _RARE * start) | (left <= 4 * unnoticed)

    rates = (abs(machine.jumps[..., 0]) ** 2).sum(axis=-1)  # of each channel, from the frame's first state
    per = machine.decay_rates.max() if spec.timed else rates.sum(axis=1)
    often = (trajectories * (rates * ~machine.triangular).sum(axis=1) >= _RARE * per).any()
    return start_sampled & (often | (flaws <= unnoticed) | (not machine.aligned.all()))


def log_rounding(spec: Spec, machine: Machine, log_size: np.ndarray) -> np.ndarray:
    """ln of how far rounding can move a mean of this size, or its prediction."""
    relative = np.log(1e-9 + 1e-14 * abs(log_size)) + log_size
    if machine.closed:
        return relative
    # Off the closed form, the error is absolute, and grows with the phase that has been run through.
    phase = spec.grid * abs(machine.generators).max() * spec.timed
    return np.logaddexp(relative, np.log(ABSOLUTE_ROUNDING + 1e-15 * phase * np.exp(log_size / 2)))
