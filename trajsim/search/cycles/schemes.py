"""From a qubit's cycles to its schemes: all those of one size, or the one that given oscillators close."""

import contextlib
import functools

import numpy as np

from trajsim.errors import InputError
from trajsim.inputs.arrays import largest
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, PRINTED, ROUNDING
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.precise import cross, lift, precisely
from trajsim.physics.model.system import System
from trajsim.physics.operators import bloch_to_ket, frame, ket_to_bloch
from trajsim.physics.schemes.scheme import Scheme
from trajsim.physics.schemes.stability import in_target_frames
from trajsim.search.budget import Budget
from trajsim.search.catalogue import MERGED
from trajsim.search.cycles import Cycle, CycleList
from trajsim.search.cycles.algebraic import three_state_cycles, two_state_cycles
from trajsim.search.cycles.coordinates import Chart
from trajsim.search.cycles.shooting import shoot

# Figures that agree this closely are equal by symmetry.
_TIE = 1e-9
# Entropies are known better, and differ less between schemes of a weakly driven atom.
_ENTROPY_TIE = 1e-12
# What is left of a zero in high precision, even at a multiple root. No amplitude of a real cycle is so small.
_NOISE = 1e-45
# Typed oscillators do not tell where a state lies if its |z| is below this share of the likely states' |z|.
_UNRESOLVED = 0.01
_ITERATIONS = 60  # of Newton's method, from typed oscillators to the cycle beside them


def fast_cycles(qubit: System, size: int, budget: Budget) -> CycleList:
    """The cycles of `size` states, by the quickest method that finds them all."""
    if size == 2:
        return two_state_cycles(qubit)
    # A cycle of more than two states spans a plane, and so involves both of any complex eigenvalues.
    # K steps can only close on those if they spiral slowly enough.
    eigenvalues = np.linalg.eigvals(qubit.A / largest(qubit.A))
    if (np.abs(eigenvalues.imag) * np.tan(np.pi / size) > np.abs(eigenvalues.real) + OPERATOR_ROUNDING).any():
        return CycleList([], True, f"None can exist: A has an eigenvalue with |Im/Re| above cot(pi/{size}).")
    return (three_state_cycles(qubit) if size == 3 else None) or shoot(qubit, size, budget)


def in_order(qubit: System, cycles: list[Cycle]) -> tuple[tuple[Scheme, ...], tuple[Cycle, ...]]:
    """The named schemes of the cycles by rising entropy, and the cycles in that order."""
    schemes = [cycle_to_scheme(qubit, cycle) for cycle in cycles]
    rank = functools.cmp_to_key(_order)
    order = sorted(range(len(cycles)), key=lambda k: rank(schemes[k]))
    schemes = [schemes[k] for k in order]
    return tuple(map(Scheme.renamed, schemes, _names(qubit, schemes))), tuple(cycles[k] for k in order)


def _compare(first: np.ndarray, second: np.ndarray, tie: float) -> int:
    """Lexicographic order, blind to differences up to `tie`."""
    return next((1 if x > 0 else -1 for x in first - second if abs(x) > tie), 0)


def _order(first: Scheme, second: Scheme) -> int:
    """By entropy. On a tie, larger real parts of mu come first, and then larger imaginary parts."""
    by_entropy = _compare(np.array([first.entropy]), np.array([second.entropy]), _ENTROPY_TIE * first.entropy)
    a, b = (np.append(scheme.mu.real, scheme.mu.imag) for scheme in (first, second))
    return by_entropy or _compare(b, a, _TIE * largest(first.mu))


def cycle_to_scheme(qubit: System, cycle: Cycle) -> Scheme:
    """The scheme that starts at the cycle's most probable state, or on a tie at the larger Re mu."""
    mu, kets = _realise(qubit, cycle.bloch)
    probabilities = Scheme(qubit, mu, kets).probabilities
    tied = np.flatnonzero(probabilities > probabilities.max() * (1 - _TIE)).tolist()
    # Tied states are compared by Re mu, then by any lead in probability beyond rounding, and then by Im mu.
    scaled = mu / largest(qubit.operators)
    merit = np.column_stack([scaled.real, _TIE / ROUNDING * probabilities, scaled.imag])
    start = functools.reduce(lambda j, k: k if _compare(merit[k], merit[j], _TIE) > 0 else j, tied)
    return Scheme(qubit, np.roll(mu, -start, axis=0), np.roll(kets, -start, axis=0), family=cycle.family)


