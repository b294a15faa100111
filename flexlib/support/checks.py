"""Argument checks whose errors name the argument, its value and the remedy.

A check takes the argument's `name` as messages should show it, and raises a ValueError.
"""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

# How alike a known name must be to be suggested, from 0 to 1. Short names need less than
# difflib's default.
_MIN_SIMILARITY = 0.5


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the message for a `name` that is not among `known`, which suggests the nearest."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=_MIN_SIMILARITY)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {kind} {name!r}.{hint} The choices are: {', '.join(choices) or 'none'}."


def check_name(kind: str, name: object, known: Iterable[str]) -> None:
    """Check that `name` is among `known`. `kind` says what it names, such as "method"."""
    choices = list(known)
    if name not in choices:
        raise ValueError(unknown_name(kind, name, choices))


def whole(value: Any) -> Any:
    """Turn a whole float such as 1e3 into an int, and return anything else as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if type(value) is int and value >= minimum:  # The general test is slow.
        return value
    value = whole(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, if it is finite and lies from `low` to `high` inclusive."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {span}, not {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and greater than 0."""
    if type(value) is float and 0 < value < math.inf:  # The general test is slow.
        return value
    if check_number(name, value) <= 0:
        raise ValueError(f"{name} must be greater than 0, not {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, if it is one. Numbers such as 0 and 1 are refused."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def check_angle_range(name: str, value: Any, widest: float = 90) -> tuple[float, float]:
    """Return `value` as (low, high) in degrees, if it is an increasing pair within ±`widest`."""
    try:
        low, high = (check_number(name, edge, -widest, widest) for edge in value)
        is_valid = low < high
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"{name} must be (low, high) in degrees from broadside, with -{widest} <= low < high "
            f"<= {widest}, not {value!r}."
        )
    return low, high


def as_list(value: Any) -> list[Any]:
    """Return the items of a sequence or an array, or else a list of the one `value`."""
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def as_numbers(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of numbers, without a copy if it is one. None may be masked."""
    try:
        value, mask = split_mask(value)
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if mask is not None:
        raise ValueError(f"{name} has masked entries, and needs a value for each. Fill them in.")
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, not values of type {array.dtype}.")
    return array


def as_samples(name: str, value: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return `value` as numbers, with zeros for masked entries; and its mask, if it hides any."""
    try:
        value, mask = split_mask(value)
    except ValueError:
        mask = None  # It is ragged, which `as_numbers` says.
    return as_numbers(name, value), mask


def per_trial(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return one number of at least 0 for each trial, as a flat read-only array.

    `value` is one number for all trials, or an array of the trials' `shape`.
    """
    values = as_numbers(name, value)
    if values.dtype.kind == "c" or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be real, finite and at least 0, not {value!r}.")
    if values.size != 1 and values.shape != shape:
        raise ValueError(
            f"{name} has the shape {values.shape}. Give one number, or one for each trial: {shape}."
        )
    return np.broadcast_to(values.ravel().astype(float), math.prod(shape))


def check_rows(name: str, shape: tuple[int, ...], num_ports: int) -> None:
    """Check that `shape` is (..., num_ports, T) and not empty."""
    if len(shape) < 2 or shape[-2] != num_ports:
        if len(shape) >= 2 and shape[-1] == num_ports:
            remedy = f"It looks transposed: pass {name}.swapaxes(-1, -2)."
        elif shape == (num_ports,):
            remedy = f"For a single snapshot, pass {name}[:, None]."
        else:
            remedy = "Give one row for each active port; array.select(ports) picks those ports."
        raise ValueError(
            f"{name} has shape {shape}, which does not match {num_ports} ports: it must be "
            f"(..., {num_ports}, snapshots). {remedy}"
        )
    if math.prod(shape) == 0:
        raise ValueError(f"{name} is empty: its shape is {shape}.")


def format_bytes(size: float) -> str:
    """Write a `size` in bytes as MB or GB, for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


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
