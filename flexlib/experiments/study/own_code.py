"""Where the functions that a plan names as FILE:FUNCTION are found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flexlib.experiments.study.plan import locate
from flexlib.io.user_code import load_function

# The FILE of a function that was handed over as an object, as in a notebook.
IN_MEMORY = "<memory>"


@dataclass(frozen=True)
class OwnCode:
    """A user's functions, which are in files or `in_memory` by name.

    Files are named relative to `root`, which is a study's store.
    """

    root: Path
    in_memory: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def function(self, file: str, name: str) -> Callable[..., Any]:
        """Return the function `name` of a `file`, which may be `IN_MEMORY`."""
        if file == IN_MEMORY and name in self.in_memory:
            return self.in_memory[name]
        return load_function(locate(self.root, file), name)

    def hold(self, function: Callable[..., Any]) -> str:
        """Keep a `function` in memory, and return the FILE:FUNCTION under which it is found.

        Different functions of one name are numbered.
        """
        stem = name_of(function) or "function"
        name = stem
        number = 1
        while name in self.in_memory and self.in_memory[name] is not function:
            number += 1
            name = f"{stem}_{number}"
        self.in_memory[name] = function
        return f"{IN_MEMORY}:{name}"


def name_of(function: Callable[..., Any]) -> str | None:
    """Return a function's name, or None for a lambda, a partial and their like."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else None
