"""What one visit to a stage makes of the state that enters it.

With 𝓛 the generator of the stage, hidden events included, a visit of duration τ has ∫ρ dt = ∫exp(𝓛t)dt·ρ,
from which its clicks are drawn, and hands exp(𝓛τ)ρ on to its timeout.
"""

import math

import numpy as np

from trajsim.inputs.tolerances import ROUNDING
from trajsim.physics.exact import propagators
from trajsim.physics.exact.master_equation import MasterEquation
from trajsim.physics.exact.propagators import TAYLOR_TERMS, ladder, padded, product, product_seconds
from trajsim.physics.operators import adjoint, superoperator


def endless_dwells(equation: MasterEquation) -> np.ndarray:
    """(R, S, d, d): ∫exp(𝓛t)dt to infinity for the stages without a timer, and zero for the others.

    What lies in a stage's dark subspace never clicks, and is left out.
    """
    machine, levels = equation.machine, equation.levels
    dwells, regular = np.zeros_like(equation.within), ~machine.has_timer
    generators = equation.part(machine.generators)
    always_clicks = machine.detected.all() & (generators.diagonal(0, 1, 2).real.min(axis=1) > 0)
    for stage in np.flatnonzero(regular & ~always_clicks):
        jumps = machine.jumps[stage]
        exits = equation.part(jumps[machine.detected])
        if equation.off_target:  # a jump on to the target leaves this block too
            exits = np.concatenate([exits, jumps[:, :1, 1:].repeat(levels, axis=1)])
        bright = bright_basis(generators[stage], exits, equation.part(jumps[~machine.detected]))
        regular[stage] = len(bright) == levels
        if 0 < len(bright) < levels:
            onto = superoperator(bright[None], bright[None])
            dwells[:, stage] = onto.T @ _integral(onto @ equation.within[:, stage] @ onto.T, None) @ onto
    outflow = None
    if not equation.off_target:
        outflow = equation.disturbed(equation.rates(machine.detected)[None, regular])
    dwells[:, regular] = _integral(equation.within[:, regular], outflow)
    return dwells


def bright_basis(generator: np.ndarray, seen: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Orthonormal bras (m, D) orthogonal to a stage's dark subspace, from which no click ever comes.

    A dark state gives no click in the channels `seen` (C, D, D), and neither the drift nor a hidden event
    leads out of the dark subspace. So the bras are those of the clicks, and all that these turn into.
    """
    emits = generator.diagonal().real > 0  # the others are dark exactly, and must not pick up rounding
    clicks = np.concatenate([[0 * emits], *_of_unit_size(seen)])[:, emits]
    movers = np.concatenate([generator[None], hidden])
    return _closure(clicks, _of_unit_size(movers)[:, emits][:, :, emits]) @ np.eye(len(generator))[emits]


def reachable_basis(kets: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """Orthonormal kets (m, D) that span all that any products of operators (N, D, D) make of kets (n, D)."""
    return _closure(kets, _of_unit_size(operators).swapaxes(1, 2))


def _closure(rows: np.ndarray, movers: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span these, and their products with the movers, again and again."""
    levels = rows.shape[1]
    basis = np.zeros((0, levels), complex)
    while rows.any() and len(basis) < levels:
        for _ in range(2):  # the second pass removes the rounding of the first
            rows = rows - rows @ adjoint(basis) @ basis
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        new = directions[sizes > ROUNDING * levels / 2]
        basis, rows = np.vstack([basis, new]), (new @ movers).reshape(-1, levels)
    return basis


def _of_unit_size(operators: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(operators, axis=(1, 2), keepdims=True)
    return operators / np.where(sizes > 0, sizes, 1)


def _integral(within: np.ndarray, outflow: np.ndarray | None) -> np.ndarray:
    """−1/within. `outflow` is the row of the click rate, if all that enters must leave by a click."""
    matrix, sources = -within, np.eye(within.shape[-1])
    if outflow is not None:
        # Hidden events may be 1e12 times as frequent as clicks, and drown them in rounding. So the first
        # equation is replaced by "the trace that enters leaves by clicks", in which they do not appear.
        matrix[..., 0, :] = outflow
        sources[0] = np.eye(math.isqrt(len(sources))).ravel()
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise propagators.NoPrediction("a stage has a state that is dark to within rounding") from None
    solution = inverse @ sources
    # Pivoting mixes large entries into small ones. Iterative refinement takes them out again.
    return solution + inverse @ (sources - matrix @ solution)


def least_visit_seconds(equation: MasterEquation, side: int) -> float:
    """What `timer_visits` takes at least, for matrices of this side. It is known before they are formed."""
    return 2 * TAYLOR_TERMS * equation.replicas * equation.machine.has_timer.sum() * product_seconds(side)


def timer_generators(equation: MasterEquation) -> tuple[np.ndarray, np.ndarray]:
    """(R, T, d, d) each, for the T stages with a timer: 𝓛, and the clicks that leave the timer running."""
    source, _, restarts = equation.links
    staying, timers = np.zeros_like(equation.within), equation.machine.has_timer
    staying[:, source[~restarts]] = equation.clicks[:, ~restarts]
    return equation.within[:, timers], staying[:, timers]


def timer_visits(
    equation: MasterEquation, generator: np.ndarray, marked: np.ndarray, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """exp(Aτ) and ∫exp(At)dt up to each timer's τ, as power series in z, for A = generator + z·marked.

    The arguments have the shape (R, T, n, n), and the results (R, terms, T, n, n).
    """
    durations, side = equation.machine.durations[equation.machine.has_timer], generator.shape[-1]
    own = slice(equation.levels**2)  # the blocks that join moments are not rates, and do not slow the series
    reach = ((abs(generator[0]) + abs(marked[0]))[:, own, own].sum(axis=1).max(axis=1) * durations).max()
    halvings = max(math.frexp(reach / propagators.TAYLOR_REACH)[1], 0)
    pairs = halvings * min(terms, TAYLOR_TERMS + 2) ** 2 + 2 * terms**2  # the last doublings cost the most
    products = (pairs + 2 * TAYLOR_TERMS * min(terms, TAYLOR_TERMS + 2)) * len(generator) * len(durations)
    equation.budget.spend(
        products * (product_seconds(side) + 4 * side**2 * propagators.ENTRY_SECONDS),
        f"following up to {terms - 1} clicks within one run of a timer" if terms > side else equation.subject,
    )
    step = (durations / 2.0**halvings)[:, None, None]
    small = np.stack([generator, marked][:terms], axis=1) * step
    mean = propagators.mean_exponential(small, min(terms, TAYLOR_TERMS + 2))
    lengths = [min(most_events(reach / 2.0**left) + 1, terms) for left in reversed(range(halvings))]
    rungs = (rung * math.exp(log) for rung, log in ladder(equation.disturbed(product(small, mean)), lengths))
    dwell = mean * step
    for length in lengths:
        dwell = padded(dwell, length)
        dwell = dwell + product(next(rungs), dwell)
    return padded(next(rungs), terms), padded(dwell, terms)


def most_events(mean: float) -> int:
    """A count that Poisson events with this mean exceed with a chance below 1e-30."""
    return int(mean + 12 * math.sqrt(mean) + 24)
