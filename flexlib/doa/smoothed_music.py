"""MUSIC after forward-backward spatial smoothing.

The covariance is the mean of ``R_k + J·conj(R_k)·J`` over the subarrays k, where J reverses the
ports. That restores the rank that coherent paths take away.

References
----------
Shan, Wax and Kailath, IEEE Trans. Acoust. Speech Signal Process. 33(4), 1985. Pillai and Kwon,
IEEE Trans. Acoust. Speech Signal Process. 37(1), 1989.
"""

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.doa.lattice import UNIFORM, is_uniform
from flexlib.doa.moments import Moments
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import newton_search
from flexlib.doa.subspace import Subspace, dominant_eigenvectors
from flexlib.support.checks import check_count


def smoothing_capacity(array: Array) -> int:
    return 2 * array.num_ports // 3 if is_uniform(array) else 0


def smoothed_subspace(
    moments: Moments, array: Array, num_sources: int, *, subarray_size: int | None = None
) -> Subspace:
    """Averaging over shifted and mirrored subarrays restores the rank that coherence takes."""
    total = array.num_ports
    size = max(num_sources + 1, (total + 1) // 2)
    if subarray_size is not None:
        size = check_count("subarray_size", subarray_size)
    # Enough subarrays must remain, counting each twice, to decorrelate every source.
    largest = total + 1 - (num_sources + 1) // 2
    if not num_sources < size <= largest:
        raise ValueError(
            f"subarray_size must be between {num_sources + 1} and {largest} for {num_sources} "
            f"sources on {total} ports, not {size}."
        )
    order = np.argsort(array.positions)
    covariance = moments.covariance[:, order][:, :, order]
    forward = sum(covariance[:, s : s + size, s : s + size] for s in range(total - size + 1))
    both = forward + np.flip(np.conj(forward), axis=(1, 2))
    return Subspace(array.coordinates[order][:size], dominant_eigenvectors(both, num_sources), size)


METHOD = Pipeline(
    "smoothed-music",
    2,
    smoothed_subspace,
    newton_search,
    smoothing_capacity,
    UNIFORM,
    arrays=("line",),
    needs_rank=False,
    countable=False,
).entry("forward-backward smoothing, for coherent paths or a single snapshot")
