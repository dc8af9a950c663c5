"""From the states of a realisable ensemble to the stages of the monitor that realises it.

A stage must hold its state v still, and its clicks must take v to the successors v_m at the rates κ_m. With
P = 1 − |v⟩⟨v| and t_m = √κ_m v_m, realisability gives Σ_l P c_l|v⟩⟨v|c_l† P = Σ_m P|t_m⟩⟨t_m|P. So the
vectors P c_l v and P t_m differ by an isometry S, which is the interferometer. The oscillators supply the
parts along v. Then J_m v = t_m, and v is an eigenvector of G.

That is only as exact as the states and rates are, so it is the first guess from which these equations are
then solved to rounding.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trajsim.inputs.arrays import largest
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, RECOMPUTED, ROUNDING, STATE_ROUNDING
from trajsim.physics.model.stage import Stage
from trajsim.physics.model.system import System
from trajsim.physics.operators import bare_generator, near_frequency, row_sizes, triangular_factor
from trajsim.physics.schemes.conditions import Condition, failure, rate_unit

_MOST_STEPS = 40  # convergence is quadratic, or where two solutions meet it halves the error at each step
_SETTINGS_DAMPING = 0.1  # relative to that of the states, so that settings give way before states do
# Rounding r moves the settings by up to r over their damping, and the square of that must be rounding again.
_LEAST_DAMPING = 1e-7
# What may be left of the equations: well within what a Machine takes for rounding.
_CLOSED = OPERATOR_ROUNDING / 10


class _Detection(NamedTuple):
    """One stage with M detectors, in units in which the jump operators are of size 1.

    Attributes:
        generator: The `bare_generator` (D, D) at the stage's state.
        operators: The system's jump operators, (L, D, D).
        states: The index of the stage's own state, then those of its n ≤ M successors. Detector m < n leads
            to successor m, and the others never click on target.
        mixing: The isometry S, (M, L).
        mu: The oscillators, (M,).
        amplitudes: (n + 1,). First the eigenvalue of G − |μ|²/2 on the state, then each ⟨v_m|J_m|v⟩.
    """

    generator: np.ndarray
    operators: np.ndarray
    states: np.ndarray
    mixing: np.ndarray
    mu: np.ndarray
    amplitudes: np.ndarray

    def unknowns(self, kets: np.ndarray) -> np.ndarray:
        """All that its equations depend on as one real vector: its settings, and then its kets."""
        parts = (self.mixing, self.mu, self.amplitudes, kets[self.states])
        return np.concatenate([part.ravel() for part in parts]).view(float)

    def unpack(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `unknowns`, for N vectors at once."""
        cuts = np.cumsum([self.mixing.size, len(self.mu), len(self.amplitudes)])
        mixing, mu, amplitudes, kets = np.split(unknowns.view(complex), cuts, axis=1)
        return mixing.reshape(-1, *self.mixing.shape), mu, amplitudes, kets.reshape(*amplitudes.shape, -1)

    def residuals(self, unknowns: np.ndarray) -> np.ndarray:
        """Gv − λv, each J_m v − t_m and S†S − 1, as real numbers of comparable rounding, for N vectors."""
        mixing, mu, amplitudes, kets = self.unpack(unknowns)
        v, wanted = kets[:, 0], amplitudes[:, :, None] * kets
        mixed = mixing @ np.tensordot(v, self.operators, (1, 2))
        held = v @ self.generator.T + np.einsum("nm,nmi->ni", mu.conj(), mixed) - wanted[:, 0]
        landed = mixed + mu[:, :, None] * v[:, None]
        landed[:, : wanted.shape[1] - 1] -= wanted[:, 1:]
        isometry = mixing.conj().mT @ mixing - np.eye(mixing.shape[2])
        size = max(1.0, largest(self.mu))
        held /= row_sizes(self.generator, near_frequency(self.operators)).clip(size)
        parts = (held, landed / size, isometry)
        return np.concatenate([part.reshape(len(v), -1) for part in parts], axis=1).view(float)


def _first_guess(system: System, scale: float, kets: np.ndarray, state: int, rates: np.ndarray) -> _Detection:
    """The detection for `kets[state]`, given the `scale` of c and the rates (K,) of jumps to all the kets."""
    v, successors = kets[state], np.flatnonzero(rates)
    generator, operators = bare_generator(system.H, system.operators, v) / scale**2, system.operators / scale
    images = operators @ v
    landings = np.zeros((max(len(images), len(successors)), len(v)), complex)
    landings[: len(successors)] = np.sqrt(rates[successors, None]) * kets[successors]
    left, landed = (vectors - np.outer(vectors @ v.conj(), v) for vectors in (images, landings))
    mixing = _nearest_isometry(landed @ left.conj().T)
    mu = (landings - mixing @ images) @ v.conj()
    eigenvalue = v.conj() @ (generator @ v + mu.conj() @ mixing @ images)
    amplitudes = np.append(eigenvalue, rates[successors] ** 0.5)
    return _Detection(generator, operators, np.append(state, successors), mixing, mu, amplitudes)


