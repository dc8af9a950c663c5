"""H and c as sums of operators with coefficients that depend on time, read from QuTiP's list form."""

import inspect
import numbers
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from trajsim.errors import InputError
from trajsim.inputs import arrays
from trajsim.inputs.arrays import is_list, largest, shape_of, shown
from trajsim.inputs.tolerances import OPERATOR_ROUNDING, TYPED
from trajsim.physics.model.coefficients import Coefficient, from_samples, quadrature
from trajsim.physics.model.tabulating import tabulate, value_at
from trajsim.physics.operators import adjoint


class Term(NamedTuple):
    """coefficient(t)·operator, which is added to H or else to one channel of c."""

    name: str  # its place in what was given, for messages
    channel: int | None
    operator: np.ndarray
    coefficient: Any  # a Coefficient, or a function that is yet to be tabulated


@dataclass(frozen=True, eq=False)
class Terms:
    """The constant parts H (D, D) and c (L, D, D) of a system, its n other terms, and any period."""

    H: np.ndarray
    c: np.ndarray
    varying: tuple[Term, ...]
    period: float | None

    def operators(self, values: Any) -> tuple[np.ndarray, np.ndarray]:
        """H and c, given a value for each coefficient."""
        H, c = self.H.copy(), self.c.copy()
        for term, value in zip(self.varying, values, strict=True):
            (H if term.channel is None else c[term.channel])[:] += value * term.operator
        return H, c

    def values(self, times: np.ndarray) -> np.ndarray:
        """(..., n), the tabulated coefficients within the first period. At a jump, just before it."""
        return np.stack([term.coefficient(times) for term in self.varying], axis=-1)

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """H and c at one time."""
        time, values = time % self.period if self.period else time, []
        for name, _, _, coefficient in self.varying:
            if isinstance(coefficient, Coefficient):
                _require_cover(coefficient, time, time, name)
                coefficient = partial(coefficient, side="right")
            values.append(value_at(coefficient, time, f"the coefficient of {name}"))
        return self.operators(values)

    def edges(self, end: float) -> np.ndarray:
        """The times from 0 to `end` between which every coefficient is one polynomial."""
        return np.unique(
            np.concatenate([[0, end], *(t.coefficient.edges.clip(0, end) for t in self.varying)])
        )

    def tabulated(self, end: float) -> "Terms":
        """The same with numbers in place of functions, up to `end` or for one period, and checked."""
        end, varying, tables = self.period or end, [], {}
        for term in self.varying:
            if not isinstance(given := term.coefficient, Coefficient):
                if id(given) not in tables:
                    tables[id(given)] = tabulate(given, end or 1.0, f"the coefficient of {term.name}")
                term = term._replace(coefficient=tables[id(given)])
            _require_cover(term.coefficient, 0, end, term.name)
            varying.append(term)
        terms = replace(self, varying=tuple(varying))
        terms._require_hermitian(np.append(0, quadrature(terms.edges(end))[0]))
        return terms

    def _require_hermitian(self, times: np.ndarray) -> None:
        """H − H† is linear in the coefficients' real and imaginary parts, so few numbers give its size."""
        own = [term for term in self.varying if term.channel is None]
        parts = np.array([self.H, *(unit * term.operator for term in own for unit in (1, 1j))])
        values = [part(term.coefficient(times)) for term in own for part in (np.real, np.imag)]
        factor = np.linalg.qr((parts - adjoint(parts)).view(float).reshape(len(parts), -1).T, mode="r")
        excess = np.linalg.norm(np.dot(factor, [np.ones(len(times)), *values]), axis=0)
        size = sum(term.coefficient.size * largest(term.operator) for term in own)
        if excess.max() > TYPED * size + OPERATOR_ROUNDING * largest(self.H):
            raise InputError(
                f"H must be Hermitian, but at t = {times[excess.argmax()]:g} it differs from its adjoint by "
                f"{excess.max():.3g}. A term [A, f] needs a Hermitian A and a real f, or else a partner "
                "[A.dag(), conj(f)]"
            )


