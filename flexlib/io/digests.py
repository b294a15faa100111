"""Short hashes of values and of files."""

import hashlib
import json
from pathlib import Path
from typing import Any

_LENGTH = 16
_LARGEST_TEXT = 2**26


def digest(value: Any) -> str:
    """Of bytes, or of anything that JSON can hold."""
    raw = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(raw).hexdigest()[:_LENGTH]


def text_digest(path: Path) -> str:
    """Of the content, so that neither a touch nor a checkout's line endings change it."""
    return digest(path.read_bytes().replace(b"\r\n", b"\n"))


def file_digest(path: Path) -> str:
    """As `text_digest`, but a binary or a large file counts byte for byte."""
    with path.open("rb") as file:
        if path.stat().st_size <= _LARGEST_TEXT and b"\0" not in file.read(4096):
            return text_digest(path)
        file.seek(0)
        return hashlib.file_digest(file, "sha256").hexdigest()[:_LENGTH]
