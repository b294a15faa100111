"""The numeric variables of NumPy and MATLAB files. Nothing is ever unpickled."""

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

_PAIRS = (("real", "imag"), ("re", "im"), ("i", "q"), ("r", "i"))
_MAX_ELEMENTS = 256
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


@dataclass(frozen=True)
class Variable:
    """An array in a file. `read` takes one slice for each axis.

    With `fortran`, the first axis runs fastest in the file.
    """

    shape: tuple[int, ...]
    read: Callable[[tuple[Any, ...]], np.ndarray]
    fortran: bool = False

    @classmethod
    def of(cls, values: np.ndarray) -> "Variable":
        return cls(values.shape, values.__getitem__)

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))


@contextmanager
def reading(path: Path, kind: str, *also: type[Exception]) -> Iterator[None]:
    """Report what a format's library raises as a problem of the file."""
    errors = (OSError, ValueError, EOFError, IndexError, TypeError, zipfile.BadZipFile, zlib.error)
    caught: tuple[type[Exception], ...] = (*errors, *also)
    try:
        yield
    except caught as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise ValueError(
                f"{path} holds pickled objects or is no {kind} file. flexlib never unpickles, as "
                "that can run code. Save a plain numeric array."
            ) from None
        raise ValueError(
            f"{path} cannot be read as {kind}: {error}. Check that it is whole, and that its "
            "ending matches its format."
        ) from None


def existing_file(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    if not file.is_file():
        raise ValueError(f"there is no file {file}. Check the path.")
    return file


def list_variables(path: Path) -> dict[str, Variable]:
    """For a .npy, .npz or .mat file. Shapes and names, such as rx.iq, are as MATLAB shows them."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        if (
            file.read(64)
            .lstrip(b"\xef\xbb\xbf")
            .startswith((b"# Created by Octave", b"# name:", b"Octave-1-"))
        ):
            raise ValueError(
                f"{path} is in Octave's own format. In Octave, load it and save it again with: "
                f"save -v7 {path.name}"
            )
    with reading(path, suffix, scipy.io.matlab.MatReadError):
        if suffix != ".mat":
            return _numpy_archive(path) if zipfile.is_zipfile(path) else _numpy_array(path)
        return _matlab_hdf5(path) if h5py.is_hdf5(path) else _matlab_5(path)


def _numpy_array(path: Path) -> dict[str, Variable]:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if not _is_numeric(mapped.dtype):
        return {}
    fortran = bool(np.isfortran(mapped))
    layout: Any = (mapped.dtype, "r", mapped.offset, mapped.shape, "F" if fortran else "C")
    # A fresh map for each piece: the pages of a lasting one would pile up in memory.
    return {
        path.stem: Variable(
            mapped.shape, lambda at: _joined(np.array(np.memmap(path, *layout)[at])), fortran
        )
    }


def _is_numeric(kind: np.dtype) -> bool:
    return kind.kind in "iufc" or tuple(name.lower() for name in kind.names or ()) in _PAIRS


def _joined(values: np.ndarray) -> np.ndarray:
    """Records of a real and an imaginary part, as complex numbers."""
    if not (names := values.dtype.names):
        return values
    joined = np.empty(
        values.shape,
        np.result_type(values.dtype[0], np.complex64),
        order="F" if np.isfortran(values) else "C",
    )
    joined.real, joined.imag = values[names[0]], values[names[1]]
    return joined


def _numpy_archive(path: Path) -> dict[str, Variable]:
    @cache
    def load(name: str) -> np.ndarray:
        with reading(path, ".npz"), np.load(path, allow_pickle=False) as archive:
            return _joined(archive[name])

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for entry in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(entry) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, kind = header(file)
            if _is_numeric(kind):
                variables[entry[:-4]] = Variable(shape, partial(_part, load, entry[:-4]))
    return variables


def _matlab_5(path: Path) -> dict[str, Variable]:
    @cache
    def load(name: str) -> np.ndarray:
        with reading(path, ".mat", scipy.io.matlab.MatReadError):
            return scipy.io.loadmat(path, variable_names=[name])[name]

    variables = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind.startswith(_MATLAB_NUMBERS):
            variables[name] = Variable(shape, partial(_part, load, name), fortran=True)
        elif kind in ("struct", "cell"):
            variables |= dict(_members(name, load(name)))
    return variables


def _members(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The numeric arrays within a struct or a cell, however deep."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.kind in "iufc":
        yield name, Variable(value.shape, value.__getitem__, fortran=True)
    elif value.dtype.kind in "VO":
        for index, item in enumerate(value.ravel(order="F")[:_MAX_ELEMENTS], start=1):
            if not value.dtype.names:
                yield from _members(f"{name}{{{index}}}", item)
            for field in value.dtype.names or ():
                yield from _members(f"{name}{f'({index})' * (value.size > 1)}.{field}", item[field])


def _part(load: Callable[[str], np.ndarray], name: str, at: tuple[Any, ...]) -> np.ndarray:
    return load(name)[at]


def _matlab_hdf5(path: Path) -> dict[str, Variable]:
    """Version 7.3, which stores the axes in reverse and complex numbers as records."""

    def read(dataset: h5py.Dataset, at: tuple[Any, ...]) -> np.ndarray:
        with reading(path, ".mat"):
            return _joined(dataset[at[::-1]]).T

    def members(name: str, item: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
        if "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.attrs or depth > 16:
            return
        if isinstance(item, h5py.Group):
            for field, member in item.items():
                if not field.startswith("#") and member is not None:
                    yield from members(f"{name}.{field}".lstrip("."), member, depth + 1)
        elif h5py.check_dtype(ref=item.dtype):
            owner, _, field = name.rpartition(".")
            for index, reference in enumerate(item[()].ravel()[:_MAX_ELEMENTS], start=1):
                own = f"{name}{{{index}}}" if kind == "cell" else f"{owner}({index}).{field}"
                yield from members(own, item.file[reference], depth + 1)
        elif _is_numeric(item.dtype) and kind.startswith(_MATLAB_NUMBERS):
            yield name, Variable(item.shape[::-1], partial(read, item), fortran=True)

    return dict(members("", h5py.File(path, "r"), 0))
