"""What becomes of the result and the checkpoint that a run finds at its path: continue, return or refuse."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trajsim.errors import InputError, warn
from trajsim.inputs.arrays import shown
from trajsim.inputs.tolerances import RECOMPUTED, ROUNDING
from trajsim.physics.model.states import as_initial
from trajsim.physics.model.system import System
from trajsim.results.summary import RunData
from trajsim.sampling.spec import Spec
from trajsim.storage.format.columns import verify
from trajsim.storage.format.result_file import Saved, read_result
from trajsim.storage.format.stored_records import identity
from trajsim.storage.work_folder import checkpoint_file, clear_work, occupied

REMEDY = "Choose another path, or replace it with overwrite=True (--overwrite)"


class EarlierWork(NamedTuple):
    """What a path already holds of the wanted run. The checkpoint is here only if the result lags it."""

    result: Saved | None = None
    checkpoint: Saved | None = None


def is_finished(run: RunData) -> bool:
    """Whether the run ended as it was asked to, and not by a timeout or an interrupt."""
    return run.stop_reason in ("complete", "target_error")


def find_earlier(
    path: Path, spec: Spec, seeded: bool, overwrite: bool, suffices: Callable[[RunData], bool]
) -> EarlierWork:
    """The work to continue, or just a result that `suffices` as it is.

    Without a seed from the user, any stored seed will do. `overwrite` starts a finished run afresh.
    """

    def replaced(result: Saved) -> bool:
        return overwrite and is_finished(result.run)

    def usable(source: Path, seed: int | None) -> Saved | None:
        """What `source` holds of this run. Anything else is refused, unless it is to be overwritten."""
        try:
            saved = read_result(source, path) if occupied(source) else None
            if saved and (conflict := _conflict(saved.run, spec, seed)):
                holder, kind = (path, "a run") if source == path else (source.parent, "an unfinished run")
                raise InputError(f"{holder} holds {kind} with {conflict}")
            if saved and (source != path or not (suffices(saved.run) or replaced(saved))):
                verify(saved.run.columns)  # before more work is built on them
            return saved
        except InputError as error:
            if overwrite:
                return None
            raise InputError(f"{error}. {REMEDY}") from error

    seed = spec.seed if seeded else None
    result = usable(path, seed)
    if result is None or replaced(result):
        return EarlierWork(None, usable(checkpoint_file(path), seed))
    if suffices(result.run):
        with suppress(InputError):
            if _is_behind(read_result(checkpoint_file(path), path), result):
                clear_work(path)
        return EarlierWork(result)
    checkpoint = usable(checkpoint_file(path), seed if overwrite else result.run.spec.seed)
    if checkpoint and overwrite and identity(checkpoint.run.spec) != identity(result.run.spec):
        return EarlierWork(None, checkpoint)
    return EarlierWork(result, None if _is_behind(checkpoint, result) else checkpoint)


def _is_behind(checkpoint: Saved | None, result: Saved) -> bool:
    """Whether the checkpoint adds nothing, as after a kill between writing the result and clearing up."""
    return checkpoint is None or (
        identity(checkpoint.run.spec) == identity(result.run.spec)
        and (checkpoint.chunk_size, checkpoint.population) == (result.chunk_size, result.population)
        and checkpoint.run.trajectories <= result.run.trajectories
    )


def _conflict(run: RunData, wanted: Spec, seed: int | None) -> str | None:
    """Why a stored run cannot become the wanted one, or None if it can."""
    stored = run.spec
    if stored.parts:
        return "several seeds, merged"
    if _keeps_its_start(stored, wanted):
        wanted = replace(wanted, initial=stored.initial)
    if found := difference(stored, wanted):
        return found
    if seed not in (None, stored.seed):
        return f"seed = {stored.seed}, not {seed}"
    if stored.keep != wanted.keep:
        return f"keep = {stored.to_dict()['keep']}, not {wanted.to_dict()['keep']}"
    if run.trajectories > wanted.trajectories:
        return f"{run.trajectories:,} trajectories, more than the {wanted.trajectories:,} asked for"
    if stored.stream != wanted.stream and (run.partial or run.trajectories < wanted.trajectories):
        return "the random numbers of another release of trajsim, which this one cannot continue"
    return None


def _keeps_its_start(stored: Spec, wanted: Spec) -> bool:
    """Whether both start from "steady", and the stored run took that to be without the hidden channels."""
    system = stored.monitor.system
    if not (stored.initial.label == wanted.initial.label == "steady" and system.has_steady_state):
        return False
    return not difference(stored, replace(stored, initial=as_initial("steady", system)))


def warn_of_kept_start(path: Path, stored: Spec, wanted: Spec) -> None:
    """Say so if the run that was found has another start than a new one would have."""
    if difference(stored, wanted):
        warn(
            f"{path} holds a run whose start 'steady' leaves out unmonitored and dephasing, and it keeps "
            "that start. For the steady state of the whole master equation, choose another path"
        )


def difference(stored: Spec, wanted: Spec) -> str | None:
    """The first difference of two experiments in words, but for seeds, sizes, `keep`, labels and rounding."""
    old, new = _settings(stored), _settings(wanted)
    for name, (value, tolerance) in old.items():
        if name in new and not _same(value, new[name][0], tolerance):
            if isinstance(value, np.ndarray) or isinstance(new[name][0], np.ndarray):
                return f"a different {name}"
            return f"{name} = {shown(value)}, not {shown(new[name][0])}"
    if (first := stored.monitor.system.terms) and (second := wanted.monitor.system.terms):
        for term, other in zip(first.varying, second.varying, strict=True):
            if not term.coefficient.matches(other.coefficient, first.period or stored.grid[-1]):
                return f"a different coefficient of {term.name}"
    return None


def _model(system: System) -> dict[str, Any]:
    """A system's settings, but for the coefficients of its terms."""
    if not (terms := system.terms):
        return {"terms that depend on time": 0, "Hamiltonian": system.H, "jump operator": system.operators}
    varying = {f"operator in term {n}": term.operator for n, term in enumerate(terms.varying)}
    varying["list of terms"] = np.array(
        [-1 if term.channel is None else term.channel for term in terms.varying]
    )
    own = {"Hamiltonian": terms.H, "jump operator": terms.c, "period": terms.period}
    return {"terms that depend on time": len(terms.varying)} | own | varying


