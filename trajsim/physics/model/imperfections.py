"""What a real apparatus adds to an ideal monitor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.inputs.arrays import RATE_LIMIT, Operators, as_between, as_operators, shape_of, shown
from trajsim.inputs.dims import shared_dims
from trajsim.inputs.isolation import default_errstate, frozen

_GROSS = 1e6  # a larger error of the oscillator can only be a mistake about its unit
_RANGES = {
    "efficiency": (0.0, 1.0),
    "dark_rate": (0.0, RATE_LIMIT),
    "amplitude_error": (-1.0, _GROSS),
    "phase_error": (-_GROSS, _GROSS),
    "dephasing": (0.0, RATE_LIMIT),
    "delay": (0.0, RATE_LIMIT),
    "dead_time": (0.0, RATE_LIMIT),
}
_BY_DETECTOR = ("efficiency", "dark_rate", "dead_time")


@default_errstate
@dataclass(frozen=True, eq=False, repr=False)
class Imperfections:
    """Departures from ideal monitoring. The target states stay the ideal ones.

    Rates and times are in the units of the system's Hamiltonian.

    Attributes:
        efficiency: η, for all detectors or as a list with one for each. √η·J is a click, and √(1 − η)·J is
            missed: it leaves the stage as it is, and gives no kick.
        dark_rate: The rate of false clicks, which act on the monitor like true ones. One number is the rate
            of all detectors together, and is shared equally. A list gives that of each.
        amplitude_error: a, where every oscillator is μ·(1 + a)·exp(iφ).
        phase_error: φ, in radians.
        dephasing: Γ, for the hidden channel √(Γ/2)·σz. For qubits only.
        unmonitored: Further hidden Lindblad operators: one (D, D) or a list.
        delay: The memory, and with it the target, moves at a click. The oscillators, the interferometer and
            the drive follow once this time has passed without a further click. A kick is not delayed.
        dead_time: For so long after a click, no detector sees photons or dark counts. They do not prolong it.
            With a list, each is blind only after its own clicks: for `track`, but not for `simulate`.

    Examples:
        >>> import trajsim as ts
        >>> ts.Imperfections(efficiency=[0.9, 0.8], delay=0.1)
        Imperfections(efficiency=[0.9, 0.8], delay=0.1)
    """

    efficiency: float | Sequence[float] | np.ndarray = 1.0
    dark_rate: float | Sequence[float] | np.ndarray = 0.0
    amplitude_error: float = 0.0
    phase_error: float = 0.0
    dephasing: float = 0.0
    unmonitored: Operators = ()
    delay: float = 0.0
    dead_time: float | Sequence[float] | np.ndarray = 0.0

    def __post_init__(self) -> None:
        for name, bounds in _RANGES.items():
            given = getattr(self, name)
            if name in _BY_DETECTOR and len(shape_of(given)) == 1 and len(given):
                value: Any = tuple(as_between(x, f"{name}[{n}]", *bounds) for n, x in enumerate(given))
            else:
                value = as_between(given, name, *bounds)
            object.__setattr__(self, name, value)
        operators = frozen(as_operators(self.unmonitored, "unmonitored", None))
        object.__setattr__(self, "dims", shared_dims((), {"unmonitored": self.unmonitored}))  # no setting
        object.__setattr__(self, "unmonitored", operators)

    def settings(self) -> dict[str, Any]:
        """The settings that differ from an ideal apparatus, by name."""
        given, ideal = {name: getattr(self, name) for name in _RANGES}, vars(Imperfections)
        changed = {name: value for name, value in given.items() if np.any(np.not_equal(value, ideal[name]))}
        return changed | ({"unmonitored": self.unmonitored} if shape_of(self.unmonitored)[0] else {})

    @property
    def ideal(self) -> bool:
        """Whether nothing departs from an ideal apparatus."""
        return not self.settings()

    @property
    def dead_apart(self) -> bool:
        """Whether several detectors have dead times that run independently."""
        return bool(np.size(self.dead_time) > 1 and np.any(self.dead_time))

    def by_detector(self, name: str, detectors: int) -> np.ndarray:
        """`efficiency`, `dark_rate` or `dead_time`, with one entry for each of so many detectors."""
        value = getattr(self, name)
        if isinstance(value, tuple) and len(value) != detectors:
            raise InputError(
                f"{name} is {shown(list(value))}, but the monitor has {detectors} detector(s). "
                "Give one number, or one for each detector"
            )
        return np.broadcast_to(value, detectors)

    def __repr__(self) -> str:
        return f"Imperfections({', '.join(f'{k}={_text(value)}' for k, value in self.settings().items())})"


def _text(value: float | tuple[float, ...] | np.ndarray) -> str:
    if isinstance(value, np.ndarray):
        return f"<{len(value)} operator(s)>"
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, tuple) else f"{value:.15g}"


def as_imperfections(value: object) -> Imperfections:
    """The argument `imperfections`, where None is an ideal apparatus."""
    if value is None:
        return Imperfections()
    if not isinstance(value, Imperfections):
        raise InputError(f"imperfections must be like trajsim.Imperfections(efficiency=0.9), got {value!r}")
    return value
