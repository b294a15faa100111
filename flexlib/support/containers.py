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

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


@dataclass(frozen=True)
class Variable:
    """An array in a file. `read` takes one slice for each axis."""

    shape: tuple[int, ...]
    read: Callable[[tuple[Any, ...]], np.ndarray]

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
    """For a .npy, .npz or .mat file. Shapes are as NumPy or MATLAB shows them."""
    suffix = path.suffix.lower()
    with reading(path, suffix, scipy.io.matlab.MatReadError):
        if suffix != ".mat":
            return _numpy_archive(path) if zipfile.is_zipfile(path) else _numpy_array(path)
        return _matlab_hdf5(path) if h5py.is_hdf5(path) else _matlab_5(path)


def _numpy_array(path: Path) -> dict[str, Variable]:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if mapped.dtype.kind not in "iufc":
        return {}
    order = "F" if np.isfortran(mapped) else "C"
    layout: Any = (mapped.dtype, "r", mapped.offset, mapped.shape, order)
    # A fresh map for each piece: the pages of a lasting one would pile up in memory.
    return {path.stem: Variable(mapped.shape, lambda at: np.array(np.memmap(path, *layout)[at]))}


def _numpy_archive(path: Path) -> dict[str, Variable]:
    @cache
    def load(name: str) -> np.ndarray:
        with reading(path, ".npz"), np.load(path, allow_pickle=False) as archive:
            return archive[name]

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
            if kind.kind in "iufc":
                variables[entry[:-4]] = Variable(shape, partial(_part, load, entry[:-4]))
    return variables


def _matlab_5(path: Path) -> dict[str, Variable]:
    @cache
    def load(name: str) -> np.ndarray:
        with reading(path, ".mat", scipy.io.matlab.MatReadError):
            return scipy.io.loadmat(path, variable_names=[name])[name]

    return {
        name: Variable(shape, partial(_part, load, name))
        for name, shape, kind in scipy.io.whosmat(path)
        if kind.startswith(_MATLAB_NUMBERS)
    }


def _part(load: Callable[[str], np.ndarray], name: str, at: tuple[Any, ...]) -> np.ndarray:
    return load(name)[at]


def _matlab_hdf5(path: Path) -> dict[str, Variable]:
    """Version 7.3, which stores the axes in reverse and complex numbers as records."""

    def read(dataset: h5py.Dataset, at: tuple[Any, ...]) -> np.ndarray:
        with reading(path, ".mat"):
            values = dataset[at[::-1]].T
            return values["real"] + 1j * values["imag"] if values.dtype.names else values

    variables = {}
    for name, item in h5py.File(path, "r").items():
        if isinstance(item, h5py.Dataset) and "MATLAB_empty" not in item.attrs:
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
            if numeric and kind.startswith(_MATLAB_NUMBERS):
                variables[name] = Variable(item.shape[::-1], partial(read, item))
    return variables
