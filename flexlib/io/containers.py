"""The numeric variables of NumPy and MATLAB files. Nothing is ever unpickled.

`list_variables` gives each array as a `Variable`, whose values are read only when asked for.
"""

import codecs
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import h5py
import numpy as np
from scipy.io import matlab

from flexlib.support.coded_warnings import coded, warn

# The fields of a record that holds a complex number.
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("i", "q"), ("r", "i"))
# What NumPy, SciPy and h5py raise for a damaged file.
_READ_ERRORS = (
    OSError,
    ValueError,
    EOFError,
    IndexError,
    TypeError,
    zipfile.BadZipFile,
    zlib.error,
)
_OCTAVE_SIGNATURES = (b"# Created by Octave", b"# name:", b"Octave-1-")
_SIGNATURE_BYTES = 64

# How the names of MATLAB's numeric classes begin.
_NUMERIC_CLASSES = ("double", "single", "int", "uint")
# Their numbers only point into MATLAB's own storage.
_OPAQUE_TYPES = (matlab.MatlabOpaque, matlab.MatlabFunction)
# Each element of a cell or struct array becomes a variable, and readers compare those in pairs.
_MAX_ELEMENTS = 1024
# The links of an HDF5 file can form a circle.
_MAX_NESTING = 16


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
        """Wrap an array that is already in memory."""
        return cls(values.shape, values.__getitem__)

    def whole(self) -> np.ndarray:
        """Read all of the array."""
        return self.read((slice(None),) * len(self.shape))


def existing_file(path: str | os.PathLike[str]) -> Path:
    """Return `path` with ~ expanded, or raise a ValueError if there is no such file."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise ValueError(f"there is no file {file}. Check the path.")
    return file


def list_variables(path: Path) -> dict[str, Variable]:
    """Return the numeric arrays of a .npy, .npz or .mat file, by name.

    Those of a .mat file have the shapes, classes and names, such as rx.iq, that MATLAB shows.
    """
    _refuse_octave_format(path)
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return _list_mat(path)
    with _blaming_file(path, suffix):
        return _list_npz(path) if zipfile.is_zipfile(path) else _list_npy(path)


def _refuse_octave_format(path: Path) -> None:
    """Raise an error for a file that Octave saved in its own format, which is its default."""
    with path.open("rb") as file:
        head = file.read(_SIGNATURE_BYTES).lstrip(codecs.BOM_UTF8)
    if head.startswith(_OCTAVE_SIGNATURES):
        raise ValueError(
            f"{path} is in Octave's own format. In Octave, load it and save it again with: "
            f"save -v7 {path.name}"
        )


@contextmanager
def _blaming_file(path: Path, suffix: str, *more_errors: type[Exception]) -> Iterator[None]:
    """Report what the library for the format `suffix` raises as a problem of the file."""
    errors: tuple[type[Exception], ...] = (*_READ_ERRORS, *more_errors)
    try:
        yield
    except errors as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise ValueError(
                f"{path} holds pickled objects or is no {suffix} file. flexlib never unpickles, as "
                "that can run code. Save a plain numeric array."
            ) from None
        raise ValueError(
            f"{path} cannot be read as {suffix}: {error}. Check that it is whole, and that its "
            "ending matches its format."
        ) from None


def _is_numeric(dtype: np.dtype) -> bool:
    """Tell whether `dtype` is a number, or a record of a real and an imaginary part."""
    fields = tuple(name.lower() for name in dtype.names or ())
    return dtype.kind in "iufc" or fields in _COMPLEX_FIELDS


def _is_integer(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu"


def _records_as_complex(values: np.ndarray) -> np.ndarray:
    """Turn records of a real and an imaginary part into complex numbers. Leave others alone."""
    fields = values.dtype.names
    if not fields:
        return values
    dtype = np.result_type(values.dtype[0], np.complex64)
    joined = np.empty(values.shape, dtype, order="F" if np.isfortran(values) else "C")
    joined.real = values[fields[0]]
    joined.imag = values[fields[1]]
    return joined


def _loaded_once(load: Callable[[], np.ndarray]) -> Callable[[tuple[Any, ...]], np.ndarray]:
    """Return a `Variable.read` for an array that can only be loaded whole, and is then kept."""
    cached_load = cache(load)
    return lambda index: cached_load()[index]


# NumPy


def _list_npy(path: Path) -> dict[str, Variable]:
    """List the one array of a .npy file, under the file's stem. It stays on disk."""
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if not _is_numeric(mapped.dtype):
        return {}
    is_fortran = bool(np.isfortran(mapped))
    order: Literal["F", "C"] = "F" if is_fortran else "C"
    map_file = partial(np.memmap, path, mapped.dtype, "r", mapped.offset, mapped.shape, order)

    def read(index: tuple[Any, ...]) -> np.ndarray:
        # A fresh map for each piece: the pages of a lasting one would pile up in memory.
        return _records_as_complex(np.array(map_file()[index]))

    return {path.stem: Variable(mapped.shape, read, is_fortran)}


