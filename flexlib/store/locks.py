"""Who may write to a store."""

import errno
from pathlib import Path
from typing import IO

from flexlib.store.errors import StoreError
from flexlib.support.atomic_files import PARTIAL_SUFFIX


class StoreLock:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._file: IO[str] | None = None

    def acquire(self) -> None:
        """Keep other runs out until this process ends, however it ends."""
        import fcntl  # Not on Windows, where a store can still be read.

        if self._file is not None:
            return
        self.root.mkdir(parents=True, exist_ok=True)
        file = (self.root / ".lock").open("a")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some cluster file systems have no locks. Cells still appear whole, under true names.
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                file.close()
                raise StoreError(
                    f"another run is working on {self.root}. Wait for it or stop it; "
                    "`flexlib status` shows its progress."
                ) from None
        self._file = file

    def release(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


def remove_abandoned_files(root: Path) -> None:
    for partial in root.rglob(f".*{PARTIAL_SUFFIX}"):
        partial.unlink(missing_ok=True)
