"""Turn the keywords in the library's messages into the flags of the running command.

A message names a keyword in backticks, alone or with a Python value:

    `ports`                          --ports
    `num_sources="auto"`             --sources auto
    `remove_dc=True`                 --remove-dc
    `axes=["antennas", "samples"]`   --axes antennas,samples
    `noncircular=True`               --option noncircular=true

Whatever the command has no flag for stays as it is.
"""

import argparse
import ast
import json
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

# A keyword's value ends at the next backtick that is not within quotes.
_KEYWORD = r"""`(?P<keyword>[a-z_]+)(?:=(?P<value>(?:"[^"]*"|'[^']*'|[^`"'])+))?`"""
# Any other keyword's flag is its name with hyphens.
_RENAMED_FLAGS = {
    "num_sources": "--sources",
    "search_deg": "--search",
    "angle_deg": "--angle",
    "elevation_deg": "--elevation",
    "transmit_array": "--transmit-positions",
}
# Any other flag takes the items of a list as separate words.
_FLAGS_WITH_COMMAS = ("--antennas", "--axes", "--subcarriers", "--variable")
_FLAGS_IN_HERTZ = ("--carrier", "--frequencies", "--subcarrier-spacing", "--tone")
_HERTZ_UNITS = {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3}


class MessagePrinter:
    """Words and prints the messages of one `command`, which was called with the `typed_words`.

    A command that takes --option names the tables of its methods in its default `method_tables`.
    """

    def __init__(self, command: argparse.ArgumentParser, typed_words: Sequence[str] = ()) -> None:
        # argparse has no public way to list a parser's flags.
        self._actions = command._option_string_actions
        self._method_tables = command.get_default("method_tables") or ()
        # The user's texts are matched too, so that no keyword is sought within them.
        alternatives = [re.escape(text) for text in _texts_with_backticks(typed_words)]
        self._pattern = "|".join([*alternatives, _KEYWORD])

    def remark(self, message: str) -> None:
        """Print a `message` on standard error, with flags in place of its keywords."""
        print(self.with_flags(message), file=sys.stderr)

    def with_flags(self, message: str) -> str:
        """Return the `message` with flags in place of its keywords."""
        if "`" not in message:
            return message
        return re.sub(self._pattern, self._replace_keyword, message)

    def _replace_keyword(self, match: re.Match[str]) -> str:
        """Return what to type for a matched keyword, or else the matched text as it is."""
        keyword = match["keyword"]
        if keyword is None:  # It is a text of the user's.
            return match[0]
        flag = _RENAMED_FLAGS.get(keyword, "--" + keyword.replace("_", "-"))
        has_flag = flag in self._actions
        if not has_flag and not self._is_method_option(keyword):
            return match[0]
        if match["value"] is None:
            return flag if has_flag else f"--option {keyword}"
        try:
            value = _parse_value(match["value"])
            return self._write_flag(flag, value) if has_flag else _write_option(keyword, value)
        except (SyntaxError, TypeError, ValueError):  # Only Python can express this value.
            return match[0]

    def _is_method_option(self, keyword: str) -> bool:
        """Tell whether --option can set the `keyword` for any of the command's methods."""
        methods = (method for table in self._method_tables for method in table.values())
        return any(keyword in method.options for method in methods)

    def _write_flag(self, flag: str, value: Any) -> str:
        """Return a `flag` with its `value`, as they are typed in a shell."""
        is_switch = self._actions[flag].nargs == 0
        if value is None or (is_switch and not value):
            return f"no {flag}"
        if is_switch:
            return flag
        return shlex.join([flag, *_value_words(flag, value)])


def _texts_with_backticks(typed_words: Sequence[str]) -> list[str]:
    """Return the typed texts that could pass for keywords, the longest first.

    A message may show a word whole, the value of --flag=value, or a file's name or stem.
    """
    texts = set()
    for word in typed_words:
        if "`" in word:
            value = word.partition("=")[2] if word.startswith("--") else word
            path = Path(value)
            texts.update([value, str(path), path.name, path.stem])
    return sorted((text for text in texts if "`" in text), key=len, reverse=True)


def _parse_value(source: str) -> Any:
    """Return the value of a Python literal. A placeholder, such as NAME or ..., stays a word."""
    if re.fullmatch(r'"[^"]*"', source):
        # Messages put a user's names in quotes as they are, so a backslash is no escape.
        return source[1:-1]
    is_placeholder = source == "..." or (source.isidentifier() and source.isupper())
    return source if is_placeholder else ast.literal_eval(source)


def _write_option(keyword: str, value: Any) -> str:
    """Return the --option that sets a method's `keyword`. It takes a word, or JSON."""
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return shlex.join(["--option", f"{keyword}={text}"])


def _value_words(flag: str, value: Any) -> list[str]:
    """Return the words that give a `flag` its `value`."""
    if not _is_list(value):
        return [_write_item(flag, value)]
    if flag == "--search" and all(_is_list(item) for item in value):
        # The ranges of azimuth and elevation follow each other, as four numbers.
        value = [edge for edges in value for edge in edges]
    items = [_write_item(flag, item) for item in value]
    if flag == "--modulation":
        # Commas separate the points of an alphabet, so a list of such alphabets takes semicolons.
        separator = ";" if any(_is_list(item) for item in value) else ","
        return [separator.join(items)]
    if flag in _FLAGS_WITH_COMMAS:
        return [",".join(items)]
    return items


def _write_item(flag: str, item: Any) -> str:
    """Return one word for a name, a truth value, a number, or a row of numbers such as x,y."""
    if item is Ellipsis:
        return "..."
    if isinstance(item, str):
        return item
    if isinstance(item, bool):
        return "true" if item else "false"
    if _is_list(item):
        return ",".join(_write_item(flag, number) for number in item)
    if isinstance(item, complex):
        return _write_complex(item)
    if flag in _FLAGS_IN_HERTZ:
        return _write_hertz(item)
    return _write_real(item)


def _write_real(number: float) -> str:
    """Write a number with all its digits, but without a needless .0 or the last bit's rounding."""
    return f"{number:z.15g}"


def _write_complex(number: complex) -> str:
    """Write a number as 0.9+0.1j or -1j, without Python's brackets."""
    if number.real == 0:
        return f"{_write_real(number.imag)}j"
    return f"{_write_real(number.real)}{number.imag:+.15g}j"


def _write_hertz(frequency: float) -> str:
    """Write a frequency in the largest unit that it reaches, as in 312.5kHz."""
    for unit, hertz in _HERTZ_UNITS.items():
        if abs(frequency) >= hertz:
            return _write_real(frequency / hertz) + unit
    return _write_real(frequency)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)
