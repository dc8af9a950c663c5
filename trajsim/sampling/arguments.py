"""Checking what users pass to `simulate`, and making a Spec of it."""

import numbers
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.physics.arrays import PAULI, SIGMA, as_array, as_operator, frozen, shown
from trajsim.physics.imperfections import as_imperfections
from trajsim.physics.monitor import Monitor
from trajsim.physics.states import as_initial
from trajsim.sampling.spec import Spec

ESTIMATORS = ("plain", "splitting")
OBSERVABLES = {"sx": PAULI[0], "sy": PAULI[1], "sz": PAULI[2], "sigma": SIGMA, "excited": np.diag([0j, 1])}


def make_spec(
    scheme: Any,
    *,
    initial: Any = "excited",
    trajectories: Any,
    cycles: Any = None,
    times: Any = None,
    seed: Any = None,
    stage: Any = 0,
    estimator: Any = "plain",
    keep: Any = 1000,
    observables: Any = None,
    imperfections: Any = None,
) -> Spec:
    """Check the arguments of `simulate`. A missing seed is drawn here."""
    monitor = as_monitor(scheme)
    if (cycles is None) == (times is None):
        raise InputError(
            f"give either cycles (the jump clock) or times (the time clock), but got "
            f"{'neither' if cycles is None else 'both'}"
        )
    if not isinstance(estimator, str) or estimator.lower() not in ESTIMATORS:
        raise InputError(f"estimator must be 'plain' or 'splitting', but got {shown(estimator)}")
    if estimator.lower() == "splitting" and monitor.targets is None:
        raise InputError("estimator='splitting' follows the infidelity, so the monitor needs targets")
    everything = isinstance(keep, str) and keep.lower() == "all"
    most_cycles = (limits.POINTS - 1) // monitor.stages
    return Spec(
        monitor=monitor,
        initial=as_initial(initial, monitor.qubit),
        stage=as_count(stage, "stage", 0, monitor.stages - 1),
        trajectories=as_count(trajectories, "trajectories", 1, limits.TRAJECTORIES),
        cycles=None if cycles is None else as_count(cycles, "cycles", 1, most_cycles),
        times=None if times is None else as_times(times),
        # A drawn seed has 53 bits, so that it survives any JSON reader.
        seed=secrets.randbits(53) if seed is None else as_seed(seed),
        estimator=estimator.lower(),
        keep=None if everything else as_count(keep, "keep (or 'all')", 0, limits.TRAJECTORIES),
        observables=_as_observables({} if observables is None and monitor.targets is None else observables),
        imperfections=as_imperfections(imperfections),
    )


def as_monitor(scheme: Any) -> Monitor:
    if not isinstance(scheme, Monitor):
        raise InputError(
            f"scheme must be one Scheme, such as find_schemes(qubit)[0], or a Monitor, such as "
            f"Monitor(qubit) for direct detection, but got a {type(scheme).__name__}"
        )
    if scheme.stages > limits.STAGES:
        raise InputError(f"mu has {scheme.stages} stages, but the limit is {limits.STAGES}")
    return scheme


def as_count(value: Any, name: str, least: int, most: int) -> int:
    """A whole number in a range. A float such as 1e6 will do."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and least <= value <= most and value == int(value)):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, but got {shown(value)}")
    return int(value)


def as_seed(value: Any) -> int:
    return as_count(value, "seed", 0, 2**64 - 1)


def as_threads(value: Any) -> int | None:
    return None if value is None else as_count(value, "threads", 1, limits.THREADS)


def as_flag(value: Any, name: str) -> bool:
    """Strictly, since a text such as "no" would count as true."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, but got {shown(value)}")
    return bool(value)


def as_times(value: Any, name: str = "times") -> np.ndarray:
    expected = "a non-decreasing list of times from 0 on, such as numpy.linspace(0, 12, 25)"
    times = np.atleast_1d(as_array(value, name, expected))
    if times.ndim != 1 or not len(times) or times.imag.any():
        raise InputError(f"{name} must be {expected}, but got {shown(value)}")
    times = times.real + 0.0
    if len(times) > limits.POINTS:
        raise InputError(f"{name} has {len(times):,} points, but the limit is {limits.POINTS:,}. Use fewer")
    if times.min() < 0:
        raise InputError(f"{name} must not be negative, but holds {times.min():g}. A run starts at t = 0")
    for at in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise InputError(f"{name} must not decrease, but {times[at + 1]:g} follows {times[at]:g}. Sort them")
    return frozen(times)


def _as_observables(value: Any) -> dict[str, np.ndarray] | None:
    if value is None:
        return None
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        value = {name: name for name in value}
    if not isinstance(value, Mapping) or not all(
        isinstance(name, str) and name and name.isprintable() for name in value
    ):
        raise InputError(
            f"observables must map names to 2x2 operators, as in {{'n': [[0, 0], [0, 1]]}}, or list some of "
            f"{', '.join(OBSERVABLES)}, but got {shown(value)}"
        )
    return {name: _as_observable(operator, f"observables[{name!r}]") for name, operator in value.items()}


def _as_observable(operator: Any, name: str) -> np.ndarray:
    if not isinstance(operator, str):
        return as_operator(operator, name)
    if operator.lower() not in OBSERVABLES:
        raise InputError(
            f"{name} must be a 2x2 operator or one of {', '.join(OBSERVABLES)}, not {operator!r}"
        )
    return OBSERVABLES[operator.lower()]
