"""Who may write to a store: one run at a time, and the jobs that it started."""

import errno
import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from flexlib.experiments.store.errors import StoreError
from flexlib.io.atomic_files import PARTIAL_SUFFIX

# `flexlib run` gives its process id here, as that is the process to stop.
LAUNCHER_VARIABLE = "FLEXLIB_LAUNCHER"
# 524 is the kernel's own ENOTSUPP, which some parallel file systems let out.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)
_JOBS_LOCK = ".jobs.lock"
# Without locks, a partial file that is a week old is taken to have no job.
_ABANDONED_SECONDS = 7 * 24 * 3600


def _lock(file: IO[str], shared: bool = False) -> bool:
    """Lock a file, and return False if its file system has no locks.

    A shared lock is waited for. An exclusive one raises BlockingIOError if the file is locked.
    """
    import fcntl  # Not on Windows, where a store can still be read.

    operation = fcntl.LOCK_SH if shared else (fcntl.LOCK_EX | fcntl.LOCK_NB)
    try:
        fcntl.flock(file, operation)
    except OSError as error:
        if error.errno in _NO_LOCKS:
            return False
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BlockingIOError from None
        raise StoreError(
            f"the file system failed to lock {file.name}: {error}. Try again, or set results_dir "
            "to a folder on another file system."
        ) from None
    return True


class StoreLock:
    """The right of one run to change a store. Its file names the process that holds it."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._file: IO[str] | None = None

    def acquire(self) -> None:
        """Keep other runs out until this process ends, however it ends."""
        if self._file is not None:
            return
        self.root.mkdir(parents=True, exist_ok=True)
        path = self.root / ".lock"
        with ExitStack() as on_failure:
            file = on_failure.enter_context(path.open("a"))
            try:
                locked = _lock(file)
            except BlockingIOError:
                raise StoreError(
                    f"another run is working on {self.root}: {_read_holder(path)}. Wait for it or "
                    "stop it; `flexlib status` shows its progress."
                ) from None
            on_failure.pop_all()
        if not locked:  # Cells still appear whole, under true names.
            print(
                f"warning: the file system of {self.root} has no locks, so a second run would "
                "not be refused. Start one at a time.",
                file=sys.stderr,
            )
        _write_holder(file)
        self._file = file

    def release(self) -> None:
        """Let other runs in, if this one holds the lock."""
        if self._file is not None:
            self._file.close()
            self._file = None


def _write_holder(lock_file: IO[str]) -> None:
    """Name this process and its host in the lock's file, for the run that finds it locked."""
    holder = f"process {os.getpid()} on host {platform.node()}"
    if os.getenv(LAUNCHER_VARIABLE) == str(os.getppid()):
        holder = (
            f"process {os.getppid()} on host {platform.node()}, "
            f"with Snakemake as process {os.getpid()}"
        )
    with suppress(OSError):  # The lock holds on a full disk too.
        os.ftruncate(lock_file.fileno(), 0)
        os.write(lock_file.fileno(), os.fsencode(holder))


def _read_holder(path: Path) -> str:
    """Return the words by which a lock's file names its holder."""
    holder = ""
    with suppress(OSError):
        holder = os.fsdecode(path.read_bytes())
    return holder or "its process is unknown"


@contextmanager
def working_on(root: Path) -> Iterator[None]:
    """Show that a job is writing to the store, since it may outlive the run that started it."""
    with ExitStack() as cleanup:
        file = cleanup.enter_context((root / _JOBS_LOCK).open("a+"))
        has_locks = _lock(file, shared=True)
        if not has_locks:
            marker = root / f".job.{platform.node()}.{os.getpid()}"
            marker.touch()
            cleanup.callback(marker.unlink, missing_ok=True)
        yield


def jobs_at_work(root: Path) -> bool | None:
    """Tell whether a job is in `working_on`.

    Returns None if that is unknown: there are no locks, and no job runs on this machine.
    """
    with (root / _JOBS_LOCK).open("a+") as file:
        try:
            if _lock(file):
                return False
        except BlockingIOError:
            return True
    for marker in root.glob(f".job.{platform.node()}.*"):
        process_id = int(marker.suffix.removeprefix("."))
        try:
            os.kill(process_id, 0)  # Signal 0 only asks whether the process exists.
        except (ProcessLookupError, PermissionError):
            marker.unlink(missing_ok=True)
        else:
            return True
    return None


def remove_abandoned_files(root: Path) -> None:
    """Delete partial files: all if surely no job is at work, and otherwise only old ones."""
    is_idle = jobs_at_work(root) is False
    for partial in root.rglob(f".*{PARTIAL_SUFFIX}"):
        with suppress(FileNotFoundError):
            age_seconds = time.time() - partial.stat().st_mtime
            if is_idle or age_seconds > _ABANDONED_SECONDS:
                partial.unlink()
