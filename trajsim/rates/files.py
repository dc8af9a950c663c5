"""Tables of rates as CSV, JSON or HDF5 files. All three have the columns of `RateRow.to_dict`.

CSV has no end mark, so that a cut would not show. Each row therefore ends in a cell such as
"[2 of 6 with seed 17]". Being text, this mark also keeps the digits of a seed that a spreadsheet rounds.
Rows without marks can be read too. Whole rows may be missing on purpose, so that only gives a warning.
"""

import contextlib
import json
import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from trajsim._version import __version__
from trajsim.errors import InputError, warn
from trajsim.rates.rate_types import NAMES, Rate, RateRow, Rates, RateSweep
from trajsim.storage.atomic import as_path, check_writable, prepare_place, write_atomically
from trajsim.storage.format import hdf5
from trajsim.text_files import as_csv, decimal_marks_in, decode_text, from_csv_number, from_csv_text, read_csv

HDF5_SUFFIXES = (".h5", ".hdf5")
_TEXT_SUFFIXES = (".csv", ".json")
_HDF5_FORMAT = 2  # the last that changed the layout of a table, so that every release since reads it

_LABELS = ("scheme", "branch", "initial")
_TEXTS = (*_LABELS, *(f"{name}_reason" for name in NAMES))
_PARTS = ("", "_stderr", "_predicted")
_FIGURES = tuple(name + part for name in NAMES for part in _PARTS)
_NUMBERS = ("epsilon", "stage", "stages", "gamma", "detuning", *_FIGURES)
_COLUMNS = (*_TEXTS, *_NUMBERS, "seed")

_MARK_COLUMN = "row"
_MARK = re.compile(r"\[(\d+)\sof\s(\d+)\swith\sseed\s(\d+|unknown)\]", re.IGNORECASE)
_SPREADSHEET_DIGITS = 15  # the significant digits that a spreadsheet keeps of a number
_BLANK = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-")  # what programs write for a missing number

_Path = str | os.PathLike[str]


class _CutOffError(ValueError):
    """The table is one of rates, but a part of it is missing."""


def check_destination(path: _Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    _suffix(path)
    target = as_path(path, "out")
    prepare_place(target)
    if target.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or replace it with --overwrite")
    check_writable(target.parent, target)


def write_rates(sweep: RateSweep, path: _Path) -> None:
    """Create or replace a table, in the format that the suffix of `path` names."""
    encode = {".csv": _as_csv, ".json": _as_json}.get(_suffix(path), _as_hdf5)
    write_atomically(path, encode(sweep))


def holds_rates(path: _Path) -> bool:
    """Whether a file is meant as a table of rates rather than as a run."""
    if Path(path).suffix.lower() in _TEXT_SUFFIXES:
        return True
    with contextlib.suppress(InputError):
        return bool(
            hdf5.read_file(as_path(path, "path"), lambda file: "rates" in file and "tally" not in file)
        )
    return False


def read_rates(path: _Path) -> RateSweep:
    """The table that `write_rates` or `trajsim rates --out` wrote, also after a spreadsheet saved it again.

    It warns if a CSV table lacks some of the rows that it was written with.

    Raises:
        InputError: If the file is no table of rates, is damaged, or is cut off within a row.
    """
    source, suffix = as_path(path, "path"), Path(path).suffix.lower()
    if not source.is_file():
        raise InputError(f"there is no file {path}. Write a table with: trajsim rates --out rates.csv")
    try:
        if suffix in _TEXT_SUFFIXES:
            text = decode_text(source.read_bytes())
            rows = _csv_rows(text, path) if suffix == ".csv" else _json_rows(text)
        else:
            rows = hdf5.read_file(source, _hdf5_rows)
        if not rows:
            raise ValueError("it has no rows")
        return RateSweep([_row(row) for row in rows])
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError:
        raise
    except _CutOffError as error:
        raise InputError(f"{path} is cut off ({error}). Copy it again, or repeat the sweep") from None
    except (KeyError, ValueError, TypeError, OverflowError, RecursionError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a table of rates ({reason}). Write one with: trajsim rates --out rates.csv"
        ) from None


def _suffix(path: _Path) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _TEXT_SUFFIXES + HDF5_SUFFIXES:
        raise InputError(f"the name of a table must end in .csv, .json or .h5, but got {str(path)!r}")
    return suffix


def _as_json(sweep: RateSweep) -> bytes:
    return json.dumps(sweep.to_dict(), indent=1, allow_nan=False).encode() + b"\n"


def _as_csv(sweep: RateSweep) -> bytes:
    rows = sweep.to_dict()["rows"]
    for number, row in enumerate(rows, 1):
        seed = "unknown" if row["seed"] is None else row["seed"]
        row[_MARK_COLUMN] = f"[{number} of {len(rows)} with seed {seed}]"
    return as_csv(rows)


def _as_hdf5(sweep: RateSweep) -> bytes:
    rows = [row.to_dict() for row in sweep.rows]

    def column(name: str) -> np.ndarray:
        values = [row[name] for row in rows]
        if name == "seed" and None in values:  # whole numbers have no NaN, and floats would round the others
            return np.array(["" if seed is None else str(seed) for seed in values], object)
        if name in _TEXTS:
            return np.array([value or "" for value in values], object)
        return np.array(values, np.uint64 if name in ("seed", "stage") else float)

    table = hdf5.Group({}, {name: hdf5.Variable(("row",), column(name), name) for name in rows[0]})
    versions = {"format_version": _HDF5_FORMAT, "trajsim_version": __version__}
    return hdf5.file_bytes({"/": hdf5.Group(versions, {}), "rates": table})


def _hdf5_rows(file: Any) -> list[dict[str, Any]]:
    columns = {
        name: (data.asstr() if data.dtype == object else data)[()]
        for name, data in file.get("rates", {}).items()
        if name in _COLUMNS
    }
    cells = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in cells]


