"""The measured mean infidelity against its prediction, and its spread over the trajectories."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from trajsim.errors import InputError
from trajsim.inputs.arrays import as_real
from trajsim.inputs.tolerances import ROUNDING, SQUARED_ROUNDING
from trajsim.plots import style
from trajsim.plots.single import first_trajectories
from trajsim.results.estimates import Comparison
from trajsim.run import Run, data_of
from trajsim.tracking.between_events import Recording

_MOST_SIGMAS = 50.0  # a larger residual is drawn at this height
_LOG_ZERO = np.log(SQUARED_ROUNDING)  # unless the machine is closed, a smaller infidelity is rounding
_FEWEST, _MOST = 2000, 10_000  # trajectories for quantiles, by default. The first leaves 20 beyond 99%
_ENOUGH_EVENTS = 2_000_000  # among those trajectories, which bounds the time that a plot takes
_TIMES = 201  # at which quantiles are taken on the time clock
_USUAL_THRESHOLD = 1e-6
_NEARLY_ALL = 0.99
_DEEPER = 4  # the axis of quantiles spans at most so many times the decades that mean and threshold need
_BANDS = {(0.01, _NEARLY_ALL): 0.15, (0.25, 0.75): 0.4}  # the quantiles at the edges, and the opacity


def infidelity(
    run: Run, *, label: str | None = None, color: str = style.BLUE, ax: Axes | None = None
) -> Axes:
    """The mean infidelity with its standard error, over the exact prediction, on a logarithmic axis.

    Unresolved points are hollow and have no error bar, and points that fail the check are crosses.
    A triangle on the lower edge is a point that is zero, or too far below the prediction to show.

    Args:
        run: A run of a monitor with targets.
        label: Its name in the legend, to tell several runs on one `ax` apart.
        color: The colour of its points.
        ax: The axes to draw on, which are returned. By default a new figure.

    Examples:
        >>> import trajsim as ts
        >>> from trajsim import plots
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> run = ts.simulate(half, trajectories=10_000, cycles=2, seed=1)
        >>> plots.infidelity(run).figure.savefig("half.png")
    """
    check, ax = _check_of(run), style.axes(ax)
    x, measured, predicted = style.clock(ax, run), run.log_infidelity, run.log_predicted
    if not data_of(run).machine.closed:
        measured[measured < _LOG_ZERO] = predicted[predicted < _LOG_ZERO] = -np.inf
    ax.set_ylabel(r"mean infidelity $\langle 1-F\,\rangle$")
    name = "measured" if label is None else label
    line: dict[str, Any] = {"color": style.BLACK, "linewidth": 1, "label": "predicted", "zorder": 2.5}

    if not (np.isfinite(measured).any() or np.isfinite(predicted).any()):
        ax.plot(x, np.exp(predicted), **line)
        ax.plot(x, np.exp(measured), label=name, **style.dots(len(x), color))
        style.notice_on_target(ax)
        style.legend(ax)
        return ax

    axis = style.LogAxis(ax, *_range(measured, predicted, check.resolved))
    if not np.isnan(predicted).all():
        ax.plot(x, axis.place(predicted), marker="_" if len(np.unique(x)) < 3 else "", markersize=16, **line)
    below = measured < axis.floor
    y = axis.place(np.maximum(measured, axis.floor))
    for members, text, look in style.by_outcome(check.resolved, check.failed, len(x), name, color):
        if (shown := members & ~below).any():
            ax.plot(x[shown], y[shown], label=text, **look)
        if (shown := members & below).any():
            edge: dict[str, Any] = {"marker": "v", "clip_on": False, "label": f"{text}: 0 or below the axis"}
            ax.plot(x[shown], y[shown], **look | edge)

    shown, spread = check.resolved & ~below, np.nan_to_num(run.relative_stderr)
    low, high = (axis.place(measured + np.log(np.maximum(1 + sign * spread, ROUNDING))) for sign in (-1, 1))
    ax.vlines(x[shown], low[shown], high[shown], color=color, linewidth=1)
    style.legend(ax)
    return ax


def residuals(run: Run, *, ax: Axes | None = None) -> Axes:
    """Measured minus predicted infidelity, in standard errors. Unresolved stretches are shaded and empty.

    A triangle is a point that is more than 50 standard errors off.

    Args:
        run: A run of a monitor with targets.
        ax: The axes to draw on, which are returned. By default a new figure.
    """
    check, ax = _check_of(run), style.axes(ax)
    x = style.clock(ax, run)
    sigmas = np.clip(check.deviation, -_MOST_SIGMAS, _MOST_SIGMAS)
    ax.axhline(0, color=style.BLACK, linewidth=1)
    label = r"$\pm 2\sigma$ (standard errors)"
    for side in (-2, 2):
        ax.axhline(side, color=style.GREY, linewidth=0.7, linestyle=":", label=label)
    _shade(ax, x, ~check.resolved)

    if (shown := check.resolved & ~check.failed).any():
        ax.plot(x[shown], sigmas[shown], label="measured", **style.dots(len(x), style.BLUE))
    for side, symbol in enumerate("vX^", start=-1):
        if (shown := check.failed & (np.trunc(sigmas / _MOST_SIGMAS) == side)).any():
            text = rf"fails by over ${_MOST_SIGMAS:g}\sigma$" if side else style.FAILED
            ax.plot(x[shown], sigmas[shown], label=text, **style.crosses(len(x), symbol))
    limit = 1.2 * np.nanmax(abs(sigmas[check.resolved | check.failed]), initial=3.0)
    ax.set_ylim(-limit, limit)
    ax.set_ylabel(r"residual ($\sigma$)")
    style.legend(ax)
    return ax


def _check_of(run: Run) -> Comparison:
    """The verdict on a run's infidelity. Anything that has none is refused."""
    style.require(run, "run", Run)
    if run.scheme.targets is None:
        raise InputError("the run's monitor has no targets, so there is no infidelity. Plot its observables")
    return run.check().means["infidelity"]