def _require_cover(coefficient: Coefficient, start: float, end: float, name: str) -> None:
    first, last = coefficient.edges[[0, -1]]
    if max(first - start, end - last) > OPERATOR_ROUNDING * (last - first):
        raise InputError(
            f"the samples of the coefficient of {name} run from t = {first:g} to {last:g}, and so do not "
            f"cover {start:g} to {end:g}. Add samples, or end earlier. To hold a last value, give its time "
            "twice and then the end"
        )


def _is_term(value: Any, alone: bool) -> bool:
    """Whether this is [operator, coefficient]. Where it stands `alone`, it could also be two operators."""
    if not (is_list(value) and len(value) == 2 and len(shape := shape_of(value[0])) == 2):
        return False
    if arrays.varies_in_time(value[0]) or hasattr(value[1], "full") or hasattr(value[1], "to_list"):
        return False
    other = shape_of(value[1])
    if len(other) == 2 and other[0] == 2 and (other != shape or (is_list(value[1]) and not alone)):
        return True
    return len(other) < 2


def _summands(value: Any, name: str, alone: bool = True) -> Iterator[tuple[str, Any, Any]]:
    """The name, the operator and the coefficient of each term of a sum."""
    if hasattr(value, "to_list"):  # a QobjEvo
        value = value.to_list()
    if _is_term(value, alone):
        yield name, value[0], _as_coefficient(value[1], f"the coefficient of {name}")
    elif is_list(value) and (len(shape_of(value)) > 2 or arrays.varies_in_time(value)):
        for index, item in enumerate(value):
            yield from _summands(item, f"{name}[{index}]", alone=False)
    elif arrays.varies_in_time(value):
        raise InputError(
            f"{name} is a function, but must be operators that each have a coefficient, as in "
            "[H0, [H1, f]], where f(t) is a number"
        )
    else:
        yield name, value, 1


def _as_coefficient(value: Any, name: str) -> Any:
    if isinstance(arrays.scalar(value), numbers.Number):
        return arrays.as_array(value, name, "a number").item()
    if callable(value):
        return _of_time_alone(value)
    if len(shape_of(value)) == 2:
        return from_samples(value[0], value[1], name)
    advice = (
        "Wrap the list in a QobjEvo to use a string" if isinstance(value, str) else "Samples need their times"
    )
    raise InputError(
        f"{name} must be a function of t or a pair (times, values), but got {shown(value)}. {advice}"
    )


def _of_time_alone(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """QuTiP also takes f(t, args)."""
    with suppress(TypeError, ValueError):  # some built-in functions have no signature
        further = list(inspect.signature(function).parameters.values())[1:]
        if [parameter.name for parameter in further] == ["args"]:
            (args,) = further
            if args.default is args.empty and args.kind != args.VAR_POSITIONAL:
                return partial(_no_args, function)
    return function


def _no_args(function: Callable[..., Any], time: Any) -> Any:
    return function(time, {})


def has_terms(value: Any, alone: bool = True) -> bool:
    """Whether H or c is given with coefficients."""
    if not is_list(value):
        return arrays.varies_in_time(value)
    return _is_term(value, alone) or any(has_terms(item, alone=False) for item in value)


def read_terms(H: Any, c: Any, period: float | None) -> tuple[Terms, bool]:
    """The terms of H and of each channel, and whether c is one operator as opposed to a list of them."""
    single = not (c is None or shape_of(c) == (0,)) and (
        _is_term(c, alone=True) or not (len(shape_of(c)) > 2 or (is_list(c) and arrays.varies_in_time(c)))
    )
    found: list[tuple[int | None, str, Any, Any]] = [(None, *term) for term in _summands(H, "H")]
    channels = [c] if single else [] if c is None else list(c)
    for index, channel in enumerate(channels):
        found += [
            (index, *term) for term in _summands(channel, "c" if single else f"c[{index}]", alone=False)
        ]
    levels = max((2, *shape_of(found[0][2])[-1:]))
    arrays.require_few_levels(levels, "H")
    constant, varying = np.zeros((1 + max(len(channels), 1), levels, levels), complex), []
    for channel, name, given, coefficient in found:
        operator = arrays.as_operator(given, name, levels)
        if callable(coefficient):
            varying.append(Term(name, channel, operator, coefficient))
        else:
            constant[0 if channel is None else 1 + channel] += coefficient * operator
    return Terms(constant[0], constant[1:], tuple(varying), period), single
