"""Loading one function from a user's file."""

import sys
import types
from collections.abc import Callable
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any

from flexlib.io.digests import digest
from flexlib.io.folder_imports import importing_from
from flexlib.support.checks import check_name


def names_a_file(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def split_reference(reference: str) -> tuple[str, str]:
    """The two parts of FILE.py:FUNCTION."""
    file, _, function = reference.rpartition(":")
    if not file or not function.isidentifier():
        raise ValueError(f"name your function as FILE.py:FUNCTION, not {reference!r}.")
    return file, function


def load_function(file: Path, name: str) -> Callable[..., Any]:
    """The function, which finds the modules of its own folder whenever it imports one."""
    members = vars(_import(file, file.read_bytes()))
    check_name(f"function in {file.name}", name, (k for k, v in members.items() if callable(v)))

    @wraps(members[name])
    def in_its_folder(*arguments: Any, **keywords: Any) -> Any:
        with importing_from(file.parent):
            return members[name](*arguments, **keywords)

    return in_its_folder


@lru_cache
def _import(file: Path, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"flexlib_method_{digest(str(file))}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    try:
        with importing_from(file.parent):
            exec(compile(source, file, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} cannot be imported: {type(error).__name__}: {error}") from error
    return module
