"""The Machine: any monitor, ideal or not, as one table of triangular generators and jump channels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trajsim.physics.arrays import PAULI
from trajsim.physics.imperfections import Imperfections
from trajsim.physics.monitor import Monitor
from trajsim.physics.states import Initial, density, frame

_ROUNDING = 1e-12  # a matrix entry this far below the matrix's size is zero
_STATE_ROUNDING = 2e-15  # and so is a component of a unit vector, or of its image, below this


@dataclass(frozen=True, eq=False)
class Machine:
    """K stages with C channels each. A detected event advances the stage and a hidden one does not.

    Every operator is written in the stage frames: orthonormal bases in which G_k is upper triangular.
    A stage is aligned if its frame begins with its target. Its infidelity is then |y|², which keeps its
    relative precision where 1 - fidelity would not.
    """

    frames: np.ndarray  # (K, 2, 2), the basis vectors as columns
    generators: np.ndarray  # (K, 2, 2)
    jumps: np.ndarray  # (K, C, 2, 2), from the frame of stage k into that of stage `following[k, c]`
    following: np.ndarray  # (K, C)
    detected: np.ndarray  # (C,)
    names: tuple[str, ...]  # (C,)
    misses: np.ndarray  # (K, 2), the bra orthogonal to the target; zero if there are no targets
    aligned: np.ndarray  # (K,)

    @property
    def stages(self) -> int:
        return len(self.frames)

    @cached_property
    def triangular(self) -> np.ndarray:
        """(K, C): the channel takes the target to the next target."""
        return self.aligned[:, None] & self.aligned[self.following] & (self.jumps[..., 1, 0] == 0)

    @property
    def closed(self) -> bool:
        """Whether a trajectory on target stays on target."""
        return bool(self.triangular.all())

    @cached_property
    def decay_rates(self) -> np.ndarray:
        """(K, 2): twice the real parts of the eigenvalues of G_k."""
        return 2 * np.diagonal(self.generators, axis1=1, axis2=2).real

    def start(self, initial: Initial, stage: int) -> np.ndarray:
        """The initial kets in the frame of `stage`. One that is the target to rounding becomes it exactly."""
        kets = initial.kets @ self.frames[stage].conj()
        if self.aligned[stage]:
            kets[abs(kets[:, 1]) < _STATE_ROUNDING, 1] = 0
        return kets

    def start_density(self, initial: Initial, stage: int) -> np.ndarray:
        return density(self.start(initial, stage), initial.weights)


def build_machine(monitor: Monitor, imperfections: Imperfections) -> Machine:
    """Tabulate a monitor as it runs on the given apparatus."""
    generators, operators, detected, names = _laboratory(monitor, imperfections)
    count = len(generators)
    targets = [None] * count if monitor.targets is None else list(monitor.targets)
    frames, misses, aligned = map(np.array, zip(*map(_stage_frame, generators, targets), strict=True))
    following = (np.arange(count)[:, None] + detected) % count
    jumps = frames[following].conj().swapaxes(-1, -2) @ operators @ frames[:, None]

    size = np.sqrt((abs(jumps) ** 2).sum(axis=(1, 2, 3)))
    on_target = aligned[:, None] & aligned[following] & (abs(jumps[..., 1, 0]) <= _ROUNDING * size[:, None])
    jumps[on_target, 1, 0] = 0
    dark = np.sqrt((abs(jumps) ** 2).sum(axis=(1, 2))) <= _STATE_ROUNDING * size[:, None]
    jumps *= ~dark[:, None, None, :]

    # G + G† = ΣJ†J gives the decay rates without cancellation, however slow they are.
    rates = np.einsum("kcij,kcil->kjl", jumps.conj(), jumps)
    frequencies = np.einsum("kij,kil,klj->kj", frames.conj(), generators, frames).imag
    triangular = np.triu(rates)
    triangular[:, [0, 1], [0, 1]] = rates[:, [0, 1], [0, 1]].real / 2 + 1j * frequencies
    return Machine(frames, triangular, jumps, following, detected, names, misses, aligned)


def _laboratory(
    monitor: Monitor, flaws: Imperfections
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """The generators and the channels in the laboratory basis."""
    if flaws.amplitude_error or flaws.phase_error:
        gain = (1 + flaws.amplitude_error) * np.exp(1j * flaws.phase_error)
        monitor = Monitor(monitor.qubit, monitor.mu * gain)
    emitted = list(enumerate(monitor.jump_operators.swapaxes(0, 1)))
    outside = [
        ("dark count", True, flaws.dark_rate, np.eye(2)),
        ("dephasing", False, flaws.dephasing / 2, PAULI[2]),
        *((f"unmonitored {n}", False, 1.0, operator) for n, operator in enumerate(flaws.unmonitored)),
    ]
    channels = [
        *((f"click {n}", True, flaws.efficiency, operator) for n, operator in emitted),
        *((f"missed {n}", False, 1 - flaws.efficiency, operator) for n, operator in emitted),
        *outside,
    ]
    channels = [channel for channel in channels if channel[2] > 0] or [("click 0", True, 0.0, np.eye(2))]
    names, detected, rates, operators = zip(*channels, strict=True)
    shaped = np.stack([np.broadcast_to(operator, (monitor.stages, 2, 2)) for operator in operators], axis=1)
    generators = monitor.generators + sum(rate * op.conj().T @ op for _, _, rate, op in outside) / 2
    return generators, np.sqrt(rates)[:, None, None] * shaped.astype(complex), np.array(detected), names


def _stage_frame(generator: np.ndarray, target: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, bool]:
    """A frame that makes the generator triangular, the bra orthogonal to the target, and if it is aligned."""
    miss = np.zeros(2, complex)
    if target is not None:
        basis = frame(target)
        miss = basis[:, 1].conj()
        if abs(miss @ generator @ target) <= _ROUNDING * np.linalg.norm(generator):
            return basis, np.array([0, 1], complex), True
    values, vectors = np.linalg.eig(generator)
    basis = frame(vectors[:, values.real.argmin()])
    return basis, miss @ basis, False
