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
from flexlib.support.checks import check_count, check_name

_META = ".sigmf-meta"
_DATA = ".sigmf-data"
_COLLECTION = ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (".sigmf", _META, _DATA, _COLLECTION)

# What a missing field, a field of the wrong type or a damaged file raises.
_MALFORMED_ERRORS = (
    KeyError,
    AttributeError,
    TypeError,
    EOFError,
    UnicodeError,
    json.JSONDecodeError,
    tarfile.TarError,
    zipfile.BadZipFile,
)
# An uncompressed tar file has this signature at this offset.
_TAR_SIGNATURE = b"ustar"
_TAR_SIGNATURE_OFFSET = 257
_BYTES_HASHED_AT_ONCE = 2**20


def is_sigmf(path: Path) -> bool:
    """Tell whether `path` has the ending of a SigMF recording, collection or archive."""
    return path.name.lower().endswith((*SUFFIXES, *_ARCHIVES))


@contextmanager
def blaming_sigmf_file(path: Path) -> Iterator[None]:
    """Report the errors that malformed metadata or archives cause as a problem of the file."""
    try:
        yield
    except _MALFORMED_ERRORS as error:
        raise ValueError(
            f"{path} cannot be read as SigMF: {type(error).__name__}: {error}. Check that it is "
            "whole."
        ) from None


class _SigmfFiles:
    """The files that a recording may refer to: an archive's `members`, or if None those on disk."""

    def __init__(self, members: dict[str, Extent] | None) -> None:
        self.members = members

    def exists(self, name: str) -> bool:
        return Path(name).is_file() if self.members is None else name in self.members

    def find(self, name: str, needed_by: str) -> Extent:
        """Return where the bytes of the file `name` lie. The error names the file `needed_by`."""
        if not self.exists(name):
            raise ValueError(f"{needed_by} needs its {PurePosixPath(name).name} beside it.")
        if self.members is None:
            return Extent(Path(name), 0, Path(name).stat().st_size)
        return self.members[name]

    def read_json(self, name: str, needed_by: str) -> Any:
        extent = self.find(name, needed_by)
        with extent.path.open("rb") as file:
            file.seek(extent.offset)
            return json.loads(file.read(extent.size))


@dataclass(frozen=True)
class Stream:
    """One SigMF recording, which a collection calls a stream.

    Attributes
    ----------
    meta_path
        The path of its metadata, on disk or within its archive.
    global_fields, captures
        The sections "global" and "captures" of that metadata.
    collection
        The fields of its collection. Empty if it has none.
    """

    meta_path: str
    global_fields: dict[str, Any]
    captures: list[dict[str, Any]]
    collection: dict[str, Any]
    files: _SigmfFiles

    @property
    def name(self) -> str:
        return PurePosixPath(self.meta_path).name

    @property
    def num_channels(self) -> int:
        """Return how many antennas are interleaved in the dataset."""
        return check_count("core:num_channels", self.global_fields.get("core:num_channels", 1))

    def find_dataset(self) -> Extent:
        """Return where the bytes of the samples lie, after checking their hash."""
        stated_name = self.global_fields.get("core:dataset")
        if stated_name:
            # The dataset lies beside the metadata, whatever folder the field names.
            name = str(PurePosixPath(self.meta_path).with_name(PurePosixPath(stated_name).name))
        else:
            name = _default_dataset(self.meta_path)
        dataset = self.files.find(name, needed_by=self.meta_path)
        _check_hash(dataset, self.global_fields.get("core:sha512"), name)
        return dataset


def list_streams(path: Path, names: list[str]) -> list[Stream]:
    """Return the recordings of a SigMF file of any kind: those that `names` pick, or else all."""
    members = None
    if path.name.lower().endswith(_ARCHIVES):
        status = path.stat()
        members = _archive_members(path.resolve(), (status.st_mtime_ns, status.st_size))
    files = _SigmfFiles(members)
    meta_paths, collection = _find_recordings(path, files)
    if not meta_paths:
        raise ValueError(f"{path} holds no recording.")
    if names:
        meta_paths = _pick_by_name(path, meta_paths, names)
    streams = []
    for meta_path in meta_paths:
        metadata = files.read_json(meta_path, needed_by=_default_dataset(meta_path))
        global_fields = metadata["global"]
        captures = metadata.get("captures", [])
        streams.append(Stream(meta_path, global_fields, captures, collection, files))
    return streams


def _default_dataset(meta_path: str) -> str:
    return meta_path.removesuffix(_META) + _DATA


def _find_recordings(path: Path, files: _SigmfFiles) -> tuple[list[str], dict[str, Any]]:
    """Return the paths of the recordings' metadata in order, and the fields of their collection."""
    file_names = files.members or [str(path)]
    collection_paths = [name for name in file_names if name.endswith(_COLLECTION)]
    if len(collection_paths) == 1:
        collection_path = collection_paths[0]
        collection = files.read_json(collection_path, needed_by=collection_path)["collection"]
        return _recordings_of_collection(files, collection_path, collection), collection
    if files.members is not None:
        meta_paths = [name for name in files.members if name.endswith(_META)]
        return sorted(meta_paths, key=_natural_sort_key), {}
    return [str(path.with_suffix(_META))], {}


