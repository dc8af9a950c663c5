"""The master equation as one matrix, with timers that need no memory. It is good enough to steer splitting.

Trajectories that have never restarted a timer all time out together. They have stages of their own, after the
machine's, and are moved on at exactly those times. Any other timer runs out at random, with the right mean.
That would spoil a short pulse, so a short stage holds what enters it, and then hands on the exact outcome.
"""

import numpy as np

from trajsim.inputs.tolerances import TINY
from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import NoPrediction, reachable
from trajsim.physics.exact.stage_integrals import timer_visits
from trajsim.physics.machine import Machine
from trajsim.physics.model.states import Initial

_MOST_UNKNOWNS = 4096  # whose matrix takes 130 MB
_INSTANT = 1e-9  # of the shortest lifetime: what stands for a timer of no duration


class RoughEquation:
    """dx/dt = (waiting + clicking)·x, for the N unknowns of V stages that can ever differ from zero.

    In a closed machine they are those of the off-target block, of d = (D − 1)² numbers, and otherwise d = D².

    Args:
        machine: The monitor on its apparatus.
        initial: The initial state.
        stage: The initial stage.
        together: The stages that trajectories pass together.
        reached: Which unknowns to follow, if that is settled by another equation's.

    Attributes:
        stages: (V,), the machine's stage that each one is.
        start: (N,), x at t = 0.
        waiting: (N, N), all but the clicks.
        clicking: (N, N).
        occupied: (V, d, d), from a stage's unknowns to its part of ρ. It is 1 but in a short stage.
        expiry: (V,), the rate at which its timer runs out.
    """

    def __init__(
        self,
        machine: Machine,
        initial: Initial,
        stage: int,
        together: list[int],
        reached: np.ndarray | None = None,
    ) -> None:
        self.master = master = MasterEquation(machine, off_target=machine.closed)
        self.stages, twin = np.array([*range(machine.stages), *together]), np.arange(machine.stages)
        twin[together] = np.arange(machine.stages, len(self.stages))
        count, side = self._shape = len(self.stages), master.levels**2
        if count * side > _MOST_UNKNOWNS:
            raise NoPrediction(master.subject)
        waiting: np.ndarray = self._waiting()
        clicking: np.ndarray = np.zeros((count, side, count, side))
        for source, destination, restarts, click in zip(*master.links, master.clicks[0], strict=True):
            for v in np.flatnonzero(self.stages == source):
                into = destination if restarts or destination != source else v
                clicking[into, :, v] += click @ self.occupied[v]
        start, moves = np.zeros((count, side)), np.zeros_like(clicking)
        start[twin[stage]] = master.start(initial, stage)[0, stage]
        moves[twin[machine.on_timeout[together]], :, twin[together]] = master.timeouts[0, together]
        waiting, clicking, moves = (matrix.reshape(start.size, -1) for matrix in (waiting, clicking, moves))
        if reached is None:
            reached = reachable(abs(waiting) + abs(clicking) + abs(moves), start.ravel())
        self.reached, self.start, kept = reached, start.ravel()[reached], np.ix_(reached, reached)
        self.waiting, self.clicking, self._moves = waiting[kept], clicking[kept], moves[kept]
        self._owner, self._twin = np.arange(count).repeat(side)[self.reached], twin

    def _waiting(self) -> np.ndarray:
        """(V, d, V, d): the evolution within each stage, and the timers that run out at random."""
        master, machine, (count, side) = self.master, self.master.machine, self._shape
        own, onward = master.within[0, self.stages], master.timeouts[0].copy()
        self.occupied, self.expiry = np.tile(np.eye(side), (count, 1, 1)), np.zeros(count)
        timers = np.flatnonzero(machine.has_timer)
        durations, rates = machine.durations[timers], machine.decay_rates[timers].max(axis=1)
        self.expiry[timers] = 1 / np.where(durations > 0, durations, _INSTANT / (rates + TINY).clip(_INSTANT))
        self._short = timers[is_short := durations * rates < 1]
        if is_short.any():
            within = master.within[:, timers]
            ends, dwells = (part[0, 0, is_short] for part in timer_visits(master, within, 0 * within, 1))
            self.occupied[self._short] = dwells * self.expiry[self._short, None, None]
            own[self._short], onward[self._short] = 0, onward[self._short] @ ends
        matrix, all_stages = np.zeros((count, side, count, side)), np.arange(count)
        matrix[all_stages, :, all_stages] = own - self.expiry[:, None, None] * np.eye(side)
        matrix[machine.on_timeout[timers], :, timers] += self.expiry[timers, None, None] * onward[timers]
        return matrix

    def timeout(self, stage: int) -> np.ndarray:
        """The matrix (N, N) that moves on the trajectories that time out of this stage together."""
        return np.where(self._owner == self._twin[stage], self._moves, np.eye(len(self.start)))

    def blocks(self, columns: np.ndarray) -> np.ndarray:
        """Columns (B, N, R) by stage, as (B, V, d, R)."""
        whole = np.zeros((len(columns), len(self.reached), columns.shape[2]))
        whole[:, self.reached] = columns
        return whole.reshape(len(columns), *self._shape, -1)

    def infidelity_row(self, at_entry: bool) -> np.ndarray:
        """(N,), the row that gives the mean infidelity: at any time, or just after a click."""
        rows = self.master.infidelity_rows[self.stages]
        return (rows if at_entry else (rows[:, None] @ self.occupied)).ravel()[self.reached]

    def midway(self, rows: np.ndarray) -> np.ndarray:
        """Rows (B, V, d, R) that act on x, as rows that act on a state anywhere in its visit to a stage."""
        if not len(short := self._short):
            return rows
        onward = self.master.timeouts[0, short] @ self.occupied[short]
        rows, later = rows.copy(), onward.swapaxes(1, 2) @ rows[:, self.master.machine.on_timeout[short]]
        rows[:, short] = (rows[:, short] + later) / 2
        return rows
