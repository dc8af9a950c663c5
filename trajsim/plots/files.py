"""Whole figures with their titles, written to files. They never use pyplot, so they need no display."""

import io
import os
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from trajsim.clicks.statistic import Statistic
from trajsim.errors import InputError
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.system import System
from trajsim.plots import style
from trajsim.plots.convergence import infidelity, quantiles, residuals
from trajsim.plots.histograms import statistic, waits
from trajsim.plots.means import BLOCH, mean, observables, quantities
from trajsim.plots.monitors import bloch, stages
from trajsim.plots.single import clicks, populations, trajectories
from trajsim.plots.sweeps import LABELS, rate_residuals, rates
from trajsim.rates.rate_types import RateSweep
from trajsim.run import Run, data_of
from trajsim.storage.atomic import as_path, write_atomically

# No dates in the files, so that the same run gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "trajsim",
    "text.usetex": False,
}
_SIZE = (6.4, 4.8)  # inches
_PANEL = 1.9  # the height of each of several plots of means
_POPULATION_PANELS = 3
_LINE = 96  # characters across a picture
_MOST_LISTED = 3  # in a title: seeds, or means that fail
_LONGEST_START = 48  # characters of a state that is written out
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _infidelity(figure: Figure, run: Run) -> None:
    if run.scheme.targets is None:
        observables(run, BLOCH, ax=figure.subplots())
        return
    top, bottom = style.two_panels(figure)
    infidelity(run, ax=top).set_xlabel("")
    residuals(run, ax=bottom)


def _trajectories(figure: Figure, run: Run) -> None:
    if run.scheme.targets is None:
        clicks(run, range(min(run.trajectories, 12)), ax=figure.subplots())
        return
    top, bottom = style.two_panels(figure)
    trajectories(run, ax=top).set_xlabel("")
    clicks(run, ax=bottom)


def _means(figure: Figure, run: Run) -> None:
    """Each panel keeps a legend of its own, since their colours mean different things."""
    names = [name for name in quantities(run) if name != "occupation" or run.scheme.stages > 1]
    has_observables = bool(data_of(run).summary.means.keys() & {"expect", "bloch"})
    count = len(names) + has_observables
    figure.set_size_inches(_SIZE[0] + 1, max(_SIZE[1], _PANEL * count + 1))
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    if has_observables:
        observables(run, ax=panels[0]).set_ylabel("observables")
    for ax, name in zip(panels[has_observables * 1 :], names, strict=True):
        mean(run, name, ax=ax)
    for ax in panels:
        style.legend(ax, fontsize="x-small", **style.BESIDE)
        ax.set_ylabel(ax.get_ylabel().replace(" (", "\n("))
        ax.label_outer()


def _populations(figure: Figure, run: Run) -> None:
    count = min(run.trajectories, _POPULATION_PANELS)
    for index, ax in enumerate(figure.subplots(count, squeeze=False)[:, 0]):
        populations(run, index, ax=ax).set_ylabel(f"trajectory {index}\npopulation")
    if len({ax.get_xlabel() for ax in figure.axes}) == 1:
        for ax in figure.axes[:-1]:
            ax.set_xlabel("")


_DRAW: dict[str, Callable[[Figure, Run], object]] = {
    "infidelity": _infidelity,
    "trajectories": _trajectories,
    "waits": lambda figure, run: waits(run, ax=figure.subplots()),
    "bloch": lambda figure, run: bloch(run, ax=figure.subplots()),
    "observables": lambda figure, run: observables(run, ax=figure.subplots()),
    "means": _means,
    "quantiles": lambda figure, run: quantiles(run, ax=figure.subplots()),
    "populations": _populations,
    "stages": lambda figure, run: stages(run, ax=figure.subplots()),
}
KINDS = tuple(_DRAW)
_CHECKED = ("infidelity", "observables", "means")  # the kinds whose title has the verdict


def save_run(run: Run, path: str | os.PathLike[str], kind: str = KINDS[0]) -> None:
    """Write one of the `KINDS` of picture of a run as PNG, PDF or SVG, by the suffix of `path`."""
    style.require(run, "run", Run)
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, but got {kind!r}")
    if kind == "infidelity" and run.scheme.targets is None and run.scheme.system.levels > 2:
        kind = "means"  # there is neither an infidelity nor a Bloch vector
    with figure_file(_SIZE, path) as figure:
        _DRAW[kind](figure, run)
        if kind != "means":
            legend_below(figure)
        figure.align_ylabels()
        figure.suptitle(title(run, checked=kind in _CHECKED), fontsize="small")


