"""The Machine: any monitor, ideal or not, as one table of triangular generators and jump channels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trajsim.inputs.tolerances import FAR_APART, OPERATOR_ROUNDING, STATE_ROUNDING
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.operators import adjoint, frame
from trajsim.physics.wiring import Wiring, wire

_SLIGHT_ERROR = 1e-3  # of the oscillators, relatively. A larger one stands far above rounding
_NEARLY_HELD = 1e-2  # the sine of the angle between a target and an eigenvector that is nearly it
# Up to so many levels, frames are cheap, and keep the rounding that stored runs have. It decides ties between
# decay rates, and so the phases of replayed kets. With more levels they are most of the work of planning.
_FEW_LEVELS = 32


@dataclass(frozen=True, eq=False)
class Machine(Wiring):
    """A Wiring in the stage frames: bases in which each generator is upper triangular.

    In an aligned stage the infidelity is the weight of all components but the first, which keeps its relative
    precision where 1 − fidelity would not.
    """

    accuracy = 0.0  # how far it is from the model. Only a `Sliced` machine is not exact

    @cached_property
    def triangular(self) -> np.ndarray:
        """(S, C): whether the channel takes the target to the next target."""
        return self.aligned[:, None] & self.aligned[self.following] & ~self.jumps[..., 1:, 0].any(axis=-1)

    @cached_property
    def triangular_timeouts(self) -> np.ndarray:
        """(S,): whether a timeout takes the target to the next target."""
        return self.aligned & self.aligned[self.on_timeout] & ~self.timeout_jumps[:, 1:, 0].any(axis=-1)

    @cached_property
    def closed(self) -> bool:
        """Whether a trajectory on target stays on target."""
        return bool(self.triangular.all() and self.triangular_timeouts.all())

    @property
    def closed_qubit(self) -> bool:
        """Whether it is closed and has two levels. Then stage and infidelity say what a state will add."""
        return self.closed and self.levels == 2

    @property
    def own_stages(self) -> int:
        """S, the stages that a trajectory can tell apart. Only a `Sliced` machine has more than those."""
        return self.stages

    @property
    def longest_stays(self) -> np.ndarray:
        """(S,), the most time for which each stage is followed without an event."""
        return self.durations

    def reported_jumps(self) -> np.ndarray:
        """(S, C, D, D), the jump operators that give the photocurrent. They act on laboratory kets."""
        return self.jumps @ adjoint(self.frames)[:, None]

    @cached_property
    def decay_rates(self) -> np.ndarray:
        """(S, D): twice the real parts of the generators' eigenvalues."""
        return 2 * np.diagonal(self.generators, axis1=1, axis2=2).real

    @cached_property
    def most_hazards(self) -> np.ndarray:
        """(S,): the highest rate of events that any state has."""
        return np.linalg.eigvalsh(self.generators + adjoint(self.generators))[:, -1].clip(0)


