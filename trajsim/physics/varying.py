"""The Wiring of a monitor whose system depends on time, for any values of the coefficients.

Its jump operators and Hamiltonians are affine in the coefficients' real and imaginary parts, and the rest of
a generator follows from G + G† = ΣJ†J. So a few constant systems are wired, and all others made from those.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.system import System
from trajsim.physics.operators import adjoint
from trajsim.physics.wiring import Wiring, wire


class VaryingWiring:
    """Wirings in the laboratory basis, as a function of m real *controls* x, which lie within about ±1.

    Each control is the real or the imaginary part of a coefficient, over that coefficient's size.

    Attributes:
        terms: The system's, which must be tabulated.
        period: Theirs, or infinity.
        base: The wiring at x = 0. All others have the same stages, channels and timers.
        in_jumps: (m,), whether the control belongs to a jump operator.
        jump_slopes: (m, S, C, D, D), the derivatives of the jump operators.
        energy_slopes: (m, S, D, D), those of the generators' anti-Hermitian parts.
    """

    def __init__(self, monitor: Monitor, imperfections: Imperfections) -> None:
        assert monitor.system.terms
        self.terms = terms = monitor.system.terms
        self.period = terms.period or math.inf
        controls = [
            (n, unit * (term.coefficient.size or 1.0))
            for n, term in enumerate(terms.varying)
            for unit in (1, 1j)[: 1 + term.coefficient.powers.imag.any().item()]
        ]
        self._term, self._unit = map(np.array, zip(*controls, strict=True))
        self.in_jumps = np.array([terms.varying[n].channel is not None for n in self._term])

        def wired(term: int, value: complex) -> Wiring:
            H, c = terms.operators(np.eye(len(terms.varying))[term] * value)
            return wire(monitor._with(system=System((H + adjoint(H)) / 2, c)), imperfections, ever_lit=True)

        self.base, others = wired(0, 0), [wired(*control) for control in controls]
        self.jump_slopes = np.array([other.jumps - self.base.jumps for other in others])
        self.energy_slopes = _energy(np.array([other.generators - self.base.generators for other in others]))

    def controls(self, values: np.ndarray) -> np.ndarray:
        """(..., m), from the coefficients (..., n)."""
        return (values[..., self._term] / self._unit).real + 0.0

    def controls_at(self, times: np.ndarray) -> np.ndarray:
        """(..., m), at times within the first period."""
        return self.controls(self.terms.values(times))

    def operators(self, controls: np.ndarray, stages: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The generators (..., S, D, D) and the jumps (..., S, C, D, D) for controls (..., m)."""
        jumps = self.base.jumps[stages] + np.tensordot(controls, self.jump_slopes[:, stages], 1)
        change = np.tensordot(controls, self.energy_slopes[:, stages], 1)
        stacked = jumps.reshape(*jumps.shape[:-3], -1, jumps.shape[-1])
        return _energy(self.base.generators[stages]) + change + adjoint(stacked) @ stacked / 2, jumps

    def wiring(self, controls: np.ndarray) -> Wiring:
        """For controls (m,)."""
        generators, jumps = self.operators(controls)
        return replace(self.base, generators=generators, jumps=jumps)

    @cached_property
    def generic(self) -> Wiring:
        """At controls in which nothing cancels, so that it has every event that is ever possible."""
        return self.wiring(np.sqrt(np.linspace(0.6, 0.9, len(self._term))))

    @cached_property
    def _pairs(self) -> np.ndarray:
        """(2, Q), the pairs of controls whose products enter the master equation."""
        return np.array(np.nonzero(np.triu(np.outer(self.in_jumps, self.in_jumps))))

    def monomials(self, times: np.ndarray | float) -> np.ndarray:
        """(..., 1 + m + Q): 1, the controls, and those products, at times within the first period."""
        if isinstance(times, float):
            x = self.controls(np.array([term.coefficient.value(times) for term in self.terms.varying]))
            return np.concatenate([[1], x, x[self._pairs[0]] * x[self._pairs[1]]])
        x = self.controls_at(times)
        return np.concatenate([np.ones_like(x[..., :1]), x, x[..., self._pairs].prod(axis=-2)], axis=-1)

    @cached_property
    def samples(self) -> list[Wiring]:
        """The few wirings that determine whatever is linear in H and quadratic in the jump operators."""
        axes = np.eye(len(self._term))
        pairs = [axes[a] + axes[b] if a != b else -axes[a] for a, b in self._pairs.T]
        return [self.wiring(controls) for controls in (0 * axes[0], *axes, *pairs)]

    def expand(self, matrices: list[Any]) -> list[Any]:
        """The factor of each of the `monomials` in such a matrix, given its values at the `samples`."""
        changes = [matrix - matrices[0] for matrix in matrices[1:]]
        ups, products = changes[: len(self._term)], changes[len(self._term) :]
        slopes = list(ups)
        for n, (a, b) in enumerate(self._pairs.T):
            if a == b:
                slopes[a], products[n] = (ups[a] - products[n]) / 2, (ups[a] + products[n]) / 2
            else:
                products[n] = products[n] - ups[a] - ups[b]
        return [matrices[0], *slopes, *products]

    def cuts(self, end: float) -> np.ndarray:
        """0, `end`, and the times between at which a coefficient is not smooth, within one period."""
        cuts = np.concatenate([term.coefficient.cuts() for term in self.terms.varying])
        return np.union1d([0, end], cuts.clip(0, end))

    def is_flat(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Whether nothing changes within each of these intervals, which hold no cut."""
        return np.all([term.coefficient.is_flat((starts + stops) / 2) for term in self.terms.varying], axis=0)


def _energy(generators: np.ndarray) -> np.ndarray:
    """The anti-Hermitian parts."""
    return (generators - adjoint(generators)) / 2
