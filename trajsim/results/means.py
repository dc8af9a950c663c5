"""Every mean but the infidelity, beside its exact value: observables, clicks, time, current and occupation.

They are all means over unweighted trajectories.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trajsim.inputs.arrays import allowed_error, largest
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, ROUNDING
from trajsim.physics.exact.prediction import ExactMeans
from trajsim.physics.machine import Machine
from trajsim.physics.operators import adjoint
from trajsim.physics.slices import Sliced
from trajsim.results import resolution
from trajsim.results.estimates import Estimate, from_sums
from trajsim.sampling.probes import by_monitor_stage, make_probes
from trajsim.sampling.spec import Spec
from trajsim.sampling.tally import Tally


class Kind(NamedTuple):
    """What it takes to name, store and plot one kind of mean."""

    meaning: str  # the long_name of its dataset in a result file
    dimension: str | None = None  # what tells its quantities apart, if it has several
    axis_label: str | None = None  # if `plots.mean` takes its name
    time_power: int = 0  # of its unit: 1 for a time, −1 for a rate
    whole: str | None = None  # the kind that its quantities add up to, and are plotted with


# The printed tables, the verdict, the JSON data, the result file and the plots all follow this table. A new
# kind needs a row here, and its operator under the same name in `sampling.probes.make_probes`. That adds rows
# to the stored `probe_sum`, so earlier files need a migration before they can be merged or extended.
KINDS = {
    "clicks": Kind("mean number of clicks so far", axis_label="clicks so far"),
    "elapsed": Kind("mean time so far", axis_label="time so far", time_power=1),
    "expect": Kind("mean of the observable", "observable"),
    "bloch": Kind("mean Bloch vector", "axis"),
    "photocurrent": Kind("mean rate of clicks", axis_label="photocurrent", time_power=-1),
    "photocurrent_by_detector": Kind("mean rate of the detector's clicks", "detector", whole="photocurrent"),
    "occupation": Kind("share of the trajectories that are in the stage", "stage", axis_label="occupation"),
}
CLOCKS = ("clicks", "elapsed")  # the kinds that do not need the state. A run measures its `other_clock`


@dataclass(frozen=True, eq=False)
class Means:
    """Measured means of one kind. Each array has shape (n, P), for n quantities at the run's P points.

    Attributes:
        value: The means.
        stderr: Their standard errors, with an allowance for trajectories that were not drawn.
        predicted: Their exact values, or NaN where there are none.
        accuracy: How far rounding can move a mean or its exact value.
        resolved: Whether the error bar holds, and there is an exact value to compare with.
    """

    value: np.ndarray
    stderr: np.ndarray
    predicted: np.ndarray
    accuracy: np.ndarray
    resolved: np.ndarray


def other_clock(spec: Spec) -> str:
    """The clock that a run measures, while it reports at fixed values of its own."""
    return "clicks" if spec.timed else "elapsed"


def measure_means(spec: Spec, machine: Machine, tally: Tally, exact: ExactMeans) -> dict[str, Means]:
    """The other clock and, if the run follows the state, the other `KINDS` that it has, in their order."""
    rows, count = spec.rows, int(tally.plain_sizes.sum())
    sampler, certain = resolution.sampler_accuracy(spec, machine), resolution.certain_points(spec)

    def means(mean: Estimate, predicted: np.ndarray, accuracy: np.ndarray, rounding: np.ndarray) -> Means:
        value, stderr = mean
        stderr = np.where(certain, 0, stderr) if count > 1 else np.full(value.shape, np.nan)
        enough = (count >= resolution.FEWEST_TRAJECTORIES) | (certain & (count > 1))
        resolved = enough & np.isfinite(predicted) & (accuracy <= resolution.BLUR)
        return Means(value, stderr, predicted, np.broadcast_to(rounding, value.shape), resolved)

    # The other clock has no upper bound, so its exact variance stands in for unseen trajectories.
    value, stderr = from_sums(tally.clock_sum[None, rows].sum(axis=2), tally.clock_squares[rows], count)
    stderr = np.fmax(stderr, np.sqrt(exact.other_clock_variance / max(count, 1)))
    accuracy = exact.accuracy + sampler
    rounding = accuracy * abs(exact.other_clock)
    found = {other_clock(spec): means(Estimate(value, stderr), exact.other_clock[None], accuracy, rounding)}
    if exact.states is None or exact.mean_state is None:
        return found

    probes = make_probes(spec, machine)
    value, stderr = from_sums(tally.probe_sum[:, rows], tally.probe_squares[:, rows], count)
    predicted, accuracy = _exact_values(probes.operators, exact, machine, spec.grid)
    size, reach = _reach(probes.operators, value)
    stderr, offsets = resolution.allow_for_unseen(stderr, reach, count), probes.offsets[:, None]
    accuracy = np.where(np.isnan(accuracy), 0, accuracy) + sampler
    rounding = accuracy * size * machine.levels + ROUNDING * abs(offsets)
    for kind, chosen in probes.kinds.items():
        measured, expected = (_as_reported(spec, kind, (x + offsets)[chosen]) for x in (value, predicted))
        found[kind] = means(Estimate(measured, stderr[chosen]), expected, accuracy[chosen], rounding[chosen])

    inside = np.einsum("pkii->kp", tally.state_sum).real.round()[:, rows]
    value, stderr = from_sums(inside, inside, count)
    predicted = by_monitor_stage(np.einsum("psii->ps", exact.states).real, machine).T
    accuracy = exact.accuracy
    if spec.monitor.stages == 1:
        predicted, accuracy = np.einsum("pii->p", exact.mean_state).real[None], exact.mean_state_accuracy
    reach = np.maximum(value, 1 - value) * (not _stage_is_certain(spec, machine))
    stderr, accuracy = resolution.allow_for_unseen(stderr, reach, count), accuracy + sampler
    found["occupation"] = means(Estimate(value, stderr), predicted, accuracy, accuracy)
    return {kind: found[kind] for kind in KINDS if kind in found}


def _exact_values(
    operators: np.ndarray, exact: ExactMeans, machine: Machine, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exact means (n, P) of operators (n, S, D, D), and the accuracy of the states behind them.

    One that is the same in every stage needs only the mean state, which may be known where its parts are not.
    """
    rows = operators.swapaxes(2, 3).reshape(len(operators), -1, machine.own_stages, machine.levels**2)
    spread, size = (abs(each).max(axis=(1, 2, 3)) for each in (rows - rows[:, :, :1], rows))
    same = spread <= OPERATOR_ROUNDING * size
    accuracy = np.where(same[:, None], exact.mean_state_accuracy, exact.accuracy)
    if isinstance(machine, Sliced):
        stages, rho = machine.stages_at(grid), np.asarray(exact.states)
        return np.array([np.einsum("psij,psji->p", each[stages], rho) for each in operators]), accuracy
    values = np.full((len(rows), len(exact.accuracy)), np.nan, complex)
    for chosen, weights, states in ((same, rows[:, :, 0], exact.mean_state), (~same, rows, exact.states)):
        flat = np.asarray(states).reshape(len(exact.accuracy), -1)
        known = np.count_nonzero(~np.isnan(flat[:, 0]))  # the first so many points
        values[chosen, :known] = weights.reshape(len(rows), -1)[chosen] @ flat[:known].T
    return values, accuracy


