"""A monitor: detectors whose settings follow a finite memory of their clicks."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trajsim.inputs.arrays import States, largest
from trajsim.inputs.isolation import Immutable, frozen
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, ROUNDING
from trajsim.physics.model.stage import Stage, check_stages, cyclic_stages, warn_of_idle_settings
from trajsim.physics.model.system import System, as_system
from trajsim.physics.operators import ket_to_bloch
from trajsim.tables import Table, Tabular

# The fields of a Stage that tables and diagrams name, but have no room to show.
MATRIX_FIELDS = ("mixing", "drive", "kick", "timeout_kick")


class Monitor(Immutable, Tabular):
    """Photodetection whose settings depend on a memory of K stages.

    Called directly, it makes the cyclic monitor with the jump operators c + μ_k in stage k, in which every
    click moves on to the next stage. `Monitor.from_stages` makes any other.

    Args:
        qubit: The system, of any number D of levels.
        mu: The oscillator amplitudes, in √(rate): a number or a list of K numbers, or of shape (K, L) for a
            system with L channels. The default is direct detection.
        targets: K pure states (names, kets or Bloch vectors) against which the fidelity is measured.
        name: A label for tables and plots.

    Attributes:
        system: The system. `qubit` is another name for it.
        name: The label.
        stages: K.
        targets: The unit target kets (K, D), or None.
        mu: The oscillator amplitudes: (K,) for one detector of a single operator c, and otherwise (K, M).
        oscillators: The same, always (K, M). M is the most detectors that a stage has.
        detectors: (K,), how many detectors each stage has. The others get no light and no oscillator.
        mixings: (K, M, L), the interferometers.
        on_click: (K, M), the stage after a click. For a detector that a stage lacks it is the one that all
            its detectors lead to, or if they differ the stage itself.
        drives: (K, D, D), what each stage adds to H.
        kicks: (K, M, D, D), the unitary after each click.
        durations: (K,), the timers; infinite where there is none.
        on_timeout: (K,), the stage after a timeout; the stage itself where there is no timer.
        timeout_kicks: (K, D, D), the unitary at each timeout.

    Examples:
        >>> import trajsim as ts
        >>> monitor = ts.Monitor(ts.resonance_fluorescence(0.1), mu=[0.5, -0.5])
        >>> monitor.stages, monitor.cyclic
        (2, True)
    """

    system: System
    name: str
    stages: int
    targets: np.ndarray | None
    mu: np.ndarray
    oscillators: np.ndarray
    detectors: np.ndarray
    mixings: np.ndarray
    on_click: np.ndarray
    drives: np.ndarray
    kicks: np.ndarray
    durations: np.ndarray
    on_timeout: np.ndarray
    timeout_kicks: np.ndarray
    _checked: list[Stage]

    def __init__(
        self, qubit: System, mu: ArrayLike = 0, targets: States | None = None, *, name: str | None = None
    ) -> None:
        system = as_system(qubit, "qubit")
        stages = cyclic_stages(system, mu, targets)
        self._tabulate(system.with_dims_of({"targets": targets}), stages, name)

    @staticmethod
    def from_stages(system: System, stages: Sequence[Stage], *, name: str | None = None) -> Monitor:
        """Any finite-state monitor: with interferometers, branching, feedback and timers.

        Args:
            system: The system that is watched.
            stages: One `Stage` for each state of the memory. They refer to each other by their index.
            name: A label for tables and plots.

        Examples:
            A thermal qubit, whose memory notes whether the last click was an emission or an absorption:

            >>> import numpy as np, trajsim as ts
            >>> down = np.array([[0, 1], [0, 0]])
            >>> thermal = ts.Qubit(np.zeros((2, 2)), [down, down.T / 2])
            >>> stages = [ts.Stage(on_click=[0, 1], target=state) for state in ("ground", "excited")]
            >>> ts.Monitor.from_stages(thermal, stages).on_click.tolist()
            [[0, 1], [0, 1]]
        """
        checked = check_stages(stages, as_system(system))
        system = system.with_dims_of({"stages": [vars(stage) for stage in stages]})
        warn_of_idle_settings(stages, checked)
        return Monitor._from_checked(system, checked, name)

    @staticmethod
    def _from_checked(system: System, stages: list[Stage], name: str | None) -> Monitor:
        monitor = Monitor.__new__(Monitor)
        monitor._tabulate(system, stages, name)
        return monitor

    def _tabulate(self, system: System, stages: list[Stage], name: str | None) -> None:
        """Set the attributes. Stages with fewer detectors than others are padded with dark ones."""
        detectors = np.array([np.size(stage.mu) for stage in stages])
        shape, identity = (len(stages), detectors.max()), np.eye(system.levels, dtype=complex)
        oscillators, on_click = np.zeros(shape, complex), np.zeros(shape, int)
        mixings, kicks = np.zeros((*shape, system.channels), complex), np.tile(identity, (*shape, 1, 1))
        for k, (stage, count) in enumerate(zip(stages, detectors, strict=True)):
            following = _or(stage.on_click, [(k + 1) % len(stages)])
            on_click[k] = following[0] if len(set(following)) == 1 else k
            oscillators[k, :count], mixings[k, :count] = stage.mu, _or(stage.mixing, np.eye(system.channels))
            on_click[k, :count], kicks[k, :count] = following, _or(stage.kick, identity)
        self._set(
            _checked=stages,
            system=system,
            stages=len(stages),
            targets=None if stages[0].target is None else np.array([stage.target for stage in stages]),
            mu=oscillators[:, 0] if system.outline.ndim == 2 and shape[1] == 1 else oscillators,
            oscillators=oscillators,
            detectors=detectors,
            mixings=mixings,
            on_click=on_click,
            drives=np.array([_or(stage.drive, 0 * identity) for stage in stages]),
            kicks=kicks,
            durations=np.array([_or(stage.duration, np.inf) for stage in stages]),
            on_timeout=np.array([_or(stage.on_timeout, k) for k, stage in enumerate(stages)]),
            timeout_kicks=np.array([_or(stage.timeout_kick, identity) for stage in stages]),
        )
        self._set(name=name or ("direct" if self.cyclic and not oscillators.any() else "custom"))

    @property
    def qubit(self) -> System:
        """The system, whatever its number of levels."""
        return self.system

    def tabulated(self, end: float) -> Monitor:
        """The same from t = 0 to `end`, with tables of numbers in place of any functions of time."""
        return self._with(system=self.system.tabulated(end)) if self.system.terms else self

    @cached_property
    def cyclic(self) -> bool:
        """Whether this is `Monitor(system, mu)`: oscillators alone, and each click moves on by one stage."""
        fields = ("on_click", "duration", *MATRIX_FIELDS)
        return all(getattr(stage, field) is None for stage in self._checked for field in fields)

    def as_stages(self) -> list[Stage]:
        """The stages from which `from_stages` makes this monitor again. What is the default is left None."""
        return deepcopy(self._checked)

    def detected_fields(self, gain: complex = 1) -> np.ndarray:
        """Σ_l S_ml c_l + gain·μ_m, the field at each detector, with shape (K, M, D, D)."""
        mixed = np.einsum("kml,lij->kmij", self.mixings, self.system.operators)
        return mixed + (self.oscillators * gain)[:, :, None, None] * np.eye(self.system.levels)

    def generators_at(self, gain: complex) -> np.ndarray:
        """`generators` with every oscillator amplitude multiplied by `gain`."""
        c, mu = self.system.operators, self.oscillators * gain
        bare = 1j * (self.system.H + self.drives) + np.einsum("lji,ljk->ik", c.conj(), c) / 2
        beat = np.einsum("kl,lij->kij", np.einsum("km,kml->kl", mu.conj(), self.mixings), c)
        return bare + beat + (np.abs(mu) ** 2).sum(axis=1)[:, None, None] / 2 * np.eye(self.system.levels)

    @cached_property
    def jump_operators(self) -> np.ndarray:
        """J_m = U_m (Σ_l S_ml c_l + μ_m) in each stage, with shape (K, M, D, D)."""
        return frozen(self.kicks @ self.detected_fields())

    @cached_property
    def generators(self) -> np.ndarray:
        """G = i(H + drive) + Σ_m (c′_m† c′_m/2 + μ_m* c′_m + |μ_m|²/2) with c′ = Sc, of shape (K, D, D).

        Between clicks the unnormalised state is exp(−Gt)ψ.
        """
        return frozen(self.generators_at(1))

    def setting_text(self, stage: int, digits: int = 6) -> str:
        """A stage's oscillators as text, without parts that are rounding."""
        return _listed(self.oscillators[stage, : self.detectors[stage]], digits)

    def target_text(self, stage: int) -> str:
        """A stage's target as text: the Bloch vector of a qubit, and otherwise the ket."""
        if self.targets is None:
            return "-"
        if self.system.levels > 2:
            return _listed(self.targets[stage], 3)
        bloch = ket_to_bloch(self.targets[stage]).round(-round(np.log10(ROUNDING)))
        return ", ".join(f"{x:.6g}" for x in bloch + 0.0)

    def _table(self) -> Table:
        stages = range(self.stages)
        columns = {"stage": list(map(str, stages)), "mu": list(map(self.setting_text, stages))}
        if not self.cyclic:
            columns["on click"] = [", ".join(map(str, self.on_click[k, : self.detectors[k]])) for k in stages]
            timers = zip(self.durations, self.on_timeout, strict=True)
            columns["timer"] = [f"{time:.6g}, then {to}" if time < np.inf else "-" for time, to in timers]
            fields = [[f for f in MATRIX_FIELDS if getattr(stage, f) is not None] for stage in self._checked]
            columns["with"] = [", ".join(given) or "-" for given in fields]
            columns = {title: cells for title, cells in columns.items() if set(cells) != {"-"}}
        title = "target x, y, z" if self.system.levels == 2 else "target"
        columns[title] = list(map(self.target_text, stages))
        rows = list(zip(*columns.values(), strict=True))
        return Table(f"Monitor {self.name} ({self.system.label})", list(columns), rows)


def _or(setting: object, default: object) -> Any:
    return default if setting is None else setting


def _listed(values: np.ndarray, digits: int) -> str:
    noise, texts = OPERATOR_ROUNDING * largest(values), []
    for value in values:
        real, imag = f"{value.real + 0.0:.{digits}g}", f"{value.imag:+.{digits}g}i"
        if abs(value.imag) <= noise:
            texts.append(real if abs(value.real) > noise else "0")
        else:
            texts.append(imag.removeprefix("+") if abs(value.real) <= noise else real + imag)
    return ", ".join(texts)
