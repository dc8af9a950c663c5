"""The cyclic condition in a coordinate that resolves states crowded around the steady state.

**The coordinate.** A state is the ket (1, z) in the eigenbasis of the steady state, so that small z keep
their relative precision. With the third axis along the steady Bloch vector r_ss, and m the smaller
eigenvalue of the steady state,

    (1 + |z|^2) (r - r_ss) = (2 Re z, 2 Im z, h),    where h = 2 m - 2 (1 - m) |z|^2.

So U = (1 + |z|^2) A (r - r_ss), the velocity dr/dt rescaled, is linear in z, conj(z) and the height h.

**The jump map.** In a cycle, jumps at some rate kappa to the next state z' make up the whole velocity:
dr/dt = kappa (r' - r). Take two components of that, one across the sphere and one into it:

    drift    N = U_x + i U_y - z U_z    = 2 kappa (z' - z) (1 + |z|^2) / (1 + |z'|^2)
    leaving  W = sum_l |<w|c_l|v>|^2    = kappa |z' - z|^2 (1 + |z|^2) / (1 + |z'|^2)

with |v> = (1, z) and <w| = (-z, 1), which makes each amplitude in W a quadratic in z. Their ratio is free
of kappa, and neither suffers cancellation:

    conj(z' - z) = 2 W / N.

**The solver.** Newton's method runs on the logarithm of this equation in ln z, for all K states at once
(multiple shooting). That treats every scale alike, and makes the near symmetry of a weakly driven atom,
rotation about the steady state, a straight line.
"""

import numpy as np

from trajsim.inputs.tolerances import ROUNDING, TINY
from trajsim.physics.model.precise import basis_around, lift, norm, precisely
from trajsim.physics.model.system import System
from trajsim.search.cycles import Cycle

# A Jacobian this near to singular belongs to a continuous family of cycles.
SINGULAR = 3e-14
# Rounding would pass for a solution where a state lies beyond this |z|, or two are relatively this close.
FAR, _COINCIDENT = 1e9, 1e-9
# A steady Bloch vector this short has no direction, and an arbitrary axis is taken instead.
_CENTRED, _GENERAL_AXIS = 1e-13, (0.31, -0.83, 0.47)
_AT_INFINITY = 1e-150  # stands for 1 + r_z = 0, and leaves |z|^2 within the range of a float
# Damping in proportion to the residual is cautious far from a cycle, and converges quadratically beside one.
_DAMPING_PER_RESIDUAL = 0.03
# The last step is not checked, so it is damped enough not to wander along a family.
_LAST_DAMPING = 1e-6
_LONGEST_MOVE = 1.5  # of ln z, in one step of Newton's method
_LONGEST_REFINEMENT = 0.3  # of ln z. Only a fold calls for more, and refining is then given up
_REFINEMENTS = 8  # each doubles the digits, or gains a few if the Jacobian is nearly singular