def _list_npz(path: Path) -> dict[str, Variable]:
    """List the numeric arrays of a .npz file, from their headers alone."""
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            if not entry.endswith(".npy"):
                continue
            with archive.open(entry) as file:
                shape, dtype = _read_npy_header(file)
            if _is_numeric(dtype):
                name = entry.removesuffix(".npy")
                variables[name] = Variable(shape, _loaded_once(partial(_load_npz, path, name)))
    return variables


def _read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the type of the array in an open .npy file."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _load_npz(path: Path, name: str) -> np.ndarray:
    with _blaming_file(path, ".npz"), np.load(path, allow_pickle=False) as archive:
        return _records_as_complex(archive[name])


# MATLAB


class _MatContents(NamedTuple):
    """The numeric variables of a .mat file, and MATLAB's classes of those that are not."""

    variables: dict[str, Variable]
    other_classes: set[str]


def _list_mat(path: Path) -> dict[str, Variable]:
    """List the numeric arrays of a .mat file, also those within structs and cells."""
    with _blaming_file(path, ".mat", matlab.MatReadError):
        variables, other_classes = _list_v7_3(path) if h5py.is_hdf5(path) else _list_v5(path)
    if other_classes and not variables:
        raise ValueError(
            f"{path} holds no numeric array, only: {', '.join(sorted(other_classes))}. In MATLAB, "
            "save the numbers as a plain array, as from table2array, double or full."
        )
    return variables


