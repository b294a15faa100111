"""Whether the answer holds across a recording: its parts must share one signal subspace.

Each part's clear eigenvectors are weighted by their precision, and one subspace is fitted to them
all. A source that is silent in some parts takes nothing from that fit. What is left over has an F
distribution, and is tested at the false-alarm rate of `is_significant` for each axis.

References
----------
Viberg and Ottersten, IEEE Trans. Signal Process. 39(5), 1991, for the weights.
"""

import math
from collections.abc import Callable

import numpy as np

from flexlib.io.recordings.probe import NUM_RUNS, ProbedAxis, oversampling
from flexlib.support.batching import abs2, hermitian
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import is_significant

_MAX_PARTS = 256
_MIN_PART_SNAPSHOTS = 16
# Real noise is never quite white, so more snapshots than this make a part no more precise.
_MAX_INDEPENDENT_SNAPSHOTS = 256
# The log-likelihood, for each antenna, by which an eigenvalue must stand above the noise.
_MIN_LOG_LIKELIHOOD = 6
# One chain may be this much noisier than the others, and must not pass for a source.
_UNEQUAL_NOISE = 4
# A share of the signal that is too small to matter: under 1° on four antennas.
_NEGLIGIBLE_SHARE = 0.002


def check_steadiness(
    values: np.ndarray,
    axes: list[ProbedAxis],
    num_sources: int,
    estimate_angles: Callable[[np.ndarray, int], np.ndarray] | None,
) -> list[str]:
    """Return a warning for each of the `axes` along which the parts of a probe (M, ...) disagree.

    With `estimate_angles`, as in `DirectionFit`, it gives the angles of two parts as an example.
    """
    messages = []
    for number, axis in enumerate(axes):
        part_length = _choose_part_length(values, len(axis.indices))
        if len(axis.indices) < 2 * part_length:
            continue
        parts = _split_into_parts(values, number, part_length)
        pair = _find_disagreeing_pair(parts, num_sources)
        if pair is None:
            continue
        example = ""
        if estimate_angles is not None:
            snapshots = [parts[part].reshape(len(values), -1) for part in pair]
            first, second = (_format_angles(estimate_angles(y, num_sources)) for y in snapshots)
            first_index, second_index = (axis.indices[part * part_length] for part in pair)
            example = f", with {first} at index {first_index} and {second} at {second_index}"
        messages.append(_describe_disagreement(axis, part_length, example))
    return messages


def _choose_part_length(values: np.ndarray, axis_length: int) -> int:
    """Return how many indices of an axis make one part of the probe `values` (M, ...)."""
    snapshots_per_index = values[0].size // axis_length
    min_snapshots = max(_MIN_PART_SNAPSHOTS, 2 * len(values))
    # A plain stream was probed in runs, and each run is a part.
    max_parts = _MAX_PARTS if snapshots_per_index > 1 else NUM_RUNS
    return max(math.ceil(min_snapshots / snapshots_per_index), axis_length // max_parts)


def _split_into_parts(values: np.ndarray, axis: int, part_length: int) -> np.ndarray:
    """Cut a probe (M, ...) along a merged `axis` into whole parts (P, M, part_length, ...)."""
    by_index = np.moveaxis(values, axis + 1, 0)
    num_parts = len(by_index) // part_length
    whole = by_index[: num_parts * part_length]
    return whole.reshape(num_parts, part_length, *whole.shape[1:]).swapaxes(1, 2)


def _format_angles(angles_deg: np.ndarray) -> str:
    return " and ".join(f"{angle:.1f}°" for angle in angles_deg)


def _describe_disagreement(axis: ProbedAxis, part_length: int, example: str) -> str:
    """Word the warning, with the ways to split the recording into parts of the same size."""
    each = axis.name
    split_arguments = f'"{axis.name}"'
    if part_length > 1:
        size_in_file = axis.indices[part_length] - axis.indices[0]
        each += f"={size_in_file}"
        split_arguments += f", {size_in_file}"
    return coded(
        "unsteady-angles",
        f"the answer does not hold along {axis.title}: its parts disagree by more than their noise"
        f"{example}. A chain's phase may jump, a source may move, there may be more sources than "
        "are sought, or the band may be too wide for one wavelength. See each part's answer with "
        f'the command\'s `each="{each}"`, or with recording.split({split_arguments}) in Python.',
    )


def _find_disagreeing_pair(parts: np.ndarray, num_sources: int) -> list[int] | None:
    """Return the ascending numbers of two `parts` (P, M, ...) at odds, or None if all agree."""
    num_antennas = parts.shape[1]
    num_noise = num_antennas - num_sources
    snapshots = parts.reshape(*parts.shape[:2], -1)
    eigenvalues, eigenvectors = np.linalg.eigh(snapshots @ hermitian(snapshots))
    eigenvalues = np.maximum(eigenvalues, 1e-12 * eigenvalues[:, -1:] + 1e-100)

    # The strongest of the rest stands for the noise, since it may be a source that is not sought.
    ratios = eigenvalues[:, num_noise:] / eigenvalues[:, num_noise - 1, None]
    noise = eigenvectors[:, None, :, num_noise - 1].conj() @ snapshots
    noise = noise.reshape(len(parts), *parts.shape[2:])
    noise_oversampling = math.prod(oversampling(noise, axis) for axis in range(1, noise.ndim))
    num_valid = np.count_nonzero(snapshots.any(axis=1), axis=1)[:, None]
    num_independent = num_valid / noise_oversampling - num_sources
    num_independent = np.clip(num_independent, 1e-9, _MAX_INDEPENDENT_SNAPSHOTS)

    # An eigenvector's precision is (λ − σ²)² / (λ·σ²) for each snapshot.
    precisions = (ratios - 1) ** 2 / ratios
    log_likelihoods = num_independent * np.log1p(precisions / 4)
    is_clear = (log_likelihoods > _MIN_LOG_LIKELIHOOD * num_antennas) & (ratios > _UNEQUAL_NOISE)
    num_spare_vectors = is_clear.sum() - num_sources
    if num_spare_vectors < 1:
        return None
    variances = 1 / (num_independent * precisions + 1e-9) + _NEGLIGIBLE_SHARE / num_noise
    weights = np.where(is_clear, 1 / variances, 0)
    weighted = eigenvectors[..., num_noise:] * np.sqrt(weights)[:, None]

    scatter = np.tensordot(weighted, weighted.conj(), ([0, 2], [0, 2]))
    misfits, common_basis = np.linalg.eigh(scatter)
    dof = num_spare_vectors * num_noise
    reference_dof = num_independent[is_clear.any(axis=1)].sum()
    if not is_significant(misfits[:num_noise].sum() / dof, dof, reference_dof):
        return None
    worst = _furthest_part(weighted, common_basis[:, :num_noise])
    furthest_from_worst = _furthest_part(weighted, eigenvectors[worst, :, :num_noise])
    return sorted([worst, furthest_from_worst])


def _furthest_part(weighted: np.ndarray, noise_basis: np.ndarray) -> int:
    """Return the part whose `weighted` vectors (P, M, K) reach furthest into a noise subspace."""
    return int(abs2(hermitian(noise_basis) @ weighted).sum(axis=(1, 2)).argmax())
