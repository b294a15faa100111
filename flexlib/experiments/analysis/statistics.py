"""Estimates with 95% confidence intervals, from the values (n,) of n trials.

Trials are independent, unless `clusters` (n,) is given. It numbers their random draws from 0 up,
and the trials of one draw, such as one channel at several SNRs, may then be correlated.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

# A two-sided 95% interval leaves 2.5% above its upper end.
_UPPER_PROBABILITY = 0.975
# The standard normal quantile z at that probability, about 1.96.
_Z = float(ndtri(_UPPER_PROBABILITY))
# math.exp overflows a little above this.
_MAX_EXPONENT = 700


class Interval(NamedTuple):
    """An estimated `value`, with the ends of its 95% confidence interval."""

    value: float
    low: float
    high: float

    def as_columns(self, name: str) -> dict[str, float]:
        """Return the columns NAME, NAME_low and NAME_high of a summary."""
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def decibels(values: ArrayLike) -> np.ndarray:
    """Return ``10·log10(values)``, which is −inf for 0."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.asarray(values, dtype=float))


def count_independent(values: np.ndarray, clusters: np.ndarray | None) -> int:
    """Return the number of independent draws behind the `values`."""
    if clusters is None:
        return len(values)
    return int(clusters.max()) + 1


def mean(values: np.ndarray, clusters: np.ndarray | None = None) -> Interval:
    """Return the mean, with Student's t interval."""
    average = float(values.mean())
    half_width = _half_width(values - average, clusters)
    return Interval(average, average - half_width, average + half_width)


def positive_mean(values: np.ndarray, clusters: np.ndarray | None = None) -> Interval:
    """Return the mean m of positive values x, with an interval that is symmetric on a log scale.

    Heavy tails then cannot make its lower end negative. By the delta method, log m varies as the
    mean of ``x/m − 1`` does.
    """
    average = float(values.mean())
    if not 0 < average < math.inf:
        return Interval(average, average, average)
    log_half_width = _half_width(values / average - 1, clusters)
    return _log_symmetric_interval(average, log_half_width)


def ratio_of_means(
    first: np.ndarray, second: np.ndarray, clusters: np.ndarray | None = None
) -> Interval:
    """Return the ratio of the means of paired values a and b, with an interval on a log scale.

    By the delta method, the ratio's logarithm varies as the mean of ``a/mean(a) − b/mean(b)`` does.
    The interval's ends are NaN unless both means are positive.
    """
    numerator = float(first.mean())
    denominator = float(second.mean())
    if denominator == 0:
        return UNKNOWN
    ratio = numerator / denominator
    if not (numerator > 0 and denominator > 0):
        return Interval(ratio, math.nan, math.nan)
    log_half_width = _half_width(first / numerator - second / denominator, clusters)
    return _log_symmetric_interval(ratio, log_half_width)


def median(values: np.ndarray, num_independent: int) -> Interval:
    """Return the median, with an interval that holds for any distribution.

    The share of n independent values below the true median has the standard deviation ``1/(2√n)``.
    So the interval's ends are the quantiles at ``½ ± z/(2√n)``.
    """
    half_width = min(_Z / (2 * math.sqrt(num_independent)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - half_width, 0.5, 0.5 + half_width]).tolist()
    return Interval(middle, low, high)


def proportion(share: float, num_independent: int) -> Interval:
    """Return the `share` p of n trials with Wilson's score interval, which holds even at 0 or 1.

    With the weight ``w = z²/n``, its ends are::

        (p + w/2 ± √(w·p·(1 − p) + w²/4)) / (1 + w)

    Trials that lie between 0 and 1, such as a share of the users, vary less than binomial ones of
    the same mean. For them the interval errs on the wide side.
    """
    weight = _Z**2 / num_independent
    centre = (share + weight / 2) / (1 + weight)
    half_width = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    low = max(centre - half_width, 0.0)
    high = min(centre + half_width, 1.0)
    # Rounding must not put the share outside its interval.
    return Interval(share, min(low, share), max(high, share))


def difference_of_proportions(differences: np.ndarray, clusters: np.ndarray | None) -> Interval:
    """Return the mean of paired `differences` of two probabilities, with an interval in [−1, 1].

    If no trial shows an event, the t interval has no width and would prove two methods equal. So
    the half-width is at least the largest probability that so many trials could have missed.
    """
    t_interval = mean(differences, clusters)
    difference = t_interval.value
    missable_probability = proportion(0.0, count_independent(differences, clusters)).high
    half_width = max(missable_probability, t_interval.high - difference)
    low = max(difference - half_width, -1.0)
    high = min(difference + half_width, 1.0)
    return Interval(difference, low, high)


def _half_width(deviations: np.ndarray, clusters: np.ndarray | None) -> float:
    """Return the half-width of the t interval of a mean, given the n `deviations` from that mean.

    With the sums s of the deviations in each of G clusters, the cluster-robust standard error is
    ``√(Σ s²·G/(G − 1)) / n``, with G − 1 degrees of freedom. One cluster alone gives NaN.
    """
    sums = deviations if clusters is None else np.bincount(clusters, weights=deviations)
    num_clusters = len(sums)
    if num_clusters < 2:
        return math.nan
    variance_of_total = float(sums @ sums) * num_clusters / (num_clusters - 1)
    standard_error = math.sqrt(variance_of_total) / len(deviations)
    t_quantile = float(stdtrit(num_clusters - 1, _UPPER_PROBABILITY))
    return t_quantile * standard_error


def _log_symmetric_interval(value: float, log_half_width: float) -> Interval:
    """Return the interval ``value·exp(±log_half_width)``."""
    factor = math.exp(min(log_half_width, _MAX_EXPONENT))
    return Interval(value, value / factor, value * factor)
