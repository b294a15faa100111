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

# 524 is the kernel's own ENOTSUPP, which some parallel file systems let out.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)
_JOBS_LOCK = ".jobs.lock"
_ABANDONED_SECONDS = 7 * 24 * 3600


def _lock(file: IO[str], shared: bool = False) -> bool:
    """False on a file system without locks. BlockingIOError if another process has the lock."""
    import fcntl  # Not on Windows, where a store can still be read.

    try:
        fcntl.flock(file, fcntl.LOCK_SH if shared else fcntl.LOCK_EX | fcntl.LOCK_NB)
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
    def __init__(self, root: Path) -> None:
        self.root = root
        self._file: IO[str] | None = None

    def acquire(self) -> None:
        """Keep other runs out until this process ends, however it ends."""
        if self._file is not None:
            return
        self.root.mkdir(parents=True, exist_ok=True)
        with ExitStack() as on_failure:
            file = on_failure.enter_context((self.root / ".lock").open("a"))
            try:
                locked = _lock(file)
            except BlockingIOError:
                raise StoreError(
                    f"another run is working on {self.root}. Wait for it or stop it; "
                    "`flexlib status` shows its progress."
                ) from None
            on_failure.pop_all()
        if not locked:  # Cells still appear whole, under true names.
            print(
                f"warning: the file system of {self.root} has no locks, so a second run would "
                "not be refused. Start one at a time.",
                file=sys.stderr,
            )
        self._file = file

    def release(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


@contextmanager
def working_on(root: Path) -> Iterator[None]:
    """Show that a job is writing to the store, since it may outlive the run that started it."""
    with ExitStack() as cleanup:
        if not _lock(cleanup.enter_context((root / _JOBS_LOCK).open("a+")), shared=True):
            sign = root / f".job.{platform.node()}.{os.getpid()}"
            sign.touch()
            cleanup.callback(sign.unlink, missing_ok=True)
        yield


def jobs_at_work(root: Path) -> bool | None:
    """Whether a job is in `working_on`. None if, without locks, none is seen on this machine."""
    with (root / _JOBS_LOCK).open("a+") as file:
        try:
            if _lock(file):
                return False
        except BlockingIOError:
            return True
    for sign in root.glob(f".job.{platform.node()}.*"):
        try:
            os.kill(int(sign.suffix[1:]), 0)
        except (ProcessLookupError, PermissionError):
            sign.unlink(missing_ok=True)
        else:
            return True
    return None


def remove_abandoned_files(root: Path) -> None:
    """Delete partial files: all if surely no job is at work, and otherwise only old ones."""
    idle = jobs_at_work(root) is False
    for partial in root.rglob(f".*{PARTIAL_SUFFIX}"):
        with suppress(FileNotFoundError):
            if idle or time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()
