"""The Tally: statistics that add, so that memory does not grow with the number of trajectories."""

from dataclasses import dataclass

import numpy as np

from trajsim.kernels import layout as at
from trajsim.physics.arrays import PAULI
from trajsim.sampling.launch import launch, new_sums
from trajsim.sampling.plan import Plan

# Splitting distorts everything but the mean infidelity. The other statistics of such a run come from
# plain trajectories: this share of each chunk, but no fewer than this number.
_PLAIN_SHARE = 1 / 16
_PLAIN_FEWEST = 2048


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over trajectories. `kernels.layout` names the columns; P counts points and K stages."""

    sizes: np.ndarray  # (GROUPS,), the trajectories in each group of `scaled`
    plain_sizes: np.ndarray  # (GROUPS,), and in each group of the other sums
    populations: int  # under splitting
    scaled: np.ndarray  # (P, SCALED_COLUMNS)
    plain: np.ndarray  # (P, PLAIN_COLUMNS)
    moments: np.ndarray  # (P or 0, K, 4, 4), Σ r_i·r_j with r = (1, Bloch vector), by current stage
    by_stage: np.ndarray  # (K, EVENT_ROWS)

    @property
    def trajectories(self) -> int:
        return int(self.sizes.sum())

    def __add__(self, other: "Tally") -> "Tally":
        shift = np.maximum(self.scaled[:, at.SHIFT], other.scaled[:, at.SHIFT])
        scaled = self._shifted(shift) + other._shifted(shift)
        scaled[:, at.SHIFT] = shift
        sums = {name: value + getattr(other, name) for name, value in vars(self).items() if name != "scaled"}
        return Tally(scaled=scaled, **sums)

    def _shifted(self, shift: np.ndarray) -> np.ndarray:
        factor = np.exp(self.scaled[:, at.SHIFT] - shift)
        scaled = self.scaled * factor[:, None]
        scaled[:, at.SQUARES] *= factor
        return scaled


def empty_tally(plan: Plan) -> Tally:
    return tally_trajectories(plan, range(0))


def tally_trajectories(plan: Plan, trajectories: range, stop: np.ndarray | None = None) -> Tally:
    """Simulate one chunk."""
    shape = len(plan.tables.points), plan.machine.stages, plan.spec.observables is not None
    scaled, plain, moments, by_stage = sums = new_sums(*shape)
    unweighted = trajectories
    if plan.population:
        unweighted = trajectories[: max(int(len(trajectories) * _PLAIN_SHARE), _PLAIN_FEWEST)]
    if trajectories:
        launch(plan.tables, unweighted, sums, stop)
    sizes = plain_sizes = (len(unweighted) + np.arange(at.GROUPS)[::-1]) // at.GROUPS
    firsts = np.empty(0, int)
    if plan.population and trajectories:
        scaled = new_sums(*shape)[0]
        launch(plan.tables, trajectories, (scaled, plain, moments, by_stage), stop, plan.population)
        firsts = np.arange(trajectories.start, trajectories.stop, plan.population)
        sizes = np.zeros(at.GROUPS, int)
        np.add.at(sizes, firsts // plan.population % at.GROUPS, np.diff(firsts, append=trajectories.stop))
    return Tally(
        sizes, plain_sizes, len(firsts), scaled, plain, _in_laboratory(moments, plan), by_stage.sum(-1)
    )


def _in_laboratory(moments: np.ndarray, plan: Plan) -> np.ndarray:
    """Turn moments of (1, Re x*y, Im x*y, |y|²) in the stage frames into moments of (1, Bloch vector)."""
    full = np.zeros((*moments.shape[:2], 4, 4))
    if not len(moments):
        return full
    rows, columns = np.triu_indices(4)
    full[..., rows, columns] = full[..., columns, rows] = moments
    frames = plan.machine.frames[:, None]
    m = frames.conj().swapaxes(-1, -2) @ np.array([np.eye(2), *PAULI]) @ frames
    change = np.stack(
        [m[..., 0, 0], 2 * m[..., 0, 1], 2j * m[..., 0, 1], m[..., 1, 1] - m[..., 0, 0]], -1
    ).real
    change[:, 0] = 1, 0, 0, 0
    return change @ full @ change.swapaxes(-1, -2)
