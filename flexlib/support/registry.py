"""Tables of things that are imported only when they are asked for."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any, TypeVar

from flexlib.support.checks import check_name

_Entry = TypeVar("_Entry")


class Registry(Mapping[str, _Entry]):
    """A mapping that imports each entry on its first use, so a job runs only the code it needs.

    `references` gives each name its ``module:attribute``, or a module alone. `kind` says in errors
    what the entries are. Fingerprints skip the lines of a table that is written as
    ``Registry(kind, {...})``, so a new line reruns nothing.
    """

    def __init__(self, kind: str, references: dict[str, str]) -> None:
        self.kind = kind
        self.references = references
        self._loaded: dict[str, _Entry] = {}

    def __getitem__(self, name: str) -> _Entry:
        if name not in self._loaded:
            module_name, _, attribute = self.references[name].partition(":")
            module: Any = import_module(module_name)
            self._loaded[name] = getattr(module, attribute) if attribute else module
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self.references

    def __iter__(self) -> Iterator[str]:
        return iter(self.references)

    def __len__(self) -> int:
        return len(self.references)

    def find(self, name: str) -> _Entry:
        """Return the entry `name`, or raise a ValueError that suggests the nearest name."""
        check_name(self.kind, name, self.references)
        return self[name]

    def attribute(self, name: str) -> _Entry:
        """Return the entry `name`, or raise the AttributeError of a package's ``__getattr__``."""
        if name not in self:
            raise AttributeError(f"module {self.kind!r} has no attribute {name!r}")
        return self[name]
