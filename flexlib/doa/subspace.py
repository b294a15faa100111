"""Signal subspaces of the paper's three statistics."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.linear import LinearArray, distinct
from flexlib.doa.moments import Moments, port_pairs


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
    basis = dominant_eigenvectors(moments.covariance, num_sources)
    return Subspace(array.positions, basis, array.num_ports)


def difference_subspace(moments: Moments, array: LinearArray, num_sources: int) -> Subspace:
    """From the cumulants of ``z = y ⊗ conj(y)``, whose steering is ``a ⊗ conj(a)``."""
    size = array.num_ports
    swap = np.arange(size**2).reshape(size, size).T.ravel()
    cumulants = moments.cumulant_matrix()
    # Re z + Im z is a unitary image of z. Its cumulant matrix is real, so it decomposes faster.
    vectors = dominant_eigenvectors(cumulants.real + cumulants.imag[:, :, swap], num_sources)
    positions, fold = _folding(array.positions[:, None] - array.positions)
    return Subspace(positions, ((1 + 1j) * fold + (1 - 1j) * fold[:, swap]) / 2 @ vectors, size**2)


def sum_subspace(moments: Moments, array: LinearArray, num_sources: int) -> Subspace:
    """From the cumulants of ``y ⊗ y``, whose steering is ``a ⊗ a``."""
    first, second, _ = port_pairs(array.num_ports)
    # A product of two different ports stands twice in y ⊗ y.
    weights = np.where(first == second, 1.0, np.sqrt(2))
    cumulants = moments.pair_cumulants()
    vectors = dominant_eigenvectors(cumulants * np.outer(weights, weights), num_sources)
    positions, fold = _folding(array.positions[first] + array.positions[second])
    return Subspace(positions, (fold * weights) @ vectors, array.num_ports**2)


def _folding(virtual_positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions, and the matrix that sums the elements at each."""
    positions, index = distinct(virtual_positions.ravel())
    return positions, (index == np.arange(len(positions))[:, None]).astype(float)
