"""A photodetector behind a local oscillator that steps through a cyclic list of settings."""

from functools import cached_property
from typing import Any

import numpy as np

from trajsim.errors import InputError
from trajsim.physics.arrays import RATE_LIMIT, Immutable, as_array, frozen, largest, shown
from trajsim.physics.qubit import Qubit, as_qubit
from trajsim.physics.states import as_kets, ket_to_bloch
from trajsim.tables import Table, Tabular


class Monitor(Immutable, Tabular):
    """Detection with jump operators c + mu_k in stage k. Each click moves on to the next stage.

    `mu` is a number or a list of K numbers, or has shape (K, L) for a qubit with L channels. The
    default is direct detection. `targets` are K pure states (names, kets or Bloch vectors) against
    which the fidelity is measured. `oscillators` is `mu` with shape (K, L), and `stages` is K.
    """

    qubit: Qubit
    mu: np.ndarray
    oscillators: np.ndarray
    targets: np.ndarray | None
    stages: int
    name: str

    def __init__(self, qubit: Qubit, mu: Any = 0, targets: Any = None, *, name: str | None = None) -> None:
        qubit = as_qubit(qubit)
        oscillators = _as_oscillators(mu, len(qubit.operators))
        stages = len(oscillators)
        if targets is not None:
            targets = as_kets(targets, qubit, "targets")
            if len(targets) != stages:
                raise InputError(
                    f"targets has {len(targets)} states, but mu has {stages} stages. Give one for each stage"
                )
        self._set(
            qubit=qubit,
            mu=oscillators[:, 0] if qubit.c.ndim == 2 else oscillators,
            oscillators=oscillators,
            targets=targets,
            stages=stages,
            name=name or ("custom" if oscillators.any() else "direct"),
        )

    @cached_property
    def jump_operators(self) -> np.ndarray:
        """J_kl = c_l + mu_kl, with shape (K, L, 2, 2)."""
        return frozen(self.qubit.operators + self.oscillators[:, :, None, None] * np.eye(2))

    @cached_property
    def generators(self) -> np.ndarray:
        """G_k = iH + sum_l (c_l^+ c_l/2 + mu_kl^* c_l + |mu_kl|^2/2), with shape (K, 2, 2).

        Between clicks the unnormalised state is exp(-G_k t) psi.
        """
        c, mu = self.qubit.operators, self.oscillators
        bare = 1j * self.qubit.H + np.einsum("lji,ljk->ik", c.conj(), c) / 2
        intensity = (np.abs(mu) ** 2).sum(axis=1)[:, None, None]
        return frozen(bare + np.einsum("kl,lij->kij", mu.conj(), c) + intensity / 2 * np.eye(2))

    def _setting(self, stage: int, digits: int = 6) -> str:
        """A stage's oscillators as text, without parts that are rounding."""
        noise = 1e-12 * largest(self.oscillators[stage])
        return ", ".join(_complex_text(mu, noise, digits) for mu in self.oscillators[stage])

    def _target(self, stage: int) -> str:
        if self.targets is None:
            return "-"
        return ", ".join(f"{x:.6g}" for x in ket_to_bloch(self.targets[stage]).round(14) + 0.0)

    def _table(self) -> Table:
        rows = [[str(k), self._setting(k), self._target(k)] for k in range(self.stages)]
        return Table(f"Monitor {self.name} ({self.qubit._label})", ["stage", "mu", "target x, y, z"], rows)


def _complex_text(value: complex, noise: float, digits: int) -> str:
    real, imag = f"{value.real + 0.0:.{digits}g}", f"{value.imag:+.{digits}g}i"
    if abs(value.imag) <= noise:
        return real
    return imag.removeprefix("+") if abs(value.real) <= noise else real + imag


def _as_oscillators(mu: Any, channels: int) -> np.ndarray:
    expected = "a number or a list with one number for each stage"
    if channels > 1:
        expected = f"a number or a list with one row of {channels} numbers (one a channel) for each stage"
    array = as_array(mu, "mu", expected)
    if array.ndim == 0:
        array = np.full((1, channels), array)
    elif array.ndim == 1 and channels == 1:
        array = array[:, None]
    if array.shape[1:] != (channels,) or not len(array):
        raise InputError(f"mu must be {expected}, but got {shown(mu)}")
    if largest(array) > 10 * RATE_LIMIT**0.5:
        raise InputError(f"mu is {shown(mu)}, but |mu|^2 is a rate and must be at most {RATE_LIMIT:g}")
    return array