def _range(measured: np.ndarray, predicted: np.ndarray, resolved: np.ndarray) -> tuple[float, float]:
    """The limits of the axis. Unresolved points lower it by a third at most, so that the rest is legible."""
    everything, trusted = np.append(predicted, measured), np.append(predicted, measured[resolved])
    everything, trusted = everything[np.isfinite(everything)], trusted[np.isfinite(trusted)]
    low, high = (trusted if len(trusted) else everything).min(), everything.max()
    return everything[everything >= low - max((high - low) / 3, 2.0)].min(), high


def _shade(ax: Axes, x: np.ndarray, mask: np.ndarray) -> None:
    """Shade the axis around each point of `mask`, halfway to its neighbours."""
    if mask.any():
        edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        stretches = edges[np.flatnonzero(np.diff(mask, prepend=False, append=False))].reshape(-1, 2)
        bars = [(first, last - first) for first, last in stretches]
        look: dict[str, Any] = {"color": style.PALE, "zorder": 0, "label": "unresolved: no residual"}
        ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), **look)
        ax.update_datalim([(x[0], 0), (x[-1], 0)])
        ax.autoscale_view(scaley=False)


def quantiles(
    run: Run, *, threshold: float | None = None, count: int | None = None, ax: Axes | None = None
) -> Axes:
    """The median and bands of the infidelity of single trajectories, beside its mean.

    A vertical line marks the time, or the number of clicks, from which 99% of the trajectories are below
    `threshold`. They need not be the same 99% all along.

    Args:
        run: A run of a monitor with targets. Under splitting the quantiles are those of plain trajectories.
        threshold: The infidelity that counts as converged. The default is 1e-6 or, if the run does not get
            there, the smallest power of ten that it does get to.
        count: How many trajectories to use. By default those that were kept, but at least 2,000 and at most
            10,000. Others are replayed. No more are used than hold two million events.
        ax: The axes to draw on, which are returned. By default a new figure.
    """
    check = _check_of(run)
    if threshold is not None and not 0 < (threshold := as_real(threshold, "threshold")) < 1:
        raise InputError(f"threshold must be an infidelity between 0 and 1, but got {threshold:g}")
    count = min(max(len(run.records), _FEWEST), _MOST) if count is None else count
    sample = first_trajectories(run, count, _ENOUGH_EVENTS)
    ax = style.axes(ax)
    points = x = style.clock(ax, run)
    if run.times is None:
        logs = _after_clicks(sample)
    else:
        times = np.linspace(0, run.times[-1], _TIMES)
        x, logs = times * style.time_unit(run.scheme.system)[0], sample.log_infidelity(times)
    shares = [0.5, *(share for band in _BANDS for share in band)]
    curves = dict(zip(shares, np.quantile(logs, shares, axis=0, method="inverted_cdf"), strict=True))
    ax.set_ylabel("infidelity $1-F$")

    shown = np.concatenate([curves[0.25], curves[0.5], curves[_NEARLY_ALL], run.log_predicted])
    at_start = np.concatenate([x, x, x, points]) == 0  # where a start on target leaves only rounding
    off_target = np.isfinite(shown) & (~at_start | (shown > math.log(SQUARED_ROUNDING)))
    if not len(later := shown[off_target]):
        style.notice_on_target(ax)
        return ax
    log_threshold = _reached(curves[_NEARLY_ALL][-1]) if threshold is None else math.log(threshold)
    needed = np.min(run.log_predicted, where=np.isfinite(run.log_predicted), initial=log_threshold)
    lowest = min(max(later.min(), _DEEPER * needed), log_threshold)
    axis = style.LogAxis(ax, lowest, max(np.nanmax(shown), log_threshold))
    heights = {share: axis.place(np.maximum(curve, 2 * axis.floor)) for share, curve in curves.items()}
    ax.plot(x, heights[0.5], color=style.BLUE, label=f"median of {len(logs):,} trajectories")
    for (low, high), alpha in _BANDS.items():
        label = f"{low:.0%} to {high:.0%}"
        ax.fill_between(x, heights[low], heights[high], color=style.SKY, alpha=alpha, lw=0, label=label)
    ax.plot(x, heights[_NEARLY_ALL], color=style.BLUE, linewidth=0.6)

    if not np.isnan(run.log_predicted).all():
        ax.plot(points, axis.place(run.log_predicted), color=style.BLACK, linewidth=1, label="exact mean")
    outcomes = style.by_outcome(check.resolved, check.failed, len(points), "measured mean", style.ORANGE)
    for chosen, label, look in outcomes:
        if chosen.any():
            ax.plot(points[chosen], axis.place(run.log_infidelity[chosen]), label=label, **look)
    _mark_convergence(ax, axis, run, x, curves[_NEARLY_ALL], log_threshold)
    style.legend(ax)
    return ax


