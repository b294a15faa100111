"""SigMF recordings, collections and archives.

The samples are read here, and not by the sigmf package: it rounds them to single precision, hashes
an archive in place of its dataset, and opens only one recording of it.
"""

import atexit
import hashlib
import json
import re
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from flexlib.doa.sample_checks import REAL_SAMPLES
from flexlib.doa.streaming import Recording
from flexlib.recordings.raw_samples import Extent, component_type, open_interleaved
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_name

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MALFORMED = (
    *(KeyError, AttributeError, TypeError, EOFError, UnicodeError),
    *(json.JSONDecodeError, tarfile.TarError, zipfile.BadZipFile),
)
SUFFIXES = (".sigmf", _META, _DATA, _COLLECTION)


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((*SUFFIXES, *_ARCHIVES))


def open_sigmf(path: Path, names: list[str]) -> list[Recording]:
    """The recordings whose antennas belong together, in order. `names` pick from several."""
    with _malformed(path):
        is_archive = path.name.lower().endswith(_ARCHIVES)
        files = _Files(_members(path) if is_archive else None)
        collections = [n for n in files.members or [str(path)] if n.endswith(_COLLECTION)]
        if len(collections) == 1:
            metas = _streams(files, collections[0])
        elif files.members is not None:
            metas = sorted((n for n in files.members if n.endswith(_META)), key=_natural)
        else:
            metas = [str(path.with_suffix(_META))]
        by_name = {PurePosixPath(meta).name.removesuffix(_META): meta for meta in metas}
        if not metas:
            raise ValueError(f"{path} holds no recording.")
        for name in names:
            check_name(f"recording in {path.name}", name, by_name)
        chosen = [by_name[name] for name in names] or metas
        recordings = [_open(files, meta) for meta in chosen]
    if len(chosen) > 1 and not (names or collections):
        raise ValueError(
            f"{path} holds several recordings, which may be separate captures or the antennas of "
            f"one. Choose one with --variable {next(iter(by_name))}, or join them, in the order of "
            f"the antennas, with --variable {','.join(by_name)}."
        )
    return recordings


@contextmanager
def _malformed(path: Path) -> Iterator[None]:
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


def _members(path: Path) -> dict[str, Extent]:
    """A plain archive is read in place, and a compressed one is unpacked to a scratch folder."""
    if path.name.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            return {
                name: _unpacked(zipped.open(name))
                for name in zipped.namelist()
                if ".sigmf-" in name
            }
    with path.open("rb") as file:
        is_plain = file.read(262)[257:] == b"ustar"
    with tarfile.open(path) as archive:
        return {
            str(PurePosixPath(m.name)): Extent(path, m.offset_data, m.size)
            if is_plain and not m.issparse()
            else _unpacked(archive.extractfile(m))
            for m in archive
            if m.isfile() and not PurePosixPath(m.name).name.startswith("._")
        }


def _unpacked(source: IO[bytes] | None) -> Extent:
    assert source is not None
    with source, tempfile.NamedTemporaryFile(prefix="flexlib-", delete=False) as target:
        atexit.register(Path(target.name).unlink, missing_ok=True)
        shutil.copyfileobj(source, target)
        return Extent(Path(target.name), 0, target.tell())


def _natural(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _streams(files: _Files, collection: str) -> list[str]:
    metas = []
    for stream in files.fields(collection, collection)["collection"].get("core:streams", []):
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


def _open(files: _Files, meta: str) -> Recording:
    fields = files.fields(meta, meta.removesuffix(_META) + _DATA)
    header, captures = fields["global"], fields.get("captures", [])
    if header["core:datatype"].lower().startswith("r"):
        raise ValueError(f"{meta} holds {REAL_SAMPLES}")
    kind, size = (
        component_type(header["core:datatype"]),
        check_count("core:num_channels", header.get("core:num_channels", 1)),
    )
    dataset = header.get("core:dataset")
    name = (
        str(PurePosixPath(meta).with_name(PurePosixPath(dataset).name))
        if dataset
        else meta.removesuffix(_META) + _DATA
    )
    whole = files.find(name, meta)
    _check_hash(whole, header.get("core:sha512"), name)
    if len({capture.get("core:frequency") for capture in captures} - {None}) > 1:
        warnings.warn(
            f"{meta} has captures at several frequencies, and all are read with one wavelength.",
            stacklevel=4,
        )
    # Each capture's header stands before its samples. Sample indices count from core:offset.
    first = min(
        [header.get("core:offset", 0), *(c.get("core:sample_start", 0) for c in captures[:1])]
    )
    extents, position, sample = [], whole.offset, first
    for capture in (c for c in captures if c.get("core:header_bytes")):
        length = (capture["core:sample_start"] - sample) * 2 * kind.itemsize * size
        extents.append(Extent(whole.path, position, length))
        position, sample = (
            position + length + capture["core:header_bytes"],
            capture["core:sample_start"],
        )
    end = whole.offset + whole.size - header.get("core:trailing_bytes", 0)
    extents.append(Extent(whole.path, position, end - position))
    return open_interleaved(
        [extent for extent in extents if extent.size], kind, size, PurePosixPath(meta).name
    )
