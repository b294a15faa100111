"""Short hashes of values and of files."""

import hashlib
import json
from pathlib import Path
from typing import Any

# Of the hexadecimal digits of SHA-256, as many as suit a file's name.
_NUM_DIGITS = 16
# Text is hashed in memory, so a larger file counts as binary.
_MAX_TEXT_BYTES = 2**26
# A file is binary if a zero byte comes this early.
_PROBED_BYTES = 4096


def digest(value: Any) -> str:
    """Return a short hash of bytes, or of anything that JSON can hold."""
    raw = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(raw).hexdigest()[:_NUM_DIGITS]


def text_digest(path: Path) -> str:
    """Hash a text file's content, so that neither a touch nor its line endings change the hash."""
    return digest(path.read_bytes().replace(b"\r\n", b"\n"))


def file_digest(path: Path) -> str:
    """Hash any file: text as `text_digest` does, and a binary or large file byte for byte."""
    with path.open("rb") as file:
        is_small = path.stat().st_size <= _MAX_TEXT_BYTES
        if is_small and b"\0" not in file.read(_PROBED_BYTES):
            return text_digest(path)
        file.seek(0)
        return hashlib.file_digest(file, "sha256").hexdigest()[:_NUM_DIGITS]
