"""The five convergence rates of a run, each with its error or with the reason why it is withheld.

They are made of slopes of the run's measured curves. Statistical errors come from the jackknife over its
groups (Quenouille, "Notes on bias in estimation"). A sample that lacks its rare trajectories looks too tame,
so no error is less than the model expects.
"""

import math
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from trajsim.errors import InputError
from trajsim.inputs.tolerances import PRINTED, RECOMPUTED, ROUNDING
from trajsim.physics.exact.prediction import exact_means
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.schemes.scheme import Scheme
from trajsim.physics.schemes.stability import slowest_decay
from trajsim.rates.rate_types import NAMES, Rate, Rates
from trajsim.rates.transients import Decay, Transients, Window, best_window, locks_on, spans
from trajsim.results.estimates import jackknife, leave_one_out
from trajsim.results.summary import RunData
from trajsim.sampling.spec import Spec

# A rate whose error is above this share of its size cannot be told from zero at three standard errors.
_WIDEST = 1 / 3
# A slope whose systematic error is above this share is not yet the late-time rate, and is withheld.
_UNSETTLED = 0.1
# R and R1 divide by a duration. If its relative error is above this, they are too skewed for an error bar.
_WIDEST_DIVISOR = 0.1
# The fewest cycles, in all trajectories together, that must end in a window for all stages to be sampled.
_FEWEST_CYCLES = 30
# The most points, evenly spread, among which the ends of a window are chosen. More would gain nothing.
_CANDIDATES = 65
# How far a slope in the second half of a run may still be from its limit, in units of its change since the
# second eighth and the second quarter. It allows for the slowest approach, 1/√t, of two equally damped modes.
_CHANGE_TO_DISTANCE = 1 / (np.sqrt([4, 2]) - 1)


class _Unavailable(Exception):
    """The reason why a run cannot give a rate, with the remedy."""


class Measured(NamedTuple):
    """A number from a sample.

    Attributes:
        replicas: (1 + G,), its value from all G groups, then without each in turn.
        sizes: (G,), the trajectories in each group.
        unseen: The part of its error that the scatter of the groups does not show.
    """

    replicas: np.ndarray
    sizes: np.ndarray
    unseen: float = 0.0

    @property
    def value(self) -> float:
        """The value from the whole sample."""
        return float(self.replicas[0])

    @property
    def scatter(self) -> float:
        """The jackknife's error."""
        return float(jackknife(self.replicas, self.sizes).stderr)

    @property
    def stderr(self) -> float:
        """The whole error."""
        return math.hypot(self.scatter, self.unseen)

    def widened(self, least: float, systematic: float) -> "Measured":
        """The same, with a statistical error of at least `least`, and a systematic error."""
        shortfall = math.sqrt(max(least**2 - self.scatter**2, 0))
        return self._replace(unseen=math.hypot(self.unseen, shortfall, systematic))


