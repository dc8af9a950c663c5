"""A system that depends on time as one Machine, with the monitor's stages anew for each constant slice."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import OPERATOR_ROUNDING
from trajsim.physics.machine import Machine, in_frames
from trajsim.physics.magnus import choose_steps, slice_controls
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.varying import VaryingWiring
from trajsim.physics.wiring import SAME_TIME, Wiring

DEFAULT_ACCURACY = 1e-6
_PHASES = 2.0**32  # in a period, to which reporting times are rounded so that like ones share their slices


@dataclass(frozen=True, eq=False)
class Sliced(Machine):
    """Stage s of slice n is stage n·S + s, and no event leads out of a slice. A slice may be used many times.

    The run begins in a slice of no length, which is the system at t = 0.

    Attributes:
        model: The smooth model that it stands for.
        ticks: (T,), the times at which one slice gives way to the next, and then the end.
        offsets: (T,), the first stage of the slice that ends at each.
        final_controls: (N, m), the true ones of the jump operators where the step of each slice ends.
        times: (P,), the distinct reporting times.
        accuracy: An estimate from above of how far slicing moves the mean state at those.
    """

    model: VaryingWiring
    ticks: np.ndarray
    offsets: np.ndarray
    final_controls: np.ndarray
    times: np.ndarray
    accuracy: float

    @property
    def own_stages(self) -> int:
        """S, those of one slice."""
        return self.model.base.stages

    @cached_property
    def closed(self) -> bool:
        """Never: an infidelity does not keep its relative precision from slice to slice."""
        return False

    def stages_at(self, times: np.ndarray) -> np.ndarray:
        """(P, S), the stages in force at these times. At a tick they are those that end there."""
        return self.offsets[np.searchsorted(self.ticks, times), None] + np.arange(self.own_stages)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """(T,), the largest of the values (N·S, ...) within the slice that ends at each tick."""
        return values.reshape(len(self.final_controls), -1).max(axis=1)[self.offsets // self.own_stages]

    def reported_jumps(self) -> np.ndarray:
        """The true ones, since a slice's own are right only on average."""
        return np.concatenate(self.model.operators(self.final_controls)[1])

    @cached_property
    def longest_waits(self) -> np.ndarray:
        """(T,), a wait that outlasts each slice whenever it begins, rounding and leeway included."""
        spans = np.diff(self.ticks, prepend=0)
        shortest = spans[spans > 0].min(initial=1 / abs(self.generators).max(initial=1))
        return 1.1 * np.where(spans > 0, spans, shortest) + 4 * SAME_TIME * self.ticks

    @cached_property
    def longest_stays(self) -> np.ndarray:
        """(N·S,), the most time for which each stage is followed without an event."""
        longest = np.zeros(len(self.final_controls))
        np.maximum.at(longest, self.offsets // self.own_stages, self.longest_waits)
        return np.minimum(self.durations, longest.repeat(self.own_stages))


def most_slices(wiring: Wiring) -> int:
    """The limit of distinct slices, each of which has tables for every stage."""
    return min(limits.SLICES, limits.SLICE_ENTRIES // wiring.levels**2) // wiring.stages


def _nearest(times: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each time, which of the `others` it equals but for rounding, and whether there is one."""
    index = np.searchsorted(others, times * (1 - SAME_TIME)).clip(max=len(others) - 1)
    return index, abs(others[index] - times) <= SAME_TIME * times


def with_times(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The times, and in order among them those `others` that equal none of them but for rounding."""
    return np.union1d(times, others[~_nearest(others, times)[1]])


def _steps(model: VaryingWiring, stops: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The times (n,) at which the steps end, their starts and ends within the period (n, 2), and their error.

    They end at all `stops` but those at which nothing changes.
    """
    end, period = stops[-1], min(model.period, stops[-1])
    periods, edges = math.ceil(end / period * (1 - SAME_TIME)), model.cuts(period)
    if periods == 1:
        needed = ~model.is_flat(stops, stops) | _nearest(stops, edges)[1]
        edges = np.union1d(edges[~_nearest(edges, stops)[1]], [0, *stops[needed], end])
    if periods * 2 * len(edges) <= limits.TICKS:
        edges, error = choose_steps(model, edges, accuracy / periods, most_slices(model.base))
    if periods * 2 * len(edges) > limits.TICKS:
        raise InputError(
            f"{periods:,} periods take {periods * 2 * len(edges):,} slices or more, but the limit is "
            f"{limits.TICKS:,}. Simulate more trajectories over fewer periods, or ask for a coarser accuracy"
        )
    if periods == 1:
        return edges[1:], np.column_stack([edges[:-1], edges[1:]]), error

    times, phases = np.add.outer(period * np.arange(periods), edges[1:]).ravel(), np.tile(edges[1:], periods)
    index, on_edge = _nearest(stops, times)
    times[index[on_edge]], inner = stops[on_edge], stops[~on_edge & (stops > 0)]
    inner_phases = np.round(inner % period / period * _PHASES) / _PHASES * period
    needed = ~model.is_flat(inner_phases, inner_phases) | (inner == end)
    times, phases = np.append(times, inner[needed]), np.append(phases, inner_phases[needed])
    order = np.argsort(times)[: np.count_nonzero(times <= end)]
    times, phases = times[order], phases[order]
    return times, np.column_stack([np.append(0, phases[:-1] % period), phases]), error * periods


def slice_machine(
    monitor: Monitor, imperfections: Imperfections, times: np.ndarray, stage: int, accuracy: float
) -> Sliced:
    """The Machine of a run that starts in `stage` and reports at these times. Its system is tabulated."""
    model, times = VaryingWiring(monitor, imperfections), np.unique(times)
    # A row has a slice's controls, and then its `final_controls`.
    first = model.controls_at(np.zeros(1))
    rows, ticks, order, error = np.hstack([first, first * model.in_jumps]), np.zeros(1), np.zeros(1, int), 0.0
    if times[-1]:
        timeouts = np.array([time for time, _ in model.base.shared_timeouts(stage, times[-1]) or []])
        ends, phases, error = _steps(model, with_times(times, timeouts), accuracy)
        steps, step = np.unique(phases[:, 0] + 1j * phases[:, 1], return_inverse=True)
        controls = slice_controls(model, steps.real, steps.imag)
        just_before = steps.imag * (1 - 2 * SAME_TIME)  # a jump may have been moved onto a reporting time
        final = (model.controls_at(just_before) * model.in_jumps)[:, None].repeat(2, axis=1)
        rows = np.concatenate([rows, *np.concatenate([controls, final], axis=2)])
        ticks = np.append(0, np.column_stack([(np.append(0, ends[:-1]) + ends) / 2, ends]))
        order = np.append(0, 1 + 2 * step[:, None] + [0, 1])
    rows, first_use, same = np.unique(rows + 0.0, axis=0, return_index=True, return_inverse=True)
    by_use = np.argsort(first_use)  # so that the slice of t = 0 stays the first
    rows, order = rows[by_use], np.argsort(by_use)[same.ravel()[order]]
    if len(rows) > most_slices(model.base):
        raise InputError(
            f"the reporting times cut the pulses into {len(rows):,} different slices, but for this model the "
            f"limit is {most_slices(model.base):,}. Use fewer times, or the same ones in each period"
        )
    changes, (controls, final) = np.append(order[1:] != order[:-1], True), np.hsplit(rows, 2)
    targets = None if monitor.targets is None else np.tile(monitor.targets[model.base.memory], (len(rows), 1))
    machine = in_frames(_stacked(model, controls), targets, OPERATOR_ROUNDING)
    schedule = {"ticks": ticks[changes], "offsets": order[changes] * model.base.stages}
    return Sliced(**vars(machine), **schedule, final_controls=final, model=model, times=times, accuracy=error)


def _stacked(model: VaryingWiring, controls: np.ndarray) -> Wiring:
    """The wirings at the controls (N, m), side by side."""
    base, (generators, jumps) = model.base, map(np.concatenate, model.operators(controls))
    own = np.tile(np.arange(base.stages), len(controls))
    offsets = np.arange(len(controls)).repeat(base.stages) * base.stages
    alike = ("frames", "off_target", "aligned", "memory", "durations", "timeout_jumps", "restarts")
    return replace(
        base,
        generators=generators,
        jumps=jumps,
        following=base.following[own] + offsets[:, None],
        on_timeout=base.on_timeout[own] + offsets,
        **{name: getattr(base, name)[own] for name in alike},
    )
