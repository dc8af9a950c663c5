"""Plots of single trajectories: their infidelity, events and populations. Those not kept are replayed."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.arrays import as_count, as_real
from trajsim.physics.wiring import SAME_TIME
from trajsim.plots import style
from trajsim.run import Run, data_of
from trajsim.sampling.event_log import record_trajectories
from trajsim.sampling.plan import make_plan
from trajsim.sampling.spec import STREAM
from trajsim.tracking.between_events import Recording
from trajsim.tracking.trajectories import Trajectory

_DEFAULT_COUNT = 4  # of trajectories
_DEFAULT_EVENTS, _POPULATION_EVENTS = 100, 1000  # after which a picture ends by default
_POINTS = 150  # of a curve, besides those that resolve its waits
_POPULATION_POINTS = 1500  # about one for each pixel
_CLICKS = (1.1, 1.4)  # the heights between which they are drawn above the populations
_EVENT_LOOKS: dict[str, dict[str, Any]] = {
    "click": {"marker": "o", "markersize": 4, "linestyle": ""},
    "hidden event": {"marker": "x", "markersize": 5, "linestyle": ""},
    "timeout": {"marker": "|", "markersize": 6, "linestyle": ""},
}


def trajectories(
    source: Run | Trajectory,
    indices: Iterable[int] | int | None = None,
    *,
    until: float | None = None,
    fidelity: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The infidelity of single trajectories on a logarithmic axis, or their `fidelity` on a linear one.

    Dots are clicks, crosses are hidden events and strokes are timeouts.

    Args:
        source: A run of a monitor with targets, or one Trajectory.
        indices: Which trajectories of a run, kept or not. By default the first four.
        until: The time at which the picture ends, in the model's units. By default after at most 100 events.
        fidelity: Whether to draw the fidelity instead.
        ax: The axes to draw on, which are returned. By default a new figure.
    """
    chosen = _choose(source, indices)
    end, factor, label = _time_axis(source, chosen.values(), until)
    grids = [_sampling_times(trajectory, end, _POINTS) for trajectory in chosen.values()]
    curves = [one.log_infidelity(times) for one, times in zip(chosen.values(), grids, strict=True)]
    ax = style.axes(ax)
    ax.set(xlabel=label, ylabel="fidelity $F$" if fidelity else "infidelity $1-F$")

    # A curve that starts on target rises from nothing, so its first moments do not set the lower limit.
    times, logs = np.concatenate(grids), np.concatenate(curves)
    settled = logs[np.isfinite(logs) & (times >= times.max() / 300)]
    axis = style.LogAxis(ax, settled.min(), logs.max()) if len(settled) and not fidelity else None
    if not (fidelity or axis):
        style.notice_on_target(ax)

    def height(logs: np.ndarray) -> np.ndarray:
        if axis:
            return axis.place(np.maximum(logs, axis.floor))
        return -np.expm1(logs) if fidelity else np.exp(logs)

    for n, (name, times, logs) in enumerate(zip(chosen, grids, curves, strict=True)):
        ax.plot(times * factor, height(logs), color=style.colour(n), lw=1.2, label=f"trajectory {name}")
    for n, trajectory in enumerate(chosen.values()):
        _mark_events(ax, trajectory, height(trajectory.log_infidelity_after), end, factor, style.colour(n))
    style.legend(ax)
    return ax


