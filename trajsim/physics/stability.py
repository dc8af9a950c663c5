"""Stability in the stage frames, where G = [[lambda_e, g], [0, lambda_o]] and J = [[a, b], [0, d]]."""

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.arrays import frozen, largest
from trajsim.physics.monitor import Monitor
from trajsim.physics.states import frame

_ROUNDING = 1e-11


def stage_frames(monitor: Monitor, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G (K, 2, 2) and J (K, L, 2, 2) in the stage frames. Refuses states that are not a cycle."""
    here = frame(states)
    G = np.einsum("kji,kjm,kmn->kin", here.conj(), monitor.generators, here)
    J = np.einsum("kji,kljm,kmn->klin", np.roll(here, -1, axis=0).conj(), monitor.jump_operators, here)
    for k in range(len(states)):
        amplitude = max(largest(monitor.qubit.operators), largest(monitor.oscillators[k]))
        problem = None
        if abs(G[k, 1, 0]) > _ROUNDING * max(largest(monitor.qubit.H), amplitude**2):
            problem = "is not held still between clicks"
        elif largest(J[k, :, 1, 0]) > _ROUNDING * amplitude:
            problem = "is not taken to the next state by a click"
        elif largest(J[k, :, 0, 0]) <= 1e-15 * amplitude:
            problem = "is dark: it never clicks"
        if problem:
            raise InputError(
                f"with mu = {monitor._setting(k)}, the state of stage {k} {problem}. Use find_schemes or "
                "Scheme.from_mu for a cycle, or Monitor for settings that need not close one"
            )
    G[:, 1, 0] = J[:, :, 1, 0] = 0
    # G + G^+ = J^+ J gives the decay rates as sums of squares, so even a tiny one is accurate.
    G[:, [0, 1], [0, 1]] = (np.abs(J) ** 2).sum(axis=(1, 2)) / 2 + 1j * G[:, [0, 1], [0, 1]].imag
    return frozen(G), frozen(J)


def cycle_duration(G: np.ndarray, J: np.ndarray, rho: np.ndarray, stage: int) -> float:
    """The mean time for K clicks from `rho`, given in the frame of `stage`.

    Each stage solves G X + X G^+ = rho by back substitution, lasts Tr X, and leaves sum_l J X J^+.
    """
    total = 0.0
    for k in np.roll(np.arange(len(G)), -stage):
        (held, g), (_, other) = G[k]
        if other.real == 0:
            return np.inf
        yy = rho[1, 1].real / (2 * other.real)
        xy = (rho[0, 1] - g * yy) / (held + other.conjugate())
        xx = (rho[0, 0].real - 2 * (g * xy.conjugate()).real) / (2 * held.real)
        total += xx + yy
        rho = np.einsum("lij,jm,lnm->in", J[k], np.array([[xx, xy], [xy.conjugate(), yy]]), J[k].conj())
    return float(total)


def slowest_decay(loss: np.ndarray, transfer: np.ndarray) -> float:
    """The slowest rate of dm_k/dt = -loss_k m_k + transfer_{k-1} m_{k-1}.

    It is the root x < min(loss) of prod(loss - x) = prod(transfer). Bisection keeps its relative
    precision, which an eigenvalue solver would lose when the rates differ by many orders.
    """
    low, high = 0.0, float(loss.min())
    if not transfer.all():
        return high
    target = np.log(transfer / loss).sum()
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if np.log1p(-middle / loss).sum() > target else (low, middle)
    return low


def other_eigenvectors(G: np.ndarray) -> np.ndarray:
    """Each stage's second unit eigenvector (K, 2) in its frame: at a defective G, the first again."""
    vectors = np.stack([G[:, 0, 1], G[:, 1, 1] - G[:, 0, 0]], axis=1)
    vectors[~vectors.any(axis=1), 1] = 1
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def degrees_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), (a * b).sum(axis=-1)))
