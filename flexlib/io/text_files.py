"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path, *, only_ascii_matters: bool = False) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16 or UTF-32.

    A legacy code page cannot be told from the file, so it is refused, unless only numbers and
    ASCII names will be read from the text.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    head = raw[:200]
    if encoding == "utf-8-sig" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not only_ascii_matters or encoding != "utf-8-sig":
            line = raw[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8."
            ) from None
        text = raw.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")
