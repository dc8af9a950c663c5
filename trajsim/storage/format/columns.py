"""Columns of records, which may be far larger than the memory: joining, measuring and reading them."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

_SMALL = 2**22  # bytes of records that are simply held in memory
_PIECE_BYTES = 2**24  # that are copied at a time, enough to outweigh opening the file
MOST_BLOCK_ROWS = 2**16  # every block size divides this

Columns = Mapping[str, Any]  # arrays, or objects that can be sliced like them


class Chain:
    """Sets of records end to end, without a copy. `kinds` has the type of one row of each column."""

    def __init__(self, kinds: Mapping[str, np.dtype]) -> None:
        self._columns = {name: _Joined([np.empty(0, kind)], [0], 0) for name, kind in kinds.items()}

    def append(self, batch: Columns) -> None:
        """Add the records of the next trajectories."""
        for name, column in self._columns.items():
            column.parts.append(batch[name])
            column.starts.append(column.length)
            column.length += len(batch[name])

    def records(self) -> Columns:
        """Those so far. What is appended later does not change them."""
        return held_if_small({name: copy(column) for name, column in self._columns.items()})


@dataclass(eq=False)
class _Joined:
    """The first `length` rows of the `parts`, each of which begins at one of the `starts`."""

    parts: list[Any]  # the first is empty, and gives the type of an empty slice
    starts: list[int]
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice) -> np.ndarray:
        (first, last, _), starts = rows.indices(self.length), self.starts
        spanned = range(bisect_right(starts, first) - 1, bisect_left(starts, last))
        found = [self.parts[n][max(first - starts[n], 0) : last - starts[n]] for n in spanned]
        if len(found) == 1 and found[0].dtype == self.parts[0].dtype:
            return found[0]
        return np.concatenate([self.parts[0], *found]) if found else self.parts[0]


def size_of(columns: Columns) -> int:
    """The bytes of all these records."""
    return sum(len(column) * _row_bytes(column) for column in columns.values())


def _row_bytes(column: Any) -> int:
    no_rows = column[:0]
    return no_rows.itemsize * math.prod(no_rows.shape[1:])


def is_small(columns: Columns) -> bool:
    """Whether the records are few enough to be simply held in memory."""
    return size_of(columns) <= _SMALL


def held_if_small(columns: Columns) -> Columns:
    """Few records are read at once, so that their run does not depend on a file."""
    return {name: column[:] for name, column in columns.items()} if is_small(columns) else columns


def pieces(column: Any, stop: int) -> Iterator[np.ndarray]:
    """The first `stop` rows of a column, a few megabytes at a time."""
    step = max(_PIECE_BYTES // (MOST_BLOCK_ROWS * _row_bytes(column)), 1) * MOST_BLOCK_ROWS
    return (column[first : min(first + step, stop)] for first in range(0, stop, step))


def verify(columns: Columns) -> None:
    """Read every record, which compares it with its checksum. Damage raises InputError."""
    for column in columns.values():
        for _ in pieces(column, len(column)):
            pass
