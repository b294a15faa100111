"""Where snapshots come from: the one interface through which the estimators see their data.

`ArraySource` implements it for an array in memory. Snapshots that are kept elsewhere, such as a
recording on disk, derive from `StoredSnapshots` and bring a source of their own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array
from flexlib.support.batching import energy
from flexlib.support.checks import as_samples, check_rows, masked_columns

# The first few snapshots show which trials are worth a whole pass for their mean: those in which
# their mean holds this share of the power.
_NUM_SCREENED = 64
_SCREENED_MEAN_SHARE = 0.08
_ONES = np.ones(_NUM_SCREENED, dtype=complex)


class DirectionFit(NamedTuple):
    """The directions that a method fitted to B trials, for their source to check."""

    array: Array
    # The sample covariances (B, M, M), and the number of snapshots that made each.
    covariance: np.ndarray
    num_snapshots: int
    # The directions (B, K, d), of which the first `num_sources` (B,) were sought in each trial.
    directions: np.ndarray
    num_sources: np.ndarray
    # The same method, unchecked: from other snapshots (M, T) and a number of sources to angles.
    estimate_angles: Callable[[np.ndarray, int], np.ndarray]


class SnapshotSource(ABC):
    """B trials of T snapshots on M antennas, which are read in pieces.

    Attributes
    ----------
    shape : tuple
        (B, M, T).
    num_left_out : int
        How many of the T snapshots are invalid and read as zeros. It is known after one whole pass.
    num_averaged : int or None
        Where the snapshots only stand for a covariance matrix: how many made it, or 0 if unknown.
    has_real_type : bool
        Whether the samples were given as real numbers.
    """

    shape: tuple[int, ...]
    num_left_out: int = 0
    num_averaged: int | None = None
    has_real_type: bool = False

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, index: tuple[slice, slice, slice]) -> np.ndarray:
        """Return the piece ``[trials, :, times]``."""

    @abstractmethod
    def select(self, trials: np.ndarray, antennas: np.ndarray) -> "SnapshotSource":
        """Return a source of only these `trials` and `antennas`."""

    @abstractmethod
    def large_means(self, trials: slice, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows (n,) of `trials` whose mean over time may be large, and the means (n, M).

        `power` (B,) is the mean power of each of the `trials`.
        """

    @property
    def samples(self) -> Any:
        """Return what a method's function gets as `y`: an array, or what is sliced like one."""
        return self

    @property
    def is_time_series(self) -> bool:
        """Tell whether these are samples as received, whose mean and order have a meaning."""
        return self.num_averaged is None

    def check_samples(self, is_noisy: np.ndarray) -> dict[str, Any]:
        """Return further warnings about the samples, of which `is_noisy` (B,) show noise.

        Each message maps to the trials that it applies to, as `add_warnings` takes them.
        """
        return {}

    def check_fit(self, fit: DirectionFit) -> dict[str, Any]:
        """Return further warnings about the directions, in the same form as `check_samples`."""
        return {}


class ArraySource(SnapshotSource):
    """Snapshots (B, M, T) in memory."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values
        self.shape = values.shape
        self.has_real_type = values.dtype.kind != "c"

    def __getitem__(self, index: tuple[slice, slice, slice]) -> np.ndarray:
        return self._values[index]

    def select(self, trials: np.ndarray, antennas: np.ndarray) -> "ArraySource":
        return ArraySource(self._values[np.ix_(trials, antennas)])

    def large_means(self, trials: slice, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Screen the trials by their first snapshots, and average only those that stand out."""
        num_antennas = self.shape[1]
        sums = np.vecdot(_ONES, self._values[trials, :, :_NUM_SCREENED])
        threshold = _SCREENED_MEAN_SHARE * num_antennas * _NUM_SCREENED**2 * power
        rows = (energy(sums) > threshold).nonzero()[0]
        if not rows.size:
            return rows, np.empty((0, num_antennas))
        return rows, self._values[trials][rows].mean(axis=2)

    @property
    def samples(self) -> np.ndarray:
        return self._values


class StoredSnapshots(ABC):
    """One trial (M, T) that is kept outside memory, and that is accepted in place of an array."""

    @abstractmethod
    def open_source(self) -> SnapshotSource:
        """Return a new source of the shape (1, M, T)."""


def as_source(y: ArrayLike, array: Array) -> tuple[SnapshotSource, tuple[int, ...]]:
    """Check a caller's snapshots `y` (..., M, T) against the `array`, and drop the masked ones.

    Returns their source (B, M, T), and the leading shape that B stands for.
    """
    check_array(array)
    if isinstance(y, StoredSnapshots):
        source = y.open_source()
        check_rows("y", source.shape[1:], array.num_ports)
        return source, ()
    values, mask = as_samples("y", y)
    if values.shape == (array.num_ports,):
        values = values[:, None]
    check_rows("y", values.shape, array.num_ports)
    if mask is not None:
        values = values[..., ~masked_columns("y", mask.reshape(values.shape))]
    return ArraySource(values.reshape(-1, *values.shape[-2:])), values.shape[:-2]
