"""The model: a Hamiltonian and jump operators, on 2 to 64 levels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from trajsim.errors import InputError
from trajsim.inputs import arrays
from trajsim.inputs.arrays import RATE_LIMIT, Operator, Operators, largest, shape_of, shown
from trajsim.inputs.dims import Dims, shared_dims
from trajsim.inputs.isolation import Immutable, frozen
from trajsim.inputs.tolerances import RECOMPUTED, ROUNDING
from trajsim.physics.model.precise import BlochEquation, bloch_equation
from trajsim.physics.model.terms import Terms, has_terms, read_terms
from trajsim.physics.operators import density, eigenmixture, mixture, shannon_entropy, steady_density
from trajsim.tables import Table, Tabular, to_json_data

# Level splittings this far above the fastest decay are taken for a sign of the laboratory frame. An optical
# transition has 1e7 or more, and a microwave qubit 1e5 or more.
_LABORATORY_RATIO = 1e5


class NotAvailableError(InputError, AttributeError):
    """An attribute that this object cannot have. As an AttributeError, it lets `hasattr` answer False."""


class _ConstantOnly:
    """An attribute that only a constant system sets, so that no part of H or c can pass for the whole."""

    def __get__(self, system: System | None, owner: type) -> np.ndarray:
        if system is None:
            return cast(np.ndarray, self)
        raise NotAvailableError(
            "this needs a constant system, as schemes, floors, rates and steady states do, but H or c "
            "depends on time. system.at(t) is the constant system of one instant"
        )


class System(Immutable, Tabular):
    """An open quantum system of D = 2 to 64 levels, given by its master equation:

        dρ/dt = −i[H, ρ] + Σ_l (c_l ρ c_l† − {c_l† c_l, ρ}/2)

    A matrix may be an array, nested lists, a SciPy sparse matrix or a QuTiP `Qobj`, tensor products
    included, whose `dims` must then agree. With two levels a System does all that a `Qubit` does.

    Args:
        H: The Hermitian Hamiltonian (D, D), in angular frequency (ħ = 1), or a list of its terms. A term
            `[H1, f]` stands for f(t)·H1, where f is a function or a pair (times, values). Or a `QobjEvo`.
        c: One jump operator (D, D), a list with one for each of L monitored channels, or None for no
            decay. Each includes the square root of its rate, and may depend on time as H does.
        period: The time after which all coefficients repeat. They are read from t = 0 up to it.

    Attributes:
        H: The Hamiltonian, (D, D). Where it depends on time, ask `at` for this and the next two.
        c: The jump operators as they were given, (D, D) or (L, D, D).
        operators: The jump operators, always (L, D, D). Without decay this holds one zero matrix.
        levels: The dimension D.
        outline: `c`. If that depends on time, the sum of the absolute values of its terms' operators.
        terms: The terms that depend on time beside the constant parts, or None if there are none.
        period: As it was given, or None if nothing depends on time.
        epsilon: The Rabi frequency over `gamma` if `resonance_fluorescence` made this, and otherwise None.
        gamma: Likewise its decay rate.
        detuning: Likewise its detuning.

    Examples:
        A ladder of three levels, pumped from the bottom to the top:

        >>> import numpy as np, trajsim as ts
        >>> down, pump = np.diag([1.0, 1.0], k=1), np.diag([0.5], k=-2)
        >>> ladder = ts.System(np.zeros((3, 3)), [down, pump])
        >>> ladder.levels, ladder.steady_state.diagonal().real.round(3)
        (3, array([0.667, 0.167, 0.167]))
    """

    H = _ConstantOnly()
    c = _ConstantOnly()
    operators = _ConstantOnly()
    levels: int
    period: float | None = None
    terms: Terms | None = None
    outline: np.ndarray
    epsilon: float | None = None
    gamma: float | None = None
    detuning: float | None = None
    _dims: Dims = ()
    _two_levels_only = False

    def __init__(self, H: Operator, c: Operators | None = None, period: float | None = None) -> None:
        if period is not None:
            period = arrays.as_between(period, "period", 1 / RATE_LIMIT, RATE_LIMIT)
        if has_terms(H) or has_terms(c):
            self._set_terms(*read_terms(H, c, period))
        else:
            self._set_operators(H, c)
        self._set(_dims=shared_dims((), {"H": H, "c": c}))

    def _set_terms(self, terms: Terms, single: bool) -> None:
        if not terms.varying:
            return self._set_operators(terms.H, terms.c[0] if single else terms.c)
        if self._two_levels_only and len(terms.H) != 2:
            raise InputError(f"H must be 2x2 for a Qubit, but has {len(terms.H)} levels. Use System(H, c)")
        outline = abs(terms.c)
        for term in terms.varying:
            if term.channel is not None:
                outline[term.channel] += abs(term.operator)
        self._set(terms=terms.tabulated(terms.period) if terms.period else terms, period=terms.period)
        self._set(outline=outline[0] if single else outline, levels=len(terms.H))

    def _set_operators(self, H: Operator, c: Operators | None) -> None:
        matrix = _as_square(H, c)
        levels = len(matrix)
        if self._two_levels_only and levels != 2:
            raise InputError(f"H must be a 2x2 matrix for a Qubit, but has {levels} levels. Use System(H, c)")
        operators = arrays.as_operators(c, "c", levels)
        if not len(operators):
            operators = np.zeros((1, levels, levels), dtype=complex)
        _check_rates(largest(matrix), largest(operators))
        hermitian = arrays.as_hermitian(matrix, RECOMPUTED, largest(operators) ** 2)
        if hermitian is None:
            raise InputError(
                f"H must be Hermitian, but got {shown(matrix)}. "
                "Give the Hamiltonian alone, and the decay in c"
            )
        given = operators[0] if len(shape_of(c)) == 2 else operators
        self._set(H=hermitian, c=given, operators=operators, outline=given, levels=levels)

    @property
    def channels(self) -> int:
        """L, the number of jump operators."""
        return self.outline.size // self.levels**2

    def at(self, time: float) -> System:
        """The constant system that this one is at a time."""
        if not self.terms:
            return self
        H, c = self.terms.at(arrays.as_real(time, "time"))
        return type(self)(H, c.reshape(self.outline.shape))._with(_dims=self._dims)

    def tabulated(self, end: float) -> System:
        """The same from t = 0 to `end`, with tables of numbers in place of any functions."""
        return self._with(terms=self.terms.tabulated(end)) if self.terms else self

    def with_dims_of(self, values: Mapping[str, Any]) -> System:
        """The system, once it knows the `dims` of any Qobj among these named values. Refuses wrong ones."""
        dims = shared_dims(self._dims, values)
        return self if dims == self._dims else self._with(_dims=dims)

    def with_channels(self, operators: Sequence[np.ndarray]) -> System:
        """The system with further jump operators."""
        return System(self.H, [*self.operators, *operators]) if len(operators) else self

    @property
    def label(self) -> str:
        """A few words on the model, for titles and messages."""
        if self.epsilon is None:
            channels = f"{self.channels} channel{'s' * (self.channels > 1)}"
            if self.terms:
                channels += f", period {self.period:.12g}" if self.period else ", depends on time"
            return channels if self.levels == 2 else f"{self.levels} levels, {channels}"
        label = f"resonance fluorescence, eps = {self.epsilon:.12g}, gamma = {self.gamma:.12g}"
        return label + (f", detuning = {self.detuning:.12g}" if self.detuning else "")

    @property
    def _subject(self) -> str:
        return f"the {'qubit' if self.levels == 2 else 'system'} ({self.label})"

    @cached_property
    def frame_advice(self) -> str:
        """If H looks like that of the laboratory frame, advice to end an error with. Otherwise empty."""
        if self.terms:
            return ""
        splitting, decay = np.ptp(self.H.diagonal().real), largest(self.operators) ** 2
        coupling = largest(np.triu(self.H, 1))
        if not 0 < _LABORATORY_RATIO * max(decay, coupling) < splitting:
            return ""
        return (
            f"The levels of H lie {splitting:.3g} apart, {splitting / max(decay, coupling):.3g} times its "
            "couplings and decay rates, as in the laboratory frame. Give H in the frame that rotates with "
            "the drive, where only detunings remain"
        )

    def require_qubit(self, what: str) -> None:
        """Refuse `what`, which rests on the Bloch sphere, unless there are two levels."""
        if self.levels != 2:
            raise NotAvailableError(f"{what} is for qubits only, but this system has {self.levels} levels")

    @cached_property
    def equation(self) -> BlochEquation:
        """The Bloch equation in high precision. For qubits only."""
        self.require_qubit("the Bloch equation")
        return bloch_equation(self.H, self.operators)

    @cached_property
    def A(self) -> np.ndarray:
        """The matrix (3, 3) of the Bloch equation dr/dt = A r + b. For qubits only."""
        return frozen(self.equation.A.astype(float) + 0.0)

    @cached_property
    def b(self) -> np.ndarray:
        """The constant term (3,) of the Bloch equation. For qubits only."""
        return frozen(self.equation.b.astype(float) + 0.0)

    @cached_property
    def _steady_density(self) -> np.ndarray | None:
        return steady_density(self.H, self.operators)

    @property
    def has_steady_state(self) -> bool:
        """Whether the master equation has exactly one steady state."""
        if self.terms:
            return False
        return (self.equation.steady if self.levels == 2 else self._steady_density) is not None

    def _unique(self, steady: np.ndarray | None) -> np.ndarray:
        if steady is None:
            cause = "its Bloch vector" if self.levels == 2 else "its initial state"
            advice = "Add a decay channel to c, or a term to H that does not commute with c"
            raise NotAvailableError(
                f"{self._subject} has no unique steady state: part of {cause} never decays. "
                + (self.frame_advice or advice)
            )
        return steady

    @property
    def precise_steady_bloch(self) -> np.ndarray:
        """`steady_bloch` in the precision of `equation`."""
        return frozen(self._unique(self.equation.steady))

    @cached_property
    def steady_bloch(self) -> np.ndarray:
        """The Bloch vector (3,) of the steady state. For qubits only."""
        return frozen(self.precise_steady_bloch.astype(float) + 0.0)

    @property
    def steady_mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """The steady state's eigenstates (n, D) and their weights (n,), likeliest first.

        A qubit's weights have full relative precision. With more levels, those below 1e-14 are left out.
        """
        if self.levels == 2:
            return mixture(self.steady_bloch, float(self.equation.minor))
        return eigenmixture(self._unique(self._steady_density), ROUNDING)

    @cached_property
    def steady_state(self) -> np.ndarray:
        """The steady density matrix, (D, D)."""
        return frozen(density(*self.steady_mixture))

    @cached_property
    def entropy(self) -> float:
        """The von Neumann entropy of the steady state in bits: no ensemble's entropy is lower."""
        return shannon_entropy(self.steady_mixture[1])

    def require_mixed(self) -> None:
        """Refuse a model that has no ensembles to look for."""
        if len(self.steady_mixture[1]) > 1:
            return
        where = ""
        if self.levels == 2:
            where = f" (Bloch vector {shown(self.steady_bloch.round(6))}, mixed by less than 1e-26)"
        raise InputError(
            f"{self._subject} has a pure steady state{where}, so it stops jumping and has no schemes. "
            + (self.frame_advice or "Drive it harder, or simulate a Monitor")
        )

    @property
    def steady_note(self) -> str:
        """A sentence on the steady state, to print under a table."""
        if not self.has_steady_state:
            return "No unique steady state."
        if self.levels == 2:
            where = f"Bloch vector ({', '.join(f'{x:.6g}' for x in self.steady_bloch)}), "
        else:
            where = f"purity {(self.steady_mixture[1] ** 2).sum():.6g}, "
        return f"Steady state: {where}entropy {self.entropy:.6g} bits."

    def to_dict(self) -> dict[str, Any]:
        """The model and what follows from it as JSON data. Complex is [re, im], and what it lacks is null."""
        given = ("levels", "epsilon", "gamma", "detuning", "H", "c")
        derived = ("A", "b", "steady_state", "steady_bloch", "entropy")
        return to_json_data({name: getattr(self, name, None) for name in given + derived})

    def _table(self) -> Table:
        if self.terms:
            rows = [[term.name, f"{largest(term.operator):.6g}"] for term in self.terms.varying]
            return Table(f"System ({self.label})", ["term that depends on time", "largest entry"], rows)
        if self.levels == 2:
            title, header = "Qubit", ["d/dt", " x", " y", " z", " 1"]
            rows = [["xyz"[i], *(f"{x: .6g}" for x in (*self.A[i], self.b[i]))] for i in range(3)]
        else:
            title, header = "System", ["level", "energy", "decay rate", "steady population"]
            decay = (np.abs(self.operators) ** 2).sum(axis=(0, 1))
            steady = self.steady_state.diagonal().real.round(14) if self.has_steady_state else decay * np.nan
            columns = np.array([self.H.diagonal().real, decay, steady]).T + 0.0
            rows = [[str(n), *(f"{x:.6g}".replace("nan", "-") for x in row)] for n, row in enumerate(columns)]
        return Table(f"{title} ({self.label})", header, rows, [self.steady_note])


