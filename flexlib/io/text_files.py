"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# This codec takes UTF-8 with or without a mark.
_UTF_8 = "utf-8-sig"
# Enough to recognise UTF-16 that has no mark.
_PROBED_BYTES = 200


def read_text(path: Path, *, only_ascii_matters: bool = False) -> str:
    """Return a file's text with plain newlines, from UTF-8, UTF-16 or UTF-32.

    A file does not say which legacy code page it has. So such a file is refused, unless
    `only_ascii_matters`: only numbers and ASCII names will be read from the text.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    encoding = _detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not only_ascii_matters or encoding != _UTF_8:
            line = raw[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8."
            ) from None
        text = raw.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(raw: bytes) -> str:
    """Name the encoding of a file's bytes, by their byte-order mark or else by their zeros."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero. UTF-8 has no zeros.
    head = raw[:_PROBED_BYTES]
    if head.count(0) <= len(head) / 3:
        return _UTF_8
    zeros_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"
