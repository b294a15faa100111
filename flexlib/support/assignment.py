"""The cheapest one-to-one assignment, for a stack of small cost matrices."""

import itertools

import numpy as np

# Up to here, trying every permutation beats SciPy's solver and spares a job its import.
_MAX_ENUMERATED = 6


def best_assignment(cost: np.ndarray) -> np.ndarray:
    """Give each row a column of its own, so that the total cost is least.

    `cost` is (trials, rows, columns), with rows <= columns. Returns the columns, (trials, rows).
    """
    _, num_rows, num_columns = cost.shape
    if num_columns > _MAX_ENUMERATED:
        from scipy.optimize import linear_sum_assignment

        return np.array([linear_sum_assignment(matrix)[1] for matrix in cost])
    assignments = np.array(list(itertools.permutations(range(num_columns), num_rows)))
    total_costs = sum(cost[:, row, assignments[:, row]] for row in range(num_rows))
    return assignments[np.argmin(total_costs, axis=1)]
