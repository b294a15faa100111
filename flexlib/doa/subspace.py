"""Signal subspaces."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.doa.moments import Moments


@dataclass(frozen=True)
class Subspace:
    """Signal subspaces of B trials, on a real or virtual array.

    With e the steering vector of `coordinates` (V, d), and `basis` (B, V, K), the MUSIC cost is
    ``norm - ‖basisᴴ e‖²``. Virtual elements that share a position are summed into one row. A
    beamformer has the same form, with a weighted basis that `spans_signals` no longer.
    """

    coordinates: np.ndarray
    basis: np.ndarray
    norm: float
    spans_signals: ClassVar[bool] = True

    def spectrum(self, cost: np.ndarray) -> np.ndarray:
        return 1 / np.maximum(cost / self.norm, np.finfo(float).eps)


def dominant_eigenvectors(matrices: np.ndarray, count: int) -> np.ndarray:
    """By magnitude, since the cumulants of most alphabets are negative."""
    values, vectors = np.linalg.eigh(matrices)
    strongest = np.argsort(-np.abs(values), axis=1, kind="stable")[:, :count]
    return np.take_along_axis(vectors, strongest[:, None], axis=2)


def covariance_subspace(moments: Moments, array: Array, num_sources: int) -> Subspace:
    basis = np.ascontiguousarray(moments.eigen[1][..., : -num_sources - 1 : -1])
    return Subspace(array.coordinates, basis, array.num_ports)
