"""From a function of time to a Coefficient, which follows it to about ten digits.

Pieces are halved until a polynomial fits. That alone could step over a narrow pulse, so the function is
scanned first, and the polynomials must also pass through what the scan has found.
"""

import cmath
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.arrays import allowed_error, shown
from trajsim.inputs.tolerances import RECOMPUTED, ROUNDING
from trajsim.physics.model.coefficients import Coefficient, compact

_SCANNED, _SCANNED_ONE_BY_ONE = 2**20, 2**17  # intervals: some hundredths of a second either way
_SPARSE = 1024  # of the scanned values, one in so many is checked even where nothing seems to happen
_ZOOMS, _ZOOM_POINTS, _MOST_SPIKES = 3, 257, 4096
_STANDS_OUT = 1e3  # a spike is so many times rougher than the function is a few scanned points away
_DEGREE = 8
# Chebyshev's points, the ends among them. A polynomial is fitted to every second one, and tested on the rest.
_NODES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2 * _DEGREE + 1))
_FIT = np.linalg.inv(polynomial.polyvander(_NODES[::2], _DEGREE)).T
_TEST = polynomial.polyvander(_NODES, _DEGREE).T
# Around a jump or a kink, pieces halve again and again: so many neighbours span so many times the least.
_NEIGHBOURS, _SINGULAR = 32, 2.0**22

Function = Callable[[np.ndarray], np.ndarray]
_Samples = tuple[np.ndarray, np.ndarray]  # times in order, and the values at them


def value_at(function: Callable[[Any], Any], time: float, name: str) -> complex:
    """One value of a user's function. What goes wrong in it is reported with the time."""
    try:
        value = function(time)
    except Exception as error:
        advice = ". Bind its args, as QobjEvo(H, args=...) does" * isinstance(error, KeyError)
        raise InputError(
            f"{name} fails at t = {time:g} with {type(error).__name__}: {error}{advice}"
        ) from error
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, str) and cmath.isfinite(number := complex(np.asarray(value).item())):
            return number
    raise InputError(f"{name} must give a finite number, but gives {shown(value)} at t = {time:g}")


def _for_arrays(function: Callable[[Any], Any], end: float, name: str) -> tuple[Function, bool]:
    """The function for an array of times, and whether it takes one itself."""
    trial, takes_arrays = np.linspace(0, end, 7), False
    expected = [value_at(function, time, name) for time in trial.tolist()]
    if expected != [value_at(function, time, name) for time in trial.tolist()]:
        raise InputError(f"{name} gives two values for one time. Give noise as samples (times, values)")
    with suppress(Exception):  # a function that is written for one time can raise anything
        found = function(trial)
        takes_arrays = np.shape(found) == trial.shape and np.allclose(found, expected, RECOMPUTED, 0)

    def evaluate(times: np.ndarray) -> np.ndarray:
        suspects = []
        with suppress(Exception):  # the slow way below then finds the time and the cause
            flat = times.flatten()
            values = np.asarray(function(flat) if takes_arrays else list(map(function, flat.tolist())))
            if values.dtype.kind in "biufc" and np.isfinite(values).all():
                return values.astype(np.result_type(values, float), copy=False).reshape(times.shape)
            suspects = times.ravel()[~np.isfinite(values)][:1].tolist()
        for time in suspects:
            value_at(function, time, name)
        return np.reshape([value_at(function, time, name) for time in times.ravel().tolist()], times.shape)

    return evaluate, takes_arrays


def _scan(function: Function, end: float, intervals: int) -> tuple[_Samples, float]:
    """The samples that a table has to match, and the mean of |f|.

    A spike of any size is scanned again more finely, since it may be the far tail of a narrow pulse.
    """
    times, kept, mean = np.linspace(0, end, intervals + 1)[None], [], 0.0
    for _ in range(_ZOOMS + 1):
        values = function(times)
        sizes, roughness = abs(values), np.pad(abs(np.diff(values, 4)), ((0, 0), (2, 2)))
        mean += sizes.sum(axis=1) @ (times[:, 1] - times[:, 0]) / end
        keep = roughness > RECOMPUTED * mean
        keep[:, ::_SPARSE] = True
        kept.append((times[keep], values[keep]))
        around = np.pad(roughness, ((0, 0), (8, 8)))
        row, at = np.nonzero(roughness > _STANDS_OUT * (around[:, :-16] + around[:, 16:] + ROUNDING * sizes))
        peak = roughness[row, at] >= np.maximum(around[row, at + 7], around[row, at + 9])
        if not 0 < peak.sum() <= _MOST_SPIKES:
            break
        row, at = row[peak], at[peak]
        times = np.linspace(times[row, at - 2], times[row, at + 2], _ZOOM_POINTS, axis=1)
    times, values = map(np.concatenate, zip(*kept, strict=True))
    return (times[order := np.argsort(times)], values[order]), mean


