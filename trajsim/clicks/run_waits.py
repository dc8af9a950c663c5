"""The exact density of all the waits of a run, by stage: from its start, on its clock, and up to its end."""

import numpy as np

from trajsim.inputs.tolerances import RECOMPUTED
from trajsim.physics.counting.equation import ClickEquation
from trajsim.physics.exact.prediction import exact_means
from trajsim.physics.exact.propagators import NoPrediction
from trajsim.physics.machine import Machine
from trajsim.physics.operators import Sparse, adjoint, to_real
from trajsim.sampling.spec import Spec

_MOST_LEVELS = 12  # for the density of waits. Beyond, it would take longer than the rest of a picture
_FLOW_POINTS = 400  # of each of two grids over which the clicks of a run on the time clock are integrated
_EARLIEST = 1e-5  # of the run's length: where the geometric one, which resolves the first transient, begins


def wait_densities(spec: Spec, machine: Machine, waits: np.ndarray) -> np.ndarray | None:
    """The expected number of waits from one click to the next in a trajectory, per unit of their length.

    On the time clock only the waits that end within the run count.

    Args:
        spec: The run.
        machine: Its monitor and apparatus.
        waits: (T,), the lengths, in order.

    Returns:
        (K, T), by the monitor's stage in which a wait begins. None if it is not known: with many levels,
        without a prediction, if a click leaves a timer running, or if the system depends on time.
    """
    possible = machine.jumps.any(axis=(2, 3))
    runs_on = machine.has_timer[:, None] & machine.detected & ~machine.restarts & possible
    if machine.levels > _MOST_LEVELS or runs_on.any() or spec.monitor.system.terms:
        return None
    densities = np.zeros((spec.monitor.stages, len(waits)))
    try:
        equation = ClickEquation(machine, np.zeros(machine.stages, int))
        if spec.timed:
            entering = _entering_by_time(spec, machine, sum(equation.clicks), waits)
        else:  # the states after all clicks but the last, summed
            entering = _mean_states(spec, machine, spec.grid)[None, 1:-1].sum(axis=1)
        rate, silence = equation.trace @ sum(equation.clicks), np.zeros((1, 1, 1 + len(equation.clicks)))
        for stage in np.flatnonzero(entering.any(axis=(0, 2))).tolist():
            # What enters a stage spans few directions, and each is followed once.
            shares, sizes, directions = np.linalg.svd(entering[:, stage], full_matrices=False)
            for n in np.flatnonzero(sizes > RECOMPUTED * sizes[0]):
                states = equation.evolve(silence, equation.in_stage(directions[n], stage), waits)
                densities[machine.memory[stage]] += shares[:, n] * sizes[n] * (rate @ states[0, 0])
    except NoPrediction:
        return None
    return densities.clip(0)


def _mean_states(spec: Spec, machine: Machine, grid: np.ndarray) -> np.ndarray:
    """(P, S, D²), in the stage frames."""
    states = np.asarray(exact_means(machine, spec.initial, spec.stage, grid, spec.timed, True).states)
    if np.isnan(states).any():
        raise NoPrediction("the mean state is not known")
    return to_real(adjoint(machine.frames) @ states @ machine.frames)


def _entering_by_time(spec: Spec, machine: Machine, clicks: Sparse, waits: np.ndarray) -> np.ndarray:
    """(T, S, D²): the states after all `clicks` that come at least each wait before the end, summed."""
    from scipy.interpolate import PchipInterpolator

    even, geometric = np.linspace(0, 1, _FLOW_POINTS), np.geomspace(_EARLIEST, 1, _FLOW_POINTS)
    grid = spec.grid[-1] * np.union1d(even, geometric)
    states = _mean_states(spec, machine, grid)
    flows = (states.reshape(len(grid), -1) @ clicks.T).reshape(states.shape)
    return PchipInterpolator(grid, flows).antiderivative()((grid[-1] - waits).clip(0))
