"""The master equation of the system and the monitor's memory, with ρ_s the part of the state in stage s:

    dρ_s/dt = −G_s ρ_s − ρ_s G_s† + Σ J ρ_j J†,   over the channels that lead from j to s

Each ρ_s is a real vector and each map a real matrix, as in `physics.operators`.

Rounding errors are measured, as in stochastic arithmetic (Vignes, "A stochastic arithmetic for reliable
scientific computation"): all arrays have a first axis of replicas. Replica 0 is the equation itself, and in
the others every entry is disturbed by several times its rounding. Their scatter bounds the error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from trajsim.physics.exact.propagators import ENTRY_SECONDS, AtPoints, Budget, product_seconds
from trajsim.physics.exact.simpler_machines import in_laboratory, needs_frames
from trajsim.physics.machine import Machine
from trajsim.physics.model.states import Initial
from trajsim.physics.operators import adjoint, superoperator, to_real

DISTURBANCE = 2.0**-48  # relative, of the replicas: 32 times the rounding of one operation
SMALL = 64  # unknowns, up to which an equation costs next to nothing to solve

Solution = tuple["MasterEquation", Iterator[AtPoints]]  # the `condensed` unknowns, in that equation's basis


@dataclass(frozen=True, eq=False)
class MasterEquation:
    """The equation in blocks of size d = D², for R replicas of S stages that are joined by E links.

    A link is all the clicks of one stage that lead to the same stage and treat its timer alike.

    Attributes:
        machine: Whose equation this is.
        replicas: R.
        off_target: Whether this is only the block of ρ orthogonal to the targets, of size (D − 1)². In a
            closed machine it obeys an equation of its own, which holds its relative precision at any size.
        budget: The time that is left for solving it.
    """

    machine: Machine
    replicas: int = 1
    off_target: bool = False
    budget: Budget = field(default_factory=Budget)

    @property
    def levels(self) -> int:
        """The side of each block of ρ."""
        return self.machine.levels - self.off_target

    @property
    def size(self) -> int:
        """S·d, the number of unknowns."""
        return self.machine.stages * self.levels**2

    @property
    def subject(self) -> str:
        """The size of the problem, for messages."""
        return f"{self.machine.levels} levels in {self.machine.stages} stage{'s' * (self.machine.stages > 1)}"

    @property
    def point_seconds(self) -> float:
        """About how long it takes to turn the solution at one point into means, with their error bounds."""
        rotation = 12 * self.machine.stages * product_seconds(self.levels)
        return rotation + (20 + 10 * self.replicas) * self.size * ENTRY_SECONDS

    @property
    def block_seconds(self) -> float:
        """And how long it takes to form all the blocks. That also keeps their memory within bounds."""
        blocks = self.replicas * (2 * self.machine.stages + len(self.links[0]))
        return 30 * blocks * self.levels**4 * ENTRY_SECONDS

    @cached_property
    def scales(self) -> tuple[float, float]:
        """The widest spread of the frequencies within a stage, and the fastest rate of events."""
        generators = self.part(self.machine.generators)
        frequencies = np.linalg.eigvalsh((generators - adjoint(generators)) / 2j)
        rates = np.linalg.eigvalsh(generators + adjoint(generators))
        return float(np.ptp(frequencies, axis=1).max()), max(float(rates.max()), 0.0)

    @property
    def norm(self) -> float:
        """A bound on the size of the generator."""
        return self.scales[0] + 2 * self.scales[1]

    def part(self, operators: np.ndarray) -> np.ndarray:
        """The block of operators (..., D, D) on which this equation acts."""
        return operators[..., 1:, 1:] if self.off_target else operators

    @cached_property
    def _noise(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def disturbed(self, array: np.ndarray) -> np.ndarray:
        """A copy of the array (R or 1, ...) for each replica, disturbed in all but the first."""
        factors = np.ones((self.replicas, *array.shape[1:]))
        if self.replicas > 1:
            factors[1:] = self._noise.uniform(1 - DISTURBANCE, 1 + DISTURBANCE, factors[1:].shape)
        return factors * array

    def _sandwiches(self, operators: np.ndarray) -> np.ndarray:
        operators = self.part(operators)
        return self.disturbed(superoperator(operators, operators)[None])

    @cached_property
    def trace(self) -> np.ndarray:
        """(d,): the row that takes the trace of a block."""
        return np.eye(self.levels).ravel()

    @cached_property
    def within(self) -> np.ndarray:
        """(R, S, d, d): the generator of each stage, with its hidden events."""
        machine = self.machine
        pair = np.empty((machine.stages, 2, self.levels, self.levels), complex)
        pair[:, 0], pair[:, 1] = self.part(machine.generators), np.eye(self.levels)
        drift = self.disturbed(-superoperator(pair, pair[:, ::-1])[None])
        if machine.detected.all():
            return drift
        return drift + self._sandwiches(machine.jumps[:, ~machine.detected])

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(E,) each: the stage that a link leaves, the one that it enters, and if it restarts the timer."""
        machine = self.machine
        following, restarts = (table[:, machine.detected] for table in (machine.following, machine.restarts))
        sources = np.arange(machine.stages)[:, None]
        keys = np.unique((sources * machine.stages + following) * 2 + restarts)
        return keys // 2 // machine.stages, keys // 2 % machine.stages, keys % 2 == 1

    @cached_property
    def clicks(self) -> np.ndarray:
        """(R, E, d, d): the map ρ → ΣJρJ† of each link."""
        machine, (source, destination, restarts) = self.machine, self.links
        seen = machine.detected
        member = machine.following[source][:, seen] == destination[:, None]
        member &= machine.restarts[source][:, seen] == restarts[:, None]
        return self._sandwiches(machine.jumps[:, seen][source] * member[:, :, None, None])

    @cached_property
    def timeouts(self) -> np.ndarray:
        """(R, S, d, d): the kick and the change of frame at a timeout."""
        return self._sandwiches(self.machine.timeout_jumps[:, None])

    def rates(self, channels: np.ndarray) -> np.ndarray:
        """(S, d): the rows that give the rate of events in the channels of a mask (C,)."""
        jumps = self.machine.jumps[:, channels]
        return to_real(self.part((adjoint(jumps) @ jumps).sum(axis=1)))

    @cached_property
    def infidelity_rows(self) -> np.ndarray:
        """(S, d): the rows that give each stage's part of the infidelity."""
        return to_real(self.part(adjoint(self.machine.off_target) @ self.machine.off_target))

    def start(self, initial: Initial, stage: int) -> np.ndarray:
        """(R, S, d): the initial state, which is all in one stage."""
        state = np.zeros((1, self.machine.stages, self.levels**2))
        state[0, stage] = to_real(self.part(self.machine.start_density(initial, stage)))
        return self.disturbed(state)

    def condensed(self, values: np.ndarray) -> np.ndarray:
        """What is read of the unknowns (R, moments·S·d, P): ρ, and then the trace of each moment."""
        by_moment = values.reshape(len(values), -1, self.size, values.shape[-1])
        kept = np.empty_like(values, shape=(len(values), self.size + by_moment.shape[1], values.shape[-1]))
        kept[:, : self.size] = by_moment[:, 0]
        kept[:, self.size :] = np.concatenate([self.trace] * self.machine.stages) @ by_moment
        return kept

    def assemble(self, blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The matrices (R, S·d, S·d) that hold blocks (R, N, d, d) at the given pairs of stages (N,)."""
        stages, side = self.machine.stages, self.levels**2
        matrix = np.zeros((stages, stages, len(blocks), side, side))
        np.add.at(matrix, (rows, columns), blocks.swapaxes(0, 1))
        return matrix.transpose(2, 0, 3, 1, 4).reshape(len(blocks), self.size, self.size)

    def generator(self, moments: int = 1) -> np.ndarray:
        """(R, N, N): the whole matrix, timeouts aside, for the N = moments·S·d unknowns of `time_clock`."""
        stages, (source, destination, _) = np.arange(self.machine.stages), self.links
        clicks = self.assemble(self.clicks, destination, source)
        whole = self.assemble(self.within, stages, stages) + clicks
        matrix, moment = np.zeros((len(whole), moments, self.size, moments, self.size)), np.arange(moments)
        matrix[:, moment, :, moment], matrix[:, moment[1:], :, moment[:-1]] = whole, clicks
        return matrix.reshape(len(whole), moments * self.size, -1)

    @cached_property
    def in_laboratory(self) -> "MasterEquation":
        """The same equation in the laboratory basis, where it is sparse, unless its frames are needed."""
        if self.off_target or needs_frames(self.machine):
            return self
        return replace(self, machine=in_laboratory(self.machine))
