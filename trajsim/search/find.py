"""`find_schemes`: check what is asked for, and choose the search."""

import math
from dataclasses import replace
from typing import Any

from trajsim import limits
from trajsim.errors import InputError, as_flag
from trajsim.inputs.arrays import as_count, as_real, shown
from trajsim.inputs.isolation import default_errstate
from trajsim.physics.model.system import System, system_or_qubit
from trajsim.search.branching_schemes import ensemble_schemes
from trajsim.search.budget import Budget
from trajsim.search.catalogue import Schemes
from trajsim.search.cycles.groebner import exact_cycles
from trajsim.search.cycles.schemes import fast_cycles, in_order

_LONGEST_CYCLE = 6  # cycles double in number with each further state, and starts no longer reach them all
_MOST_STARTS = 10**6  # hours of work, even for the smallest ensembles
_METHODS = ("fast", "groebner")
_ENSEMBLE_SECONDS = 60.0  # ten times what the default number of starts takes, unless K and D are both large


@default_errstate
def find_schemes(
    system: System | None = None,
    states: int = 2,
    method: str = "fast",
    *,
    cyclic: bool | None = None,
    starts: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    qubit: System | None = None,
) -> Schemes:
    """Find ways of monitoring under which a system jumps among a fixed number K of pure states.

    The states ρ_j and the rates κ_jk ≥ 0 of their jumps solve 𝓛ρ_j = Σ_k κ_jk (ρ_k − ρ_j), where 𝓛 is the
    master equation. In a cycle, each state jumps only to the next. A qubit's cycles are few, and the search
    aims at all of them. Other ensembles come in continuous families, and the search returns up to five
    members: K distinct states, all of them visited. The same call always gives the same answer, unless
    `timeout` cuts it short.

    Args:
        system: The model. Its steady state must be unique and mixed.
        states: The number K of states: 2 to 6 for cycles, and otherwise 2 to 64.
        method: "fast", or "groebner" for the paper's exact route to the cycles of one channel and K ≤ 3.
        cyclic: Whether to look for cycles only. That is for qubits, and is their default.
        starts: How many random ensembles to start from, if not `cyclic`. By default up to 200, and fewer
            for large ones.
        timeout: Seconds after which a search from starts returns what it has. By default there is no limit
            for cycles, and 60 otherwise.
        progress: Whether to show a progress bar. By default it shows in a terminal or a notebook.
        qubit: Another name for `system`.

    Returns:
        The schemes by rising entropy, to be indexed by position or by name. "half", "nu+" and "nu-" are the
        paper's two-state schemes of resonance fluorescence. Unless its `complete` is true, an empty answer
        means that nothing was found, not that nothing exists.

    Examples:
        >>> import trajsim as ts
        >>> schemes = ts.find_schemes(ts.resonance_fluorescence(0.1))
        >>> schemes.names, schemes.complete
        (['nu-', 'nu+', 'half'], True)
        >>> round(schemes["half"].C, 6)
        0.04

        Three states whose jumps may branch:

        >>> ts.find_schemes(ts.resonance_fluorescence(0.2), states=3, cyclic=False, starts=20).names
        ['e3-0', 'e3-1', 'e3-2', 'e3-3', 'e3-4']
    """
    system = system_or_qubit(system, qubit)
    cyclic = system.levels == 2 if cyclic is None else as_flag(cyclic, "cyclic")
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise InputError(f"method must be 'fast' or 'groebner', but got {shown(method)}")
    budget = Budget(_as_seconds(timeout, math.inf if cyclic else _ENSEMBLE_SECONDS), progress)
    with budget.progress:
        found = (_cycles if cyclic else _ensembles)(system, states, method.lower(), starts, budget)
    if not budget.timed_out:
        return found
    cut = f"The time limit of {budget.seconds:g} s cut the search short. A longer timeout may find more."
    return replace(found, timed_out=True, note=f"{found.note} {cut}")


def as_cycle_size(states: Any) -> int:
    """The argument `states` of a search for cycles."""
    advice = "For more, use cyclic=False, or Scheme.from_mu for a longer cycle whose settings you know"
    return as_count(states, "states", 2, _LONGEST_CYCLE, advice)


def _as_seconds(timeout: Any, default: float) -> float:
    if timeout is None:
        return default
    seconds = timeout if isinstance(timeout, float) and timeout == math.inf else as_real(timeout, "timeout")
    if seconds <= 0:
        raise InputError(f"timeout must be a positive number of seconds, but got {seconds:g}")
    return seconds


def _cycles(system: System, states: Any, method: str, starts: Any, budget: Budget) -> Schemes:
    if system.levels != 2:
        raise InputError(
            f"cyclic=True is for qubits only, but this system has {system.levels} levels. Use cyclic=False"
        )
    if starts is not None:
        raise InputError("starts is for cyclic=False: the search for cycles decides itself when to stop")
    size = as_cycle_size(states)
    system.require_mixed()
    found = exact_cycles(system, size) if method == "groebner" else fast_cycles(system, size, budget)
    schemes, cycles = in_order(system, found.cycles)
    return Schemes(system, size, method, True, found.complete, False, found.note, schemes, cycles)


def _ensembles(system: System, states: Any, method: str, starts: Any, budget: Budget) -> Schemes:
    if method == "groebner":
        raise InputError("method='groebner' finds only the cycles of a qubit. Use method='fast'")
    size = as_count(states, "states", 2, limits.STAGES, "It is the number of states in the ensemble")
    starts = None if starts is None else as_count(starts, "starts", 1, _MOST_STARTS)
    system.require_mixed()
    has_cycles = system.levels == 2 and size <= _LONGEST_CYCLE
    cycles, _ = in_order(system, fast_cycles(system, size, budget).cycles if has_cycles else [])
    budget.progress.close()
    schemes, note = ensemble_schemes(system, size, starts, cycles, budget)
    return Schemes(system, size, method, False, False, False, note, tuple(schemes))