def as_system(value: object, name: str = "system") -> System:
    """Check that an argument is a model."""
    if not isinstance(value, System):
        raise InputError(
            f"{name} must come from System(H, c), Qubit(H, c) or resonance_fluorescence(epsilon), "
            f"but got {shown(value)}"
        )
    return value


def system_or_qubit(system: object, qubit: object) -> System:
    """The model of a function that takes it under either of these names."""
    if system is not None and qubit is not None:
        raise InputError("system and qubit are two names of one argument. Give only one")
    return as_system(system) if qubit is None else as_system(qubit, "qubit")


def _as_square(H: object, c: object) -> np.ndarray:
    """H as a square matrix. What QuTiP's solvers also take in its place is refused by name."""
    H = arrays.summed(H, "H")
    shape = shape_of(H)
    if len(shape) == 3 and shape[1] == shape[2]:
        raise InputError(f"H is an array of {shape[0]} matrices, but must be one. Give their sum")
    if not getattr(H, "issuper", False):  # `as_array` refuses a superoperator as such
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
            found = f"shape {shape}: " * bool(shape) + shown(H)
            raise InputError(f"H must be a square matrix of numbers, 2x2 or larger, but got {found}")
        arrays.require_few_levels(shape[0], "H")
    matrix = arrays.as_array(H, "H", "a square matrix of numbers")
    root = math.isqrt(len(matrix))
    # A Liouvillian conserves the trace: its rows for the populations add up to zero.
    conserves = root**2 == len(matrix) and largest(matrix[:: root + 1].sum(0)) < RECOMPUTED * largest(matrix)
    if conserves and (shape_of(c)[-1:] == (root,) or arrays.as_hermitian(matrix, RECOMPUTED, 0) is None):
        raise InputError(
            f"H is {len(matrix)}x{len(matrix)} and looks like the Liouvillian of {root} levels, which does "
            "not say what is detected. Give the Hamiltonian and the jump operators that it was built from"
        )
    return matrix


def _check_rates(frequency: float, amplitude: float) -> None:
    """Refuse entries of H, or of c, that put a rate more than a factor 10 beyond RATE_LIMIT."""
    for name, size, power in (("H", frequency, 1), ("c", amplitude, 1 / 2)):
        # A tiny H is harmless beside a decay of ordinary size.
        too_small = 0 < size < (0.1 / RATE_LIMIT) ** power and (name == "c" or not amplitude)
        if too_small or size > (10 * RATE_LIMIT) ** power:
            raise InputError(
                f"{name} has entries of size {size:.3g}, but rates must lie between {1 / RATE_LIMIT:g} and "
                f"{RATE_LIMIT:g}. Choose another unit of time"
            )