def _as_reported(spec: Spec, kind: str, rows: np.ndarray) -> np.ndarray:
    """Drop the imaginary parts that are only rounding: all but those of non-Hermitian observables."""
    return np.array(list(by_observable(spec, rows).values()), complex) if kind == "expect" else rows.real


def by_observable(spec: Spec, rows: np.ndarray) -> dict[str, np.ndarray]:
    """A copy of each row of the kind "expect", by name. That of a Hermitian observable is real."""
    return {
        name: (row.real if is_hermitian(operator) else row).copy()
        for (name, operator), row in zip((spec.observables or {}).items(), rows, strict=True)
    }


def is_hermitian(operator: np.ndarray) -> bool:
    """Whether it is Hermitian up to rounding, which is that of single precision if it was computed so."""
    spread = largest(operator - operator.diagonal().real.mean() * np.eye(len(operator)))
    rounding = max(ROUNDING * largest(operator), allowed_error(operator, 0.0) * spread)
    return largest(operator - operator.conj().T) <= rounding


def _reach(operators: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each operator: its norm, and how far from the mean its value in one trajectory can lie."""
    adjoints = adjoint(operators)
    distances, sizes = [], []
    for part, mean in (((operators + adjoints) / 2, means.real), ((operators - adjoints) / 2j, means.imag)):
        spectrum = np.linalg.eigvalsh(part)
        low, high = spectrum.min(axis=(1, 2))[:, None], spectrum.max(axis=(1, 2))[:, None]
        distances.append(np.maximum(high - mean, mean - low))
        sizes.append(np.maximum(high, -low))
    return np.hypot(*sizes), np.hypot(*distances)


def mean_log_infidelity(spec: Spec, machine: Machine, tally: Tally) -> Estimate:
    """⟨ln I⟩, which has no exact value to be checked against."""
    rows, count = spec.rows, int(tally.plain_sizes.sum())
    value, stderr = from_sums(tally.log_sum[rows].sum(axis=1), tally.log_squares[rows], count)
    # An unseen trajectory may not have converged at all (ln I = 0), or at the fastest rate in a long wait.
    longest = np.minimum(spec.grid if spec.timed else np.inf, resolution.longest_waits(machine).max())
    reach = np.maximum(abs(value), longest * machine.decay_rates.max())
    reach = np.where(resolution.certain_points(spec) | np.isinf(value), 0, reach)
    unknown = np.nan if spec.monitor.targets is None else 0.0
    return Estimate(value + unknown, resolution.allow_for_unseen(stderr, reach, count) + unknown)


def _stage_is_certain(spec: Spec, machine: Machine) -> bool:
    """Whether all trajectories share their stage: there is only one, or the number of clicks decides it."""
    after_click = machine.memory[machine.following[:, machine.detected]]
    in_turn = (after_click == (machine.memory[:, None] + 1) % spec.monitor.stages).all()
    timed_moves = machine.memory[machine.on_timeout] != machine.memory
    by_clicks_alone = not (timed_moves & machine.has_timer).any()
    return spec.monitor.stages == 1 or bool(not spec.timed and in_turn and by_clicks_alone)


def labels(spec: Spec, kind: str, means: Means) -> list[str]:
    """The names under which the means of one kind are printed and judged."""
    if kind == "expect":
        return [f"<{name}>" for name in spec.observables or ()]
    if kind == "bloch":
        return [f"bloch {axis}" if spec.observables else f"<s{axis}>" for axis in "xyz"]
    name = KINDS[kind].whole or kind
    return [f"{name} {index}" for index in range(len(means.value))] if KINDS[kind].dimension else [name]
