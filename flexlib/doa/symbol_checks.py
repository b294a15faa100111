"""Symbols that a fourth-order method cannot work with."""

from typing import Any

import numpy as np

from flexlib.doa.moments import PROBED_SNAPSHOTS, Moments, port_pairs
from flexlib.support.batching import abs2

_NONCIRCULAR = (
    "the symbols are real, as BPSK's are, which puts false sources into the cumulants. Pass "
    "noncircular=True, or use a covariance method such as soc-newton-music."
)
_GAUSSIAN = (
    "the symbols look Gaussian, as OFDM's do, and so have no fourth-order cumulants. Use a "
    "covariance method such as soc-newton-music."
)


def symbol_doubts(moments: Moments, noncircular: bool) -> dict[str, Any]:
    covariance, length = moments.covariance, moments.num_snapshots
    assert moments.pair_gram is not None and moments.impropriety is not None
    first, second, _ = port_pairs(covariance.shape[1])
    # The variance of yᴴRy is tr R⁴ for Gaussian symbols, and less for any usual alphabet.
    rows = covariance[:, first], covariance[:, second]
    pairs = rows[0][..., first] * rows[1][..., second] + rows[0][..., second] * rows[1][..., first]
    counts = np.where(first == second, 1, 2)
    mean_square = ((moments.pair_gram * pairs.conj()).real @ counts) @ counts / 2
    values = moments.eigen[0]
    variance = (values**4).sum(axis=1)
    kurtosis = mean_square - (values**2).sum(axis=1) ** 2 - variance
    chance = np.sqrt(2 * (variance**2 + (values**8).sum(axis=1)) / length)
    # What 16QAM would show at the least, if as many users as ports shared the signal.
    least = 0.6 * ((values * (values - values[:, :1])) ** 2).sum(axis=1) / (1 + values.shape[1] / 2)
    is_real = moments.impropriety > 0.15 * abs2(covariance).sum(axis=(1, 2)) + _chance_of_real(
        moments
    )
    return {
        _NONCIRCULAR: is_real & (not noncircular),
        _GAUSSIAN: (np.abs(kurtosis) < 3.5 * chance) & (least > 4 * chance),
    }


def _chance_of_real(moments: Moments) -> float:
    size = moments.covariance.shape[1]
    return 16 * size**2 / min(moments.num_snapshots, PROBED_SNAPSHOTS)
