"""Monitors and initial states as JSON data, for result files. Reading restores the same bits."""

from typing import Any

import numpy as np

from trajsim.physics.monitor import Monitor
from trajsim.physics.qubit import Qubit
from trajsim.physics.scheme import Scheme
from trajsim.physics.states import Initial

_PARAMETERS = ("epsilon", "gamma", "detuning")


def encode_array(array: np.ndarray) -> dict[str, Any]:
    """A complex array as {"real": nested lists, "imag": nested lists}."""
    array = np.asarray(array, dtype=complex)
    return {"real": array.real.tolist(), "imag": array.imag.tolist()}


def decode_array(data: dict[str, Any]) -> np.ndarray:
    array = np.array(data["real"], dtype=complex)
    array.imag = data["imag"]
    return array


def monitor_to_dict(monitor: Monitor) -> dict[str, Any]:
    qubit = monitor.qubit
    model = {name: getattr(qubit, name) for name in _PARAMETERS}
    return {
        "kind": "scheme" if isinstance(monitor, Scheme) else "monitor",
        "name": monitor.name,
        "qubit": model | {"H": encode_array(qubit.H), "c": encode_array(qubit.c)},
        "mu": encode_array(monitor.mu),
        "states": None if monitor.targets is None else encode_array(monitor.targets),
        "family": isinstance(monitor, Scheme) and monitor.family,
    }


def monitor_from_dict(data: dict[str, Any]) -> Monitor:
    model = data["qubit"]
    qubit = Qubit(decode_array(model["H"]), decode_array(model["c"]))
    qubit._set(**{name: model[name] for name in _PARAMETERS})
    mu = decode_array(data["mu"])
    states = None if data["states"] is None else decode_array(data["states"])
    if data["kind"] == "scheme":
        return Scheme(qubit, mu, states, name=data["name"], family=data["family"])
    return Monitor(qubit, mu, states, name=data["name"])


def initial_to_dict(initial: Initial) -> dict[str, Any]:
    return {
        "label": initial.label,
        "kets": encode_array(initial.kets),
        "weights": initial.weights.tolist(),
        "uniform": initial.uniform,
    }


def initial_from_dict(data: dict[str, Any]) -> Initial:
    weights = np.array(data["weights"], dtype=float)
    return Initial(data["label"], decode_array(data["kets"]), weights, data["uniform"])
