"""Standard error, made safe for long runs."""

import contextlib
import io
import time
from typing import TextIO

_LONGEST_PAUSE = 600.0  # seconds between lines of progress in a log


class Diagnostics(io.TextIOBase):
    """Passes text on to `stream`, and lets a run go on if that fails.

    A progress bar redraws itself many times a second. Where `stream` is not a terminal, only some of
    these drawings are passed on, each as a line: the first, the last, and others after ever longer pauses.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()
        self._watched = self._stream.isatty()
        self._drawing = False  # whether the last text was a drawing
        self._withheld = ""
        self._due, self._pause = 0.0, 1.0

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._stream.encoding if self._watched else "ascii"

    def isatty(self) -> bool:
        return self._watched

    def fileno(self) -> int:
        return self._stream.fileno()

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError, ValueError):
            self._stream.write(text if self._watched else self._for_log(text))
            self._stream.flush()
        return len(text)

    def _for_log(self, text: str) -> str:
        if text.startswith("\r"):
            self._drawing, self._withheld = True, text.strip() and f"{text.strip()}\n"
            if time.monotonic() < self._due:
                return ""
            self._due, self._pause = time.monotonic() + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
            text = ""
        elif not text:
            return ""
        elif self._drawing:
            self._drawing, text = False, text.removeprefix("\n")
        withheld, self._withheld = self._withheld, ""
        return withheld + text
