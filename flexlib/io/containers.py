"""The numeric variables of NumPy and MATLAB files. Nothing is ever unpickled."""

import os
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.matlab_files import matlab_variables
from flexlib.io.variables import Variable, as_complex, is_numeric, read_part, reading

__all__ = ["Variable", "existing_file", "list_variables", "reading"]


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
    if suffix == ".mat":
        return matlab_variables(path)
    with reading(path, suffix):
        return _numpy_archive(path) if zipfile.is_zipfile(path) else _numpy_array(path)


def _numpy_array(path: Path) -> dict[str, Variable]:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if not is_numeric(mapped.dtype):
        return {}
    fortran = bool(np.isfortran(mapped))
    layout: Any = (mapped.dtype, "r", mapped.offset, mapped.shape, "F" if fortran else "C")
    # A fresh map for each piece: the pages of a lasting one would pile up in memory.
    return {
        path.stem: Variable(
            mapped.shape, lambda at: as_complex(np.array(np.memmap(path, *layout)[at])), fortran
        )
    }


def _numpy_archive(path: Path) -> dict[str, Variable]:
    @cache
    def load(name: str) -> np.ndarray:
        with reading(path, ".npz"), np.load(path, allow_pickle=False) as archive:
            return as_complex(archive[name])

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
            if is_numeric(kind):
                variables[entry[:-4]] = Variable(shape, partial(read_part, load, entry[:-4]))
    return variables
