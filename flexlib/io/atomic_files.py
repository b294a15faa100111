"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


def partial_path(path: Path) -> Path:
    """Return a fresh name beside `path`, under which it is written first.

    The leading dot hides the file from pandas and pyarrow.
    """
    return path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")


def publish(partial: Path, path: Path) -> None:
    """Rename the finished file `partial` to `path`, whole even if the machine then loses power."""
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    partial.replace(path)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` only if the writing succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path)
    try:
        yield partial
        publish(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write `text` as UTF-8, whole or not at all, with the same line endings on every system."""
    with writing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
