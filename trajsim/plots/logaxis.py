"""A logarithmic vertical axis for values that are given as logarithms, and may be too small for a float."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator

from trajsim.errors import InputError

_DEEPEST = -200 * math.log(10)  # for matplotlib's own log scale, whose ticks reach beyond the limits


class _Powers(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"$10^{{{round(x)}}}$"


def _round_exponents() -> MaxNLocator:
    return MaxNLocator(7, integer=True, steps=[1, 2, 5, 10])


class _RoundDecades(LogLocator):
    """Over many decades, ticks at 1, 1e-5, 1e-10 rather than at 10, 1e-4, 1e-9."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if 0 < vmin * 1e7 < vmax:
            return 10.0 ** np.asarray(_round_exponents().tick_values(math.log10(vmin), math.log10(vmax)))
        return super().tick_values(vmin, vmax)


class LogAxis:
    """Makes `ax` show the natural logarithms from `low` to `high`, besides what it already shows.

    Down to 1e-200 that is matplotlib's log scale. Deeper, it is a linear axis of log10, labelled in
    powers of ten. `floor` is the lower edge, and `place` turns logarithms into data coordinates.
    """

    def __init__(self, ax: Axes, low: float, high: float) -> None:
        margin = max(0.05 * (high - low), 0.2)
        low, high = low - margin, high + min(margin, -_DEEPEST / 2)
        was_deep, was_log = isinstance(ax.yaxis.get_major_formatter(), _Powers), ax.get_yscale() == "log"
        self._deep = was_deep or low < _DEEPEST
        if ax.has_data() and (was_deep or was_log):
            if self._deep and was_log:
                raise InputError("ax has a log scale, but these values go below 1e-200. Draw them first")
            shown = np.multiply(ax.get_ylim(), math.log(10)) if was_deep else np.log(ax.get_ylim())
            low, high = min(low, shown[0]), max(high, shown[1])
        if self._deep:
            low = min(low, high - 2 * math.log(10))
            ax.set_yscale("linear")
            ax.yaxis.set_major_locator(_round_exponents())
            ax.yaxis.set_major_formatter(_Powers())
        else:
            ax.set_yscale("log")
            ax.yaxis.set_major_locator(_RoundDecades())
            if high - low > 8 * math.log(10):
                ax.yaxis.minorticks_off()
        self.floor = low
        ax.set_ylim(*self.place(np.array([low, high])))

    def place(self, logs: np.ndarray) -> np.ndarray:
        """A logarithm that is not finite gives NaN, which is not drawn."""
        logs = np.where(np.isfinite(logs), logs, np.nan)
        return logs / math.log(10) if self._deep else np.exp(logs)
