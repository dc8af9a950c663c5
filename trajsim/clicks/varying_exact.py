"""The exact statistics of the clicks of a system that depends on time.

There is no steady state, so g2 and the waits are what their estimators give on average for these windows:
pairs of clicks are summed over all pairs of short cells of time. A period's cells serve for all periods.
"""

import math
from typing import Any

import numpy as np

from trajsim.clicks.exact import Exact
from trajsim.clicks.windows import Windows
from trajsim.inputs.tolerances import RECOMPUTED, TINY
from trajsim.physics.counting.equation import Start
from trajsim.physics.counting.varying_equation import VaryingEquation
from trajsim.physics.exact.propagators import ENTRY_SECONDS, NoPrediction, product_seconds, require_quick
from trajsim.physics.magnus import choose_steps, step_maps
from trajsim.physics.model.states import Initial

_MOST_PHASES = 32  # different places in the pulses at which windows may begin
_STEP_ACCURACY, _MOST_SLICES = 1e-4, 100_000  # of the steps that are cut into cells
_CELL_PHASE = 0.2  # the most by which the state turns within a rough cell
_CELLS = 256  # a cell is also no longer than a bin, unless that takes more than so many in a period
_LAG_SECONDS, _PRODUCTS = 3e-4, 60  # for one delay whatever the size, and of matrices for one cell


