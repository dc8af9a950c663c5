"""The stages of a finite-state monitor, as the user describes them, and the checks of that description.

A checked Stage has one form for each behaviour. It has an entry for each detector, a ket as its target, and
None for every setting but `mu` that is the default, whether or not that was spelled out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trajsim import limits
from trajsim.errors import InputError, warn
from trajsim.inputs import arrays
from trajsim.inputs.arrays import RATE_LIMIT, Operator, Operators, State, as_array, largest, shape_of, shown
from trajsim.inputs.tolerances import PRINTED, RECOMPUTED, ROUNDING
from trajsim.physics.model.states import as_ket, as_kets
from trajsim.physics.model.system import System


@dataclass(frozen=True, eq=False, repr=False)
class Stage:
    """One state of a monitor's memory: how the light is detected in it, and which stage comes next.

    An interferometer S mixes the system's L channels before M detectors, and each detector has a local
    oscillator. The jump operator of detector m is then

        J_m = U_m (Σ_l S_ml c_l + μ_m)

    S and μ change only what is learnt about the system. The kicks and the drive are feedback, and change
    its master equation. The values are checked against the system by `Monitor.from_stages`.

    Attributes:
        mu: The oscillator amplitude, in √(rate): one number for all detectors, or one for each.
        mixing: The isometry S, of shape (M, L) with S†S = 1. By default each channel has its own detector.
        on_click: The index of the next stage: one for all detectors, or one for each. By default it is the
            next in the list, and the first after the last.
        drive: A Hermitian operator (D, D) that is added to H in this stage.
        kick: A unitary (D, D) that acts just after a click: one for all detectors, or a list with one (or
            None) for each.
        duration: The stage ends after this long. The timer starts when the stage is entered from another
            stage or by a timeout. A click that leads back to the same stage leaves it running.
        on_timeout: The index of the stage after a timeout. By default it is the next in the list.
        target: The pure state against which the fidelity is measured in this stage. Give one in every
            stage, or in none.
        timeout_kick: A unitary (D, D) that acts when `duration` runs out. With a duration of 0 it is a pulse
            on entering the stage.

    Examples:
        >>> import trajsim as ts
        >>> ts.Stage(mu=0.5, on_click=0, duration=2.0)
        Stage(mu=0.5, on_click=0, duration=2.0)
    """

    mu: ArrayLike = 0
    mixing: ArrayLike | None = None
    on_click: int | Sequence[int] | np.ndarray | None = None
    drive: Operator | None = None
    kick: Operators | None = None
    duration: float | None = None
    on_timeout: int | None = None
    target: State | None = None
    timeout_kick: Operator | None = None

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if shape_of(self.mu) == () and self.mu == 0:
            del given["mu"]
        listed = ", ".join(f"{name}={shown(value)}" for name, value in given.items())
        return f"Stage({listed})"


def cyclic_stages(system: System, mu: object, targets: arrays.States | None) -> list[Stage]:
    """Check the arguments of a cyclic monitor, whose stages differ only in their oscillators and targets."""
    rows = _as_oscillators(mu, system.channels)
    kets = [None] * len(rows) if targets is None else as_kets(targets, system, "targets")
    if len(kets) != len(rows):
        raise InputError(
            f"targets has {len(kets)} states, but mu has {len(rows)} stages. Give one for each stage"
        )
    return [Stage(mu=row, target=ket) for row, ket in zip(rows, kets, strict=True)]


def check_stages(stages: object, system: System) -> list[Stage]:
    """Check a list of Stages against the system and against each other."""
    if not isinstance(stages, list | tuple) or not stages:
        raise InputError(f"stages must be a list of one or more trajsim.Stage, but got {shown(stages)}")
    _require_few_stages(len(stages), "stages")
    checked = [_check(stage, index, len(stages), system) for index, stage in enumerate(stages)]
    lacking = [index for index, stage in enumerate(checked) if stage.target is None]
    if 0 < len(lacking) < len(stages):
        raise InputError(
            f"stages[{lacking[0]}] has no target, but others do. Give one in every stage, or in none"
        )
    for first in range(len(checked)):
        loop: list[Any] = [first]
        while checked[loop[-1]].duration == 0 and len(loop) <= len(checked):
            loop.append(checked[loop[-1]].on_timeout)
            if loop[-1] == first:
                raise InputError(
                    f"the timeouts {' -> '.join(map(str, loop))} form a loop in which every duration is 0, "
                    "so time would never pass. Give one of these stages a duration above 0"
                )
    return checked


def warn_of_idle_settings(stages: Sequence[Stage], checked: list[Stage]) -> None:
    """Point out the settings that can never act, since their stage lasts no time or never times out."""
    for index, (given, stage) in enumerate(zip(stages, checked, strict=True)):
        if given.timeout_kick is not None and stage.duration is None:
            warn(f"stages[{index}] has no timer, so its timeout_kick never acts. Give it a duration")
        idle = [name for name in ("kick", "drive", "mu", "mixing") if np.any(getattr(stage, name))]
        if idle and stage.duration == 0:
            warn(
                f"stages[{index}] has a duration of 0, in which nothing clicks or evolves, so its "
                f"{', '.join(idle)} can never act. For a unitary at its timeout, give timeout_kick"
            )


def _require_few_stages(count: int, name: str) -> None:
    """Refuse more stages than a Machine holds. The lower limit of a simulation is left to `simulate`."""
    if count > limits.MACHINE_STAGES:
        raise InputError(f"{name} gives {count:,} stages, but the limit is {limits.STAGES}")


def _require_oscillators(mu: np.ndarray, name: str) -> None:
    """Refuse oscillator amplitudes whose intensity is beyond the range of rates."""
    if largest(mu) > 10 * RATE_LIMIT**0.5:
        raise InputError(f"{name} is {shown(mu)}, but |mu|^2 is a rate and must be at most {RATE_LIMIT:g}")


def _check(stage: object, index: int, count: int, system: System) -> Stage:
    name, next_in_list = f"stages[{index}]", (index + 1) % count
    if not isinstance(stage, Stage):
        raise InputError(f"{name} must be like trajsim.Stage(mu=0.5), but got {shown(stage)}")
    mixing = _as_mixing(stage.mixing, f"{name}.mixing", system.channels)
    detectors = len(mixing)

    expected = "a number or a list with one number for each detector"
    mu = as_array(_for_each(stage.mu, 0, detectors, f"{name}.mu"), f"{name}.mu", expected)
    if mu.ndim != 1:
        raise InputError(f"{name}.mu must be {expected}, but got {shown(stage.mu)}")
    _require_oscillators(mu, f"{name}.mu")
    on_click = [
        _as_index(value, f"{name}.on_click", next_in_list, count)
        for value in _for_each(stage.on_click, 0, detectors, f"{name}.on_click")
    ]
    kicks = [
        _as_kick(value, f"{name}.kick", system.levels)
        for value in _for_each(stage.kick, 2, detectors, f"{name}.kick")
    ]
    duration = _as_duration(stage.duration, f"{name}.duration")
    if stage.on_timeout is not None and stage.duration is None:
        raise InputError(f"{name} has on_timeout={shown(stage.on_timeout)} but no timer. Give it a duration")
    on_timeout = _as_index(stage.on_timeout, f"{name}.on_timeout", next_in_list, count)
    drive = 0 if stage.drive is None else _as_drive(stage.drive, f"{name}.drive", system)
    timeout_kick = _as_kick(stage.timeout_kick, f"{name}.timeout_kick", system.levels)
    identity, timed = np.eye(system.levels), duration is not None
    return Stage(
        mu=mu,
        mixing=None if np.array_equal(mixing, np.eye(system.channels)) else mixing,
        on_click=None if set(on_click) == {next_in_list} else on_click,
        drive=drive if np.any(drive) else None,
        kick=None if np.all(kicks == identity) else np.array(kicks),
        duration=duration,
        on_timeout=on_timeout if timed else None,
        target=None if stage.target is None else as_ket(stage.target, system, f"{name}.target"),
        timeout_kick=timeout_kick if timed and (timeout_kick != identity).any() else None,
    )


def _as_oscillators(mu: object, channels: int) -> np.ndarray:
    """The amplitudes (K, L) of a cyclic monitor."""
    expected = "a number or a list with one number for each stage"
    if channels > 1:
        expected = f"a number or a list with one row of {channels} numbers (one a channel) for each stage"
    array = as_array(mu, "mu", expected)
    _require_oscillators(array, "mu")
    if array.ndim == 0:
        array = np.full((1, channels), array)
    elif array.ndim == 1 and channels == 1:
        array = array[:, None]
    if array.shape[1:] != (channels,) or not len(array):
        raise InputError(f"mu must be {expected}, but got {shown(mu)}")
    _require_few_stages(len(array), "mu")
    return array


def _for_each(value: Any, axes: int, detectors: int, name: str) -> list[Any]:
    """One entry for each detector, from one for all (which has so many `axes`) or from a list."""
    with_gaps = isinstance(value, list | tuple) and any(item is None for item in value)
    if len(shape_of(value)) <= axes and not with_gaps:
        return [value] * detectors
    if len(value) != detectors:
        raise InputError(
            f"{name} has {len(value)} entries, but the stage has {detectors} detector(s): {shown(value)}. "
            "Give one for all or one for each. The detectors are the rows of mixing, or else the channels c"
        )
    return list(value)


def _as_index(value: object, name: str, default: int, count: int) -> int:
    return default if value is None else arrays.as_count(value, name, 0, count - 1, "There is no such stage")


def _as_duration(value: object, name: str) -> float | None:
    number = arrays.scalar(value)
    if number is None or (isinstance(number, float) and number == math.inf):
        return None
    return arrays.as_between(value, name, 0, RATE_LIMIT) + 0.0


def _as_mixing(value: object, name: str, channels: int) -> np.ndarray:
    if value is None:
        return np.eye(channels, dtype=complex)
    expected = f"a matrix with a row for each detector and {channels} column(s), one for each channel"
    mixing = as_array(value, name, expected)
    if channels == 1 and mixing.ndim < 2:
        mixing = mixing.reshape(-1, 1)
    if mixing.ndim != 2 or mixing.shape[1] != channels:
        raise InputError(f"{name} must be {expected}, but got shape {mixing.shape}: {shown(value)}")
    remedy = "Its columns must be orthonormal, so that all light is detected. For losses, use efficiency"
    return _as_isometry(mixing, f"{name} must be an isometry", remedy)


def _as_kick(value: object, name: str, levels: int) -> np.ndarray:
    if value is None:
        return np.eye(levels, dtype=complex)
    remedy = "For a pulse with the Hamiltonian V and the length t, give expm(-1j*V*t)"
    return _as_isometry(arrays.as_operator(value, name, levels), f"{name} must be unitary", remedy)


def _as_isometry(matrix: np.ndarray, demand: str, remedy: str) -> np.ndarray:
    """The nearest isometry to a matrix that is one to about six digits. An exact one keeps its bits."""
    error = math.inf
    if largest(matrix) < RATE_LIMIT:
        error = largest(matrix.conj().T @ matrix - np.eye(matrix.shape[1]))
    if error > 2 * arrays.allowed_error(matrix, PRINTED):
        raise InputError(
            f"{demand}, but M^+ M differs from the identity by {error:.3g} for M = {shown(matrix)}. {remedy}"
        )
    if error <= ROUNDING:
        return matrix
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _as_drive(value: object, name: str, system: System) -> np.ndarray:
    matrix = arrays.as_operator(arrays.summed(value, name), name, system.levels)
    drive = arrays.as_hermitian(matrix, RECOMPUTED, largest(system.outline) ** 2)
    if drive is None:
        raise InputError(f"{name} is added to H, so it must be Hermitian, but got {shown(matrix)}")
    if largest(drive) > RATE_LIMIT:
        raise InputError(f"{name} has entries of size {largest(drive):.3g}, but the limit is {RATE_LIMIT:g}")
    return drive