def _json_rows(text: str) -> Any:
    try:
        return json.loads(text)["rows"]
    except json.JSONDecodeError as error:
        if '"rows"' in text and text.count("{") > text.count("}"):
            raise _CutOffError(f"it stops in line {error.lineno}") from None
        raise


def _csv_rows(text: str, path: _Path) -> Any:
    lines = _csv_cells(text)
    marks = {line: _MARK.fullmatch(cells.get(_MARK_COLUMN, "")) for line, cells in lines.items()}
    places = {(int(mark[1]), int(mark[2])) for mark in marks.values() if mark}
    for total, count in Counter(total for _, total in places).items():
        if count < total:
            warn(f"{path} has {count} of its {total} rows. Unless you removed the others, it is cut off")
    decimal_marks = decimal_marks_in(cells.get(name, "") for cells in lines.values() for name in _NUMBERS)
    rows = []
    for line, cells in lines.items():
        row: dict[str, Any] = {"seed": _csv_seed(cells, marks[line])}
        for name, cell in cells.items():
            try:
                if name in _TEXTS:
                    is_blank = name not in _LABELS and cell.lower() in _BLANK
                    row[name] = "" if is_blank else from_csv_text(cell)
                elif name in _NUMBERS:
                    row[name] = None if cell.lower() in _BLANK else from_csv_number(cell, decimal_marks)
            except ValueError as error:
                raise ValueError(f"in line {line}, {name} = {cell!a} {error}") from None
        rows.append(row)
    return rows


def _csv_cells(text: str) -> dict[int, dict[str, str]]:
    """By line number, each row's cells in the columns that we know, whatever their order and letter case."""
    (_, headings), *rows = read_csv(text, r"\bC[ _-]stderr\b")
    if not rows:
        raise _CutOffError("it has no rows below its header")
    known = {name.lower(): name for name in (*_COLUMNS, _MARK_COLUMN)}
    keys = [re.sub(r"[\s_-]+", "_", heading.lower()) for heading in headings]
    header = {place: known[key] for place, key in enumerate(keys) if key in known}
    if "seed" not in header.values():
        raise ValueError("it has no column seed")
    for name, count in Counter(header.values()).items():
        if count > 1:
            raise ValueError(f"it has {count} columns named {name}")
    for line, cells in rows:
        if len(cells) <= max(header):
            raise _CutOffError(f"line {line} ends after {len(cells)} of {len(headings)} cells")
        if any(cells[len(headings) :]):
            raise ValueError(f"line {line} has {len(cells)} cells, but the header has {len(headings)}")
    lines = {line: {name: cells[place] for place, name in header.items()} for line, cells in rows}
    last = lines[max(lines)]
    is_open = not last[_MARK_COLUMN].endswith("]") if _MARK_COLUMN in last else list(last.values())[-1]
    if is_open and not text.endswith("\n"):
        raise _CutOffError(f"line {max(lines)} stops inside a cell; if it is whole, add a line break")
    return lines


def _csv_seed(cells: dict[str, str], mark: re.Match[str] | None) -> int | None:
    """The seed, unless all that is left of it is rounded, as in 8.05184E+15 or 8051843210987650."""
    if mark:
        return int(mark[3]) if mark[3].isdigit() else None
    whole = re.fullmatch(r"(\d+)([.,]00?)?", cells["seed"])
    if not whole:
        return None
    # A row that still has a number with more digits has not been through a spreadsheet.
    more_digits = rf"[1-9]([.,]?\d){{{_SPREADSHEET_DIGITS - 1},}}[1-9]"
    unrounded = any(re.search(more_digits, cell) for cell in cells.values())
    return int(whole[1]) if len(whole[1]) <= _SPREADSHEET_DIGITS or (unrounded and not whole[2]) else None


def _row(cells: Mapping[str, Any]) -> RateRow:
    def number(column: str) -> float:
        return math.nan if cells[column] is None else float(cells[column])

    def optional(column: str) -> float | None:
        return None if column not in cells or math.isnan(number(column)) else number(column)

    def rate(name: str) -> Rate:
        value, stderr, predicted = (number(name + part) for part in _PARTS)
        reason = cells[f"{name}_reason"]
        if not reason and (math.isnan(value) or stderr < 0):
            raise ValueError(f"a row has neither {name} with its error nor a reason in {name}_reason")
        return Rate(value, stderr, predicted, str(reason) if reason else None)

    scheme, branch, initial = (str(cells[name]) for name in _LABELS)
    seed = cells["seed"]
    # A JSON tool may have turned the seed into a float, which is exact only up to 2**53.
    rounded = isinstance(seed, float) and not seed < 2**53
    return RateRow(
        epsilon=None if math.isnan(number("epsilon")) else number("epsilon"),
        scheme=scheme,
        branch=branch,
        initial=initial,
        seed=None if seed in (None, "") or rounded else int(seed),
        rates=Rates(*map(rate, NAMES)),
        stage=int(optional("stage") or 0),
        stages=int(optional("stages") or 0) or None,
        gamma=optional("gamma"),
        detuning=optional("detuning"),
    )