class _Slopes:
    """The slopes of a run of a closed machine, taken between whole cycles or distinct times.

    Unless the machine is an ideal `scheme`, there is only the decay in time, at its `mean_rate`.
    Each method raises _Unavailable if the model and the sampling do not support what it measures.
    """

    def __init__(self, run: RunData, scheme: Scheme | None, mean_rate: float) -> None:
        self._run, self._scheme, self._mean_rate, self._timed = run, scheme, mean_rate, run.spec.timed
        stages = run.spec.monitor.stages
        points = np.unique(run.spec.grid, return_index=True)[1][:: 1 if self._timed else stages]
        resolved = points[run.summary.resolved[points]]
        self._points = np.unique(np.concatenate([points[:2], _thinned(points), _thinned(resolved)]))
        self._rows, self._resolved = run.spec.rows[self._points], run.summary.resolved[self._points]
        self._axis = run.spec.grid[self._points] if self._timed else self._points // stages
        self._plain_count = int(run.tally.plain_sizes.sum())
        self._remedy = "use more trajectories" if run.spec.splitting else "use splitting"

    @cached_property
    def _exact(self) -> Decay:
        spec = self._run.spec
        if self._scheme is None:
            exact = exact_means(self._run.machine, spec.initial, spec.stage, self._axis, True, False)
            return Decay(exact, self._axis, self._mean_rate)
        return Transients(self._scheme, self._run.machine, spec.initial, spec.stage, self._axis, self._timed)

    def _transients(self, least_points: int) -> Transients:
        exact = self._curves(least_points)
        assert isinstance(exact, Transients)
        return exact

    def _curves(self, least_points: int) -> Decay:
        if len(self._axis) < least_points:
            raise _Unavailable(
                f"needs at least {least_points} points in time or whole cycles; run for longer"
            )
        if reason := self._exact.reason or "the equations are too large" * math.isnan(self._mean_rate):
            raise _Unavailable(f"its systematic error is unknown: {reason}")
        if np.isneginf(self._exact.log_infidelity[0]):
            raise _Unavailable("the start is on target, so nothing converges; start elsewhere")
        return self._exact

    def _plain_mean(self, sums: np.ndarray) -> np.ndarray:
        return leave_one_out(sums[self._rows], self._run.tally.plain_sizes)

    def decay(self, *, timed: bool) -> Measured:
        """The late slope of -ln(mean infidelity): mean_rate if it is to be `timed`, and otherwise -ln C."""
        if timed != self._timed:
            raise _Unavailable("needs the time clock (times)" if timed else "needs the jump clock (cycles)")
        if not timed and self._scheme and math.isinf(self._scheme.R):
            raise _Unavailable("a few clicks put every trajectory exactly on target: C = 0; see mean_rate")
        exact, tally = self._curves(2), self._run.tally
        usable = self._resolved & np.isfinite(exact.log_infidelity)
        if usable.sum() < 2:
            what = "too few points are resolved" if self._timed else "the first cycle is not resolved"
            raise _Unavailable(f"{what}; {self._remedy}")
        errors = self._run.summary.relative_stderr[self._points]
        if self._run.spec.splitting:
            expected = np.full(len(errors), errors[usable].max())
        else:  # as the mean falls, so does the share of trajectories that carry it, and its error grows
            fall = np.minimum(exact.log_infidelity[0] - exact.log_infidelity, -math.log(ROUNDING))
            expected = np.sqrt(abs(np.expm1(fall)) / self._plain_count)
        systematic = exact.decay_error()
        window = best_window(systematic, expected / spans(self._axis), usable)
        if not (window.systematic <= _UNSETTLED * exact.decay or exact.decay == 0):
            window = best_window(systematic, 0 * systematic, usable)
            if not window.systematic <= _UNSETTLED * exact.decay:
                raise _unsettled(window.systematic / exact.decay, self._remedy_for_decay(usable))

        ends, span = [window.first, window.last], self._axis[window.last] - self._axis[window.first]
        scaled = leave_one_out(tally.scaled_sum[self._rows[ends]], tally.sizes)
        early, late = tally.log_scale[self._rows[ends], None] + np.log(scaled)
        rounding = RECOMPUTED * (1 + abs(early[0]) + abs(late[0])) / span
        # However two points are correlated, their difference has at least the difference of their errors.
        least = abs(errors[window.last] - errors[window.first]) / span
        return Measured((early - late) / span, tally.sizes, rounding).widened(least, window.systematic)

    def _remedy_for_decay(self, usable: np.ndarray) -> str:
        slopes = -np.diff(self._exact.log_infidelity[-3:]) / np.diff(self._axis[-3:])
        steady = len(slopes) == 2 and math.isclose(slopes[0], slopes[1], rel_tol=PRINTED)
        faster = steady and slopes[-1] > (1 + _UNSETTLED) * self._exact.decay
        if faster or np.isneginf(self._exact.log_infidelity[-1]):
            return "this start hardly excites the slowest mode, so try another start or stage"
        return "run for longer" if usable[-1] else f"the later points are not resolved, so {self._remedy}"

    def first_cycle(self, weighted: Measured | None) -> Measured:
        """The mean duration of the first cycle: `weighted`, from a run of its own, or else this run's."""
        exact, tally = self._transients(2), self._run.tally
        noise = weighted.stderr if weighted else float(exact.duration_noise(self._plain_count)[0, 1])
        if not noise <= _WIDEST_DIVISOR * exact.time[1]:
            remedy = "use more trajectories" + ", or a sweep, which draws them more often" * (not weighted)
            raise _Unavailable(f"the first cycle's duration rests on a few very long waits; {remedy}")
        return weighted or Measured(self._plain_mean(tally.clock_sum)[1], tally.plain_sizes).widened(noise, 0)

    def late_cycle(self) -> Measured:
        """The mean duration of a late cycle."""
        exact, tally = self._transients(3), self._run.tally
        errors = exact.duration_error() / exact.late_cycle
        window = self._late_window(errors, exact.duration_noise(self._plain_count) / exact.late_cycle)
        if not window.noise <= _WIDEST_DIVISOR:
            raise _Unavailable("a cycle's duration rests on too few waits; use more trajectories or cycles")
        duration = _slope(self._plain_mean(tally.clock_sum), self._axis, window.first, window.last)
        floor, systematic = window.noise * exact.late_cycle, window.systematic * exact.late_cycle
        return Measured(duration, tally.plain_sizes).widened(floor, systematic)

    def typical_rate(self) -> Measured:
        """The late slope in time of the mean of -ln(infidelity)."""
        if not self._mean_rate:
            raise _Unavailable("the scheme never converges")
        exact, tally = self._transients(3), self._run.tally
        logs = -self._plain_mean(tally.log_sum)
        if locks_on(self._run.machine) or not np.isfinite(logs).all():
            raise _Unavailable("some trajectories are exactly on target, so the mean logarithm is infinite")
        time = self._axis if self._timed else self._plain_mean(tally.clock_sum)
        if math.isinf(exact.late_cycle):
            raise _Unavailable("the clicks stop in a dark state, so no cycle is typical; see mean_rate")
        if exact.scheme.system.levels == 2:
            window = self._late_window(exact.typical_error(), exact.typical_noise(self._plain_count))
            size, change = exact.scheme.typical_rate, 0.0
        else:
            window, size, change = self._second_half(logs, time)
        lasting = exact.time[window.last] - exact.time[window.first]
        if self._plain_count * lasting < _FEWEST_CYCLES * exact.late_cycle:
            raise _Unavailable("too few cycles end late in the run; use more trajectories, or the jump clock")
        slope = Measured(_slope(logs, time, window.first, window.last), tally.plain_sizes, change)
        return slope.widened(window.noise * size, window.systematic * size)

    def _late_window(self, systematic: np.ndarray, noise: np.ndarray) -> Window:
        """The best window after the first point, for relative errors, if it has settled."""
        later = np.arange(len(self._axis)) > 0
        for window in best_window(systematic, noise, later), best_window(systematic, 0 * systematic, later):
            if window.systematic <= _UNSETTLED:
                return window
        raise _unsettled(window.systematic, "run for longer")

    def _second_half(self, logs: np.ndarray, time: np.ndarray) -> tuple[Window, float, float]:
        """The window of typical_rate for more than two levels, the slope there, and how far it may yet move.

        The part of a state that is off target turns slowly towards its least damped direction. No mean
        shows that, so it is judged by how much the slope has changed. There are two earlier windows, since a
        slope that passes through a peak can be the same in two.
        """
        last = len(self._axis) - 1
        ends = np.searchsorted(self._axis, self._axis[last] / np.array([8, 4, 2, 1]), side="right") - 1
        if not (np.diff(ends, prepend=0) > 0).all():
            raise _Unavailable(
                "needs points at 1/8, 1/4 and 1/2 of the run; use 8 cycles or 9 times at least"
            )
        window = Window(ends[2], last, float(self._transients(3).typical_error()[ends[2], last]), 0.0)
        if not window.systematic <= _UNSETTLED:
            raise _unsettled(window.systematic, "run for longer")
        *earlier, late = (_slope(logs, time, first, end) for first, end in pairwise(ends))
        change = np.hypot(*jackknife(late - np.array(earlier), self._run.tally.plain_sizes))
        return window, abs(late[0]), float((_CHANGE_TO_DISTANCE * change).max())


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[np.linspace(0, len(points) - 1, min(len(points), _CANDIDATES)).round().astype(int)]


