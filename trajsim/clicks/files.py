"""Reading measured clicks from text, .npy and Photon-HDF5, and refusing tables that only look like them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from trajsim import limits
from trajsim.clicks.record import Clicks, of_windows, windows_of
from trajsim.clicks.windows import in_order
from trajsim.errors import InputError, warn
from trajsim.inputs.arrays import as_real, scalar, shape_of, shown
from trajsim.inputs.isolation import default_errstate
from trajsim.text_files import NumberTable, decode_text

_FORM = "Write a line for each click, with its time and, if there are several detectors, the detector's index"

# The names of columns, in lower case and with spaces between their words.
_PLAIN_TIME, _TIME = r"^(t\b|(click ?)?time)", r"time|stamp|\b(t|ts|tags?|ticks?)\b"
_DETECTOR = r"^(det|chan|ch\b|chn|port\b|input\b|apd|spad|rout)|\b(detector|channel)s?$"
_FINE_TIME = r"micro ?t|nano ?t|\bd ?time|\btcspc\b"
_WAIT = r"\bwait|interval|inter ?arrival|delay|delta|diff|since (the )?(last|prev)|\b(dt|gaps?|tau|lag)\b"
_COUNT = r"^(counts?|n|clicks|photons|events|coincidences?|intensity|cps|rate|frequency|hist\w*|g2)\b"
_KNOWN = rf"{_TIME}|\bt_|\b(det|ch)"
# One name, where spaces part the columns too: "waiting time", "time tag" and "time (ps)" are each one.
_NAME = r"(?:(?:waiting|click|arrival|m[ai]cro) )?[^\s,;|]+(?: tags?| stamps?)?(?: [(\[].*?[)\]]| in \w+)?"
_UNIT = r"\b(?:([fpnuµμm]?)s|(f|p|n|mic|m|)(?:emto|ico|ano|ro|illi)?sec(?:ond)?s?)\b"
_SECONDS = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "m": 1e-3, "": 1}  # the other prefixes are micro


class _Tags(NamedTuple):
    """Times as a file holds them: `tags`·`tick` + `fine`, in its unit. `labels` are those of the channels."""

    tags: np.ndarray
    labels: np.ndarray | None = None
    tick: float = 1.0
    fine: np.ndarray | None = None
    markers: Sequence[int] = ()  # labels that the file says are no detectors


@default_errstate
def read_clicks(
    path: str | os.PathLike[str],
    unit: float | None = None,
    channels: Sequence[int | str] | np.ndarray | None = None,
    origin: float | str | None = None,
) -> Clicks:
    """Read one measured record from a table of text, a NumPy .npy file or a Photon-HDF5 file.

    Args:
        path: The file. A table has a row for each click, with its time and perhaps its channel.
        unit: The model's time for one unit of the file's, which is a second in Photon-HDF5. By default 1.
        channels: The file's labels, in the order of the detectors. Others, such as a sync, are left out and
            counted. A label that is repeated stands for several detectors that the file does not tell apart.
            By default the labels are the detectors' indices.
        origin: The file's time at which t = 0, or "first" for that of the first click. It is subtracted
            before integers become floats. Earlier clicks are left out and counted.

    Raises:
        InputError: If the file is no list of clicks, is ambiguous, or has more than 1e8 of them.

    Examples:
        >>> import pathlib, trajsim as ts
        >>> _ = pathlib.Path("tags.csv").write_text("channel,tag\\n2,730000\\n9,800000\\n1,2410000")
        >>> clicks = ts.read_clicks("tags.csv", unit=1e-6, channels=[1, 2])
        >>> clicks.times, clicks.detectors, clicks.left_out
        (array([0.73, 2.41]), array([1, 0]), {'of channel 9': 1})
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, but got {shown(path)}. For an array of times, use Clicks")
    if unit is not None and (unit := as_real(unit, "unit")) <= 0:
        raise InputError(f"unit must be above 0, but got {unit:g}")
    if channels is not None and not (len(shape_of(channels)) == 1 and 0 < len(channels) <= limits.CHANNELS):
        raise InputError(f"channels must list the file's label for each detector, but got {shown(channels)}")
    if origin is not None and str(origin) != "first":
        as_real(origin, "origin (or 'first')")
    try:
        found = _read(Path(path).expanduser(), unit is not None)
        return _as_clicks(found, unit or 1, channels, scalar(origin))
    except OSError as error:
        raise InputError(f"cannot read the clicks in {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def holds_run(path: Path) -> bool:
    """Whether this is for `load`: HDF5 that is not Photon-HDF5, or an unfinished run."""
    with suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return not any(name.startswith("photon_data") for name in file)
    return path.is_dir() or Path(f"{path}.partial").is_dir()


def _read(path: Path, has_unit: bool) -> _Tags:
    with path.open("rb") as file:
        if (start := file.peek(6)[:6]) == b"\x93NUMPY":
            return _from_array(np.load(path, mmap_mode="r"), has_unit)
        if start.startswith(b"\x89HDF"):
            return _from_photon_hdf5(path)
        if path.stat().st_size > limits.CLICK_TEXT_BYTES:
            raise InputError(f"it is larger than the limit of {limits.CLICK_TEXT_BYTES / 1e9:g} GB for text")
        text = decode_text(file.read())
    if "\0" in text:
        raise InputError(
            "this is not a text file, .npy or Photon-HDF5. Read a vendor's file with its library"
        )
    _require_few(text.count("\n") - 1)
    return _from_text(NumberTable(text, _KNOWN), has_unit)


def _require_few(count: int) -> None:
    if count > limits.CLICKS:
        raise InputError(f"it has {count:,} rows, but the limit is {limits.CLICKS:,}. Read a part of it")


def _refuse_histogram(column: Callable[[int], np.ndarray], places: list[int]) -> None:
    """A column of counts is harmless only if it is 1 throughout, or numbers the rows."""
    for counts in map(column, places):
        if (counts != 1).any() and not (len(counts) > 2 and counts[0] <= 1 and (np.diff(counts) == 1).all()):
            raise InputError(f"it is a histogram of counts in bins, and not a list of clicks. {_FORM}")


def _from_text(table: NumberTable, has_unit: bool) -> _Tags:
    if not table.sample:
        if not re.search(r"(?i)(^|[,;\t|])\s*(t\b|(click.?)?time|tag)", table.header or table.comment):
            raise InputError(f"it holds no number. {_FORM}. For a record without clicks, write only 'time'")
        return _Tags(np.zeros(0))
    first, width = table.sample[0], len(table.sample[0])
    # pandas numbers the columns that have no names, and leaves that of its index empty.
    indexed = first == ["", *map(str, range(width - 1))] and [row[0] for row in table.sample[1:2]] == ["0"]
    numbered = first == list(map(str, range(width)))
    names = ["", "time", "detector"][:width] if indexed else _names_in(table.header, table.comment, width)
    time, labels, counts = _chosen_columns(names, width, has_unit)
    cells = [row[time] for row in table.sample if len(row) == width]
    whole = all(re.fullmatch(r"[-+]?\d+", cell) for cell in cells)
    kinds: dict[int, Any] = {time: (np.int64 if cells[0].startswith("-") else np.uint64) if whole else float}
    for k in labels:
        kinds[k] = "U32" if first[k][:1].isalpha() else int if first[k].isdigit() else float
    columns = table.columns(kinds)
    _refuse_histogram(lambda k: table.columns({k: float})[0], counts)
    if numbered := numbered and not any(names) and len(cells) > 1:
        taken = "a click. Remove any heading" if whole else "that heading. For a click, write 0.0"
        warn(f"the first line may be pandas' default heading, or a click at t = 0. It is taken for {taken}")
    return _Tags(*(column[int(indexed or (numbered and not whole)) :] for column in columns))


def _from_array(array: np.ndarray, has_unit: bool) -> _Tags:
    _require_few(max(array.shape, default=1))
    if (names := array.dtype.names or ()) and array.ndim == 1:
        columns = [array[name] for name in names]
    elif array.ndim in (1, 2) and not names:
        columns = list(array if len(array) <= 2 < array.shape[-1] else np.atleast_2d(array.T)[:3])
    else:
        raise InputError(f"its array has the shape {array.shape}. Save times (n,), or with channels (n, 2)")
    width = len(columns)
    time, labels, counts = _chosen_columns(_names_in(",".join(names), "", width), width, has_unit)
    _refuse_histogram(columns.__getitem__, counts)
    return _Tags(np.array(columns[time]), np.array(columns[labels[0]]) if labels else None)


def _from_photon_hdf5(path: Path) -> _Tags:
    with h5py.File(path, "r", locking=False) as file:
        data, needed = file.get("photon_data", {}), ["timestamps", "timestamps_specs/timestamps_unit"]
        for name in needed + ["nanotimes_specs/tcspc_unit"] * ("nanotimes" in data):
            if name not in data:
                raise InputError(f"it lacks /photon_data/{name}, so it is not Photon-HDF5 of a single spot")
        _require_few(data["timestamps"].size)
        if not (tick := float(data[needed[1]][()])) > 0:
            raise InputError(f"its timestamps_unit is {tick:g}, so its times are not known")
        found = _Tags(data["timestamps"][()], data["detectors"][()] if "detectors" in data else None, tick)
        if "nanotimes" in data:
            found = found._replace(fine=data["nanotimes"][()] * float(data["nanotimes_specs/tcspc_unit"][()]))
        kinds = data.get("measurement_specs/detectors_specs", {})
        markers = [n for name in kinds if name.startswith("non_photon") for n in np.ravel(kinds[name][()])]
    if found.tags.ndim != 1 or (found.labels is not None and found.labels.shape != found.tags.shape):
        raise InputError("it does not have one detector for each of its timestamps")
    return found._replace(markers=markers)


def _names_in(header: str, comment: str, width: int) -> list[str]:
    """The names of so many columns: those of the header, or of a comment that clearly is one."""

    def split(line: str) -> list[str]:
        names = re.split(r"[,;\t|]", line.lower())
        names = names[:width] if len(names) >= width else re.findall(_NAME, line.lower())
        return [" ".join(re.findall(r"[^\W_]+", name)) for name in names]

    known = sum(bool(re.search("|".join([_TIME, _DETECTOR, _WAIT, _COUNT]), name)) for name in split(comment))
    is_header = len(split(comment)) == width and not re.search(r"[:=]|\b\d", comment)
    is_header &= known >= 2 or (known == width and len(comment.split()) <= 3)
    return split(comment if is_header and not re.search(_KNOWN, header.lower()) else header)


def _chosen_columns(names: list[str], width: int, has_unit: bool) -> tuple[int, list[int], list[int]]:
    """That of the times, and any of detectors and of counts: by their names, or else by their order."""
    if len(names) == 1 < width and re.search(_PLAIN_TIME, names[0]):
        raise InputError("it names one column but has more. Write one number a line, with decimal points")
    names = names if len(names) == width else [""] * width

    def named(pattern: str, but: list[int]) -> list[int]:
        return [k for k, name in enumerate(names) if re.search(pattern, name) and k not in but]

    waits, fine = named(_WAIT, []), named(_FINE_TIME, [])
    times = named(_PLAIN_TIME, waits + fine) or named(_TIME, waits + fine)
    detectors, counts = named(_DETECTOR, times), named(_COUNT, times)
    if fine:
        problem = f"the column {names[fine[0]]!a} is the time since a sync, which is not added to the times"
        if not named(_PLAIN_TIME, waits + fine):
            raise InputError(f"{problem}. Save the sum of macro and micro time, each times its resolution")
        warn(problem)
    if waits and not times:
        raise InputError(f"the column {names[waits[0]]!a} holds waits, not times. Add them up first (cumsum)")
    if not times and width <= 2:
        times = named("", detectors)[:1]
        detectors, counts = named("", times + counts), named(_COUNT, times)
    if len(times) != 1 or len(detectors) > 1:
        raise InputError(f"it has {width} columns. Name just one 'time', and one 'detector', in a first line")
    if (unit := re.search(_UNIT, names[times[0]])) and not has_unit:
        warn(
            f"the heading gives the times in {unit[0]}, but they are taken to be in the model's unit. If "
            f"that is the second, give the unit (--unit) {_SECONDS.get(unit[1] or unit[2] or '', 1e-6):g}"
        )
    return times[0], detectors, counts


def _detectors(labels: np.ndarray, channels: list[str]) -> tuple[np.ndarray, dict[str, int]]:
    """Each label's detector or −1, and what is left out. Without `channels`, the labels are the indices."""
    met, wanted = np.unique(labels), channels or list(map(str, range(limits.CHANNELS)))
    texts, place = list(map(_label, met[: 4 * limits.CHANNELS].tolist())), np.searchsorted(met, labels)
    detectors = np.array([wanted.index(text) if text in wanted else -1 for text in texts], np.int16)
    if len(met) > len(texts) or (len(met) and (detectors.max() if channels else detectors.min()) < 0):
        which = f"not the channels {', '.join(channels)}" if channels else "no indices of detectors"
        raise InputError(
            f"its column of channels holds {shown(texts)}: {which}. List its labels as channels "
            "(--channels), or head the columns 'time' and 'detector'. Use decimal points"
        )
    for text in [text for text in channels if text not in texts][:1]:
        warn(f"channel {text} has no click in the file, whose channels are {', '.join(texts)}")
    sizes = zip(texts, np.bincount(place).tolist(), strict=True)
    return detectors[place], {f"of channel {text}": size for text, size in sizes if text not in wanted}


def _label(value: Any) -> str:
    """One spelling for 1, 1.0 and "1"."""
    with suppress(ValueError, TypeError):
        return f"{float(value):.15g}"
    return str(value).strip(' \t"')


def _as_clicks(found: _Tags, unit: float, channels: Any, origin: Any) -> Clicks:
    tags, channels = found.tags, [] if channels is None else list(map(_label, channels))
    if tags.dtype.kind not in "iuf" or not np.isfinite(tags).all():
        raise InputError("its times hold NaN, infinity or no real numbers")
    if found.labels is None and len(set(channels)) > 1 and len(tags):
        raise InputError(f"channels lists {', '.join(channels)}, but the file has no column of channels")
    labels = np.zeros(len(tags), np.int16) if found.labels is None else found.labels
    detectors, left_out = _detectors(labels, [] if found.labels is None else channels)
    kept = (detectors >= 0) & ~np.isin(labels, found.markers)
    tags, detectors = tags[kept], detectors[kept]
    tags = tags.astype(np.int64, copy=False) if tags.dtype.kind == "i" else tags  # no difference overflows
    order = in_order(tags, detectors)
    least, start = (tags.min().item() if len(tags) else 0), 0.0
    if origin is not None:  # the least tag is taken off as an integer, and the rest is exact in fractions
        tags -= least
        if origin != "first":
            start = float(Fraction(str(least)) - Fraction(str(origin)) / Fraction(str(found.tick)))
    elif least < 0:
        raise InputError(f"it has the negative time {least}. Give the time of the start as origin (--origin)")
    times = np.add(tags, start, dtype=float)
    times *= found.tick * unit
    if found.fine is not None:
        times += found.fine[kept] * unit
        times -= times.min() if origin == "first" and len(times) else 0
        order = np.argsort(times, kind="stable")
    early = int(np.count_nonzero(times < 0))
    times, detectors = times[order][early:], detectors[order][early:]
    # The wait for the first click should be like the others. The fewer those are, the less they say.
    longest = np.diff(times).max(initial=0) if origin is None else 0
    if longest and times[0] > (3 + 1000 / len(times) ** 2) * longest:
        remedy = "If the record does not begin at 0, as with times since 1970, give its origin (--origin)"
        warn(f"the first click, at {least}, comes far later than any wait between clicks. {remedy}")
    windows = windows_of(Clicks(times, None if found.labels is None else detectors))
    if channels and found.labels is not None:
        windows = replace(windows, detectors=len(channels), indices=tuple(map(channels.index, channels)))
    return of_windows(windows, None, left_out | ({"before the origin": early} if early else {}))
