"""Quantum-jump trajectories of small open quantum systems under adaptive monitoring.

The names in `__all__` are the public interface; the submodules are private. Each name is imported on
first use, so that `trajsim --help` does not wait for Numba and SciPy.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from trajsim._version import __version__
from trajsim.errors import InputError

if TYPE_CHECKING:
    from trajsim.clicks.files import read_clicks
    from trajsim.clicks.record import Clicks
    from trajsim.clicks.statistic import Counts, Statistic
    from trajsim.load_and_merge import load, merge
    from trajsim.physics.exact.floor import Ranking, infidelity_floor, rank_schemes
    from trajsim.physics.model.imperfections import Imperfections
    from trajsim.physics.model.monitor import Monitor
    from trajsim.physics.model.qubit import Qubit, resonance_fluorescence
    from trajsim.physics.model.stage import Stage
    from trajsim.physics.model.states import BasisWarning
    from trajsim.physics.model.system import NotAvailableError, System
    from trajsim.physics.schemes.realisability import Realisability, realisability
    from trajsim.physics.schemes.scheme import Scheme
    from trajsim.rates.rate_types import Rate, RateRow, Rates, RateSweep
    from trajsim.rates.sweep import sweep_rates
    from trajsim.results.estimates import Comparison, Estimate
    from trajsim.results.stage_statistics import StageStatistics
    from trajsim.results.verdict import Verdict
    from trajsim.run import Run
    from trajsim.search.catalogue import Schemes
    from trajsim.search.find import find_schemes
    from trajsim.search.sweep import Branch, Sweep, sweep_schemes
    from trajsim.simulation import simulate
    from trajsim.tracking.track import Tracked, track
    from trajsim.tracking.trajectories import Records, Trajectory, replay

# trajsim/kernels is a link to the top-level folder. In a clone without symbolic links it is a text file.
if os.path.isfile(os.path.join(__path__[0], "kernels")):
    __path__.append(os.path.dirname(__path__[0]))

# The same homes, for when a name is first used.
_MODULES = {
    "clicks.files": "read_clicks",
    "clicks.record": "Clicks",
    "clicks.statistic": "Counts Statistic",
    "load_and_merge": "load merge",
    "physics.exact.floor": "Ranking infidelity_floor rank_schemes",
    "physics.model.imperfections": "Imperfections",
    "physics.model.monitor": "Monitor",
    "physics.model.qubit": "Qubit resonance_fluorescence",
    "physics.model.stage": "Stage",
    "physics.model.states": "BasisWarning",
    "physics.model.system": "NotAvailableError System",
    "physics.schemes.realisability": "Realisability realisability",
    "physics.schemes.scheme": "Scheme",
    "rates.rate_types": "Rate RateRow RateSweep Rates",
    "rates.sweep": "sweep_rates",
    "results.estimates": "Comparison Estimate",
    "results.stage_statistics": "StageStatistics",
    "results.verdict": "Verdict",
    "run": "Run",
    "search.catalogue": "Schemes",
    "search.find": "find_schemes",
    "search.sweep": "Branch Sweep sweep_schemes",
    "simulation": "simulate",
    "tracking.track": "Tracked track",
    "tracking.trajectories": "Records Trajectory replay",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "BasisWarning", "Branch", "Clicks", "Comparison", "Counts", "Estimate", "Imperfections", "InputError",
    "Monitor", "NotAvailableError", "Qubit", "Ranking", "Rate", "RateRow", "RateSweep", "Rates",
    "Realisability", "Records", "Run", "Scheme", "Schemes", "Stage", "StageStatistics", "Statistic", "Sweep",
    "System", "Tracked", "Trajectory", "Verdict", "__version__", "find_schemes", "infidelity_floor", "load",
    "merge", "rank_schemes", "read_clicks", "realisability", "replay", "resonance_fluorescence", "simulate",
    "sweep_rates", "sweep_schemes", "track",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'trajsim' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"trajsim.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
