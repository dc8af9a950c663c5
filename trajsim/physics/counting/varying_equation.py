"""The ClickEquation of a system that depends on time, solved by SciPy from the smooth coefficients.

It knows nothing of the sampler's slices, so a comparison also sees their error.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count, pairwise

import numpy as np
from scipy import integrate, sparse

from trajsim.physics.counting import equation as constant
from trajsim.physics.counting.equation import ClickEquation, Propagator, Start, toeplitz
from trajsim.physics.exact.propagators import ENTRY_SECONDS, Budget, NoPrediction
from trajsim.physics.operators import Sparse
from trajsim.physics.varying import VaryingWiring
from trajsim.physics.wiring import SAME_TIME

# The solver's relative tolerance. A long series for a timer has a far larger error of its own.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-11, 1e-8
_MANY_TERMS, _MOST_TERMS = 40, 128  # of that series
_CALL_SECONDS = 3e-5  # of one derivative, whatever its size
_PIECES = 8  # of the coefficients' tables between two fresh starts, so that no step can pass over a pulse
_DENSE = 64  # unknowns, up to which matrices are dense, and a period's propagator is worth finding
_STIFF, _MOST_IMPLICIT = 200, 600  # the ‖A‖t and the unknowns at which an implicit method is better


class VaryingEquation(ClickEquation):
    """The matrices that it inherits are those of one instant. Its own are sums over the model's monomials.

    The time since a pulse began, in a `Start`, is also the laboratory's time.

    Attributes:
        parts: For each monomial, its factor in 𝓛₀ and in each 𝒥_m.
    """

    def __init__(self, model: VaryingWiring, terms: np.ndarray) -> None:
        super().__init__(model.generic, terms)
        self.model, self.terms, size = model, terms, len(self.trace)
        self.tolerance = _TOLERANCE if terms.max() < _MANY_TERMS else _LOOSE_TOLERANCE
        each = (ClickEquation(wiring, terms) for wiring in model.samples)
        stacks = model.expand([sparse.vstack([one.silent, *one.clicks], format="csr") for one in each])
        self.parts = [[stack[n : n + size] for n in range(0, stack.shape[0], size)] for stack in stacks]

    def _propagator(self, factors: np.ndarray, start: Start, times: np.ndarray, haste: float) -> Propagator:
        (rho, stage, since), (copies, terms, _) = start, factors.shape
        pulsed = self.has_pulse(rho)
        if pulsed and self.wiring.shared_timeouts(stage, since + times[-1]) is None:
            raise NoPrediction("the monitor's timers run out too often in step")
        mixings = [sparse.block_diag(each) for each in np.moveaxis(toeplitz(factors), -1, 0)]
        identity = sparse.eye_array(copies * terms)
        matrices = [sum(map(sparse.kron, [identity, *mixings[1:]], part)) for part in self.parts]
        matrices[0] = matrices[0] + sparse.kron(mixings[0], sparse.eye_array(len(rho)))
        solver = _Solver(self, matrices, Budget(Budget().left / haste))
        if not pulsed and times[-1] > 3 * self.model.period and terms * len(rho) <= _DENSE:
            return solver.by_periods
        return solver.states

    @cached_property
    def steady(self) -> np.ndarray:
        """The state that repeats, at the start of a period."""
        period, kept = self.model.period, np.flatnonzero(~self.is_pulse)
        if period == math.inf or (self.wiring.has_timer.any() and not self.terms.any()):
            raise NoPrediction("the model depends on time, and has no state that repeats with its period")
        solver = _Solver(self, [sum(part[1:], part[0])[kept][:, kept] for part in self.parts], Budget())
        identity = np.eye(len(kept))
        change = next(solver.states(identity, 0.0, np.array([period]))) - identity
        equations, unit_trace = np.vstack([self.trace[kept], change]), np.eye(1, len(kept) + 1)[0]
        solution, _, rank, _ = np.linalg.lstsq(equations, unit_trace, 100 * self.tolerance)
        if rank < len(kept):
            raise NoPrediction("the model has no unique state that repeats with its period")
        return np.bincount(kept, solution, len(self.trace))


def varying_equations(model: VaryingWiring) -> list[VaryingEquation]:
    """The equation and, if timers that clicks start make that approximate, a rougher one."""
    if not model.generic.clicks_start_timers:
        return [VaryingEquation(model, np.zeros(model.base.stages, int))]
    terms = constant.series_terms(model.generic)[0].clip(max=_MOST_TERMS)
    return [VaryingEquation(model, (share * terms).astype(int)) for share in (1, constant.ROUGHER)]


class _Solver:
    """dy/dt = A(t)·y, where A has these factors of the model's monomials."""

    def __init__(self, equation: VaryingEquation, matrices: list[Sparse], budget: Budget) -> None:
        model = equation.model
        self.tolerances = {"rtol": equation.tolerance, "atol": equation.tolerance / 100}
        self.model, self.budget, self.size = model, budget, matrices[0].shape[0]
        self.period, self.norms = model.period, [abs(m).sum(axis=0).max() for m in matrices]
        stack = sparse.vstack(matrices, format="csr")
        self.stack = stack.toarray() if self.size <= _DENSE else stack
        self.entries = stack.nnz + 10 * self.size

    def _stretches(self, start: float, stop: float) -> Iterator[tuple[float, float, float]]:
        """Of smooth coefficients: the start of the period, and the times since then at both ends."""
        span, repeats = (self.period, True) if self.period < math.inf else (stop, False)
        edges = np.union1d(self.model.cuts(span), self.model.terms.edges(span)[::_PIECES])
        for origin in count(start // span * span, span) if repeats else [0.0]:
            if origin >= stop:
                return
            for first, last in pairwise(np.unique(edges.clip(start - origin, stop - origin))):
                yield origin, first, last

    def _solver(self, state: np.ndarray, first: float, last: float) -> integrate.OdeSolver:
        inside = first + 2 * SAME_TIME * first
        seconds = _CALL_SECONDS + ENTRY_SECONDS * self.entries * (state.size // self.size)

        def weights(time: float) -> np.ndarray:
            return self.model.monomials(float(max(time, inside)))  # a jump at the start has happened

        middle = weights((first + last) / 2)

        def derivative(time: float, y: np.ndarray) -> np.ndarray:
            self.budget.spend(seconds, "the equation that depends on time")
            return weights(time) @ (self.stack @ y.reshape(self.size, -1)).reshape(len(middle), -1)

        def jacobian(time: float, y: np.ndarray) -> np.ndarray:
            matrices = sparse.csr_array(self.stack).toarray().reshape(-1, y.size, y.size)
            return np.tensordot(weights(time), matrices, 1)

        stiff = abs(middle) @ self.norms * (last - first) > _STIFF
        if stiff and state.size == self.size <= _MOST_IMPLICIT and np.isrealobj(state):
            return integrate.LSODA(derivative, first, state.ravel(), last, **self.tolerances, jac=jacobian)
        return integrate.DOP853(derivative, first, state.ravel(), last, **self.tolerances)

    def states(self, state: np.ndarray, start: float, times: np.ndarray) -> Iterator[np.ndarray]:
        """A Propagator. The state holds the N unknowns, or has k columns of them."""
        times = start + times
        done = int(np.searchsorted(times, start, "right"))
        yield from [state] * done
        for origin, first, last in self._stretches(start, times[-1]) if done < len(times) else []:
            solver = self._solver(state, first, last)
            while solver.status == "running":
                if message := solver.step():
                    raise NoPrediction(f"SciPy's solver gave up ({message})")
                if (due := int(np.searchsorted(times, origin + solver.t))) > done:
                    yield from solver.dense_output()(times[done:due] - origin).T.reshape(-1, *state.shape)
                    done = due
            state = solver.y.reshape(state.shape)
        yield from [state] * (len(times) - done)

    def by_periods(self, state: np.ndarray, start: float, times: np.ndarray) -> Iterator[np.ndarray]:
        """A Propagator for long times, from the matrices that take each of R states through one period."""
        (periods, phases), size = np.divmod(times, self.period), state[0].size
        phases, which = np.unique(np.append(phases, self.period), return_inverse=True)
        identities = np.tile(np.eye(size, dtype=state.dtype), (len(state), 1, 1))
        within = list(self.states(identities, start % self.period, phases))
        columns = state.reshape(-1, size, 1)
        for passed, phase in zip(np.diff(periods, prepend=0).astype(int), which, strict=False):
            columns = np.linalg.matrix_power(within[-1], passed) @ columns
            yield (within[phase] @ columns).reshape(state.shape)
