"""What a real apparatus adds to an ideal monitor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.arrays import RATE_LIMIT, as_operators, as_real


@dataclass(frozen=True, eq=False, repr=False)
class Imperfections:
    """Departures from ideal monitoring. The target states stay the ideal ones.

    efficiency       η: √η·J_k is detected and advances the stage, √(1−η)·J_k is missed
    dark_rate        r: √r·1 is taken for a click and advances the stage
    amplitude_error  a, and
    phase_error      φ in radians: the oscillator is μ_k·(1 + a)·exp(iφ)
    dephasing        Γ: the hidden channel √(Γ/2)·σz
    unmonitored      further hidden Lindblad operators: one 2×2 operator or a list

    Rates are in the units of the qubit's Hamiltonian.
    """

    efficiency: float = 1.0
    dark_rate: float = 0.0
    amplitude_error: float = 0.0
    phase_error: float = 0.0
    dephasing: float = 0.0
    unmonitored: Sequence[Any] | Any = ()

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = as_real(getattr(self, name), name)
            if not low <= value <= high:
                raise InputError(f"{name} must lie between {low:g} and {high:g}, got {value:g}")
            object.__setattr__(self, name, value)
        object.__setattr__(self, "unmonitored", as_operators(self.unmonitored, "unmonitored"))

    def _settings(self) -> dict[str, Any]:
        """The settings that differ from an ideal apparatus."""
        given = {name: getattr(self, name) for name in _RANGES}
        changed = {name: value for name, value in given.items() if value != getattr(Imperfections, name)}
        return changed | ({"unmonitored": self.unmonitored} if np.size(self.unmonitored) else {})

    def __repr__(self) -> str:
        shown = {
            name: f"<{len(value)} operator(s)>" if name == "unmonitored" else f"{value:.15g}"
            for name, value in self._settings().items()
        }
        return f"Imperfections({', '.join(f'{name}={value}' for name, value in shown.items())})"


_RANGES = {
    "efficiency": (0.0, 1.0),
    "dark_rate": (0.0, RATE_LIMIT),
    "amplitude_error": (-1.0, 1e6),
    "phase_error": (-1e6, 1e6),
    "dephasing": (0.0, RATE_LIMIT),
}


def as_imperfections(value: Any) -> Imperfections:
    """The argument `imperfections`, where None is an ideal apparatus."""
    if value is None:
        return Imperfections()
    if not isinstance(value, Imperfections):
        raise InputError(f"imperfections must be like trajsim.Imperfections(efficiency=0.9), got {value!r}")
    return value
