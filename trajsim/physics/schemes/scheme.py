"""A monitor that keeps a system jumping among K states, with its stability analysis."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trajsim.errors import InputError
from trajsim.inputs.arrays import State, States, as_count
from trajsim.inputs.isolation import frozen
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, ROUNDING, SQUARED_ROUNDING
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.states import Initial, as_initial
from trajsim.physics.model.system import NotAvailableError, System, as_system
from trajsim.physics.operators import bloch_to_ket, density, ket_to_bloch, shannon_entropy
from trajsim.physics.schemes.conditions import occupations
from trajsim.physics.schemes.realisability import realising_stages
from trajsim.physics.schemes.stability import StageOperators, in_target_frames
from trajsim.tables import Table, to_json_data

NEVER_CLICKS = "some state off target never clicks"  # why a scheme with C < 1 may not converge
_EQUAL_RATES = 10 * ROUNDING  # decay rates this close are equal: each is a sum over channels in a frame
_REPORTED = (
    *("name", "stages", "family", "cyclic", "mu", "mixings", "on_click", "states", "bloch", "probabilities"),
    *("entropy", "click_rates", "transition_rates", "eigenvalues", "other_states", "overlaps", "Q"),
    *("stable_stages", "stage_factors", "converges", "C", "R", "mean_rate", "typical_rate", "B"),
    *("lambda_min", "lambda_max", "angles", "total_angle"),
)


class Scheme(Monitor):
    """A monitor whose stage k holds `states[k]` still, and whose clicks take it to another stage's state.

    Get one from `find_schemes`, `Scheme.from_states` or `Scheme.from_mu`. Arrays have the stage as their
    first axis, and rates are in the system's unit of inverse time. Some of the paper's figures exist only
    for a qubit, or for a qubit's cycle. For other schemes, reading one raises an error that says why.

    Args:
        qubit: The model.
        mu: The oscillators of a cycle, as for `Monitor`.
        states: The K states of that cycle. They must close it to rounding.
        name: What tables and plots call the scheme.
        family: See below.

    Attributes:
        states: The unit kets (K, D) of the ensemble, which are also the `targets`.
        family: Whether this is one member of a continuous family of schemes.

    Examples:
        >>> import trajsim as ts
        >>> half = ts.Scheme.from_mu(ts.resonance_fluorescence(0.1), [0.5, -0.5])
        >>> round(half.C, 6), round(half.mean_rate, 6), half.converges
        (0.04, 1.0, True)
    """

    targets: np.ndarray
    states: np.ndarray
    family: bool
    _frames: np.ndarray
    _in_frames: StageOperators

    def __init__(
        self, qubit: System, mu: ArrayLike, states: States, *, name: str = "custom", family: bool = False
    ) -> None:
        super().__init__(qubit, mu, () if states is None else states, name=name)
        self._analyse(family)

    def _analyse(self, family: bool) -> None:
        frames, operators = in_target_frames(self)
        self._set(states=self.targets, family=family, _frames=frames, _in_frames=operators)

    @classmethod
    def from_mu(cls, qubit: System, mu: ArrayLike) -> Scheme:
        """The cyclic scheme of a qubit with these oscillators, with its stages in the order given.

        Settings that are right to about six digits are polished to the exact cycle beside them.
        Otherwise the error says which click misses, and gives a nearby cycle if there is one.

        Args:
            qubit: A model with two levels.
            mu: The oscillators, (K,), or (K, L) for L channels.
        """
        from trajsim.search.cycles.schemes import close_cycle

        as_system(qubit, "qubit").require_qubit("Scheme.from_mu")
        polished, states, family = close_cycle(Monitor(qubit, mu))
        return cls(qubit, polished, states, family=family)

    @classmethod
    def from_states(
        cls,
        system: System,
        states: States,
        *,
        tolerance: float | None = None,
        name: str = "custom",
        family: bool = False,
    ) -> Scheme:
        """The monitor that realises an ensemble, cyclic or not, with its stages in the order given.

        Each stage mixes the channels in an interferometer (`mixings`), adds oscillators (`mu`), and has a
        detector for each state that can follow (`on_click`). States that are realisable only to the digits
        given are moved to the exact ensemble beside them. Where several monitors would do, this is one:
        the cycle in the order given, if that is among them.

        Args:
            system: The model, with any number of levels.
            states: From 1 to 64 distinct pure states: names, kets or a qubit's Bloch vectors.
            tolerance: How far each ket may be moved. By default it is 5 × 10⁻ⁿ for states given to n
                significant digits, but at least 1e-6 and at most 1e-3.
            name: What tables and plots call the scheme.
            family: Whether to mark it as one member of a continuous family.

        Raises:
            InputError: If the ensemble is not realisable. The message names the state that fails.

        Examples:
            A thermal qubit, whose memory notes whether a photon was emitted or absorbed:

            >>> import trajsim as ts
            >>> thermal = ts.Qubit([[0, 0], [0, 0]], [[[0, 1], [0, 0]], [[0, 0], [0.5, 0]]])
            >>> scheme = ts.Scheme.from_states(thermal, ["ground", "excited"])
            >>> scheme.probabilities, scheme.C, scheme.mean_rate
            (array([0.8, 0.2]), 0.0, 0.25)
        """
        stages = realising_stages(as_system(system), states, tolerance)
        return cls.from_monitor(Monitor.from_stages(system, stages, name=name), family=family)

    @classmethod
    def from_monitor(cls, monitor: Monitor, *, family: bool = False) -> Scheme:
        """The stability analysis of a monitor that keeps the system within its targets to rounding."""
        if not isinstance(monitor, Monitor) or monitor.targets is None or monitor.durations.min() < np.inf:
            raise InputError("monitor must be a Monitor with a target in every stage, and without timers")
        scheme = cls.__new__(cls)
        scheme._set(**vars(monitor))
        scheme._analyse(family)
        return scheme

    def renamed(self, name: str) -> Scheme:
        """The same scheme under another name."""
        return self._with(name=name)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """(K, D): each generator's eigenvalue λe on the ensemble state, and then its others, λo."""
        return frozen(np.diagonal(self._in_frames.G, axis1=1, axis2=2))

    @cached_property
    def click_rates(self) -> np.ndarray:
        """The rate κ_k = 2 Re λe at which each state clicks, (K,)."""
        return frozen(self._in_frames.decay_rates[:, 0])

    @cached_property
    def transition_rates(self) -> np.ndarray:
        """(K, K). Entry [j, k] is the rate κ_jk of jumps from state j to state k."""
        leads_to = self._in_frames.following[..., None] == np.arange(self.stages)
        return frozen(np.einsum("jm,jmk->jk", np.abs(self._in_frames.J[..., 0, 0]) ** 2, leads_to))

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The long-run share of time in each state, (K,)."""
        if self.cyclic and self.click_rates.all():
            return frozen(1 / self.click_rates / (1 / self.click_rates).sum())
        return frozen(occupations(self.transition_rates))

    @cached_property
    def entropy(self) -> float:
        """The Shannon entropy of `probabilities`, in bits."""
        return shannon_entropy(self.probabilities)

    @cached_property
    def stable_stages(self) -> np.ndarray:
        """Whether Re λe is below every Re λo, so that a long wait ends in the ensemble state, (K,).

        Rates that are equal to rounding count as not stable.
        """
        others = self._in_frames.off_target.decay_rates.min(axis=1)
        return frozen(self.click_rates < others * (1 - _EQUAL_RATES))

    @cached_property
    def _log_C(self) -> float:
        """ln C, which is exactly 0 where C is 1 to rounding."""
        log_C = self._in_frames.off_target.log_factor()
        return log_C if log_C < -OPERATOR_ROUNDING else 0.0

    @cached_property
    def C(self) -> float:
        """The factor by which K clicks multiply the mean infidelity.

        For a qubit's cycle that is exact from the start. For other schemes it holds after many clicks.
        """
        return math.exp(self._log_C)

    @property
    def converges(self) -> bool:
        """Whether the scheme is mean-square stable: the mean infidelity tends to 0 from every start.

        It is if C < 1, unless some stage has a state off target that never clicks.
        """
        return bool(self._log_C < 0 and self._in_frames.off_target.decay_rates.all())

    @cached_property
    def R(self) -> float:
        """The paper's asymptotic rate: −ln C over the mean time for K clicks within the ensemble."""
        click_rate = float(self.probabilities @ self.click_rates)
        return abs(self._log_C) * click_rate / self.stages if click_rate else 0.0

    def R1(self, initial: State | Initial = "excited", stage: int = 0) -> float:
        """The paper's initial rate: −ln C over the exact mean time for the first K clicks.

        It is 0 if those clicks may never come.

        Args:
            initial: The state at the start.
            stage: The stage at the start.
        """
        stage = as_count(stage, "stage", 0, self.stages - 1)
        start = as_initial(initial, self.system)
        rho = density(start.kets @ self._frames[stage].conj(), start.weights)
        duration = self._in_frames.mean_duration(rho, stage, self.stages)
        return abs(self._log_C) / duration if math.isfinite(duration) else 0.0

    @cached_property
    def mean_rate(self) -> float:
        """The rate at which the mean infidelity decays in time, from the least favourable start."""
        return self._in_frames.off_target.slowest_decay() if self.converges else 0.0

    @cached_property
    def typical_rate(self) -> float:
        """The rate at which the mean logarithm of the infidelity falls: that of a typical trajectory.

        It is infinite if some click removes the infidelity altogether. With more than two levels it is the
        Lyapunov exponent of a random product of matrices, which has no closed form, and so is NaN.
        """
        if self.system.levels > 2:
            return math.nan
        # Near the target, a click multiplies the infidelity by |d/a|², and a wait τ by exp(−2 Re(λo − λe) τ).
        a, d = (np.abs(self._in_frames.J[..., level, level]) ** 2 for level in (0, 1))
        clicks = (a > SQUARED_ROUNDING * self.click_rates[:, None]) & (self.probabilities[:, None] > 0)
        if not d[clicks].all():
            return math.inf
        by_clicks = a * np.log(np.where(clicks, a, 1) / np.where(clicks, d, 1))
        by_waits = self._in_frames.decay_rates[:, 1] - self.click_rates
        rate = float(self.probabilities @ (by_waits + by_clicks.sum(axis=1)))
        return rate if abs(rate) > ROUNDING * (self.probabilities @ self.click_rates) else 0.0

    # The figures from here on are for qubits, where G = [[λe, g], [0, λo]] and J = [[a, b], [0, d]].

    def _require_cycle(self, what: str) -> None:
        self.system.require_qubit(what)
        if not self.cyclic:
            raise NotAvailableError(
                f"{what} is for cyclic schemes only, but this one branches or mixes its channels. "
                "C, R, R1 and mean_rate give its stability"
            )

    @cached_property
    def bloch(self) -> np.ndarray:
        """The states' Bloch vectors, (K, 3). For qubits only."""
        self.system.require_qubit("bloch")
        return frozen(ket_to_bloch(self.states))

    @cached_property
    def angles(self) -> np.ndarray:
        """Degrees (K,) from each Bloch vector to the steady state's, or NaN if that is zero. Qubits only."""
        self.system.require_qubit("angles")
        steady = self.system.steady_bloch
        centred = np.abs(steady).max() < ROUNDING
        return frozen(_degrees_between(self.bloch, steady) + (np.nan if centred else 0.0))

    @cached_property
    def total_angle(self) -> float:
        """The sum of the angles between successive Bloch vectors, in degrees. For a qubit's cycle only."""
        self._require_cycle("total_angle")
        return float(_degrees_between(self.bloch, np.roll(self.bloch, -1, axis=0)).sum())

    @cached_property
    def other_states(self) -> np.ndarray:
        """Each generator's other eigenstate v_o, (K, 2), with a real, non-negative excited amplitude.

        Where a generator is defective it is the stage's own state again. For qubits only.
        """
        self.system.require_qubit("other_states")
        G = self._in_frames.G
        vectors = np.stack([G[:, 0, 1], G[:, 1, 1] - G[:, 0, 0]], axis=1)
        vectors[~vectors.any(axis=1), 1] = 1
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return frozen(bloch_to_ket(ket_to_bloch(np.einsum("kij,kj->ki", self._frames, vectors))))

    @cached_property
    def overlaps(self) -> np.ndarray:
        """The paper's O_k = ⟨v_e|v_o⟩, (K,). For qubits only."""
        self.system.require_qubit("overlaps")
        return frozen((self.states.conj() * self.other_states).sum(axis=1))

    @cached_property
    def Q(self) -> np.ndarray:
        """The paper's coefficients: J_k takes eigenstate i to Σ_j Q[k, i, j] times the next eigenstate j.

        Index 0 is v_e and 1 is v_o. The shape is (K, 2, 2), or (K, L, 2, 2) if c was a list. An entry
        is NaN where the next generator is defective, and so has no eigenbasis. For a qubit's cycle only.
        """
        self._require_cycle("Q")
        J = self._in_frames.J
        other = np.einsum("kji,kj->ki", self._frames.conj(), self.other_states)
        x, y = np.roll(other, -1, axis=0).T[:, :, None]
        image = np.einsum("klij,kj->kli", J, other)
        defective = np.abs(y) < ROUNDING
        Q = np.zeros_like(J)
        Q[..., 0, 0] = J[..., 0, 0]
        Q[..., 1, 1] = np.where(defective, np.nan, image[..., 1] / np.where(defective, 1, y))
        Q[..., 1, 0] = image[..., 0] - Q[..., 1, 1] * x
        return frozen(Q.reshape(*self.mu.shape, 2, 2))

    @cached_property
    def B(self) -> np.ndarray:
        """The jump bounds |d|², shaped like `mu`. For qubits only.

        A click lowers the fidelity of a unit ket ψ if and only if ‖Jψ‖² < B.
        """
        self.system.require_qubit("B")
        return frozen(np.abs(self._in_frames.J[..., 1, 1]).reshape(self.mu.shape) ** 2)

    @cached_property
    def lambda_max(self) -> np.ndarray:
        """The largest click rate ‖Jψ‖² of any unit ket, shaped like `mu`. For qubits only."""
        self.system.require_qubit("lambda_max")
        return frozen(np.linalg.norm(self._in_frames.J, ord=2, axis=(2, 3)).reshape(self.mu.shape) ** 2)

    @cached_property
    def lambda_min(self) -> np.ndarray:
        """The smallest click rate ‖Jψ‖² of any unit ket, shaped like `mu`. For qubits only."""
        self.system.require_qubit("lambda_min")
        determinant = np.abs(self._in_frames.J[..., 0, 0]).reshape(self.mu.shape) ** 2 * self.B
        return frozen(determinant / np.where(self.lambda_max > 0, self.lambda_max, 1))

    @cached_property
    def stage_factors(self) -> np.ndarray:
        """The factor (K,) by which each stage, with its click, multiplies the mean infidelity.

        For a qubit's cycle only.
        """
        self._require_cycle("stage_factors")
        loss = self._in_frames.decay_rates[:, 1]
        return frozen(self.B.reshape(self.stages, -1).sum(axis=1) / np.where(loss > 0, loss, 1))

    def to_dict(self) -> dict[str, Any]:
        """Everything as JSON data. Complex is [re, im], what it lacks is null, and R1 starts in level 1."""
        data = {name: getattr(self, name, None) for name in _REPORTED}
        return to_json_data(data | {"R1": self.R1("level 1")})

    def _table(self) -> Table:
        stages = range(self.stages)
        columns = {
            "stage": [str(k) for k in stages],
            "mu": [self.setting_text(k) for k in stages],
            "state x, y, z" if self.system.levels == 2 else "state": [self.target_text(k) for k in stages],
            "probability": [f"{x:.6g}" for x in self.probabilities],
            "click rate": [f"{x:.6g}" for x in self.click_rates],
        }
        if self.cyclic and self.system.levels == 2:
            columns["factor"] = [f"{x:.6g}" for x in self.stage_factors]
        else:
            columns["rate to"] = [
                ", ".join(f"{k}: {row[k]:.6g}" for k in np.flatnonzero(row)) or "-"
                for row in self.transition_rates
            ]
        columns["stable"] = ["yes" if stable else "no" for stable in self.stable_stages]
        typical = "" if math.isnan(self.typical_rate) else f", typical_rate = {self.typical_rate:.6g}"
        rates = f"R = {self.R:.6g}, mean_rate = {self.mean_rate:.6g}{typical}"
        notes = [f"entropy = {self.entropy:.6g} bits, C = {self.C:.6g}, {rates}"]
        if not self.converges:
            cause = NEVER_CLICKS if self._log_C else "C = 1"
            notes.append(f"This scheme never converges: {cause}, so the mean infidelity does not tend to 0.")
        if self.family:
            notes.append("One member of a continuous family.")
        rows = list(zip(*columns.values(), strict=True))
        return Table(f"Scheme {self.name} ({self.system.label})", list(columns), rows, notes)


def _degrees_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), (a * b).sum(axis=-1)))
