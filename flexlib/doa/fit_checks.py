"""Checks of whether the sources that were sought, and the directions found, fit the snapshots.

Each check returns a dict from its messages to the trials (B,) that they apply to.
"""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.steering import steer
from flexlib.doa.counting import count_sources
from flexlib.doa.lattice import smoothing_capacity
from flexlib.doa.moments import Moments
from flexlib.doa.search import Peaks
from flexlib.doa.subspace import Subspace, covariance_subspace
from flexlib.support.batching import energy
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import DEVIATIONS

_CHECK_GEOMETRY = (
    "plane waves fit this geometry poorly. Check that the ports' positions follow the order of the "
    "antennas in the data, and the number of sources. If the RF chains differ, measure their gains "
    "with `flexlib calibrate` or flexlib.estimate_chain_gains, and apply them."
)
_LOW_PEAK = coded("poor-fit", f"a peak is under 10 dB, so {_CHECK_GEOMETRY}")
_UNEXPLAINED = coded(
    "poor-fit", f"over a tenth of the signal is left unexplained, so {_CHECK_GEOMETRY}"
)
_RIDGE = coded(
    "ambiguous-direction",
    "these ports cannot pin down a direction: others fit almost as well. That happens when as many "
    "sources share an elevation as the ports have columns, or likewise for rows; or when sources "
    "are too close or too weak. Use more ports, or ones that form no grid.",
)

# With fewer snapshots for each port, the eigenvalues scatter too much to judge the rank by.
_MIN_SNAPSHOTS_PER_PORT = 10
# Shares of a steering vector outside the signal subspace: that of a peak of 10 dB, and the most
# that is put down to chance. Beyond both together, the peak is no use anyway.
_MAX_SHARE_OUTSIDE = 0.1
_MAX_SHARE_BY_CHANCE = 0.4
# The standard deviation, in radians of phase, at which a direction counts as not found.
_MAX_PHASE_DEVIATION = 0.15


def check_rank(moments: Moments, array: Array, num_sources: int) -> dict[str, Any]:
    """Flag the trials whose covariance shows fewer independent signals than are sought."""
    num_ports, num_snapshots = len(array), moments.num_snapshots
    if num_sources >= num_ports or num_snapshots < _MIN_SNAPSHOTS_PER_PORT * num_ports:
        return {}
    # Where the weakest signal is far above the scatter of the noise, no count is needed.
    eigenvalues = moments.eigen[0]
    noise = eigenvalues[:, num_ports - num_sources - 1]
    noise_edge = noise * (1 + 8 * (num_ports / num_snapshots) ** 0.5) + 1e-9
    rows = (eigenvalues[:, -num_sources] < noise_edge).nonzero()[0]
    if not rows.size:
        return {}
    num_signals = np.full(len(eigenvalues), num_sources)
    num_signals[rows] = count_sources(moments.covariance[rows], num_snapshots)

    method = _method_for_coherent_paths(array, num_sources)
    flags = {}
    for count in set(num_signals[num_signals < num_sources].tolist()):
        message = coded(
            "coherent-sources",
            f"the data shows {count} independent signal(s), and {num_sources} are sought, so some "
            f'angles may be false. If there are coherent reflections, use `method="{method}"`.',
        )
        flags[message] = num_signals == count
    return flags


def _method_for_coherent_paths(array: Array, num_sources: int) -> str:
    """Name the simplest method that resolves so many coherent paths on the `array`."""
    if num_sources <= smoothing_capacity(array):
        return "smoothed-music"
    return "foc-separation" if array.dimensions == 1 else "ml"


def check_full_count(counts: np.ndarray, num_ports: int) -> dict[str, Any]:
    """Flag the trials whose counted sources (B,) are as many as the ports can show."""
    message = coded(
        "too-many-sources",
        f"`num_sources='auto'` counted {num_ports - 1} sources, the most that {num_ports} ports "
        "can show. There may be more, or the noise may not be white. Give the number if you know "
        "it.",
    )
    return {message: counts == num_ports - 1}


