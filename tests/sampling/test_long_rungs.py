"""Rungs whose entries lie far below the range of a float, against mpmath."""

import mpmath as mp
import numpy as np
import pytest

from trajsim.sampling.tables.long_rungs import long_rung


def exponential(exponent, time):
    """By Parlett's recurrence, for a triangular matrix whose diagonal entries differ."""
    A, levels = mp.matrix(exponent.tolist()), len(exponent)
    F = mp.diag([mp.exp(A[j, j] * time) for j in range(levels)])
    for j in range(levels):
        for i in reversed(range(j)):
            commutator = sum(F[i, k] * A[k, j] for k in range(i, j))
            commutator -= sum(A[i, k] * F[k, j] for k in range(i + 1, j + 1))
            F[i, j] = commutator / (A[i, i] - A[j, j])
    return F


@pytest.mark.parametrize("coupling", [0, 1e-120, 1e-6, 1])
@pytest.mark.parametrize("rates", [(0, 3, 1, 2), (1e-12, 5, 1e-6, 1), (4, 1e-9, 2, 3), (1, 9, 8, 7)])
def test_each_part_of_each_column_keeps_its_precision(rates, coupling):
    rng = np.random.default_rng(1)
    exponent = np.triu(rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)), 1) * coupling
    exponent += np.diag(-np.array(rates) * (1 + 0.3j))
    with mp.workdps(60):
        rung = long_rung(np.array(exponential(exponent, 1).tolist(), complex), exponent.diagonal())
        for doublings in range(1, 71):
            rung = rung.squared()
            assert abs(rung.values).max() < 100  # even where a logarithm is too large to hold a factor
            if doublings not in (1, 8, 20, 45, 70):
                continue
            exact = exponential(exponent, 2**doublings)
            for part, rows in enumerate([[0], [1, 2, 3]]):
                for j in range(4):
                    size = max(abs(exact[i, j]) for i in rows)
                    if not size:
                        assert rung.logs[part, j] == -np.inf and not rung.values[rows, j].any()
                        continue
                    rounding = 1e-14 * (1 - float(mp.log(min(size, 1))))  # that of a logarithm so large
                    assert abs(rung.logs[part, j] - mp.log(size)) < rounding
                    assert all(abs(rung.values[i, j] - exact[i, j] / size) < rounding for i in rows)
