"""Results go to stdout, and everything else to stderr."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


def prepare() -> None:
    """Let a terminal of any encoding print any name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


@dataclass(frozen=True)
class Results:
    """A result and others that follow it: as further tables, or in JSON under further keys."""

    first: Any
    others: Mapping[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return {**self.first.to_dict(), **{key: other.to_dict() for key, other in self.others.items()}}

    def __str__(self) -> str:
        return "\n\n".join(map(str, [self.first, *self.others.values()]))


def show(result: Any, as_json: bool) -> None:
    """Print anything that has a table and `to_dict`."""
    if as_json:
        show_json(result.to_dict())
    else:
        show_text(str(result))


def show_json(data: Mapping[str, Any]) -> None:
    show_text(json.dumps(data, allow_nan=False))


def show_text(text: str) -> None:
    # A reader such as `head` may leave early. The exit status still tells the verdict.
    with contextlib.suppress(BrokenPipeError):
        print(text, flush=True)


def tell(message: str) -> None:
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def finish() -> None:
    """Drop what cannot be written, or Python would complain of it at exit and change the status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
