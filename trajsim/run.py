"""The Run: what `simulate` and `load` return."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.inputs.arrays import as_count, shown
from trajsim.inputs.isolation import default_errstate
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.system import NotAvailableError
from trajsim.physics.slices import Sliced
from trajsim.rates.measure import measure
from trajsim.rates.rate_types import Rates
from trajsim.results.estimates import Estimate
from trajsim.results.means import CLOCKS, KINDS, Means, by_observable, mean_log_infidelity
from trajsim.results.point_table import point_tables
from trajsim.results.stage_statistics import StageStatistics, stage_statistics
from trajsim.results.summary import RunData
from trajsim.results.verdict import Verdict, judge
from trajsim.sampling.event_log import record_trajectories
from trajsim.sampling.plan import make_plan
from trajsim.sampling.spec import STREAM
from trajsim.tables import Table, to_json_data
from trajsim.tracking.trajectories import Records, Trajectory


@default_errstate
class Run:
    """The statistics of many trajectories, each mean beside its exact value.

    `simulate`, `load` and `merge` return one. It cannot be changed, and the arrays that it hands out are
    copies. They have one entry for each of its P points, `jumps` or `times`, along their first axis. K is the
    number of stages, D that of levels and M that of detectors. Times and rates are in the units of the
    Hamiltonian. On the jump clock, means are taken just after each click.

    The means that follow from the state (`mean_state`, `photocurrent`, `occupation`) exist only if the run
    was given `observables`, even an empty `{}`, or if its monitor has no targets.

    Examples:
        >>> import trajsim as ts
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> run = ts.simulate(half, trajectories=2**15, cycles=10, estimator="splitting", seed=1)
        >>> print(f"{run.infidelity[-1]:.1e} against {run.predicted[-1]:.1e}")
        1.0e-14 against 1.0e-14
        >>> run.check().status
        'pass'
    """

    def __init__(self, data: RunData) -> None:
        self._data = data

    @property
    def scheme(self) -> Monitor:
        """The Scheme or Monitor that was simulated."""
        return self._data.spec.monitor

    @property
    def seed(self) -> int:
        """The seed. Of a merged run, the first of `seeds`."""
        return self._data.spec.seed

    @property
    def seeds(self) -> tuple[int, ...]:
        """One for each run that was merged into this one."""
        return self._data.seeds

    @property
    def trajectories(self) -> int:
        """The number that was simulated."""
        return self._data.trajectories

    @property
    def partial(self) -> bool:
        """Whether fewer trajectories were simulated than were asked for."""
        return self._data.partial

    @property
    def stop_reason(self) -> str:
        """Why it ended: "complete", or for a `partial` run "target_error", "timeout" or "interrupted"."""
        return self._data.stop_reason

    @property
    def accuracy(self) -> float:
        """How far the slices of a system that depends on time may have moved the mean state, or else 0."""
        return self._data.machine.accuracy

    @property
    def jumps(self) -> np.ndarray | None:
        """(P,), the numbers of clicks, from 0 on; None on the time clock."""
        return None if self._data.spec.timed else self._data.spec.grid

    @property
    def times(self) -> np.ndarray | None:
        """(P,), the reporting times; None on the jump clock."""
        return self._data.spec.grid.copy() if self._data.spec.timed else None

    @property
    def infidelity(self) -> np.ndarray:
        """(P,), the mean of 1 − |⟨target|ψ⟩|². NaN if the monitor has no targets."""
        return np.exp(self.log_infidelity)

    @property
    def stderr(self) -> np.ndarray:
        """(P,), the standard error of `infidelity`. Trust it where `check().resolved` is true."""
        return np.exp(self._data.summary.log_stderr)

    @property
    def predicted(self) -> np.ndarray:
        """(P,), the exact mean infidelity."""
        return np.exp(self.log_predicted)

    @property
    def fidelity(self) -> np.ndarray:
        """(P,), 1 − `infidelity`."""
        return -np.expm1(self.log_infidelity)

    @property
    def log_infidelity(self) -> np.ndarray:
        """(P,), ln(`infidelity`), also where that is below the range of a float."""
        return self._data.summary.log_infidelity.copy()

    @property
    def log_predicted(self) -> np.ndarray:
        """(P,), ln(`predicted`), likewise."""
        return self._data.summary.log_predicted.copy()

    @property
    def relative_stderr(self) -> np.ndarray:
        """(P,), `stderr` over `infidelity`, likewise."""
        return self._data.summary.relative_stderr

    @property
    def mean_log_infidelity(self) -> Estimate:
        """(P,), the mean of ln(infidelity), which follows the typical trajectory."""
        return mean_log_infidelity(self._data.spec, self._data.machine, self._data.tally)

    @property
    def clicks(self) -> Estimate:
        """(P,), the mean number of detected clicks so far."""
        return self._estimate("clicks")

    @property
    def clicks_predicted(self) -> np.ndarray:
        """(P,), the exact value of `clicks`."""
        return self._mean("clicks", "predicted")

    @property
    def elapsed(self) -> Estimate:
        """(P,), the mean time so far."""
        return self._estimate("elapsed")

    @property
    def elapsed_predicted(self) -> np.ndarray:
        """(P,), the exact value of `elapsed`."""
        return self._mean("elapsed", "predicted")

    @property
    def expect(self) -> dict[str, np.ndarray]:
        """The mean (P,) of each of `observables`: real for a Hermitian operator, otherwise complex."""
        return self._by_observable("value")

    @property
    def expect_stderr(self) -> dict[str, np.ndarray]:
        """The standard errors (P,) of `expect`."""
        return self._by_observable("stderr")

    @property
    def expect_predicted(self) -> dict[str, np.ndarray]:
        """The exact values (P,) of `expect`."""
        return self._by_observable("predicted")

    @property
    def mean_state(self) -> np.ndarray:
        """(P, D, D), the mean density matrix."""
        self._require_state()
        tally = self._data.tally
        return tally.state_sum[self._data.spec.rows].sum(axis=1) / tally.plain_sizes.sum()

    @property
    def photocurrent(self) -> Estimate:
        """(P,), the mean rate of detected clicks, with the oscillator's own light in it."""
        return self._estimate("photocurrent")

    @property
    def photocurrent_predicted(self) -> np.ndarray:
        """(P,), the exact value of `photocurrent`."""
        return self._mean("photocurrent", "predicted")

    @property
    def photocurrent_by_detector(self) -> Estimate:
        """(P, M), each detector's part of `photocurrent`."""
        return self._estimate("photocurrent_by_detector")

    @property
    def photocurrent_by_detector_predicted(self) -> np.ndarray:
        """(P, M), the exact value of `photocurrent_by_detector`."""
        return self._mean("photocurrent_by_detector", "predicted")

    @property
    def occupation(self) -> np.ndarray:
        """(P, K), the share of the trajectories that are in each stage."""
        return self._mean("occupation", "value")

    @property
    def occupation_stderr(self) -> np.ndarray:
        """(P, K), the standard error of `occupation`."""
        return self._mean("occupation", "stderr")

    @property
    def occupation_predicted(self) -> np.ndarray:
        """(P, K), the exact value of `occupation`."""
        return self._mean("occupation", "predicted")

    @cached_property
    def records(self) -> Records:
        """The first `keep` trajectories, event by event. Under splitting they are plain ones."""
        return self._as_records(self._data.columns)

    def trajectory(self, index: int) -> Trajectory:
        """Any one trajectory, kept or not, replayed from the seed. Under splitting it is a plain one."""
        seed, index = self._data.spec.locate(as_count(index, "index", 0, self.trajectories - 1))
        if self._data.spec.stream != STREAM:
            raise InputError(
                "this run has the random numbers of another release of trajsim, so only that release can "
                "replay it. The kept trajectories are in run.records"
            )
        plan = make_plan(replace(self._data.spec, estimator="plain", seed=seed))
        return self._as_records(record_trajectories(plan, range(index, index + 1)))[0]

    def stage_statistics(self) -> StageStatistics:
        """Occupations, waiting times, and how often a wait or a click lowers the fidelity."""
        return stage_statistics(self._data)

    def check(self) -> Verdict:
        """Compare every measured mean with its exact value."""
        return judge(self._data)

    def rates(self) -> Rates:
        """Measure C, R, R1, mean_rate and typical_rate, as far as this run can give them."""
        return measure(self._data)

    def to_dict(self) -> dict[str, Any]:
        """The means, their errors and exact values, the verdict and the settings, as strict JSON data."""
        names = ["seed", "seeds", "trajectories", "partial", "stop_reason"]
        names += ["accuracy"] * isinstance(self._data.machine, Sliced)
        names += ["times" if self._data.spec.timed else "jumps"]
        names += ["infidelity", "stderr", "predicted", "fidelity", "log_infidelity", "log_predicted"]
        data = {name: getattr(self, name) for name in [*names, "expect", "expect_stderr", "expect_predicted"]}
        for kind in self._data.summary.means:
            if kind != "expect":
                data[kind] = self._mean(kind, "value")
                data |= {f"{kind}_{part}": self._mean(kind, part) for part in ("stderr", "predicted")}
        verdict = self.check()
        data |= {"status": verdict.status, "check": verdict.to_dict(), "spec": self._data.spec.to_dict()}
        return dict(to_json_data(data))

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def _tables(self) -> list[Table]:
        spec, verdict = self._data.spec, self.check()
        imperfections = f", {spec.imperfections}" * (not spec.imperfections.ideal)
        title = (
            f"{self.scheme.name} ({self.scheme.system.label}){imperfections}, "
            f"from {spec.initial.label} in stage {spec.stage}\n"
            f"{self.trajectories:,} trajectories, {spec.estimator} estimator, "
            f"seed{'s' * (len(self.seeds) > 1)} {shown(list(self.seeds))[1:-1]}"
        )
        first, *rest = point_tables(self._data, verdict.means, verdict.resolved, verdict.message, True)
        return [replace(first, title=title), *rest]

    def _as_records(self, columns: Mapping[str, Any]) -> Records:
        return Records(columns, self._data.machine, self._data.spec)

    def _estimate(self, kind: str) -> Estimate:
        return Estimate(self._mean(kind, "value"), self._mean(kind, "stderr"))

    def _mean(self, kind: str, part: str) -> np.ndarray:
        """A copy of one field of the `Means` of this kind, with the points along its first axis."""
        found, grid = self._means(kind, part), self._data.spec.grid
        if kind not in CLOCKS:
            self._require_state()
        elif kind not in found:  # it is the run's own clock, which has no error
            return np.zeros(len(grid)) if part == "stderr" else grid.astype(float)
        rows = getattr(found.get(kind) or found[KINDS[kind].whole or kind], part)  # an only part is the whole
        return (rows.T if KINDS[kind].dimension else rows[0]).copy()

    def _means(self, kind: str, part: str) -> dict[str, Means]:
        """Where this part is found. Unless it rests on the exact means, those are not computed for it."""
        return self._data.summary.means if part == "predicted" or kind in CLOCKS else self._data.sampled

    def _require_state(self) -> None:
        if self._data.spec.observables is None:
            remedy = "Simulate with observables, such as ['sz'] or {}"
            raise NotAvailableError(f"this run did not follow the state. {remedy}")

    def _by_observable(self, part: str) -> dict[str, np.ndarray]:
        means = self._means("expect", part).get("expect")
        return by_observable(self._data.spec, getattr(means, part)) if means else {}


def data_of(run: Run) -> RunData:
    """The record behind a Run. This is how the rest of trajsim reads one, and `Run(data)` is the way back."""
    return run._data