def _slope(y: np.ndarray, x: np.ndarray, first: int, last: int) -> np.ndarray:
    return (y[last] - y[first]) / (x[last] - x[first])


def _unsettled(share: float, remedy: str) -> _Unavailable:
    off = f"{share:.0%} off" if share < 1 else "far off"
    return _Unavailable(f"has not settled to its late-time value, and may be {off}; {remedy}")


def measure(run: RunData, first_cycle: Measured | None = None) -> Rates:
    """The rates that a run can give.

    Args:
        run: Of any monitor, on either clock.
        first_cycle: For R1, the duration of the first cycle from other trajectories than the run's.
    """
    spec = run.spec
    if spec.monitor.system.terms:
        return withheld(None, spec, "rates need a constant system, but H or c depends on time")
    if not run.machine.closed:
        reason = "only a monitor that keeps to its targets converges, as an ideal Scheme does"
        return withheld(None, spec, f"{reason}; otherwise see infidelity_floor")
    scheme = scheme_of(spec.monitor) if spec.imperfections.ideal else None
    mean_rate = scheme.mean_rate if scheme else slowest_decay(run.machine)
    slopes = _Slopes(run, scheme, mean_rate)

    def estimate(name: str) -> tuple[float, float]:
        if scheme is None and name != "mean_rate":
            raise _Unavailable("only an ideal scheme without timers has it; see mean_rate")
        slope = slopes.typical_rate() if name == "typical_rate" else slopes.decay(timed=name == "mean_rate")
        if name == "C":
            return math.exp(-slope.value), math.exp(-slope.value) * math.expm1(slope.stderr)
        if name == "R":
            return _quotient(slope, slopes.late_cycle(), independent=spec.splitting)
        if name == "R1":
            apart = spec.splitting or first_cycle is not None
            return _quotient(slope, slopes.first_cycle(first_cycle), independent=apart)
        return slope.value, slope.stderr

    def rate(name: str, predicted: float) -> Rate:
        try:
            if not run.tally.plain_sizes.all():
                raise _Unavailable(f"needs at least {len(run.tally.sizes)} trajectories")
            with np.errstate(all="ignore"):
                value, stderr = estimate(name)
            size = abs(value if math.isnan(predicted) else predicted)
            if not (math.isfinite(value + stderr) and (stderr <= _WIDEST * size or not mean_rate)):
                raise _Unavailable("it is lost in its error; run for longer, or use more trajectories")
        except _Unavailable as reason:
            return Rate(math.nan, math.nan, predicted, str(reason))
        return Rate(value, math.hypot(stderr, RECOMPUTED * value), predicted)

    predictions = _predictions(scheme, spec) | {"mean_rate": mean_rate}
    return Rates(*(rate(name, predictions[name]) for name in NAMES))


