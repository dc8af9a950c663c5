"""Figs. 2 to 12 of the paper, and two that it lacks. Each function draws one, and returns its data."""

from collections.abc import Callable, Sequence
from itertools import groupby, pairwise
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trajsim.paper import computed
from trajsim.paper.computed import NAMES, STARTS, STRONGEST, Point, along, margin, schemes_at, smooth_sweep
from trajsim.physics.schemes.scheme import Scheme
from trajsim.plots import style
from trajsim.plots.monitors import bloch
from trajsim.plots.sweeps import LABELS
from trajsim.search.sweep import Branch, Sweep
from trajsim.tracking.trajectories import Trajectory, replay

Rows = list[dict[str, Any]]  # the data of a figure, for its CSV file

_NEAR = 20  # degrees. Several states that are so near the steady state get a close-up
_LINES = {True: "-", False: "--"}  # by whether all stages are stable
_MEASURED = r"Monte Carlo, $\pm 1$ standard error"
_DOTS: dict[str, Any] = {"markersize": 4, "markerfacecolor": "white", "linewidth": 1, "capsize": 3}
# The waits of the paper's two trajectories, and the windows of time that show them. It gives only the first
# three waits of the typical one. The last wait of each only carries the curve beyond the picture.
_ATYPICAL = (2.0, 4.0, 2.5, 5.0, 3.0, 10.0), [(0.0, 20.0)]  # short waits, in which F does not settle
_TYPICAL = (1.1, 792.5, 0.3, 10.0), [(0.0, 7.5), (790.5, 797.0)]  # both ends of a long wait in a stable stage
_UNSTABLE = 1  # that stage of nu-


def _two_states(figure: Figure) -> Rows:
    """Fig. 2: `half` under a strong drive, and all three schemes at ε = 0.23."""
    return _panels(figure, [[schemes_at(1.0)["half"]], *([scheme] for scheme in schemes_at(0.23)[::-1])])


def three_states(figure: Figure, epsilon: float) -> Rows:
    """Figs. 9 to 11: every three-state scheme at one drive. A mirror pair shares a panel."""
    return _panels(figure, computed.by_entropy(schemes_at(epsilon, 3)))


