"""Snapshots that stay on disk, and the source through which direction finding reads them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from flexlib.doa.snapshots import DirectionFit, SnapshotSource, StoredSnapshots
from flexlib.io.recordings.capture_checks import ProbedCapture, check_capture, check_clipping
from flexlib.io.recordings.probe import ProbedAxis, at_unit_peak, probe
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_name

_VALUES_PER_READ = 2**16
_MIN_SNAPSHOTS_PER_READ = 4096
# Snapshots that are no further apart are cheaper to read in one piece.
_MAX_GAP = 256
# In a long recording, only every so many snapshots are looked at for clipping.
_CLIPPING_STRIDE = 7


def _look_up(indices: range | np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return ``indices[places]``, without turning a long range into an array."""
    if isinstance(indices, range):
        return indices.start + indices.step * places
    return indices[places]


@dataclass(frozen=True, eq=False)
class Axis:
    """A file's axis that was merged into the snapshots: its name or number, and what is kept."""

    name: str
    indices: range | np.ndarray

    def at(self, places: np.ndarray) -> np.ndarray:
        """Return the file's indices at some `places` among those that are kept."""
        return _look_up(self.indices, places)

    def take(self, places: range | np.ndarray) -> "Axis":
        """Return the axis with only these `places` kept."""
        if isinstance(places, range):
            return Axis(self.name, self.indices[places.start : places.stop])
        return Axis(self.name, self.at(places))

    def __str__(self) -> str:
        return f"axis {self.name}" if self.name.isdigit() else f"the {self.name}"


