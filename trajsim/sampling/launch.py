"""The bridge to the kernel: a Machine as kernel tables, and one call of the kernel."""

import math
import sys
import threading
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from trajsim.errors import InputError
from trajsim.kernels import layout
from trajsim.physics.machine import Machine
from trajsim.physics.slices import Sliced
from trajsim.physics.wiring import SAME_TIME
from trajsim.sampling.probes import StateSums
from trajsim.sampling.spec import Spec
from trajsim.sampling.tables.levels import LevelDynamics
from trajsim.sampling.tables.proposal import LookAhead, proposal_schedule, proposal_table
from trajsim.sampling.tables.qubit import QubitDynamics

# Trajectories that advance together. A block in lockstep outweighs the calls of each step, and stays in the
# second-level cache. Otherwise only a part of it moves at a time, which should fill vectors in every stage.
_BLOCK, _BLOCK_OUT_OF_STEP, _BLOCK_PER_STAGE, _LARGEST_BLOCK = 512, 2048, 64, 2**14
_TICK_COST = 2  # in events: a wait that is dropped, and a change of frame
_SIFTED_STAGES = 3  # of a qubit under splitting. With more, finding the quiet lanes costs what it saves
_NO_END = 1e300  # the last time on the jump clock: finite, so that an endless wait is cut short in the sums
_NO_LOG = layout.new_event_log(np.empty((0, 0, 1)), 0, 0)

_loading = threading.Lock()

Sums = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Stopped(Exception):
    """The kernel was told to stop before it had finished."""


class Dynamics(Protocol):
    """A way to evolve states: the sampler's side of a folder in `kernels/`.

    It is made from the Machine, the initial kets (N, D) in their stage's frame, the operators (n, S, D, D)
    whose means are followed, and the reporting times, of which the jump clock has none.
    """

    tables: Any  # what its kernel reads
    event_cost: float  # roughly how many times as long an event takes as one of a qubit
    point_cost: float  # likewise of a reporting time
    smallest_chunk: int  # of plain trajectories
    memory: tuple[int, int, int]  # the `kets`, `present` and `scratch` of `layout.allocate`
    sums_shape: tuple[int, int]  # of the sums over states at one point

    def kernel(self) -> Any:
        """The loop, with this dynamics in it. It is imported late, since that loads Numba."""

    def read_sums(self, sums: np.ndarray, machine: Machine, probes: np.ndarray) -> StateSums:
        """The sums over states, from the form in which the kernel holds them."""


@dataclass(frozen=True, eq=False)
class Tables:
    """All that the kernel knows of a run. `job` lacks only the range of trajectories."""

    machine: layout.MachineTables
    dynamics: Dynamics
    job: np.ndarray
    points: np.ndarray
    own_stages: int  # those of one slice

    def cost(self, events: float) -> float:
        """Of one trajectory with so many events, in events of a qubit, which take some nanoseconds each."""
        events += _TICK_COST * len(self.machine.slices)
        return events * self.dynamics.event_cost + len(self.points) * self.dynamics.point_cost


def dynamics_for(machine: Machine) -> type[QubitDynamics] | type[LevelDynamics]:
    """The general dynamics would do for a qubit too, but takes several times as long."""
    return QubitDynamics if machine.levels == 2 else LevelDynamics


def pack(spec: Spec, machine: Machine, points: np.ndarray, probes: np.ndarray) -> Tables:
    """The tables of a run that stops at `points` of its clock, and follows the operators (n, S, D, D)."""
    kets, timers, timed = machine.start(spec.initial, spec.stage), machine.has_timer.any(), spec.timed
    job = np.zeros(1, layout.JOB_TYPE)
    job["stage"], job["seed"], job["uniform"] = spec.stage, spec.seed, spec.initial.uniform
    job["timed"], job["timers"], job["leeway"] = timed, timers, 1 + SAME_TIME * timers
    job["end"], job["horizon"] = points[-1] * job["leeway"] if timed else _NO_END, math.inf
    job["longest"], job["sliced"] = math.inf, (sliced := isinstance(machine, Sliced))
    job["own_stages"] = machine.own_stages
    unbranched = (machine.following == machine.following[:, :1]).all()
    job["lockstep"] = machine.only_clicks and unbranched and not timed
    job["paired"], job["closed"] = (
        machine.only_clicks and len(machine.names) == 1 and not sliced,
        machine.closed,
    )
    job["proposal_share"], job["proposal_decay"] = proposal_schedule(machine, timed)
    proposals = np.zeros(0, layout.PROPOSAL_TYPE)
    if spec.splitting:
        proposals = proposal_table(machine, float(points[-1]) if timed else None, machine.closed)
    dynamics = dynamics_for(machine)(machine, kets, probes, spec.points if timed else np.empty(0))
    blind = np.zeros((0, *machine.generators.shape), complex), np.zeros((0, machine.stages))
    tables = layout.MachineTables(
        *_routes(machine),
        proposals,
        _starts(spec, machine),
        _slices(machine),
        *blind,
        dynamics.tables,
    )
    return Tables(tables, dynamics, job, np.array(points, float), machine.own_stages)


def steer(tables: Tables, spec: Spec, machine: Machine, ahead: LookAhead) -> Tables:
    """The same tables, with a look-ahead in them."""
    proposals = tables.machine.proposals.copy()
    proposals["channel_shares"][:, : len(machine.names)] = ahead.channel_shares
    starts = _starts(spec, machine, ahead.operators[0, spec.stage])
    steered = tables.machine._replace(
        proposals=proposals, starts=starts, look_ahead=ahead.operators, least_shares=ahead.least_shares
    )
    return replace(tables, machine=steered, points=ahead.points)


