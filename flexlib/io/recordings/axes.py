"""The order of an array's axes, as a command line states it."""

from collections.abc import Sequence


def as_flag(names: Sequence[str]) -> str:
    return f"--axes {','.join(names)}"
