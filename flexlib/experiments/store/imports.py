"""Following imports, through flexlib and through the modules beside a user's file."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from flexlib.experiments.store import syntax
from flexlib.experiments.store.syntax import Outline
from flexlib.io.digests import digest

PACKAGE = Path(__file__).parents[2]
_RULES = digest(Path(syntax.__file__).read_bytes())
# By content. Parsing takes longer than a short job, so a store saves these for its jobs.
_OUTLINES: dict[str, Outline] = {}


def saved_outlines() -> str:
    """Return the outlines that this process has made, as JSON."""
    return json.dumps(_OUTLINES)


def restore_outlines(file: Path) -> None:
    """Take over the outlines that another process has saved in a `file`."""
    with suppress(OSError, ValueError, TypeError):  # They only save time.
        saved = json.loads(file.read_text(encoding="utf-8"))
        _OUTLINES.update({key: Outline(*fields) for key, fields in saved.items()})


def outline_of(file: Path, entry: str | None = None) -> Outline:
    """Return a file's outline, with only what its function `entry` can reach if that is given."""
    source = file.read_bytes()
    key = f"{_RULES}.{digest(source)}.{entry}"
    if key not in _OUTLINES:
        try:
            _OUTLINES[key] = syntax.outline(source, entry)
        except (SyntaxError, ValueError) as error:
            raise ValueError(f"{file} cannot be imported: {error}") from None
    return _OUTLINES[key]


def library_files(uses: Iterable[str], any_entry: bool = False) -> set[Path]:
    """Return the files of flexlib that the dotted names `uses` lead to.

    With `any_entry`, they also lead to all that the tables on the way list.
    """
    return set().union(*(_closure(name, any_entry) for name in uses))


@cache
def _closure(start: str, any_entry: bool) -> frozenset[Path]:
    """Follow the imports from one dotted name through flexlib."""
    files: set[Path] = set()
    seen = {start}
    pending = [start]
    while pending:
        name = pending.pop()
        for file, rest in _library_modules(name):
            outline = _library_outline(file)
            leads = [] if file in files else list(outline.uses)
            files.add(file)
            # A package's own __getattr__ looks its public names up in a table.
            is_index = file.name == "__init__.py" and outline.has_getattr
            if is_index and rest in outline.tables:
                leads.append(outline.tables[rest])
            elif any_entry and (rest == "*" or not is_index):
                leads += outline.tables.values()
            fresh = {lead.replace(":", ".") for lead in leads} - seen
            seen |= fresh
            pending += fresh
    return frozenset(files)


_library_outline = cache(outline_of)


@cache
def _library_modules(name: str) -> tuple[tuple[Path, str], ...]:
    if name.partition(".")[0] != "flexlib":
        return ()
    return tuple(_modules(PACKAGE.parent, name, _library_part))


def _part(folder: Path, part: str) -> tuple[list[Path], Path | None]:
    """Return the files that one part of a dotted name imports, and the next part's folder."""
    package = folder / part
    files = [file for file in (package / "__init__.py", folder / f"{part}.py") if file.is_file()]
    return files, package if package.is_dir() else None


_library_part = cache(_part)


def _modules(
    folder: Path, name: str, find: Callable[[Path, str], tuple[list[Path], Path | None]] = _part
) -> Iterator[tuple[Path, str]]:
    """Yield each file that a dotted name imports from `folder`, with the name's next part."""
    parts = name.split(".")
    for part, rest in zip(parts, [*parts[1:], ""], strict=True):
        files, inner = find(folder, part)
        yield from ((file, rest) for file in files)
        if inner is None:
            return
        folder = inner


def user_files(file: Path, entry: str | None) -> dict[Path, str]:
    """Digest a user's `file`, and the modules beside it that it imports by name."""
    digests: dict[Path, str] = {}
    pending = [(file, entry)]
    seen = set(pending)
    while pending:
        current, function = pending.pop()
        outline = outline_of(current, function)
        digests[current] = outline.digest
        found: set[Path] = set()
        for name in outline.uses:
            level = len(name) - len(name.lstrip("."))
            folder = current.parents[level - 1] if level else file.parent
            if name.partition(".")[0] != "flexlib":
                found |= {module for module, _ in _modules(folder, name[level:])}
            if level and (folder / "__init__.py").is_file():
                found.add(folder / "__init__.py")
        fresh = {(module, None) for module in found} - seen
        seen |= fresh
        pending += fresh
    return digests
