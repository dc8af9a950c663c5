"""The rungs of a ladder over which some states of D levels decay by more than a float can hold."""

from typing import NamedTuple

import numpy as np

_PARTS = slice(1), slice(1, None)  # of a column: its first row, and the rest
_LARGEST_GAIN = 700.0  # ln of a factor. Only a zero is ever offered a larger one, or an undefined one


class LongRung(NamedTuple):
    """exp(A) for an upper triangular A, in which each part of each column has a scale of its own.

    That is how the kernel takes it. An entry that is lost beside its column's largest never matters later,
    since a column feeds its slowest states from the start.

    Attributes:
        values: (D, D), at most 1 in size.
        logs: (2, D), ln of the factor that the first row lacks, and that the other rows lack.
        exponents: (D,), the diagonal of A. It gives that of exp(A) exactly, however slow a rate is.
    """

    values: np.ndarray
    logs: np.ndarray
    exponents: np.ndarray

    def floats(self) -> np.ndarray:
        """The entries as they are, or zero where they are too small for that."""
        return self.values * _by_row(np.exp(self.logs))

    @np.errstate(divide="ignore", invalid="ignore")
    def squared(self) -> "LongRung":
        """Each part of a column is summed in the scale of its largest term."""
        log_values, products, tops = np.log(abs(self.values)), [], []
        for rows, own_logs in zip(_PARTS, self.logs, strict=True):
            logs = own_logs[:, None] + _by_row(self.logs)
            tops.append((logs + log_values).max(axis=0))
            products.append(self.values[rows] @ (self.values * _factor(logs - tops[-1])))
        return long_rung(np.concatenate(products), 2 * self.exponents, np.array(tops))


@np.errstate(divide="ignore", invalid="ignore")
def long_rung(values: np.ndarray, exponents: np.ndarray, logs: np.ndarray | float = 0.0) -> LongRung:
    """From `values` of any size. Their diagonal is not used."""
    values, level = np.triu(values, 1), np.arange(len(values))
    sizes, own_part = abs(values), (level.clip(max=1), level)
    new_logs = logs + np.log([sizes[rows].max(axis=0) for rows in _PARTS])
    new_logs[own_part] = np.maximum(new_logs[own_part], exponents.real)
    values = values * _by_row(_factor(logs - new_logs))
    values[level, level] = np.exp(exponents - new_logs[own_part])
    return LongRung(values, new_logs, exponents)


def _by_row(parts: np.ndarray) -> np.ndarray:
    """(D, D), from a number (2, D) for each part of each column."""
    return parts.repeat([1, parts.shape[1] - 1], axis=0)


def _factor(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.fmin(logs, _LARGEST_GAIN))
