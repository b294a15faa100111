"""Snapshots that stay on disk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexlib.support.batching import slices

_VALUES_PER_READ = 2**16


@dataclass(frozen=True, eq=False)
class Recording:
    """Snapshots of shape (M, T) that are read piece by piece, so that they need not fit in memory.

    `estimate_doa` takes one in place of an array, and ``numpy.asarray`` reads it whole. Both leave
    out the snapshots that hold NaN or infinity.

    Attributes
    ----------
    source : str
        What was read, in words.
    offsets, gains : ndarray, shape (M, 1), or None
        Taken from the stored samples, and then divided out.
    num_averaged : int or None
        Where the snapshots only stand for a covariance matrix: how many made it, or 0 if unknown.
    """

    shape: tuple[int, int]
    read_stored: Callable[[slice], np.ndarray]
    source: str = ""
    offsets: np.ndarray | None = None
    gains: np.ndarray | None = None
    num_averaged: int | None = None

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Snapshots `start` up to `stop`, as a complex array (M, stop - start)."""
        first, end, _ = slice(start, stop).indices(self.shape[1])
        return self.corrected(np.asarray(self.read_stored(slice(first, end)), dtype=complex))

    def corrected(self, stored: np.ndarray) -> np.ndarray:
        values = stored if self.offsets is None else stored - self.offsets
        return values if self.gains is None else values * (1 / self.gains)

    def without_dc(self) -> "Recording":
        survey = OneTrial(replace(self, offsets=None, gains=None))
        for times in slices(self.shape[1], survey.span):
            survey.load(times.start, times.stop)
        return replace(self, offsets=survey.mean[:, None])

    @property
    def is_complex(self) -> bool:
        """Whether the samples are stored as complex numbers."""
        return np.iscomplexobj(self.read_stored(slice(0, 1)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self.read()
        return np.asarray(values[:, np.isfinite(values).all(axis=0)], dtype=dtype)


class OneTrial:
    """A recording as the stack (1, M, T) that `sample_moments` slices.

    The first pass also surveys the whole file: its `mean`, how many snapshots were left out, and
    the share of each antenna's samples that are `clipped`. Those left out read as zeros.
    """

    def __init__(self, recording: Recording, rows: np.ndarray | None = None) -> None:
        size, length = recording.shape
        self.recording, self.rows = recording, np.arange(size) if rows is None else rows
        self.shape, self.span = (1, len(self.rows), length), max(_VALUES_PER_READ // size, 4096)
        self.is_covariance = recording.num_averaged is not None
        self.num_left_out, self._surveyed, self._probed = 0, 0, 0
        self._total, self._at_peak = (
            np.zeros(len(self.rows), dtype=complex),
            np.zeros(len(self.rows)),
        )
        self._peak = np.zeros(len(self.rows))
        self._start, self._buffer = 0, np.zeros((len(self.rows), 0), dtype=complex)

    @property
    def mean(self) -> np.ndarray:
        return self._total / max(self.shape[2] - self.num_left_out, 1)

    @property
    def clipped(self) -> np.ndarray:
        return (self._at_peak - 1) / max(self._probed, 1)

    def __getitem__(self, index: tuple[slice, slice, slice]) -> np.ndarray:
        start, stop, _ = index[2].indices(self.shape[2])
        if not self._start <= start <= stop <= self._start + self._buffer.shape[1]:
            self.load(start, min(max(stop, start + self.span), self.shape[2]))
        return self._buffer[None, :, start - self._start : stop - self._start]

    def load(self, start: int, stop: int) -> None:
        stored = np.ascontiguousarray(self.recording.read_stored(slice(start, stop)), dtype=complex)
        with np.errstate(all="ignore"):
            values = self.recording.corrected(stored)
            if len(self.rows) < len(values):
                stored, values = stored[self.rows], values[self.rows]
            total, is_valid = values @ np.ones(stop - start), np.ones(1, dtype=bool)
        if not np.isfinite(total).all():
            is_valid = np.isfinite(values).all(axis=0)
            stored, values = np.where(is_valid, stored, 0), np.where(is_valid, values, 0)
            total = values.sum(axis=1)
        self._start, self._buffer = start, values
        if start <= self._surveyed < stop:
            seen = self._surveyed - start
            self._total += total - values[:, :seen].sum(axis=1)
            self.num_left_out += int((~is_valid[seen:]).sum())
            self._count_peaks(stored[:, seen :: 1 if self.shape[2] <= self.span else 7])
            self._surveyed = stop

    def _count_peaks(self, stored: np.ndarray) -> None:
        parts = np.abs(np.hstack([stored.real, stored.imag]))
        peak = np.maximum(parts.max(axis=1), self._peak)
        self._at_peak = self._at_peak * (peak == self._peak) + (parts == peak[:, None]).sum(axis=1)
        self._peak, self._probed = peak, self._probed + parts.shape[1]
