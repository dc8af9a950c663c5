"""The check of every measured mean against its exact value. docs/statistics.md gives the reasoning."""

from collections.abc import Iterator
from dataclasses import InitVar, dataclass, field
from typing import Any

import numpy as np

from trajsim.inputs.tolerances import SQUARED_ROUNDING
from trajsim.physics.schemes.scheme import NEVER_CLICKS, Scheme
from trajsim.physics.slices import DEFAULT_ACCURACY, Sliced
from trajsim.results import resolution
from trajsim.results.estimates import Comparison
from trajsim.results.means import labels
from trajsim.results.point_table import point_tables
from trajsim.results.summary import RunData, Summary, unpredicted
from trajsim.sampling.spec import Spec
from trajsim.tables import Table, Tabular, to_json_data

_FALSE_ALARM = 1e-3  # the share of correct runs that may fail, divided equally among their comparisons
# An error bar is itself estimated, so deviations follow Student's t, with these degrees of freedom.
_SPLITTING_FREEDOM = 20  # its 32 groups would give 31, were they not skewed
_PLAIN_FREEDOM = resolution.FEWEST_TRAJECTORIES - 1  # of the smallest run that is resolved
# However heavy its tail, a mean exceeds 1/p times its expectation with probability at most p (Markov's
# inequality). So even an unresolved point can fail, with this chance of a false alarm for the whole run.
_FAR_ABOVE = 1e-4
_LOG_ZERO = -1e300  # stands for ln 0 where a difference of logarithms is taken


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Tabular):
    """Whether a run agrees with the exact solution of its master equation. `Run.check` returns it.

    Attributes:
        status: "fail" if any mean contradicts its exact value, "unresolved" if no point after the start is
            resolved, and otherwise "pass".
        resolved: For each point, whether the error bar of the mean infidelity holds. If the monitor has no
            targets, whether those of all the other means that have an exact value do.
        failed: For each point, whether any mean fails there.
        deviation: For each point, measured minus exact infidelity in standard errors. If the monitor has no
            targets, the largest deviation among the other means.
        depth: The last jump or time that is resolved, or None.
        message: The verdict in words, with advice for unresolved points.
        means: The `Comparison` of each mean, by names such as "infidelity", "clicks", "<sz>" and
            "occupation 0".
    """

    status: str
    resolved: np.ndarray
    failed: np.ndarray
    deviation: np.ndarray
    depth: float | None
    message: str
    means: dict[str, Comparison]
    data: InitVar[RunData]
    _run: RunData = field(init=False)

    def __post_init__(self, data: RunData) -> None:
        object.__setattr__(self, "_run", data)  # for the table, which is made only if it is printed

    def to_dict(self) -> dict[str, Any]:
        """The attributes as JSON data."""
        data = {name: value for name, value in vars(self).items() if name != "_run"}
        return dict(to_json_data(data | {"means": {name: c._asdict() for name, c in self.means.items()}}))

    def _table(self) -> Table:
        return point_tables(self._run, self.means, self.resolved, self.message, all_means=False)[0]


def judge(run: RunData) -> Verdict:
    """Compare every mean of the run with its exact value."""
    spec, checks = run.spec, _compare(run.spec, run.summary)
    resolved, failed, deviation = (np.array(part) for part in zip(*checks.values(), strict=True))
    if "infidelity" in checks:
        resolved, deviation = resolved[0], deviation[0]
    else:
        worst = np.nan_to_num(abs(deviation)).argmax(axis=0)
        # A mean without an exact value holds up no other, but the share of an only stage checks nothing.
        missing = list(unpredicted(spec, run.summary).values())
        checked = resolved[[not name.startswith("occupation") for name in checks]].any(axis=0)
        resolved = np.all(resolved | missing, axis=0) & checked
        deviation = deviation[worst, np.arange(len(worst))]
    later = spec.grid[resolved & (spec.grid > 0)]
    status = "fail" if failed.any() else "pass" if len(later) else "unresolved"
    depth = later[-1].item() if len(later) else None
    message = "\n".join([*_caveats(run), _outcome(spec, checks, resolved, depth), *_advice(run, resolved)])
    return Verdict(status, resolved, np.any(failed, axis=0), deviation, depth, message, checks, run)


def _compare(spec: Spec, summary: Summary) -> dict[str, Comparison]:
    from scipy.special import stdtrit

    count = summary.resolved.sum() + sum(means.resolved.sum() for means in summary.means.values())
    tail = _FALSE_ALARM / (2 * max(count, 1))
    plain_limit, splitting_limit = -stdtrit([_PLAIN_FREEDOM, _SPLITTING_FREEDOM], tail)
    found = {}
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if spec.monitor.targets is not None:
            unit = np.maximum(np.maximum(summary.log_infidelity, summary.log_predicted), _LOG_ZERO)
            logs = summary.log_infidelity, summary.log_predicted, summary.log_stderr, summary.log_accuracy
            mean, exact, stderr, accuracy = np.exp(logs - unit)
            deviation = _deviation(mean - exact, stderr, accuracy)
            limit = splitting_limit if spec.splitting else plain_limit
            failed = summary.resolved & ~(abs(deviation) <= limit)
            failed |= mean * _FAR_ABOVE / len(unit) > exact + accuracy
            found["infidelity"] = Comparison(summary.resolved.copy(), failed, deviation)
        for kind, means in summary.means.items():
            deviation = _deviation(means.value - means.predicted, means.stderr, means.accuracy)
            failed = means.resolved & ~(abs(deviation) <= plain_limit)
            rows = map(Comparison, means.resolved.copy(), failed, deviation)
            found |= zip(labels(spec, kind, means), rows, strict=True)
    return found