def _settings(spec: Spec) -> dict[str, tuple[Any, float]]:
    """Each setting with its tolerance, which is wider for what a search may find again elsewhere."""
    monitor, initial, operators = spec.monitor, spec.initial, spec.observables
    given = {
        "clock": "times" if spec.timed else "cycles",
        **_model(monitor.system),
        "accuracy": spec.accuracy,
        "drive": monitor.drives,
        "cycles": spec.cycles,
        "list of times": spec.times,
        "stage": spec.stage,
        "estimator": spec.estimator,
        "observables": operators if operators is None else sorted(operators),
        **{f"observable {name!r}": operator for name, operator in (operators or {}).items()},
        **{name: _by_detector(name, spec) for name in ("efficiency", "dark_rate")},
        **{k: v for k, v in asdict(spec.imperfections).items() if k not in ("efficiency", "dark_rate")},
    }
    derived = {
        "scheme": monitor.oscillators,
        "number of detectors": monitor.detectors,
        "mixing": monitor.mixings,
        "on_click": monitor.on_click,
        "kick": monitor.kicks,
        "duration": monitor.durations,
        "on_timeout": monitor.on_timeout,
        "timeout_kick": monitor.timeout_kicks,
        "set of target states": monitor.targets,
        "initial state": np.concatenate([initial.kets.ravel(), initial.weights, [initial.uniform]]),
    }
    settings = {name: (value, ROUNDING) for name, value in given.items()}
    return settings | {name: (value, RECOMPUTED) for name, value in derived.items()}


def _by_detector(name: str, spec: Spec) -> Any:
    """An imperfection that may be given by detector. A list of equal efficiencies is that one number."""
    value = getattr(spec.imperfections, name)
    if not isinstance(value, tuple):
        return value
    return value[0] if name == "efficiency" and len(set(value)) == 1 else np.array(value)


def _same(old: Any, new: Any, tolerance: float) -> bool:
    if not (isinstance(old, np.ndarray | float) and isinstance(new, np.ndarray | float)):
        return type(old) is type(new) and old == new
    if np.shape(old) != np.shape(new):
        return False
    # A real number is compared relative to itself, and an entry of a ket or operator relative to the largest.
    scale = np.max(np.abs(old), initial=0) if np.iscomplexobj(old) else np.abs(old)
    with np.errstate(invalid="ignore"):  # a stage without a timer lasts for ever
        return bool(np.all((old == new) | ((np.abs(old - new) <= tolerance * scale) & np.isfinite(old))))
