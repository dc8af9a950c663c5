"""The model: a qubit's Hamiltonian and jump operators."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.physics import arrays
from trajsim.physics.arrays import PAULI, RATE_LIMIT, SIGMA, Immutable, frozen, largest, shown
from trajsim.physics.precise import BlochEquation, bloch_equation
from trajsim.physics.states import density, mixture
from trajsim.tables import Table, Tabular, plain


class Qubit(Immutable, Tabular):
    """The master equation d rho/dt = -i[H, rho] + sum_l (c_l rho c_l^+ - {c_l^+ c_l, rho}/2).

    `H` is a Hermitian 2x2 matrix, and `c` is one 2x2 matrix or a list with one for each monitored
    channel. Index 0 is the ground state. A QuTiP Qobj may stand for any matrix. `operators` is `c`
    with shape (L, 2, 2). `epsilon`, `gamma` and `detuning` are None unless the qubit was made by
    `resonance_fluorescence`.
    """

    H: np.ndarray
    c: np.ndarray
    operators: np.ndarray
    epsilon: float | None = None
    gamma: float | None = None
    detuning: float | None = None

    def __init__(self, H: Any, c: Any) -> None:
        H = arrays.as_operator(H, "H")
        operators = arrays.as_operators(c, "c")
        single = arrays.as_array(c, "c", "matrices").ndim == 2
        if not len(operators):
            operators = np.zeros((1, 2, 2), dtype=complex)
        _check_rates(largest(H), largest(operators))
        if largest(H - H.conj().T) > 1e-10 * largest(H):
            raise InputError(
                f"H must be Hermitian, but got {shown(H)}. Give the Hamiltonian alone, and the decay in c"
            )
        if (H.conj().T != H).any():
            H = (H + H.conj().T) / 2
        self._set(H=H, c=operators[0] if single else operators, operators=operators)

    @cached_property
    def _equation(self) -> BlochEquation:
        return bloch_equation(self.H, self.operators)

    @cached_property
    def A(self) -> np.ndarray:
        """The 3x3 matrix of the Bloch equation dr/dt = A r + b."""
        return frozen(self._equation.A.astype(float) + 0.0)

    @cached_property
    def b(self) -> np.ndarray:
        """The constant term of the Bloch equation."""
        return frozen(self._equation.b.astype(float) + 0.0)

    @property
    def _steady(self) -> np.ndarray:
        """The steady Bloch vector in high precision."""
        if self._equation.steady is None:
            raise InputError(
                f"the qubit ({self._label}) has no unique steady state: part of its Bloch vector never "
                "decays. Add a decay channel to c, or a term to H that does not commute with c"
            )
        return self._equation.steady

    @cached_property
    def steady_bloch(self) -> np.ndarray:
        """The Bloch vector of the steady state."""
        return frozen(self._steady.astype(float) + 0.0)

    @cached_property
    def steady_state(self) -> np.ndarray:
        """The steady density matrix."""
        return frozen(density(*self._steady_mixture))

    @property
    def _steady_mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """The steady state's eigenstates and their weights, each with full relative precision."""
        return mixture(self.steady_bloch, float(self._equation.minor))

    @cached_property
    def entropy(self) -> float:
        """The von Neumann entropy of the steady state in bits: no ensemble's entropy is lower."""
        return arrays.shannon_entropy(self._steady_mixture[1])

    def _require_mixed(self) -> None:
        """Refuse a model that has no ensembles to look for."""
        where = shown(self.steady_bloch.round(6))
        if not self._equation.minor:
            raise InputError(
                f"the qubit ({self._label}) has a pure steady state (Bloch vector {where}, mixed by less "
                "than 1e-26), so it stops jumping and has no schemes. Drive it harder, or simulate a Monitor"
            )

    @property
    def _label(self) -> str:
        if self.epsilon is None:
            return f"{len(self.operators)} channel{'s' * (len(self.operators) > 1)}"
        label = f"resonance fluorescence, eps = {self.epsilon:.12g}, gamma = {self.gamma:.12g}"
        return label + (f", detuning = {self.detuning:.12g}" if self.detuning else "")

    def to_dict(self) -> dict[str, Any]:
        """The model and what follows from it as JSON data, with complex numbers as [re, im]."""
        data = {name: getattr(self, name) for name in ("epsilon", "gamma", "detuning", "H", "c", "A", "b")}
        for name in ("steady_state", "steady_bloch", "entropy"):
            data[name] = None if self._equation.steady is None else getattr(self, name)
        return plain(data)

    def _table(self) -> Table:
        rows = [
            [axis, *(f"{x: .6g}" for x in (*row, b))]
            for axis, row, b in zip("xyz", self.A, self.b, strict=True)
        ]
        return Table(f"Qubit ({self._label})", ["d/dt", " x", " y", " z", " 1"], rows, [self._steady_note])

    @property
    def _steady_note(self) -> str:
        if self._equation.steady is None:
            return "No unique steady state."
        where = ", ".join(f"{x:.6g}" for x in self.steady_bloch)
        return f"Steady state: Bloch vector ({where}), entropy {self.entropy:.6g} bits."


def _check_rates(frequency: float, amplitude: float) -> None:
    sizes = {"H": frequency, "c": amplitude * amplitude if amplitude > 1e-100 else 1e-200 * (amplitude > 0)}
    for name, rate in sizes.items():
        # A tiny H is harmless beside a decay of ordinary size.
        too_small = 0 < rate < 0.1 / RATE_LIMIT and (name == "c" or not amplitude)
        if too_small or rate > 10 * RATE_LIMIT:
            raise InputError(
                f"{name} has entries of size {frequency if name == 'H' else amplitude:.3g}, but rates must "
                f"lie between {1 / RATE_LIMIT:g} and {RATE_LIMIT:g}. Choose another unit of time"
            )


def resonance_fluorescence(epsilon: float, gamma: float = 1.0, detuning: float = 0.0) -> Qubit:
    """A driven, decaying atom: H = (epsilon gamma/2) sigma_x + (detuning/2) sigma_z, c = sqrt(gamma) sigma.

    `epsilon` is the Rabi frequency in units of the decay rate `gamma`. `detuning` is a rate, like `gamma`.
    """
    epsilon = arrays.as_real(epsilon, "epsilon")
    gamma = arrays.as_real(gamma, "gamma")
    detuning = arrays.as_real(detuning, "detuning")
    if not 1 / RATE_LIMIT <= gamma <= RATE_LIMIT:
        raise InputError(
            f"gamma must be a positive decay rate between {1 / RATE_LIMIT:g} and {RATE_LIMIT:g}, "
            f"but got {gamma:g}"
        )
    for name, rate in (("epsilon * gamma", epsilon * gamma), ("detuning", detuning)):
        if abs(rate) > RATE_LIMIT:
            raise InputError(f"{name} must be at most {RATE_LIMIT:g} in size, but got {rate:g}")
    qubit = Qubit(epsilon * gamma / 2 * PAULI[0] + detuning / 2 * PAULI[2] + 0.0, math.sqrt(gamma) * SIGMA)
    qubit._set(epsilon=epsilon, gamma=gamma, detuning=detuning)
    return qubit


def as_qubit(value: Any) -> Qubit:
    if not isinstance(value, Qubit):
        raise InputError(
            f"qubit must come from Qubit(H, c) or resonance_fluorescence(epsilon), but got {shown(value)}"
        )
    return value