def _bisect(function: Function, edges: np.ndarray, known: _Samples, mean: float, name: str) -> _Samples:
    """Halve the pieces between these edges until each fits. Returns the new edges, and the polynomials."""
    (times, expected), starts, stops, done = known, edges[:-1], edges[1:], []
    tolerance = allowed_error(expected.astype(complex), RECOMPUTED)
    while len(starts):
        widths = stops - starts
        nodes = np.minimum(starts[:, None] + widths[:, None] * (1 + _NODES) / 2, stops[:, None])
        values = function(nodes)
        changes = values - values[:, _DEGREE, None]
        powers = changes[:, ::2] @ _FIT
        # The rounding of the time itself blurs a steep function, which also ends the search for a jump.
        blur = ROUNDING * (stops + ROUNDING * edges[-1]) / widths
        allowed = tolerance * (abs(values).max(axis=1) + mean) + blur * abs(changes).max(axis=1)
        fits = abs(powers @ _TEST - changes).max(axis=1) <= allowed
        powers[:, 0] = values[:, _DEGREE]

        piece = (np.searchsorted(starts, times, "right") - 1).clip(0)
        tested = (times > starts[piece]) & (times < stops[piece]) & fits[piece]
        at = piece[tested]
        found = polynomial.polyval(2 * (times[tested] - starts[at]) / widths[at] - 1, powers[at].T, False)
        fits[at[abs(found - expected[tested]) > 2 * allowed[at]]] = False
        fits |= blur > 1
        times, expected = times[~fits[piece]], expected[~fits[piece]]

        done.append((starts[fits], powers[fits]))
        starts, middles, stops = starts[~fits], nodes[~fits, _DEGREE], stops[~fits]
        starts, stops = np.sort(np.append(starts, middles)), np.sort(np.append(middles, stops))
        if len(starts) + sum(len(part) for part, _ in done) > limits.PIECES:
            raise InputError(
                f"{name} is too rough to follow up to t = {edges[-1]:g} in {limits.PIECES:,} pieces, which "
                "is the limit. Give noise as samples (times, values), a pulse train with a period, and a "
                "fast carrier in the frame that rotates with it"
            )
    starts, powers = map(np.concatenate, zip(*done, strict=True))
    return np.append(np.sort(starts), edges[-1]), powers[np.argsort(starts)]


def _singular(edges: np.ndarray) -> np.ndarray:
    """The tiny pieces that hold a jump or a kink."""
    widths, near = np.diff(edges), np.arange(len(edges) - 1)[:, None] + [-_NEIGHBOURS, _NEIGHBOURS + 1]
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(widths, _NEIGHBOURS, "edge"), 2 * _NEIGHBOURS + 1
    )
    spans = np.diff(edges[near.clip(0, len(widths))])[:, 0]
    return np.flatnonzero((widths < 1.5 * windows.min(axis=1)) & (spans > _SINGULAR * widths))


def _roundest(low: float, high: float) -> float:
    """The number of fewest digits in an interval. A jump at t = 0.3 is thus found to be just there."""
    short = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(time for time in short if low <= time <= high)


@np.errstate(all="ignore")
def tabulate(given: Callable[[Any], Any], end: float, name: str) -> Coefficient:
    """The table of a function from t = 0 to `end`."""
    function, takes_arrays = _for_arrays(given, end, name)
    known, mean = _scan(function, end, _SCANNED if takes_arrays else _SCANNED_ONE_BY_ONE)
    edges, powers = _bisect(function, np.array([0, end]), known, mean, name)
    if len(tiny := _singular(edges)):
        # Begin again from those places, so that no run of ever smaller pieces leads up to them.
        lows, highs = edges[np.setdiff1d(tiny, tiny + 1)], edges[np.setdiff1d(tiny + 1, tiny)]
        edges, powers = _bisect(function, np.unique([0, end, *lows, *highs]), known, mean, name)
        gap = (np.searchsorted(lows, edges[:-1], "right") - 1).clip(0)
        inside = (edges[:-1] >= lows[gap]) & (edges[:-1] < highs[gap])
        starts, widths, powers = edges[:-1][~inside, None], np.diff(edges)[~inside, None], powers[~inside]
        edges[np.searchsorted(edges, highs)] = list(map(_roundest, lows, highs))
        edges = np.r_[0, edges[:-1][~inside][1:], end]
        # The polynomials on either side now reach up to the very place.
        moved = (2 * (edges[:-1, None] - starts) + np.diff(edges)[:, None] * (1 + _NODES[::2])) / widths - 1
        changes = moved * polynomial.polyval(moved.T, powers.T[1:, None], False).T
        powers = changes @ _FIT + powers * np.eye(1, _DEGREE + 1)
    return compact(edges, powers)
