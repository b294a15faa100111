"""An array in a file, whatever the format."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_PAIRS = (("real", "imag"), ("re", "im"), ("i", "q"), ("r", "i"))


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


def is_numeric(kind: np.dtype) -> bool:
    return kind.kind in "iufc" or tuple(name.lower() for name in kind.names or ()) in _PAIRS


def as_complex(values: np.ndarray) -> np.ndarray:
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


def read_part(load: Callable[[str], np.ndarray], name: str, at: tuple[Any, ...]) -> np.ndarray:
    return load(name)[at]
