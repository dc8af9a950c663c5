"""The model of a record: it adds exact values to measured statistics, and says where their errors fail."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trajsim.clicks.exact import Exact
from trajsim.clicks.measured import LONG_BLOCKS, MOST_KURTOSIS, Pair
from trajsim.clicks.statistic import Statistic, doubted
from trajsim.clicks.varying_exact import VaryingExact
from trajsim.clicks.windows import Windows
from trajsim.physics.counting.equation import ClickEquation, series_terms
from trajsim.physics.counting.varying_equation import varying_equations
from trajsim.physics.exact.propagators import NoPrediction
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.states import Initial
from trajsim.physics.varying import VaryingWiring
from trajsim.physics.wiring import wire

_BIAS = 0.3  # of a standard error: the most by which a start that is not steady may shift a resolved value
_HORIZON = 1000  # the steady state is looked for up to so many times the records' end
_MOST_GROWTH = 1.25  # of the count's variance per unit of time, from one long block to a whole source
_HASTE = 10  # what serves only for a note may take a tenth of the time of a prediction
_FAR = 10  # a number of clicks that is so many times off points to a mistake of units


@dataclass(frozen=True, eq=False)
class Model:
    """A monitor on its apparatus, as the source of some `windows`.

    Attributes:
        initial: The state at t = 0, or None for the steady state of the system and the memory.
        obstacle: Why nothing can be predicted, or "".
    """

    windows: Windows
    monitor: Monitor
    imperfections: Imperfections
    initial: Initial | None = None
    stage: int = 0
    obstacle: str = ""

    def with_dead_time(self, dead_time: float | tuple[float, ...]) -> "Model":
        """The model of this one's clicks, once those within a dead time are removed."""
        kicks = (self.monitor.kicks != np.eye(self.monitor.system.levels)).any()
        if self.monitor.stages > 1 or kicks or np.any(self.imperfections.dead_time):
            return replace(self, obstacle="the clicks that the dead time removes have acted on the apparatus")
        return replace(self, imperfections=replace(self.imperfections, dead_time=dead_time))

    @cached_property
    def _exact(self) -> list[Exact]:
        if self.obstacle or self.imperfections.dead_apart:
            raise NoPrediction(self.obstacle or "each detector has a dead time of its own")
        if self.monitor.system.terms:
            model = VaryingWiring(self.monitor.tabulated(self.windows.end), self.imperfections)
            both = varying_equations(model)
            return [VaryingExact(both[n], self.initial, self.stage, self.windows, 2 + n) for n in (0, -1)]
        wiring = wire(self.monitor, self.imperfections)
        return [Exact(ClickEquation(wiring, n), self.initial, self.stage) for n in series_terms(wiring)]

    @cached_property
    def _indices(self) -> list[int]:
        return self.windows.indices_for(self.monitor.oscillators.shape[1])

    @np.errstate(divide="ignore", invalid="ignore")
    def _compared(self, found: Statistic, predict: Callable[[Exact], np.ndarray]) -> Statistic:
        """`predict` gives the exact values and, in a second row if it has one, the least errors."""
        try:
            best, *rough = (np.atleast_2d(predict(exact)) for exact in self._exact)
        except NoPrediction as obstacle:
            return replace(found, notes=(*found.notes, f"There is no exact value: {obstacle}."))
        stderr = np.maximum(found.stderr, np.nan_to_num(best[1:]).sum(axis=0))
        stderr = np.hypot(stderr, np.nan_to_num(2 * (best[0] - [best, *rough][-1][0])))
        found = replace(found, predicted=best[0], stderr=stderr)
        return doubted(found, self._rare_events if found.edges is not None or self.windows.is_split else "")

    def cumulants(self, found: Statistic, weights: np.ndarray) -> Statistic:
        """A sample that lacks some rare counts scatters too little. So no error is below the model's own."""
        windows, lengths = self.windows, np.array([self.windows.duration])

        def predict(exact: Exact) -> np.ndarray:
            k1, k2, k3, k4, _, k6 = exact.cumulants(weights[self._indices], windows.starts, lengths, 6)[:, 0]
            fano, of_variance, of_third = k2 / k1, k4 + 2 * k2**2, k6 + 9 * (k4 * k2 + k3**2) + 6 * k2**3
            of_fano = (of_variance - 2 * fano * k3 + fano**2 * k2) / k1**2
            of_mean = k2 * (not windows.is_split)  # the windows of one source may even out their counts
            variances = np.array([of_mean, of_variance, of_third, of_fano, of_fano]) / windows.records
            return np.array([[k1, k2, k3, fano, fano - 1], np.sqrt(variances)])

        return self._compared(found, predict)

    def distribution(self, found: Statistic, weights: np.ndarray) -> Statistic:
        """With the exact probabilities of its counts."""
        arguments = found.points, weights[self._indices], self.windows.starts, self.windows.duration
        return self._compared(found, lambda exact: exact.distribution(*arguments))

    def histogram(self, found: Statistic, edges: np.ndarray, pair: Pair) -> Statistic:
        """With the exact g2 or density of waits, which for a constant system are the steady ones."""
        masks = [1.0 * mask[self._indices] for mask in pair or ()]
        found = self._compared(found, lambda exact: exact.g2(edges, *masks) if pair else exact.waits(edges))
        remedy = "" if np.isnan(found.predicted).all() or self.monitor.system.terms else self._cut(found)
        return doubted(found, remedy and f"The records lack the steady state of the exact values. {remedy}")

    @cached_property
    def _unsettled(self) -> tuple[np.ndarray, np.ndarray] | None:
        with contextlib.suppress(NoPrediction):
            return self._exact[0].unsettled(_HORIZON * self.windows.end)
        return None

    @np.errstate(divide="ignore", invalid="ignore")
    def _cut(self, found: Statistic) -> str:
        """Where to cut, if the approach to the steady state may bias a bin.

        The relative bias is at most the mean distance from that state, over the time in which pairs begin.
        """
        if self._unsettled is None:
            return "The model does not settle soon enough to say where to cut them."
        (times, integral), start, end = self._unsettled, self.windows.starts[0], self.windows.end
        spans = len(self.windows.starts) * (self.windows.duration - abs(found.points))
        allowed = _BIAS * np.nanmin(spans * found.stderr / found.predicted, where=spans > 0, initial=np.inf)
        cuts = np.append(start, times[(times > start) & (times < times[-1] / 2)])
        biases = np.interp(cuts + end - start, times, integral) - np.interp(cuts, times, integral)
        if biases[0] <= allowed:
            return ""
        for cut in cuts[biases <= allowed / 3][:1]:  # with a margin, since a cut changes the errors
            remedy = "Cut them" if cut < end / 2 else "Simulate for longer, and cut them"
            return f"{remedy} with records.clicks(start={float(f'{1.05 * cut:.2g}'):g}), or --start."
        return f"The model does not settle by t = {times[-1] / 2:.2g}."

    @cached_property
    def _rare_events(self) -> str:
        """A record cannot show that it lacks a rare dark period or burst. The total count's cumulants do."""
        windows, blocks = self.windows, -(-LONG_BLOCKS // self.windows.sources)
        every, first = np.ones(len(self._indices)), windows.starts[:1]
        lengths = (windows.end - first) / np.array([blocks, 1])
        with contextlib.suppress(NoPrediction):
            _, (short, k2), _, (_, k4) = self._exact[-1].cumulants(every, first, lengths, 4, _HASTE)
            if k2 > _MOST_GROWTH * blocks * short or k4 > 2 * MOST_KURTOSIS * windows.sources * k2**2 + k2:
                return "The model's bursts or dark periods are too rare for errors to hold. Record more."
        return ""

    def rate_note(self, clicks: int, time: float) -> str:
        """Words for a number of clicks in so much time that is far from the model's, or else ""."""
        apparatus = replace(self.imperfections, dead_time=np.min(self.imperfections.dead_time))
        with contextlib.suppress(NoPrediction), np.errstate(all="ignore"):
            exact, every = replace(self, imperfections=apparatus)._exact[-1], np.ones(len(self._indices))
            mean = abs(exact.cumulants(every, np.zeros(1), np.array([time]), 1, _HASTE).item())
            if mean > _FAR * (clicks + 1) or clicks > _FAR * (mean + 2 * mean**0.5):  # and beyond chance
                return (
                    f"the rate of clicks is far from the model's: {clicks:,} in a time of {time:g}, where it "
                    f"gives {mean:.3g}. Check the unit and the origin of the times, and the efficiency"
                )
        return ""
