"""Masked arrays, whose masks NumPy's conversions drop without a word."""

from typing import Any

import numpy as np


def split_mask(value: Any) -> tuple[Any, np.ndarray | None]:
    """Return `value` with zeros in place of masked entries, and the mask if it hides any."""
    if not _holds_mask(value):
        return value, None
    if isinstance(value, list | tuple):
        value = np.ma.stack([_as_masked(item) for item in value])
    mask = np.ma.getmaskarray(value)
    return value.filled(0), mask if mask.any() else None


def masked_columns(name: str, mask: np.ndarray) -> np.ndarray:
    """Flag the columns (T,) in which a `mask` (..., M, T) hides a sample.

    A row that is masked throughout does not count. It is all zero, and so a dead chain.
    """
    is_dead_row = mask.all(axis=-1, keepdims=True)
    is_masked_column = (mask & ~is_dead_row).any(axis=-2)
    by_trial = is_masked_column.reshape(-1, mask.shape[-1])
    loses_all_rows = mask.all(axis=(-2, -1)).any()
    loses_all_columns = by_trial.all(axis=1).any()
    if loses_all_rows or loses_all_columns:
        raise ValueError(f"the mask of {name} hides a sample of every symbol, so none is left.")
    if (by_trial != by_trial[0]).any():
        raise ValueError(
            f"the mask of {name} differs between the trials, and a batch needs the same symbols in "
            "all. Pass each trial alone, or mask the same symbols in all."
        )
    return by_trial[0]


def _holds_mask(value: Any) -> bool:
    """Tell whether `value` is a masked array, or a nested list with one in it."""
    if isinstance(value, list | tuple):
        return any(map(_holds_mask, value))
    # This avoids the import of numpy.ma, which is slow.
    return isinstance(value, np.ndarray) and hasattr(value, "mask")


def _as_masked(value: Any) -> np.ndarray:
    """Return one item of a nested list as a masked array, whether or not it has a mask."""
    values, mask = split_mask(value)
    return np.ma.array(values, mask=False if mask is None else mask)
