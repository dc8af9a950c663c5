"""Whether two specs describe the same experiment."""

from typing import Any

import numpy as np

from trajsim.physics.arrays import shown
from trajsim.sampling.spec import Spec

_GIVEN = 1e-14  # the relative rounding of numbers that the user gave,
_DERIVED = 1e-10  # and of those that a search finds again on another machine


def difference(stored: Spec, wanted: Spec) -> str | None:
    """The first difference in words, leaving aside seeds, sizes, `keep`, labels and rounding."""
    old, new = _settings(stored), _settings(wanted)
    for name, (value, tolerance) in old.items():
        if name in new and not _same(value, new[name][0], tolerance):
            if isinstance(value, np.ndarray) or isinstance(new[name][0], np.ndarray):
                return f"a different {name}"
            return f"{name} = {shown(value)}, not {shown(new[name][0])}"
    return None


def _settings(spec: Spec) -> dict[str, tuple[Any, float]]:
    monitor, initial, operators = spec.monitor, spec.initial, spec.observables
    given = {
        "clock": "times" if spec.timed else "cycles",
        "Hamiltonian": monitor.qubit.H,
        "jump operator": np.reshape(monitor.qubit.c, (-1, 2, 2)),
        "cycles": spec.cycles,
        "list of times": spec.times,
        "stage": spec.stage,
        "estimator": spec.estimator,
        "observables": operators if operators is None else sorted(operators),
        **{f"observable {name!r}": operator for name, operator in (operators or {}).items()},
        **vars(spec.imperfections),
    }
    derived = {
        "scheme": np.ravel(monitor.mu),
        "set of target states": monitor.targets,
        "initial state": np.concatenate([initial.kets.ravel(), initial.weights, [initial.uniform]]),
    }
    return {name: (value, _GIVEN) for name, value in given.items()} | {
        name: (value, _DERIVED) for name, value in derived.items()
    }


def _same(old: Any, new: Any, tolerance: float) -> bool:
    if not (isinstance(old, np.ndarray | float) and isinstance(new, np.ndarray | float)):
        return type(old) is type(new) and old == new
    if np.shape(old) != np.shape(new):
        return False
    # Real numbers stand each for itself. The entries of a complex array are rounded together.
    scale = np.max(np.abs(old), initial=0) if np.iscomplexobj(old) else np.abs(old)
    return bool(np.all(np.abs(old - new) <= tolerance * scale))
