"""The tables with which the kernel simulates a system of any number of levels."""

import math
from functools import cache
from itertools import accumulate, islice, takewhile
from typing import Any

import numpy as np

from trajsim.inputs.tolerances import ROUNDING
from trajsim.kernels.layout import TAYLOR_TERMS, WIDTH
from trajsim.kernels.levels import layout
from trajsim.kernels.levels.layout import (
    EVEN,
    JUMP_TYPE,
    PLACES,
    TERMS,
    Carry,
    Ladders,
    Modes,
    Readout,
    RowPairs,
    place_size,
)
from trajsim.physics.machine import Machine
from trajsim.physics.operators import adjoint
from trajsim.sampling.probes import StateSums, hermitian_parts
from trajsim.sampling.tables.ladder import ladder
from trajsim.sampling.tables.long_rungs import long_rung

# Over a short rung no squared norm falls by more than exp(-this), so all of them together underflow nothing.
_SHORT_DECAY = 128.0
# The ladder ends where every state that decays at all has a squared norm below exp(-this): far below the
# smallest uniform number, exp(-37).
_FULL_DECAY = 80.0
_USUAL_SURVIVAL = 0.02  # then about one tile in four holds a wait that outlasts the usual rung
# The worst condition number of eigenvectors that are used, which costs so much precision. An infidelity can
# spare less than the other means.
_WORST_CONDITION, _WORST_WITHOUT_TARGETS = 1e2, 1e4
# Plain trajectories that are worth advancing together. Between two reporting times only a few of them have an
# event, and those should fill whole vectors.
_LANES, _LANES_BETWEEN_TIMES = 256, 1024
_NEGLIGIBLE = 1e-100  # an entry of a rung this far below its scale is set to zero, so that none is subnormal


class LevelDynamics:
    """The `Dynamics` of any number of levels."""

    def __init__(self, machine: Machine, kets: np.ndarray, probes: np.ndarray, times: np.ndarray) -> None:
        levels, operators = machine.levels, machine.event_operators[machine.events]
        jumps, readout = np.zeros(len(operators), JUMP_TYPE), _readout(machine, probes)
        jumps["triangular"] = ~operators[:, 1:, 0].any(axis=1)
        jumps["off_target_only"] = ~operators[:, :, 0].any(axis=1)
        worst_condition = _WORST_CONDITION if machine.off_target.any() else _WORST_WITHOUT_TARGETS
        modes = _modes(machine.generators, worst_condition)
        self.tables = layout.LevelTables(
            ladders=_ladders(machine, float(times.max(initial=0))),
            modes=modes,
            carry=_carry(machine, modes, times),
            operators=np.ascontiguousarray(operators, complex),
            jumps=jumps,
            targets=_targets(machine),
            aligned=np.array(machine.aligned),
            kets=np.stack([kets.real, kets.imag], axis=-1),
            readout=readout,
        )
        self.event_cost, self.point_cost = 2 + levels**2 / 8, 1 + levels**2 / 64
        self.smallest_chunk = _LANES_BETWEEN_TIMES if len(times) > 1 else _LANES
        for_probes = 4 * readout.probes.shape[1]  # Σ<O> and Σ<O>² of each of a pair
        self.sums_shape = 1, machine.monitor_stages * levels**2 + for_probes
        # The scratch holds tiles for a series or for every channel's image, or else rows for the sums.
        for_tiles = (max(TERMS, len(machine.names) + 1) + 2) * place_size(levels)
        rows = max(for_tiles, levels**2 + for_probes)
        self.memory = PLACES * place_size(levels), 2 * (2 * levels + 1), WIDTH * rows

    @staticmethod
    def kernel() -> Any:
        from trajsim.kernels.levels.events import run_levels

        return run_levels

    @staticmethod
    def read_sums(sums: np.ndarray, machine: Machine, probes: np.ndarray) -> StateSums:
        """From the sums (P, 1, N) of a `Readout`."""
        stages, levels = machine.monitor_stages, machine.levels
        packed, rest = np.split(sums[:, 0], [stages * levels**2], axis=1)
        row, column = np.indices((levels, levels))
        low, high = np.minimum(row, column), np.maximum(row, column)
        places = np.stack([low * levels + high, high * levels + low], axis=-1)  # of Re and Im: see `sums`
        parts = packed.reshape(-1, stages, levels**2).take(places, axis=2)
        parts[..., 1] *= np.sign(column - row)
        count, is_complex = len(probes), hermitian_parts(probes)[1]
        means, squares = (rest[:, part::2].T[: count + is_complex.sum()] for part in (0, 1))
        probe_sum, probe_squares = means[:count].astype(complex), squares[:count].copy()
        probe_sum[is_complex] += 1j * means[count:]
        probe_squares[is_complex] += squares[count:]
        return StateSums(parts.view(complex)[..., 0], probe_sum, probe_squares)