class VaryingExact(Exact):
    """For the given `windows`. Its cells are `finer` times shorter than the rough ones."""

    def __init__(
        self, equation: VaryingEquation, initial: Initial | None, stage: int, windows: Windows, finer: int
    ) -> None:
        super().__init__(equation, initial, stage)
        self._varying, self._windows, self._finer = equation, windows, finer
        self._period = equation.model.period

    def _states(self, times: np.ndarray) -> np.ndarray:
        """Without a start, the times must be alike but for whole periods."""
        if self._start is not None:
            return super()._states(times)
        every, start = np.append(0, self._every)[None, None], (self._varying.steady, self._stage, 0.0)
        state = self._varying.evolve(every, start, times[:1] % self._period)[0, 0, :, 0]
        return np.tile(state, (len(times), 1))

    def _parts(self, starts: np.ndarray) -> list[Start]:
        """Windows add up only if they begin at the same place in the period."""
        turns = (starts[1 : _MOST_PHASES + 1] - starts[0]) / self._period
        again = np.flatnonzero((turns > 0.5) & (abs(turns - turns.round()) < RECOMPUTED * turns))
        if (cycle := again[0] + 1 if len(again) else len(starts)) > _MOST_PHASES:
            raise NoPrediction("the windows begin at many different places in the pulses")
        alike = [starts[n::cycle] for n in range(cycle)]
        return [
            (state * len(some) / len(starts), stage, since or some[0])
            for some in alike
            for state, stage, since in Exact._parts(self, some)
        ]

    def g2(self, edges: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The mean over each bin, from the detectors of one mask to those of another."""
        pairs, rates = self._pairs(edges.clip(0), first, second, silent=False)
        if edges[0] < 0:
            pairs += self._pairs((-edges).clip(0)[::-1], second, first, silent=False)[0][::-1]
        return pairs / np.diff(edges) / rates.prod()

    def waits(self, edges: np.ndarray) -> np.ndarray:
        """The mean over each bin of the density of the time from one click to the next."""
        pairs, rates = self._pairs(edges, self._every, self._every, silent=True)
        return pairs / np.diff(edges) / rates[0]

    def _cells(self, since: float, span: float, shortest: float) -> np.ndarray:
        """The edges of the cells, from 0 to `span` after the time `since`."""
        model, period = self._varying.model, self._period
        end = min(period, since + span)
        steps = choose_steps(model, model.cuts(end), _STEP_ACCURACY, _MOST_SLICES)[0] - since % period
        steps = steps % period if period < math.inf else steps
        steps = np.unique(np.r_[0, span, steps, self._windows.duration % span].clip(0, span))
        generators = model.operators(model.controls_at((since + (steps[1:] + steps[:-1]) / 2) % period))[0]
        speeds = np.linalg.norm(generators, 2, axis=(2, 3)).max(axis=1) / _CELL_PHASE
        parts = self._finer * np.ceil(np.diff(steps) * speeds.clip(1 / max(shortest, span / _CELLS)))
        cell_seconds = _LAG_SECONDS + _PRODUCTS * product_seconds(len(self._varying.trace))
        require_quick(parts.sum() * cell_seconds, "the equation")
        return np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), steps)

    def _pairs(
        self, edges: np.ndarray, first: np.ndarray, second: np.ndarray, silent: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Σ 1/(T − τ) over a window's pairs of clicks in each bin of τ ≥ 0, and the mean rates of both kinds.

        If `silent`, only pairs without a click between them count.
        """
        equation, length, parts = self._varying, self._windows.duration, self._parts(self._windows.starts)
        (rho, _, since), span = parts[0], min(self._period, length)
        if len(parts) > 1 or equation.has_pulse(rho):
            raise NoPrediction(
                "the windows do not all begin at one place in the pulses, and with no timer running"
            )
        bins = np.diff(edges)
        cells = self._cells(since, span, bins[bins > 0].min(initial=span))
        count, size, widths, centres = len(cells) - 1, len(rho), np.diff(cells), (cells[1:] + cells[:-1]) / 2
        total = int(length // span) * count + int(np.searchsorted(centres, length % span))
        lags = min(total, count * (int(edges[-1] // span) + 2))
        lag_seconds = _LAG_SECONDS + ENTRY_SECONDS * count * (size**2 + 300)
        require_quick(lags * lag_seconds, "summing the pairs of clicks")

        matrices = np.array([[matrix.toarray() for matrix in part] for part in equation.parts])
        phases = (since + centres) % self._period

        def halves(factors: np.ndarray) -> Any:
            """The propagators of each cell's first half and of its second."""
            ends = ((phases - widths / 2, phases), (phases, phases + widths / 2))
            each = (step_maps(equation.model, factors, *half) for half in ends)
            return [values * np.exp(logs)[:, None, None] for values, logs in each]

        into, onward = halves(matrices.sum(axis=1))
        from_start, whole = [], np.eye(size)
        for cell in range(count):
            from_start.append(into[cell] @ whole)
            whole = onward[cell] @ from_start[-1]
        into, onward = halves(matrices[:, 0]) if silent else (into, onward)
        to_next, monomials = np.roll(into, -1, axis=0) @ onward, equation.model.monomials(phases)
        counted = (np.tensordot(mask, matrices[:, 1:], (0, 1)) for mask in (first, second))
        early, late = (np.tensordot(monomials, factors, 1) for factors in counted)

        # Row k has the states in each cell, added up over the first `fewest + k` periods.
        fewest, adding = max((total - lags) // count, 0), np.block([[whole, 0 * whole], [np.eye(size)] * 2])
        sums = [np.linalg.matrix_power(adding, fewest)[:, :size] @ rho]
        for _ in range(total // count + 1 - fewest):
            sums.append(adding @ sums[-1])
        states = np.einsum("cij,kj->kci", from_start, np.array(sums)[:, size:])
        clicked, rows, own = np.einsum("cij,kcj->kci", early, states), equation.trace @ late, np.arange(count)
        in_all = states[-((own - total) // count) - fewest, own]  # the periods of a window
        counts = np.array([np.einsum("c,ci,ci", widths, equation.trace @ x, in_all) for x in (early, late)])

        # Two cells spread their delays as a trapezium: a sum of four ramps, whose integrals are parabolas.
        ramps, signs = np.zeros((3, len(edges) + 1)), np.array([[1], [-1], [-1], [1]])
        for lag in range(lags):
            turns, other = np.divmod(own + lag, count)
            delays = centres[other] + turns * span - centres
            periods = (-((own + lag - total) // count)).clip(0) - fewest
            pairs = np.einsum("ci,ci->c", rows, clicked[periods, own])
            density = pairs / np.maximum(length - delays, widths + TINY)
            spread = np.outer([-1, 1, -1, 1], widths) + np.outer([-1, -1, 1, 1], widths[other])
            corners = (delays + spread / 2).ravel()
            if corners.min() > edges[-1]:
                break
            places, slopes = np.searchsorted(edges, corners), (signs * density).ravel()
            ramps += [np.bincount(places, slopes * corners**power, len(edges) + 1) for power in range(3)]
            rows = np.einsum("ci,cij->cj", np.roll(rows, -1, axis=0), to_next)
        slope, first_moment, second_moment = ramps.cumsum(axis=1)[:, :-1]
        integral = slope * edges**2 / 2 - first_moment * edges + second_moment / 2
        return np.diff(integral).clip(0), counts / length
