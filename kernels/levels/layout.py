"""The tables of the dynamics of D levels. This module needs NumPy only.

A ket is held as (x, y, q), which stands for (x, y·exp(q/2)): x is its component along the first vector of
the frame, y the other D - 1, and q their logarithmic scale. Normalised, |y| = 1 and q is the logarithm of
their share. In an aligned stage that is the log infidelity, which so keeps its precision however small.
"""

from typing import NamedTuple

import numpy as np

from trajsim.kernels.layout import PACKED, STATE, TAYLOR_REACH, WIDTH

# A ket tile holds the kets of WIDTH lanes: a row for q, then two rows for each component.
LOG_SCALE = 0
FIRST = WIDTH
COMPONENT = 2 * WIDTH

# Between events the kets lie in Work.kets, each in one piece and in that order. A lane has three places:
# two that its events use in turn, so that the one before the newest survives, and one for a point.
# Work.present has tiles of the kets at a point, as ordinary vectors in the laboratory basis: see `carry`.
PLACES = 3
KET = STATE  # the lane's rows: the offset of its ket,
HOME = STATE + WIDTH  # and that of its first place

# Within one step h of the ladder, exp(-G·t) is a polynomial in t/h with this many terms,
TERMS = 6
STEP_NORM = TAYLOR_REACH  # provided that ‖G‖·h is this: it is then off by less than 1e-13
DEGREE = 8  # of the survival within a step. The two higher terms of the squared norm are smaller than that

EVEN = 1e-15  # a spacing of times that is off by this part of the later one is off by rounding only

LADDER_TYPE = np.dtype(
    [
        ("step", "f8"),  # h. Rung r is the propagator over h·2^r
        ("base", "i8"),  # the place of rung 0 in Ladders.matrices. The polynomial's terms come before it
        ("rungs", "i8"),
        ("short", "i8"),  # the rungs below this one shrink no ket by much, and need no logarithms
        ("usual", "i8"),  # few waits outlast this rung, so the search for the highest rung starts here
        ("dark", "?"),  # some state never decays
    ],
    align=True,
)


JUMP_TYPE = np.dtype(
    [
        ("triangular", "?"),  # the jump takes the frame's first vector to the next frame's, or
        ("off_target_only", "?"),  # annihilates it
    ]
)


class Ladders(NamedTuple):
    """The evolution between events, in the frames of S stages.

    Attributes:
        stages: (S,), of LADDER_TYPE.
        matrices: (N, D(D + 1)/2), upper triangular matrices, row by row.
        log_sizes: (N, 2, D). A long rung is stored column by column as a squared size, whose logarithm is
            here, and a direction. The first row and the rest of a column have a size each.
        dark: (S, D), 1 for the vectors of the frame that never decay.
    """

    stages: np.ndarray
    matrices: np.ndarray
    log_sizes: np.ndarray
    dark: np.ndarray


class Modes(NamedTuple):
    """G = V·Λ·V⁻¹ in the frames of S stages. V is upper triangular, and held like a rung.

    Attributes:
        values: (S, D), the eigenvalues.
        vectors: (S, D(D + 1)/2), V.
        inverses: Likewise V⁻¹.
        reach: (S,), times below this may use them. It is 0 near an exceptional point.
    """

    values: np.ndarray
    vectors: np.ndarray
    inverses: np.ndarray
    reach: np.ndarray


class RowPairs(NamedTuple):
    """A real matrix without its zeros. Its rows are held two by two, which keeps a processor busy.

    Attributes:
        first: (M + 1,), where each pair of rows begins in the next two.
        columns: (N,), those in which either row has an entry, times WIDTH.
        entries: (2N,), those of the two rows in turn.
    """

    first: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


class Carry(NamedTuple):
    """What takes the kets of a single stage from one reporting time to the next, in the laboratory basis.

    Attributes:
        spacing: The commonest time between two of those, or 0 if kets are not to be carried.
        matrix: exp(-G·spacing) but for a phase, acting on real and imaginary parts. It has zeros between
            levels that are far apart or differ in a conserved number, and at resonance in half its places.
        rows: (D, 2), the part that each of its rows gives, times WIDTH. Rows with the same zeros are paired.
        modes: (D, D), the V of `Modes`.
        target: (D,), or empty.
    """

    spacing: float
    matrix: RowPairs
    rows: np.ndarray
    modes: np.ndarray
    target: np.ndarray


class Readout(NamedTuple):
    """What is summed at a point: a density matrix for each of the monitor's stages, then Σ<O> and Σ<O>².

    The <O> of each probe is a weighted sum of *products*: the D populations, and then the real and the
    imaginary part of ψ_i·ψ_j* for each of the `couplings`. Natural operators need few of those.

    Attributes:
        frames: (S, D, D), the stages' basis vectors as columns.
        memory: (S,), the monitor's stage that each stage shows.
        probes: (S, n/2), the pair of rows of `weights` for each two probes in each stage.
        couplings: (N, 2), the i < j that any probe couples.
        weights: Of the products.
    """

    frames: np.ndarray
    memory: np.ndarray
    probes: np.ndarray
    couplings: np.ndarray
    weights: RowPairs


class LevelTables(NamedTuple):
    """The dynamics of a system of D levels, in the stage frames.

    Attributes:
        ladders: The evolution between events.
        modes: A short cut for it.
        carry: And another.
        operators: (N, D, D), for each row of `MachineTables.channels`.
        jumps: (N,), of JUMP_TYPE.
        targets: (S, D), or no rows if there are none.
        aligned: (S,), whether the frame begins with the target.
        kets: (N, D, 2), real and imaginary parts, for each row of `MachineTables.starts`.
        readout: What is summed at a point.
    """

    ladders: Ladders
    modes: Modes
    carry: Carry
    operators: np.ndarray
    jumps: np.ndarray
    targets: np.ndarray
    aligned: np.ndarray
    kets: np.ndarray
    readout: Readout


def place_size(levels: int) -> int:
    """The room for one ket's 2D + 1 numbers in Work.kets: whole cache lines."""
    return -(-(2 * levels + 1) // PACKED) * PACKED
