"""Loading a function from a user's file, and importing the modules beside that file.

Two folders may each hold a utils.py. So each folder has its own modules, and `sys.modules` holds
only those of the folder whose code ran last.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any

from flexlib.io.digests import digest
from flexlib.support.checks import check_name


def names_a_file(name: str) -> bool:
    """Tell whether `name` refers to a user's file, and not to something built in."""
    return ":" in name or name.endswith(".py")


def split_reference(reference: str) -> tuple[str, str]:
    """Split FILE.py:FUNCTION into the names of the file and of the function."""
    file, _, function = reference.rpartition(":")
    if not file or not function.isidentifier():
        raise ValueError(f"name your function as FILE.py:FUNCTION, not {reference!r}.")
    return file, function


def load_function(file: Path, name: str) -> Callable[..., Any]:
    """Return the function `name` of a `file`, wrapped so that it can import from its folder."""
    members = vars(_run_as_module(file, file.read_bytes()))
    function_names = [key for key, member in members.items() if callable(member)]
    check_name(f"function in {file.name}", name, function_names)

    @wraps(members[name])
    def in_its_folder(*arguments: Any, **keywords: Any) -> Any:
        with _importing_from(file.parent):
            return members[name](*arguments, **keywords)

    return in_its_folder


@lru_cache
def _run_as_module(file: Path, source: bytes) -> ModuleType:
    """Run the `source` of a user's `file` as a new module, once for each version of it."""
    module = ModuleType(f"flexlib_method_{digest(str(file))}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    try:
        with _importing_from(file.parent):
            # experiments/store/watching.py recognises this call by its module, so keep it here.
            exec(compile(source, file, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} cannot be imported: {type(error).__name__}: {error}") from error
    return module


@dataclass
class _FolderImports:
    """The state of the import system that belongs to one folder of a user's code.

    Attributes
    ----------
    prepended, appended
        The entries that its code has put at the start and at the end of `sys.path`. The folder
        itself begins as an appended one.
    modules
        The modules from those entries, kept here while another folder is active.
    foreign_names
        The names that `sys.modules` had when this folder became active.
    """

    prepended: list[str]
    appended: list[str]
    modules: dict[str, ModuleType] = field(default_factory=dict)
    foreign_names: set[str] = field(default_factory=set)

    def activate(self) -> None:
        """Put this folder's modules back into `sys.modules`."""
        self.foreign_names = set(sys.modules)
        sys.modules.update(self.modules)

    def deactivate(self) -> None:
        """Take this folder's modules, with their submodules, out of `sys.modules`."""
        new_names = sys.modules.keys() - self.foreign_names
        top_level_names = {name for name in new_names if self._holds(sys.modules[name])}
        self.modules = {}
        for name in new_names:
            if name.partition(".")[0] in top_level_names:
                self.modules[name] = sys.modules.pop(name)

    def remember_path(self, foreign_entries: list[str]) -> None:
        """Note the entries of `sys.path` beside the `foreign_entries`, and at which end each is."""
        added = dict.fromkeys(entry for entry in sys.path if entry not in foreign_entries)
        at_start = takewhile(lambda entry: entry in added, sys.path)
        self.prepended = list(dict.fromkeys(at_start))
        self.appended = [entry for entry in added if entry not in self.prepended]

    def _holds(self, module: ModuleType) -> bool:
        """Tell whether a module or package lies directly in one of this folder's path entries."""
        spec = getattr(module, "__spec__", None)
        if spec is None:
            return False
        locations = spec.submodule_search_locations or [spec.origin or ""]
        folders = {Path(entry).absolute() for entry in (*self.prepended, *self.appended)}
        return any(Path(location).parent in folders for location in locations)


# In the order of their last use. The last one stays active, so a further call costs nothing.
_FOLDERS: dict[Path, _FolderImports] = {}


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Let the body import the modules of `folder`, and restore `sys.path` afterwards.

    The other folders of users' code are searched last, for a name that this one lacks.
    """
    original_path = list(sys.path)
    original_bytecode_setting = sys.dont_write_bytecode
    previous = next(reversed(_FOLDERS.values()), None)
    imports = _FOLDERS.pop(folder, None) or _FolderImports(prepended=[], appended=[str(folder)])
    _FOLDERS[folder] = imports

    other_folders = [str(other) for other in _FOLDERS if other != folder]
    sys.path[:] = [*imports.prepended, *original_path, *imports.appended, *other_folders]
    sys.dont_write_bytecode = True  # Cached bytecode can miss an edit made within the same second.
    # This follows the change of path, since a namespace package finds its locations from that.
    if previous is not imports:
        if previous is not None:
            previous.deactivate()
        imports.activate()
    try:
        yield
    finally:
        imports.remember_path(foreign_entries=original_path + other_folders)
        sys.path[:] = original_path
        sys.dont_write_bytecode = original_bytecode_setting
