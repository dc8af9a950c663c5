"""Steps of fourth order for a model that depends on time, and how long they may be.

A step becomes two constant slices of half its length. With a coefficient's values f₁ and f₂ at the step's two
Gauss nodes, the first has (1/2 + √3/3)f₁ + (1/2 − √3/3)f₂ and the second the reverse (Blanes and Moan,
"Fourth- and sixth-order commutator-free Magnus integrators for linear and non-linear dynamical systems").
"""

import math
from typing import NamedTuple

import numpy as np

from trajsim.errors import InputError
from trajsim.inputs.tolerances import TINY
from trajsim.physics.model.coefficients import quadrature
from trajsim.physics.operators import less_mean_frequency
from trajsim.physics.varying import VaryingWiring

NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6  # as parts of a step
RULE = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3
_REACH, _TERMS = 0.25, 11  # the most ‖A‖ of a Taylor series, and its terms: the next is below 1e-15
_BATCH = 2**16  # entries of the matrices that are worked on together
_AIM = 0.8  # of the accuracy, since a step's error does not fall exactly as predicted
_MOST_PARTS = 4  # into which a step is divided at once. A long one is far from its fourth order
# The nodes of a step and of its halves, from −1 to 1, and the matrix that gives the polynomial through them.
_ALL_NODES = np.concatenate([2 * NODES - 1, NODES - 1, NODES])
_THROUGH = np.linalg.inv(np.vander(_ALL_NODES))


class Maps(NamedTuple):
    """Matrices `values` (..., n, n) times exp(`logs`) (...), so that a long wait does not underflow."""

    values: np.ndarray
    logs: np.ndarray

    def take(self, index: object) -> "Maps":
        """Some of them."""
        return Maps(self.values[index], self.logs[index])  # type: ignore[call-overload]

    def put(self, index: np.ndarray, maps: "Maps") -> None:
        """Replace some of them."""
        self.values[index], self.logs[index] = maps

    def after(self, earlier: "Maps") -> "Maps":
        """The products self·earlier."""
        values = self.values @ earlier.values
        sizes = np.sqrt(np.einsum("...ij,...ij->...", *[values.view(float)] * 2)) + TINY
        return Maps(values / sizes[..., None, None], self.logs + earlier.logs + np.log(sizes))


def exponentials(exponents: np.ndarray) -> Maps:
    """Of many matrices (N, n, n), by scaling and squaring."""
    halvings = np.frexp(abs(exponents).sum(axis=-1).max(axis=-1, initial=0) / _REACH)[1].clip(0)
    exponents, identity = exponents * np.exp2(-halvings)[:, None, None], np.eye(exponents.shape[-1])
    values = identity + exponents / _TERMS
    for order in range(_TERMS - 1, 0, -1):
        values = identity + exponents @ values / order
    maps = Maps(values, np.zeros(len(values)))
    for done in range(halvings.max(initial=0)):
        part = maps.take(short := np.flatnonzero(halvings > done))
        maps.put(short, part.after(part))
    return maps


