"""The constants of the closed form in which the kernel evolves a qubit."""

import math
from typing import Any

import numpy as np

from trajsim.inputs.tolerances import ROUNDING
from trajsim.kernels.qubit.layout import FLOW_TYPE, JUMP_TYPE, MOMENTS, ROUGH_TYPE, QubitTables
from trajsim.physics.machine import Machine
from trajsim.physics.operators import adjoint
from trajsim.sampling.probes import StateSums, from_moments

_LARGEST_MINUS_LOG_ETA = 37.0  # -ln of the smallest uniform number, 2**-53
_SMALLEST_GAP = 1e-30  # over the speed: it changes no digit of a wait, and may be divided by
_SETTLED_ERROR = 1e-13  # of ln(survival), if a wait is taken to be the target's own
_MARGIN = 1e-9  # widens the bracket of a wait, so that rounding cannot leave the root outside
_NEAR_ENOUGH = 3e-3  # speed × the error of a guess that one step in double precision can remove
_LARGEST_ROUGH_COUPLING = 30.0  # nearer to an exceptional point, the terms of the norm cancel too much


# |ψ⟩⟨ψ| in a stage frame is the sum of these, times (1, Re x*y, Im x*y, |y|²).
_FRAME_BASIS = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[-1, 0], [0, 1]]])
_UPPER = np.triu_indices(len(_FRAME_BASIS))


class QubitDynamics:
    """The `Dynamics` of two levels."""

    event_cost, point_cost, memory = 1.0, 1.0, (0, 0, 0)
    smallest_chunk = 256  # fewer would not outweigh the calls of each step

    def __init__(self, machine: Machine, kets: np.ndarray, probes: np.ndarray, times: np.ndarray) -> None:
        self.tables, self.sums_shape = qubit_tables(machine, kets), (machine.own_stages, MOMENTS)

    @staticmethod
    def kernel() -> Any:
        from trajsim.kernels.qubit.events import run_qubit

        return run_qubit

    @staticmethod
    def read_sums(sums: np.ndarray, machine: Machine, probes: np.ndarray) -> StateSums:
        """From the upper triangles (P, S, 10) of the moments of (1, Re x*y, Im x*y, |y|²)."""
        full, (rows, columns) = np.zeros((*sums.shape[:2], 4, 4)), _UPPER
        full[..., rows, columns] = full[..., columns, rows] = sums
        frames = machine.frames[:, None]
        return from_moments(full, frames @ _FRAME_BASIS @ adjoint(frames), machine, probes)


def qubit_tables(machine: Machine, kets: np.ndarray) -> QubitTables:
    """The tables of a machine with two levels, whose trajectories start in these kets (N, 2)."""
    flows = np.zeros(machine.stages, FLOW_TYPE)
    for k, generator in enumerate(machine.generators):
        for name, value in _flow_constants(generator).items():
            flows[name][k] = value
    flows["off_target"], flows["aligned"] = machine.off_target[:, 0], machine.aligned

    operators, following = machine.event_operators[machine.events], machine.event_following[machine.events]
    jumps = np.zeros(len(operators), JUMP_TYPE)
    jumps["jump"] = operators.reshape(-1, 4)
    jumps["triangular"] = np.column_stack([machine.triangular, machine.triangular_timeouts])[machine.events]
    jumps["off_target"] = (machine.off_target[following] @ operators)[:, 0]
    jumps["off_target_only"] = ~operators[..., 0].any(axis=1)
    return QubitTables(
        flows=flows,
        columns=flows.view(float).reshape(machine.stages, -1),
        jumps=jumps,
        kets=np.ascontiguousarray(kets, complex),
        frames=np.array(machine.frames, complex, order="C"),
        fading=bool(flows["gap"].real.any()),
        turning=bool(flows["gap"].imag.any()),
        all_stable=bool(flows["stable"].all()),
        all_aligned=bool(machine.aligned.all()),
        has_targets=bool(machine.off_target.any()),
    )


def _form(matrix: np.ndarray) -> list[float]:
    return [matrix[0, 0].real, matrix[1, 1].real, 2 * matrix[0, 1].real, -2 * matrix[0, 1].imag]


def _flow_constants(generator: np.ndarray) -> dict[str, Any]:
    """The fields of `FLOW_TYPE` that follow from a triangular generator."""
    rates = generator + generator.conj().T
    own, other = rates.diagonal().real
    slow, both, stable = min(own, other), own + other, own <= other
    gap = (generator[1, 1] - generator[0, 0]) * (1 if stable else -1)
    speed = max(both / 3, abs(gap), abs(generator[0, 1])) or 1.0
    if abs(gap.imag) < ROUNDING * gap.real:  # rounding; the kernel skips the sines of a real gap
        gap = complex(gap.real)
    elif slow > 0 and gap.real < ROUNDING * abs(gap.imag):  # and the exponential of an imaginary one
        gap = 1j * gap.imag
    if abs(gap) < _SMALLEST_GAP * speed:  # an exceptional point, where (1 - exp(-gap·t))/gap is t
        gap = 1j * _SMALLEST_GAP * speed
    coupling = generator[0, 1] / gap
    settled = 0.0
    if slow > 0:
        growth = 1.0 if stable else math.exp(_LARGEST_MINUS_LOG_ETA * gap.real / own)
        settled = (_SETTLED_ERROR / growth) ** 2 * own / both
    # The norm changes by a few times |coupling·y| or |y|², and the wait by that over the target's rate.
    leeway = _NEAR_ENOUGH * own / speed
    near = leeway**2 / (leeway + 9 * abs(coupling) ** 2) if leeway else 0.0
    constants = {
        "gap": gap,
        "coupling": coupling,
        "series": [(-gap) ** n / math.factorial(n) for n in range(1, 5)],
        "rate_form": _form(rates),
        "curvature_form": _form(generator.conj().T @ rates + rates @ generator),
        "slow": slow,
        "shrink": other - slow,
        "speed": speed,
        "typical": 1 / (own or both or speed),
        "shortest": (1 - _MARGIN) / (both or speed),
        "longest": (1 + _MARGIN) / (slow or both or speed),
        "slack": 2 * math.log1p(2 * abs(coupling)) + _MARGIN if slow > 0 else 2 * _LARGEST_MINUS_LOG_ETA,
        "settled": settled,
        "near": near if both and abs(coupling) < _LARGEST_ROUGH_COUPLING else math.inf,
        "stable": stable,
    }
    return constants | {"rough": _rough_constants(constants)}


def _rough_constants(constants: dict[str, Any]) -> np.ndarray:
    """A row of `ROUGH_TYPE`. Each term of the survival decays at a rate of its own."""
    speed, coupling = constants["speed"], constants["coupling"]
    gap, slow = constants["gap"] / speed, constants["slow"] / speed
    forms = [
        [slow**n, (slow + 2 * gap.real) ** n, ((slow + gap) ** n).real, -((slow + gap) ** n).imag]
        for n in (1, 2)
    ]
    of_z = -gap.real / math.log(2), -gap.imag / (2 * math.pi), 1.5 * gap.real
    times = [constants[name] * speed for name in ("typical", "shortest", "longest")]
    row = *of_z, *forms, (coupling.real, coupling.imag), slow, *times, constants["slack"]
    with np.errstate(over="ignore", under="ignore"):  # which only spoils a guess
        return np.array(row, ROUGH_TYPE)
