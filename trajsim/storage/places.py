"""The work folder beside a result file, where its run lives until it is finished."""

from contextlib import suppress
from pathlib import Path

from trajsim.sampling.records import PER_EVENT, PER_TRAJECTORY


def work_folder(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def checkpoint_file(path: Path) -> Path:
    return work_folder(path) / "checkpoint"


def temporary_file(path: Path) -> Path:
    return work_folder(path) / "being-written"


def spool_file(path: Path, key: str, name: str) -> Path:
    """One column of the records with the identity `key`, as raw bytes."""
    return work_folder(path) / f"{key}.{name}.bin"


def occupied(path: Path) -> bool:
    """An empty file, such as a fresh temporary one, holds nothing to lose."""
    with suppress(OSError):
        return path.stat().st_size > 0
    return False


def clear_work(path: Path) -> None:
    """Remove our own files and no others. The checkpoint goes first, as it vouches for the rest."""
    files = [checkpoint_file(path), temporary_file(path)]
    for name in PER_TRAJECTORY | PER_EVENT:
        files += work_folder(path).glob(spool_file(path, "[0-9a-f]" * 16, name).name)
    for file in files:
        file.unlink(missing_ok=True)