def step_maps(model: VaryingWiring, matrices: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> Maps:
    """Over N steps, for a linear equation with these factors (Q, n, n) of the model's monomials."""
    lengths = (stops - starts)[:, None]
    weights = RULE @ model.monomials(starts[:, None] + lengths * NODES) * lengths[..., None] / 2
    first, second = (exponentials(np.tensordot(weights[:, half], matrices, 1)) for half in (0, 1))
    return second.after(first)


def slice_controls(model: VaryingWiring, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """(N, 2, m), the controls of the two slices of each step.

    The rule holds for what enters the master equation linearly. For a channel of one term g(t)·c, that is
    |g|². Where the rule would make it negative, the other slice takes the whole of its mean.
    """
    terms = model.terms
    at_nodes = terms.values(starts[:, None] + (stops - starts)[:, None] * NODES)
    values, channels = RULE @ at_nodes, [term.channel for term in terms.varying]
    for n, channel in enumerate(channels):
        if channel is not None and channels.count(channel) == 1 and not terms.c[channel].any():
            squares = abs(at_nodes[..., n]) ** 2
            rates = (squares @ RULE).clip(0, squares.sum(axis=1, keepdims=True))
            values[..., n] = np.sqrt(rates) * np.where(values[..., n] == 0, 1, np.sign(values[..., n]))
    return model.controls(np.where(at_nodes[:, :1] == at_nodes[:, 1:], at_nodes, values))


class _Errors:
    """Estimates of how far a step can move any state. The mean state would not do: it may be stationary.

    A step is compared with its two halves. The master equation has D⁴ entries, so it is stood in for by
    exp([[−G, J], [0, −G]]·t), the evolution without a jump and with one. Its J is ΣJ·⟨J, J₀⟩*, which is
    quadratic in the jump operators as the master equation is. A weak channel counts by its amplitude.
    """

    def __init__(self, model: VaryingWiring, span: float) -> None:
        self.model, self.own = model, slice(model.base.monitor_stages)  # the other stages have the same G
        self.times, self.weights = quadrature(model.terms.edges(span))
        self.controls = model.controls_at(self.times)
        parts = np.concatenate([model.base.jumps[None], model.jump_slopes])[:, self.own]
        affine = np.column_stack([np.ones(len(self.times)), self.controls])
        events = np.einsum("ab,ascij,bscij->sc", affine.T * self.weights @ affine, parts.conj(), parts).real
        usual = model.generic.jumps[self.own]
        largest, whole = (np.linalg.norm(usual, order, axis=(2, 3)) for order in (2, "fro"))
        self.reference = usual * (largest / (whole**2 * np.sqrt(events.clip(0, 1)) + TINY))[..., None, None]
        slopes = np.linalg.norm(model.jump_slopes[:, self.own], axis=(3, 4)) * np.maximum(largest, span**-0.5)
        energies = np.linalg.norm(model.energy_slopes[:, self.own], axis=(2, 3))
        self.sizes = (slopes.sum(axis=2) + energies).max(axis=1)

    def __call__(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        errors, size = self._unseen(starts, stops), max(_BATCH // self.reference.size, 1)
        varying = np.flatnonzero(~self.model.is_flat(starts, stops))
        for first in range(0, len(varying), size):
            some = varying[first : first + size]
            errors[some] += self._by_halving(starts[some], stops[some])
        return np.nan_to_num(errors, nan=1.0).clip(0, 1)

    def _by_halving(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        middles, levels = (starts + stops) / 2, self.model.base.levels
        starts, stops = np.concatenate([starts, starts, middles]), np.concatenate([stops, middles, stops])
        generators, jumps = self.model.operators(slice_controls(self.model, starts, stops), self.own)
        generators = less_mean_frequency(generators)
        overlaps = np.einsum("nhscij,scij->nhsc", jumps.conj(), self.reference)
        jump = np.einsum("nhsc,nhscij->nhsij", overlaps, jumps)
        blocks = np.block([[-generators, jump], [0 * jump, -generators]])
        blocks *= np.reshape((stops - starts) / 2, (-1, 1, 1, 1, 1))
        values, logs = exponentials(blocks.reshape(-1, *blocks.shape[-2:]))
        # The axes are: the whole step and its two halves, the step, its slice, and the stage.
        maps = Maps(values.reshape(3, -1, *blocks.shape[1:]), logs.reshape(3, -1, *blocks.shape[1:3]))
        steps = maps.take(np.s_[:, :, 1]).after(maps.take(np.s_[:, :, 0]))
        whole, halves = steps.take(0), steps.take(2).after(steps.take(1))
        # Relative to what survives, since a state that jumps early in a long step still meets its end.
        ratio = np.exp((whole.logs - halves.logs).clip(max=1))
        change = whole.values * ratio[..., None, None] - halves.values
        survives = np.linalg.norm(halves.values[..., :levels, :levels], 2, axis=(2, 3)) + TINY
        return (np.linalg.norm(change[..., :levels, :], 2, axis=(2, 3)) / survives).max(axis=1)

    def _unseen(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The weight of what the coefficients do between a step's nodes, such as a narrow pulse."""
        step = (np.searchsorted(starts, self.times) - 1).clip(0)
        inside = (self.times > starts[step]) & (self.times < stops[step])
        step, halves = step[inside], (stops - starts) / 2
        powers = _THROUGH @ self.model.controls_at(starts[:, None] + halves[:, None] * (1 + _ALL_NODES))
        places = np.vander((self.times[inside] - starts[step]) / halves[step] - 1, len(_ALL_NODES))
        missed = abs(np.einsum("wk,wkm->wm", places, powers[step]) - self.controls[inside]) @ self.sizes
        weights = np.bincount(step, missed * self.weights[inside], len(starts))
        return np.where(self.model.is_flat(starts, stops), 0.0, weights)


def choose_steps(
    model: VaryingWiring, edges: np.ndarray, accuracy: float, most: int
) -> tuple[np.ndarray, float]:
    """Divide the steps between these edges until their errors add up to `accuracy` or less.

    Returns:
        The new edges, and that sum.

    Raises:
        InputError: If that takes more than `most` slices.
    """
    estimate = _Errors(model, edges[-1])
    errors = estimate(edges[:-1], edges[1:])
    while True:
        needed = 2 * len(errors)
        if errors.sum() <= accuracy and needed <= most:
            return edges, float(errors.sum())
        # A step's error falls with the fifth power of its length, and the fewest steps have equal errors.
        each = (_AIM * accuracy / ((errors**0.2).sum() + TINY)) ** 0.25
        parts = np.ceil(errors**0.2 / each).clip(1, _MOST_PARTS).astype(int)
        if (needed := 2 * parts.sum()) > most:
            raise InputError(
                f"following the coefficients up to t = {edges[-1]:g} takes {needed:,} slices or more, but "
                f"for this model the limit is {most:,}. Ask for a coarser accuracy or fewer times, give a "
                "pulse train a period, or go to the frame that rotates with the drive"
            )
        place = np.append(np.arange(len(parts)).repeat(parts), len(parts))
        within = np.arange(len(place)) - np.append(0, parts.cumsum())[place]
        edges = edges[place] + within * np.append(np.diff(edges) / parts, 0)[place]
        errors, new = errors.repeat(parts), np.flatnonzero(parts.repeat(parts) > 1)
        errors[new] = estimate(edges[new], edges[new + 1])
