"""What an observer knows of a system from its measured clicks."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trajsim.clicks.record import Clicks
from trajsim.errors import InputError
from trajsim.inputs.arrays import State, as_count
from trajsim.inputs.isolation import Immutable, default_errstate
from trajsim.physics.machine import build_machine
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.operators import adjoint
from trajsim.physics.slices import DEFAULT_ACCURACY
from trajsim.physics.varying import VaryingWiring
from trajsim.physics.wiring import Wiring, wire
from trajsim.progress import Progress
from trajsim.sampling.arguments import as_accuracy, as_apparatus, as_monitor, as_start, as_times
from trajsim.sampling.resources import free_memory
from trajsim.tables import Table, Tabular, to_json_data
from trajsim.tracking.filtering import ImpossibleEvent
from trajsim.tracking.observer import Seen, as_seen, impossible, observe, too_soon
from trajsim.tracking.steps import States, follow

_PRINTED_ROWS = 40
_NO_LIGHT = (
    "no light reaches that detector from the state before it. Check initial and the order of the "
    "detectors, or allow for false clicks with Imperfections(dark_rate=...)"
)
_BYTES_AN_ENTRY = 96  # of a density matrix that is reported, with its working copies


@dataclass(frozen=True, eq=False, repr=False)
class Tracked(Immutable, Tabular):
    """An observer's knowledge at T times, each given the clicks up to and at that time. `track` returns it.

    Attributes:
        times: (T,), in the units of the Hamiltonian.
        state: (T, D, D), the density matrix.
        stage: (T,), the monitor's stage.
        log_likelihood: (T,), ln of the probability density of exactly these clicks since t = 0. Each click
            gives the density a factor of one over the unit of time.
        clicks: (T,), their number.
        infidelity: (T,), 1 − ⟨target|state|target⟩ for the stage's target. NaN without targets.
    """

    times: np.ndarray
    state: np.ndarray
    stage: np.ndarray
    log_likelihood: np.ndarray
    clicks: np.ndarray
    infidelity: np.ndarray

    def __post_init__(self) -> None:
        self._set(**vars(self))

    @property
    def purity(self) -> np.ndarray:
        """(T,), Tr(state²)."""
        return (abs(self.state) ** 2).sum(axis=(1, 2))

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON data. An entry of `state` is [re, im]."""
        names = [field.name for field in fields(self)] + ["purity"]
        return {name: to_json_data(getattr(self, name)) for name in names}

    def _table(self) -> Table:
        count = len(self.times)
        shown = np.unique(np.linspace(0, count - 1, min(count, _PRINTED_ROWS)).round().astype(int))
        columns = {
            "time": [f"{time:.9g}" for time in self.times[shown]],
            "clicks": list(map(str, self.clicks[shown])),
            "stage": list(map(str, self.stage[shown])),
            "log-likelihood": [f"{value:.9g}" for value in self.log_likelihood[shown]],
            "purity": [f"{value:.6f}" for value in self.purity[shown]],
        }
        if not np.isnan(self.infidelity).all():
            columns["infidelity"] = [f"{value:.4e}" for value in self.infidelity[shown]]
        title = f"The observer's knowledge from {self.clicks[-1]:,} clicks up to t = {self.times[-1]:g}"
        notes = [f"These are {len(shown)} of the {count:,} times."] * (len(shown) < count)
        return Table(title, list(columns), list(zip(*columns.values(), strict=True)), notes)


