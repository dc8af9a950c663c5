"""The right-hand side of the master equation on the time clock, without a dense matrix of D⁴ entries.

It is a sparse matrix where the operators are sparse, as they mostly are in the laboratory basis, and
otherwise products of the operators themselves. Of the highest moment only the trace is read, and only the
clicks change that, so nothing else of it is followed.
"""

from collections.abc import Callable

import numpy as np

from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import CALL_SECONDS, ENTRY_SECONDS, product_seconds
from trajsim.physics.exact.simpler_machines import without_phase
from trajsim.physics.operators import (
    Sparse,
    adjoint,
    sparse_drift,
    sparse_superoperator,
    to_hermitian,
    to_real,
)

Derivative = Callable[[np.ndarray], np.ndarray]
_MOST_ENTRIES = 5e6  # of the sparse matrix, which takes 250 MB while it is put together


def derivative(equation: MasterEquation, moments: int, shift: float = 0.0, unit: float = 1.0) -> Derivative:
    """x → (A + shift)·x / unit for the generator A, and the R·moments·S·d unknowns as one vector."""
    sparse, dense = _seconds(equation, moments)
    return (_by_entries if sparse < dense else _by_products)(equation, moments, shift, unit)


def derivative_seconds(equation: MasterEquation, moments: int) -> float:
    """About how long one application takes."""
    return min(_seconds(equation, moments))


def _seconds(equation: MasterEquation, moments: int) -> tuple[float, float]:
    """As a sparse matrix, and by products."""
    machine, followed = equation.machine, max(moments - 1, 1)
    jumps = np.count_nonzero(equation.part(machine.jumps).view(float), axis=(2, 3))
    drift = np.count_nonzero(equation.part(machine.generators).view(float))
    entries = (equation.replicas + followed - 1) * (2 * drift * equation.levels + 1.5 * (jumps**2).sum())
    products = equation.replicas * followed * machine.stages * (2 * len(machine.names) + 1)
    passes = 8 * equation.replicas * moments * equation.size * ENTRY_SECONDS
    return (
        passes + 5 * CALL_SECONDS + (entries * ENTRY_SECONDS if entries <= _MOST_ENTRIES else np.inf),
        4 * passes + 30 * CALL_SECONDS + 5 * products * product_seconds(equation.levels),
    )


def _by_entries(equation: MasterEquation, moments: int, shift: float, unit: float) -> Derivative:
    from scipy import sparse

    machine, size = equation.machine, equation.size
    clicks, one = sparse.csr_array((size, size)), sparse.eye_array(equation.levels**2)
    whole = sparse_drift(without_phase(equation.part(machine.generators)))
    for channel, jumps in enumerate(equation.part(machine.jumps).swapaxes(0, 1)):
        arrives = sparse.coo_array(np.arange(machine.stages)[:, None] == machine.following[:, channel])
        flow = sparse.kron(arrives, one, "csr") @ sparse_superoperator(jumps, jumps)
        whole, clicks = whole + flow, clicks + flow * machine.detected[channel]
    counting = sparse.csr_array(np.tile(equation.trace, (1, machine.stages))) @ clicks
    counting.resize(size, size)  # all clicks are put in the first population

    def replica(followed: int) -> Sparse:
        """The matrix that follows so many moments, and the trace of the next."""
        within, raising = np.arange(moments) < followed, np.eye(moments, k=-1)
        parts = [(np.diag(within), whole), (raising * within[:, None], clicks)]
        parts.append((raising * (np.arange(moments) == followed - 1), counting))
        matrix = sum(sparse.kron(sparse.coo_array(where), part, "csr") for where, part in parts)
        return (matrix + shift * sparse.eye_array(moments * size)) / unit

    # The variance needs no error bound, so the other replicas follow the trace of nρ alone.
    matrix = sparse.block_diag([replica(max(moments - 1, 1)), *[replica(1)] * (equation.replicas - 1)], "csr")
    others = matrix.data[matrix.indptr[moments * size] :]
    others[:] = equation.disturbed(others[None])[-1]
    return lambda unknowns: matrix @ unknowns


def _by_products(equation: MasterEquation, moments: int, shift: float, unit: float) -> Derivative:
    machine, followed = equation.machine, max(moments - 1, 1)
    generators = equation.disturbed(without_phase(equation.part(machine.generators))[None, None] / unit)
    jumps = equation.disturbed(equation.part(machine.jumps)[None, None] / np.sqrt(2 * unit))
    adjoints = np.ascontiguousarray(adjoint(jumps))
    arrives = np.arange(machine.stages)[:, None] == machine.following.ravel()
    arrivals = np.concatenate([arrives, arrives & np.tile(machine.detected, machine.stages)]).astype(float)

    def apply(unknowns: np.ndarray) -> np.ndarray:
        rho = to_hermitian(unknowns.reshape(equation.replicas, moments, machine.stages, -1)[:, :followed])
        flows = (jumps @ rho[:, :, :, None] @ adjoints).reshape(*rho.shape[:2], arrives.shape[1], -1)
        arrived = (arrivals @ flows.view(float)).view(complex).reshape(*rho.shape[:2], 2, *rho.shape[2:])
        half = np.zeros((len(rho), moments, *rho.shape[2:]), complex)
        half[:, :followed] = arrived[:, :, 0] - generators @ rho
        half[:, 1:] += arrived[:, : moments - 1, 1]
        return to_real(half + adjoint(half)).ravel() + shift / unit * unknowns

    return apply
