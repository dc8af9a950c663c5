"""The exact means of a run whose system depends on time. They come from the smooth model, not its slices."""

from dataclasses import replace

import numpy as np

from trajsim.physics.counting.varying_equation import VaryingEquation, varying_equations
from trajsim.physics.exact.prediction import ExactMeans, unknown_means
from trajsim.physics.exact.propagators import NoPrediction
from trajsim.physics.operators import adjoint, to_hermitian, to_real
from trajsim.physics.slices import Sliced
from trajsim.sampling.spec import Spec

_SOLVER_ERROR = 100  # times its tolerance for one step
_PERIODS = 100  # in so many, that error may be made again
_FEW_CLICKS = 1e-3  # the error of a smaller mean number of clicks is taken relative to this
_SAFETY = 3  # times the difference from a rougher series for the timers


def _solved(spec: Spec, equation: VaryingEquation, haste: float) -> tuple[np.ndarray, np.ndarray, str | None]:
    """At the first so many points the states (P, S, d), and ⟨n⟩ and ⟨n(n − 1)⟩/2; and why not at more."""
    wiring, side = equation.wiring, equation.wiring.levels**2
    start = equation.in_stage(to_real(wiring.start_density(spec.initial, spec.stage)), spec.stage)
    factors, states, counts, reason = np.zeros((1, 3, 1 + len(equation.clicks))), [], [], None
    factors[0, :2, 1:] = 1
    try:
        for (moments,) in equation.follow(factors, start, spec.grid, haste):
            traces = moments @ equation.trace
            states.append(equation.by_stage @ moments[0].reshape(-1, side) / traces[0])
            counts.append(traces[1:] / traces[0])
    except NoPrediction as obstacle:
        reason = str(obstacle)
    return np.reshape(states, (-1, wiring.stages, side)), np.reshape(counts, (-1, 2)), reason


def varying_means(spec: Spec, machine: Sliced) -> ExactMeans:
    """As `exact_means`, or as many of them as can be had in the same time."""
    exact, wiring = unknown_means(machine, len(spec.grid), spec.observables is not None), machine.model.base
    try:
        equations = varying_equations(machine.model)
    except NoPrediction as obstacle:
        return replace(exact, reason=str(obstacle))
    solutions = [_solved(spec, equation, len(equations)) for equation in equations]
    (states, counts, reason), (rough, rough_counts, rough_reason) = solutions[0], solutions[-1]
    known = slice(min(len(states), len(rough)))
    times, states, (mean, pairs) = spec.grid[known], states[known], counts[known].T
    change, repeats = states - rough[known], 1 + times / machine.model.period / _PERIODS
    solver = _SOLVER_ERROR * equations[0].tolerance * repeats * np.where(times > 0, 1, 1e-6)

    def bound(differences: np.ndarray) -> np.ndarray:
        """A difference can vanish by chance at one point, so its neighbours count too."""
        padded = np.pad(differences, 1)
        return _SAFETY * np.max([padded[:-2], differences, padded[2:]], axis=0) * (times > 0) + solver

    of_clicks = abs(mean - rough_counts[known, 0]) / np.maximum(mean, _FEW_CLICKS)
    exact.mean_state_accuracy[known] = bound(abs(change.sum(axis=1)).max(axis=1))
    exact.accuracy[known] = bound(np.maximum(abs(change).sum(axis=1).max(axis=1), of_clicks))
    exact.other_clock[known] = mean.clip(0)
    exact.other_clock_variance[known] = (2 * pairs + mean - mean**2).clip(0) + solver * (times > 0)
    if spec.monitor.targets is not None:
        rows = to_real(adjoint(wiring.off_target) @ wiring.off_target)
        with np.errstate(divide="ignore"):
            exact.log_infidelity[known] = np.log(np.einsum("sd,psd->p", rows, states).clip(0))
        exact.log_accuracy[known] = np.log(bound(abs(np.einsum("sd,psd->p", rows, change))))
    if exact.states is not None:
        whole = np.full(exact.states.shape, np.nan, complex)
        whole[known] = to_hermitian(states) if len(states) else 0
        exact = replace(exact, states=whole, mean_state=whole.sum(axis=1))
    return replace(exact, reason=reason or rough_reason)
