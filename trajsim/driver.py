"""Carrying out a run, in memory or into a file: add up its chunks in order, and save and stop when due."""

import math
import time
from contextlib import closing, suppress
from dataclasses import InitVar, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from trajsim.errors import InputError
from trajsim.inputs.arrays import as_real
from trajsim.physics.exact.prediction import ExactMeans
from trajsim.progress import Progress
from trajsim.results.look_ahead import look_ahead
from trajsim.results.summary import RunData, Summary, predict, summarise, summarise_infidelity
from trajsim.sampling.event_log import column_kinds
from trajsim.sampling.executors import Workers, pieces
from trajsim.sampling.plan import Plan, make_plan, steered
from trajsim.sampling.spec import Spec
from trajsim.sampling.tally import Tally, empty_tally
from trajsim.storage.capacity import check_memory
from trajsim.storage.format.columns import Chain, Columns
from trajsim.storage.format.result_file import Saved
from trajsim.storage.output import OnDisk
from trajsim.storage.resuming import find_earlier, warn_of_kept_start
from trajsim.storage.work_folder import claimed


@dataclass(frozen=True)
class Controls:
    """The settings of a run that change none of its trajectories: who works on it, and when it ends early."""

    workers: Workers
    progress: Progress
    target_error: float | None = None
    deadline: float = math.inf  # on the monotonic clock

    def reached(self, summary: Summary) -> bool:
        """Whether every point is resolved, as the verdict has it, and has the target error."""
        precise = self.target_error is not None and summary.relative_stderr <= self.target_error
        return bool((summary.resolved & precise).all())


def as_controls(spec: Spec, workers: Workers, target_error: Any, timeout: Any, progress: Any) -> Controls:
    """Check the last three, which are arguments of `simulate`, and start the clock."""
    if target_error is not None:
        target_error = as_real(target_error, "target_error")
        if not 0 < target_error < 1:
            bounds = "between 0 and 1, such as 0.01 for 1%"
            raise InputError(f"target_error must lie {bounds}, but got {target_error:g}")
        if spec.monitor.targets is None:
            cause = "target_error refers to the infidelity"
            raise InputError(f"{cause}, so the monitor needs targets. Use timeout")
    seconds = math.inf if timeout is None else as_real(timeout, "timeout")
    if seconds <= 0:
        raise InputError(f"timeout must be a positive number of seconds, but got {seconds:g}")
    return Controls(workers, Progress(progress), target_error, time.monotonic() + seconds)


class _Fold(NamedTuple):
    """How far a run has come. It changes in one step, so that an interrupt always finds it consistent."""

    total: Tally  # the sum of the finished chunks
    whole: Tally  # the same without a last, short chunk, which a longer run has to repeat
    records: Columns  # of the trajectories in `total`


