"""What makes an error bar hold, and so which points are resolved. docs/statistics.md gives the reasoning.

Everything here follows from the model and from how the run was sampled. Nothing compares a mean with its
prediction.
"""

import numpy as np

from trajsim.inputs.tolerances import STATE_ROUNDING
from trajsim.physics.machine import Machine
from trajsim.physics.slices import DEFAULT_ACCURACY, Sliced
from trajsim.sampling.spec import Spec
from trajsim.sampling.tally import GROUPS, Tally

# A kind of trajectory that is expected three times is missing from 5% of samples (the "rule of three").
# An error that allows for three of them is off by five times itself with probability exp(-15).
UNSEEN = 3.0
FEWEST_TRAJECTORIES = 100  # below this, a mean is too far from normal for its error to say much
# An infidelity is at most 1, so a plain mean m of N trajectories is carried by at least N·m of them. With
# this many carriers, the allowance for unseen ones is a tenth of the mean.
_FEWEST_CARRIERS = 10 * UNSEEN
BLUR = 0.01  # if rounding can move a mean by more than this share, agreement would show nothing
_WAIT_ACCURACY = 1e-9  # relative: what the kernel is tested to, trajectory by trajectory

# Splitting cannot weigh an event that it never draws, so a run must be large enough to draw every kind.
_SMALLEST_POPULATION = 30  # fewer cannot hold a few members for each stage and part of the proposal
_DRAWS_OF_THE_RAREST = 10 * UNSEEN  # kind of trajectory that matters
# With no look-ahead, at least half of the copies of a trajectory go by its weight or by its infidelity. So
# there are at least half as many of any kind as in a plain run, of which half again take a true event.
_BLIND_COST = 4

# The error under splitting comes from the scatter of 32 groups of populations. Their means are skewed, and
# the more so the larger their relative variance.
_LARGEST_ERROR = 0.25  # relative. Beyond it, 32 groups are too few to sample the long tail
_LARGEST_SPREAD = 2.0  # of `_spread`. Beyond it one member carries a population, and its like may be missed
_SKEW_WIDENING = 2.0  # from the calibration: it restores the coverage up to the largest error
_HEAVIEST_MEMBER = 2.0  # the largest factor by which one event raises a trajectory's weight

# Runs of format 1 have error bars that hold in fewer cases.
_FORMAT_1_POPULATION = 60  # the smallest for which those of its splitting hold
_FORMAT_1_CARRIERS = 200  # with so many, it is harmless that its plain ones ignore unseen trajectories


def allow_for_unseen(stderr: np.ndarray, reach: np.ndarray, count: int | np.ndarray) -> np.ndarray:
    """Widen the error of a mean by what unseen trajectories, up to `reach` away from it, could add."""
    return np.hypot(stderr, UNSEEN * reach / np.maximum(count, 1))


def longest_waits(machine: Machine) -> np.ndarray:
    """For each stage, the lifetime of its slowest decay that is not dark, or its timer if that is shorter."""
    slowest = np.where(machine.decay_rates > 0, machine.decay_rates, np.inf).min(axis=1)
    return np.minimum(1 / slowest, machine.durations)


def certain_points(spec: Spec) -> np.ndarray:
    """The points at which all trajectories are the same: the start, if that is one pure state."""
    return (spec.grid == 0) & (len(spec.initial.kets) == 1)


def reset_points(spec: Spec, machine: Machine) -> np.ndarray:
    """The points at which all trajectories are on target, because every click takes any state there."""
    jumps = machine.jumps[:, machine.detected]
    missed = machine.off_target[machine.following[:, machine.detected]] @ jumps
    resets = abs(missed).max(initial=0) <= STATE_ROUNDING * abs(jumps).max(initial=0)
    return (spec.grid > 0) & (resets and not spec.timed)


def splitting_error(scatter: np.ndarray, tally: Tally) -> np.ndarray:
    """The relative error under splitting, from the relative `scatter` of the groups' means.

    A sample of skewed groups tends to scatter too little, so a large scatter is widened further. It
    also cannot show an event that no trajectory drew, so unseen ones are allowed for at each resampling.
    """
    widened = scatter * (1 + _SKEW_WIDENING * scatter)
    resamplings = tally.resampling_sum / max(tally.populations, 1)
    return allow_for_unseen(widened, _HEAVIEST_MEMBER * np.sqrt(resamplings + 1), tally.trajectories)


def _spread(tally: Tally) -> np.ndarray:
    """The relative variances that a population's mean has gathered, summed over its resamplings so far."""
    return (tally.spread_sum + tally.weight_spread_sum) / max(tally.populations, 1)