def _schur_frame(generator: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The Schur vectors (D, D) of a generator, as columns, beginning with its unit eigenvector `first`."""
    basis = frame(first)
    if len(basis) > 2:
        from scipy.linalg import schur

        rest = basis[:, 1:]
        basis[:, 1:] = rest @ schur(rest.conj().T @ generator @ rest, output="complex")[1]
    return basis


def _holds_still(generator: np.ndarray, target: np.ndarray, away: np.ndarray, tolerance: float) -> bool:
    """Whether G moves the target by less than `tolerance` times its size, and that of each of its rows.

    The rows keep a level that lies far away from making the motion among the others pass for rounding.
    """
    if (motion := np.linalg.norm(away @ generator @ target)) > tolerance * np.linalg.norm(generator):
        return False
    if motion <= FAR_APART * tolerance * (decay := np.linalg.norm(generator + adjoint(generator))):
        return True
    frequency = generator.diagonal().imag[abs(target).argmax()]
    own = generator - 1j * frequency * np.eye(len(target))
    sizes = np.linalg.norm(own, axis=1)
    sizes += abs(target) * (sizes @ abs(target)) + decay
    rounding = STATE_ROUNDING * abs(frequency * target) * (np.count_nonzero(target) > 1)
    return bool((abs(adjoint(away) @ away @ own @ target) <= FAR_APART * tolerance * sizes + rounding).all())


def _leading_mode(generator: np.ndarray, away: np.ndarray) -> tuple[complex, np.ndarray]:
    """The eigenvalue and the eigenvector that the bras `away` nearly annihilate, or else the slowest."""
    values, vectors = np.linalg.eig(generator)
    # A small infidelity must be a sum of small terms, and not a difference of large ones.
    distances = np.linalg.norm(away @ vectors, axis=0)
    first = distances.argmin() if away.any() and distances.min() < _NEARLY_HELD else values.real.argmin()
    return values[first], vectors[:, first]


def _stage_frame(
    generator: np.ndarray, target: np.ndarray | None, tolerance: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The frame of one stage.

    It begins with the target if that is an eigenvector, or else with an eigenvector that is nearly the
    target, or else with the slowest mode.

    Args:
        generator: G in the laboratory basis, (D, D).
        target: The stage's unit target ket (D,), or None.
        tolerance: The target counts as an eigenvector if G moves it by less than this times the size of G.

    Returns:
        The frame (D, D), with the basis vectors as columns; the bras (D − 1, D) orthogonal to the target,
        in that frame; and whether the frame is aligned, that is, begins with the target.
    """
    levels = len(generator)
    away = np.zeros((levels - 1, levels), complex)
    if target is not None:
        away = frame(target)[:, 1:].conj().T
        if _holds_still(generator, target, away, tolerance):
            return _schur_frame(generator, target), np.eye(levels, dtype=complex)[1:], True
    if levels <= _FEW_LEVELS:
        basis = _schur_frame(generator, _leading_mode(generator, away)[1])
    else:  # one decomposition instead of two, and then a few rotations
        from scipy.linalg import lapack, schur

        triangular, basis = schur(generator, output="complex")
        place = triangular.diagonal().real.argmin()
        if target is not None:
            place = abs(triangular.diagonal() - _leading_mode(triangular, away @ basis)[0]).argmin()
        basis = lapack.ztrexc(triangular, basis, place + 1, 1)[1]
    return basis, away @ basis, False


def triangular_generators(frames: np.ndarray, generators: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The generators (S, D, D) in their frames (S, D, D), given the jumps (S, C, D, D) out of those frames.

    All but the frequencies is taken from G + G† = ΣJ†J. That gives the decay rates as sums of squares,
    without cancellation, however slow they are.
    """
    stacked = jumps.reshape(len(frames), -1, frames.shape[-1])
    if frames.shape[-1] <= _FEW_LEVELS:
        rates = np.einsum("kij,kil->kjl", stacked.conj(), stacked)
        frequencies = np.einsum("kij,kil,klj->kj", frames.conj(), generators, frames).imag
    else:
        rates = adjoint(stacked) @ stacked
        frequencies = (frames.conj() * (generators @ frames)).sum(axis=1).imag
    triangular, level = np.triu(rates), np.arange(frames.shape[-1])
    triangular[:, level, level] = rates[:, level, level].real / 2 + 1j * frequencies
    return triangular


def build_machine(
    monitor: Monitor, imperfections: Imperfections | None = None, tolerance: float = OPERATOR_ROUNDING
) -> Machine:
    """Tabulate a monitor as it runs on the given apparatus, by default an ideal one.

    An operator that misses a target by less than `tolerance` times its own size is made to hit it exactly.
    """
    imperfections = imperfections or Imperfections()
    wiring = wire(monitor, imperfections)
    targets = None if monitor.targets is None else monitor.targets[wiring.memory]
    error = abs(imperfections.amplitude_error) + abs(imperfections.phase_error)
    if targets is None or not 0 < error < _SLIGHT_ERROR:
        return in_frames(wiring, targets, tolerance)

    # What a slight error of the oscillators does to a target can be smaller than the tolerance, and even than
    # the rounding of the operators. So it is added in the frames of the machine that has no such error.
    exact = wire(monitor, replace(imperfections, amplitude_error=0, phase_error=0))
    if not np.array_equal(exact.following, wiring.following):
        return in_frames(wiring, targets, tolerance)
    base = in_frames(exact, targets, tolerance)
    into, frames = adjoint(base.frames), base.frames
    wiring = replace(
        wiring,
        generators=base.generators + into @ (wiring.generators - exact.generators) @ frames,
        jumps=base.jumps + into[base.following] @ (wiring.jumps - exact.jumps) @ frames[:, None],
        timeout_jumps=base.timeout_jumps,
    )
    targets = np.where(base.aligned[:, None], wiring.frames[:, 0], (into @ targets[..., None])[..., 0])
    machine = in_frames(wiring, targets, tolerance * error)
    return replace(machine, frames=frames @ machine.frames)


def in_frames(wiring: Wiring, kets: np.ndarray | None, tolerance: float) -> Machine:
    """The Machine of a wiring, given the target kets (S, D) in the wiring's own frames."""
    following, on_timeout, timeouts = wiring.following, wiring.on_timeout, wiring.timeout_jumps
    targets = [None] * len(following) if kets is None else kets
    found = [_stage_frame(G, target, tolerance) for G, target in zip(wiring.generators, targets, strict=True)]
    frames, off_target, aligned = map(np.array, zip(*found, strict=True))

    jumps = adjoint(frames[following]) @ wiring.jumps @ frames[:, None]
    size = np.sqrt((abs(jumps) ** 2).sum(axis=(1, 2, 3)))[:, None]
    _snap_to_targets(jumps, aligned[:, None] & aligned[following], tolerance * size)
    # A dark state gets a decay rate of exactly zero. Beyond two levels it comes from a longer calculation.
    rounding = STATE_ROUNDING if frames.shape[-1] == 2 else OPERATOR_ROUNDING
    dark = np.sqrt((abs(jumps) ** 2).sum(axis=(1, 2))) <= rounding * size
    jumps *= ~dark[:, None, None, :]

    timeout_jumps = adjoint(frames[on_timeout]) @ timeouts @ frames
    identity = np.eye(frames.shape[-1])
    timeout_jumps[((frames[on_timeout] == frames) & (timeouts == identity)).all(axis=(1, 2))] = identity
    _snap_to_targets(timeout_jumps, aligned & aligned[on_timeout], tolerance)
    generators = triangular_generators(frames, wiring.generators, jumps)
    turned = replace(wiring, frames=frames, generators=generators, jumps=jumps, timeout_jumps=timeout_jumps)
    return Machine(**vars(replace(turned, off_target=off_target, aligned=aligned)))


def _snap_to_targets(operators: np.ndarray, aligned: np.ndarray, rounding: np.ndarray | float) -> None:
    """Between aligned frames, clear the off-target part of the target's image if it is only rounding."""
    operators[aligned & (np.linalg.norm(operators[..., 1:, 0], axis=-1) <= rounding), 1:, 0] = 0
