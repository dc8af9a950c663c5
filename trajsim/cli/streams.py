"""Results go to stdout, and everything else to stderr."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from trajsim.cli.diagnostics import Diagnostics


@contextlib.contextmanager
def prepared() -> Iterator[None]:
    """Within this block, a terminal of any encoding prints any name, and a closed pipe does no harm."""
    files = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    for file in files:
        file.reconfigure(errors="backslashreplace")
    with contextlib.redirect_stderr(Diagnostics(sys.stderr)):
        yield
    for file in files:
        try:
            file.flush()
        except OSError:  # drop the rest, or Python would complain of it at exit and change the status
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), file.fileno())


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
    try:
        print(text, flush=True)
    except BrokenPipeError:
        pass  # a reader such as `head` has left, and the exit status still tells the verdict
    except OSError as error:
        raise OSError(error.errno, error.strerror, "cannot print the results") from None


def tell(message: str) -> None:
    print(f"trajsim: {message}", file=sys.stderr)
