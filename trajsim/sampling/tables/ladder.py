"""Ladders of propagators exp(A·2^r), with which the kernels take a state through any wait."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trajsim.kernels.layout import TAYLOR_TERMS, UNIT_BITS

LOG_UNIT = UNIT_BITS * math.log(2)
_TERMS_AT_ONCE = 2**18  # of a product in which every entry has its own scale: a few megabytes


class Scaled(NamedTuple):
    """Numbers (..., n) as values × 2**(256·scales), so that none underflows."""

    values: np.ndarray
    scales: np.ndarray

    def floats(self) -> np.ndarray:
        """The numbers as they are, or zero where they are too small for that."""
        return self.values * np.exp2(UNIT_BITS * self.scales)

    def relative(self, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The components from `first` on as floats, and the logarithm (...) of their common factor."""
        values, scales = self.values[..., first:], self.scales[..., first:]
        top = scales.max(axis=-1, keepdims=True)
        below = scales - np.where(np.isfinite(top), top, 0)
        return values * np.exp2(UNIT_BITS * below), top[..., 0] * LOG_UNIT


def ladder(exponent: np.ndarray, short: float) -> Iterator[Scaled]:
    """exp(exponent·2^r) for r = 0, 1, ..., by squaring a Taylor series. The exponent is within its reach.

    The first `short` rungs cannot underflow, and are squared as floats. A diagonal entry near 1 is carried as
    its distance from 1, which holds a slow rate beside a fast one. A triangular exponent gives the diagonal
    exactly (Al-Mohy and Higham, "A new scaling and squaring algorithm for the matrix exponential").
    """
    matrix = exponent / TAYLOR_TERMS
    for order in range(TAYLOR_TERMS - 1, 0, -1):
        matrix = (exponent + exponent @ matrix) / order
    change, diagonal, triangular = matrix.diagonal(), exponent.diagonal(), not np.tril(exponent, -1).any()
    matrix = matrix + np.eye(len(matrix))
    while short > 0:
        yield Scaled(matrix, np.zeros(matrix.shape))
        earlier, matrix, diagonal, short = matrix, matrix @ matrix, 2 * diagonal, short - 1
        if triangular:
            np.fill_diagonal(matrix, np.exp(diagonal))
            continue
        returns = earlier * earlier.T
        np.fill_diagonal(returns, change * (2 + change))
        near_one = abs(matrix.diagonal() - 1) < 0.5
        change = np.where(near_one, returns.sum(axis=1), matrix.diagonal() - 1)
        np.fill_diagonal(matrix, np.where(near_one, 1 + change, matrix.diagonal()))
    rung = _rescaled(matrix, np.zeros(matrix.shape))
    while True:
        yield rung
        rung, diagonal = _squared(rung), 2 * diagonal
        if triangular:
            rest = np.fmod(diagonal.real, LOG_UNIT)
            np.fill_diagonal(rung.values, np.exp(rest + (diagonal - diagonal.real)))
            np.fill_diagonal(rung.scales, np.round((diagonal.real - rest) / LOG_UNIT))


def _rescaled(values: np.ndarray, scales: np.ndarray) -> Scaled:
    shift = np.round(np.frexp(abs(values))[1] / UNIT_BITS)
    half = np.exp2(-UNIT_BITS / 2 * shift)  # the whole factor could overflow
    return Scaled(values * half * half, np.where(values == 0, -np.inf, scales + shift))


def _squared(matrix: Scaled) -> Scaled:
    """Each entry is summed in the scale of its largest term."""
    if (matrix.scales[matrix.values != 0] >= -1).all():  # no product of two entries can underflow
        return _rescaled(matrix.floats() @ matrix.floats(), np.zeros(matrix.values.shape))
    parts, count = [], max(_TERMS_AT_ONCE // matrix.values.size, 1)
    for first in range(0, len(matrix.values), count):
        values, scales = (part[first : first + count, None] for part in matrix)
        terms = Scaled(values * matrix.values.T, scales + matrix.scales.T)
        parts.append((terms.relative()[0].sum(axis=-1), terms.scales.max(axis=-1)))
    return _rescaled(*map(np.concatenate, zip(*parts, strict=True)))