def _without_phase(generator: np.ndarray) -> np.ndarray:
    """A triangular generator with its frequencies centred, which changes only a global phase."""
    frequencies = generator.diagonal().imag
    return generator - 0.5j * (frequencies.max() + frequencies.min()) * np.eye(len(generator))


@cache
def _economised() -> np.ndarray:
    """Column n - 1 has the coefficients of x, x², ... in the polynomial that equals x^n at Chebyshev's nodes.

    Those are stretched so that the lowest is at x = 0.
    """
    roots = np.polynomial.chebyshev.chebpts1(TERMS)
    nodes = (roots[1:, None] - roots[0]) / (1 - roots[0])
    return np.linalg.solve(nodes ** np.arange(1, TERMS), nodes ** np.arange(1, TAYLOR_TERMS + 1))


def _series(exponent: np.ndarray) -> np.ndarray:
    """The matrices M_m, for 0 < m < TERMS, with exp(exponent·x) ≈ 1 + Σ M_m·x^m for 0 ≤ x ≤ 1.

    Taylor's series has all its error at x = 1. Agreeing with the exponential at Chebyshev's nodes spreads
    the error evenly, so that the same terms cover a step three times as long.
    """
    powers = accumulate((exponent / n for n in range(1, TAYLOR_TERMS + 1)), np.matmul)
    return np.tensordot(_economised(), np.array(list(powers)).view(float), 1).view(complex)


def _stage_ladder(
    generator: np.ndarray, hazard: float, entering: np.ndarray, duration: float, end: float
) -> Ladders:
    """Tabulate the evolution between the events of one stage.

    Args:
        generator: G, upper triangular, (D, D).
        hazard: The highest rate of events that any state has.
        entering: A density matrix like those that enter the stage. It affects only the speed.
        duration: The longest wait that is followed, or infinity.
        end: The last reporting time, or 0 on the jump clock.
    """
    levels, generator = len(generator), _without_phase(generator)
    speed = np.linalg.norm(generator, 2) or 1 / (end or 1.0)
    step, dark = layout.STEP_NORM / speed, generator.diagonal().real == 0
    exponent, short = -generator * step, math.floor(math.log2(_SHORT_DECAY / ((hazard or speed) * step))) + 1

    def is_top(rung: np.ndarray, number: int) -> bool:
        span = step * 2.0**number
        decayed = abs(rung[~dark]).max(initial=0) * levels < math.exp(-_FULL_DECAY / 2)
        return bool(span > duration or (decayed and span > end and duration == math.inf))

    def is_usual(rung: np.ndarray) -> bool:
        return bool(np.vdot(rung[~dark], rung[~dark] @ entering).real > _USUAL_SURVIVAL)

    rungs: list[np.ndarray] = []  # as floats
    for number, (rung, _) in enumerate(ladder(exponent, math.inf)):
        rungs.append(rung)
        if number == short or is_top(rung, number):  # the top rung may be taken many times over, so is long
            break
    short, long_rungs = number, [long_rung(rung, exponent.diagonal() * 2.0**number)]
    while not is_top(rungs[-1], len(rungs) - 1):
        long_rungs.append(long_rungs[-1].squared())
        rungs.append(long_rungs[-1].floats())
    usual = len(list(takewhile(is_usual, rungs[:-1])))
    matrices = _packed([*_series(exponent), *rungs[:short], *(rung.values for rung in long_rungs)])
    matrices[TERMS - 1 :] *= abs(matrices[TERMS - 1 :]) > _NEGLIGIBLE
    log_sizes = [2 * rung.logs for rung in long_rungs]
    return Ladders(
        stages=np.array([(step, TERMS - 1, len(rungs), short, usual, dark.any())], layout.LADDER_TYPE),
        matrices=matrices,
        log_sizes=np.concatenate([np.zeros((TERMS - 1 + short, 2, levels)), log_sizes]),
        dark=dark[None].astype(float),
    )


def _ladders(machine: Machine, end: float) -> Ladders:
    """The ladders of all stages, for a run whose last reporting time is `end`, or 0 on the jump clock."""
    entering = np.zeros_like(machine.generators)
    np.add.at(entering, machine.following, machine.jumps @ adjoint(machine.jumps))
    entering[~entering.any(axis=(1, 2))] = np.eye(machine.levels)
    entering /= np.trace(entering, axis1=1, axis2=2)[:, None, None]
    stages = zip(machine.generators, machine.most_hazards, entering, machine.longest_stays, strict=True)
    each = [_stage_ladder(*stage, end) for stage in stages]
    ladders = Ladders(*map(np.concatenate, zip(*each, strict=True)))
    ladders.stages["base"][1:] += np.cumsum(ladders.stages["rungs"] + TERMS - 1)[:-1]
    return ladders


