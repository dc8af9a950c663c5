"""Writing and reading one run as one HDF5 file, which is a result or a checkpoint."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trajsim._version import __version__
from trajsim.errors import InputError
from trajsim.results.summary import RunData
from trajsim.sampling.spec import Spec
from trajsim.sampling.tally import Tally
from trajsim.storage.atomic import FileInUseError, as_path, put_in_place, remove, replacing, sync, writing
from trajsim.storage.format import additions, octave, schema
from trajsim.storage.format.columns import held_if_small
from trajsim.storage.format.hdf5 import FORMAT_VERSION, Group, Variable, attribute, lay_out, read_file
from trajsim.storage.format.spool import Spool
from trajsim.storage.format.stored_records import StoredColumn, identity, read_records, record_groups
from trajsim.storage.work_folder import checkpoint_file, occupied, temporary_file, work_folder


class Saved(NamedTuple):
    """A run, and what it takes to continue it. One without a `chunk_size` is never continued."""

    run: RunData
    whole: Tally  # the run's tally without a last, short chunk
    chunk_size: int = 0
    population: int = 0


def write_checkpoint(path: Path, saved: Saved, spool: Spool) -> None:
    """Write the checkpoint of the result `path`. It holds no records, but says where they are in `spool`."""
    with writing(path):
        spool.sync()
        with replacing(checkpoint_file(path), temporary_file(path)) as file:
            lay_out(_groups(saved, in_checkpoint=True)).write_to(file)


def write_result(path: Path, saved: Saved, spool: Spool, keeps_additions: bool) -> RunData:
    """Write the result file, and remove its checkpoint. Returns the run, which then needs no work folder.

    Unless the records are few, their `spool` is turned into the result. Its blocks are not touched, so a
    failure loses nothing. `keeps_additions` takes over what users added to the file that is replaced.
    """
    run = replace(saved.run, columns=held_if_small(saved.run.columns))
    spooled = [column for column in run.columns.values() if isinstance(column, StoredColumn)]
    blocks = sorted((start, column.block_bytes) for column in spooled for start in column.starts.tolist())
    groups = _groups(saved._replace(run=run), in_checkpoint=False)
    add = partial(additions.carry_over, path) if keeps_additions else None
    with writing(path):
        if blocks:
            spool.sync()
        image = lay_out(groups | octave.with_view(groups["summary"]), sum(size for _, size in blocks), add)
        if blocks and image.holes == [start for start, _ in blocks]:
            with spool.file.open("r+b") as spooled_file:
                image.write_to(spooled_file)
                sync(spooled_file)
            put_in_place(spool.file, path)
        else:  # there are no blocks, or this release of HDF5 wants them elsewhere, so they have to be copied
            with replacing(path, temporary_file(path)) as file:
                for hole, (start, size) in zip(image.holes, blocks, strict=True):
                    file.seek(hole)
                    file.write(np.fromfile(spool.file, np.uint8, size, offset=start).data)
                image.write_to(file)
        with suppress(FileInUseError):
            remove(checkpoint_file(path))
    return run


def _groups(saved: Saved, in_checkpoint: bool) -> dict[str, Group]:
    run = saved.run
    about = {
        "format_version": FORMAT_VERSION,
        "trajsim_version": __version__,
        "spec": json.dumps(run.spec.to_dict()),
        "simulated": run.trajectories,
        "stop_reason": run.stop_reason,
    }
    rows = Variable(("summary_point",), run.spec.rows, "the point that each entry of /summary comes from")
    cuts = {"chunk_size": saved.chunk_size, "population": saved.population}
    groups = {
        "/": Group(about, {}),
        "summary": Group({}, schema.summary_variables(run), editable=True),
        "tally": Group(cuts, schema.tally_variables(run.tally) | {"rows": rows}),
    }
    if saved.whole.trajectories != run.trajectories:
        groups["whole_chunks"] = Group({}, schema.tally_variables(saved.whole))
    return groups | record_groups(run, in_checkpoint)


def read_result(source: Path, path: Path, thorough: bool = False) -> Saved | None:
    """Read `source`, which is the result file `path` or its checkpoint. None if there is no such file."""

    def read(file: Any) -> Saved:
        spec = Spec.from_dict(json.loads(attribute(file, "spec")))
        machine, sums = spec.machine(), file["tally"]
        records = read_records(file, path, machine, is_checkpoint=source != path)
        tally, whole, summary = schema.read_statistics(file, spec, machine)
        run = RunData(spec, machine, tally, summary, records, attribute(file, "stop_reason"))
        # An ideal qubit needs no look-ahead, so its populations of format 2 are as good as today's.
        if spec.splitting and attribute(file, "format_version") < (2 if machine.closed_qubit else 3):
            return Saved(run, whole)
        return Saved(run, whole, attribute(sums, "chunk_size"), attribute(sums, "population"))

    return read_file(source, read, thorough=thorough)


def read_run(path: str | os.PathLike[str], thorough: bool = False) -> RunData:
    """The result file, or the checkpoint beside it if that has come further. See `read_file` for the rest."""
    target = as_path(path, "path")
    for folder in (target, target.parent):  # `path` may also be a work folder, or the checkpoint in one
        owner = folder.parent / folder.stem
        if folder.suffix and work_folder(owner) == folder and target in (folder, checkpoint_file(owner)):
            unfinished = read_result(checkpoint_file(owner), owner, thorough)
            if unfinished:
                return unfinished.run
    # In this order, because a run that ends writes its file first and removes its checkpoint afterwards.
    checkpoint, result = read_result(checkpoint_file(target), target, thorough), None
    if checkpoint is None or occupied(target):
        result = read_result(target, target, thorough)
    if checkpoint and result and identity(checkpoint.run.spec) == identity(result.run.spec):
        return max(result.run, checkpoint.run, key=lambda run: run.trajectories)
    if found := result or checkpoint:
        return found.run
    raise InputError(f"{os.fspath(path)} does not exist. Give the path of a result, such as runs/half.h5")


def replacement_folder(path: str | os.PathLike[str], spec: Spec) -> Path | None:
    """The work folder of `path`, if it holds a run that is to replace the run `spec`."""
    target = as_path(path, "path")
    waiting = read_result(checkpoint_file(target), target)
    return work_folder(target) if waiting and identity(waiting.run.spec) != identity(spec) else None
