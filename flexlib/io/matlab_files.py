"""The numeric variables of MATLAB files, each of the class that MATLAB shows."""

import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import matlab

from flexlib.io.variables import Variable, as_complex, is_numeric, read_part, reading

# Each element becomes a variable, and the readers compare variables in pairs.
_MAX_ELEMENTS = 1024
_NUMBERS = ("double", "single", "int", "uint")
# Their numbers only point into MATLAB's own storage.
_OPAQUE = (matlab.MatlabOpaque, matlab.MatlabFunction)


def matlab_variables(path: Path) -> dict[str, Variable]:
    with reading(path, ".mat", matlab.MatReadError):
        variables, others = _version_7_3(path) if h5py.is_hdf5(path) else _version_5(path)
    if others and not variables:
        raise ValueError(
            f"{path} holds no numeric array, only: {', '.join(sorted(others))}. In MATLAB, save "
            "the numbers as a plain array, as from table2array, double or full."
        )
    return variables


def _version_5(path: Path) -> tuple[dict[str, Variable], set[str]]:
    """Also the classes of what is no number."""

    def load(name: str, **options: bool) -> np.ndarray:
        with reading(path, ".mat", matlab.MatReadError):
            return matlab.loadmat(path, variable_names=[name], **options)[name]

    @cache
    def numbers(kind: str, name: str) -> np.ndarray:
        # MATLAB stores whole numbers in the smallest type that holds them.
        values = load(name)
        return values.astype(kind) if values.dtype.kind in "iu" else values

    def members(name: str) -> dict[str, np.ndarray]:
        found = dict(_members(path, name, load(name)))
        if any(values.dtype.kind in "iu" for values in found.values()):
            # Only mat_dtype tells a member's class, and it drops imaginary parts.
            with warnings.catch_warnings(action="ignore"):
                for own, values in _members(path, name, load(name, mat_dtype=True)):
                    if found[own].dtype.kind in "iu":
                        found[own] = values
        return found

    variables, others = {}, set()
    for name, shape, kind in _directory(path):
        if name == "__function_workspace__":
            continue
        if kind.startswith(_NUMBERS):
            read = partial(read_part, partial(numbers, kind), name)
            variables[name] = Variable(shape, read, fortran=True)
        elif kind in ("struct", "cell"):
            for own, values in members(name).items():
                variables[own] = Variable(values.shape, values.__getitem__, fortran=True)
        else:
            others.add(kind)
    return variables, others


def _directory(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    try:
        return matlab.whosmat(path)
    except TypeError:  # An object has no shape, so the variables are asked one by one.
        entries = []
    with path.open("rb") as file:
        for name, alone in matlab.varmats_from_mat(file):
            try:
                entries += matlab.whosmat(alone)
            except TypeError:
                entries.append((name, (), "objects such as a table or a string"))
    return entries


def _members(path: Path, name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays within a struct or a cell, however deep."""
    if not isinstance(value, np.ndarray) or isinstance(value, _OPAQUE) or not value.size:
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.kind in "VO":
        for index, item in _numbered(path, name, value.ravel(order="F")):
            if not value.dtype.names:
                yield from _members(path, f"{name}{{{index}}}", item)
            for field in value.dtype.names or ():
                own = f"{name}{f'({index})' * (value.size > 1)}.{field}"
                yield from _members(path, own, item[field])


def _numbered(path: Path, name: str, elements: np.ndarray) -> Iterator[tuple[int, Any]]:
    if len(elements) > _MAX_ELEMENTS:
        warnings.warn(
            f"{name} in {path} has {len(elements)} elements, and only the first {_MAX_ELEMENTS} "
            "can be chosen. To use all, join them into one array with MATLAB's cat.",
            stacklevel=1,
        )
    return enumerate(elements[:_MAX_ELEMENTS], start=1)


def _version_7_3(path: Path) -> tuple[dict[str, Variable], set[str]]:
    """It stores the axes in reverse, and complex numbers as records."""
    others = set()

    def read(dataset: h5py.Dataset, at: tuple[Any, ...]) -> np.ndarray:
        with reading(path, ".mat"):
            return as_complex(dataset[at[::-1]]).T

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
            whole = name if kind == "cell" else owner
            for index, reference in _numbered(path, whole, item[()].ravel()):
                own = f"{name}{{{index}}}" if kind == "cell" else f"{owner}({index}).{field}"
                yield from members(own, item.file[reference], depth + 1)
        elif is_numeric(item.dtype) and kind.startswith(_NUMBERS):
            yield name, Variable(item.shape[::-1], partial(read, item), fortran=True)
        else:
            others.add(kind)

    return dict(members("", h5py.File(path, "r"), 0)), others
