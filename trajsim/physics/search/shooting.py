"""Cycles of any length, by Newton's method from many starts.

Starts are drawn at every scale, and spliced from the cycles found so far. Rounds go on until several
in a row bring nothing new and the fixed-point indices add up as they must: the jump map f has degree
-1, so by Lefschetz's theorem the indices of the fixed points of f^K sum to 1 + (-1)^K. That exposes
any single missing cycle, but not a missing pair, and so it is evidence and not proof.
"""

import numpy as np

from trajsim.physics.qubit import Qubit
from trajsim.physics.search.chart import FAR, SINGULAR, Chart, rotations, separation
from trajsim.physics.search.cycles import Found
from trajsim.physics.search.families import one_of_each
from trajsim.physics.search.lines import two_state_cycles

_STARTS_PER_STATE = 400
_QUIET_ROUNDS = 3
_MAX_ROUNDS = 24


class _Catalogue:
    """The distinct solutions so far, including shorter cycles that are run through several times."""

    def __init__(self, chart: Chart, states: int) -> None:
        self.chart = chart
        self.cycles = np.zeros((0, states), dtype=complex)
        self.members = self.cycles
        self.periods: list[int] = []
        self.index_sum = 0
        self._radii: list[float] = []

    def add(self, z: np.ndarray) -> bool:
        """Take in solutions, and say whether an isolated one was new."""
        before = len(self.cycles)
        for known, radius in zip(self.cycles, self._radii, strict=True):
            z = z[~_near(z, known, radius)]
        conditioning = self.chart.conditioning(z)
        # A jump from far out to a tiny z lands there only to rounding, which can fake a singular cycle.
        real = (np.abs(np.roll(z, -1, axis=1) / z).min(axis=1) > 1e-11) | (np.abs(conditioning) > 1e-12)
        z, conditioning = z[real], conditioning[real]
        singular = np.abs(conditioning) < SINGULAR
        members = [member for member in z[singular][:100] if _period(member, 1e-4) == len(member)]
        self.members = np.vstack([self.members, *members])
        z, conditioning = z[~singular], conditioning[~singular]
        while len(z):
            # The worse the conditioning, the farther apart two copies of one solution can be.
            radius = min(0.2, 1e-9 + 1e-13 / abs(conditioning[0]))
            self.cycles = np.vstack([self.cycles, z[0]])
            self._radii.append(radius)
            self.periods.append(_period(z[0], radius))
            self.index_sum += self.periods[-1] * int(np.sign(conditioning[0]))
            others = ~_near(z, z[0], radius)
            z, conditioning = z[others], conditioning[others]
        return len(self.cycles) > before


def _near(z: np.ndarray, cycle: np.ndarray, radius: float) -> np.ndarray:
    return separation(z[:, None], rotations(cycle)).min(axis=1) < radius


def _period(z: np.ndarray, radius: float) -> int:
    return next((k for k in range(1, len(z)) if separation(z, np.roll(z, k)) < radius), len(z))


@np.errstate(all="ignore")
def _starts(chart: Chart, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    shape = count, states = _STARTS_PER_STATE * known.shape[1], known.shape[1]
    # Likely states lie at |z|^2 of about the steady state's smaller eigenvalue, rare ones anywhere.
    scale = np.log(chart.minor)
    anywhere, likely = rng.uniform(1.5 * scale - 2, 2 - 0.5 * scale, shape), rng.normal(scale / 2, 0.7, shape)
    z = np.exp(np.where(rng.random(shape) < 0.6, likely, anywhere) + 2j * np.pi * rng.random(shape))
    for k in range(1, states):
        z[:, k] = np.where(rng.random(count) < 0.5, chart.jump(z[:, k - 1]), z[:, k])
    if len(known):
        spliced, rows = count // 2, np.arange(count // 2)[:, None]
        piece = np.cumsum(rng.random((spliced, states)) < 0.3, axis=1) % states
        source, shift = (rng.integers(n, size=(spliced, states))[rows, piece] for n in known.shape)
        turn = np.exp(2j * np.pi * rng.random((spliced, states))) ** (rng.random((spliced, 1)) < 0.5)
        noise = np.exp(0.05 * rng.normal(size=(spliced, 2 * states)).view(complex))
        z[:spliced] = known[source, (np.arange(states) + shift) % states] * turn[rows, piece] * noise
    return z


def shoot(qubit: Qubit, states: int, seed: int = 0) -> Found:
    chart, rng = Chart(qubit), np.random.default_rng(seed)
    catalogue = _Catalogue(chart, states)
    # The indices cannot be added over a family, or at the poles of the chart, where only chords can lie.
    chords = two_state_cycles(qubit).cycles
    countable = not any(chord.family for chord in chords)
    if countable and states % 2 == 0:
        z = np.array([np.tile(chart.from_bloch(chord.bloch), states // 2) for chord in chords])
        countable = bool((np.abs(z) > 1e-3 * chart.minor**1.5).all() and (np.abs(z) < FAR).all())
        if countable:
            catalogue.add(z)
    quiet = tried = 0
    for _ in range(_MAX_ROUNDS):
        z, solved = chart.newton(_starts(chart, catalogue.cycles, rng), 50)
        quiet, tried = 0 if catalogue.add(z[solved]) else quiet + 1, tried + len(z)
        countable = countable and not len(catalogue.members)
        balanced = catalogue.index_sum == 1 + (-1) ** states
        if quiet >= _QUIET_ROUNDS and (balanced or not countable):
            break
    isolated = catalogue.cycles[np.array(catalogue.periods) == states]
    cycles = [chart.cycle(z) for z in (*isolated, *one_of_each(chart, catalogue.members))]
    note = f"The list is not proven complete: it comes from a search with {tried} starts."
    if countable and balanced:
        note += " The fixed-point indices add up, so no single cycle is missing."
    elif countable:
        note += " The fixed-point indices do not add up: a cycle is missing, or lies exactly at a fold."
    return Found(cycles, False, note)
