"""Finding the recordings of a SigMF collection or archive, and their files."""

import atexit
import hashlib
import json
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

from flexlib.io.recordings.raw_samples import Extent
from flexlib.support.batching import slices
from flexlib.support.checks import check_name

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MALFORMED = (
    *(KeyError, AttributeError, TypeError, EOFError, UnicodeError),
    *(json.JSONDecodeError, tarfile.TarError, zipfile.BadZipFile),
)
SUFFIXES = (".sigmf", _META, _DATA, _COLLECTION)


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((*SUFFIXES, *_ARCHIVES))


@dataclass(frozen=True)
class Stream:
    """One recording: the `header` and `captures` of its metadata, and its collection's fields."""

    meta: str
    header: dict[str, Any]
    captures: list[dict[str, Any]]
    collection: dict[str, Any]
    files: "_Files"

    @property
    def name(self) -> str:
        return PurePosixPath(self.meta).name

    def dataset(self) -> Extent:
        """Its hash is checked."""
        name = self.meta.removesuffix(_META) + _DATA
        if other := self.header.get("core:dataset"):
            name = str(PurePosixPath(self.meta).with_name(PurePosixPath(other).name))
        whole = self.files.find(name, self.meta)
        _check_hash(whole, self.header.get("core:sha512"), name)
        return whole


def list_streams(path: Path, names: list[str]) -> list[Stream]:
    """Those that `names` pick, or else all."""
    members = None
    if path.name.lower().endswith(_ARCHIVES):
        members = _members(path.resolve(), (path.stat().st_mtime_ns, path.stat().st_size))
    files, collection = _Files(members), {}
    collections = [n for n in members or [str(path)] if n.endswith(_COLLECTION)]
    if len(collections) == 1:
        collection = files.fields(collections[0], collections[0])["collection"]
        metas = _collected(files, collections[0], collection)
    elif members is not None:
        metas = sorted((n for n in members if n.endswith(_META)), key=_natural)
    else:
        metas = [str(path.with_suffix(_META))]
    if not metas:
        raise ValueError(f"{path} holds no recording.")
    by_name = {PurePosixPath(meta).name.removesuffix(_META): meta for meta in metas}
    for name in names:
        check_name(f"recording in {path.name}", name, by_name)
    streams = []
    for meta in [by_name[name] for name in names] or metas:
        fields = files.fields(meta, meta.removesuffix(_META) + _DATA)
        streams.append(
            Stream(meta, fields["global"], fields.get("captures", []), collection, files)
        )
    return streams


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    try:
        yield
    except _MALFORMED as error:
        raise ValueError(
            f"{path} cannot be read as SigMF: {type(error).__name__}: {error}. Check that it is "
            "whole."
        ) from None


class _Files:
    """The `members` of an archive, or else the files on disk."""

    def __init__(self, members: dict[str, Extent] | None) -> None:
        self.members = members

    def find(self, name: str, needed_by: str) -> Extent:
        if self.members is None and Path(name).is_file():
            return Extent(Path(name), 0, Path(name).stat().st_size)
        if self.members is None or name not in self.members:
            raise ValueError(f"{needed_by} needs its {PurePosixPath(name).name} beside it.")
        return self.members[name]

    def fields(self, name: str, needed_by: str) -> Any:
        extent = self.find(name, needed_by)
        with extent.path.open("rb") as file:
            file.seek(extent.offset)
            return json.loads(file.read(extent.size))


@lru_cache(maxsize=4)
def _members(path: Path, version: tuple[int, int]) -> dict[str, Extent]:
    """A plain archive is read in place, and a compressed one is unpacked to a scratch folder.

    That is done once for each `version`, though samples, carrier and geometry are asked for apart.
    """
    if path.name.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            return {
                name: _unpacked(zipped.open(name))
                for name in zipped.namelist()
                if not (name.endswith("/") or _is_of_macos(name))
            }
    with path.open("rb") as file:
        is_plain = file.read(262)[257:] == b"ustar"
    with tarfile.open(path) as archive:
        return {
            str(PurePosixPath(m.name)): Extent(path, m.offset_data, m.size)
            if is_plain and not m.issparse()
            else _unpacked(archive.extractfile(m))
            for m in archive
            if m.isfile() and not _is_of_macos(m.name)
        }


def _is_of_macos(name: str) -> bool:
    """Whether it holds the attributes that macOS packs beside each file."""
    return any(part == "__MACOSX" or part.startswith("._") for part in PurePosixPath(name).parts)


def _unpacked(source: IO[bytes] | None) -> Extent:
    assert source is not None
    with source, tempfile.NamedTemporaryFile(prefix="flexlib-", delete=False) as target:
        atexit.register(Path(target.name).unlink, missing_ok=True)
        shutil.copyfileobj(source, target)
        return Extent(Path(target.name), 0, target.tell())


def _natural(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _collected(files: _Files, collection: str, fields: dict[str, Any]) -> list[str]:
    metas = []
    for stream in fields.get("core:streams", []):
        # Older files list a stream as [name, hash].
        name, expected = (
            (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
        )
        own = PurePosixPath(name).name.removesuffix(_META) + _META
        folder = PurePosixPath(collection).parent
        places = [str(folder / (name.removesuffix(_META) + _META)), str(folder / own)]
        places += [n for n in files.members or () if PurePosixPath(n).name == own]
        exists = (n for n in places if (n in files.members if files.members else Path(n).is_file()))
        metas.append(next(exists, places[0]))
        _check_hash(files.find(metas[-1], collection), expected, metas[-1])
    return metas


def _check_hash(extent: Extent, expected: str | None, name: str) -> None:
    if not expected:
        return
    hasher = hashlib.sha512()
    with extent.path.open("rb") as file:
        file.seek(extent.offset)
        for part in slices(extent.size, 2**20):
            hasher.update(file.read(part.stop - part.start))
    if hasher.hexdigest() != expected.lower():
        raise ValueError(
            f"{name} does not have the SHA-512 hash that was recorded for it, so it has changed "
            "since. Copy it again."
        )
