"""Linear algebra of quantum states: operators, kets, Bloch vectors, mixtures, and maps of density matrices.

Index 0 is the ground state, and Bloch z = +1 is the excited state. A density matrix becomes a vector row by
row. `superoperator` acts on the real form Re ρ + Im ρ of a Hermitian ρ, which halves the unknowns, and
`liouvillian` acts on ρ itself.
"""

import math
from typing import Any

import numpy as np

from trajsim.inputs.arrays import largest
from trajsim.inputs.isolation import frozen
from trajsim.inputs.tolerances import FAR_APART, ROUNDING, TINY

SIGMA = frozen(np.array([[0, 1], [0, 0]], dtype=complex))
PAULI = frozen(np.array([[[0, 1], [1, 0]], [[0, 1j], [0 - 1j, 0]], [[-1, 0], [0, 1]]]))

_DENSE_LEVELS = 32  # up to which a dense steady state takes under a second. 64 take ten, and a gigabyte
_SPARSE_ROW = 8  # entries in a row of an operator, on average, up to which sparse factors are quicker

Entries = tuple[np.ndarray, ...]  # of a sparse matrix: values, rows and columns
Sparse = Any  # a scipy.sparse array. That module takes long to load, so it is imported only where it is used


def adjoint(operators: np.ndarray) -> np.ndarray:
    """The Hermitian conjugates of matrices (..., m, n)."""
    return operators.conj().swapaxes(-1, -2)


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """The R of matrix = QR. It gives the same least-squares problem, with no more rows than columns."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def near_frequency(operators: np.ndarray) -> float:
    """The highest frequency that is not FAR_APART from the decay rates of these jump operators."""
    return FAR_APART * float((abs(operators) ** 2).sum(axis=(0, 1)).max())


def row_sizes(matrix: np.ndarray, near: float) -> np.ndarray:
    """The scale of each row's equation: the largest entry of all or, where that is not `near`, its own."""
    return np.minimum(np.maximum(abs(matrix).max(axis=1), near), largest(matrix))


def bare_generator(H: np.ndarray, operators: np.ndarray, ket: np.ndarray | None = None) -> np.ndarray:
    """G = iH + Σ c†c/2 of direct detection, less the mean energy, which is only a phase.

    A level that lies far away would pull the mean along, and the others would lose their digits. So the
    energy stays near that of the main level of `ket`, or else near the one that is closest to zero.
    """
    energies, near = H.diagonal().real, near_frequency(operators)
    anchor = energies[abs(energies).argmin() if ket is None else abs(ket).argmax()]
    energy = np.clip(np.trace(H).real / len(H), anchor - near, anchor + near)
    return 1j * (H - energy * np.eye(len(H))) + np.einsum("lji,ljk->ik", operators.conj(), operators) / 2


def less_mean_frequency(generators: np.ndarray) -> np.ndarray:
    """Generators (..., D, D) less their mean frequencies, which a density matrix does not feel."""
    frequencies = generators.diagonal(0, -2, -1).imag.mean(axis=-1)
    return generators - 1j * np.multiply.outer(frequencies, np.eye(generators.shape[-1]))


def ket_to_bloch(ket: np.ndarray) -> np.ndarray:
    """The Bloch vectors (..., 3) of unit kets (..., 2)."""
    return np.einsum("...i,aij,...j->...a", np.conj(ket), PAULI, ket).real + 0.0


def bloch_to_ket(bloch: np.ndarray) -> np.ndarray:
    """The unit kets (..., 2) along Bloch vectors (..., 3), with a real, non-negative excited amplitude."""
    x, y, z = np.moveaxis(np.asarray(bloch, dtype=float), -1, 0)
    across = np.hypot(x, y)
    along = np.hypot(across, z) + np.abs(z)
    large, small = np.array([along, across]) / np.hypot(along, across)
    divisor = np.where(across > 0, across, 1.0)
    phase = np.where(across > 0, x / divisor + 1j * (y / divisor), 1.0)
    return np.stack([phase * np.where(z < 0, large, small), np.where(z < 0, small, large)], axis=-1) + 0.0


