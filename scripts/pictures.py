"""Draw the manual's pictures into docs/images.

    python scripts/pictures.py              # all of them
    python scripts/pictures.py benchmark    # some of them

The benchmark is not run here. Its picture shows docs/benchmark.json, which is a copy of what
scripts/benchmark.sh saves.
"""

import argparse
import io
import json
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Wedge
from PIL import Image

import trajsim as ts
from trajsim import plots
from trajsim.cli.main import main
from trajsim.plots import style
from trajsim.plots.files import legend_below

DOCS = Path(__file__).resolve().parent.parent / "docs"
DPI = 100
LARGEST_WIDTH, LARGEST_HEIGHT = 840, 520  # pixels
COLOURS = 256  # a palette of this size makes the files much smaller, with no visible loss
SCHEMES = ts.find_schemes(ts.resonance_fluorescence(0.1))
HALF = SCHEMES["half"]
TRANSITION = np.einsum("ai,bj->abij", np.eye(3), np.eye(3))  # [a, b] is |a⟩⟨b|
ATOM = ts.System(0.15 * (TRANSITION[0, 1] + TRANSITION[1, 0]), [TRANSITION[0, 1]])


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def apparatus() -> Figure:
    """The experiment, with the state machine of the scheme `half`."""
    figure = _figure(7.2, 2.3)
    ax = figure.subplots()
    ax.set(xlim=(0, 14.4), ylim=(0, 4.6), aspect="equal")
    ax.axis("off")

    def text(x: float, y: float, words: str, **look: Any) -> None:
        ax.text(x, y, words, ha="center", va="center", **look)

    def arrow(start: tuple, end: tuple, colour: str = style.BLACK, bend: float = 0) -> None:
        look = {"arrowstyle": "-|>", "color": colour, "lw": 1.6, "connectionstyle": f"arc3,rad={bend}"}
        ax.annotate("", end, start, arrowprops=look | {"shrinkA": 0, "shrinkB": 0})

    def box(x: float, y: float, width: float, height: float) -> None:
        ax.add_patch(FancyBboxPatch((x, y), width, height, "round,pad=0.1", fc="#F4F4F4", ec=style.GREY))

    ax.add_patch(Circle((1.4, 3.2), 0.75, fc="#F4F4F4", ec=style.GREY))
    ax.hlines([2.9, 3.5], 1.0, 1.8, color=style.BLACK)
    text(1.4, 4.25, "atom")
    arrow((1.4, 1.2), (1.4, 2.4), style.GREY)
    text(1.4, 0.85, "drive ε")

    arrow((2.2, 3.2), (4.7, 3.2), style.RED)
    text(3.3, 3.55, "light $c$")
    ax.plot([4.35, 5.25], [2.75, 3.65], color=style.SKY, lw=4, solid_capstyle="butt")
    text(4.8, 4.25, "beam splitter")
    arrow((4.9, 3.2), (7.1, 3.2), style.RED)
    text(6.1, 3.55, "$c + μ$")
    ax.add_patch(Wedge((7.15, 3.2), 0.55, -90, 90, fc=style.GREY))
    text(7.4, 4.25, "detector")

    box(3.2, 0.5, 3.2, 0.7)
    text(4.8, 0.85, "local oscillator μ")
    arrow((4.8, 1.3), (4.8, 3.05), style.RED)

    arrow((7.75, 3.2), (9.2, 3.2))
    text(8.4, 3.55, "click")
    arrow((9.2, 0.85), (6.5, 0.85))
    text(7.9, 1.2, "sets μ")
    box(9.3, 0.3, 4.9, 3.5)
    text(11.75, 4.25, "memory")
    for stage, (x, setting) in enumerate([(10.4, "+½"), (13.1, "−½")]):
        ax.add_patch(Circle((x, 2.05), 0.9, fc="white", ec=style.colour(stage), lw=2))
        text(x, 2.05, f"stage {stage}\nμ = {setting}")
    arrow((10.95, 2.8), (12.55, 2.8), bend=-0.4)
    arrow((12.55, 1.3), (10.95, 1.3), bend=-0.4)
    text(11.75, 3.45, "click")
    text(11.75, 0.65, "click")
    return figure