def _numbered_elements(path: Path, name: str, elements: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Number the `elements` of a cell or struct array from 1, and warn if some are left out."""
    if len(elements) > _MAX_ELEMENTS:
        warn(
            coded(
                "too-many-elements",
                f"{name} in {path} has {len(elements)} elements, and only the first "
                f"{_MAX_ELEMENTS} can be chosen. To use all, join them into one array with "
                "MATLAB's cat.",
            )
        )
    return enumerate(elements[:_MAX_ELEMENTS], start=1)


def _list_v5(path: Path) -> _MatContents:
    """List a .mat file of a version before 7.3, which SciPy reads one whole variable at a time."""
    variables = {}
    other_classes = set()
    for name, shape, matlab_class in _v5_directory(path):
        if name == "__function_workspace__":
            continue
        if matlab_class.startswith(_NUMERIC_CLASSES):
            read = _loaded_once(partial(_load_v5_array, path, name, matlab_class))
            variables[name] = Variable(shape, read, fortran=True)
        elif matlab_class in ("struct", "cell"):
            for member_name, values in _load_v5_members(path, name).items():
                variables[member_name] = Variable(values.shape, values.__getitem__, fortran=True)
        else:
            other_classes.add(matlab_class)
    return _MatContents(variables, other_classes)


def _v5_directory(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Return each variable's name, shape and class, as `scipy.io.whosmat` does."""
    try:
        return matlab.whosmat(path)
    except TypeError:  # An object has no shape, so the variables are asked one by one.
        entries = []
    with path.open("rb") as file:
        for name, single_variable_file in matlab.varmats_from_mat(file):
            try:
                entries += matlab.whosmat(single_variable_file)
            except TypeError:
                entries.append((name, (), "objects such as a table or a string"))
    return entries


def _load_v5(path: Path, name: str, **options: bool) -> np.ndarray:
    with _blaming_file(path, ".mat", matlab.MatReadError):
        return matlab.loadmat(path, variable_names=[name], **options)[name]


def _load_v5_array(path: Path, name: str, matlab_class: str) -> np.ndarray:
    """Load an array in its class. MATLAB stores whole numbers in the smallest type that fits."""
    values = _load_v5(path, name)
    return values.astype(matlab_class) if _is_integer(values) else values


def _load_v5_members(path: Path, name: str) -> dict[str, np.ndarray]:
    """Load the numeric arrays within the struct or cell `name`, each in its class."""
    members = dict(_walk_v5(path, name, _load_v5(path, name)))
    if any(_is_integer(values) for values in members.values()):
        # Only mat_dtype gives a member's class, but it drops imaginary parts, with a warning.
        with warnings.catch_warnings(action="ignore"):
            for member_name, values in _walk_v5(path, name, _load_v5(path, name, mat_dtype=True)):
                if _is_integer(members[member_name]):
                    members[member_name] = values
    return members


def _walk_v5(path: Path, name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the numeric arrays within a loaded `value`, however deep, with names like s(2).c{1}."""
    if not isinstance(value, np.ndarray) or isinstance(value, _OPAQUE_TYPES) or not value.size:
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.kind in "VO":  # A struct array has records, and a cell array has objects.
        fields = value.dtype.names
        for number, element in _numbered_elements(path, name, value.ravel(order="F")):
            if fields:
                struct_name = f"{name}({number})" if value.size > 1 else name
                for field in fields:
                    yield from _walk_v5(path, f"{struct_name}.{field}", element[field])
            else:
                yield from _walk_v5(path, f"{name}{{{number}}}", element)


def _list_v7_3(path: Path) -> _MatContents:
    """List a .mat file of version 7.3, which is HDF5. Its arrays stay on disk."""
    contents = _MatContents(variables={}, other_classes=set())
    _walk_v7_3(path, "", h5py.File(path, "r"), contents, depth=0)
    return contents


def _walk_v7_3(path: Path, name: str, node: Any, contents: _MatContents, depth: int) -> None:
    """Add to `contents` what an HDF5 group or dataset holds, however deep."""
    matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
    if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs or depth > _MAX_NESTING:
        return
    if isinstance(node, h5py.Group):
        for field, member in node.items():
            # Groups such as #refs# are MATLAB's own storage, and a broken link gives None.
            if not field.startswith("#") and member is not None:
                _walk_v7_3(path, f"{name}.{field}".lstrip("."), member, contents, depth + 1)
    elif h5py.check_dtype(ref=node.dtype):
        for element_name, element in _v7_3_elements(path, name, node, matlab_class == "cell"):
            _walk_v7_3(path, element_name, element, contents, depth + 1)
    elif _is_numeric(node.dtype) and matlab_class.startswith(_NUMERIC_CLASSES):
        read = partial(_read_v7_3, path, node)
        contents.variables[name] = Variable(node.shape[::-1], read, fortran=True)
    else:
        contents.other_classes.add(matlab_class)


def _v7_3_elements(
    path: Path, name: str, references: h5py.Dataset, is_cell: bool
) -> Iterator[tuple[str, Any]]:
    """Yield the names and nodes of a cell array's elements, or of one field of a struct array."""
    struct_name, _, field = name.rpartition(".")
    array_name = name if is_cell else struct_name
    for number, reference in _numbered_elements(path, array_name, references[()].ravel()):
        element_name = f"{name}{{{number}}}" if is_cell else f"{struct_name}({number}).{field}"
        yield element_name, references.file[reference]


def _read_v7_3(path: Path, dataset: h5py.Dataset, index: tuple[Any, ...]) -> np.ndarray:
    """Read a part of a dataset, which has its axes in reverse and complex numbers as records."""
    with _blaming_file(path, ".mat"):
        return _records_as_complex(dataset[index[::-1]]).T
