"""`load` and `merge`: from result files to a Run."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from trajsim.errors import InputError, as_flag, warn
from trajsim.inputs.arrays import shown
from trajsim.inputs.isolation import default_errstate
from trajsim.results.summary import RunData
from trajsim.run import Run, data_of
from trajsim.sampling.event_log import column_kinds
from trajsim.sampling.spec import Part
from trajsim.storage.atomic import as_path
from trajsim.storage.format import additions
from trajsim.storage.format.columns import Chain
from trajsim.storage.format.result_file import read_result, read_run
from trajsim.storage.output import write_merged
from trajsim.storage.resuming import difference


@default_errstate
def load(path: str | os.PathLike[str]) -> Run:
    """Read the Run that `simulate` or `merge` wrote, in this or any earlier release.

    Records beyond a few megabytes are read, and compared with their checksums, only as they are asked for.
    No file stays open, and no lock is taken.

    Args:
        path: What was given as `out`. A run that was killed, or is still going, is read from its last
            checkpoint, and is `partial`.

    Raises:
        InputError: If there is no such run, or the file is damaged or of a later format.

    Examples:
        >>> import trajsim as ts
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> _ = ts.simulate(half, trajectories=1000, cycles=2, seed=7, keep=10, out="saved.h5")
        >>> run = ts.load("saved.h5")
        >>> run.trajectories, run.seed, len(run.records)
        (1000, 7, 10)
    """
    return Run(read_run(path))


@default_errstate
def merge(
    paths_or_runs: Iterable[Run | str | os.PathLike[str]],
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Run:
    """Pool runs that differ only in their seeds, their sizes and what they kept.

    Args:
        paths_or_runs: Runs, or their files. Two with the same seed share trajectories, and are refused.
        out: An HDF5 file to write the merged run to. It may be one of the files that are merged.
        overwrite: Replace whatever `out` holds. If that is a part of the merged run, the datasets and
            attributes that you added to it stay. Those of the other files are never copied.

    Returns:
        A Run with the records of all of them, in the order given, which lists their `seeds`. Its
        trajectories are numbered with the kept ones first, so `records[i]` is still `trajectory(i)`. It is
        `partial` if one of the runs is.

    Raises:
        InputError: If the runs differ in anything else, or a file is damaged.

    Examples:
        >>> import trajsim as ts
        >>> half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
        >>> both = ts.merge([ts.simulate(half, trajectories=1000, cycles=2, seed=seed) for seed in (1, 2)])
        >>> both.trajectories, both.seeds
        (2000, (1, 2))
    """
    listed = isinstance(paths_or_runs, Iterable) and not isinstance(paths_or_runs, str | bytes)
    sources = list(paths_or_runs) if listed else []
    if not sources:
        got = "one Run" if isinstance(paths_or_runs, Run) else shown(paths_or_runs)
        raise InputError(f"paths_or_runs must list the runs to merge, as in ['a.h5', 'b.h5'], but got {got}")
    runs = [data_of(source) if isinstance(source, Run) else read_run(source) for source in sources]
    names = [f"run {n}" if isinstance(source, Run) else str(source) for n, source in enumerate(sources)]
    _check_mergeable(runs, names)
    merged = _pooled(runs)
    if out is not None:
        target, overwrite = as_path(out, "out"), as_flag(overwrite, "overwrite")
        merged = write_merged(target, merged, overwrite, overwrite and _holds_a_part(target, merged))
        for source in sources:
            if not isinstance(source, Run) and (path := as_path(source, "path")) != target:
                _warn_of_additions(path)
    return Run(merged)


def _holds_a_part(path: Path, merged: RunData) -> bool:
    with suppress(InputError):
        if old := read_result(path, path):
            return set(old.run.seeds) <= set(merged.seeds) and not difference(old.run.spec, merged.spec)
    return False


def _warn_of_additions(path: Path) -> None:
    with suppress(InputError):  # an unfinished run may be given as its folder
        if names := additions.names_in(path):
            warn(f"what you added to {path} stays there, and is not merged: {shown(names)}")


def _check_mergeable(runs: list[RunData], names: list[str]) -> None:
    first, owners = runs[0], dict[int, str]()
    for run, name in zip(runs, names, strict=True):
        how = difference(run.spec, first.spec)
        if run.spec.stream != first.spec.stream or run.tally.scaled_sum.shape != first.tally.scaled_sum.shape:
            how = how or "the random numbers of another release of trajsim"
        if how:
            raise InputError(f"cannot merge {name} with {names[0]}: it has {how}. Only the seeds may differ")
        for seed in run.seeds:
            if seed in owners:
                raise InputError(
                    f"cannot merge {name} with {owners[seed]}: both have seed {seed}, so they share "
                    "trajectories. Give each run a seed of its own, or extend one of them"
                )
            owners[seed] = name


def _pooled(runs: list[RunData]) -> RunData:
    first, parts = runs[0], list[Part]()
    chain = Chain(column_kinds(first.machine))
    for run in runs:
        parts += run.spec.parts or [Part(run.spec.seed, run.trajectories, run.kept)]
        chain.append(run.columns)
    wanted, kept = sum(run.spec.trajectories for run in runs), sum(part.kept for part in parts)
    spec = replace(first.spec, trajectories=wanted, keep=kept, parts=tuple(parts))
    tally = sum((run.tally for run in runs[1:]), first.tally)
    reason = next((run.stop_reason for run in runs if run.partial), "complete")
    return RunData(spec, first.machine, tally, None, chain.records(), reason)
