"""The operation counts of arXiv:2604.27626, Table I."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.support.checks import check_count


def operation_counts(
    order: int, num_chains: int, num_snapshots: int, grid_points: int, iterations: ArrayLike = 0
) -> dict[str, np.ndarray]:
    """Return Table I's count for each stage, with every constant taken as 1.

    `order` is 2 for the covariance and 4 for cumulants. `iterations` is 0 for a grid search,
    and for Newton's method either the limit Z or the steps really taken.

    >>> int(operation_counts(2, 4, 2000, grid_points=361, iterations=200)["extraction"])
    2244
    """
    if order not in (2, 4):
        raise ValueError(f"order must be 2 or 4, not {order!r}.")
    size = float(check_count("num_chains", num_chains) ** (order // 2))
    return {
        "statistic": np.asarray(size**2 * num_snapshots),
        "decomposition": np.asarray(size**3),
        "extraction": (grid_points + np.asarray(iterations)) * size,
    }
