"""What the jobs of a user's code really loaded, which no reading of its source can tell.

A job records the user's files under its series' `inputs`, and flexlib's modules under its
`fingerprint`. A series takes the first revision of each digest whose records still hold. So an edit
gives its cells new names, and undoing the edit brings the old ones back.
"""

import itertools
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from flexlib.experiments.store.imports import PACKAGE, outline_of
from flexlib.experiments.store.watching import Watch, watching
from flexlib.experiments.study.plan import Series, locate
from flexlib.io.atomic_files import write_text
from flexlib.io.digests import digest, file_digest


class Entry(NamedTuple):
    """A file by its name from the store, and by its path then, since it may not move along."""

    name: str
    path: str
    digest: str


class LoadedFiles:
    """The records of one store. A file's digest is taken once: make a new one to look again."""

    def __init__(self, store_root: Path) -> None:
        self.root = store_root
        self.folder = store_root / "loaded"
        self._digest_of = cache(content_digest)

    def revision(self, first: str, has_cells: Callable[[str], bool]) -> str:
        """Return the first digest from `first` on whose records hold, or which is still unused."""
        later = (digest([first, count]) for count in itertools.count(1))
        return next(key for key in itertools.chain([first], later) if self._holds(key, has_cells))

    def changed(self, key: str, absent_too: bool = True) -> list[Path]:
        """List the files recorded under a `key` that have changed since, or are gone."""
        return self._changed(self._entries(key) or [], absent_too)

    def record(self, series: Series, watch: Watch) -> list[Path]:
        """Add what `watch` saw, unless files have changed since. Those are returned."""
        named = {locate(self.root, name) for name in series.files}
        read = {path: value for path, value in watch.read.items() if path.resolve() not in named}
        of_user = [
            Entry(os.path.relpath(path, self.root.resolve()), str(path), value)
            for path, value in sorted((read | watch.imported).items())
        ]
        changed = self._changed(of_user, absent_too=False) + self.changed(series.inputs, False)
        if changed:
            return changed
        library = [Entry("", name, self._digest_of(PACKAGE / name)) for name in _loaded_modules()]
        for key, entries in ((series.inputs, of_user), (series.fingerprint, library)):
            write_text(self.folder / key / f"{digest(entries)}.json", json.dumps(entries, indent=1))
        return []

    def _holds(self, key: str, has_cells: Callable[[str], bool]) -> bool:
        """Tell whether a digest's records still hold, or whether it has none and is unused."""
        entries = self._entries(key)
        return not has_cells(key) if entries is None else not self._changed(entries, True)

    def _entries(self, key: str) -> list[Entry] | None:
        """Return the files recorded under a `key`, or None if that record is gone or damaged."""
        files = sorted((self.folder / key).glob("[!.]*.json"))
        with suppress(ValueError, TypeError):
            records = [json.loads(file.read_text(encoding="utf-8")) for file in files]
            return [Entry(*entry) for record in records for entry in record] if files else None
        return None

    def _changed(self, entries: list[Entry], absent_too: bool) -> list[Path]:
        changed = []
        for entry in entries:
            places = [locate(self.root, entry.name)] if entry.name else []
            places.append(PACKAGE / entry.path)  # The path of a user's file is absolute.
            found = {value for value in map(self._digest_of, places) if value}
            if found - {entry.digest} or (absent_too and entry.digest and not found):
                changed.append(places[0])
        return changed


def content_digest(path: Path) -> str:
    """Digest Python code without its comments, and any other file whole. An absent one has ""."""
    if not path.is_file():
        return ""
    if path.suffix == ".py":
        with suppress(ValueError):
            outline = outline_of(path)
            return digest([outline.digest, outline.tables])
    return file_digest(path)


@contextmanager
def watching_job(store_root: Path, team: list[Series]) -> Iterator[Watch]:
    """Watch the files that a job reads, apart from flexlib's and the store's.

    Python cannot see a reader that is written in C, so a file that an option names counts as read.
    """
    ignored = [PACKAGE, *(store_root / name for name in ("inputs", "trials", "retired", "loaded"))]
    with watching(content_digest, ignored) as watch:
        for series in team:
            folders = {Path(), *(locate(store_root, name).parent for name in series.files)}
            for text in _texts([series.algorithm.options, series.parameters]):
                with suppress(OSError, RuntimeError):  # Most texts are no names of files.
                    for file in (folder / Path(text).expanduser() for folder in folders):
                        if file.is_file():
                            watch.note(str(file))
        yield watch


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _loaded_modules() -> list[str]:
    modules = [one for name, one in sys.modules.items() if name.partition(".")[0] == "flexlib"]
    files = (Path(module.__file__) for module in modules if module.__file__)
    return sorted(file.relative_to(PACKAGE).as_posix() for file in files)
