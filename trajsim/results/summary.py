"""What is known of a run: the Summary of its means beside their exact values, and the RunData around it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from trajsim.inputs.tolerances import SQUARED_ROUNDING
from trajsim.physics.exact.prediction import ExactMeans, exact_means, unknown_means
from trajsim.physics.machine import Machine
from trajsim.physics.slices import Sliced
from trajsim.results import resolution
from trajsim.results.estimates import from_sums, jackknife, leave_one_out
from trajsim.results.means import Means, labels, measure_means
from trajsim.sampling.spec import Spec
from trajsim.sampling.tally import Tally


@dataclass(frozen=True, eq=False)
class Summary:
    """Each mean beside its exact value, at each of the run's points. The verdict compares nothing else.

    Attributes:
        log_infidelity: ln of the mean infidelity, which may be below the range of a float. This and the next
            three are NaN without targets.
        log_stderr: ln of its standard error.
        log_predicted: ln of its exact value.
        log_accuracy: ln of how far rounding can move the mean or its exact value.
        resolved: Whether its error bar holds, and is small enough to mean something.
        means: The other means, by kind.
        no_prediction: Why some exact values are missing, or "".
    """

    log_infidelity: np.ndarray
    log_stderr: np.ndarray
    log_predicted: np.ndarray
    log_accuracy: np.ndarray
    resolved: np.ndarray
    means: dict[str, Means]
    no_prediction: str

    @property
    def relative_stderr(self) -> np.ndarray:
        """The standard error over the mean infidelity. It is 0 for a mean of exactly 0 ± 0."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(np.isneginf(self.log_stderr), 0.0, np.exp(self.log_stderr - self.log_infidelity))

    @property
    def blurred(self) -> np.ndarray:
        """The points whose prediction is lost in rounding."""
        return _blurred(self.log_accuracy, self.log_predicted) & ~self.resolved


def _blurred(log_accuracy: np.ndarray, log_exact: np.ndarray) -> np.ndarray:
    """Where rounding is too large beside the prediction or, if that is 0, beyond a squared rounding error."""
    limit = np.where(np.isneginf(log_exact), np.log(SQUARED_ROUNDING), np.log(resolution.BLUR) + log_exact)
    return log_accuracy > limit


def predict(spec: Spec, machine: Machine) -> ExactMeans:
    """The exact means at the run's points."""
    if isinstance(machine, Sliced):
        from trajsim.results.varying_means import varying_means  # late, since it loads SciPy's solvers

        return varying_means(spec, machine)
    return exact_means(machine, spec.initial, spec.stage, spec.grid, spec.timed, spec.observables is not None)


def summarise(
    spec: Spec, machine: Machine, tally: Tally, exact: ExactMeans, effective_samples: np.ndarray | None = None
) -> Summary:
    """All means of a tally beside their exact values. Only a file of format 1 has `effective_samples`."""
    infidelity = summarise_infidelity(spec, machine, tally, exact, effective_samples)
    summary = replace(infidelity, means=measure_means(spec, machine, tally, exact))
    lacking = any(points.any() for points in unpredicted(spec, summary).values())
    return summary if lacking else replace(summary, no_prediction="")


def unpredicted(spec: Spec, summary: Summary) -> dict[str, np.ndarray]:
    """For each mean, by its label, the points at which it has no exact value."""
    found = {} if spec.monitor.targets is None else {"infidelity": np.isnan(summary.log_predicted)}
    for kind, means in summary.means.items():
        found |= zip(labels(spec, kind, means), np.isnan(means.predicted), strict=True)
    return found


