"""The paper's MUSIC on fourth-order cumulants: Algorithms 2 and 3 of arXiv:2604.27626.

It is MUSIC on the cumulant matrix of ``y ⊗ conj(y)``, whose steering vectors are ``a ⊗ conj(a)``;
or on that of ``y ⊗ y``, with ``a ⊗ a``.

They resolve one path fewer than the ports have distinct differences, or sums: 6 on four uniform
ports, and 12 or 9 on the ports 0, 1, 4, 6.

References
----------
Doğan and Mendel, IEEE Trans. Signal Process. 43(5), 1995.
"""

import numpy as np

from flexlib.arrays.geometry import Array, distinct
from flexlib.doa.moments import Moments, port_pairs
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import grid_search, newton_search
from flexlib.doa.subspace import Subspace, dominant_eigenvectors


def difference_subspace(moments: Moments, array: Array, num_sources: int) -> Subspace:
    """Return the signal subspace of the cumulants of ``z = y ⊗ conj(y)``.

    Its virtual array is the difference co-array, whose steering vectors are ``a ⊗ conj(a)``.
    """
    num_ports = array.num_ports
    # This permutation conjugates z, by swapping the two ports of each product.
    swap = np.arange(num_ports**2).reshape(num_ports, num_ports).T.ravel()
    cumulants = moments.cumulant_matrix()
    # Re z + Im z is a unitary image of z. Its cumulant matrix is real, so it decomposes faster.
    real_basis = dominant_eigenvectors(cumulants.real + cumulants.imag[:, :, swap], num_sources)
    positions, summing = _merge_elements(array.coordinates[:, None] - array.coordinates)
    # One matrix maps the real image back to z, and sums the elements at each position.
    to_coarray = ((1 + 1j) * summing + (1 - 1j) * summing[:, swap]) / 2
    return Subspace(positions, to_coarray @ real_basis, num_ports**2)


def sum_subspace(moments: Moments, array: Array, num_sources: int) -> Subspace:
    """Return the signal subspace of the cumulants of ``y ⊗ y``.

    Its virtual array is the sum co-array, whose steering vectors are ``a ⊗ a``.
    """
    first, second, _ = port_pairs(array.num_ports)
    # A product of two different ports stands twice in y ⊗ y.
    weights = np.where(first == second, 1.0, np.sqrt(2))
    cumulants = moments.pair_cumulants()
    pair_basis = dominant_eigenvectors(cumulants * np.outer(weights, weights), num_sources)
    positions, summing = _merge_elements(array.coordinates[first] + array.coordinates[second])
    return Subspace(positions, (summing * weights) @ pair_basis, array.num_ports**2)


def _merge_elements(virtual_positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return n elements' distinct positions (V, d), and the matrix (V, n) that sums at each."""
    positions, position_of_element = distinct(virtual_positions)
    is_at_position = position_of_element.ravel() == np.arange(len(positions))[:, None]
    return positions, is_at_position.astype(float)


def _sum_capacity(array: Array) -> int:
    return array.degrees_of_freedom("sum")


GRID = Pipeline(
    name="foc-music",
    order=4,
    decompose=difference_subspace,
    extract=grid_search,
    capacity=Array.degrees_of_freedom,
    in_paper=True,
).entry("cumulants on the difference co-array, dense grid")

NEWTON = Pipeline(
    name="foc-newton-music",
    order=4,
    decompose=difference_subspace,
    extract=newton_search,
    capacity=Array.degrees_of_freedom,
    in_paper=True,
).entry("cumulants on the difference co-array, Newton refinement")

SUM = Pipeline(
    name="foc-music-sum",
    order=4,
    decompose=sum_subspace,
    extract=grid_search,
    capacity=_sum_capacity,
    in_paper=True,
).entry("cumulants on the sum co-array, dense grid")
