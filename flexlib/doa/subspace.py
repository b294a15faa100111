"""Signal subspaces."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.doa.moments import Moments


@dataclass(frozen=True)
class Subspace:
    """Signal subspaces of B trials, on a real or virtual array.

    With e the steering vector of `positions` (V,), and `basis` (B, V, K), the MUSIC cost is
    ``norm - ‖basisᴴ e‖²``. Virtual elements that share a position are summed into one row.
    """

    positions: np.ndarray
    basis: np.ndarray
    norm: float


def dominant_eigenvectors(matrices: np.ndarray, count: int) -> np.ndarray:
    """By magnitude, since the cumulants of most alphabets are negative."""
    values, vectors = np.linalg.eigh(matrices)
    strongest = np.argsort(-np.abs(values), axis=1, kind="stable")[:, :count]
    return np.take_along_axis(vectors, strongest[:, None], axis=2)


def covariance_subspace(moments: Moments, array: LinearArray, num_sources: int) -> Subspace:
    basis = np.ascontiguousarray(moments.eigen[1][..., : -num_sources - 1 : -1])
    return Subspace(array.positions, basis, array.num_ports)