def frame(ket: np.ndarray) -> np.ndarray:
    """Unitaries (..., D, D) whose first columns are the unit kets (..., D)."""
    ket = np.asarray(ket, dtype=complex)
    if ket.shape[-1] == 2:
        return np.stack([ket, np.stack([-ket[..., 1].conj(), ket[..., 0].conj()], axis=-1)], axis=-1)
    basis = np.linalg.qr(ket[..., None], mode="complete")[0]
    basis[..., 0] = ket
    return basis


def mixture(bloch: np.ndarray, minor: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenstates and weights of the state along `bloch` whose smaller eigenvalue is `minor`."""
    axis = bloch / largest(bloch) if bloch.any() else np.array([0.0, 0.0, -1.0])
    if minor <= 0:
        return bloch_to_ket(axis[None]), np.ones(1)
    return bloch_to_ket(np.array([axis, -axis])), np.array([1 - minor, minor])


def density(kets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The density matrix of a mixture of unit kets."""
    return np.einsum("n,ni,nj->ij", weights, kets, kets.conj())


def eigenmixture(rho: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenstates (n, D) and weights (n,) of a density matrix, likeliest first, without negligible ones."""
    weights, vectors = np.linalg.eigh(rho)
    kept = np.flatnonzero(weights > negligible)[::-1]
    return with_fixed_phase(vectors.T[kept]), weights[kept] / weights[kept].sum()


def with_fixed_phase(kets: np.ndarray) -> np.ndarray:
    """The same states (n, D), each with its largest amplitude real and positive."""
    leading = np.take_along_axis(kets, np.abs(kets).argmax(axis=-1)[..., None], axis=-1)
    return kets * (leading.conj() / np.abs(leading)) + 0.0


def shannon_entropy(probabilities: np.ndarray) -> float:
    """In bits, with full relative precision also when one probability is nearly 1."""
    rest = [p for p in sorted(probabilities)[:-1] if p > 0]
    nats = sum(-p * math.log(p) for p in rest) - (1 - sum(rest)) * math.log1p(-sum(rest))
    return abs(float(nats)) / math.log(2)


def to_real(rho: np.ndarray) -> np.ndarray:
    """Hermitian matrices (..., D, D) as real vectors (..., D²). Tr(Aρ) is the product of two such vectors."""
    return (rho.real + rho.imag).reshape(*rho.shape[:-2], -1)


def to_hermitian(vectors: np.ndarray) -> np.ndarray:
    """The inverse of `to_real`."""
    levels = round(vectors.shape[-1] ** 0.5)
    square = vectors.reshape(*vectors.shape[:-1], levels, levels)
    return (0.5 + 0.5j) * square + (0.5 - 0.5j) * square.swapaxes(-1, -2)


def superoperator(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real matrices (..., m², n²) of ρ → Σ_c left_c ρ right_c†, for operators (..., C, m, n)."""
    *lead, count, m, n = left.shape
    pairs = left.reshape(*lead, count, m * n).swapaxes(-1, -2) @ right.conj().reshape(*lead, count, m * n)
    terms = pairs.reshape(*lead, m, n, m, n).swapaxes(-2, -3)
    return (terms.real + terms.imag.swapaxes(-1, -2)).reshape(*lead, m * m, n * n)


def sparse_blocks(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, count: int) -> Sparse:
    """The matrix of `count` blocks a side that holds blocks (N, d, d) in these rows and columns (N,)."""
    from scipy import sparse

    (n, i, j), side = np.nonzero(blocks), blocks.shape[-1]
    places = rows[n] * side + i, columns[n] * side + j
    return sparse.csr_array((blocks[n, i, j], places), shape=(count * side,) * 2)


def sandwich_entries(left: np.ndarray, right: np.ndarray, row: int, column: int) -> Entries:
    """ρ → left·ρ·right† as `superoperator` has it, moved to begin at that row and column."""
    (i, k), (j, m), levels = np.nonzero(left), np.nonzero(right), len(left)
    values = np.outer(left[i, k], right[j, m].conj()).astype(complex).view(float).reshape(len(i), len(j), 2)
    a, b, imaginary = np.nonzero(values)
    columns = np.where(imaginary, m[b] * levels + k[a], k[a] * levels + m[b])
    return values[a, b, imaginary], row + i[a] * levels + j[b], column + columns


def joined_entries(parts: list[Entries]) -> Entries:
    """Those of the sum of several matrices."""
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def sparse_superoperator(left: np.ndarray, right: np.ndarray) -> Sparse:
    """The real matrix of ρ_n → left_n ρ_n right_n† on N blocks ρ_n in a row, for operators (N, D, D)."""
    from scipy import sparse

    blocks = zip(left, right, range(0, left.size, left[0].size), strict=True)
    values, *places = joined_entries([sandwich_entries(a, b, first, first) for a, b, first in blocks])
    return sparse.csr_array((values, tuple(places)), shape=(left.size, left.size))


def sparse_drift(generators: np.ndarray) -> Sparse:
    """Likewise, that of ρ_n → −G_n ρ_n − ρ_n G_n†."""
    one = np.broadcast_to(np.eye(generators.shape[-1]), generators.shape)
    return sparse_superoperator(-generators, one) + sparse_superoperator(one, -generators)


def liouvillian(generator: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """The complex matrix of ρ → Σ JρJ† − Gρ − ρG†, for operators J (L, D, D)."""
    identity, size = np.eye(len(generator)), generator.size
    jumps = np.tensordot(operators, operators.conj(), (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
    return jumps - (np.kron(generator, identity) + np.kron(identity, generator.conj()))


def steady_density(H: np.ndarray, operators: np.ndarray) -> np.ndarray | None:
    """The density matrix that the master equation holds still, or None if there are several."""
    levels, generator, near = len(H), bare_generator(H, operators), near_frequency(operators)
    one, entries = np.eye(levels), max(map(np.count_nonzero, (generator, *operators)))
    if not operators.any():
        return None
    if levels > _DENSE_LEVELS and entries <= _SPARSE_ROW * levels:
        from scipy.sparse import coo_array, kron

        pairs = [(-generator, one), (one, -generator), *zip(operators, operators, strict=True)]
        equations = sum(kron(coo_array(left), coo_array(right.conj()), "csr") for left, right in pairs)
        state = sparse_steady_state(equations, one.ravel(), near)
    else:
        state = _steady_state(liouvillian(generator, operators), one.ravel(), near)
    if state is None:
        return None
    rho = state.reshape(levels, levels)
    return (rho + adjoint(rho)) / 2


def _steady_state(equations: np.ndarray, trace: np.ndarray, near: float) -> np.ndarray | None:
    """The vector of trace 1 that the matrix takes to zero, or None if there are several."""
    from scipy.linalg import lapack

    equations /= row_sizes(equations, near)[:, None] + TINY
    # The trace is conserved, so the equation of ρ_00 follows from the others. Tr ρ = 1 takes its place.
    equations[0] = trace
    factors, pivots, singular = lapack.zgetrf(equations)
    if singular or lapack.zgecon(factors, np.linalg.norm(equations, 1))[0] < ROUNDING:
        return None
    return lapack.zgetrs(factors, pivots, np.eye(1, len(trace), dtype=complex)[0])[0]


def sparse_steady_state(equations: Sparse, trace: np.ndarray, near: float = TINY) -> np.ndarray | None:
    """`_steady_state` for a sparse matrix, real or complex."""
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, onenormest, splu

    sizes = row_sizes(abs(equations).max(axis=1).toarray().reshape(-1, 1), near)
    equations = sparse.diags_array(1 / (sizes + TINY)) @ equations
    equations = sparse.vstack([sparse.csr_array(trace[None]), equations[1:]], "csc")
    try:
        solve = splu(equations).solve
    except RuntimeError:  # exactly singular
        return None
    inverse = LinearOperator(equations.shape, solve, lambda x: solve(x, "H"), dtype=equations.dtype)
    if not ROUNDING * onenormest(inverse, t=1) * abs(equations).sum(axis=0).max() < 1:
        return None
    return solve(np.eye(1, len(trace))[0])
