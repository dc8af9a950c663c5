"""The Spec: everything that determines the numbers of a run, and its form as JSON."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trajsim.inputs.isolation import frozen
from trajsim.physics import serial
from trajsim.physics.machine import Machine, build_machine
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.states import Initial
from trajsim.physics.slices import slice_machine

# Raise this whenever a seed comes to give other trajectories, or other populations under splitting.
# Stored runs of another stream still load, but are neither continued, merged with this one's nor replayed.
STREAM = 1


class Part(NamedTuple):
    """One of the runs that were merged: how many trajectories it simulated, and how many it kept."""

    seed: int
    trajectories: int
    kept: int


@dataclass(frozen=True, eq=False)
class Spec:
    """The checked arguments of `simulate` that determine a run's numbers.

    Exactly one of `cycles` and `times` is set. `keep` is a number, or None for all trajectories.
    """

    monitor: Monitor
    initial: Initial
    stage: int
    trajectories: int
    cycles: int | None
    times: np.ndarray | None
    seed: int
    estimator: str
    keep: int | None
    observables: dict[str, np.ndarray] | None
    imperfections: Imperfections
    accuracy: float | None = None  # only if the system depends on time, which is then tabulated
    stream: int = STREAM
    parts: tuple[Part, ...] = ()  # of a merged run, whose `seed` is that of the first

    @property
    def timed(self) -> bool:
        """Whether the run is on the time clock, and not on the jump clock."""
        return self.times is not None

    @property
    def splitting(self) -> bool:
        """Whether the estimator is splitting."""
        return self.estimator == "splitting"

    @property
    def grid(self) -> np.ndarray:
        """The times, or the numbers of clicks, at which the run reports."""
        if self.times is not None:
            return self.times
        return np.arange((self.cycles or 0) * self.monitor.stages + 1)

    @cached_property
    def points(self) -> np.ndarray:
        """The same without repeats. A tally has a row for each."""
        return frozen(np.unique(self.grid))

    @cached_property
    def rows(self) -> np.ndarray:
        """Where each point of the `grid` stands in a tally."""
        return frozen(np.searchsorted(self.points, self.grid))

    @property
    def kept(self) -> int:
        """How many trajectories keep their records."""
        return self.trajectories if self.keep is None else min(self.keep, self.trajectories)

    def machine(self) -> Machine:
        """The monitor on its apparatus, cut into slices if the system depends on time."""
        if self.accuracy is None:
            return build_machine(self.monitor, self.imperfections)
        return slice_machine(self.monitor, self.imperfections, self.grid, self.stage, self.accuracy)

    def locate(self, index: int) -> tuple[int, int]:
        """A trajectory's seed, and its number under that seed. Merged runs count their kept ones first."""
        kept = [(part.seed, range(part.kept)) for part in self.parts]
        for seed, span in kept + [(part.seed, range(part.kept, part.trajectories)) for part in self.parts]:
            if index < len(span):
                return seed, span[index]
            index -= len(span)
        return self.seed, index

    def to_dict(self) -> dict[str, Any]:
        """JSON data from which `from_dict` restores the same bits."""
        operators: Any = self.observables
        return {
            "scheme": serial.monitor_to_dict(self.monitor),
            "initial": serial.initial_to_dict(self.initial),
            **{name: getattr(self, name) for name in _SCALAR_FIELDS},
            "times": None if self.times is None else self.times.tolist(),
            "keep": "all" if self.keep is None else self.keep,
            "observables": operators and {name: serial.encode_array(op) for name, op in operators.items()},
            "imperfections": serial.imperfections_to_dict(self.imperfections),
            "merged": [part._asdict() for part in self.parts],
        } | ({} if self.accuracy is None else {"accuracy": self.accuracy})

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Spec":
        """The inverse of `to_dict`."""
        operators = data["observables"]
        return cls(
            monitor=serial.monitor_from_dict(data["scheme"]),
            initial=serial.initial_from_dict(data["initial"]),
            **{name: data[name] for name in _SCALAR_FIELDS},
            times=None if data["times"] is None else frozen(np.array(data["times"], float)),
            keep=None if data["keep"] == "all" else data["keep"],
            observables=operators and {name: serial.decode_array(op) for name, op in operators.items()},
            imperfections=serial.imperfections_from_dict(data["imperfections"]),
            accuracy=data.get("accuracy"),
            parts=tuple(Part(**part) for part in data["merged"]),
        )


_SCALAR_FIELDS = ("stage", "trajectories", "cycles", "seed", "estimator", "stream")
