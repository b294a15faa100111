"""The error of one trial."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.support.assignment import best_assignment
from flexlib.support.batching import abs2

MISS_PENALTY_DEG = 180.0


def match_angles(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """`estimated` (B, P <= K) in the order of `true` (B, K) that errs least; NaN for a miss."""
    padded = np.full(true.shape, np.nan)
    padded[:, : estimated.shape[1]] = estimated
    # On a line, pairing in sorted order minimises the squared error.
    order = np.take_along_axis(padded.argsort(axis=1), true.argsort(axis=1).argsort(axis=1), axis=1)
    short = np.isnan(padded).any(axis=1)
    if short.any():
        order[short] = best_assignment(_penalised(padded[short, None], true[short, :, None]) ** 2)
    return np.take_along_axis(padded, order, axis=1)


def _penalised(matched: np.ndarray, true: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(matched), MISS_PENALTY_DEG, matched - true)


def angle_metrics(estimated: np.ndarray, true: np.ndarray) -> dict[str, np.ndarray]:
    """The record's columns on angles."""
    matched = match_angles(estimated, true)
    squared = _penalised(matched, true) ** 2
    return {
        "estimated_angles_deg": matched,
        "missed": np.isnan(matched).sum(axis=1),
        "doa_error_deg": np.sqrt(squared.sum(axis=1)) / true.shape[1],
        "squared_error_deg2": squared.mean(axis=1),
    }


def doa_error(estimated_deg: ArrayLike, true_deg: ArrayLike) -> np.ndarray:
    """The paper's error ``‖e‖/K`` of each trial, in degrees, under the best permutation.

    `true_deg` is (..., K) and `estimated_deg` has at most K columns. Each NaN or absent
    estimate counts as an error of 180°.

    >>> float(doa_error([24.0, 7.0], [10.0, 20.0]))
    2.5
    """
    estimated, true = np.asarray(estimated_deg, dtype=float), np.asarray(true_deg, dtype=float)
    if not true.ndim or estimated.shape[:-1] != true.shape[:-1] or estimated.size > true.size:
        raise ValueError(
            f"estimated_deg has shape {estimated.shape} and true_deg {true.shape}: they need the "
            "same trials, and no more estimates than sources."
        )
    rows = true.reshape(-1, true.shape[-1])
    errors = angle_metrics(estimated.reshape(len(rows), estimated.shape[-1]), rows)
    return errors["doa_error_deg"].reshape(true.shape[:-1])


def nmse(estimated: ArrayLike, true: ArrayLike) -> np.ndarray:
    """``‖H - Ĥ‖² / ‖H‖²`` of each trial, for channels of shape (..., N, U). Linear, not dB.

    >>> float(nmse([[1.0], [0.0]], [[1.0], [1.0]]))
    0.5
    """
    estimated, true = np.asarray(estimated), np.asarray(true)
    if estimated.shape != true.shape or true.ndim < 2:
        raise ValueError(
            f"estimated has shape {estimated.shape} and true {true.shape}; both need (..., N, U)."
        )
    return abs2(estimated - true).sum(axis=(-2, -1)) / abs2(true).sum(axis=(-2, -1))
