"""The one test behind the warnings that a frame does not fit."""

from statistics import NormalDist

import numpy as np

# Of each test. With ten of them, a sound frame in a thousand gets a warning.
FALSE_ALARM_RATE = 1e-4
# The standard deviations that chance exceeds at that rate.
DEVIATIONS = NormalDist().inv_cdf(1 - FALSE_ALARM_RATE)
# No model is exact, so a test counts a variance only beyond this many times what is expected.
MODEL_MARGIN = 1.3


def is_significant(
    ratio: np.ndarray, dof: np.ndarray | float, reference_dof: np.ndarray | float = np.inf
) -> np.ndarray:
    """Tell whether a `ratio` of two mean powers is above 1 by more than chance, in an F test.

    The means are over `dof` and `reference_dof` complex samples. The cube root of such a mean is
    nearly Gaussian, which approximates the F distribution (Paulson, 1942).
    """
    variance = 1 / (9 * dof)
    reference_variance = 1 / (9 * reference_dof)
    root = np.cbrt(ratio)
    excess = (1 - reference_variance) * root - (1 - variance)
    return excess > DEVIATIONS * np.sqrt(variance + reference_variance * root**2)
