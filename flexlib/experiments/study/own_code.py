"""Where the functions that a plan names as FILE:FUNCTION are found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from flexlib.experiments.study.plan import locate
from flexlib.io.user_code import load_function

# The FILE of a function that was handed over as an object, as in a notebook.
IN_MEMORY = "<memory>"


@dataclass(frozen=True)
class OwnCode:
    """Files are named relative to `root`, which is a study's store."""

    root: Path
    in_memory: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def function(self, file: str, name: str) -> Callable[..., Any]:
        if file == IN_MEMORY and name in self.in_memory:
            return self.in_memory[name]
        return load_function(locate(self.root, file), name)

    def hold(self, function: Callable[..., Any]) -> str:
        """The FILE:FUNCTION under which `function` is found from now on."""
        stem = name_of(function) or "function"
        names = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        name = next(one for one in names if self.in_memory.setdefault(one, function) is function)
        return f"{IN_MEMORY}:{name}"


def name_of(function: Callable[..., Any]) -> str | None:
    """None for a lambda, a partial and their like."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else None
