"""The infidelity that an imperfect apparatus leaves in the long run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.arrays import shown
from trajsim.physics.imperfections import Imperfections, as_imperfections
from trajsim.physics.machine import build_machine
from trajsim.physics.monitor import Monitor
from trajsim.physics.prediction import long_time_infidelity
from trajsim.tables import Table, Tabular, plain


def infidelity_floor(scheme: Monitor, imperfections: Imperfections | None = None) -> float:
    """The exact mean infidelity as t → ∞, from the steady state of qubit and memory."""
    if not isinstance(scheme, Monitor) or scheme.targets is None:
        raise InputError(f"scheme must be one Scheme, or a Monitor with targets, but got {shown(scheme)}")
    floor = long_time_infidelity(build_machine(scheme, as_imperfections(imperfections)))
    if floor is None:
        raise InputError(
            f"{scheme.name} with {imperfections} has no unique long-time state, so its floor depends on the "
            "start. Simulate it on the time clock, or use an efficiency above 0"
        )
    return floor


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Tabular):
    """`floors[i, j]` is the floor of scheme `names[j]` at `efficiencies[i]`."""

    efficiencies: np.ndarray
    names: list[str]
    floors: np.ndarray

    @property
    def order(self) -> list[list[str]]:
        """For each efficiency, the schemes from the lowest floor to the highest."""
        return [[self.names[j] for j in row] for row in np.argsort(self.floors, axis=1, kind="stable")]

    def to_dict(self) -> dict[str, Any]:
        return dict(plain(vars(self) | {"order": self.order}))

    def _table(self) -> Table:
        rows = [
            [f"{efficiency:g}", *(f"{floor:.4g}" for floor in floors), ", ".join(order)]
            for efficiency, floors, order in zip(self.efficiencies, self.floors, self.order, strict=True)
        ]
        return Table("Long-time mean infidelity", ["efficiency", *self.names, "best first"], rows)


def rank_schemes(
    schemes: Iterable[Monitor], efficiencies: Any, imperfections: Imperfections | None = None
) -> Ranking:
    """Rank schemes by their floor at each efficiency, with any other `imperfections` held fixed."""
    monitors = [schemes] if isinstance(schemes, Monitor) else list(schemes)
    settings = [
        replace(as_imperfections(imperfections), efficiency=value) for value in np.ravel(efficiencies)
    ]
    floors = [[infidelity_floor(monitor, setting) for monitor in monitors] for setting in settings]
    return Ranking(
        np.array([setting.efficiency for setting in settings]),
        [monitor.name for monitor in monitors],
        np.reshape(floors, (len(settings), len(monitors))),
    )
