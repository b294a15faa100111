"""The errors of one trial: in its angles, and in its channel."""

import math

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import directions_of
from flexlib.support.assignment import best_assignment
from flexlib.support.batching import abs2
from flexlib.support.checks import as_numbers

# A source without an estimate counts as the largest error that a direction can have.
MISS_PENALTY_DEG = 180.0


def angle_metrics(estimated: np.ndarray, true: np.ndarray) -> dict[str, np.ndarray]:
    """Return the record's columns on angles, for `estimated` (B, P <= K) and `true` ones (B, K)."""
    matched = _match_angles(estimated, true)
    return _record_columns(matched, _angle_errors(matched, true) ** 2)


def direction_metrics(estimated: np.ndarray, true: np.ndarray) -> dict[str, np.ndarray]:
    """Return the record's columns on directions, which are pairs of azimuth and elevation.

    `estimated` is (B, P <= K, 2) and `true` (B, K, 2). An error is the angle between the two.
    """
    padded = _pad_with_misses(estimated, true.shape)
    estimated_vectors = directions_of(padded[..., 0], padded[..., 1], 3)
    true_vectors = directions_of(true[..., 0], true[..., 1], 3)

    # (B, true, estimated). Unlike a dot product, a chord keeps small angles precise.
    chords = np.linalg.norm(estimated_vectors[:, None] - true_vectors[:, :, None], axis=3)
    errors = 2 * np.degrees(np.arcsin(np.minimum(chords / 2, 1)))
    errors = np.nan_to_num(errors, nan=MISS_PENALTY_DEG)

    order = best_assignment(errors**2)[..., None]
    matched = np.take_along_axis(padded, order, axis=1)
    matched_errors = np.take_along_axis(errors, order, axis=2)[..., 0]
    columns = _record_columns(matched[..., 0], matched_errors**2)
    return columns | {"estimated_elevations_deg": matched[..., 1]}


def _match_angles(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Assign the `estimated` angles (B, P <= K) to the `true` ones with the least squared error.

    Returns (B, K): the estimate of each true angle, or NaN for a miss.
    """
    padded = _pad_with_misses(estimated, true.shape)
    # On a line, pairing in sorted order minimises the squared error.
    true_ranks = true.argsort(axis=1).argsort(axis=1)
    order = np.take_along_axis(padded.argsort(axis=1), true_ranks, axis=1)
    # That does not say which source was missed, so those trials need a full assignment.
    has_miss = np.isnan(padded).any(axis=1)
    if has_miss.any():
        errors = _angle_errors(padded[has_miss, None], true[has_miss, :, None])
        order[has_miss] = best_assignment(errors**2)
    return np.take_along_axis(padded, order, axis=1)


def _pad_with_misses(estimated: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Fill the `estimated` values (B, P, ...) up to `shape` (B, K, ...) with NaN."""
    padded = np.full(shape, np.nan)
    padded[:, : estimated.shape[1]] = estimated
    return padded


def _angle_errors(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the differences in degrees, with the penalty for a miss where an estimate is NaN."""
    return np.where(np.isnan(estimated), MISS_PENALTY_DEG, estimated - true)


def _record_columns(matched: np.ndarray, squared_errors: np.ndarray) -> dict[str, np.ndarray]:
    """Return a record's columns for the `matched` angles and their errors, both (B, K)."""
    return {
        "estimated_angles_deg": matched,
        "missed": np.isnan(matched).sum(axis=1),
        "doa_error_deg": np.sqrt(squared_errors.sum(axis=1)) / matched.shape[1],
        "squared_error_deg2": squared_errors.mean(axis=1),
    }


def doa_error(
    estimated_deg: ArrayLike,
    true_deg: ArrayLike,
    *,
    elevations_deg: tuple[ArrayLike, ArrayLike] | None = None,
) -> np.ndarray:
    """Return the paper's error ``‖e‖/K`` of each trial, in degrees, under the best permutation.

    `true_deg` is (..., K) and `estimated_deg` has at most K columns. Each NaN or absent
    estimate counts as an error of 180°. Off a line, `elevations_deg` are the estimated and the true
    ones, and an error is the angle between two directions, so it wraps at ±180°.

    >>> float(doa_error([24.0, 7.0], [10.0, 20.0]))
    2.5
    """
    estimated = np.asarray(estimated_deg, dtype=float)
    true = np.asarray(true_deg, dtype=float)
    if not true.ndim or estimated.shape[:-1] != true.shape[:-1] or estimated.size > true.size:
        raise ValueError(
            f"estimated_deg has shape {estimated.shape} and true_deg {true.shape}: they need the "
            "same trials, and no more estimates than sources."
        )
    num_trials = math.prod(true.shape[:-1])
    estimated_shape = (num_trials, estimated.shape[-1])
    true_shape = (num_trials, true.shape[-1])
    if elevations_deg is None:
        columns = angle_metrics(estimated.reshape(estimated_shape), true.reshape(true_shape))
    else:
        shapes = (estimated.shape, true.shape)
        if tuple(map(np.shape, elevations_deg)) != shapes:
            raise ValueError(f"elevations_deg must be (estimated, true), of the shapes {shapes}.")
        estimated_elevations, true_elevations = elevations_deg
        estimated_pairs = np.stack([estimated, estimated_elevations], axis=-1)
        true_pairs = np.stack([true, true_elevations], axis=-1)
        columns = direction_metrics(
            estimated_pairs.reshape(*estimated_shape, 2), true_pairs.reshape(*true_shape, 2)
        )
    return columns["doa_error_deg"].reshape(true.shape[:-1])


def nmse(estimated: ArrayLike, true: ArrayLike, *, wideband: bool = False) -> np.ndarray:
    """Return ``‖H - Ĥ‖² / ‖H‖²`` of each trial, for channels (..., N, U). It is linear, not dB.

    With `wideband`, they have the shape (..., F, N, U), as `at` gives them, and both norms run over
    the subcarriers too. Without it, each subcarrier gets an NMSE of its own.

    >>> float(nmse([[1.0], [0.0]], [[1.0], [1.0]]))
    0.5
    >>> float(nmse([[[0.0]], [[3.0]]], [[[1.0]], [[3.0]]], wideband=True))
    0.1
    """
    estimated = as_numbers("estimated", estimated)
    true = as_numbers("true", true)
    axes = (-3, -2, -1) if wideband else (-2, -1)
    if estimated.shape != true.shape or true.ndim < len(axes):
        names = "F, N, U" if wideband else "N, U"
        raise ValueError(
            f"estimated has shape {estimated.shape} and true {true.shape}; both need "
            f"(..., {names})."
        )
    return abs2(estimated - true).sum(axis=axes) / abs2(true).sum(axis=axes)