def _after_clicks(sample: Recording) -> np.ndarray:
    """(N, clicks + 1), the log infidelities at the points of the jump clock."""
    first, columns = sample.log_infidelity([0]), sample.columns
    return np.hstack([first, columns["log_infidelity_after"][columns["detected"]].reshape(len(first), -1)])


def _reached(log_final: float) -> float:
    """ln of the default threshold, for a run whose 99% quantile ends here."""
    exponent = math.ceil(max(log_final / math.log(10), round(math.log10(_USUAL_THRESHOLD))))
    return min(exponent, -1) * math.log(10)


def _mark_convergence(
    ax: Axes, axis: style.LogAxis, run: Run, x: np.ndarray, upper: np.ndarray, log_threshold: float
) -> None:
    """Lines at the threshold, and at the point from which the `upper` quantile stays below it."""
    first = int(np.flatnonzero(upper > log_threshold).max(initial=-1)) + 1
    goal = f"{_NEARLY_ALL:.0%} below {math.exp(log_threshold):.3g}".replace("e-0", "e-")
    if first == len(x):
        label = f"{goal}: not within this run"
    else:
        label = f"{goal} from " + (f"click {first}" if run.times is None else f"$t$ = {x[first]:.3g}")
        ax.axvline(x[first], color=style.GREEN, linewidth=1, linestyle="--")
    height = float(axis.place(np.array(log_threshold)))
    ax.axhline(height, color=style.GREEN, linewidth=1, linestyle="--", label=label)
