"""The Plan: a Spec turned into kernel tables and cut into chunks.

The cuts depend on the spec alone. Adding the chunks' tallies in order therefore gives the same bits on
any number of threads or workers, and after any interruption.
"""

import math
from dataclasses import dataclass

import numpy as np

from trajsim.kernels.layout import GROUPS
from trajsim.physics.machine import Machine
from trajsim.physics.sizing import expected_events
from trajsim.sampling.launch import Tables, pack, steer
from trajsim.sampling.probes import make_probes
from trajsim.sampling.spec import Spec
from trajsim.sampling.tables.proposal import LookAhead, with_resampling_times

_CHUNK_WORK = 2**22  # events and points in a chunk: tens of milliseconds
_LONGEST_WORK = 2**27  # and where trajectories are long: a few seconds
# A population's relative variance grows with the number of points, so long runs get larger ones than usual.
# So do imperfect ones, whose copies are shared among more kinds of trajectory.
USUAL_POPULATION, _POPULATION_A_POINT, _IMPERFECT_FACTOR, _LARGEST_POPULATION = 2048, 32, 8, 2**17
_JUST_BELOW = 1e-6  # in log₂. An estimate that rounding leaves so far below a power of two counts as that one


@dataclass(frozen=True, eq=False)
class Plan:
    """How a run is carried out."""

    spec: Spec
    machine: Machine
    tables: Tables
    probes: np.ndarray  # the operators of `probes.make_probes`
    reported: np.ndarray  # which of tables.points are the run's own, and not only for resampling
    reach: np.ndarray  # at those: `LookAhead.reach`, or NaN
    events: float  # expected in one trajectory
    population: int  # under splitting; otherwise 0
    chunk_size: int

    @property
    def chunks(self) -> int:
        """Their number. The last may be short."""
        return -(-self.spec.trajectories // self.chunk_size)

    def chunk(self, index: int) -> range:
        """The trajectories of a chunk."""
        return range(index * self.chunk_size, min((index + 1) * self.chunk_size, self.spec.trajectories))


def make_plan(spec: Spec) -> Plan:
    """Refuses a run that passes a limit or could never end."""
    machine = spec.machine()
    advice = spec.monitor.system.frame_advice
    events = expected_events(machine, spec.initial, spec.stage, spec.grid[-1], spec.timed, advice)
    points = spec.points
    if spec.splitting and spec.timed:
        points = with_resampling_times(points, machine, spec.stage)
    probes = make_probes(spec, machine).operators
    tables = pack(spec, machine, points, probes)
    return _cut(spec, machine, tables, probes, events, np.full(len(spec.points), np.nan))


def steered(plan: Plan, ahead: LookAhead) -> Plan:
    """The plan of a splitting run that looks ahead."""
    tables = steer(plan.tables, plan.spec, plan.machine, ahead)
    return _cut(plan.spec, plan.machine, tables, plan.probes, plan.events, ahead.reach)


def _cut(
    spec: Spec, machine: Machine, tables: Tables, probes: np.ndarray, events: float, reach: np.ndarray
) -> Plan:
    """Choose the size of the populations and of the chunks."""
    points, reported = tables.points, np.searchsorted(tables.points, spec.points)
    steps, work = events + len(points), tables.cost(events)
    if spec.splitting:
        wanted = max(_power_of_two(_POPULATION_A_POINT * len(points)), USUAL_POPULATION)
        wanted *= 1 if machine.closed else _IMPERFECT_FACTOR
        largest = min(wanted, _LARGEST_POPULATION, _power_of_two(_LONGEST_WORK / steps))
        population = min(-(-spec.trajectories // GROUPS), largest)
        chunk_size = population * _power_of_two(_CHUNK_WORK / work / population)
    else:
        population = 0
        fewest = min(tables.dynamics.smallest_chunk, max(_power_of_two(_LONGEST_WORK / work), GROUPS))
        chunk_size = max(_power_of_two(_CHUNK_WORK / work), fewest)
    return Plan(spec, machine, tables, probes, reported, reach, events, population, chunk_size)


def _power_of_two(value: float) -> int:
    """The largest power of two up to `value`, but at least 1."""
    return 2 ** max(math.floor(math.log2(value) + _JUST_BELOW), 0)
