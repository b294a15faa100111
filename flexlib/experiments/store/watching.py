"""The files that this process really reads, as Python's audit hooks report them."""

import os
import site
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from flexlib.io import user_code

_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND
_SYSTEM = ("/proc", "/sys", "/etc", "/usr/share", "/usr/lib", "/usr/lib64")


class Watch:
    """`read` and `imported` hold the digest that each file had when it was first used.

    Installed packages and the system are left out, and so is what the process itself writes.
    """

    def __init__(self, digest_of: Callable[[Path], str], ignored: list[Path]) -> None:
        self.read: dict[Path, str] = {}
        self.imported: dict[Path, str] = {}
        self._digest_of, self._start = digest_of, time.time()
        self._ignored = tuple(f"{one.resolve()}{os.sep}" for one in [*ignored, *_installed()])
        self._written: set[Path] = set()

    def note(self, name: str, imported: bool = False, written: bool = False) -> None:
        path = Path(os.path.normpath(Path(name).absolute()))  # A link may be repointed.
        seen = self.imported if imported else self.read
        if path in self._written or (path in seen and not written) or self._is_ignored(path):
            return
        # A file that appeared during the watch is the output of some program that it ran.
        if written or (path.exists() and self._start < path.stat().st_mtime <= time.time()):
            self._written.add(path)
            seen.pop(path, None)
        elif path.is_file() or not (imported or path.exists()):
            with self.paused():
                seen[path] = self._digest_of(path)

    @contextmanager
    def paused(self) -> Iterator[None]:
        _WATCHES.remove(self)
        try:
            yield
        finally:
            _WATCHES.append(self)

    def _is_ignored(self, path: Path) -> bool:
        is_installed = {"site-packages", "dist-packages", "__pycache__"}.intersection(path.parts)
        return bool(is_installed) or str(path.resolve()).startswith(self._ignored)


_WATCHES: list[Watch] = []


@contextmanager
def watching(digest_of: Callable[[Path], str], ignored: list[Path]) -> Iterator[Watch]:
    _install_hook()
    _WATCHES.append(Watch(digest_of, ignored))
    try:
        yield _WATCHES[-1]
    finally:
        _WATCHES.pop()


@cache
def _install_hook() -> None:
    """Once, because Python cannot remove a hook."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "exec") or not _WATCHES:
        return
    with suppress(OSError, ValueError, TypeError):  # The code that asked reports a bad name.
        if event == "open":
            _WATCHES[-1].note(os.fsdecode(arguments[0]), written=bool(arguments[2] & _WRITING))
        elif sys._getframe(1).f_globals is not vars(user_code):  # Else the config names the file.
            _WATCHES[-1].note(getattr(arguments[0], "co_filename", ""), imported=True)


def _installed() -> list[Path]:
    paths = sysconfig.get_paths()
    return [*map(Path, [*_SYSTEM, *site.getsitepackages(), paths["stdlib"], paths["platstdlib"]])]
