"""The usual mistakes with snapshots, which give angles that look as good as any.

Every check is made here, for the command and for Python alike. Each gives its message with the
trials that it applies to.
"""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.steering import steer
from flexlib.doa.counting import count_sources
from flexlib.doa.lattice import is_uniform
from flexlib.doa.moments import Moments
from flexlib.doa.search import Peaks
from flexlib.doa.subspace import Subspace, covariance_subspace
from flexlib.frame.checks.antennas import are_far_stronger, are_silent
from flexlib.io.recordings.recording import OneTrial
from flexlib.support.batching import abs2
from flexlib.support.significance import DEVIATIONS

REAL_SAMPLES = (
    "real numbers, which cannot tell an angle from its mirror image. Use the complex baseband "
    "samples, I + jQ."
)
_CONSTANT = (
    "a constant stands out in the samples and is taken for a source, as a DC offset or unsigned "
    "ADC codes are. Remove it with --remove-dc, or open_recording(remove_dc=True), or by "
    "subtracting each antenna's mean."
)
_CHECK_GEOMETRY = (
    "plane waves fit this geometry poorly. Check that the positions (--ports or --positions) "
    "follow the order of the antennas in the data, and the number of sources. If the RF chains "
    "differ, measure them with `flexlib calibrate` and pass --calibration."
)
_POOR_FIT = f"a peak is under 10 dB, so {_CHECK_GEOMETRY}"
_UNEXPLAINED = f"over a tenth of the signal is left unexplained, so {_CHECK_GEOMETRY}"
_WEAK_ANTENNA = (
    "antenna {}, counting from 0, is far weaker than the others. Unless coherent paths cancel "
    "there, check its cable and its gain."
)
_DEAD_ANTENNA = (
    "antenna {}, counting from 0, is all zero, and this method cannot do without it, so the angles "
    "are unreliable. Check its cable, or use a method that takes the other antennas alone."
)
_STRONG_ANTENNA = (
    "antenna {}, counting from 0, is far off the rest: it is over 30 dB stronger, which biases the "
    "angles. Check its gain, or leave it out."
)
_CLIPPING = (
    "antenna(s) {}, counting from 0, clip: many samples sit at their largest value. That can add "
    "false sources. Record with a lower gain."
)
_RIDGE = (
    "these ports cannot pin down a direction: others fit almost as well. That happens when as many "
    "sources share an elevation as the ports have columns, or likewise for rows; or when "
    "sources are "
    "too close or too weak. Use more ports, or ones that form no grid."
)
# The standard deviation, in radians of phase, at which a direction counts as not found.
_LOOSE = 0.15
# Shares of a steering vector outside the signal subspace. Beyond both, the peak is no use anyway.
_POOR, _MOST_BY_CHANCE = 0.1, 0.4
_PROBED = 64
_ONES = np.ones(_PROBED, dtype=complex)
# Of the median antenna's power.
_WEAK = 0.05


def about_samples(
    moments: Moments, snapshots: Any, trials: slice, labels: np.ndarray
) -> dict[str, Any]:
    """`labels` are the antennas' numbers in the user's data."""
    covariance, values = moments.covariance, moments.eigen[0]
    doubts: dict[str, Any] = {}
    is_noisy = values[:, 0] > 1e-7
    if np.count_nonzero(covariance[:, 0, -1].imag) < len(covariance):
        # Only a noise-free source at broadside, the same at every port, is rightly real.
        if isinstance(snapshots, np.ndarray) and snapshots.dtype.kind != "c":
            is_mirrored = ~np.isclose(covariance, 1).all(axis=(1, 2))
        else:
            is_mirrored = is_noisy & ~covariance.imag.any(axis=(1, 2))
        doubts[f"the snapshots are {REAL_SAMPLES}"] = is_mirrored
    is_long = snapshots.shape[2] >= 2 * _PROBED and not getattr(snapshots, "is_covariance", False)
    doubts |= _about_powers(moments.antenna_powers, labels, is_long)
    if not is_long:
        return doubts
    doubts[_CONSTANT] = _has_constant(moments, snapshots, trials)
    # Without noise, the symbols themselves repeat.
    if isinstance(snapshots, OneTrial) and is_noisy[0]:
        clipped = labels[snapshots.clipped > 0.005]
        doubts[_CLIPPING.format(", ".join(map(str, clipped)))] = bool(clipped.size)
    return doubts


def _about_powers(powers: np.ndarray, labels: np.ndarray, is_long: bool) -> dict[str, Any]:
    """Name the antennas whose `powers` (B, M) stand out. A few snapshots may be weak by chance."""
    if not np.count_nonzero(powers < _WEAK):
        return {}
    is_silent = are_silent(powers)
    is_weak = (powers < _WEAK * np.median(powers, axis=1, keepdims=True)) & ~is_silent & is_long
    marks = {
        _DEAD_ANTENNA: is_silent,
        _WEAK_ANTENNA: is_weak,
        _STRONG_ANTENNA: are_far_stronger(powers),
    }
    return {
        message.format(labels[antenna]): is_marked[:, antenna]
        for message, is_marked in marks.items()
        for antenna in np.flatnonzero(is_marked.any(axis=0))
    }