def clicks(
    source: Run | Trajectory,
    indices: Iterable[int] | int | None = None,
    *,
    until: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The events of single trajectories, one row each. It needs no targets.

    Dots are clicks, crosses are hidden events and strokes are timeouts.

    Args:
        source: A run, or one Trajectory.
        indices: Which trajectories of a run, kept or not. By default the first four.
        until: The time at which the picture ends, in the model's units. By default after at most 100 events.
        ax: The axes to draw on, which are returned. By default a new figure.
    """
    chosen = _choose(source, indices)
    end, factor, label = _time_axis(source, chosen.values(), until)
    ax = style.axes(ax)
    for n, trajectory in enumerate(chosen.values()):
        ax.hlines(n, 0, min(end, trajectory.end) * factor, color=style.colour(n), linewidth=0.6)
        _mark_events(ax, trajectory, np.full(len(trajectory.time), n), end, factor, style.colour(n))
    stride = math.ceil(len(chosen) / 12)
    ax.set_yticks(range(0, len(chosen), stride), list(chosen)[::stride])
    ax.set(xlabel=label, ylabel="trajectory", ylim=(len(chosen) - 0.3, -0.7))
    style.legend(ax)
    return ax


def populations(
    source: Run | Trajectory, index: int | None = None, *, until: float | None = None, ax: Axes | None = None
) -> Axes:
    """The populations of the levels along one trajectory, stacked, with a tick above for each click.

    Args:
        source: A run of any number of levels, or one Trajectory.
        index: Which trajectory of a run, kept or not. By default the first.
        until: The time at which the picture ends, in the model's units. By default after at most 1000 events.
        ax: The axes to draw on, which are returned. By default a new figure.
    """
    index = 0 if index is None and isinstance(source, Run) else index
    (trajectory,) = _choose(source, None if index is None else [index], "index").values()
    end, factor, label = _time_axis(source, [trajectory], until, _POPULATION_EVENTS)
    ax = style.axes(ax, (6.4, 2.8))
    times = _sampling_times(trajectory, end, _POPULATION_POINTS)
    weights = abs(trajectory.state_at(times).T) ** 2

    levels = len(weights)
    few = levels < style.DISTINCT
    colors = [style.colour(n) if few else colormaps["viridis"](n / (levels - 1)) for n in range(levels)]
    named = np.linspace(0, levels - 1, min(levels, style.DISTINCT - 1)).round()
    labels = [f"level {n}" if n in named else "_unnamed" for n in range(levels)]
    ax.stackplot(times * factor, weights, colors=colors, labels=labels, linewidth=0)
    clicks = trajectory.time[trajectory.detected & (trajectory.time <= end)]
    ax.vlines(clicks * factor, *_CLICKS, color=style.BLACK, linewidth=0.5)
    ax.set_yticks([0, 0.5, 1, sum(_CLICKS) / 2], ["0", "0.5", "1", "clicks"])
    ax.set(xlabel=label, ylabel="population", ylim=(0, _CLICKS[1] + 0.04))
    ax.margins(x=0)
    style.legend(ax, **style.BESIDE)
    return ax


def first_trajectories(run: Run, count: int, events: int) -> Recording:
    """The first `count` of a run, or as many of them as hold about so many events.

    A run with the random numbers of another release gives only those that it has kept, if there are any.
    """
    data, count = data_of(run), min(as_count(count, "count", 1, limits.TRAJECTORIES), run.trajectories)
    spec = data.spec
    kept = Recording(data.columns, data.machine, spec.stage, spec.grid[-1] if spec.timed else None)
    count = min(count, int(np.searchsorted(kept.offsets, events))) if kept.offsets[-1] >= events else count
    if count <= data.kept or (data.kept and spec.stream != STREAM):
        return kept.part(0, min(count, data.kept))
    plan = make_plan(replace(spec, estimator="plain"))
    count = min(count, max(int(events / (plan.events + 1)), 1))
    return replace(kept, columns=record_trajectories(plan, range(count)))


def _sampling_times(trajectory: Trajectory, end: float, points: int) -> np.ndarray:
    """So many even times up to `end`, and others that resolve every wait and both sides of each event."""
    end = min(end, trajectory.end)
    events = trajectory.time[trajectory.time <= end]
    edges = np.concatenate([[0], events, [end]])
    shares = np.linspace(0, 1, max(2 * points // len(edges), 4))[:-1] ** 3  # most change comes early
    within = edges[:-1, None] + np.diff(edges)[:, None] * shares
    just_before = events * (1 - 2 * SAME_TIME)
    return np.unique(np.concatenate([np.linspace(0, end, points), within.ravel(), just_before, edges]))


def _choose(source: Run | Trajectory, indices: Any, name: str = "indices") -> dict[str, Trajectory]:
    """The trajectories that the argument `name` picks, by their labels."""
    style.require(source, "source", Run, Trajectory)
    if isinstance(source, Trajectory):
        if indices is not None:
            raise InputError(f"{name} picks from a Run, but source is one Trajectory. Leave it out")
        return {"": source}
    if indices is None:
        indices = range(min(_DEFAULT_COUNT, source.trajectories))
    listed = indices if np.iterable(indices) else [indices]
    numbers = [as_count(index, name, 0, source.trajectories - 1) for index in listed]
    if not numbers:
        raise InputError("there is no trajectory to draw. Give at least one in indices")
    return {str(n): source.records[n] if n < len(source.records) else source.trajectory(n) for n in numbers}


def _time_axis(
    source: Run | Trajectory, chosen: Collection[Trajectory], until: float | None, most: int = _DEFAULT_EVENTS
) -> tuple[float, float, str]:
    """Its end, the factor from times to places, and its label.

    It ends at `until`, or by default as soon as one of the trajectories has had the `most` events.
    """
    factor, unit = style.time_unit(source.scheme.system) if isinstance(source, Run) else (1.0, "model units")
    label = f"time $t$ ({unit})"
    if until is None:
        end = min((float(one.time[most - 1]) for one in chosen if len(one.time) > most), default=math.inf)
        if end < (whole := max(one.end for one in chosen)):
            label += f"; the record goes on to {whole * factor:.4g}"
    elif not (end := as_real(until, "until")) > 0:
        raise InputError(f"until must be a positive time, but got {end:g}")
    return end, factor, label


def _mark_events(
    ax: Axes, trajectory: Trajectory, heights: np.ndarray, end: float, factor: float, color: str
) -> None:
    timed_out = np.array(trajectory.channel_names)[trajectory.channel] == "timeout"
    kinds = trajectory.detected, ~trajectory.detected & ~timed_out, timed_out
    for members, (name, look) in zip(kinds, _EVENT_LOOKS.items(), strict=True):
        if (shown := members & (trajectory.time <= end)).any():
            ax.plot(trajectory.time[shown] * factor, heights[shown], color=color, clip_on=False, **look)
            ax.plot([], [], color=style.BLACK, label=name, **look)
