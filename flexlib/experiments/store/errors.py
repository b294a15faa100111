"""What can be wrong with a store."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class StoreError(ValueError):
    """A file of a store cannot be used. The message names it, and the mend."""


@contextmanager
def exit_on_error(expected: type[Exception] = StoreError) -> Iterator[None]:
    """End the process with a message, and no traceback, on what a user can mend."""
    try:
        yield
    except (StoreError, expected) as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(
            f"error: {error}. Check the free space and the permissions, then run the same command "
            "again; finished cells are kept."
        )


class RunError(RuntimeError, ValueError):
    """A run was refused or failed. Of a study, it repeats what standard error has shown."""

    def __init__(self, message: str, exit_code: int = 1) -> None:
        super().__init__(message)
        self.exit_code = exit_code