def _has_constant(moments: Moments, snapshots: Any, trials: slice) -> np.ndarray | bool:
    """Whether the mean holds 3% of the power or more, and more than chance would give it."""
    assert moments.power is not None
    size, length = snapshots.shape[1], moments.num_snapshots
    with np.errstate(all="ignore"):
        if isinstance(snapshots, OneTrial):
            means, rows = snapshots.mean[None], np.arange(1)
        else:  # A few snapshots say which trials are worth a pass.
            sums = np.vecdot(_ONES, snapshots[trials, :, :_PROBED])
            rows = (
                np.vecdot(sums, sums).real > 0.08 * size * _PROBED**2 * moments.power
            ).nonzero()[0]
            if not rows.size:
                return False
            means = snapshots[trials][rows].mean(axis=2)
        energy = abs2(means).sum(axis=1) / moments.power[rows]
    found = np.zeros(len(moments.power), dtype=bool)
    found[rows] = energy > size * max(0.03, 30 / length)
    return found


def about_count(moments: Moments, array: Array, num_sources: int) -> dict[str, Any]:
    """Whether the covariance shows fewer signals than are sought."""
    values, size, length = moments.eigen[0], len(array), moments.num_snapshots
    if num_sources >= size or length < 10 * size:
        return {}
    # Far above the noise, no count is needed.
    noise = values[:, size - num_sources - 1]
    rows = (values[:, -num_sources] < noise * (1 + 8 * (size / length) ** 0.5) + 1e-9).nonzero()[0]
    if not rows.size:
        return {}
    signals = np.full(len(values), num_sources)
    signals[rows] = count_sources(moments.covariance[rows], length)
    can_smooth = is_uniform(array) and num_sources <= 2 * size // 3
    method = "smoothed-music" if can_smooth else "foc-separation" if array.dimensions == 1 else "ml"
    return {
        f"the data shows {count} independent signal(s), and {num_sources} are sought, so some "
        "angles "
        f"may be false. If there are coherent reflections, use --method {method}.": signals == count
        for count in set(signals[signals < num_sources].tolist())
    }


def about_fit(
    decomposed: Any, peaks: Peaks, moments: Moments, array: Array, order: int
) -> dict[str, Any]:
    """Whether the steering vectors of the peaks lie in the signal subspace."""
    if not isinstance(decomposed, Subspace):
        return {} if peaks.fit_poorly is None else {_UNEXPLAINED: peaks.fit_poorly}
    count = peaks.directions.shape[1]
    # With as many sources as ports, sampling error alone lowers the peaks as far.
    if count >= len(array) or (not decomposed.spans_signals and moments.num_snapshots < count):
        return {}
    subspace = (
        decomposed if decomposed.spans_signals else covariance_subspace(moments, array, count)
    )
    overlaps = steer(subspace.coordinates, peaks.directions).mT @ subspace.basis.conj()
    outside = 1 - np.vecdot(overlaps, overlaps).real / subspace.norm
    is_poor = np.logical_or.reduce(outside > _POOR, axis=1)
    if is_poor.any():
        is_poor = (outside > _POOR + _chance_outside(moments, count, order)[:, None]).any(axis=1)
    return {_POOR_FIT: is_poor}


def _chance_outside(moments: Moments, count: int, order: int) -> np.ndarray:
    """(B,): how much of a steering vector few or noisy snapshots may push out of the subspace.

    To first order that is ``((M − K)·σ²·λ / (λ − σ²)²) / T`` for the weakest signal's eigenvalue λ.
    Cumulants err by the other signals too, and by the square of it.
    """
    values = moments.eigen[0]
    noise, weakest = values[:, :-count], values[:, -count]
    disturbing = (noise if order == 2 else values).sum(axis=1)
    spread = disturbing * weakest / ((weakest - noise.mean(axis=1)) ** 2 + 1e-20)
    return np.minimum(DEVIATIONS * spread ** (order // 2) / moments.num_snapshots, _MOST_BY_CHANCE)


def about_ridges(moments: Moments, array: Array, directions: np.ndarray) -> dict[str, Any]:
    """Whether a direction (B, K, 2) could slide along some curve, and the fit hardly change."""
    size, count = len(array), directions.shape[1]
    centred, is_found = (
        array.coordinates - array.coordinates.mean(axis=0),
        ~np.isnan(directions[..., 0]),
    )
    vectors = steer(centred, np.nan_to_num(directions)) * is_found[:, None]
    inverse = np.linalg.pinv(vectors, rtol=1e-9)
    powers = np.vecdot(inverse, inverse @ moments.covariance).real.clip(1e-12, 1)
    # By moves that each turn the ports' phases by one radian, root mean square.
    slopes = vectors.mT[..., None] * np.linalg.qr(centred)[0] * size**0.5
    # Where a source was missed, the signal subspace stands in for the span of those found.
    basis, is_whole = moments.eigen[1][..., -count:], is_found.all(axis=1)[:, None, None]
    left, right = np.where(is_whole, vectors, basis), np.where(is_whole, inverse, basis.conj().mT)
    outside = slopes - left[:, None] @ (right[:, None] @ slopes)
    stiffness = np.linalg.eigvalsh((outside.conj().mT @ outside).real)[..., 0]
    noise = moments.eigen[0][:, : size - count].mean(axis=1, keepdims=True).clip(1e-10)
    # That subspace is itself off by chance, which alone would make this much.
    weakest = moments.num_snapshots * moments.eigen[0][:, -count, None].clip(1e-10)
    stiffness -= ~is_whole[:, 0] * 4 * size * (size - count) * noise / weakest
    is_loose = noise > 2 * moments.num_snapshots * powers * stiffness * _LOOSE**2
    return {_RIDGE: (is_loose & is_found).any(axis=1)}
