"""Snapshots that stay on disk."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Recording:
    """Snapshots of shape (M, T) that are read piece by piece, so that they need not fit in memory.

    `estimate_doa` takes one in place of an array, and ``numpy.asarray`` reads it whole.
    """

    def __init__(self, shape: tuple[int, int], read: Callable[[slice], np.ndarray]) -> None:
        self.shape, self._read = shape, read

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Snapshots `start` up to `stop`, as a complex array (M, stop - start)."""
        first, end, _ = slice(start, stop).indices(self.shape[1])
        return np.asarray(self._read(slice(first, end)), dtype=complex)

    @property
    def is_complex(self) -> bool:
        """Whether the samples are stored as complex numbers."""
        return np.iscomplexobj(self._read(slice(0, 1)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.read(), dtype=dtype)


class OneTrial:
    """A recording as the stack (1, M, T) that `sample_moments` slices."""

    def __init__(self, recording: Recording) -> None:
        self.shape, self._recording = (1, *recording.shape), recording

    def __getitem__(self, index: tuple[slice, slice, slice]) -> np.ndarray:
        return self._recording.read(index[2].start, index[2].stop)[None]