def _nearest_isometry(overlaps: np.ndarray) -> np.ndarray:
    """U V† of overlaps = U Σ V†, (M, L).

    Where Σ vanishes any completion will do. This one sends the channels that are left over to the detectors
    that are left over, in order and with no needless mixing, whichever null vectors the SVD happens to give.
    """
    u, sizes, vh = np.linalg.svd(overlaps)
    rank = int((sizes > OPERATOR_ROUNDING * sizes[0]).sum())
    spare = len(vh) - rank
    detectors, channels = _simplest_basis(u[:, rank:], spare), _simplest_basis(vh[rank:].conj().T, spare)
    return u[:, :rank] @ vh[:rank] + detectors @ channels.conj().T


def _simplest_basis(columns: np.ndarray, count: int) -> np.ndarray:
    """So many orthonormal columns in the span of the given ones, each as near to an axis as it can be."""
    projector, basis = columns @ columns.conj().T, np.zeros((len(columns), count), complex)
    for column in basis.T:
        axis = _first_largest(projector.diagonal().real)
        column[:] = projector[:, axis] / projector[axis, axis].real ** 0.5
        projector = projector - np.outer(column, column.conj())
    return basis


def _first_largest(sizes: np.ndarray) -> np.ndarray:
    """The index of the largest entry along the last axis, where rounding does not decide a tie."""
    return np.argmax(sizes >= sizes.max(axis=-1, keepdims=True) * (1 - RECOMPUTED) - ROUNDING, axis=-1)


def _polish(
    kets: np.ndarray, stages: list[_Detection], reach: float
) -> tuple[np.ndarray, list[_Detection], np.ndarray]:
    """Solve for exact settings, moving the kets as little as may be, and not at all if `reach` is 0.

    These are Levenberg–Marquardt steps with the residual as their damping, which converge quadratically
    although the solutions are not isolated (Yamashita and Fukushima, "On the rate of convergence of the
    Levenberg-Marquardt method"). They end if a ket strays well beyond `reach`.

    Returns:
        The kets (K, D) and the settings of the best step, and what is left (K,) of each stage's equations.
    """
    start, best = kets, (kets, stages, _errors(kets, stages))
    error = best[2].max()
    for _ in range(_MOST_STEPS):
        if error <= STATE_ROUNDING:
            break
        kets, stages = _step(kets, stages, max(error, _LEAST_DAMPING), moving=reach > 0)
        errors = _errors(kets, stages)
        error, least = errors.max(), best[2].max()
        if error < least:
            best = kets, stages, errors
        stalled = error > least / 2 and (least <= _CLOSED or not reach)
        if stalled or largest(kets - start) > 10 * reach:
            break
    return best


def _errors(kets: np.ndarray, stages: list[_Detection]) -> np.ndarray:
    return np.array([largest(stage.residuals(stage.unknowns(kets)[None])) for stage in stages])


def _step(
    kets: np.ndarray, stages: list[_Detection], damping: float, moving: bool
) -> tuple[np.ndarray, list[_Detection]]:
    """One step of `_polish`, which changes the kets only if they are `moving`.

    A stage's settings enter only its own equations, so they are eliminated stage by stage. The rows that are
    left give the move of the kets, from which each stage's settings follow.
    """
    from scipy.linalg import solve_triangular

    coordinates = np.arange(2 * kets.size).reshape(len(kets), -1)
    factors, rows = [], [damping * np.eye(2 * kets.size * moving, 2 * kets.size + 1)]
    for stage in stages:
        here, columns = stage.unknowns(kets), coordinates[stage.states].ravel()
        own, steps = len(here) - len(columns), np.eye(len(here))
        # No equation is more than quadratic in any one unknown, so a central difference is exact.
        slopes = (stage.residuals(here + steps) - stage.residuals(here - steps)) / 2
        equations = np.vstack([slopes, -stage.residuals(here[None])]).T
        damped = np.vstack([equations, _SETTINGS_DAMPING * damping * np.eye(own, len(here) + 1)])
        factor = triangular_factor(damped)
        factors.append((here, columns, factor[:own]))
        if moving:
            rows.append(np.zeros((len(factor) - own, 2 * kets.size + 1)))
            rows[-1][:, np.append(columns, -1)] = factor[own:, own:]
    move = np.zeros(2 * kets.size)
    if moving:
        factor = triangular_factor(np.vstack(rows))[: len(move)]
        move = solve_triangular(factor[:, :-1], factor[:, -1])
        kets = kets + move.view(complex).reshape(kets.shape)
        kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    moved = []
    for stage, (here, columns, factor) in zip(stages, factors, strict=True):
        own = len(factor)
        here[:own] += solve_triangular(factor[:, :own], factor[:, -1] - factor[:, own:-1] @ move[columns])
        mixing, mu, amplitudes, _ = stage.unpack(here[None])
        moved.append(stage._replace(mixing=mixing[0], mu=mu[0], amplitudes=amplitudes[0]))
    return kets, moved