def save_rates(sweep: RateSweep, path: str | os.PathLike[str]) -> None:
    """Write a sweep's five rates with their residuals as PNG, PDF or SVG, by the suffix of `path`."""
    with figure_file((11.0, 8.0), path) as figure:
        grid = figure.add_gridspec(4, 6, height_ratios=[3, 1, 3, 1])
        for name, first in zip(LABELS, (0, 2, 4, 7, 9), strict=True):
            row, column = divmod(first, 6)
            top = figure.add_subplot(grid[2 * row, column : column + 2])
            bottom = figure.add_subplot(grid[2 * row + 1, column : column + 2], sharex=top)
            rate_residuals(sweep, name, ax=bottom)
            rates(sweep, name, ax=top).set_xlabel("")
            top.tick_params(which="both", labelbottom=False)
        legend_below(figure)


def save_statistics(histograms: list[Statistic], path: str | os.PathLike[str]) -> None:
    """Write statistics of clicks, one below the other, as PNG, PDF or SVG, by the suffix of `path`."""
    with figure_file((_SIZE[0], 1.4 * _PANEL * len(histograms)), path) as figure:
        for found, ax in zip(histograms, figure.subplots(len(histograms), squeeze=False)[:, 0], strict=True):
            check = f"; check: {found.status}" * (not np.isnan(found.predicted).all())
            statistic(found, ax=ax).set_title(found.name + check, fontsize="small")
        legend_below(figure)
        figure.align_ylabels()


@contextmanager
def figure_file(size: tuple[float, float], *paths: str | os.PathLike[str]) -> Iterator[Figure]:
    """A figure, `size` in inches, that is written to each path once it has been drawn without an error."""
    for path in paths:
        as_path(path, "path")
        if Path(path).suffix.lower() not in _METADATA:
            raise InputError(f"the name of a picture must end in .png, .pdf or .svg, but got {str(path)!r}")
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        for path in paths:
            content, suffix = io.BytesIO(), Path(path).suffix.lower()
            figure.savefig(content, format=suffix[1:], dpi=150, metadata=_METADATA[suffix])
            write_atomically(path, content.getvalue())


def legend_below(figure: Figure) -> None:
    """Replace the legends of all axes by one under them, in as few rows as fit the figure's width."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
        if own := ax.get_legend():
            own.remove()
    look: dict[str, Any] = {"loc": "outside lower center", "fontsize": "small", "frameon": False}
    for columns in sorted({-(-len(entries) // rows) for rows in range(1, len(entries) + 1)}, reverse=True):
        shared = figure.legend(entries.values(), entries.keys(), ncols=columns, **look)
        if columns == 1 or shared.get_window_extent().width < 0.98 * figure.bbox.width:
            return
        shared.remove()


def title(run: Run, checked: bool) -> str:
    """The model and the apparatus, then the sample and, if the picture is `checked`, the verdict."""
    spec = data_of(run).spec
    start = spec.initial.label.replace("j", "i")
    if len(start) > _LONGEST_START:
        start = "a given " + ("ket" if len(spec.initial.kets) == 1 else "density matrix")
    model = f"{run.scheme.name} ({_system(run.scheme.system)}), from {start} in stage {spec.stage}"
    seeds = f"seed{'s' * (len(run.seeds) > 1)} {_listed(list(map(str, run.seeds)))}"
    sample = f"{run.trajectories:,} trajectories, {spec.estimator} estimator, {seeds}"
    sample += ", partial run" * run.partial
    if checked:
        verdict = run.check()
        failing = [name for name, comparison in verdict.means.items() if comparison.failed.any()]
        sample += f"; check{f' of {_listed(failing)}' * bool(failing)}: {verdict.status}"
    lines = filter(None, (model, _apparatus(spec.imperfections), sample))
    return style.literal("\n".join(textwrap.fill(line, _LINE) for line in lines))


def _listed(words: list[str]) -> str:
    return ", ".join(words[:_MOST_LISTED]) + ", …" * (len(words) > _MOST_LISTED)


def _number(value: float) -> str:
    digits, _, exponent = f"{value:.4g}".partition("e")
    power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)}" if exponent else ""
    return power if digits == "1" and power else "×".join(filter(None, (digits.replace("-", "−"), power)))


def _system(system: System) -> str:
    if system.epsilon is None:
        return "qubit, " * (system.levels == 2) + system.label
    parameters = {"ε": system.epsilon, "γ": system.gamma, "detuning": system.detuning or None}
    given = [f"{name} = {_number(value)}" for name, value in parameters.items() if value is not None]
    return ", ".join(["resonance fluorescence", *given])


def _apparatus(imperfections: Imperfections) -> str:
    return ", ".join(
        f"{len(value)} unmonitored channel{'s' * (len(value) > 1)}"
        if name == "unmonitored"
        else f"{name.replace('_', ' ')} {' / '.join(map(_number, np.atleast_1d(value)))}"
        for name, value in imperfections.settings().items()
    )
