"""Checks for the usual mistakes with snapshots, which give angles that look as good as any.

Each check returns a dict from its messages to the trials that they apply to: flags (B,), or one
truth value for all. Powers are shares of the mean power, as in `Moments`.
"""

from typing import Any

import numpy as np

from flexlib.doa.moments import IMPROPRIETY_SNAPSHOTS, Moments, port_pairs
from flexlib.doa.snapshots import SnapshotSource
from flexlib.frame.checks.antennas import are_far_stronger, are_silent
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import coded

REAL_SAMPLES = (
    "real numbers, which cannot tell an angle from its mirror image. Use the complex baseband "
    "samples, I + jQ."
)
_REAL_SNAPSHOTS = coded("real-samples", f"the snapshots are {REAL_SAMPLES}")
_DC_OFFSET = coded(
    "dc-offset",
    "a constant stands out in the samples and is taken for a source, as a DC offset or unsigned "
    "ADC codes are. Remove it with `remove_dc` when you open a recording, or by subtracting each "
    "antenna's mean.",
)
_WEAK_ANTENNA = coded(
    "outlying-chain",
    "antenna {}, counting from 0, is far weaker than the others. Unless coherent paths cancel "
    "there, check its cable and its gain.",
)
_DEAD_ANTENNA = coded(
    "dead-chain",
    "antenna {}, counting from 0, is all zero, and this method cannot do without it, so the angles "
    "are unreliable. Check its cable, or use a method that takes the other antennas alone.",
)
_STRONG_ANTENNA = coded(
    "outlying-chain",
    "antenna {}, counting from 0, is far off the rest: it is over 30 dB stronger, which biases the "
    "angles. Check its gain, or leave it out.",
)
_NONCIRCULAR = coded(
    "noncircular-symbols",
    "the symbols are real, as BPSK's are, which puts false sources into the cumulants. Pass "
    "`noncircular=True`, or use a covariance method such as soc-newton-music.",
)
_GAUSSIAN = coded(
    "gaussian-symbols",
    "the symbols look Gaussian, as OFDM's do, and so have no fourth-order cumulants. Use a "
    "covariance method such as soc-newton-music.",
)

# If the smallest eigenvalue is below this, the snapshots are free of noise.
_MIN_NOISE = 1e-7
# In fewer snapshots, chance alone can make an antenna weak or a mean large.
_MIN_SNAPSHOTS = 128
# An antenna is weak below this share of the median antenna's power.
_WEAK_SHARE = 0.05
# A mean is an offset if it holds this share of the power, and this many times what chance gives.
_MIN_OFFSET_SHARE = 0.03
_OFFSET_OVER_CHANCE = 30
# Symbols are real if the pseudo-covariance has this share of the covariance's squared norm.
_MIN_IMPROPRIETY = 0.15
# In standard deviations of the sample kurtosis: symbols look Gaussian within the first number, if
# any usual alphabet would lie beyond the second.
_GAUSSIAN_DEVIATIONS = 3.5
_ALPHABET_DEVIATIONS = 4
# Just under the size of 16QAM's normalised kurtosis.
_LEAST_KURTOSIS = 0.6


def check_samples(
    moments: Moments, source: SnapshotSource, trials: slice, antenna_numbers: np.ndarray
) -> dict[str, Any]:
    """Check for real samples, outlying antennas, a DC offset, and what the source itself knows of.

    `moments` are those of the `trials` of the `source`. `antenna_numbers` (M,) are the antennas'
    numbers in the user's data.
    """
    is_noisy = moments.eigen[0][:, 0] > _MIN_NOISE
    is_long = source.is_time_series and source.shape[2] >= _MIN_SNAPSHOTS
    flags = _check_real(moments.covariance, source.has_real_type, is_noisy)
    flags |= _check_powers(moments.antenna_powers, antenna_numbers, is_long)
    if is_long:
        flags[_DC_OFFSET] = _has_dc_offset(moments, source, trials)
        flags |= source.check_samples(is_noisy)
    return flags


def _check_real(
    covariance: np.ndarray, has_real_type: bool, is_noisy: np.ndarray
) -> dict[str, Any]:
    """Flag the trials whose snapshots are real, by their type or by their covariance."""
    # One complex entry in each trial is enough to rule it out.
    if np.count_nonzero(covariance[:, 0, -1].imag) == len(covariance):
        return {}
    if has_real_type:
        # Only a noise-free source at broadside, the same at every port, is rightly real.
        return {_REAL_SNAPSHOTS: ~np.isclose(covariance, 1).all(axis=(1, 2))}
    return {_REAL_SNAPSHOTS: is_noisy & ~covariance.imag.any(axis=(1, 2))}