def realise(system: System, given: np.ndarray, tolerance: float, rounded: bool) -> tuple[list[Stage], str]:
    """The stages of distinct kets (K, D) and no reason, or no stages and the reason why there are none."""
    conditions = Condition.on_each(system, given, tolerance, rate_unit(system))
    exact_rates = np.array([condition.fewest_rates(ROUNDING) for condition in conditions])
    if reason := failure(conditions, exact_rates, tolerance):
        return [], reason

    amplitude = largest(system.operators) or rate_unit(system) ** 0.5
    unit = rate_unit(system) / amplitude**2
    for rates, reach in _attempts(conditions, exact_rates, tolerance, rounded):
        guesses = [_first_guess(system, amplitude, given, k, unit * row) for k, row in enumerate(rates)]
        kets, stages, errors = _polish(given, guesses, reach)
        moves = np.linalg.norm(kets - given, axis=1)
        if errors.max() <= _CLOSED and moves.max() <= reach:
            return [_as_stage(kets, stage, amplitude) for stage in stages], ""
    worst = errors.argmax() if errors.max() > _CLOSED else moves.argmax()
    return [], f"jumps to the other states nearly reproduce the motion of state {worst}, but not exactly"


def _attempts(
    conditions: list[Condition], exact_rates: np.ndarray, tolerance: float, rounded: bool
) -> Iterator[tuple[np.ndarray, float]]:
    """The rates (K, K) to start from and how far the states may move, in the order in which to try them.

    States with an error show faint jumps that the ensemble beside them lacks. Each would cost a detector,
    and change the stability. So the first attempts leave out the jumps that such an error could explain.
    Four or more states may allow several sets of rates. A cycle in the order given then comes first.
    """

    def in_a_cycle(noise: float, reach: float) -> Iterator[tuple[np.ndarray, float]]:
        successors = np.roll(np.eye(len(conditions), dtype=bool), 1, axis=1)
        rates = np.array([c.best_rates(allowed) for c, allowed in zip(conditions, successors, strict=True)])
        fits = all(c.misfit(row) <= noise * (1 + row.sum()) for c, row in zip(conditions, rates, strict=True))
        if fits and rates[successors].all():
            yield rates, reach

    def without_faint_jumps(noise: float, reach: float) -> Iterator[tuple[np.ndarray, float]]:
        rates = np.array([condition.fewest_rates(noise) for condition in conditions])
        if ((rates > 0) != (exact_rates > 0)).any():
            yield rates, reach

    if not rounded:
        yield from in_a_cycle(RECOMPUTED, 0.0)
        yield from without_faint_jumps(RECOMPUTED, min(RECOMPUTED, tolerance))
        yield exact_rates, 0.0
    yield from in_a_cycle(tolerance, tolerance)
    yield from without_faint_jumps(tolerance, tolerance)
    yield from without_faint_jumps(tolerance / 10, tolerance)
    yield exact_rates, tolerance


def _as_stage(kets: np.ndarray, stage: _Detection, amplitude: float) -> Stage:
    """The stage in the system's units. Each detector's phase is free, and makes its largest S_ml positive."""
    sizes = np.abs(stage.mixing)
    leading = stage.mixing[np.arange(len(sizes)), _first_largest(sizes)]
    phases = np.exp(-1j * np.angle(leading))
    mixing, mu = phases[:, None] * stage.mixing, phases * stage.mu
    if mixing.shape == (1, 1):
        mixing = np.ones((1, 1))
    # A detector that never clicks on target leads to the state that its clicks favour.
    jumps = np.tensordot(mixing, stage.operators, 1) + mu[:, None, None] * np.eye(kets.shape[1])
    on_click = _first_largest(np.linalg.norm(kets.conj() @ jumps, axis=2))
    on_click[: len(stage.states) - 1] = stage.states[1:]
    return Stage(mu=amplitude * mu, mixing=mixing, on_click=on_click.tolist(), target=kets[stage.states[0]])