def law() -> Figure:
    """The README's result: the mean infidelity after each cycle, on its law."""
    figure = _figure(3.6, 2.3)
    ax = figure.subplots()
    run = ts.simulate(HALF, trajectories=2**16, cycles=10, estimator="splitting", seed=1)
    cycles = np.arange(11)
    ax.semilogy(cycles, run.infidelity[0] * HALF.C**cycles, color=style.BLACK, label="$I_0 C^l$")
    ax.semilogy(cycles, run.infidelity[::2], "o", color=style.BLUE, label="simulated")
    ax.set(xlabel="cycles $l$", ylabel="mean infidelity")
    ax.legend(frameon=False)
    return figure


def ensemble() -> Figure:
    """The three two-state ensembles, at a drive that sets their states well apart."""
    figure = _figure(8.4, 3.7)
    for ax, scheme in zip(
        figure.subplots(1, 3), ts.find_schemes(ts.resonance_fluorescence(0.23)), strict=True
    ):
        plots.bloch(scheme, ax=ax).set_title(f"{scheme.name} at ε = 0.23")
        style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)
    return figure


def trajectory() -> Figure:
    """The trajectory that the first tutorial prints."""
    figure = _figure(6.4, 3.2)
    run = ts.simulate(HALF, trajectories=200_000, cycles=5, seed=1)
    plots.trajectories(run, [123_456], ax=figure.subplots())
    return figure


def splitting() -> Figure:
    """Both estimators with the same number of trajectories."""
    figure = _figure(8.4, 3.4)
    for ax, estimator in zip(figure.subplots(1, 2), ("plain", "splitting"), strict=True):
        run = ts.simulate(HALF, trajectories=2**16, cycles=30, estimator=estimator, seed=1)
        plots.infidelity(run, ax=ax).set_title(estimator)
    legend_below(figure)
    return figure


def rates() -> Figure:
    """The sweep of the first tutorial."""
    figure = _figure(8.4, 3.4)
    models = map(ts.resonance_fluorescence, [0.05, 0.1, 0.15, 0.2, 0.24])
    schemes = [scheme for model in models for scheme in ts.find_schemes(model)]
    sweep = ts.sweep_rates(schemes, trajectories=2**14, seed=1)
    for ax, name in zip(figure.subplots(1, 2), ("R", "R1"), strict=True):
        plots.rates(sweep, name, ax=ax)
    legend_below(figure)
    return figure


def floor() -> Figure:
    """The exact floors, with delay as the only imperfection."""
    figure = _figure(6.4, 3.4)
    ax, delays = figure.subplots(), np.geomspace(0.03, 10, 40)
    for index, scheme in enumerate(SCHEMES):
        floors = [ts.infidelity_floor(scheme, ts.Imperfections(delay=delay)) for delay in delays]
        colour = style.SCHEME_COLOURS[scheme.name]
        ax.loglog(delays, floors, color=colour, ls=style.look(index)["linestyle"], lw=2, label=scheme.name)
    ax.axhline(
        ts.rank_schemes(SCHEMES, [1]).without_monitoring, color=style.GREY, lw=1, label="no monitoring"
    )
    ax.set(xlabel="delay (1/γ)", ylabel="floor of the mean infidelity", title="ε = 0.1, with delay alone")
    ax.legend()
    return figure


def shelf() -> Figure:
    """One trajectory of the third tutorial's atom."""
    figure = _figure(8.4, 2.8)
    unseen = ts.Imperfections(unmonitored=[0.1 * TRANSITION[2, 1], np.sqrt(1e-3) * TRANSITION[0, 2]])
    run = ts.simulate(ts.Monitor(ATOM), "ground", trajectories=1, times=[6000], imperfections=unseen, seed=1)
    plots.populations(run, ax=figure.subplots())
    return figure


def watcher() -> Figure:
    """The stages of the third tutorial's monitor."""
    figure = _figure(6.4, 3.6)
    stages = [ts.Stage(target=[1, -0.3j, 0], on_click=other, duration=50, on_timeout=2) for other in (1, 0)]
    monitor = ts.Monitor.from_stages(ATOM, [*stages, ts.Stage(target="level 2", on_click=0)])
    plots.stages(monitor, ax=figure.subplots())
    return figure


def g2() -> Figure:
    """The fourth tutorial's measurement."""
    figure, atom = _figure(6.4, 3.2), ts.resonance_fluorescence(0.15 * 26, 1 / 26)
    monitor = ts.Monitor.from_stages(atom, [ts.Stage(mixing=[[0.5**0.5], [0.5**0.5]])])
    job = {"trajectories": 1, "times": [3e7], "imperfections": ts.Imperfections(efficiency=0.2), "seed": 1}
    found = ts.simulate(monitor, "ground", **job).records.clicks().g2(np.linspace(-120, 120, 61), (0, 1))
    plots.statistic(found, ax=figure.subplots()).set_xlabel(r"delay $\tau$ (ns)")
    return figure


