"""What the model says of a run before it is sampled: how far each curve is from its late straight line.

A rate is the slope of a measured curve between two points. The exact curves choose the length of a sweep's
runs and those two points, give the slope's systematic error, and give a floor for its statistical error.
They never enter its value.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trajsim.inputs.tolerances import OPERATOR_ROUNDING, ROUNDING, TINY
from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.prediction import ExactMeans, exact_means
from trajsim.physics.machine import Machine
from trajsim.physics.model.states import Initial
from trajsim.physics.operators import adjoint, to_real
from trajsim.physics.schemes.scheme import Scheme

# In choosing a window, a systematic error counts this many times a statistical one. It is the same in every
# run, so it should stay small beside the scatter, or averaging several runs would not help.
_SYSTEMATIC_WEIGHT = 4.0
# Angles from the target, among which `log_drift` looks for the largest value of a smooth function.
_ANGLES = np.geomspace(1e-4, np.pi / 2, 200)

# The relative systematic error that a sweep aims for: about its statistical error at the default size.
_SETTLED = 0.003
# The least fall of ln(mean infidelity) in its runs. The error is near 0.01, so this gives a slope to 0.2%.
_LEAST_FALL = 8.0
# Twelve cycles settle every two-state scheme of resonance fluorescence, and take a fraction of a second.
_FEWEST_CYCLES = 12
# The most clicks of a trajectory that a sweep spends unasked: half a minute a run at the default size.
_MOST_CLICKS = 2048
# Two equal slowest rates make t·exp(-rate·t), which needs this many doublings to come within _SETTLED.
_MOST_DOUBLINGS = 6
# Timers can put a lasting ripple on the decay. That spoils a slope by some 2% after this many doublings.
_DOUBLINGS_WITH_TIMERS = 3
_INTERVALS = 12  # between the points that are looked at; more would hardly improve the choice of a window
_SECOND_HALF = (_INTERVALS // 2, _INTERVALS)


class _LogDrift(NamedTuple):
    """What the model says of the mean of -ln(infidelity), at P points.

    Attributes:
        excess: (P,), the part of its growth beyond the straight line that is still to come and is known.
        unknown: (P,), a bound on the rest.
        variance_rate: The variance that one converged trajectory gathers about the line in unit time.
    """

    excess: np.ndarray
    unknown: np.ndarray
    variance_rate: float


def locks_on(machine: Machine) -> bool:
    """Whether some click puts every state exactly on target, where the logarithm is infinite."""
    size = np.linalg.norm(machine.jumps, axis=(2, 3))
    off_target = np.linalg.norm(machine.jumps[..., 1:, 1:], axis=(2, 3))
    return bool((off_target < OPERATOR_ROUNDING * size).any())


def log_drift(machine: Machine, probabilities: np.ndarray, states: np.ndarray) -> _LogDrift:
    """How far the mean of -ln(infidelity) of a qubit can stray from the straight line of `typical_rate`.

    That mean has no closed equation, but its slope can be bounded. In the frame of a stage let ψ = (x, y) be
    a unit ket, and for each channel c let J = [[a, b], [0, d]], with the click rate h = ‖Jψ‖², which is
    κ = |a|² on target. With D = |d|², and λ_o the generator's other eigenvalue, -ln|y|² grows on average at
        2 Re λ_o + Σ_c h (ln(h/D) - 1)  =  [2 Re λ_o - Σ_c κ + Σ_c h ln(κ/D)]  +  Σ_c [h ln(h/κ) - h + κ]
    The first bracket is the mean of an operator, so its integral follows from the master equation. The second
    lies between 0 and a constant times the infidelity, whose integral follows too.

    Args:
        machine: A closed one with S stages, that converges and never `locks_on`.
        probabilities: (S,), the share of time spent in each stage in the long run.
        states: (P, S, 2, 2), the part of the exact mean state in each stage, in the laboratory basis.
    """
    jumps = machine.jumps
    squares = abs(jumps) ** 2
    # The identity holds for any κ > 0, so a detector that is dark on target is given a negligible one.
    kappa = np.maximum(squares[..., 0, 0], ROUNDING * squares.sum(axis=(2, 3)) + TINY)
    gain = np.log(kappa) - np.log(np.maximum(squares[..., 1, 1], TINY))
    linear = np.einsum("kc,kcji,kcjl->kil", gain, jumps.conj(), jumps)
    linear += (squares[..., 1].sum(axis=(1, 2)) - kappa.sum(axis=1))[:, None, None] * np.eye(2)
    bound = _divergence_per_infidelity(jumps, kappa)[:, None, None] * np.diag([0, 1])

    solutions = _solve_poisson(machine, np.array([linear, bound]))
    in_frames = to_real(adjoint(machine.frames) @ states @ machine.frames)
    excess, unknown = np.einsum("nki,pki->np", solutions, in_frames)
    on_target = solutions[0, :, 0]
    steps = gain + on_target[machine.following] - on_target[:, None]
    return _LogDrift(excess, abs(unknown), float(probabilities @ (squares[..., 0, 0] * steps**2).sum(axis=1)))


def _divergence_per_infidelity(jumps: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """(S,): the most that the second bracket of `log_drift` can be, over the infidelity.

    It is convex in h, so it is largest where b·y adds to a·x or cancels it.
    """
    from scipy.special import kl_div

    x, y = np.cos(_ANGLES), np.sin(_ANGLES)
    a, b, d = (abs(jumps[..., row, column, None]) for row, column in [(0, 0), (0, 1), (1, 1)])
    extremes = [kl_div((a * x + sign * b * y) ** 2 + (d * y) ** 2, kappa[..., None]) for sign in (1, -1)]
    return (np.maximum(*extremes).sum(axis=1) / y**2).max(axis=1)


def _solve_poisson(machine: Machine, rates: np.ndarray) -> np.ndarray:
    """For each of n operators A (n, S, 2, 2), the X (n, S, 4) in real form with 𝓛†X = (long-time mean) - A.

    If A is a rate, Σ_k Tr X_k ρ_k is the excess over its long-time mean that is still to come, after a fixed
    time and after a fixed number of clicks alike.
    """
    matrix = MasterEquation(machine).generator()[0].T
    # A constant can be added to X, so its first entry is set to zero and the mean of A takes its place.
    matrix[:, 0] = -np.tile(np.eye(2).ravel(), machine.stages)
    solutions = np.linalg.solve(matrix, -to_real(rates).reshape(len(rates), -1).T).T
    solutions[:, 0] = 0
    return solutions.reshape(len(rates), machine.stages, -1)


class Window(NamedTuple):
    """The two points between which a slope is taken, and what the model says of that slope's error.

    Attributes:
        first: The index of the earlier point.
        last: That of the later one.
        systematic: The most by which the expected slope differs from the late-time one.
        noise: The statistical error that is expected.
    """

    first: int
    last: int
    systematic: float
    noise: float


def best_window(systematic: np.ndarray, noise: np.ndarray, usable: np.ndarray) -> Window:
    """The window of least error between `usable` points (P,). Errors are indexed [first, last]."""
    allowed = np.triu(np.outer(usable, usable), 1)
    firsts, lasts = np.nonzero(allowed)
    cost = np.nan_to_num(np.hypot(_SYSTEMATIC_WEIGHT * systematic, noise)[allowed], nan=np.inf)
    best = np.lexsort((firsts - lasts, cost))[0]  # on a tie, the longest
    first, last = int(firsts[best]), int(lasts[best])
    return Window(first, last, float(systematic[first, last]), float(noise[first, last]))


def spans(values: np.ndarray) -> np.ndarray:
    """(P, P): values[last] - values[first], and NaN unless first < last."""
    return np.where(np.triu(np.ones((len(values),) * 2, bool), 1), values - values[:, None], np.nan)


def _excursions(transient: np.ndarray) -> np.ndarray:
    """(P, P): how far a curve is from its value at `last`, at the most, from `first` on.

    The ends alone would let a transient that swings pass for one that has died.
    """
    return np.maximum.accumulate(np.triu(abs(transient - transient[:, None]))[::-1])[::-1]


class Decay:
    """The exact means of a closed machine at P increasing points, on its way to a late rate of `decay`.

    Attributes:
        axis: (P,), times, or numbers of whole cycles.
        reason: Why there are no exact curves, or None.
        log_infidelity: (P,), ln of the mean infidelity.
        other_clock: (P,), the mean number of clicks at each time, or the mean time after each cycle.
        other_clock_variance: (P,), its variance over trajectories.
        decay: The late slope of -ln(mean infidelity) along the axis: mean_rate, or -ln C.
    """

    def __init__(self, exact: ExactMeans, axis: np.ndarray, decay: float, rows: Any = ...) -> None:
        self.axis, self.reason, self.decay = axis, exact.reason, decay
        self.log_infidelity = exact.log_infidelity[rows]
        self.other_clock = exact.other_clock[rows]
        self.other_clock_variance = exact.other_clock_variance[rows]

    def decay_error(self) -> np.ndarray:
        """(P, P): the systematic error of the slope of -ln(mean infidelity)."""
        return _excursions(self.log_infidelity + self.decay * self.axis) / spans(self.axis)


class Transients(Decay):
    """The exact curves of an ideal scheme at P increasing points, and the errors that they imply.

    Args:
        scheme: The scheme.
        machine: The same, tabulated without imperfections.
        initial: The initial state.
        stage: The stage at the start.
        axis: (P,), times, or numbers of whole cycles.
        timed: Which of the two.

    Attributes:
        time: (P,), the mean time at each point.
        late_cycle: The mean duration of a cycle within the ensemble.
    """

    def __init__(
        self, scheme: Scheme, machine: Machine, initial: Initial, stage: int, axis: np.ndarray, timed: bool
    ) -> None:
        self.scheme, self._machine = scheme, machine
        rows = np.arange(len(axis)) if timed else axis * scheme.stages
        grid = axis if timed else np.arange(rows[-1] + 1)
        exact = exact_means(machine, initial, stage, grid, timed, with_states=scheme.system.levels == 2)
        self._states = None if exact.states is None else exact.states[rows]
        click_rate = float(scheme.probabilities @ scheme.click_rates)
        self.late_cycle = scheme.stages / click_rate if click_rate else math.inf
        per_cycle = -math.log(scheme.C) if scheme.C else scheme.R * self.late_cycle  # C may underflow
        super().__init__(exact, axis, scheme.mean_rate if timed else per_cycle, rows)
        self.time = axis if timed else self.other_clock
        self._cycles = self.other_clock / scheme.stages if timed else axis

    def duration_error(self) -> np.ndarray:
        """(P, P): the systematic error of the mean duration of a cycle."""
        return _excursions(self.time - self.late_cycle * self._cycles) / spans(self._cycles)

    def duration_noise(self, trajectories: int) -> np.ndarray:
        """(P, P): its statistical error on the jump clock, were the cycles independent."""
        return np.sqrt(np.maximum(spans(self.other_clock_variance), 0) / trajectories) / spans(self.axis)

    @cached_property
    def _drift(self) -> _LogDrift | None:
        if self._states is None:
            return None
        return log_drift(self._machine, self.scheme.probabilities, self._states)

    def typical_error(self) -> np.ndarray:
        """(P, P): the relative systematic error of the slope of the mean of -ln(infidelity).

        For a qubit it is a bound. With more levels it covers only the two causes that the master equation
        shows: trajectories that have yet to converge, whose share is about the mean infidelity, and clicks
        that have yet to find their late pace.
        """
        if self._drift is None:
            return np.exp(self.log_infidelity)[:, None] + self.duration_error() / self.late_cycle
        stray = _excursions(self._drift.excess) + abs(spans(self._drift.unknown))
        return stray / spans(self.time) / self.scheme.typical_rate

    def typical_noise(self, trajectories: int) -> np.ndarray:
        """(P, P): its relative statistical error once all have converged. Zero for more than two levels."""
        if self._drift is None:
            return 0 * spans(self.time)
        deviation = math.sqrt(self._drift.variance_rate / trajectories) / self.scheme.typical_rate
        return deviation / np.sqrt(spans(self.time))


@np.errstate(invalid="ignore")
def suitable_cycles(scheme: Scheme, machine: Machine, initial: Initial, stage: int) -> int:
    """The number of cycles after which C, R and typical_rate have settled, as far as that is affordable."""
    cycles = _FEWEST_CYCLES
    if not (scheme.converges and 0 < scheme.R < math.inf):
        return cycles
    if scheme.system.levels > 2:  # the error of typical_rate rests on the early part of the run too
        cycles *= 2
    while 2 * cycles * scheme.stages <= _MOST_CLICKS:
        axis = np.arange(_INTERVALS + 1) * (cycles // _INTERVALS)
        exact = Transients(scheme, machine, initial, stage, axis, timed=False)
        if exact.reason or np.isneginf(exact.log_infidelity[-1]):
            break
        errors = [exact.decay_error() / exact.decay, exact.duration_error() / exact.late_cycle]
        errors += [] if locks_on(machine) else [exact.typical_error()]
        if exact.decay * cycles >= _LEAST_FALL and max(error[_SECOND_HALF] for error in errors) <= _SETTLED:
            break
        cycles *= 2
    return cycles


@np.errstate(invalid="ignore")
def suitable_times(mean_rate: float, machine: Machine, initial: Initial, stage: int) -> np.ndarray:
    """Times that reach to where the slowest mode stands out, as far as that is affordable."""

    def until(end: float) -> Decay:
        times = np.linspace(0, end, _INTERVALS + 1)
        return Decay(exact_means(machine, initial, stage, times, True, with_states=False), times, mean_rate)

    if not mean_rate > 0:
        return np.linspace(0, _FEWEST_CYCLES / (machine.decay_rates.max() or 1), _INTERVALS + 1)
    exact = until(_LEAST_FALL / mean_rate)
    while exact.other_clock[-1] > _MOST_CLICKS:
        exact = until(exact.axis[-1] * min(_MOST_CLICKS / exact.other_clock[-1], 1 / 2))
    shortest = exact
    for _ in range(_DOUBLINGS_WITH_TIMERS if machine.has_timer.any() else _MOST_DOUBLINGS):
        if not _unsettled_decay(exact) > _SETTLED or 2 * exact.other_clock[-1] > _MOST_CLICKS:
            break
        exact = until(2 * exact.axis[-1])
    # A start that does not excite the slowest mode gains nothing from waiting for it.
    gained = _unsettled_decay(exact) < (1 - _SETTLED) * _unsettled_decay(shortest)
    return exact.axis if gained else shortest.axis


def _unsettled_decay(exact: Decay) -> float:
    """The relative systematic error of the decay over the second half. NaN if there is no exact curve."""
    return float(exact.decay_error()[_SECOND_HALF] / exact.decay)
