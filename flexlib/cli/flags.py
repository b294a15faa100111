"""The library's messages name keywords, and the commands name the flags that stand for them."""

import argparse
import re

# A keyword as messages write it: `ports`, or with a value, `method="smoothed-music"`.
_KEYWORD = re.compile(r"`([a-z_]+)(?:=([^`]+))?`")
# The keywords whose flag has another name.
_RENAMED = {"num_sources": "--sources", "search_deg": "--search"}


def with_flags(message: str, parser: argparse.ArgumentParser) -> str:
    """Replace the keywords in a `message` by those flags of a command that set them."""
    usage = parser.format_usage()
    flags = set(re.findall(r"--[a-z-]+", usage))

    def as_flag(match: re.Match[str]) -> str:
        keyword, value = match.groups()
        flag = _RENAMED.get(keyword, "--" + keyword.replace("_", "-"))
        if flag in flags:
            return flag if value is None else f"{flag} {_as_words(value)}"
        return match[0]

    return _KEYWORD.sub(as_flag, message)


def _as_words(value: str) -> str:
    """Write a Python value as it is typed in a shell."""
    return re.sub(r"""["'()\[\]]""", "", value).replace(", ", " ")
