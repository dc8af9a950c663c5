"""The progress bar of a run, on stderr."""

import sys
import time
from typing import Any

from trajsim.sampling.arguments import as_flag

_MOMENT = 0.5  # seconds


class Progress:
    """`wanted` is True, False, or None: where someone is watching, once the run has lasted a moment."""

    def __init__(self, wanted: Any) -> None:
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._shown = watched if wanted is None else as_flag(wanted, "progress")
        self._appears = time.monotonic() + (_MOMENT if wanted is None else 0)
        self._bar: Any = None

    def say(self, message: str) -> None:
        if self._shown:
            print(f"trajsim: {message}", file=sys.stderr, flush=True)

    def update(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif self._shown and time.monotonic() >= self._appears:
            from tqdm import tqdm

            self._bar = tqdm(
                total=total, initial=done, unit=" trajectories", unit_scale=True, file=sys.stderr, miniters=1
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