def _routes(machine: Machine) -> tuple[np.ndarray, np.ndarray]:
    """Where each of the machine's `events` leads, as the kernel's tables of stages and of channels."""
    listed, following = machine.events, machine.event_following
    channels = np.zeros(listed.shape, layout.CHANNEL_TYPE)
    channels["number"], channels["next"] = np.arange(listed.shape[1]), following
    channels["clicks"][:, :-1] = machine.detected
    channels["timer"] = np.where(machine.event_restarts, machine.durations[following], -1.0)
    stages, counts = np.zeros(machine.stages, layout.STAGE_TYPE), listed.sum(axis=1)
    stages["first"], stages["last"] = np.cumsum(counts) - counts, np.cumsum(counts) - 2
    stages["duration"] = machine.durations
    possible = np.column_stack([listed[:, :-1], machine.has_timer])
    stages["sets_timer"] = (possible & machine.has_timer[following]).any(axis=1)
    return stages, channels[listed]


def _slices(machine: Machine) -> np.ndarray:
    if not isinstance(machine, Sliced):
        return np.zeros(0, layout.SLICE_TYPE)
    slices = np.zeros(len(machine.ticks), layout.SLICE_TYPE)
    slices["tick"], slices["longest"], slices["offset"] = (
        machine.ticks,
        machine.longest_waits,
        machine.offsets,
    )
    slices["quiet"] = np.exp(-machine.largest(machine.most_hazards) * machine.longest_waits)
    return slices


def _starts(spec: Spec, machine: Machine, ahead: np.ndarray | None = None) -> np.ndarray:
    """The table of initial kets. Under splitting, half of the draws go by what a ket adds, now or later."""
    if spec.initial.uniform:
        return np.zeros(1, layout.START_TYPE)
    kets, weights = machine.start(spec.initial, spec.stage), spec.initial.weights
    now = (abs(kets @ machine.off_target[spec.stage].T) ** 2).sum(axis=1)
    starts = np.zeros(len(kets), layout.START_TYPE)
    with np.errstate(divide="ignore"):
        starts["log"], starts["below"][1:] = np.log(now), weights.cumsum()[:-1]
        if spec.splitting:
            later = now if ahead is None else abs(((kets.conj() @ ahead) * kets).sum(axis=1))
            shares = [weights * (adds / adds.max() if adds.any() else 1.0) for adds in (now, later)]
            favoured = (weights + sum(share / share.sum() for share in shares) / 2) / 2
            starts["split_log"] = np.log(weights / favoured)
            starts["split_below"][1:] = favoured.cumsum()[:-1]
    return starts


def new_sums(tables: Tables, with_states: bool = False) -> Sums:
    """Empty sums for the points of these tables: scaled, unscaled, of states, and of events by stage."""
    points = len(tables.points)
    scaled, unscaled = (np.zeros((points, size)) for size in (layout.SCALED_COLUMNS, layout.UNSCALED_COLUMNS))
    scaled[:, layout.SHIFT] = layout.NO_SHIFT
    states = np.zeros((points * with_states, *tables.dynamics.sums_shape))
    return scaled, unscaled, states, np.zeros((tables.own_stages, layout.EVENT_ROWS, layout.WIDTH))


def block_size(tables: Tables) -> int:
    """The plain trajectories that advance together. Cutting a launch at whole blocks changes no bit."""
    out_of_step = max(_BLOCK_OUT_OF_STEP, _BLOCK_PER_STAGE * tables.own_stages)
    return _BLOCK if tables.job["lockstep"][0] else min(out_of_step, _LARGEST_BLOCK)


def _worth_sifting(tables: Tables) -> bool:
    """Whether splitting is to seek quiet copies. It does so in each stage that can outlast a spacing."""
    durations = tables.machine.stages["duration"][: tables.own_stages]
    lasting = np.count_nonzero(durations >= tables.points[-1] / len(tables.points))
    return bool(tables.job["timed"][0] and lasting <= _SIFTED_STAGES * tables.dynamics.event_cost)


def launch(
    tables: Tables,
    trajectories: range,
    sums: Sums,
    stop: np.ndarray | None = None,
    population: int = 0,
    events: layout.EventLog = _NO_LOG,
) -> int:
    """Simulate the trajectories into `sums`, split into populations if their size is given.

    Returns the rows that the event log needs. Setting stop[0] from another thread raises Stopped.
    """
    stages, job = len(tables.machine.stages), tables.job.copy()
    block = population or block_size(tables)
    job["first"], job["count"] = trajectories.start, len(trajectories)
    job["block"], job["splitting"] = block, population > 0
    job["sifts"] = _worth_sifting(tables) if population else job["sliced"]
    stop = np.zeros(1, bool) if stop is None else stop
    work = layout.allocate(min(block, len(trajectories)), stages, stop, *tables.dynamics.memory)
    if not call(tables.dynamics.kernel(), job, tables.machine, tables.points, work, sums, events):
        raise Stopped
    return int(job["logged"][0])


def call(kernel: Any, *arguments: Any) -> Any:
    """Call an entry kernel, with machine code from the cache, or compiled after a notice."""
    from trajsim.kernels.compiler import can_compile, prepare  # here, since reading results needs no Numba

    if not can_compile():
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but trajsim's kernels use vector instructions and run only when "
            "compiled. Unset it, or set NUMBA_DISABLE_JIT=0"
        )
    with _loading:
        if not kernel.signatures:
            notice = "trajsim: compiling the kernel for this processor (once, 10 to 30 s)"
            prepare(kernel, arguments, lambda: print(notice, file=sys.stderr, flush=True))
    return kernel(*arguments)