def check_peaks(
    decomposition: Any, peaks: Peaks, moments: Moments, array: Array, order: int
) -> dict[str, Any]:
    """Flag the trials in which a peak's steering vector lies outside the signal subspace.

    A method whose `decomposition` is no subspace judges its fit itself, or not at all.
    """
    if not isinstance(decomposition, Subspace):
        return {} if peaks.fit_poorly is None else {_UNEXPLAINED: peaks.fit_poorly}
    num_sources = peaks.directions.shape[1]
    # With as many sources as ports, sampling error alone lowers the peaks as far.
    if num_sources >= len(array):
        return {}
    if decomposition.spans_signals:
        subspace = decomposition
    elif moments.num_snapshots >= num_sources:
        subspace = covariance_subspace(moments, array, num_sources)
    else:
        return {}

    overlaps = steer(subspace.coordinates, peaks.directions).mT @ subspace.basis.conj()
    share_outside = 1 - energy(overlaps) / subspace.norm
    if not np.count_nonzero(share_outside > _MAX_SHARE_OUTSIDE):
        return {}
    limit = _MAX_SHARE_OUTSIDE + _share_outside_by_chance(moments, num_sources, order)
    return {_LOW_PEAK: (share_outside > limit[:, None]).any(axis=1)}


def _share_outside_by_chance(moments: Moments, num_sources: int, order: int) -> np.ndarray:
    """Bound the share (B,) of a steering vector that few or noisy snapshots push off the subspace.

    To first order that is ``((M − K)·σ²·λ / (λ − σ²)²) / T`` for the weakest signal's eigenvalue λ.
    Cumulants err by the other signals too, and by the square of it.
    """
    eigenvalues = moments.eigen[0]
    noise = eigenvalues[:, :-num_sources]
    weakest = eigenvalues[:, -num_sources]
    disturbing_power = (noise if order == 2 else eigenvalues).sum(axis=1)
    sensitivity = disturbing_power * weakest / ((weakest - noise.mean(axis=1)) ** 2 + 1e-20)
    share = DEVIATIONS * sensitivity ** (order // 2) / moments.num_snapshots
    return np.minimum(share, _MAX_SHARE_BY_CHANCE)


def check_ridges(moments: Moments, array: Array, directions: np.ndarray) -> dict[str, Any]:
    """Flag the trials in which one of the `directions` (B, K, 2) could slide along some curve.

    By the Cramér-Rao bound, a source of power p has the variance ``σ² / (2·T·p·h)`` along its worst
    axis. h is the least eigenvalue of ``Re(Dᴴ·P·D)``, where D holds the derivatives of its steering
    vector, and P projects off the span of all steering vectors.
    """
    num_ports, num_sources = len(array), directions.shape[1]
    eigenvalues, eigenvectors = moments.eigen
    centred = array.coordinates - array.coordinates.mean(axis=0)
    is_found = ~np.isnan(directions[..., 0])
    steering = steer(centred, np.nan_to_num(directions)) * is_found[:, None]
    inverse = np.linalg.pinv(steering, rtol=1e-9)
    powers = np.vecdot(inverse, inverse @ moments.covariance).real.clip(1e-12, 1)
    noise = eigenvalues[:, : num_ports - num_sources].mean(axis=1, keepdims=True).clip(1e-10)

    # D is taken by moves that each turn the ports' phases by one radian, root mean square.
    derivatives = steering.mT[..., None] * np.linalg.qr(centred)[0] * num_ports**0.5
    # Where a source was missed, the signal subspace stands in for the span of those found.
    are_all_found = is_found.all(axis=1)[:, None, None]
    signal_basis = eigenvectors[..., -num_sources:]
    span = np.where(are_all_found, steering, signal_basis)
    span_inverse = np.where(are_all_found, inverse, signal_basis.conj().mT)
    projected = derivatives - span[:, None] @ (span_inverse[:, None] @ derivatives)
    curvature = np.linalg.eigvalsh((projected.conj().mT @ projected).real)[..., 0]

    # That subspace is itself off by chance, which alone would make this much curvature.
    weakest_energy = moments.num_snapshots * eigenvalues[:, -num_sources, None].clip(1e-10)
    by_chance = 4 * num_ports * (num_ports - num_sources) * noise / weakest_energy
    curvature -= np.where(are_all_found[:, 0], 0, by_chance)
    is_loose = noise > 2 * moments.num_snapshots * powers * curvature * _MAX_PHASE_DEVIATION**2
    return {_RIDGE: (is_loose & is_found).any(axis=1)}
