"""The cheapest one-to-one assignment, for a stack of small cost matrices."""

import itertools

import numpy as np

# Up to here, trying every permutation beats SciPy's solver and spares a job its import.
_MAX_ENUMERATED = 6


def best_assignment(cost: np.ndarray) -> np.ndarray:
    """For `cost` (B, rows, columns) with rows <= columns, the column of each row: (B, rows)."""
    _, rows, columns = cost.shape
    if columns > _MAX_ENUMERATED:
        from scipy.optimize import linear_sum_assignment

        return np.array([linear_sum_assignment(matrix)[1] for matrix in cost])
    choices = np.array(list(itertools.permutations(range(columns), rows)))
    totals = sum(cost[:, row, choices[:, row]] for row in range(rows))
    return choices[np.argmin(totals, axis=1)]
