"""Machines that have the same means as a given one, or some of them, and cost less to solve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trajsim.inputs.tolerances import ROUNDING
from trajsim.physics.machine import Machine
from trajsim.physics.operators import adjoint, less_mean_frequency

_NEAR = 1e-2  # the sine of the angle from the target, up to which a frame begins nearly with it
_ALIKE = 4 * ROUNDING  # relative: how far two stages' copies of one operator differ, after changes of frame


def needs_frames(machine: Machine) -> bool:
    """Whether the infidelity comes from the whole equation, and the frames keep its relative precision."""
    near = np.linalg.norm(machine.off_target[..., 0], axis=1) < _NEAR
    return bool(machine.off_target.any() and near.any() and not machine.closed)


def in_laboratory(machine: Machine) -> Machine:
    """The same in the laboratory basis. Its operators are as sparse as the user's, and not triangular."""
    frames, into, identity = machine.frames, adjoint(machine.frames), np.eye(machine.levels)
    return replace(
        machine,
        frames=np.broadcast_to(identity, frames.shape),
        generators=_cleared(frames @ less_mean_frequency(machine.generators) @ into),
        jumps=_cleared(frames[machine.following] @ machine.jumps @ into[:, None]),
        timeout_jumps=_cleared(frames[machine.on_timeout] @ machine.timeout_jumps @ into),
        off_target=machine.off_target @ into,
        aligned=np.zeros_like(machine.aligned),
    )


def _cleared(operators: np.ndarray) -> np.ndarray:
    """Without the real and imaginary parts that are only the rounding of a change of basis."""
    parts = operators.view(float)
    return (parts * (abs(parts) > ROUNDING * abs(parts).max(axis=(-2, -1), keepdims=True))).view(complex)


class SystemAlone(NamedTuple):
    """A `machine` of one stage and no timer, which has the mean state of a machine with a memory.

    It has that one's target if all stages share it, and otherwise none. Its clicks have the same statistics
    only if `same_clicks`.
    """

    machine: Machine
    same_clicks: bool


def without_memory(machine: Machine, stage: int) -> SystemAlone | None:
    """One stage on its own, in its frame, if the mean state does not depend on the memory. Otherwise None.

    That is so if all stages have the same master equation and no timeout turns the state. Oscillators,
    interferometers, delay and dead time only change what is learnt, but a drive or a kick may change the
    equation. Linear maps that agree on a random matrix are the same, so one such matrix decides.
    """
    lab, levels = in_laboratory(machine), machine.levels
    probe = np.random.default_rng(0).normal(size=(levels, levels, 2)).view(complex)[..., 0] / levels**0.5

    def alike(matrices: np.ndarray, size: float) -> bool:
        return bool(np.linalg.norm(matrices - matrices[stage], axis=(1, 2)).max() <= _ALIKE * size)

    flows = lab.jumps @ probe @ adjoint(lab.jumps)
    changes = flows.sum(axis=1) - lab.generators @ probe - probe @ adjoint(lab.generators)
    turns = lab.timeout_jumps[lab.has_timer]
    turned = np.linalg.norm(turns @ probe - probe @ turns, axis=(1, 2)) > _ALIKE * np.linalg.norm(probe)
    if turned.any() or not alike(changes, np.linalg.norm(machine.generators, axis=(1, 2)).max()):
        return None
    clicks = flows[:, lab.detected].sum(axis=1)
    one_target = alike(adjoint(lab.off_target) @ lab.off_target, levels**0.5)

    jumps = adjoint(machine.frames[stage]) @ machine.frames[machine.following[stage]] @ machine.jumps[stage]
    jumps[machine.triangular[stage] & one_target, 1:, 0] = 0
    own, following = slice(stage, stage + 1), np.zeros((1, len(jumps)), int)
    alone = replace(
        machine,
        frames=machine.frames[own],
        generators=machine.generators[own],
        jumps=jumps[None],
        following=following,
        off_target=machine.off_target[own] * one_target,
        aligned=machine.aligned[own] & one_target,
        memory=np.zeros(1, int),
        durations=np.full(1, np.inf),
        on_timeout=np.zeros(1, int),
        timeout_jumps=np.eye(levels)[None],
        restarts=following.astype(bool),
    )
    return SystemAlone(alone, alike(clicks, float(np.linalg.norm(clicks[stage]))))