def _modes(generators: np.ndarray, worst_condition: float) -> Modes:
    """The eigenvectors of upper triangular generators (S, D, D), by back substitution."""
    levels, values = generators.shape[-1], generators.diagonal(axis1=1, axis2=2).copy()
    vectors = np.tile(np.eye(levels, dtype=complex), (len(generators), 1, 1))
    with np.errstate(all="ignore"):  # at an exceptional point a gap is zero
        for row in range(levels - 2, -1, -1):
            later = slice(row + 1, None)
            sources = (generators[:, row, None, later] @ vectors[:, later, later])[:, 0]
            gaps = values[:, later] - values[:, row, None]
            vectors[:, row, later] = np.where(sources == 0, 0, sources / gaps)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        usable = np.isfinite(vectors).all(axis=(1, 2))
        usable[usable] = np.linalg.cond(vectors[usable]) <= worst_condition
        reach = np.where(usable, _SHORT_DECAY / values.real.max(axis=1), 0.0)
    vectors[~usable] = np.eye(levels)
    return Modes(values, _packed(vectors), _packed(np.linalg.inv(vectors)), reach)


def _packed(matrices: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """The upper triangles of matrices (N, D, D), row by row."""
    upper = np.flatnonzero(np.tri(len(matrices[0]), dtype=bool).T)
    return np.array([matrix.take(upper) for matrix in matrices])


def _targets(machine: Machine) -> np.ndarray:
    """The kets (S, D) that the bras `off_target` annihilate, or no rows if there are no targets."""
    if not machine.off_target.any():
        return np.empty((0, machine.levels), complex)
    return np.ascontiguousarray(np.linalg.qr(adjoint(machine.off_target), mode="complete").Q[..., -1])


def _row_pairs(pairs: np.ndarray) -> RowPairs:
    """From the pairs of rows (M, 2, n) of a real matrix."""
    used = pairs.any(axis=1)
    first = np.append(0, used.sum(axis=1).cumsum())
    return RowPairs(first, np.nonzero(used)[1] * WIDTH, pairs.swapaxes(1, 2)[used].ravel())


def _carry(machine: Machine, modes: Modes, times: np.ndarray) -> Carry:
    """Empty where the infidelity needs an aligned frame, or a ket could underflow within one spacing."""
    spacings, generator, frame = np.diff(times), machine.generators[0], machine.frames[0]
    usual = np.sort(spacings)[len(spacings) // 2] if len(spacings) else 0.0
    decay = usual * machine.most_hazards[0]
    if machine.stages > 1 or machine.aligned[0] or not usual or decay > _SHORT_DECAY:
        no_matrix, no_rows = _row_pairs(np.empty((0, 2, 0))), np.empty((0, 2), np.int64)
        return Carry(0.0, no_matrix, no_rows, np.empty((0, 0), complex), np.empty(0, complex))
    spacing = float(spacings[abs(spacings - usual) <= EVEN * times[1:]].mean())
    exponent = -spacing * _without_phase(generator)
    halvings = max(math.frexp(np.linalg.norm(exponent, 2) / layout.STEP_NORM)[1], 0)
    matrix = next(islice(ladder(exponent / 2**halvings, math.inf), halvings, None)).values
    matrix = frame @ matrix @ adjoint(frame)
    matrix = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
    matrix *= abs(matrix) > ROUNDING * abs(matrix).max(axis=0)  # of the change of frame
    rows = np.lexsort((matrix != 0).T).reshape(-1, 2)
    vectors = np.zeros_like(generator)
    vectors[np.triu_indices(machine.levels)] = modes.vectors[0]
    target = (_targets(machine) @ frame.T).ravel()
    return Carry(spacing, _row_pairs(matrix[rows]), rows * WIDTH, frame @ vectors, target)


def _readout(machine: Machine, probes: np.ndarray) -> Readout:
    """Two probes that are the same in every stage are stored once. An odd one is paired with itself."""
    parts, stages = hermitian_parts(probes)[0], np.arange(machine.stages)
    distinct, pairs = [np.empty((0, 2, machine.levels, machine.levels), complex)], []
    for n in range(0, len(parts), 2):
        operators = parts[[n, min(n + 1, len(parts) - 1)]].swapaxes(0, 1)
        operators = operators[:1] if (operators == operators[0]).all() else operators
        pairs.append(sum(map(len, distinct)) + stages % len(operators))
        distinct.append(operators)
    matrices = np.concatenate(distinct)
    largest = abs(matrices).max(axis=(2, 3), keepdims=True)
    matrices *= abs(matrices) > ROUNDING * largest  # of a change of frame
    couplings = np.argwhere(np.triu(matrices.any(axis=(0, 1)), 1))
    coherences = np.ascontiguousarray(2 * matrices[..., *couplings.T]).view(float)
    return Readout(
        frames=np.array(machine.frames, complex, order="C"),
        memory=np.array(machine.memory, np.int64),
        probes=np.array(pairs, np.int64).reshape(-1, machine.stages).T.copy(),
        couplings=np.ascontiguousarray(couplings),
        weights=_row_pairs(np.concatenate([matrices.diagonal(0, 2, 3).real, coherences], axis=2)),
    )