def _panels(figure: Figure, groups: Sequence[Sequence[Scheme]]) -> Rows:
    count = -(-len(groups) // 2)
    figure.set_size_inches(8.6, 3.4 * count)
    rows: Rows = []
    for n, (letter, group) in enumerate(zip(ascii_lowercase, groups, strict=False)):
        ax, first = figure.add_subplot(count, 2, n + 1), group[0]
        for scheme in group:
            bloch(scheme, hollow=scheme is not first, ax=ax)
            own = {"panel": letter, "epsilon": scheme.system.epsilon, "scheme": scheme.name}
            own["entropy"] = scheme.entropy
            vectors = [*zip(range(scheme.stages), scheme.bloch, scheme.probabilities, strict=True)]
            for stage, (x, y, z), probability in [*vectors, ("steady", scheme.system.steady_bloch, None)]:
                rows.append(own | {"stage": stage, "x": x, "y": y, "z": z, "probability": probability})
        parts = [rf"$\varepsilon$ = {first.system.epsilon:g}", f"$h$ = {first.entropy:.4f} bits"]
        parts += [style.scheme_label(first.name)] * (first.stages == 2) + ["mirror pair"] * (len(group) > 1)
        ax.set_title(f"({letter})  {',  '.join(parts)}", loc="left")
        if len(group) > 1:
            for scheme, line, face in zip(group, ("o-", "o:"), (style.GREY, "white"), strict=True):
                ax.plot([], [], line, color=style.GREY, markerfacecolor=face, label=f"scheme {scheme.name}")
            style.legend(ax, **style.BESIDE)
        if (first.angles < _NEAR).sum() > 1:
            style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
            _close_up(ax.inset_axes((1.12, 0.0, 0.44, 0.44)), group)
    return rows


def _close_up(ax: Axes, group: Sequence[Scheme]) -> None:
    """The states that crowd around the steady state, seen from straight above it."""
    x, y, z = group[0].system.steady_bloch
    elevation, azimuth = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    for scheme in group:
        bloch(scheme, elevation=elevation, azimuth=azimuth, hollow=scheme is not group[0], ax=ax)
    for extra in [*ax.texts, ax.legend()]:
        extra.remove()
    angles = group[0].angles
    reach = np.ceil(1.25 * angles[angles < _NEAR].max())
    limits = np.sin(np.radians([-reach, reach]))
    ax.set_axis_on()
    ax.set(xlim=limits, ylim=limits, xticks=[], yticks=[])
    ax.set_title(f"±{reach:g}° around the steady state", fontsize="x-small", pad=3)


def _two_state_entropy(figure: Figure) -> Rows:
    """Fig. 5, with a line at the drive ε₀ at which a stage of `nu+` turns unstable."""
    ax, sweep, threshold = figure.subplots(), smooth_sweep(2), computed.epsilon_0()
    for name in NAMES:
        _entropy_curve(ax, sweep[name], style.SCHEME_COLOURS[name], style.scheme_label(name))
    rows = _finish_entropies(ax, sweep)
    label = rf"$\varepsilon_0$ = {threshold:.4f}"
    ax.axvline(threshold, color=style.GREY, linewidth=0.8, linestyle=":", label=label)
    return rows


def _three_state_entropy(figure: Figure) -> Rows:
    """Fig. 12. Branches that meet at a fold share a colour. Of a mirror pair, one curve is drawn."""
    ax, sweep = figure.subplots(), smooth_sweep(3)
    for n, fold in enumerate(sweep.folds):
        meeting = [branch for branch in sweep if np.allclose(branch.folds, fold)]
        label = rf"{len(meeting)} schemes, up to $\varepsilon$ = {fold:.4f}"
        for branch in (meeting[0], meeting[-1]):
            _entropy_curve(ax, branch, style.colour(n), label)
    return _finish_entropies(ax, sweep)


def _jump_bounds(figure: Figure) -> Rows:
    """Fig. 8. One B lies so near λ_min that their curves merge, so a second panel has their gap."""
    figure.set_size_inches(5.6, 5.2)
    ax, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    (epsilon, bounds), (_, least) = map(smooth_sweep(2)["nu-"].curve, ("B", "lambda_min"))
    ax.plot(epsilon, bounds[:, 0], color=style.SKY, label=r"$B$ for $\hat s_1$")
    ax.plot(epsilon, bounds[:, 1], color=style.PURPLE, label=r"$B$ for $\hat s_2$")
    ax.plot(epsilon, least[:, 0], "--", color=style.BLUE, label=r"lower bound $\lambda_\mathrm{min}$")
    ax.set(xlim=(0, None), yscale="log")
    gap = bounds[:, 1] / least[:, 1] - 1
    below.plot(epsilon, gap, color=style.PURPLE)
    below.set(xlabel=style.DRIVE, ylabel=r"gap $B/\lambda_\mathrm{min}-1$ for $\hat s_2$", yscale="log")
    ax.set_ylabel(r"$\Vert\tilde\phi_2\Vert^2/\Vert\tilde\phi_1\Vert^2$ ($\gamma$)")
    figure.align_ylabels()
    names = "epsilon", "B_stage_0", "B_stage_1", "lambda_min", "gap_stage_1"
    data = np.column_stack([epsilon, bounds, least[:, 0], gap])
    return [dict(zip(names, row, strict=True)) for row in data]


def _entropy_curve(ax: Axes, branch: Branch, color: str, label: str) -> None:
    points = [np.array([one.system.epsilon, one.entropy, margin(one)]) for one in along(branch)]
    steps: list[tuple[np.ndarray, np.ndarray]] = []
    for a, b in pairwise(points):  # a step in which the stability changes is cut where the margin is zero
        cut = [a + (b - a) * a[2] / (a[2] - b[2])] if a[2] * b[2] < 0 else []
        steps += pairwise([a, *cut, b])
    for stable, stretch in groupby(steps, key=lambda step: bool(step[0][2] + step[1][2] > 0)):
        epsilon, entropy, _ = np.concatenate(list(stretch)).T
        ax.plot(epsilon, entropy, _LINES[stable], color=color)
    ax.plot([], [], color=color, linewidth=4, label=label)


def _finish_entropies(ax: Axes, sweep: Sweep) -> Rows:
    """Label a figure of entropies, and return its data."""
    ax.plot([], [], _LINES[True], color=style.BLACK, label="all stages stable")
    ax.plot([], [], _LINES[False], color=style.BLACK, label="one stage unstable")
    ax.set(xlabel=style.DRIVE, ylabel="Shannon entropy $h$ (bits)", xlim=(0, STRONGEST))
    rows = []
    for branch in sweep:
        for scheme in along(branch):
            row = {"scheme": branch.name, "epsilon": scheme.system.epsilon, "entropy": scheme.entropy}
            rows.append(row | {"C": scheme.C, "unstable_stages": int((~scheme.stable_stages).sum())})
    return rows


def _one_trajectory(figure: Figure, waits: Sequence[float], windows: list[tuple[float, float]]) -> Rows:
    """Figs. 3 and 4: the trajectory of nu- with these waits from the paper's initial state, at ε = 0.1."""
    scheme = schemes_at(0.1)["nu-"]
    start = -1.09 * scheme.states[_UNSTABLE] + 0.5 * scheme.other_states[_UNSTABLE]
    trajectory = replay(scheme, waits, initial=start, stage=_UNSTABLE)
    panels = figure.subplots(1, len(windows), sharey=True, squeeze=False)[0]
    rows = []
    for ax, window in zip(panels, windows, strict=True):
        rows += _window(ax, trajectory, *window)
    panels[0].set_ylabel("fidelity $F$")
    return rows


def _window(ax: Axes, trajectory: Trajectory, start: float, end: float) -> Rows:
    clicks = trajectory.time[(start < trajectory.time) & (trajectory.time < end)]
    times = np.unique(np.concatenate([np.linspace(start, end, 200), clicks, np.nextafter(clicks, 0)]))
    fidelity, counts = trajectory.fidelity(times), np.searchsorted(trajectory.time, times, side="right")
    stages = np.append(trajectory.initial_stage, trajectory.stage)[counts]
    ax.plot(times, fidelity, color=style.BLUE, label="fidelity", zorder=3)
    whole = ax.get_xaxis_transform()
    ax.vlines(clicks, 0, 1, transform=whole, color=style.GREEN, linewidth=1, linestyle="--", label="click")
    unstable = stages == _UNSTABLE
    ax.fill_between(times, 0, 1, unstable, transform=whole, color=style.PALE, label="unstable stage")
    ax.set(xlim=(start, end), xlabel=r"time $t$ ($1/\gamma$)")
    return [
        {"time": time, "fidelity": value, "clicks": count, "stage": stage}
        for time, value, count, stage in zip(times, fidelity, counts, stages, strict=True)
    ]


def _one_rate(figure: Figure, points: list[Point], quantity: str) -> Rows:
    """Figs. 6 and 7. Most error bars are smaller than the markers, so a second panel has the residuals."""
    top, bottom = style.two_panels(figure)
    figure.set_size_inches(5.6, 4.8)
    rows = _draw_rate(top, points, quantity)
    top.set(xlabel="", ylabel=LABELS[quantity] + r" ($\gamma$)" * (quantity != "C"))
    bottom.axhline(0, color=style.BLACK, linewidth=0.8)
    look: dict[str, Any] = _DOTS | {"capsize": 0}
    keys = "epsilon", "measured", "stderr", "exact"
    for n, name in enumerate(NAMES):
        drawn = [row for row in rows if row["scheme"] == name and row.get("measured") is not None]
        epsilon, value, stderr, exact = (np.array([row[key] for row in drawn]) for key in keys)
        look.update(fmt=style.marker(n), color=style.SCHEME_COLOURS[name])
        bottom.errorbar(epsilon + 0.003 * (n - 1), 100 * (value / exact - 1), 100 * stderr / exact, **look)
    bottom.set_yscale("symlog", linthresh=1)
    limit = 2 * max(*np.abs(bottom.get_ylim()), 10)
    bottom.set_yticks([-10, -1, 0, 1, 10], ["−10", "−1", "0", "1", "10"])
    bottom.set(xlabel=style.DRIVE, ylabel="residual (%)", ylim=(-limit, limit))
    figure.align_ylabels()
    return rows


def _initial_rates(figure: Figure, points: list[Point]) -> Rows:
    """A figure that the paper lacks: R1 against the drive, from each of the `STARTS`."""
    figure.set_size_inches(8.0, 6.0)
    rows, panels = [], figure.subplots(2, 2, sharex=True, sharey=True)
    for ax, (start, label) in zip(panels.flat, STARTS.items(), strict=True):
        rows += _draw_rate(ax, points, "R1", start)
        ax.set(title=f"from {label}", ylabel=LABELS["R1"] + r" ($\gamma$)")
        ax.label_outer()
    return rows


def _three_rates(figure: Figure, points: list[Point]) -> Rows:
    """A second one: R beside the two rates of convergence in time."""
    figure.set_size_inches(9.0, 3.8)
    titles = {
        "R": r"$R$: $-\ln C$ over the mean cycle time",
        "mean_rate": r"mean rate: slope of $-\ln\langle 1-F\,\rangle$",
        "typical_rate": r"typical rate: slope of $-\langle\ln(1-F\,)\rangle$",
    }
    rows = []
    for ax, (quantity, title) in zip(figure.subplots(1, 3, sharey=True), titles.items(), strict=True):
        rows += _draw_rate(ax, points, quantity)
        ax.set(title=title, ylabel=r"rate ($\gamma$)")
        ax.label_outer()
    return rows


def _draw_rate(ax: Axes, points: list[Point], quantity: str, start: str = "excited") -> Rows:
    rows: Rows = []
    for n, name in enumerate(NAMES):
        schemes, color = along(smooth_sweep(2)[name]), style.SCHEME_COLOURS[name]
        drives = np.array([scheme.system.epsilon for scheme in schemes])
        curve = [scheme.R1(start) if quantity == "R1" else getattr(scheme, quantity) for scheme in schemes]
        own = [p for p in points if (p.quantity, p.scheme, p.initial) == (quantity, name, start)]
        kept = [(p.epsilon, p.rate.value, p.rate.stderr) for p in own if not p.left_out]
        epsilon, value, stderr = np.reshape(kept, (-1, 3)).T
        ax.plot(drives, curve, color=color, label=style.scheme_label(name))
        ax.errorbar(epsilon, value, stderr, fmt=style.marker(n), color=color, **_DOTS)

        key = {"quantity": quantity, "scheme": name, "initial": start}
        rows += [key | {"epsilon": x, "exact": y} for x, y in zip(drives, curve, strict=True)]
        for p in own:
            measured, error = (None, None) if p.left_out else (p.rate.value, p.rate.stderr)
            found = {"epsilon": p.epsilon, "exact": p.rate.predicted, "measured": measured, "stderr": error}
            rows.append(key | found | {"seed": p.seed, "left_out": p.left_out})
    ax.errorbar([], [], [], fmt="o", color=style.BLACK, label=_MEASURED, **_DOTS)
    ax.set(xlabel=style.DRIVE, xlim=(0, STRONGEST))
    return rows


FIGURES: dict[str, Callable[[Figure, list[Point]], Rows]] = {
    "fig02": lambda figure, _: _two_states(figure),
    "fig03": lambda figure, _: _one_trajectory(figure, *_ATYPICAL),
    "fig04": lambda figure, _: _one_trajectory(figure, *_TYPICAL),
    "fig05": lambda figure, _: _two_state_entropy(figure),
    "fig06": lambda figure, points: _one_rate(figure, points, "C"),
    "fig07": lambda figure, points: _one_rate(figure, points, "R"),
    "fig08": lambda figure, _: _jump_bounds(figure),
    "fig09": lambda figure, _: three_states(figure, 0.27),
    "fig10": lambda figure, _: three_states(figure, 0.23),
    "fig11": lambda figure, _: three_states(figure, 0.18),
    "fig12": lambda figure, _: _three_state_entropy(figure),
    "initial_rates": _initial_rates,
    "three_rates": _three_rates,
}
ON_BLOCH_SPHERES = ("fig02", "fig09", "fig10", "fig11")  # each of their panels keeps its own legend
