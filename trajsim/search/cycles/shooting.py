"""Cycles of any length, by Newton's method from many starts.

Rounds of starts go on until several in a row bring nothing new and the fixed-point indices add up as
they must. The jump map f has degree -1, so by Lefschetz's theorem the indices of the fixed points of
f^K sum to 1 + (-1)^K. That exposes any single missing cycle, but not a missing pair, and
so it is evidence and not proof.
"""

import numpy as np

from trajsim.physics.model.system import System
from trajsim.search.budget import SEED, Budget
from trajsim.search.cycles import CycleList
from trajsim.search.cycles.algebraic import two_state_cycles
from trajsim.search.cycles.coordinates import FAR, SINGULAR, Chart, distance, separation

_QUIET_ROUNDS = 3  # the fewest in a row that must bring nothing new
_MOST_ROUNDS = 30
_ITERATIONS = 50  # of Newton's method from each start
_PER_KIND_AND_STATE = 120  # starts in one round
# Following an orbit costs so much less than Newton's method that many can be tried for each start.
_ORBITS_PER_GUESS = 40
# These four shape the starts, and so decide how soon a cycle is found, never whether it counts as one.
_LIKELY_SHARE, _LIKELY_SPREAD = 0.6, 0.7  # of the states drawn at the likely scale; the spread is in ln |z|
_SPLICE_CHANCE, _SPLICE_NOISE = 0.3, 0.05  # that a state begins a new piece; the noise is in ln z

# A jump that shrinks |z| by _STEEPEST_JUMP lands only to rounding. That can fake a cycle, which then shows by
# a conditioning below _FAKE_CONDITIONING.
_STEEPEST_JUMP, _FAKE_CONDITIONING = 1e-11, 1e-12
# Copies of one solution lie within _LEAST_RADIUS + _RESIDUAL_ERROR / conditioning, up to _GREATEST_RADIUS.
_LEAST_RADIUS, _RESIDUAL_ERROR, _GREATEST_RADIUS = 1e-9, 1e-13, 0.2
# A state this far inside |z| = minor^1.5, the smallest scale that a drive sets, counts as z = 0.
_AT_POLE = 1e-3

# Members of families are less sharply defined. One that repeats itself to this is a shorter cycle.
_FAMILY_RADIUS = 1e-4
_MEMBERS_PER_ROUND = 100  # enough to meet every family, and few enough to tell them apart quickly
# Members slide in steps of this size in ln z, which is fine enough not to step over a goal of this radius.
_STEP, _GOAL_RADIUS = 0.1, 0.05
_MOST_STEPS = 120  # about twice around the steady state
_RETURN_ITERATIONS = 12  # of Newton's method, to return to the family after a step
# Damping that keeps Newton's method from moving along the family, where only rounding would drive it.
_DAMPING = 1e-8


