"""Quantum-jump trajectories of a qubit under adaptive monitoring.

The names in `__all__` are the public interface; the submodules are private. Each name is imported on
first use, so that `trajsim --help` does not wait for Numba and SciPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from trajsim._version import __version__
from trajsim.errors import InputError

if TYPE_CHECKING:
    pass

_HOMES: dict[str, str] = {}

__all__ = ["InputError", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'trajsim' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"trajsim.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