def _check_powers(powers: np.ndarray, antenna_numbers: np.ndarray, is_long: bool) -> dict[str, Any]:
    """Name the antennas whose `powers` (B, M) stand out. Weak ones count only if `is_long`."""
    # Even a strong antenna shows here, since it pushes the others far below the mean.
    if not np.count_nonzero(powers < _WEAK_SHARE):
        return {}
    is_silent = are_silent(powers)
    is_below_median = powers < _WEAK_SHARE * np.median(powers, axis=1, keepdims=True)
    faults = {
        _DEAD_ANTENNA: is_silent,
        _WEAK_ANTENNA: is_below_median & ~is_silent & is_long,
        _STRONG_ANTENNA: are_far_stronger(powers),
    }
    flags = {}
    for message, has_fault in faults.items():
        for antenna in np.flatnonzero(has_fault.any(axis=0)):
            flags[message.format(antenna_numbers[antenna])] = has_fault[:, antenna]
    return flags


def _has_dc_offset(moments: Moments, source: SnapshotSource, trials: slice) -> np.ndarray | bool:
    """Flag the trials whose mean over time holds much of the power, and more than by chance."""
    assert moments.power is not None
    with np.errstate(all="ignore"):
        rows, means = source.large_means(trials, moments.power)
        if not rows.size:
            return False
        offset_power = abs2(means).sum(axis=1) / moments.power[rows]
    num_antennas = source.shape[1]
    min_share = max(_MIN_OFFSET_SHARE, _OFFSET_OVER_CHANCE / moments.num_snapshots)
    has_offset = np.zeros(len(moments.power), dtype=bool)
    has_offset[rows] = offset_power > num_antennas * min_share
    return has_offset


def check_left_out(source: SnapshotSource) -> dict[str, Any]:
    """Report the invalid snapshots that the `source` left out."""
    if not source.num_left_out:
        return {}
    message = coded(
        "missing-samples",
        f"{source.num_left_out} of {source.shape[2]} snapshots hold NaN, infinity or an empty "
        "cell, and were left out.",
    )
    return {message: True}


def check_symbols(moments: Moments, noncircular: bool) -> dict[str, Any]:
    """Check for symbols that a fourth-order method cannot work with."""
    return {
        _NONCIRCULAR: False if noncircular else _are_symbols_real(moments),
        _GAUSSIAN: _are_symbols_gaussian(moments),
    }


def _are_symbols_real(moments: Moments) -> np.ndarray:
    """Flag the trials (B,) whose pseudo-covariance is too large for circular symbols."""
    assert moments.impropriety is not None
    num_ports = moments.covariance.shape[1]
    by_chance = 16 * num_ports**2 / min(moments.num_snapshots, IMPROPRIETY_SNAPSHOTS)
    covariance_norm = abs2(moments.covariance).sum(axis=(1, 2))
    return moments.impropriety > _MIN_IMPROPRIETY * covariance_norm + by_chance


def _are_symbols_gaussian(moments: Moments) -> np.ndarray:
    """Flag the trials (B,) that show no kurtosis, although a usual alphabet would.

    The test is on ``q = yᴴRy``, whose mean is tr R². Its variance is tr R⁴ for Gaussian symbols,
    and less for any usual alphabet.
    """
    eigenvalues = moments.eigen[0]
    num_ports = eigenvalues.shape[1]
    mean = (eigenvalues**2).sum(axis=1)
    gaussian_variance = (eigenvalues**4).sum(axis=1)
    kurtosis = _mean_square_of_quadratic_form(moments) - mean**2 - gaussian_variance
    eighth_powers = (eigenvalues**8).sum(axis=1)
    deviation = np.sqrt(2 * (gaussian_variance**2 + eighth_powers) / moments.num_snapshots)

    # What 16QAM would show at the least, if as many users as ports shared the signal.
    signal_terms = (eigenvalues * (eigenvalues - eigenvalues[:, :1])) ** 2
    least_expected = _LEAST_KURTOSIS * signal_terms.sum(axis=1) / (1 + num_ports / 2)
    shows_none = np.abs(kurtosis) < _GAUSSIAN_DEVIATIONS * deviation
    return shows_none & (least_expected > _ALPHABET_DEVIATIONS * deviation)


def _mean_square_of_quadratic_form(moments: Moments) -> np.ndarray:
    """Return ``E[(yᴴRy)²]`` (B,), from the fourth moments of the pairs of ports."""
    assert moments.pair_gram is not None
    a, b, _ = port_pairs(moments.covariance.shape[1])
    rows_a = moments.covariance[:, a]
    rows_b = moments.covariance[:, b]
    pairings = rows_a[..., a] * rows_b[..., b] + rows_a[..., b] * rows_b[..., a]
    multiplicity = np.where(a == b, 1, 2)
    return ((moments.pair_gram * pairings.conj()).real @ multiplicity) @ multiplicity / 2