def summarise_infidelity(
    spec: Spec, machine: Machine, tally: Tally, exact: ExactMeans, effective_samples: np.ndarray | None = None
) -> Summary:
    """The same without the other `means`, and so quick enough to repeat after every chunk."""
    rows, reason = spec.rows, exact.reason or ""
    if spec.monitor.targets is None:
        unknown = np.full(len(rows), np.nan)
        return Summary(unknown, unknown, unknown, unknown, np.zeros(len(rows), bool), {}, reason)
    log_exact, several = exact.log_infidelity, tally.trajectories > 1
    with np.errstate(divide="ignore", invalid="ignore"):
        log_mean, log_stderr = (column[rows] for column in _log_mean_and_error(spec, tally))
        sampler = resolution.log_sampler_accuracy(spec, machine, np.fmax(log_exact, -np.inf))
        log_accuracy = np.logaddexp(exact.log_accuracy, sampler)
        error = np.exp(np.minimum(log_stderr - log_mean, 0))
        sampled = resolution.well_sampled(spec, machine, tally, log_exact, error)
    reset = resolution.reset_points(spec, machine)
    starts_on_target = resolution.certain_points(spec) & (log_mean < np.log(SQUARED_ROUNDING))
    blurred = _blurred(log_accuracy, log_exact) & ~reset & ~starts_on_target
    # An infidelity is never negative, so if its exact mean is zero, it is zero in every trajectory.
    certain = resolution.certain_points(spec) | reset | (np.isneginf(log_exact) & ~blurred)
    resolved = (sampled | certain) & several & ~blurred & ~np.isnan(log_exact)
    resolved &= resolution.holds_in_format_1(spec, machine, tally, log_exact, effective_samples)
    log_stderr = np.where(certain, -np.inf, log_stderr) if several else np.full(len(rows), np.nan)
    return Summary(log_mean, log_stderr, log_exact, log_accuracy, resolved, {}, reason)


def _log_mean_and_error(spec: Spec, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    count = tally.trajectories
    if spec.splitting:
        mean, scatter = jackknife(leave_one_out(tally.scaled_sum, tally.sizes), tally.sizes)
        log_mean = tally.log_scale + np.log(mean)
        log_stderr = log_mean + np.log(resolution.splitting_error(scatter / mean, tally))
        return log_mean, np.where(mean > 0, log_stderr, np.log(resolution.UNSEEN / np.float64(count)))
    mean, scatter = from_sums(tally.scaled_sum.sum(axis=1), tally.scaled_squares, np.float64(count))
    log_mean = tally.log_scale + np.log(mean)
    reach = np.maximum(np.exp(log_mean), -np.expm1(log_mean))  # an infidelity lies between 0 and 1
    return log_mean, np.log(resolution.allow_for_unseen(scatter * np.exp(tally.log_scale), reach, count))


@dataclass(frozen=True, eq=False)
class RunData:
    """All that is known of a run. Users see it through a `Run`, and `trajsim.run.data_of` gets it back.

    Attributes:
        spec: What was asked for.
        machine: The monitor and its imperfections, as they were simulated.
        tally: The sums over the trajectories that were simulated.
        given_summary: The `summary`, or None if it is to be made when it is first read.
        columns: The records of the kept trajectories, named as in `sampling.event_log`. A column has
            a length and can be sliced, and may be read from a file only then.
        stop_reason: "complete", "target_error", "timeout" or "interrupted".
    """

    spec: Spec
    machine: Machine
    tally: Tally
    given_summary: Summary | None
    columns: Mapping[str, Any]
    stop_reason: str = "complete"

    @cached_property
    def summary(self) -> Summary:
        """Each mean and its exact value at each point of `spec.grid`."""
        spec, machine = self.spec, self.machine
        return self.given_summary or summarise(spec, machine, self.tally, predict(spec, machine))

    @cached_property
    def sampled(self) -> dict[str, Means]:
        """The `value` and `stderr` of the means of the state, which are had without the exact means."""
        if self.given_summary or "summary" in vars(self):
            return self.summary.means
        unknown = unknown_means(self.machine, len(self.spec.grid), self.spec.observables is not None)
        return measure_means(self.spec, self.machine, self.tally, unknown)

    @property
    def trajectories(self) -> int:
        """The number that was simulated."""
        return self.tally.trajectories

    @property
    def partial(self) -> bool:
        """Whether that is fewer than were asked for."""
        return self.trajectories < self.spec.trajectories

    @property
    def kept(self) -> int:
        """The number of trajectories that have a record."""
        return len(self.columns["events"])

    @property
    def seeds(self) -> tuple[int, ...]:
        """One for each run that was merged into this one."""
        return tuple(part.seed for part in self.spec.parts) or (self.spec.seed,)