@precisely()
def _realise(qubit: System, bloch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The oscillators (K, L) and kets (K, 2) of a cycle.

    For c = c_0 + c.sigma, the condition <w'|c + mu|v> = 0 reads
    mu = -c_0 - 2 c.(r - r' - i r x r') / |r - r'|^2.
    """
    real, imag = qubit.equation.real, qubit.equation.imag
    following = np.roll(bloch, -1, axis=0)
    chord = bloch - following
    weight = 2 / (chord * chord).sum(axis=1, keepdims=True)
    along, across = weight * chord, weight * cross(bloch, following)
    parts = [
        -real[:, 0] - along @ real[:, 1:].T - across @ imag[:, 1:].T,
        -imag[:, 0] - along @ imag[:, 1:].T + across @ real[:, 1:].T,
    ]
    re, im = _rounded(np.array(parts), largest(qubit.operators))
    return re + 1j * im, bloch_to_ket(_rounded(bloch, 1.0))


def _rounded(values: np.ndarray, scale: float) -> np.ndarray:
    """Floats, with the noise of the high-precision arithmetic turned into the zeros it stands for."""
    floats = values.astype(float)
    return np.where(np.abs(floats) > _NOISE * scale, floats, 0.0)


def _names(qubit: System, schemes: list[Scheme]) -> list[str]:
    """The paper's names where it has them, and otherwise k3-0, k3-1, ... for three states."""
    names = [f"k{scheme.stages}-{index}" for index, scheme in enumerate(schemes)]
    if qubit.detuning == 0 and schemes and schemes[0].stages == 2:
        real = [abs(scheme.mu[0].real) > abs(scheme.mu[0].imag) for scheme in schemes]
        imaginary = iter(["nu-", "nu+"] if real.count(False) == 2 else [MERGED])
        names = ["half" if is_real else next(imaginary) for is_real in real]
    return names


def close_cycle(monitor: Monitor) -> tuple[np.ndarray, np.ndarray, bool]:
    """The exact cycle beside a monitor: its oscillators (K, L), its states (K, 2), and if it has a family."""
    qubit = monitor.system
    qubit.require_mixed()
    if monitor.stages < 2:
        raise InputError(
            f"mu has the one setting {monitor.setting_text(0)}, but a cycle needs at least two. "
            "Use Monitor for a fixed oscillator"
        )
    kets, misses = min((_chain(monitor, first) for first in (0, 1)), key=lambda chain: chain[1].sum())
    candidates = [(*_realise(qubit, cycle.bloch), cycle.family) for cycle in _nearby(monitor, kets)]
    candidates.sort(key=lambda candidate: largest(candidate[0] - monitor.oscillators))
    allowed = PRINTED * largest(monitor.jump_operators)
    if candidates and largest(candidates[0][0] - monitor.oscillators) <= allowed:
        return candidates[0]
    with contextlib.suppress(InputError):  # the settings may be exact as they are, as for a repeated cycle
        in_target_frames(Monitor(qubit, monitor.oscillators, kets))
        return monitor.oscillators, kets, False
    worst = int(np.argmax(misses))
    angle = np.degrees(2 * np.arcsin(misses[worst]))
    advice = "Use find_schemes for the cycles that exist"
    if candidates:
        nearest = Monitor(qubit, candidates[0][0])
        settings = "; ".join(nearest.setting_text(k, digits=9) for k in range(monitor.stages))
        advice = f"The nearest cycle found has mu = {settings}"
    raise InputError(
        f"mu closes no cycle: at best, a click in stage {worst} (mu = {monitor.setting_text(worst)}) leaves "
        f"the qubit {angle:.3g} degrees on the Bloch sphere from a state that "
        f"stage {(worst + 1) % monitor.stages} holds still. {advice}. Monitor takes settings that close none"
    )


def _chain(monitor: Monitor, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The nearest to a cycle that starts from one eigenstate of stage 0, and how far each click misses.

    Each later state is that eigenstate of its stage which is nearer to where the last one's click lands.
    """
    held = np.linalg.eig(monitor.generators / largest(monitor.generators))[1].mT
    kets, misses = [held[0, first]], []
    for k, operators in enumerate(monitor.jump_operators):
        landed = operators @ kets[k]
        options = held[k + 1] if k + 1 < monitor.stages else held[0, first][None]
        size = np.linalg.norm(landed)
        off = np.linalg.norm(frame(options)[..., 1].conj() @ landed.T, axis=1)
        kets.append(options[np.argmin(off)])
        misses.append(min(1.0, off.min() / size) if size else 1.0)
    return bloch_to_ket(ket_to_bloch(np.array(kets[:-1]))), np.array(misses)


def _nearby(monitor: Monitor, kets: np.ndarray) -> list[Cycle]:
    """Cycles to compare the settings with: all, where they are known, or else those that Newton reaches."""
    qubit, stages = monitor.system, monitor.stages
    known = two_state_cycles(qubit) if stages == 2 else three_state_cycles(qubit) if stages == 3 else None
    cycles = [
        Cycle(np.roll(cycle.bloch, shift, axis=0), cycle.family)
        for cycle in (known.cycles if known else [])
        for shift in range(stages)
    ]
    if known and not any(cycle.family for cycle in cycles):
        return cycles
    chart = Chart(qubit)
    z = chart.from_bloch(lift(ket_to_bloch(kets)))
    # A state too close to the steady state to be resolved is tried on eight sides of it.
    guesses = chart.inner * np.exp(0.25j * np.pi * np.arange(8))[:, None]
    unresolved = np.abs(z) < _UNRESOLVED * chart.minor**0.5
    found, solved = chart.newton(np.vstack([z, np.where(unresolved, guesses, z)]), _ITERATIONS)
    return cycles + [chart.cycle(solution) for solution in np.unique(found[solved], axis=0)]
