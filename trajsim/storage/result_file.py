"""One run as one HDF5 file."""

import json
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from trajsim._version import __version__
from trajsim.physics.machine import build_machine
from trajsim.results.run import Run
from trajsim.sampling.spec import Spec
from trajsim.sampling.tally import Tally
from trajsim.storage import columns, schema
from trajsim.storage.atomic import SYNC_BYTES, sync
from trajsim.storage.hdf5 import FORMAT_VERSION, Group, Variable, lay_out, read_file


class Saved(NamedTuple):
    """A run, and what it takes to continue it."""

    run: Run
    whole: Tally  # the run's tally without a last, short chunk
    cuts: tuple[int, int]  # the sizes of a chunk and of a population; zeros for a merged run


def write_result(file: BinaryIO, saved: Saved, with_records: bool = True) -> None:
    """A checkpoint comes without records: it only counts those that lie beside it."""
    image = lay_out(_groups(saved, with_records))
    for offset, piece in image.pieces:
        file.seek(offset)
        file.write(piece)
    records, unsynced = saved.run._columns, 0
    for name, offset in image.holes.items():
        file.seek(offset)
        for block in columns.blocks(records, name, len(records[name])):
            unsynced += file.write(block.data)
            if unsynced >= SYNC_BYTES:
                sync(file)
                unsynced = 0
    file.truncate(image.size)


def _groups(saved: Saved, with_records: bool) -> dict[str, Group]:
    run, spec = saved.run, saved.run._spec
    about = {
        "format_version": FORMAT_VERSION,
        "trajsim_version": __version__,
        "spec": json.dumps(spec.to_dict()),
        "simulated": run.trajectories,
        "stop_reason": run.stop_reason,
    }
    rows = Variable(("summary_point",), run._rows, "the point that each entry of /summary comes from")
    groups = {
        "/": Group(about, {}),
        "summary": Group({}, schema.summary_variables(run)),
        "trajectories": Group(
            {"identity": columns.identity(spec), "channel_names": json.dumps(run._machine.names)},
            {name: _hole(name) for name in columns.KINDS if with_records},
            {
                "trajectory": len(run._columns["events"]),
                "event": len(run._columns["time"]),
                "level": 2,
                "part": 2,
            },
        ),
        "tally": Group(
            dict(zip(("chunk_size", "population"), saved.cuts, strict=True)),
            schema.tally_variables(run._tally) | {"rows": rows},
        ),
    }
    if saved.whole.trajectories != run.trajectories:
        groups["whole_chunks"] = Group({}, schema.tally_variables(saved.whole))
    return groups


def _hole(name: str) -> Variable:
    dimensions, description = schema.RECORDS[name]
    kind = columns.KINDS[name].base
    return Variable(dimensions, np.dtype({"c": "f8", "b": "i1"}.get(kind.kind, kind)), description)


def read_result(source: Path, path: Path) -> Saved | None:
    """Read `source`, which is the result file `path` or its checkpoint. None if there is no such file."""

    def read(file: Any) -> Saved:
        spec = Spec.from_dict(json.loads(file.attrs["spec"]))
        sums, kept = file["tally"], file["trajectories"]
        records = columns.stored(path, kept.attrs["identity"], len(kept["trajectory"]), len(kept["event"]))
        if source == path and columns.is_small(records):
            records = {name: columns.from_dataset(name, kept[name][()]) for name in records}
        tally = schema.read_tally(sums)
        run = Run(
            spec,
            build_machine(spec.monitor, spec.imperfections),
            tally,
            sums["rows"][()],
            schema.read_summary(file["summary"], len(spec.grid)),
            records,
            str(file.attrs["stop_reason"]),
        )
        whole = schema.read_tally(file["whole_chunks"]) if "whole_chunks" in file else tally
        return Saved(run, whole, (int(sums.attrs["chunk_size"]), int(sums.attrs["population"])))

    return read_file(source, read)
