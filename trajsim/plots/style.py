"""What all plots share: colours, names, units, marks, axes and the checks of their arguments."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator

from trajsim.errors import InputError
from trajsim.physics.model.system import System
from trajsim.run import Run

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
BLACK, GREY, PALE = "#000000", "#707070", "#EBEBEB"
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, BLACK)
# A sweep of three-state schemes has up to eight branches, so a `look` has an eighth colour, Paul Tol's wine.
# The numbers of colours, markers and dashes (8, 9 and 5) have no common factor, so 360 looks all differ.
_LOOK_COLOURS = (*_COLOURS, "#882255")
_MARKERS = "osD^vPX<>"
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.5)), (0, (6, 2, 1, 2)), (0, (3, 3)))

# The paper's schemes keep the paper's colours: yellow, blue and red.
SCHEME_COLOURS = {"half": ORANGE, "nu+": BLUE, "nu-": RED}
_SCHEME_NAMES = {"half": r"$\mu_1=1/2$", "nu+": r"$\mu_1=\nu_+$", "nu-": r"$\mu_1=\nu_-$"}

DISTINCT = len(_COLOURS)  # more stages than this are not told apart
CROWDED = 120  # more points than this are drawn without separate error bars
DRIVE = r"drive $\varepsilon=\Omega/\gamma$"
FAILED = "fails the check"
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}  # for a legend
_DEEPEST = -200 * math.log(10)  # ln of the least for Matplotlib's log scale, whose ticks pass the limits


def look(index: int) -> dict[str, Any]:
    """The look of the n-th series. Neighbours differ in all three ways, so both show where they coincide."""
    color, dashes = _LOOK_COLOURS[index % len(_LOOK_COLOURS)], _DASHES[index % len(_DASHES)]
    return {"color": color, "marker": marker(index), "linestyle": dashes, "linewidth": 1.1}


def colour(index: int) -> str:
    """The n-th colour of the palette, which repeats."""
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    """The n-th marker. They repeat too."""
    return _MARKERS[index % len(_MARKERS)]


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def scheme_label(name: str) -> str:
    """The paper's symbol for a scheme, or else its name."""
    return _SCHEME_NAMES.get(name, literal(name))


def require(value: Any, name: str, *kinds: type) -> None:
    """Refuse an argument that is of none of these types."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name} must be of type {wanted}, but got {type(value).__name__}")


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The given axes, or a new figure's. Only that uses pyplot, so that `plt.show()` and Jupyter show it."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    require(ax, "ax", Axes)
    return ax


def two_panels(figure: Figure | None = None) -> tuple[Axes, Axes]:
    """A tall panel above a short one, which share the horizontal axis. By default in a new figure."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    return tuple(figure.subplots(2, sharex=True, height_ratios=[3, 1]))


def legend(ax: Axes, **placement: Any) -> None:
    """One entry for each label, in the order of drawing."""
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        usual: dict[str, Any] = {"loc": "best", "fontsize": "small", "ncols": 1 + len(entries) // 13}
        ax.legend(entries.values(), entries.keys(), **usual | placement)


def notice(ax: Axes, text: str) -> None:
    """Say why there is nothing to see."""
    ax.text(0.5, 0.75, text, transform=ax.transAxes, ha="center", va="center", color=GREY)


def notice_on_target(ax: Axes) -> None:
    """In place of a logarithmic axis, which cannot show an infidelity that is always 0."""
    notice(ax, "on target throughout: the infidelity is 0")
    ax.set_yticks([0])


def time_unit(system: System) -> tuple[float, str]:
    """The factor from the model's times to those plotted, and the name of their unit."""
    return (1.0, "model units") if system.gamma is None else (system.gamma, r"$1/\gamma$")


def rate_unit(system: System) -> str:
    """The name of the inverse of that unit."""
    return "1 / model unit" if system.gamma is None else r"$\gamma$"


def clock(ax: Axes, run: Run) -> np.ndarray:
    """Label the horizontal axis with the run's clock, and return the places of its points."""
    if run.times is None:
        ax.set_xlabel(f"number of clicks ({run.scheme.stages} per cycle)")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        return np.asarray(run.jumps, float)
    factor, unit = time_unit(run.scheme.system)
    ax.set_xlabel(f"time $t$ ({unit})")
    return run.times * factor


def dots(count: int, color: str) -> dict[str, Any]:
    """The settings of `Axes.plot` for so many measured points."""
    size, edge = (4.5, 1.0) if count <= CROWDED else (2.5, 0.4)
    return {"linestyle": "", "marker": "o", "color": color, "markersize": size, "markeredgewidth": edge}


def crosses(count: int, symbol: str = "X") -> dict[str, Any]:
    """The same for those that fail the check."""
    look = dots(count, RED)
    return look | {"marker": symbol, "markersize": 1.6 * look["markersize"], "markeredgewidth": 0}


def by_outcome(
    resolved: np.ndarray, failed: np.ndarray, count: int, name: str, color: str
) -> list[tuple[np.ndarray, str, dict[str, Any]]]:
    """The points that agree, are unresolved and fail, each with its label and its look among so many."""
    look = dots(count, color)
    return [
        (resolved & ~failed, name, look),
        (~resolved & ~failed, "unresolved", look | {"markerfacecolor": "white"}),
        (failed, FAILED, crosses(count)),
    ]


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