def _fewest_for_splitting(spec: Spec, machine: Machine, tally: Tally, log_exact: np.ndarray) -> np.ndarray:
    """At each point, the trajectories that it takes to draw every kind that can matter."""
    with np.errstate(over="ignore"):
        blind = 1.0 if machine.closed_qubit else _BLIND_COST * np.exp(-log_exact)
    reach = np.fmin(tally.reach_sum[spec.rows] / max(tally.populations, 1), blind)
    return np.maximum(_DRAWS_OF_THE_RAREST * reach, _SMALLEST_POPULATION * GROUPS)


def well_sampled(
    spec: Spec, machine: Machine, tally: Tally, log_exact: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Whether the relative `error` of the mean infidelity holds, and is small enough to mean something."""
    count = tally.trajectories
    if not spec.splitting:
        return (count >= FEWEST_TRAJECTORIES) & (count * np.exp(log_exact) >= _FEWEST_CARRIERS)
    fewest = _fewest_for_splitting(spec, machine, tally, log_exact)
    large = count >= np.maximum(fewest, _SMALLEST_POPULATION * tally.populations)
    tame = _spread(tally) <= _LARGEST_SPREAD
    return large & (error <= _LARGEST_ERROR) & (tame & (tally.scaled_sum > 0).all(axis=1))[spec.rows]


def holds_in_format_1(
    spec: Spec, machine: Machine, tally: Tally, log_exact: np.ndarray, effective_samples: np.ndarray | None
) -> np.ndarray | bool:
    """The further condition for a resolved point, if a run has trajectories or error bars of format 1.

    Its splitting put no bound on the weights, which also affects a run that it is merged into. Its plain
    error bars count only while they are read from their file, along with their `effective_samples`.
    """
    certain = certain_points(spec) | np.isneginf(log_exact)
    if tally.unbounded_weights:
        large = tally.trajectories >= _FORMAT_1_POPULATION * tally.populations
        return certain | reset_points(spec, machine) | (machine.closed and large)
    if effective_samples is None:
        return True
    carriers = np.fmax(tally.trajectories * np.exp(log_exact), effective_samples if machine.closed else 0)
    return certain | (carriers >= _FORMAT_1_CARRIERS)


def trajectories_needed(spec: Spec, machine: Machine, tally: Tally, log_exact: np.ndarray) -> np.ndarray:
    """About how many would resolve each point, as a power of two. The spread falls as populations grow."""
    if not spec.splitting:
        return np.full(len(log_exact), FEWEST_TRAJECTORIES)
    tamed = 4 * tally.trajectories * np.maximum(_spread(tally)[spec.rows], 1)
    return 2 ** np.ceil(np.log2(np.fmax(tamed, 2 * _fewest_for_splitting(spec, machine, tally, log_exact))))


def _phase(spec: Spec, machine: Machine) -> np.ndarray:
    """The phase that can have been run through, each radian of which adds rounding.

    A stage with a timer, such as a strong pulse, counts only for as long as it can be in force.
    """
    if isinstance(machine, Sliced):
        phases = 1 + np.diff(machine.ticks, prepend=0) * machine.largest(abs(machine.generators))
        return np.interp(spec.grid, machine.ticks, phases.cumsum())
    looping = [s in machine.timeout_chain(s)[1] for s in range(machine.stages)]
    brief, speeds = machine.has_timer & ~np.array(looping), abs(machine.generators).max(axis=(1, 2))
    lasting, each_pass = speeds[~brief].max(initial=0), speeds[brief] @ machine.durations[brief]
    passes = 1 + spec.grid * machine.decay_rates.max()  # each click may start the timers again
    return np.minimum(spec.grid * speeds.max(), spec.grid * lasting + passes * each_pass) * spec.timed


def _slicing(spec: Spec, machine: Machine) -> np.ndarray:
    """What the check allows for the error of slices. Coarse ones get no more, so that it sees theirs."""
    return min(machine.accuracy, DEFAULT_ACCURACY) * (spec.grid > 0)


def sampler_accuracy(spec: Spec, machine: Machine) -> np.ndarray:
    """How far rounding can move a component of a sampled state."""
    return _WAIT_ACCURACY + STATE_ROUNDING * _phase(spec, machine) + _slicing(spec, machine)


def log_sampler_accuracy(spec: Spec, machine: Machine, log_size: np.ndarray) -> np.ndarray:
    """ln of how far rounding can move a sampled mean infidelity of this size.

    A closed machine keeps its relative precision. Otherwise the off-target amplitude has an absolute error.
    """
    log_size = np.maximum(log_size, np.finfo(float).min / 2)
    relative = np.log(_WAIT_ACCURACY + STATE_ROUNDING * abs(log_size)) + log_size
    if machine.closed:
        return relative
    amplitude = STATE_ROUNDING * (1 + _phase(spec, machine)) + _slicing(spec, machine)
    return np.logaddexp(relative, np.log(amplitude * (amplitude + 2 * np.exp(log_size / 2))))