def _natural_sort_key(name: str) -> list[Any]:
    """Return a key by which rx2 comes before rx10."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _pick_by_name(path: Path, meta_paths: list[str], names: list[str]) -> list[str]:
    """Return those of the `meta_paths` whose stems are the `names`, in the order of the names."""
    by_name = {PurePosixPath(meta).name.removesuffix(_META): meta for meta in meta_paths}
    for name in names:
        check_name(f"recording in {path.name}", name, by_name)
    return [by_name[name] for name in names]


def _recordings_of_collection(
    files: _SigmfFiles, collection_path: str, collection: dict[str, Any]
) -> list[str]:
    """Return the paths of the metadata that a collection lists, after checking their hashes."""
    folder = PurePosixPath(collection_path).parent
    meta_paths = []
    for entry in collection.get("core:streams", []):
        if isinstance(entry, dict):
            name = entry["name"]
            expected_hash = entry.get("hash")
        else:  # Older files list a stream as [name, hash].
            name, expected_hash = entry
        meta_path = _locate_metadata(files, folder, name)
        _check_hash(files.find(meta_path, needed_by=collection_path), expected_hash, meta_path)
        meta_paths.append(meta_path)
    return meta_paths


def _locate_metadata(files: _SigmfFiles, folder: PurePosixPath, name: str) -> str:
    """Return the path of the metadata that a collection in `folder` lists as `name`.

    It is sought at that path, then in the folder itself, then anywhere in the archive. If it is
    nowhere, the first of these is returned.
    """
    file_name = PurePosixPath(name).name.removesuffix(_META) + _META
    listed_path = str(folder / (name.removesuffix(_META) + _META))
    in_archive = [
        member for member in files.members or () if PurePosixPath(member).name == file_name
    ]
    for candidate in [listed_path, str(folder / file_name), *in_archive]:
        if files.exists(candidate):
            return candidate
    return listed_path


def _check_hash(extent: Extent, expected_hash: str | None, name: str) -> None:
    """Check the bytes of the file `name` against their SHA-512 hash, if one was recorded."""
    if not expected_hash:
        return
    hasher = hashlib.sha512()
    with extent.path.open("rb") as file:
        file.seek(extent.offset)
        for part in slices(extent.size, _BYTES_HASHED_AT_ONCE):
            hasher.update(file.read(part.stop - part.start))
    if hasher.hexdigest() != expected_hash.lower():
        raise ValueError(
            f"{name} does not have the SHA-512 hash that was recorded for it, so it has changed "
            "since. Copy it again."
        )


@lru_cache(maxsize=4)
def _archive_members(path: Path, version: tuple[int, int]) -> dict[str, Extent]:
    """Return where the bytes of each file in an archive lie.

    Samples, carrier and geometry are asked for separately, so the result is cached. `version`, the
    file's time and size, is only a key of that cache.
    """
    return _zip_members(path) if path.name.lower().endswith(".zip") else _tar_members(path)


def _zip_members(path: Path) -> dict[str, Extent]:
    """Unpack the files of a zip archive to the temporary folder."""
    members = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            is_folder = name.endswith("/")
            if not is_folder and not _is_macos_attributes(name):
                members[name] = _unpack(archive.open(name))
    return members


def _tar_members(path: Path) -> dict[str, Extent]:
    """Locate the files of a plain tar archive in place, and unpack those of a compressed one."""
    with path.open("rb") as file:
        file.seek(_TAR_SIGNATURE_OFFSET)
        is_uncompressed = file.read(len(_TAR_SIGNATURE)) == _TAR_SIGNATURE
    members = {}
    with tarfile.open(path) as archive:
        for member in archive:
            if not member.isfile() or _is_macos_attributes(member.name):
                continue
            name = str(PurePosixPath(member.name))  # Without a leading "./".
            if is_uncompressed and not member.issparse():
                members[name] = Extent(path, member.offset_data, member.size)
            else:
                members[name] = _unpack(archive.extractfile(member))
    return members


def _is_macos_attributes(name: str) -> bool:
    """Tell whether a member holds the attributes that macOS packs beside each file."""
    return any(part == "__MACOSX" or part.startswith("._") for part in PurePosixPath(name).parts)


def _unpack(source: IO[bytes] | None) -> Extent:
    """Copy an open member of an archive to a temporary file, which lasts until Python exits."""
    assert source is not None
    with source, tempfile.NamedTemporaryFile(prefix="flexlib-", delete=False) as target:
        atexit.register(Path(target.name).unlink, missing_ok=True)
        shutil.copyfileobj(source, target)
        return Extent(Path(target.name), 0, target.tell())