def source() -> Figure:
    """The photon numbers and the g2 of the pulsed source of runs/single-photon.toml."""
    figure = _figure(8.4, 3.0)
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        spec, result = str(DOCS.parent / "runs" / "single-photon.toml"), str(Path(folder, "run.h5"))
        assert main(["run", spec, "--seed", "1", "--out", result, "--quiet"]) == 0
        clicks, (left, right) = ts.load(result).records.clicks(), figure.subplots(1, 2, width_ratios=(1, 2.4))
        plots.statistic(clicks.split(12.5).counts(), ax=left)
        plots.statistic(clicks.g2(np.linspace(-31.25, 31.25, 126)), ax=right)
    left.set(xlabel="photons in a period", yscale="log", ylim=(1e-5, 2))
    left.get_legend().remove()
    right.set(xlabel=r"delay $\tau$ (lifetimes)", ylim=(0, 6.5))
    return figure


def benchmark() -> Figure:
    """Trajectories a second, with a panel for each job on which the peers were timed."""
    peers = json.loads((DOCS / "benchmark.json").read_text("utf-8"))["peers"]
    jobs: dict[str, dict[str, float]] = {}
    for row in peers["figures"]:
        if row["unit"] == "trajectories/s":
            job, simulator = row["label"].rsplit(": ", 1)
            jobs.setdefault(job, {})[simulator.replace("qutip", "QuTiP")] = row["value"]
    figure = _figure(6.4, 0.5 + 1.3 * len(jobs))
    panels = figure.subplots(len(jobs), sharex=True, squeeze=False)[:, 0]
    for ax, (job, speeds) in zip(panels, jobs.items(), strict=True):
        for name, speed in speeds.items():
            ax.plot(speed, name, "o", ms=9, color=style.BLUE if name == "trajsim" else style.GREY)
            label = f"{float(f'{speed:.3g}'):,.0f}"
            ax.annotate(label, (speed, name), (9, 0), textcoords="offset points", va="center")
        ax.set(xscale="log", title=job, ylim=(len(speeds) - 0.5, -0.5))
        ax.margins(x=0.26)
    panels[-1].set_xlabel(f"trajectories a second ({peers['machine']['processor']})")
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    draw.__name__: draw
    for draw in (
        apparatus,
        law,
        ensemble,
        trajectory,
        splitting,
        rates,
        floor,
        shelf,
        watcher,
        g2,
        source,
        benchmark,
    )
}
# The pictures that show what `trajsim plot` draws: a run file, the number of trajectories and the kind.
COMMANDS = {
    "half": ("half", "1e6", "infidelity"),
    "quantiles": ("half", "1e6", "quantiles"),
    "shelving": ("shelving", "1e3", "populations"),
}
PICTURES = [*FIGURES, *COMMANDS]


def save(name: str, folder: Path) -> None:
    """Draw one picture, and write it as a PNG with a palette."""
    path = folder / f"{name}.png"
    if name in FIGURES:
        with matplotlib.rc_context({"font.size": 10, "axes.titlesize": 10}):
            FIGURES[name]().savefig(path, dpi=DPI)
    else:
        _run_and_plot(*COMMANDS[name], path)
    with Image.open(path) as drawn:
        image = drawn.convert("RGB")
    image.thumbnail((LARGEST_WIDTH, LARGEST_HEIGHT), Image.Resampling.LANCZOS)
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _run_and_plot(run_file: str, trajectories: str, kind: str, path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        spec, result = str(DOCS.parent / "runs" / f"{run_file}.toml"), str(Path(folder, "run.h5"))
        assert main(["run", spec, "--trajectories", trajectories, "--seed", "1", "--out", result]) == 0
        assert main(["plot", result, "--kind", kind, "--out", str(path)]) == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Draw the manual's pictures into docs/images.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PICTURES)}; by default all")
    names = parser.parse_args().names or PICTURES
    if unknown := set(names) - set(PICTURES):
        parser.error(f"no such picture: {', '.join(unknown)}")
    for name in names:
        save(name, DOCS / "images")
