"""The spool: the file to which a run's records are appended, and which in the end becomes its result file.

Each column is cut into blocks of the same number of rows, and a block takes the next free place in the file
when its first row comes. These blocks are the chunks of the HDF5 datasets to be, so no record is written
twice. Nothing is ever written over a row that a checkpoint counts.
"""

import secrets
from array import array
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from trajsim.physics.machine import Machine
from trajsim.sampling.event_log import PER_TRAJECTORY, column_kinds
from trajsim.sampling.spec import Spec
from trajsim.storage.atomic import sync, writing
from trajsim.storage.format.columns import MOST_BLOCK_ROWS, Columns, pieces
from trajsim.storage.format.damage import crc32
from trajsim.storage.format.hdf5 import PAGE
from trajsim.storage.format.stored_records import StoredColumn, identity
from trajsim.storage.work_folder import spool_file, spool_files

SYNC_BYTES = 2**26  # Ctrl-C cannot interrupt a sync, so one is begun whenever this much has been appended
_BLOCK_BYTES = 2**23  # at most, in one block of each column together. Reading one record verifies all that
_FEWEST_BLOCKS = 64  # so that the unused end of the last one is a small part of the file


class Spool:
    """Appends records, of about `expected_bytes` in all, to a new spool of the result `path`."""

    def __init__(self, path: Path, spec: Spec, machine: Machine, expected_bytes: float) -> None:
        self._path, self.file = path, spool_file(path, secrets.randbits(63))
        kinds, key = column_kinds(machine), identity(spec)
        rows = _block_rows(sum(kind.itemsize for kind in kinds.values()), expected_bytes)
        self._columns = {
            name: StoredColumn(path, key, name, kind, 0, rows, array("I"), self.file, array("q"))
            for name, kind in kinds.items()
        }
        self._unsynced = 0
        self._syncing: Future[None] | None = None

    def take_over(self, source: Columns, kept: int) -> None:
        """Begin with the first `kept` of these records. A spool that has just those is continued."""
        counts = source["events"]
        if getattr(counts, "spool", None) in spool_files(self._path) and kept == len(counts):
            self.file = counts.spool
            self._columns = {
                name: replace(
                    column, checksums=array("I", column.checksums), starts=array("q", column.starts)
                )
                for name, column in source.items()
            }
            return
        events = sum(int(piece.sum()) for piece in pieces(counts, kept))
        for name, column in source.items():
            for piece in pieces(column, kept if name in PER_TRAJECTORY else events):
                self.append({name: piece})

    def append(self, batch: Columns) -> None:
        """Add rows to some or all of the columns."""
        with writing(self._path):
            with self.file.open("r+b" if self.file.exists() else "wb") as file:
                for name, rows in batch.items():
                    self._write(file, self._columns[name], rows)
            if self._unsynced >= SYNC_BYTES:
                self._start_sync()

    def _write(self, file: BinaryIO, column: StoredColumn, rows: np.ndarray) -> None:
        rows = np.ascontiguousarray(rows, column.kind.base)
        while len(rows):
            if not (filled := len(column) % column.block_rows):
                taken = sum(len(other.starts) * other.block_bytes for other in self._columns.values())
                column.starts.append(PAGE + taken)
                column.checksums.append(0)
            part, rows = rows[: column.block_rows - filled], rows[column.block_rows - filled :]
            file.seek(column.starts[-1] + filled * column.kind.itemsize)
            self._unsynced += file.write(part.data)
            column.checksums[-1] = crc32(part, column.checksums[-1])
            column.length += len(part)

    def records(self) -> Columns:
        """Those so far. They stay on the disk, and what is appended later does not change them."""
        return {
            name: replace(column, checksums=np.array(column.checksums), starts=np.array(column.starts))
            for name, column in self._columns.items()
        }

    def sync(self) -> None:
        """Return once all that was appended is on the disk. A failure is raised as OSError."""
        if self._unsynced:
            self._start_sync()
        self._wait()

    def _wait(self) -> None:
        """Wait for the last sync. If it failed, so does every later one: the system reports a loss once."""
        if self._syncing:
            self._syncing.result()

    def _start_sync(self) -> None:
        """Sync in the background, so that the disk works while the next records are made."""

        def sync_file() -> None:
            with self.file.open("r+b") as file:
                sync(file)

        self._wait()
        thread = ThreadPoolExecutor(1)
        self._syncing = thread.submit(sync_file)
        self._unsynced = 0
        thread.shutdown(wait=False)


def _block_rows(row_bytes: int, expected_bytes: float) -> int:
    """The rows of a block: a power of two, and at least so many that every block fills whole pages."""
    fitting = int(min(expected_bytes / _FEWEST_BLOCKS, _BLOCK_BYTES) / row_bytes)
    return min(max(1 << fitting.bit_length() >> 1, PAGE), MOST_BLOCK_ROWS)
