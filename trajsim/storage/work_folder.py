"""The work folder beside a result file: the files of the unfinished run, and the lock of its one writer."""

import errno
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from trajsim.errors import InputError
from trajsim.storage.atomic import OPEN_FILES_ARE_FIXED, FileInUseError, prepare_place, remove, writing

_ANY_KEY = "[0-9a-f]" * 16  # the pattern of a spool's number, and of a run's identity
# A POSIX lock is not inherited by forked workers, which may outlive their parent. But neither does it keep
# the threads of one process apart, which this table does.
_held: dict[tuple[int, Path], object] = {}
_ATTEMPTS = 100  # to take the lock. One is lost only to another writer that ends at that very moment


def work_folder(path: Path) -> Path:
    """The folder beside the result `path`."""
    return path.with_name(path.name + ".partial")


def checkpoint_file(path: Path) -> Path:
    """The statistics so far, and the way to their records."""
    return work_folder(path) / "checkpoint"


def temporary_file(path: Path) -> Path:
    """Where a checkpoint or a result is written before it is renamed."""
    return work_folder(path) / "being-written"


def spool_file(path: Path, number: int) -> Path:
    """The records so far. Each attempt has its own `number`, and so cannot harm those of a checkpoint."""
    return work_folder(path) / f"{number:016x}.records"


def occupied(path: Path) -> bool:
    """Whether a file with content is there. An empty one, such as a fresh temporary file, is no loss."""
    with suppress(OSError):
        return path.stat().st_size > 0
    return False


def spool_files(path: Path) -> list[Path]:
    """The spools of all attempts."""
    return list(work_folder(path).glob(f"{_ANY_KEY}.records"))


def work_files(path: Path) -> list[Path]:
    """The folder's files that trajsim made. The checkpoint is first, to be removed before what it needs."""
    format_1 = f"{_ANY_KEY}.*.bin", f"{_ANY_KEY}.being-written"  # it has a file for each column
    patterns = checkpoint_file(path).name, temporary_file(path).name, *format_1
    return [file for pattern in patterns for file in work_folder(path).glob(pattern)] + spool_files(path)


def clear_work(path: Path, but: Collection[Path] = ()) -> None:
    """Remove the `work_files`, `but` for these."""
    for file in work_files(path):
        if file not in but:
            remove(file)


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only writer of the result `path`. Afterwards its work folder stays only if it has a checkpoint.

    The system drops the lock when its process dies, so none is ever stale.
    """
    prepare_place(path)
    busy = InputError(f"another run is writing to {path}. Wait for it to end, or choose another path")
    key, token, lock = (os.getpid(), path), object(), work_folder(path) / "lock"
    if _held.setdefault(key, token) is not token:
        raise busy
    with ExitStack() as stack:
        stack.callback(_held.pop, key)
        with writing(path):
            descriptor = _acquire(lock)
        if descriptor is None:
            raise busy
        stack.callback(_release, descriptor, lock)
        try:
            yield
        finally:
            with suppress(OSError, FileInUseError):
                if not checkpoint_file(path).exists():
                    clear_work(path)


def _acquire(lock: Path) -> int | None:
    """The descriptor of the locked file, or None if it is taken. Starts again if its holder removes it."""
    for _ in range(_ATTEMPTS):
        lock.parent.mkdir(exist_ok=True)
        with ExitStack() as stack, suppress(FileNotFoundError):
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            if not _try_lock(descriptor):
                return None
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                stack.pop_all()
                return descriptor
    return None


def _try_lock(descriptor: int) -> bool:
    """Lock an open file without waiting. Returns False only if another process holds the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)  # some cluster file systems have no locks
    return True


def _release(descriptor: int, lock: Path) -> None:
    """Remove the file, but never from under the next holder.

    On POSIX that means while it is still locked. Windows removes it only once nobody has it open.
    """
    if OPEN_FILES_ARE_FIXED:
        os.close(descriptor)
    with suppress(OSError):
        lock.unlink()
    if not OPEN_FILES_ARE_FIXED:
        os.close(descriptor)
    with suppress(OSError):  # after closing, since NFS keeps a removed file that is open under another name
        lock.parent.rmdir()
