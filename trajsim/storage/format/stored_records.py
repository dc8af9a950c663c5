"""The records in a result file or beside a checkpoint: their datasets, and reading them with verification."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.machine import Machine
from trajsim.results.summary import RunData
from trajsim.sampling.event_log import PER_TRAJECTORY, column_kinds
from trajsim.sampling.spec import Spec
from trajsim.storage.format.columns import Columns, is_small
from trajsim.storage.format.damage import crc32, damaged
from trajsim.storage.format.hdf5 import Bulk, Group, Variable, attribute, from_dataset, read_file, to_dataset
from trajsim.storage.work_folder import spool_file, work_folder

_READ_AHEAD = 2**12  # rows that are read at a time where there are no blocks
MEANINGS = {
    "events": "number of events",
    "initial_state": "initial ket",
    "time": "time of the event",
    "wait": "time since the event before",
    "channel": "index into the attribute channel_names",
    "detected": "1 for a click, 0 for a hidden event",
    "stage": "stage after the event",
    "machine_stage": "stage after the event, counting those that delay and dead time add",
    "state": "ket after the event",
    "log_infidelity_before": "ln of the infidelity just before the event",
    "log_infidelity_after": "ln of the infidelity just after the event",
}


def identity(spec: Spec) -> str:
    """A hash of all in a spec but its size. If two runs share it, one's records begin with the other's."""
    text = json.dumps(spec.to_dict() | {"trajectories": None}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(eq=False)
class StoredColumn:
    """A column on the disk, whose blocks are read and verified only as it is sliced. It holds no file open.

    The last short read is remembered, so that a loop over trajectories seldom opens the file.

    Attributes:
        path: The result file, which has the rows once their run has ended.
        key: The `identity` of that run.
        kind: The type of one row.
        checksums: The CRC-32 of each block of `block_rows` rows. None if the file has no blocks.
        spool: The file in the work folder that has the rows until the run ends.
        starts: The offset of each block there.
    """

    path: Path
    key: str
    name: str
    kind: np.dtype
    length: int
    block_rows: int
    checksums: Any
    spool: Path | None = None
    starts: Any = ()
    _cached = 0, np.empty(0)  # the first row of the last short read, and its rows

    @property
    def block_bytes(self) -> int:
        """The room that each block takes, the last one included."""
        return self.block_rows * self.kind.itemsize

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, last, _ = rows.indices(self.length)
        if first >= last:
            return np.empty(0, self.kind)
        start, found = self._cached
        if not start <= first < last <= start + len(found):
            start = first - first % self.block_rows
            found = self._read(start, min(last + -last % self.block_rows, self.length))
            if last - first >= self.block_rows:
                return found[first - start : last - start]
            self._cached = start, found
        return found[first - start : last - start].copy()

    def _read(self, first: int, last: int) -> np.ndarray:
        """Whole blocks: from the spool while that lasts, and then from the result file."""
        if self.spool:
            with suppress(OSError):
                return self._verified(self.spool, first, self._from_spool(self.spool, first, last))
        return self._verified(self.path, first, self._from_result(first, last))

    def _from_spool(self, spool: Path, first: int, last: int) -> np.ndarray:
        rows = np.empty(last - first, self.kind)
        with spool.open("rb") as file:
            for index, block in self._blocks(first, rows):
                file.seek(self.starts[index])
                if file.readinto(block.data) < block.nbytes:
                    raise damaged(spool, f"it ends within the column {self.name}")
        return rows

    def _from_result(self, first: int, last: int) -> np.ndarray:
        def read(file: Any) -> np.ndarray | None:
            group = file["trajectories"]
            if attribute(group, "identity") == self.key and len(group[self.name]) >= last:
                return from_dataset(group[self.name][first:last], self.kind)
            return None

        if (rows := read_file(self.path, read, verified=False)) is None:
            raise InputError(
                f"this run's records were in {self.path} or its work folder, and have since been moved or "
                "replaced. Load it again, or replay a trajectory with run.trajectory(index)"
            )
        return rows

    def _verified(self, source: Path, first: int, rows: np.ndarray) -> np.ndarray:
        for index, block in self._blocks(first, rows):
            if self.checksums is not None and crc32(block) != self.checksums[index]:
                row = index * self.block_rows
                where = f"rows {row:,} to {row + len(block) - 1:,} of /trajectories/{self.name}"
                raise damaged(source, f"{where} do not match their checksum")
        return rows

    def _blocks(self, first: int, rows: np.ndarray) -> Iterable[tuple[int, np.ndarray]]:
        """The blocks of the `rows` from `first` on, each with its index."""
        return enumerate(np.split(rows, range(0, len(rows), self.block_rows)[1:]), first // self.block_rows)


def record_groups(run: RunData, in_checkpoint: bool) -> dict[str, Group]:
    """The groups for a run's records, which are arrays or in a spool. A checkpoint only points to that."""
    about = {"identity": identity(run.spec), "channel_names": json.dumps(run.machine.event_names)}
    time, levels = run.columns["time"], run.machine.levels
    sizes = {"trajectory": run.kept, "event": len(time), "level": levels, "part": 2}
    datasets = {} if in_checkpoint else {name: _dataset(name, column) for name, column in run.columns.items()}
    groups = {"trajectories": Group(about, datasets, sizes)}
    if isinstance(time, StoredColumn) and time.spool:
        groups["checksums"] = Group({"block_rows": time.block_rows}, _by_block(run, "checksums", "CRC-32"))
        if in_checkpoint:
            number = int(time.spool.stem, 16)
            groups["spool"] = Group({"number": number}, _by_block(run, "starts", "offset in bytes"))
    return groups


