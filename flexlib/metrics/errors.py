"""The error of one trial."""

import math

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import directions_of
from flexlib.support.assignment import best_assignment
from flexlib.support.batching import abs2
from flexlib.support.checks import as_numbers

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
    return _columns(matched, _penalised(matched, true) ** 2)


def _columns(matched: np.ndarray, squared: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "estimated_angles_deg": matched,
        "missed": np.isnan(matched).sum(axis=1),
        "doa_error_deg": np.sqrt(squared.sum(axis=1)) / matched.shape[1],
        "squared_error_deg2": squared.mean(axis=1),
    }


def direction_metrics(estimated: np.ndarray, true: np.ndarray) -> dict[str, np.ndarray]:
    """The same for pairs (B, P <= K, 2) of azimuth and elevation, by the angle between two."""
    padded = np.full(true.shape, np.nan)
    padded[:, : estimated.shape[1]] = estimated
    found, wanted = (directions_of(pairs[..., 0], pairs[..., 1], 3) for pairs in (padded, true))
    chords = np.linalg.norm(found[:, None] - wanted[:, :, None], axis=3)
    errors = np.nan_to_num(
        2 * np.degrees(np.arcsin(np.minimum(chords / 2, 1))), nan=MISS_PENALTY_DEG
    )
    order = best_assignment(errors**2)[..., None]
    matched, squared = (
        np.take_along_axis(padded, order, axis=1),
        np.take_along_axis(errors, order, axis=2)[..., 0] ** 2,
    )
    return _columns(matched[..., 0], squared) | {"estimated_elevations_deg": matched[..., 1]}


def doa_error(
    estimated_deg: ArrayLike,
    true_deg: ArrayLike,
    *,
    elevations_deg: tuple[ArrayLike, ArrayLike] | None = None,
) -> np.ndarray:
    """The paper's error ``‖e‖/K`` of each trial, in degrees, under the best permutation.

    `true_deg` is (..., K) and `estimated_deg` has at most K columns. Each NaN or absent
    estimate counts as an error of 180°. Off a line, `elevations_deg` are the estimated and the true
    ones, and an error is the angle between two directions, so it wraps at ±180°.

    >>> float(doa_error([24.0, 7.0], [10.0, 20.0]))
    2.5
    """
    estimated, true = np.asarray(estimated_deg, dtype=float), np.asarray(true_deg, dtype=float)
    if not true.ndim or estimated.shape[:-1] != true.shape[:-1] or estimated.size > true.size:
        raise ValueError(
            f"estimated_deg has shape {estimated.shape} and true_deg {true.shape}: they need the "
            "same trials, and no more estimates than sources."
        )
    lead, shapes = math.prod(true.shape[:-1]), (estimated.shape, true.shape)
    if elevations_deg is None:
        errors = angle_metrics(*(x.reshape(lead, x.shape[-1]) for x in (estimated, true)))
    elif tuple(map(np.shape, elevations_deg)) == shapes:
        pairs = (
            np.stack(pair, axis=-1) for pair in zip((estimated, true), elevations_deg, strict=True)
        )
        errors = direction_metrics(*(x.reshape(lead, x.shape[-2], 2) for x in pairs))
    else:
        raise ValueError(f"elevations_deg must be (estimated, true), of the shapes {shapes}.")
    return errors["doa_error_deg"].reshape(true.shape[:-1])


def nmse(estimated: ArrayLike, true: ArrayLike, *, wideband: bool = False) -> np.ndarray:
    """``‖H - Ĥ‖² / ‖H‖²`` of each trial, for channels of shape (..., N, U). Linear, not dB.

    With `wideband`, they have the shape (..., F, N, U), as `at` gives them, and both norms run over
    the subcarriers too. Without it, each subcarrier gets an NMSE of its own.

    >>> float(nmse([[1.0], [0.0]], [[1.0], [1.0]]))
    0.5
    >>> float(nmse([[[0.0]], [[3.0]]], [[[1.0]], [[3.0]]], wideband=True))
    0.1
    """
    estimated = as_numbers("estimated", estimated)
    true = as_numbers("true", true)
    axes, names = ((-3, -2, -1), "F, N, U") if wideband else ((-2, -1), "N, U")
    if estimated.shape != true.shape or true.ndim < len(axes):
        raise ValueError(
            f"estimated has shape {estimated.shape} and true {true.shape}; both need "
            f"(..., {names})."
        )
    return abs2(estimated - true).sum(axis=axes) / abs2(true).sum(axis=axes)
