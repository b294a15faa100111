"""Imports of a user's code. Two folders may each hold a utils.py, so each has its own modules."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from types import ModuleType


@dataclass
class _Imports:
    """What one folder's code has put at each end of `sys.path`, and has imported from there."""

    first: list[str]
    last: list[str]
    modules: dict[str, ModuleType] = field(default_factory=dict)
    others: set[str] = field(default_factory=set)

    def show(self) -> None:
        self.others = set(sys.modules)
        sys.modules.update(self.modules)

    def hide(self) -> None:
        new = sys.modules.keys() - self.others
        tops = {name for name in new if self._holds(sys.modules[name])}
        self.modules = {n: sys.modules.pop(n) for n in new if n.partition(".")[0] in tops}

    def _holds(self, module: ModuleType) -> bool:
        if (spec := getattr(module, "__spec__", None)) is None:
            return False
        places = spec.submodule_search_locations or [spec.origin or ""]
        folders = {Path(entry).absolute() for entry in (*self.first, *self.last)}
        return any(Path(place).parent in folders for place in places)


# The last one's modules are in sys.modules. They stay there, so a further call costs nothing.
_FOLDERS: dict[Path, _Imports] = {}


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """The other folders come last, for a name that this one lacks."""
    path, writes_bytecode = list(sys.path), sys.dont_write_bytecode
    shown = next(reversed(_FOLDERS.values()), None)
    own = _FOLDERS[folder] = _FOLDERS.pop(folder, _Imports([], [str(folder)]))
    others = [str(other) for other in _FOLDERS if other != folder]
    sys.path[:] = [*own.first, *path, *own.last, *others]
    sys.dont_write_bytecode = True  # Cached bytecode can miss an edit made within the same second.
    if shown is not own:
        if shown:
            shown.hide()
        own.show()
    try:
        yield
    finally:
        added = dict.fromkeys(entry for entry in sys.path if entry not in (*path, *others))
        own.first = list(dict.fromkeys(takewhile(added.__contains__, sys.path)))
        own.last = [entry for entry in added if entry not in own.first]
        sys.path[:], sys.dont_write_bytecode = path, writes_bytecode
