"""The one test behind the warnings that a frame does not fit."""

from statistics import NormalDist

import numpy as np

from flexlib.fitting.settings import SETTINGS

# The standard deviations that chance exceeds at the false-alarm rate.
DEVIATIONS = NormalDist().inv_cdf(1 - SETTINGS.false_alarm_rate)


def is_significant(
    ratio: np.ndarray, dof: np.ndarray | float, reference_dof: float = np.inf
) -> np.ndarray:
    """Whether a `ratio` of two mean powers is above 1 by more than chance, in an F test.

    They are means over `dof` and `reference_dof` complex samples. The F distribution is
    approximated by its cube root (Paulson, 1942).
    """
    own, reference, root = 1 / (9 * dof), 1 / (9 * reference_dof), np.cbrt(ratio)
    return (1 - reference) * root - (1 - own) > DEVIATIONS * np.sqrt(own + reference * root**2)
