"""Tables of things that are imported only when they are asked for."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TypeVar

from flexlib.support.checks import check_name

_Entry = TypeVar("_Entry")


class Registry(Mapping[str, _Entry]):
    """Names, each with the ``module:attribute`` that defines it.

    A job thus runs only the entries that it uses. Fingerprints skip the lines of a table that is
    written as ``Registry(kind, {...})``, so a new line reruns nothing.
    """

    def __init__(self, kind: str, references: dict[str, str]) -> None:
        self.kind, self.references = kind, references
        self._loaded: dict[str, _Entry] = {}

    def __getitem__(self, name: str) -> _Entry:
        if name not in self._loaded:
            path, _, attribute = self.references[name].partition(":")
            module = import_module(path)
            self._loaded[name] = getattr(module, attribute) if attribute else module  # type: ignore[assignment]
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self.references

    def __iter__(self) -> Iterator[str]:
        return iter(self.references)

    def __len__(self) -> int:
        return len(self.references)

    def find(self, name: str) -> _Entry:
        """The entry, or an error that names the nearest one."""
        check_name(self.kind, name, self.references)
        return self[name]

    def attribute(self, name: str) -> _Entry:
        """For a package's ``__getattr__``."""
        if name not in self:
            raise AttributeError(f"module {self.kind!r} has no attribute {name!r}")
        return self[name]
