"""`trajsim rates`: the rates of a saved run or table, or those of a new sweep."""

from pathlib import Path
from typing import Any

import trajsim
from trajsim.cli.model import described_monitor, make_system, require_scheme_name, search
from trajsim.cli.settings import Settings
from trajsim.errors import InputError
from trajsim.physics.model.monitor import Monitor
from trajsim.progress import Progress
from trajsim.rates import files as rate_files
from trajsim.rates.rate_types import RateRow, Rates, RateSweep
from trajsim.rates.sweep import sweep_rates
from trajsim.run import data_of
from trajsim.search.catalogue import NoSuchSchemeError

_OUTPUT_FLAGS = {"out", "overwrite", "json", "quiet"}


def rates(settings: Settings) -> int:
    """Print the rates of a saved run or table, or measure them in a sweep."""
    # A run file's own result must not be replaced by a table.
    if Path(str(settings.filed.get("out"))).suffix.lower() in rate_files.HDF5_SUFFIXES:
        for name in {"out", "overwrite"} - settings.flags.keys():
            settings.given.pop(name, None)
    if settings["out"]:
        rate_files.check_destination(settings["out"], settings["overwrite"])
    shown, sweep = _saved(settings, *settings.files) if settings.files else (None, _swept(settings))
    settings.show(shown or sweep)  # first, so that a failing write does not lose the figures
    if settings["out"]:
        rate_files.write_rates(sweep, settings["out"])
    return 0


def _swept(settings: Settings) -> RateSweep:
    """Measure the schemes asked for. One that does not exist at some epsilon is skipped there."""
    schemes: list[Monitor] = []
    missing = []
    with Progress(False if settings["quiet"] else None, "searches") as progress:
        for epsilon in progress.over(settings["epsilon"]):
            system = make_system(settings, epsilon)
            if described := described_monitor(settings, system):
                schemes.append(described)
                continue
            require_scheme_name(settings["scheme"], system)
            found = search(settings, system, settings["scheme"][0], alone=len(settings["epsilon"]) == 1)
            for wanted in settings["scheme"]:
                try:
                    chosen = found if wanted == "all" and found else [found[wanted]]
                    schemes += [scheme for scheme in chosen if scheme not in schemes]
                except NoSuchSchemeError as error:
                    missing.append(str(error))
    if not schemes:
        raise InputError(missing[0])
    for reason in missing:
        settings.note(f"skipped: {reason}")
    initials = _initial_states(settings, schemes[0].system.levels)
    sampling = settings.pick("stage", "trajectories", "cycles", "seed", "threads")
    return sweep_rates(schemes, initials, **sampling, progress=not settings["quiet"])


def _saved(settings: Settings, path: str) -> tuple[Rates | None, RateSweep]:
    """The rates of the file if it is a run, and its table of rates."""
    if unused := [name.replace("_", "-") for name in settings.flags if name not in _OUTPUT_FLAGS]:
        raise InputError(f"{path} holds finished results, but --{unused[0]} sets up a sweep. Leave out one")
    if rate_files.holds_rates(path):
        return None, rate_files.read_rates(path)
    run = trajsim.load(path)
    if settings["out"] and Path(settings["out"]).resolve() == Path(path).resolve():
        raise InputError(f"--out is the run {path} itself. Give the table another name")
    if run.partial:
        settings.note(f"this run is partial, with {run.trajectories:,} trajectories so far")
    rates, spec = run.rates(), data_of(run).spec
    return rates, RateSweep([RateRow.of(run.scheme, spec.initial.label, spec.stage, run.seed, rates)])


def _initial_states(settings: Settings, levels: int) -> list[Any]:
    """The starts of a sweep. One list of `levels` kets is read as the rows of a density matrix."""

    def is_row(state: Any) -> bool:
        return isinstance(state, list) and len(state) == levels and not isinstance(state[0], list)

    found: list[Any] = []
    for states in settings["initial"]:
        found += [states] if len(states) == levels and all(map(is_row, states)) else states
    return found
