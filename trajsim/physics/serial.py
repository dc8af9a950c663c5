"""Monitors, imperfections and initial states as JSON data. Reading restores the same bits.

A checkpoint is identified by a hash of this text. So a key that is added here must be left out wherever it
has its default, or older checkpoints would no longer resume.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from trajsim.physics.model.coefficients import Coefficient
from trajsim.physics.model.imperfections import Imperfections
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.qubit import Qubit
from trajsim.physics.model.stage import Stage, check_stages, cyclic_stages
from trajsim.physics.model.states import Initial
from trajsim.physics.model.system import System
from trajsim.physics.model.terms import Term, Terms
from trajsim.physics.schemes.scheme import Scheme

_PARAMETERS = ("epsilon", "gamma", "detuning")
_TIMES = ("delay", "dead_time")


def encode_array(array: np.ndarray) -> dict[str, Any]:
    """A complex array as {"real": nested lists, "imag": nested lists}."""
    array = np.asarray(array, dtype=complex)
    return {"real": array.real.tolist(), "imag": array.imag.tolist()}


def decode_array(data: dict[str, Any]) -> np.ndarray:
    """The inverse of `encode_array`."""
    array = np.array(data["real"], dtype=complex)
    array.imag = data["imag"]
    return array


def _encoded(values: dict[str, Any]) -> dict[str, Any]:
    """The values that are not None, with arrays encoded and tuples as lists."""
    given = {name: list(x) if isinstance(x, tuple) else x for name, x in values.items() if x is not None}
    return {name: encode_array(x) if isinstance(x, np.ndarray) else x for name, x in given.items()}


def _decoded(data: dict[str, Any]) -> dict[str, Any]:
    return {name: decode_array(x) if isinstance(x, dict) else x for name, x in data.items()}


def _system_to_dict(system: System) -> dict[str, Any]:
    """One that depends on time must be tabulated. Its "H" and "c" are then the constant parts."""
    model, terms = {name: getattr(system, name) for name in _PARAMETERS}, system.terms
    if not terms:
        return model | {"H": encode_array(system.H), "c": encode_array(system.c)}
    model |= {"H": encode_array(terms.H), "c": encode_array(terms.c.reshape(system.outline.shape))}
    varying = [
        {"name": name, "channel": channel, "operator": encode_array(operator)}
        | {"edges": table.edges.tolist(), "powers": encode_array(table.powers)}
        for name, channel, operator, table in terms.varying
    ]
    return model | {"period": terms.period, "terms": varying}


def _term_from_dict(data: dict[str, Any]) -> Term:
    table = Coefficient(np.array(data["edges"]), decode_array(data["powers"]))
    return Term(data["name"], data["channel"], decode_array(data["operator"]), table)


def _system_from_dict(model: dict[str, Any]) -> System:
    H, c = decode_array(model["H"]), decode_array(model["c"])
    kind = Qubit if len(H) == 2 else System
    if "terms" not in model:
        return kind(H, c)._with(**{key: model.get(key) for key in _PARAMETERS})
    varying = tuple(map(_term_from_dict, model["terms"]))
    system = kind.__new__(kind)
    system._set_terms(Terms(H, c.reshape(-1, *H.shape), varying, model["period"]), single=c.ndim == 2)
    return system


def monitor_to_dict(monitor: Monitor) -> dict[str, Any]:
    """A monitor as JSON data. Only one that is not cyclic has the key "stages"."""
    system = monitor.system
    return {
        "kind": "scheme" if isinstance(monitor, Scheme) else "monitor",
        "name": monitor.name,
        "qubit": _system_to_dict(system),
        "mu": encode_array(monitor.mu),
        "states": None if monitor.targets is None else encode_array(monitor.targets),
        "family": isinstance(monitor, Scheme) and monitor.family,
    } | ({} if monitor.cyclic else {"stages": [_encoded(vars(stage)) for stage in monitor.as_stages()]})


def monitor_from_dict(data: dict[str, Any]) -> Monitor:
    """The inverse of `monitor_to_dict`."""
    system = _system_from_dict(data["qubit"])
    if "stages" in data:
        stages = check_stages([Stage(**_decoded(stage)) for stage in data["stages"]], system)
    else:
        targets = None if data["states"] is None else decode_array(data["states"])
        stages = cyclic_stages(system, decode_array(data["mu"]), targets)
    monitor = Monitor._from_checked(system, stages, data["name"])  # without the warnings that it once gave
    return Scheme.from_monitor(monitor, family=data["family"]) if data["kind"] == "scheme" else monitor


def imperfections_to_dict(imperfections: Imperfections) -> dict[str, Any]:
    """Imperfections as JSON data. A delay or a dead time of zero is left out."""
    return _encoded({name: x for name, x in asdict(imperfections).items() if name not in _TIMES or x})


def imperfections_from_dict(data: dict[str, Any]) -> Imperfections:
    """The inverse of `imperfections_to_dict`."""
    return Imperfections(**_decoded(data))


def initial_to_dict(initial: Initial) -> dict[str, Any]:
    """An initial state as JSON data."""
    return vars(initial) | {"kets": encode_array(initial.kets), "weights": initial.weights.tolist()}


def initial_from_dict(data: dict[str, Any]) -> Initial:
    """The inverse of `initial_to_dict`."""
    weights = np.array(data["weights"], dtype=float)
    return Initial(data["label"], decode_array(data["kets"]), weights, data["uniform"])