def _axis(name: str) -> str:
    return "trajectory" if name in PER_TRAJECTORY else "event"


def _dataset(name: str, column: np.ndarray | StoredColumn) -> Variable:
    no_rows = to_dataset(column[:0])
    dimensions = (_axis(name), "level", "part")[: no_rows.ndim]
    if isinstance(column, StoredColumn):
        return Variable(dimensions, Bulk(no_rows.dtype, column.block_rows, column.starts), MEANINGS[name])
    return Variable(dimensions, to_dataset(column), MEANINGS[name])


def _by_block(run: RunData, field: str, meaning: str) -> dict[str, Variable]:
    return {
        name: Variable(
            (f"{_axis(name)}_block",), getattr(column, field), f"{meaning} of each block of {name}"
        )
        for name, column in run.columns.items()
    }


def read_records(file: Any, path: Path, machine: Machine, is_checkpoint: bool) -> Columns:
    """The records in the open result file `path` or its checkpoint."""
    group, in_blocks, found = file["trajectories"], "checksums/events" in file, {}
    key = attribute(group, "identity")
    block_rows = attribute(file["checksums"], "block_rows") if in_blocks else _READ_AHEAD
    # A checkpoint has only the dimensions. But netCDF does not keep the length of an unlimited one there.
    counted = ("trajectory", "event") if is_checkpoint else ("events", "time")
    kept, events = (len(group[name]) for name in counted)
    for name, kind in column_kinds(machine).items():
        length = kept if name in PER_TRAJECTORY else events
        checksums = file["checksums"][name][()] if in_blocks else None
        column = found[name] = StoredColumn(path, key, name, kind, length, block_rows, checksums)
        if is_checkpoint and in_blocks:
            column.spool = spool_file(path, attribute(file["spool"], "number"))
            column.starts = file["spool"][name][()]
        elif is_checkpoint:  # format 1 has a file for each column
            column.spool = work_folder(path) / f"{key}.{name}.bin"
            column.starts = range(0, length * kind.itemsize, column.block_bytes)
    if not (in_blocks or is_checkpoint) and is_small(found):
        return {name: from_dataset(group[name][()], column.kind) for name, column in found.items()}
    return found