def scheme_of(monitor: Monitor) -> Scheme | None:
    """The stability analysis of a monitor, if it keeps to its targets and has no timers."""
    with suppress(InputError):
        return monitor if isinstance(monitor, Scheme) else Scheme.from_monitor(monitor)
    return None


def withheld(scheme: Scheme | None, spec: Spec, reason: str) -> Rates:
    """Five rates without values, beside the predictions of the ideal scheme if there is one."""
    return Rates(*(Rate(math.nan, math.nan, exact, reason) for exact in _predictions(scheme, spec).values()))


def _predictions(scheme: Scheme | None, spec: Spec) -> dict[str, float]:
    if scheme is None:
        return dict.fromkeys(NAMES, math.nan)
    exact = [scheme.C, scheme.R, scheme.R1(spec.initial, spec.stage), scheme.mean_rate, scheme.typical_rate]
    return dict(zip(NAMES, exact, strict=True))


def _quotient(decay: Measured, duration: Measured, independent: bool) -> tuple[float, float]:
    """A decay per unit time, and its error. Unless `independent`, both come from the same groups."""
    value = decay.value / duration.value
    if independent:
        return value, math.hypot(decay.stderr, value * duration.stderr) / duration.value
    unseen = math.hypot(decay.unseen, value * duration.unseen) / duration.value
    return value, Measured(decay.replicas / duration.replicas, decay.sizes, unseen).stderr