def _deviation(difference: np.ndarray, stderr: np.ndarray, accuracy: np.ndarray) -> np.ndarray:
    """In standard errors. Rounding counts as a further error, and a difference within it as none."""
    size = abs(difference)
    sign = np.where(difference.imag == 0, np.sign(difference.real), 1)
    return np.where((size <= accuracy) & ~np.isnan(stderr), 0.0, sign * size / np.hypot(stderr, accuracy))


def _place(spec: Spec, point: float) -> str:
    if spec.timed:
        return f"t = {point:g}"
    return f"jump {point} (cycle {point / spec.monitor.stages:.6g})"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:4]) + ", ..." * (len(names) > 4)


def _caveats(run: RunData) -> Iterator[str]:
    monitor = run.spec.monitor
    if run.partial:
        done = f"{run.trajectories:,} of {run.spec.trajectories:,}"
        yield f"This run is partial: {done} trajectories (stopped by: {run.stop_reason})."
    if isinstance(machine := run.machine, Sliced):
        slices, coarse = len(machine.ticks) - 1, machine.accuracy > DEFAULT_ACCURACY
        advice = " Slices this coarse can fail the check: ask for a finer accuracy." if coarse else ""
        yield f"Time is cut into {slices:,} slices, to an accuracy of {machine.accuracy:.1e}.{advice}"
    if isinstance(monitor, Scheme) and not monitor.converges:
        cause = "C = 1, so a cycle leaves the mean infidelity as it was"
        yield f"This scheme never converges: {cause if monitor.C == 1 else NEVER_CLICKS}."


def _outcome(spec: Spec, checks: dict[str, Comparison], resolved: np.ndarray, depth: float | None) -> str:
    wrong = {name: comparison.failed for name, comparison in checks.items() if comparison.failed.any()}
    if wrong:
        failed = np.any(list(wrong.values()), axis=0)
        return (
            f"FAIL: {failed.sum()} of {len(failed)} points contradict the prediction "
            f"({_listed(list(wrong))}), the first at {_place(spec, spec.grid[failed][0])}."
        )
    if depth is None:
        return "UNRESOLVED: no point after the start is resolved."
    return f"PASS: all {resolved.sum()} resolved points agree, down to {_place(spec, depth)}."


def _advice(run: RunData, resolved: np.ndarray) -> list[str]:
    """For each cause of unresolved points, what would help."""
    spec, summary = run.spec, run.summary
    lacking, missing = [], {name: at for name, at in unpredicted(spec, summary).items() if at.any()}
    if summary.no_prediction and missing:
        anywhere = np.any(list(missing.values()), axis=0)
        which = f"{_listed(list(missing))}, from {_place(spec, spec.grid[anywhere][0])} on"
        reason = summary.no_prediction
        lacking = [f"Some means have no exact value to be checked against ({which}): {reason}."]
        unchecked = anywhere & (run.trajectories >= resolution.FEWEST_TRAJECTORIES)
        resolved = resolved | missing.get("infidelity", unchecked & (spec.monitor.targets is None))
    blurred = summary.blurred
    if spec.monitor.targets is None:
        blurred = ~resolved & (run.trajectories >= resolution.FEWEST_TRAJECTORIES)
    if run.tally.unbounded_weights:
        remedy = "an earlier release sampled it with errors that do not hold here; run it again (--overwrite)"
    elif spec.splitting or run.trajectories < resolution.FEWEST_TRAJECTORIES:
        needed = resolution.trajectories_needed(spec, run.machine, run.tally, summary.log_predicted)
        needed = needed.max(where=~resolved & ~blurred, initial=0)
        remedy = f"too few trajectories; it takes {needed:,.0f} or more"
    else:
        remedy = "the mean rests on trajectories too rare to sample; use splitting (--estimator splitting)"
    zero = blurred & (summary.log_predicted < np.log(SQUARED_ROUNDING))
    causes = {
        remedy: ~resolved & ~blurred,
        "the prediction is lost in its own rounding, which more trajectories cannot mend": blurred & ~zero,
        "the infidelity is zero, to the precision of the calculation, and so has no relative error": zero,
    }
    counts = {cause: points.sum() for cause, points in causes.items()}
    return lacking + [f"{count} unresolved: {cause}." for cause, count in counts.items() if count]