@np.errstate(all="ignore")
def _draw_starts(chart: Chart, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Starts (n, K) of four kinds that cover one another's blind spots, given the cycles `known` (m, K)."""
    size = known.shape[1]
    count = _PER_KIND_AND_STATE * size
    kinds = [_scattered(chart, count, size, rng), _returning(chart, count, size, rng)]
    kinds.append(_spliced(known, count, rng) if len(known) else _scattered(chart, count, size, rng))
    return np.vstack([*kinds, _on_circles(chart, count, size, rng)])


def _points(chart: Chart, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Likely states lie at |z|^2 of about the steady state's smaller eigenvalue, rare ones at any scale."""
    scale = np.log(chart.minor)
    anywhere = rng.uniform(1.5 * scale - 2, 2 - 0.5 * scale, shape)
    likely = rng.normal(scale / 2, _LIKELY_SPREAD, shape)
    log_size = np.where(rng.random(shape) < _LIKELY_SHARE, likely, anywhere)
    return np.exp(log_size + 2j * np.pi * rng.random(shape))


def _scattered(chart: Chart, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Random states mixed with true jumps. These reach cycles too unstable to follow around."""
    z = _points(chart, (count, size), rng)
    for k in range(1, size):
        z[:, k] = np.where(rng.random(count) < 0.5, chart.jump(z[:, k - 1]), z[:, k])
    return z


def _spliced(known: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Pieces of known cycles joined together, some of them turned about the steady state."""
    size, rows = known.shape[1], np.arange(count)[:, None]
    piece = np.cumsum(rng.random((count, size)) < _SPLICE_CHANCE, axis=1) % size
    source, shift = (rng.integers(n, size=(count, size))[rows, piece] for n in known.shape)
    turn = np.exp(2j * np.pi * rng.random((count, size)) * (rng.random((count, 1)) < 0.5))
    noise = np.exp(_SPLICE_NOISE * rng.normal(size=(count, 2 * size)).view(complex))
    return known[source, (np.arange(size) + shift) % size] * turn[rows, piece] * noise


def _orbits(chart: Chart, first: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """K states from each first one, and by how much they fail to close, in units of the last jump."""
    z = [first]
    for _ in range(size):
        z.append(chart.jump(z[-1]))
    return np.stack(z[:-1], axis=-1), np.abs(z[-1] - first) / np.abs(z[-1] - z[-2])


def _returning(chart: Chart, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Of many true orbits, those that come closest to closing."""
    z, gap = _orbits(chart, _points(chart, (_ORBITS_PER_GUESS * count,), rng), size)
    return z[np.argsort(gap, kind="stable")[:count]]


def _on_circles(chart: Chart, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """The closest returns in a scan of each invariant circle, where cycles can have very narrow basins."""
    steps = _ORBITS_PER_GUESS * count
    z, gap = _orbits(chart, chart.circles(2 * np.pi * (np.arange(steps) + rng.random()) / steps), size)
    dips = (gap < np.roll(gap, 1, axis=1)) & (gap < np.roll(gap, -1, axis=1))
    return z[dips][np.argsort(gap[dips], kind="stable")[:count]]


def _one_of_each(chart: Chart, members: np.ndarray) -> list[np.ndarray]:
    """One cycle (K,) from each connected family among `members` (n, K)."""
    # Members near the ends of a family are nearly shorter cycles, so the most even one speaks for it.
    members = members[np.argsort(np.ptp(np.log(np.abs(members)), axis=1), kind="stable")]
    chosen = []
    while len(members):
        chosen.append(members[0])
        members = members[1:][~_connected(chart, members[1:], members[0])]
    return chosen


def _connected(chart: Chart, members: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """Which members share the goal's family: they reach it by sliding along theirs, in either direction."""
    z, owner = np.vstack([members, members]), np.tile(np.arange(len(members)), 2)
    heading = _tangent(chart, z) * np.repeat([1, -1], len(members))[:, None]
    reached = np.zeros(len(members), dtype=bool)
    for _ in range(_MOST_STEPS):
        reached[owner[distance(z, goal) < _GOAL_RADIUS]] = True
        going = ~reached[owner]
        if not going.any():
            break
        slid = z[going] * np.exp(_STEP * heading[going])
        z, solved = chart.newton(slid, _RETURN_ITERATIONS, least_damping=_DAMPING)
        z, owner, heading = z[solved], owner[going][solved], heading[going][solved]
        tangent = _tangent(chart, z)
        heading = tangent * np.where((tangent * heading.conj()).sum(axis=1).real < 0, -1, 1)[:, None]
    return reached


def _tangent(chart: Chart, z: np.ndarray) -> np.ndarray:
    """The direction of each member's family in ln z, scaled to a largest entry of 1."""
    null = np.ascontiguousarray(np.linalg.svd(chart.linearise(z)[1])[2][:, -1]).view(complex)
    return null / np.abs(null).max(axis=1, keepdims=True)


class _Solutions:
    """The distinct solutions so far, including shorter cycles that are run through several times."""

    def __init__(self, chart: Chart, size: int) -> None:
        self.chart = chart
        self.cycles = np.zeros((0, size), dtype=complex)
        self.members = self.cycles
        self.periods: list[int] = []
        self.index_sum = 0
        self._radii: list[float] = []

    def add(self, z: np.ndarray) -> bool:
        """Take in solutions, and say whether an isolated one was new."""
        before = len(self.cycles)
        for known, radius in zip(self.cycles, self._radii, strict=True):
            z = z[distance(z, known) >= radius]
        conditioning = self.chart.conditioning(z)
        shrinkage = np.abs(np.roll(z, -1, axis=1) / z).min(axis=1)
        real = (shrinkage > _STEEPEST_JUMP) | (np.abs(conditioning) > _FAKE_CONDITIONING)
        z, conditioning = z[real], conditioning[real]
        singular = np.abs(conditioning) < SINGULAR
        members = [m for m in z[singular][:_MEMBERS_PER_ROUND] if _period(m, _FAMILY_RADIUS) == len(m)]
        self.members = np.vstack([self.members, *members])
        z, conditioning = z[~singular], conditioning[~singular]
        while len(z):
            radius = min(_GREATEST_RADIUS, _LEAST_RADIUS + _RESIDUAL_ERROR / abs(conditioning[0]))
            self.cycles = np.vstack([self.cycles, z[0]])
            self._radii.append(radius)
            self.periods.append(_period(z[0], radius))
            self.index_sum += self.periods[-1] * int(np.sign(conditioning[0]))
            others = distance(z, z[0]) >= radius
            z, conditioning = z[others], conditioning[others]
        return len(self.cycles) > before


def _period(z: np.ndarray, radius: float) -> int:
    return next((k for k in range(1, len(z)) if separation(z, np.roll(z, k)) < radius), len(z))


def shoot(qubit: System, size: int, budget: Budget) -> CycleList:
    """The cycles of `size` states that rounds of starts reach."""
    chart, rng = Chart(qubit), np.random.default_rng(SEED)
    solutions = _Solutions(chart, size)
    # The indices cannot be counted over a family, or at z = 0 or ∞, where only cycles of two states can lie.
    chords = two_state_cycles(qubit).cycles
    countable = not any(chord.family for chord in chords)
    if countable and size % 2 == 0:
        z = np.array([np.tile(chart.from_bloch(chord.bloch), size // 2) for chord in chords])
        countable = bool((np.abs(z) > _AT_POLE * chart.minor**1.5).all() and (np.abs(z) < FAR).all())
        if countable:
            solutions.add(z)
    quiet = tried = 0
    for rounds in range(1, _MOST_ROUNDS + 1):
        z, solved = chart.newton(_draw_starts(chart, solutions.cycles, rng), _ITERATIONS)
        quiet, tried = 0 if solutions.add(z[solved]) else quiet + 1, tried + len(z)
        countable = countable and not len(solutions.members)
        balanced = solutions.index_sum == 1 + (-1) ** size
        # The longer it took to find the last cycle, the longer it takes to be sure of no more.
        if quiet >= max(_QUIET_ROUNDS, rounds / 2) and (balanced or not countable):
            budget.progress.update(tried, tried)
            break
        budget.progress.update(tried, tried + len(z) * max(1, _QUIET_ROUNDS - quiet, rounds - 2 * quiet))
        if budget.spent():
            break
    isolated = solutions.cycles[np.array(solutions.periods) == size]
    cycles = [chart.cycle(z) for z in (*isolated, *_one_of_each(chart, solutions.members))]
    note = f"The list is not proven complete: it comes from a search with {tried} starts."
    if countable and balanced:
        note += " The fixed-point indices add up, so no single cycle is missing."
    elif countable:
        note += " The fixed-point indices do not add up: a cycle is missing, or lies exactly at a fold."
    return CycleList(cycles, False, note)