class Chart:
    """The jump map of one qubit in the coordinate z. Arrays `z` of candidate cycles have the shape (n, K).

    Attributes:
        qubit: The model.
        minor: The smaller eigenvalue m of the steady state. Likely states have |z| of about sqrt(m).
        inner: The |z| of the states nearest to the steady state, for a weakly driven atom.
        outer: The |z| of its farthest states.
    """

    @precisely()
    def __init__(self, qubit: System) -> None:
        equation, steady = qubit.equation, qubit.precise_steady_bloch
        length, scale = norm(steady), norm(equation.A)
        self._basis = basis_around(steady if length > _CENTRED else lift(_GENERAL_AXIS))
        self.qubit = qubit
        self.minor = float((1 - length) / 2)
        self.inner, self.outer = self.minor**1.25, self.minor**-0.25
        A = (self._basis @ equation.A @ self._basis.T / scale).astype(float)
        values, vectors = np.linalg.eig(A.T)
        self._normals = vectors.T[values.imag == 0].real
        # Coefficients of z, conj(z) and h, in U_x + i U_y and in U_z.
        columns = np.array([A[:, 0] - 1j * A[:, 1], A[:, 0] + 1j * A[:, 1], A[:, 2]])
        self._across, self._along = columns[:, 0] + 1j * columns[:, 1], columns[:, 2]
        # Coefficients of 1, z and z^2 in <w|c_l|v>, from the Pauli coefficients (a + ip, b + iq, c + ir).
        parts = (self._basis @ part[:, 1:].T / scale.sqrt() for part in (equation.real, equation.imag))
        (a, b, c), (p, q, r) = parts
        real, imag = np.array([[a - q, -2 * c, -a - q], [p + b, -2 * r, b - p]]).astype(float)
        self._leaving = (real + 1j * imag).T

    @precisely()
    def to_bloch(self, z: np.ndarray) -> np.ndarray:
        """The Bloch vectors (K, 3) of one cycle (K,), as Decimals."""
        x, y = lift(z.real), lift(z.imag)
        square = x * x + y * y
        return (np.array([2 * x, 2 * y, 1 - square]) / (1 + square)).T @ self._basis

    @precisely()
    def from_bloch(self, bloch: np.ndarray) -> np.ndarray:
        """The coordinates (K,) of Bloch vectors (K, 3) of Decimals."""
        real, imag = self._coordinates(bloch).astype(float)
        return real + 1j * imag

    def _coordinates(self, bloch: np.ndarray) -> np.ndarray:
        x, y, h = self._basis @ np.array([r / norm(r) for r in bloch]).T
        return np.array([x, y]) / np.maximum(1 + h, lift(_AT_INFINITY))

    def circles(self, angles: np.ndarray) -> np.ndarray:
        """Points (planes, angles) on the circles that the map keeps, those in invariant planes of A.

        In z divided by `unit` these are great circles, so even angles crowd where the likely states do.
        """
        unit = np.sqrt(self.minor / (1 - self.minor))
        normals = self._normals * [unit, unit, 2 * self.minor]
        axes = np.linalg.svd(normals[:, None])[2][:, 1:]
        x, y, h = np.einsum("pai,an->ipn", axes, np.array([np.cos(angles), np.sin(angles)]))
        return unit * (x + 1j * y) / (1 + h)

    def _step(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """2 W / N, which is conj(z' - z), and the derivatives of its logarithm by z and by conj(z)."""
        conj, major = z.conj(), 1 - self.minor
        height = 2 * (self.minor - major * (z * conj).real)
        (a, b, c), (p, q, r) = self._across, self._along
        axial, drift_by_height = p * z + q * conj + r * height, c - r * z
        drift = a * z + b * conj + c * height - z * axial
        drift_by_z = a - axial - p * z - 2 * major * conj * drift_by_height
        drift_by_conj = b - q * z - 2 * major * z * drift_by_height
        leaving, leaving_by_z = np.zeros(z.shape), np.zeros(z.shape, dtype=complex)
        for constant, linear, square in self._leaving:
            amplitude = constant + z * (linear + z * square)
            leaving += amplitude.real**2 + amplitude.imag**2
            leaving_by_z += (linear + 2 * square * z) * amplitude.conj()
        by_z = leaving_by_z / leaving - drift_by_z / drift
        return 2 * leaving / drift, by_z, leaving_by_z.conj() / leaving - drift_by_conj / drift

    @np.errstate(all="ignore")
    def jump(self, z: np.ndarray) -> np.ndarray:
        """The state that each of `z` jumps to."""
        return z + self._step(z)[0].conj()

    @np.errstate(all="ignore")
    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals (n, 2K) and their Jacobians (n, 2K, 2K), as real and imaginary parts.

        Residual k is ln(conj(z' - z) N / 2 W), in units of its own sensitivity. It depends on ln z, on
        conj(ln z) and on conj(ln z'), with the derivatives `own`, `own_conj` and `onward`. A term
        f d + g conj(d) has the derivatives f + g by Re d, and i (f - g) by Im d.
        """
        step, by_z, by_conj = self._step(z)
        following = np.roll(z, -1, axis=1)
        chord = (following - z).conj()
        own, own_conj, onward = -by_z * z, -(by_conj + 1 / chord) * z.conj(), following.conj() / chord
        weight = 1 / (1 + np.abs(own) + np.abs(own_conj) + np.abs(onward))
        count, size = z.shape
        k = np.arange(size)
        # The axes are: candidate, state that moves, real or imaginary part of its ln z, residual.
        jacobian = np.zeros((count, size, 2, size), dtype=complex)
        jacobian[:, k, 0, k] = weight * (own + own_conj)
        jacobian[:, k, 1, k] = 1j * weight * (own - own_conj)
        jacobian[:, (k + 1) % size, 0, k] = weight * onward
        jacobian[:, (k + 1) % size, 1, k] = -1j * weight * onward
        residual = np.ascontiguousarray(weight * np.log(chord / step))
        residual[(weight < _COINCIDENT) | (np.abs(z) > FAR)] = np.nan
        return residual.view(float), jacobian.view(float).reshape(count, 2 * size, 2 * size).mT

    @np.errstate(all="ignore")
    def newton(
        self, z: np.ndarray, iterations: int, least_damping: float = SINGULAR
    ) -> tuple[np.ndarray, np.ndarray]:
        """The candidates after at most so many steps, and which of them are cycles."""
        z, solved, active = np.array(z, dtype=complex), np.zeros(len(z), dtype=bool), np.arange(len(z))
        for _ in range(iterations):
            residual, jacobian = self.linearise(z[active])
            error = np.abs(residual).max(axis=1, initial=0)
            alive = np.isfinite(error + jacobian.sum(axis=(1, 2)))
            active, error = active[alive], error[alive]
            damping = np.where(error < ROUNDING, _LAST_DAMPING, _DAMPING_PER_RESIDUAL * error + least_damping)
            move = _damped_solve(jacobian[alive], -residual[alive], damping).view(complex)
            longest = np.abs(move).max(axis=1, keepdims=True, initial=0)
            z[active] *= np.exp(move / np.maximum(1, longest / _LONGEST_MOVE))
            solved[active[error < ROUNDING]] = True
            active = active[error >= ROUNDING]
            if not len(active):
                break
        return z, solved

    @precisely()
    def _refined(self, z: np.ndarray) -> np.ndarray:
        """One isolated cycle (K,) to the last bit, by Newton steps on a residual of high precision.

        At a fold, where that does not converge, it comes back as it was.
        """
        better = z
        for _ in range(_REFINEMENTS):
            bloch = self.to_bloch(better)
            velocity = bloch @ self.qubit.equation.A.T + self.qubit.equation.b
            reach = -2 * (bloch * velocity).sum(axis=1) / (velocity * velocity).sum(axis=1)
            following = np.roll(better, -1)
            landed = self._coordinates(bloch + reach[:, None] * velocity)
            real, imag = (landed - lift([following.real, following.imag])).astype(float)
            jacobian = self.linearise(better[None])[1][0]
            # The equations are complex-linear in conj(z'), so a miss acts as a shift of the next state.
            k = np.arange(len(z))
            onward = np.ascontiguousarray(jacobian.T).view(complex)[2 * ((k + 1) % len(z)), k]
            residual = onward * ((real + 1j * imag) / following).conj()
            move = np.linalg.solve(jacobian, residual.view(float)).view(complex)
            if not np.abs(move).max() < _LONGEST_REFINEMENT:
                break
            better = better + better * np.expm1(move)
            if np.abs(move).max() < ROUNDING:
                return better
        return z

    def conditioning(self, z: np.ndarray) -> np.ndarray:
        """The Jacobians' smallest singular values, with the sign of the cycles' fixed-point indices."""
        jacobian = self.linearise(z)[1]
        return np.copysign(np.linalg.svd(jacobian, compute_uv=False)[:, -1], np.linalg.det(jacobian))

    def cycle(self, z: np.ndarray) -> Cycle:
        """One solution (K,) as a refined cycle."""
        family = bool(abs(self.conditioning(z[None])[0]) < SINGULAR)
        return Cycle(self.to_bloch(z if family else self._refined(z)), family)


def _damped_solve(matrix: np.ndarray, target: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Minimise |matrix x - target|^2 + |damping x|^2, without squaring the condition number."""
    count, size = target.shape
    k = np.arange(size)
    system = np.zeros((count, 2 * size, 2 * size))
    system[:, :size, :size], system[:, size:, size:] = matrix, matrix.mT
    system[:, k, size + k], system[:, size + k, k] = damping[:, None], -damping[:, None]
    right = np.concatenate([target, np.zeros_like(target)], axis=1)
    return np.ascontiguousarray(np.linalg.solve(system, right[..., None])[:, :size, 0])


def separation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest relative distance between corresponding states of two cycles."""
    return (np.abs(first - second) / (np.abs(first) + np.abs(second) + TINY)).max(axis=-1)


def distance(z: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """The `separation` of cycles (..., K) from one (K,), when that is started from its nearest state."""
    return np.min([separation(z, np.roll(cycle, k)) for k in range(len(cycle))], axis=0)