@dataclass
class _Driver:
    """Carries out a plan: from the start, or from what was saved `earlier` on the `disk`."""

    plan: Plan
    predicted: ExactMeans | None  # None leaves them, and the Summary, until something reads that
    controls: Controls
    disk: OnDisk | None = None
    earlier: InitVar[Saved | None] = None

    def __post_init__(self, earlier: Saved | None) -> None:
        plan, disk = self.plan, self.disk
        self._store = disk.spool if disk else Chain(column_kinds(plan.machine))
        total = whole = earlier.whole if earlier else empty_tally(plan)
        if earlier and disk:
            total = earlier.run.tally if earlier.run.trajectories == plan.spec.trajectories else whole
            disk.spool.take_over(earlier.run.columns, min(plan.spec.kept, total.trajectories))
        self._fold = _Fold(total, whole, self._store.records())

    def run(self) -> RunData:
        """Go on until the run has to stop, and save it, also after an interrupt or an error."""
        plan, disk, start = self.plan, self.disk, self._fold
        try:
            with closing(self.controls.progress):
                saved = self._saved(self._advance())
            run = disk.finish(saved) if disk else saved.run
        except BaseException as error:
            if disk and self._fold is not start:
                with suppress(InputError):  # if saving fails too, the last checkpoint stands
                    disk.rescue(self._saved("interrupted"))
                    done = f"{self._fold.total.trajectories:,} of {plan.spec.trajectories:,}"
                    error.add_note(f"{done} trajectories are saved.")
            raise
        if self.controls.target_error and not run.partial and not self._reached():
            done = f"{run.trajectories:,} trajectories"
            self.controls.progress.say(f"target_error was not reached at every point by {done}")
        return run

    def _advance(self) -> str:
        """Add chunks until the run has to stop, and return the reason."""
        plan, disk, controls = self.plan, self.disk, self.controls
        start = saved = self._fold
        controls.progress.update(start.total.trajectories, plan.spec.trajectories)
        if start.total.trajectories == plan.spec.trajectories or self._reached():
            return "target_error"
        first = start.total.trajectories // plan.chunk_size
        with closing(pieces(plan, first, controls.workers, holds_records=not disk)) as results:
            for piece in results:
                if isinstance(piece, Tally):
                    self._add(piece)
                    if self._reached():
                        return "target_error"
                elif piece is not None:
                    self._store.append(piece)
                # A timeout lets our own threads finish one chunk, so that each call makes progress. It cannot
                # wait for a cluster to do so, which may have no workers.
                may_stop = self._fold is not start or controls.workers.executor is not None
                if may_stop and time.monotonic() >= controls.deadline:
                    return "timeout"
                if disk and self._fold is not saved and disk.checkpoint_due():
                    saved = self._fold
                    disk.checkpoint(self._saved("interrupted"))
        return "complete"

    def _add(self, chunk: Tally) -> None:
        """Count a chunk as finished, with any records of it, which have come before."""
        plan, (total, whole, records) = self.plan, self._fold
        if total.trajectories < plan.spec.kept:
            records = self._store.records()
        total = total + chunk
        self._fold = _Fold(total, total if chunk.trajectories == plan.chunk_size else whole, records)
        self.controls.progress.update(total.trajectories, plan.spec.trajectories)

    def _reached(self) -> bool:
        """Whether the target error ends the run. It does not before the run may replace its file."""
        total, least = self._fold.total, self.disk.least if self.disk else 0
        if not (self.controls.target_error and self.predicted) or total.trajectories < max(least, 1):
            return False
        summary = summarise_infidelity(self.plan.spec, self.plan.machine, total, self.predicted)
        return self.controls.reached(summary)

    def _saved(self, reason: str) -> Saved:
        """The run so far. One that has all its trajectories is complete, whatever stopped it."""
        plan, (total, whole, records) = self.plan, self._fold
        reason = "complete" if total.trajectories == plan.spec.trajectories else reason
        summary = summarise(plan.spec, plan.machine, total, self.predicted) if self.predicted else None
        run = RunData(plan.spec, plan.machine, total, summary, records, reason)
        return Saved(run, whole, plan.chunk_size, plan.population)


def prepare(plan: Plan, needs_exact: bool = True) -> tuple[Plan, ExactMeans | None]:
    """The plan with any look-ahead for its splitting, and the exact means, which the sampler never sees."""
    if not (needs_exact or plan.spec.splitting):
        return plan, None
    predicted = predict(plan.spec, plan.machine)
    ahead = look_ahead(plan, predicted.log_infidelity) if plan.spec.splitting else None
    return steered(plan, ahead) if ahead else plan, predicted


def run_in_memory(spec: Spec, controls: Controls) -> RunData:
    """A whole run that has no file."""
    plan, predicted = prepare(make_plan(spec), needs_exact=controls.target_error is not None)
    check_memory(plan, controls.workers, holds_records=True)
    return _Driver(plan, predicted, controls).run()


def run_to_file(path: Path, spec: Spec, seeded: bool, overwrite: bool, controls: Controls) -> RunData:
    """Start, continue or just return the run at `path`. It is `seeded` if the user gave its seed."""

    def suffices(run: RunData) -> bool:
        precise = run.stop_reason == "target_error" and controls.reached(run.summary)
        return run.spec.trajectories == spec.trajectories and (precise or not run.partial)

    with claimed(path):
        found, say = find_earlier(path, spec, seeded, overwrite, suffices), controls.progress.say
        if earlier := found.checkpoint or found.result:
            warn_of_kept_start(path, earlier.run.spec, spec)
            spec = replace(earlier.run.spec, trajectories=spec.trajectories)
        if found.result and suffices(found.result.run):
            say(f"{path.name} already holds this run (seed {spec.seed}); overwrite repeats it")
            return found.result.run
        plan, predicted = prepare(make_plan(spec))
        if earlier and earlier.chunk_size and earlier.population == plan.population:
            plan = replace(plan, chunk_size=earlier.chunk_size)  # another release may have chosen another
            say(f"continuing {path.name} from {earlier.run.trajectories:,} trajectories, seed {spec.seed}")
        elif earlier:
            earlier = None  # a small splitting run has smaller populations than a large one
            say(f"computing {path.name} afresh, as its trajectories were drawn in other groups")
        check_memory(plan, controls.workers, holds_records=False)
        return _Driver(plan, predicted, controls, OnDisk(path, plan, found), earlier).run()
