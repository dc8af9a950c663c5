"""Saving a run to a file while it runs, so that it can be stopped in any way.

Records are appended to a spool in the work folder. A checkpoint holds the statistics and says how much of
the spool counts, so whatever a kill leaves beyond that is overwritten. At the end the rest of the result
file is written around the records, and the spool is renamed.
"""

import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from trajsim.errors import InputError
from trajsim.results.summary import RunData
from trajsim.sampling.event_log import record_bytes
from trajsim.sampling.executors import tally_bytes
from trajsim.sampling.plan import Plan
from trajsim.storage.atomic import FileInUseError, WriteError, writing
from trajsim.storage.capacity import check_disk
from trajsim.storage.format.columns import is_small, size_of
from trajsim.storage.format.result_file import Saved, write_checkpoint, write_result
from trajsim.storage.format.spool import Spool
from trajsim.storage.resuming import REMEDY, EarlierWork, is_finished
from trajsim.storage.work_folder import checkpoint_file, claimed, clear_work, occupied

# Checkpoints take 1% of the time, but come between 1 and 8 seconds apart: the pause after one is this
# factor times as long as it took to write.
_PAUSE_FACTOR, _SHORTEST, _LONGEST = 100, 1.0, 8.0
_QUICK_BYTES = 2**22  # after a Ctrl-C, so small a tally is quickly written as both checkpoint and result


class OnDisk:
    """The file of a run, and the `spool` for its records. The caller has `claimed` its path."""

    def __init__(self, path: Path, plan: Plan, found: EarlierWork) -> None:
        self._path, self._plan, self._result = path, plan, found.result
        size = plan.spec.kept * record_bytes(plan)
        check_disk(path, plan.spec.kept, size + 4 * tally_bytes(plan))
        self._clear_all_but(found.checkpoint)
        self.spool = Spool(path, plan.spec, plan.machine, size)
        # With fewer trajectories than this, the run must not replace the file that is at its path.
        self.least = found.result.run.trajectories if found.result else int(occupied(path))
        self._next = time.monotonic() + _SHORTEST

    def _clear_all_but(self, checkpoint: Saved | None) -> None:
        """Remove the files of other attempts, which only take up room."""
        needed = []
        if checkpoint:
            needed = [checkpoint_file(self._path), *(c.spool for c in checkpoint.run.columns.values())]
        with writing(self._path):
            clear_work(self._path, but=needed)

    def checkpoint_due(self) -> bool:
        """Whether it is time for the next checkpoint."""
        return time.monotonic() >= self._next

    def checkpoint(self, saved: Saved) -> None:
        """Write a checkpoint. On Windows it is skipped while a reader has the last one open."""
        started = time.monotonic()
        with suppress(FileInUseError):
            self._write_checkpoint(saved)
        now = time.monotonic()
        self._next = now + min(max(_PAUSE_FACTOR * (now - started), _SHORTEST), _LONGEST)

    def _write_checkpoint(self, saved: Saved) -> None:
        write_checkpoint(self._path, saved, self.spool)
        with suppress(FileInUseError):
            self._clear_all_but(saved)

    def finish(self, saved: Saved) -> RunData:
        """Write the result file. A run that stops short of what that already holds stays a checkpoint."""
        if saved.run.trajectories < self.least:
            self._write_checkpoint(saved)
            return saved.run
        if not is_small(saved.run.columns):
            self.checkpoint(saved)
        return write_result(self._path, saved, self.spool, keeps_additions=bool(self._result))

    def rescue(self, saved: Saved) -> None:
        """Checkpoint an interrupted run, and write its file if that is quick and replaces no result."""
        free = not is_finished(self._result.run) if self._result else not occupied(self._path)
        self._write_checkpoint(saved)
        quick = is_small(saved.run.columns) and tally_bytes(self._plan) <= _QUICK_BYTES
        if free and quick and saved.run.trajectories >= self.least:
            with suppress(WriteError):
                self.finish(saved)


def write_merged(path: Path, merged: RunData, overwrite: bool, keeps_additions: bool) -> RunData:
    """Write a merged run. The one that comes back takes its records from the new file."""
    with claimed(path):
        if not overwrite and (occupied(path) or checkpoint_file(path).exists()):
            raise InputError(f"{path} already exists, or has an unfinished run. {REMEDY}")
        size = size_of(merged.columns)
        check_disk(path, merged.kept, size)
        spool = Spool(path, merged.spec, merged.machine, size)
        try:
            spool.take_over(merged.columns, merged.kept)
            saved = Saved(replace(merged, columns=spool.records()), merged.tally)
            return write_result(path, saved, spool, keeps_additions)
        finally:
            with suppress(OSError):
                spool.file.unlink()
