"""Snapshots that stay on disk."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_name

_VALUES_PER_READ = 2**16
# Snapshots that are no further apart are cheaper to read in one piece.
_GAP = 256


@dataclass(frozen=True, eq=False)
class Axis:
    """A file's axis that was merged into the snapshots: its name or number, and what is kept."""

    name: str
    indices: range | np.ndarray

    def at(self, places: np.ndarray) -> np.ndarray:
        own = self.indices
        return own.start + own.step * places if isinstance(own, range) else own[places]

    def __str__(self) -> str:
        return f"axis {self.name}" if self.name.isdigit() else f"the {self.name}"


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
    axes : tuple
        The file's axes that were merged into the snapshots, the slowest first.
    other_layouts : dict
        Where the layout of a raw file was not stated: its other readings, by their flags.
    is_aligned : bool
        Whether the rotation between the antennas' sample times has been undone.
    """

    shape: tuple[int, int]
    read_stored: Callable[[slice], np.ndarray]
    source: str = ""
    offsets: np.ndarray | None = None
    gains: np.ndarray | None = None
    num_averaged: int | None = None
    axes: tuple[Axis, ...] = ()
    other_layouts: Mapping[str, "Recording"] = field(default_factory=dict)
    is_aligned: bool = False

    @property
    def merged(self) -> tuple[Axis, ...]:
        """The `axes`, or the one axis of a plain stream."""
        return self.axes or (Axis("samples", range(self.shape[1])),)

    @property
    def span(self) -> int:
        """How many snapshots are held in memory at once."""
        return max(_VALUES_PER_READ // self.shape[0], 4096)

    def split(self, axis: str | int, size: int = 1) -> Iterator[tuple[int, "Recording"]]:
        """The parts of `size` indices along a merged axis, each after its first index.

        The axis goes by its number in the file, or by the name that ``axes=`` gave it. A plain
        stream has only "samples".
        """
        if self.num_averaged is not None:
            raise ValueError("a covariance matrix has no parts. Use the snapshots.")
        names = [own.name for own in self.merged]
        check_name("axis of snapshots", str(axis), names)
        number = names.index(str(axis))
        indices = self.merged[number].indices
        for part in slices(len(indices), check_count("the size of a part", size)):
            yield int(indices[part.start]), self.take(number, range(part.start, part.stop))

    def take(self, axis: int, places: range | np.ndarray) -> "Recording":
        """Only the ascending `places` along one of the `merged` axes."""
        axes, lengths = list(self.merged), [len(own.indices) for own in self.merged]
        chosen, stride = Axis("", places), math.prod(lengths[axis + 1 :])
        own = axes[axis]
        axes[axis] = Axis(
            own.name,
            own.indices[places.start : places.stop]
            if isinstance(places, range)
            else own.at(places),
        )

        def read(times: slice) -> np.ndarray:
            rows, inner = np.divmod(np.arange(times.start, times.stop), stride)
            outer, place = np.divmod(rows, len(places))
            return self.gather((outer * lengths[axis] + chosen.at(place)) * stride + inner)

        shape = (self.shape[0], self.shape[1] // lengths[axis] * len(places))
        return replace(self, shape=shape, read_stored=read, axes=tuple(axes), other_layouts={})

    def gather(self, times: np.ndarray) -> np.ndarray:
        """The stored snapshots at ascending `times`."""
        values = np.empty((self.shape[0], len(times)), dtype=complex)
        cuts = np.flatnonzero((np.diff(times) > _GAP) | (np.diff(times // self.span) > 0)) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(times)], strict=True):
            if (own := times[start:stop]).size:
                piece = self.read_stored(slice(int(own[0]), int(own[-1]) + 1))
                values[:, start:stop] = piece[:, own - own[0]]
        return values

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
        self.shape, self.span = (1, len(self.rows), length), recording.span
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
