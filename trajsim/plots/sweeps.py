"""Measured rates against the drive, or scheme by scheme, and their residuals."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from trajsim.errors import InputError
from trajsim.inputs.isolation import default_errstate
from trajsim.plots import style
from trajsim.rates.curves import predicted_curve
from trajsim.rates.rate_types import Rate, RateRow, RateSweep
from trajsim.search.catalogue import MERGED

LABELS = {
    "C": "convergence coefficient $C$",
    "R": "asymptotic rate $R$",
    "R1": "initial rate $R_1$",
    "mean_rate": "mean rate",
    "typical_rate": "typical rate",
}

_CURVE_POINTS = 48  # across the plot, at which the corners of a curve no longer show
_WIDE = 30  # values that span more than this factor get a logarithmic axis
_FILLS = ("full", "none", "left", "right", "bottom", "top")
_DODGE = 0.2  # the width, in inches, over which the residuals at one drive are set side by side


@default_errstate
def rates(sweep: RateSweep, name: str = "R", *, ax: Axes | None = None) -> Axes:
    """One measured rate with its errors, over its exact value.

    The horizontal axis is the drive if that varies, and otherwise the scheme. Each branch has its own
    colour, marker and dashes, and the filling of a marker tells the start. The prediction is the exact
    curve, or a dash at each point where the table does not say enough about the model.

    Args:
        sweep: From `sweep_rates`.
        name: One of C, R, R1, mean_rate and typical_rate.
        ax: Where to draw. By default in a new figure, with the `rate_residuals` below.

    Returns:
        The axes of the rate.
    """
    layout = _Layout(sweep, name)
    if ax is None:
        top, bottom = style.two_panels()
        rate_residuals(sweep, name, ax=bottom)
        rates(sweep, name, ax=top).set_xlabel("")
        return top
    ax = style.axes(ax)
    for series in layout.series():
        if name == "R1" or series.leads:  # the other rates are the same from every start
            _predictions(ax, layout, series)
        value, stderr = np.array([(rate.value, rate.stderr) for rate in series.rates]).T
        ax.errorbar(series.x, value, stderr, elinewidth=1, capsize=2, **series.marker)
    layout.label(ax)
    every = [getattr(row.rates, name) for row in sweep.rows]
    ax.set_yscale("log" if _wide([x for rate in every for x in (rate.predicted, rate.value)]) else "linear")
    ax.set_ylabel(LABELS[name] + " (1 / time)" * (name != "C"))
    layout.legend(ax)
    return ax


@default_errstate
def rate_residuals(sweep: RateSweep, name: str = "R", *, ax: Axes | None = None) -> Axes:
    """The measured rate less its exact value, in standard errors, over a band of two.

    Args:
        sweep: From `sweep_rates`.
        name: One of C, R, R1, mean_rate and typical_rate.
        ax: Where to draw. By default in a new figure.

    Returns:
        The axes.
    """
    layout, ax = _Layout(sweep, name), style.axes(ax)
    ax.axhspan(-2, 2, color=style.PALE, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    every = list(layout.series())
    for n, series in enumerate(every):
        (line,) = ax.plot(series.x, [rate.sigmas for rate in series.rates], **series.marker)
        shift = _DODGE * ((n + 0.5) / len(every) - 0.5) * layout.by_drive
        line.set_transform(ax.transData + ScaledTranslation(shift, 0, ax.figure.dpi_scale_trans))
    sizes = np.abs([rate.sigmas for series in every for rate in series.rates])
    if not np.isfinite(sizes).any():
        style.notice(ax, "nothing to compare")
    reach = 1.2 * sizes.max(initial=3, where=np.isfinite(sizes))
    ax.set(ylim=(-reach, reach), ylabel=r"residual ($\sigma$)")
    ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], symmetric=True))
    layout.label(ax)
    return ax


class _Series(NamedTuple):
    """The rows of one branch from one start, and how they look."""

    x: list[float]
    rows: list[RateRow]
    rates: list[Rate]
    branch: str
    leads: bool  # it is the first of its branch
    marker: dict[str, Any]


class _Layout:
    """The rows of a table by branch and start, with their places and looks."""

    def __init__(self, sweep: RateSweep, name: str) -> None:
        style.require(sweep, "sweep", RateSweep)
        if name not in LABELS:
            raise InputError(f"name must be one of {', '.join(LABELS)}, but got {name!r}")
        self.name = name
        self.drives = sorted({row.epsilon for row in sweep.rows if row.epsilon is not None})
        self.by_drive = len(self.drives) > 1 and all(row.epsilon is not None for row in sweep.rows)
        self.starts = list(dict.fromkeys(row.start for row in sweep.rows))
        self.branches = _by_branch(sweep.rows, self.by_drive)
        self.looks = {label: style.look(n) for n, label in enumerate(self.branches)}
        paper = {style.scheme_label(name): colour for name, colour in style.SCHEME_COLOURS.items()}
        if self.looks.keys() <= paper.keys():
            self.looks = {label: look | {"color": paper[label]} for label, look in self.looks.items()}

    def series(self) -> Iterator[_Series]:
        for n, (label, members) in enumerate(self.branches.items()):
            look, in_order = self.looks[label], sorted(members, key=lambda row: row.epsilon or 0)
            for m, start in enumerate(self.starts):
                if rows := [row for row in in_order if row.start == start]:
                    slot = n + 0.7 * ((m + 0.5) / len(self.starts) - 0.5)
                    x = [row.epsilon or 0.0 if self.by_drive else slot for row in rows]
                    own = [getattr(row.rates, self.name) for row in rows]
                    leads = start == members[0].start or not self.by_drive
                    yield _Series(x, rows, own, label, leads, look | _marker(m))

    def label(self, ax: Axes) -> None:
        if self.by_drive:
            ax.set(xlabel=style.DRIVE, xscale="log" if _wide(self.drives) else "linear")
        else:
            count = len(self.branches)
            ax.set_xticks(range(count), list(self.branches), rotation=90 * (count > 4))
            ax.set(xlabel="scheme", xlim=(-0.6, count - 0.4))

    def legend(self, ax: Axes) -> None:
        for label, look in self.looks.items() if self.by_drive else ():
            ax.plot([], [], label=label, **_marker(0) | look)
        ax.plot([], [], color=style.BLACK, linewidth=1, label="predicted")
        for m, start in enumerate(self.starts):
            label = f"measured, from {style.literal(start)}"
            ax.plot([], [], color=style.BLACK, marker="o", label=label, **_marker(m))
        style.legend(ax)


def _by_branch(rows: list[RateRow], by_drive: bool) -> dict[str, list[RateRow]]:
    """The rows under each branch's label.

    Branches of one name are told apart by the parameters that differ, or else are numbered. The scheme in
    which nu- and nu+ merge is the end of both.
    """
    symbols = {"gamma": "γ", "detuning": "Δ"} | ({} if by_drive else {"epsilon": "ε"})
    varying = [field for field in symbols if len({getattr(row, field) for row in rows} - {None}) > 1]
    forks = [name for name in ("nu-", "nu+") if by_drive and any(row.branch == name for row in rows)]
    branches: dict[str, list[RateRow]] = defaultdict(list)
    namesakes: dict[tuple[str, float | None], list[tuple[int | None, str]]] = defaultdict(list)
    for row in rows:
        values = {symbols[field]: getattr(row, field) for field in varying}
        model = "".join(f", {symbol} = {value:g}" for symbol, value in values.items() if value is not None)
        for name in forks if row.branch == MERGED and forks else [row.branch]:
            label = style.scheme_label(name) + model
            seen, identity = namesakes[label, row.epsilon], (row.stages, f"{row.rates.C.predicted:.6g}")
            seen += [identity] * (identity not in seen)
            rank = seen.index(identity)
            branches[f"{label} ({rank + 1})" if rank else label].append(row)
    return branches


def _predictions(ax: Axes, layout: _Layout, series: _Series) -> None:
    """The exact curve of a series or, where none can be drawn, a dash at each of its points."""
    look = layout.looks[series.branch]
    dash: dict[str, Any] = {"marker": "_", "linestyle": "", "color": look["color"], "markersize": 14}
    line: dict[str, Any] = look | {"marker": "None"}
    if not layout.by_drive:
        ax.plot(series.x, [rate.predicted for rate in series.rates], **dash)
        return
    rows = series.rows if layout.name == "R1" else layout.branches[series.branch]
    spaced = np.geomspace if _wide(layout.drives) else np.linspace
    for sign in sorted({np.sign(row.epsilon or 0.0) for row in rows}):  # no branch passes through zero
        own = [row for row in rows if np.sign(row.epsilon or 0.0) == sign]
        drives = [x for x in layout.drives if np.sign(x) == sign]
        curve = predicted_curve(own, layout.name, spaced(drives[0], drives[-1], _CURVE_POINTS).tolist())
        if curve is None or len(curve[0]) == 1:
            exact = [getattr(row.rates, layout.name).predicted for row in own]
            ax.plot([row.epsilon or 0.0 for row in own], exact, **dash)
        else:
            ax.plot(*curve, **line)


def _marker(start: int) -> dict[str, Any]:
    """Measured points, whose filling and then whose size tells the start."""
    rounds, fill = divmod(start, len(_FILLS))
    return {"linestyle": "none", "fillstyle": _FILLS[fill], "markersize": 5 + 2 * rounds, "mew": 0.8}


def _wide(values: list[float]) -> bool:
    finite = [x for x in values if np.isfinite(x)]
    return bool(finite) and min(finite) > 0 and max(finite) > _WIDE * min(finite)