@dataclass(frozen=True, eq=False)
class Recording(StoredSnapshots):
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
        Where the layout of a raw file was not stated: its other readings, each by the words that
        would state it.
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
        """Return the `axes`, or the one axis of a plain stream."""
        return self.axes or (Axis("samples", range(self.shape[1])),)

    @property
    def merged_lengths(self) -> list[int]:
        """Return the length of each of the `merged` axes."""
        return [len(axis.indices) for axis in self.merged]

    @property
    def span(self) -> int:
        """Return how many snapshots are held in memory at once."""
        return max(_VALUES_PER_READ // self.shape[0], _MIN_SNAPSHOTS_PER_READ)

    @property
    def is_complex(self) -> bool:
        """Tell whether the samples are stored as complex numbers."""
        return np.iscomplexobj(self.read_stored(slice(0, 1)))

    def split(self, axis: str | int, size: int = 1) -> Iterator[tuple[int, "Recording"]]:
        """Yield the parts of `size` indices along a merged axis, each after its first index.

        The axis goes by its number in the file, or by the name that ``axes=`` gave it. A plain
        stream has only "samples".
        """
        if self.num_averaged is not None:
            raise ValueError("a covariance matrix has no parts. Use the snapshots.")
        names = [merged_axis.name for merged_axis in self.merged]
        check_name("axis of snapshots", str(axis), names)
        number = names.index(str(axis))
        indices = self.merged[number].indices
        for part in slices(len(indices), check_count("the size of a part", size)):
            yield int(indices[part.start]), self.take(number, range(part.start, part.stop))

    def take(self, axis: int, places: range | np.ndarray) -> "Recording":
        """Return the recording with only the ascending `places` along one of the `merged` axes."""
        lengths = self.merged_lengths
        stride = math.prod(lengths[axis + 1 :])

        def read(times: slice) -> np.ndarray:
            # Split each time into its indices on the slower axes, on this one and on the faster.
            rows, faster = np.divmod(np.arange(times.start, times.stop), stride)
            slower, kept_place = np.divmod(rows, len(places))
            original_rows = slower * lengths[axis] + _look_up(places, kept_place)
            return self.gather(original_rows * stride + faster)

        axes = list(self.merged)
        axes[axis] = axes[axis].take(places)
        shape = (self.shape[0], self.shape[1] // lengths[axis] * len(places))
        return replace(self, shape=shape, read_stored=read, axes=tuple(axes), other_layouts={})

    def gather(self, times: np.ndarray) -> np.ndarray:
        """Read the stored snapshots (M, n) at ascending `times` (n,), in runs of nearby ones."""
        values = np.empty((self.shape[0], len(times)), dtype=complex)
        is_after_gap = np.diff(times) > _MAX_GAP
        is_in_next_span = np.diff(times // self.span) > 0
        cuts = np.flatnonzero(is_after_gap | is_in_next_span) + 1
        for start, stop in pairwise([0, *cuts, len(times)]):
            run = times[start:stop]
            if run.size:
                piece = self.read_stored(slice(int(run[0]), int(run[-1]) + 1))
                values[:, start:stop] = piece[:, run - run[0]]
        return values

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read snapshots `start` up to `stop`, as a complex array (M, stop - start)."""
        first, end, _ = slice(start, stop).indices(self.shape[1])
        return self.corrected(np.asarray(self.read_stored(slice(first, end)), dtype=complex))

    def corrected(self, stored: np.ndarray) -> np.ndarray:
        """Subtract the `offsets` from `stored` snapshots (M, n), and divide out the `gains`."""
        values = stored if self.offsets is None else stored - self.offsets
        return values if self.gains is None else values * (1 / self.gains)

    def without_dc(self) -> "Recording":
        """Return the recording with each antenna's mean as its offset. This reads it once."""
        source = RecordingSource(replace(self, offsets=None, gains=None))
        for times in slices(self.shape[1], self.span):
            source.load(times.start, times.stop)
        return replace(self, offsets=source.mean[:, None])

    def open_source(self) -> "RecordingSource":
        """Return the source through which `estimate_doa` reads and checks the recording."""
        return RecordingSource(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self.read()
        return np.asarray(values[:, np.isfinite(values).all(axis=0)], dtype=dtype)


class RecordingSource(SnapshotSource):
    """Some `antennas` of a recording, by default all, as one trial (1, M, T).

    It holds one piece in memory at a time. The first pass also surveys the whole file: its `mean`,
    its clipping, and how many snapshots hold NaN or infinity. Those read as zeros.
    """

    def __init__(self, recording: Recording, antennas: np.ndarray | None = None) -> None:
        self.recording = recording
        self.antennas = np.arange(recording.shape[0]) if antennas is None else antennas
        num_antennas = len(self.antennas)
        self.shape = (1, num_antennas, recording.shape[1])
        self.num_averaged = recording.num_averaged

        self._piece = np.zeros((num_antennas, 0), dtype=complex)
        self._piece_start = 0
        # The survey, which covers the first `_num_surveyed` snapshots.
        self._num_surveyed = 0
        self._sum = np.zeros(num_antennas, dtype=complex)
        self._peak_counter = _PeakCounter(num_antennas)

    @property
    def mean(self) -> np.ndarray:
        """Return each antenna's mean (M,) over the valid snapshots, after a whole pass."""
        return self._sum / max(self.shape[2] - self.num_left_out, 1)

    def __getitem__(self, index: tuple[slice, slice, slice]) -> np.ndarray:
        start, stop, _ = index[2].indices(self.shape[2])
        piece_stop = self._piece_start + self._piece.shape[1]
        if not self._piece_start <= start <= stop <= piece_stop:
            read_ahead_to = max(stop, start + self.recording.span)
            self.load(start, min(read_ahead_to, self.shape[2]))
        return self._piece[None, :, start - self._piece_start : stop - self._piece_start]

    def load(self, start: int, stop: int) -> None:
        """Read snapshots `start` up to `stop` as the current piece, and survey the new ones."""
        stored = np.ascontiguousarray(self.recording.read_stored(slice(start, stop)), dtype=complex)
        with np.errstate(all="ignore"):
            values = self.recording.corrected(stored)
            if len(self.antennas) < len(values):
                stored = stored[self.antennas]
                values = values[self.antennas]
            piece_sum = values @ np.ones(stop - start)
        # NaN and infinity show in the sum, so a sound piece needs no search for them.
        is_valid = None
        if not np.isfinite(piece_sum).all():
            is_valid = np.isfinite(values).all(axis=0)
            stored = np.where(is_valid, stored, 0)
            values = np.where(is_valid, values, 0)
            piece_sum = values.sum(axis=1)
        self._piece = values
        self._piece_start = start

        if start <= self._num_surveyed < stop:
            first_new = self._num_surveyed - start
            self._sum += piece_sum - values[:, :first_new].sum(axis=1)
            if is_valid is not None:
                self.num_left_out += int((~is_valid[first_new:]).sum())
            stride = 1 if self.shape[2] <= self.recording.span else _CLIPPING_STRIDE
            self._peak_counter.add(stored[:, first_new::stride])
            self._num_surveyed = stop

    def select(self, trials: np.ndarray, antennas: np.ndarray) -> "RecordingSource":
        return RecordingSource(self.recording, self.antennas[antennas])

    def large_means(self, trials: slice, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the one trial and its mean, which the survey has found at no further cost."""
        return np.arange(1), self.mean[None]

    def check_samples(self, is_noisy: np.ndarray) -> dict[str, Any]:
        """Check for clipping. Without noise that cannot be told from symbols that repeat."""
        if not is_noisy[0]:
            return {}
        return dict.fromkeys(check_clipping(self._peak_counter.shares, self.antennas), True)

    def check_fit(self, fit: DirectionFit) -> dict[str, Any]:
        """Check that the antennas are in step, and that the recording's parts agree."""
        num_antennas = len(self.antennas)
        has_noise_subspace = max(fit.num_sources[0], 1) < num_antennas
        if not (self.is_time_series and has_noise_subspace):
            return {}
        if fit.num_snapshots < 2 * num_antennas:
            return {}
        return dict.fromkeys(check_capture(self._probe_capture(), fit), True)

    def _probe_capture(self) -> ProbedCapture:
        """Read a probe of the antennas, and gather what else the checks of a capture need."""
        recording = self.recording
        values, places = probe(recording)
        axes = [
            ProbedAxis(axis.name, str(axis), axis.at(axis_places))
            for axis, axis_places in zip(recording.merged, places, strict=True)
        ]
        has_all_antennas = len(self.antennas) == recording.shape[0]
        return ProbedCapture(
            values=at_unit_peak(values[self.antennas]),
            axes=axes,
            antennas=self.antennas,
            num_file_antennas=recording.shape[0],
            other_layouts=recording.other_layouts if has_all_antennas else {},
            is_aligned=recording.is_aligned,
        )


class _PeakCounter:
    """Counts how often each antenna's I or Q sits at the largest size that it has reached."""

    def __init__(self, num_antennas: int) -> None:
        self._peaks = np.zeros(num_antennas)
        self._num_at_peak = np.zeros(num_antennas)
        self._num_values = 0

    def add(self, stored: np.ndarray) -> None:
        """Count further snapshots (M, n). An antenna with a new peak starts again."""
        sizes = np.abs(np.hstack([stored.real, stored.imag]))
        peaks = np.maximum(sizes.max(axis=1), self._peaks)
        earlier_counts = np.where(peaks == self._peaks, self._num_at_peak, 0)
        self._num_at_peak = earlier_counts + (sizes == peaks[:, None]).sum(axis=1)
        self._peaks = peaks
        self._num_values += sizes.shape[1]

    @property
    def shares(self) -> np.ndarray:
        """Return the share (M,) of values at the peak, beyond the one that any signal has there."""
        return (self._num_at_peak - 1) / max(self._num_values, 1)
