"""When, on which subcarrier and by whom each column of a block was sent."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.support.checks import as_numbers, as_samples

# No receiver samples a band that lies further from its carrier, in Hz, unless it is as wide.
_FARTHEST = 5e8
# Pilots below these shares of their user's largest, or of anyone's, are zero but for rounding. A
# waveform of 16 bits leaves less than the first, and an FFT in single precision than the second.
_ROUNDING_OF_USER = 1e-4
_ROUNDING_OF_ALL = 1e-6


def checked_column(
    part: str, kind: str, given: ArrayLike | None, samples: np.ndarray | None
) -> np.ndarray:
    """The "times" or "frequencies" of the `samples` that are the "pilot" or the "data" part."""
    name = f"{part}_{kind}"
    if given is None:
        raise ValueError(f"{name} is missing. Give the {kind} of both the pilots and the data.")
    if samples is None:
        raise ValueError(f"{name} is given, but the block has no data. Drop it.")
    return _checked(name, given, samples.shape[-1], "symbol")


def _checked(name: str, given: ArrayLike, count: int, each: str) -> np.ndarray:
    values = np.atleast_1d(as_numbers(name, given))
    if values.shape != (count,) or values.dtype.kind == "c":
        raise ValueError(
            f"{name} must be {count} real numbers, one for each {each}, and has the shape "
            f"{values.shape} and type {values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity. Give each {each} a finite value.")
    if name.endswith("frequencies") and np.abs(values).min() > _FARTHEST + np.ptp(values):
        raise ValueError(
            f"{name} lie near {values.mean():.4g} Hz. They count from the carrier: subtract it."
        )
    return values.astype(float)


def checked_known_symbols(given: ArrayLike, num_users: int, data: np.ndarray | None) -> np.ndarray:
    """Return a block's `known_symbols` as a complex array (users, data snapshots)."""
    if data is None:
        raise ValueError("known_symbols is given, but the block has no data. Drop it.")
    symbols = np.atleast_2d(as_numbers("known_symbols", given)).astype(complex)
    shape = (num_users, data.shape[-1])
    if symbols.shape != shape:
        raise ValueError(
            f"known_symbols must have the shape (users, data snapshots), which is {shape}, and "
            f"has {symbols.shape}."
        )
    if np.isinf(symbols).any():
        raise ValueError("a known symbol is infinite. Give a pilot, 0 for silence or NaN for data.")
    has_data = np.isnan(symbols).any(axis=0)
    if not has_data.all():
        raise ValueError(
            f"known_symbols has no NaN in column {has_data.argmin()}, so no user sends data there. "
            "Move that snapshot to the pilots, or drop it."
        )
    return symbols


def without_rounding(pilots: np.ndarray) -> np.ndarray:
    """Return `pilots` (U, ...) with exact zeros in place of rounding errors. NaN stays."""
    sizes = np.abs(pilots).reshape(len(pilots), -1)
    peaks = sizes.max(axis=1, keepdims=True, where=np.isfinite(sizes), initial=0)
    limits = np.maximum(_ROUNDING_OF_USER * peaks, _ROUNDING_OF_ALL * peaks.max(initial=0))
    return np.where((sizes < limits).reshape(pilots.shape), 0, pilots)


def check_distinct(times: np.ndarray, frequencies: np.ndarray, mend: str) -> None:
    """A subcarrier holds one symbol at a time."""
    order = np.lexsort([frequencies, times])
    times, frequencies = times[order], frequencies[order]
    gaps = np.diff(times)
    if (is_repeated := (gaps == 0) & (np.diff(frequencies) == 0)).any():
        raise ValueError(
            f"the time {times[is_repeated.argmax()]:g} is repeated in pilot_times and data_times. "
            f"{mend}"
        )
    if (least := gaps[gaps > 0].min(initial=1)) < 0.1:
        raise ValueError(
            f"two of pilot_times and data_times are only {least:.3g} apart. Times count "
            "symbols: multiply seconds by the symbol rate."
        )


def columns_of_grid(
    received: ArrayLike, pilots: ArrayLike, frequencies: ArrayLike, times: ArrayLike | None
) -> dict[str, Any]:
    """The keywords of a Block, from those of `Block.from_grid`."""
    samples, mask = as_samples("received", received)
    if mask is not None:
        samples = np.ma.array(samples, mask=mask)
    sent = as_numbers("pilots", pilots)
    sent = sent[None] if sent.ndim == 2 else sent
    if samples.ndim < 3 or sent.ndim != 3 or sent.shape[1:] != samples.shape[-2:]:
        raise ValueError(
            "received must have the shape (chains, symbols, subcarriers), and pilots (users, "
            f"symbols, subcarriers). They have {samples.shape} and {np.shape(pilots)}."
        )
    sent = without_rounding(sent)
    is_data = np.isnan(sent).any(axis=0)
    is_pilot = sent.any(axis=0) & ~is_data
    _check_clean_pilots(sent, is_pilot)
    num_symbols, num_subcarriers = is_data.shape
    grids = {"frequencies": _checked("frequencies", frequencies, num_subcarriers, "subcarrier")}
    if len(np.unique(grids["frequencies"])) < num_subcarriers:
        raise ValueError("frequencies has a repeated value. Give each subcarrier its own.")
    if times is not None:
        grids["times"] = _checked("times", times, num_symbols, "OFDM symbol")[:, None]
    columns = {"pilots": sent[:, is_pilot], "received_pilots": samples[..., is_pilot]}
    parts = {"pilot": is_pilot}
    if is_data.any():
        columns["data"], parts["data"] = samples[..., is_data], is_data
        columns["known_symbols"] = sent[:, is_data]
    for part, where in parts.items():
        for kind, grid in grids.items():
            columns[f"{part}_{kind}"] = np.broadcast_to(grid, where.shape)[where]
    return columns


def _check_clean_pilots(sent: np.ndarray, is_pilot: np.ndarray) -> None:
    """Refuse a grid (U, S, K) without pilots, or where other users' data hide all of a user's."""
    has_pilots = ((sent != 0) & ~np.isnan(sent)).any(axis=(1, 2))
    if not has_pilots.any():
        raise ValueError("pilots holds no pilot: each element is 0 or NaN. Put in what was sent.")
    is_hidden = has_pilots & ~sent[:, is_pilot].any(axis=1)
    if is_hidden.any():
        raise ValueError(
            f"every pilot of user {is_hidden.argmax()} lies under another user's data. Each user "
            "needs some pilots on elements that carry no data. If the others are silent there, "
            "give them 0 in place of NaN."
        )