@default_errstate
def track(
    monitor: Monitor,
    click_times: ArrayLike | Clicks,
    times: ArrayLike | None = None,
    initial: State = "excited",
    imperfections: Imperfections | None = None,
    detectors: ArrayLike | Sequence[int | Collection[int] | None] | None = None,
    *,
    stage: int = 0,
    progress: bool | None = None,
    accuracy: float = DEFAULT_ACCURACY,
) -> Tracked:
    """The observer's density matrix, the monitor's stage and the log-likelihood, given measured clicks.

    Between clicks dρ/dt = −Gρ − ρG† + Σ JρJ†, summed over the jumps that nobody sees. At a click ρ becomes
    Σ JρJ† over that detector's photons and dark counts. The trace of ρ is the likelihood.

    Args:
        monitor: Any Scheme or Monitor.
        click_times: The times of all clicks since t = 0, in order, in the units of the Hamiltonian. Or a
            `Clicks` of one record, which brings its detectors along.
        times: The times to report at, in order. The record is taken to be complete up to the last of them,
            and later clicks are not used. By default they are the times of the clicks.
        initial: What is known of the state at t = 0, such as "steady" or a density matrix.
        imperfections: The apparatus; by default an ideal one. Its `dead_time` may be a list, with which
            each detector is blind only after its own clicks.
        detectors: The detector of each click. A group such as (0, 1) stands for one of those, and None for
            any. By default none is known.
        stage: The monitor's stage at t = 0.
        progress: Whether to show a progress bar. By default a long task shows one in a terminal.
        accuracy: Of the steps in time, if the system depends on it.

    Returns:
        The observer's knowledge at each of the times.

    Raises:
        InputError: If the clicks are out of order, or one of them is impossible under the model.

    Examples:
        >>> import trajsim as ts
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> lossy = ts.Imperfections(efficiency=0.8, dead_time=0.1)
        >>> seen = ts.track(half, [0.7, 3.1, 9.0], times=[0, 1, 10], imperfections=lossy)
        >>> seen.stage, seen.state.shape
        (array([0, 1, 1]), (3, 2, 2))
        >>> seen.log_likelihood.round(2)
        array([ 0.  , -1.08, -6.55])
    """
    monitor = as_monitor(monitor, "monitor")
    imperfections = as_apparatus(imperfections, monitor)
    # The record says when each detector is blind, so dead times of their own take no timer.
    dead_times = imperfections.by_detector("dead_time", monitor.oscillators.shape[1])
    apart = imperfections.dead_apart
    apparatus = replace(imperfections, dead_time=0) if apart else imperfections
    accuracy = as_accuracy(accuracy)
    start = as_start(initial, monitor, imperfections)
    stage = as_count(stage, "stage", 0, monitor.stages - 1)
    clicks, groups, which = as_seen(click_times, detectors, len(dead_times))
    if times is None and not len(clicks):
        raise InputError("times must be given when there are no clicks, to say how long nothing was seen")
    times = clicks if times is None else as_times(times, most=None)
    model = VaryingWiring(monitor.tabulated(times[-1]), apparatus) if monitor.system.terms else None
    machine = model.generic if model else _wiring(monitor, apparatus)
    if (needed := _BYTES_AN_ENTRY * len(times) * machine.levels**2) > free_memory():
        raise InputError(
            f"the density matrices at {len(times):,} times take {needed / 1e9:.1f} GB to compute, which is "
            "more memory than is free. Ask for fewer times"
        )

    counts = np.searchsorted(clicks, times, side="right")
    met, which = np.unique(which[: counts[-1]], return_inverse=True)
    seen = Seen(clicks[: counts[-1]], groups[met], which)
    observer, events = observe(machine, monitor.kicks, stage, seen, dead_times * apart, times[-1])
    try:
        with Progress(progress, "events") as bar:
            found = follow(observer, model, events, start, times, accuracy, bar)
    except ImpossibleEvent as error:
        if (at := error.click) and not apart and clicks[at] - clicks[at - 1] < dead_times[0]:
            raise too_soon(clicks, at, at - 1, dead_times[0]) from None
        raise impossible(clicks, at, _NO_LIGHT) from None
    return _knowledge(machine, found, times, counts)


def _wiring(monitor: Monitor, imperfections: Imperfections) -> Wiring:
    """Direct detection stays in the laboratory basis, unless the stage frames hold a target or a dark state.

    There a click leaves exact zeros, so that the tiny rate of another just after it keeps all its digits.
    """
    machine = build_machine(monitor, imperfections)
    if monitor.oscillators.any() or machine.aligned.any() or not machine.decay_rates.all():
        return machine
    return wire(monitor, imperfections)


def _knowledge(machine: Wiring, found: States, times: np.ndarray, clicks: np.ndarray) -> Tracked:
    states, log_factor, stages = found
    traces = np.einsum("tii->t", states).real
    for at in np.flatnonzero(~(traces > 0))[:1]:
        raise InputError(
            f"the clicks up to t = {times[at]:.15g} are so unlikely under this model that their probability "
            "is lost in rounding. Allow for what the model lacks, as with Imperfections(dark_rate=...)"
        )
    states /= traces[:, None, None]
    infidelity = np.full(len(times), np.nan)
    for stage in np.unique(stages):
        here, frame, away = stages == stage, machine.frames[stage], machine.off_target[stage]
        if away.any():
            infidelity[here] = np.einsum("ij,tji->t", adjoint(away) @ away, states[here]).real.clip(0, 1)
        states[here] = np.einsum("ij,tjk,lk->til", frame, states[here], frame.conj(), optimize=True)
    states = (states + adjoint(states)) / 2
    log_likelihood = np.where((times == 0) & (clicks == 0), 0.0, np.log(traces) + log_factor)
    return Tracked(times, states, machine.memory[stages], log_likelihood, clicks, infidelity)
