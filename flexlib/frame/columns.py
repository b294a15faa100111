"""The checks of `Block`'s arguments, and the step from a resource grid to a block's columns.

The arguments say when, on which subcarrier and by whom each column was sent.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import check_ports
from flexlib.support.checks import as_numbers, as_samples, check_rows

# No receiver samples a band that lies further from its carrier, unless the band is as wide.
_FARTHEST_BAND_HZ = 5e8
# Pilots below these shares of their user's largest, or of anyone's, are zero but for rounding. A
# waveform of 16 bits leaves less than the first, and an FFT in single precision than the second.
_ROUNDING_OF_USER = 1e-4
_ROUNDING_OF_ALL = 1e-6
# A singular value of the pilots below this share of the largest is rounding in single precision.
_RANK_TOLERANCE = 1e-7
# Symbols are about 1 apart, so times that are closer than this must be in seconds.
_SHORTEST_TIME_STEP = 0.1


def checked_ports(ports: ArrayLike) -> tuple[int, ...] | np.ndarray:
    """Return a block's ports as a tuple, or as an array (..., M) if each trial has its own."""
    values = as_numbers("ports", ports)
    if values.ndim < 2 or not values.size:
        return check_ports(ports)
    by_trial = [check_ports(row) for row in values.reshape(-1, values.shape[-1])]
    return np.reshape(by_trial, values.shape)


def checked_transmit_ports(
    ports: ArrayLike, num_senders: int, trials_shape: tuple[int, ...]
) -> tuple[int, ...] | np.ndarray:
    """Return a block's transmit ports, as `checked_ports` does: one for each row of its pilots."""
    try:
        checked = checked_ports(ports)
    except ValueError as error:
        raise ValueError(f"in `transmit_ports`, {error}") from None
    shape = np.shape(checked)
    if shape[-1] != num_senders:
        raise ValueError(
            f"`transmit_ports` lists {shape[-1]} ports and `pilots` has {num_senders} rows. Give a "
            "row of pilots for each transmit port."
        )
    if shape[:-1] not in ((), trials_shape):
        raise ValueError(
            f"`transmit_ports` has the shape {shape}. Give one list of ports, or one for each of "
            f"the trials {trials_shape}."
        )
    return checked


def checked_pilots(pilots: ArrayLike, sender: str = "user") -> np.ndarray:
    """Return a block's `pilots` as a complex array (U, Tp) that tells each `sender` apart."""
    values = np.atleast_2d(as_numbers("pilots", pilots).astype(complex))
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"pilots must have shape ({sender}s, pilot symbols), not {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError("pilots holds NaN or infinity.")
    values = _without_rounding(values)
    num_users, num_pilots = values.shape
    if num_pilots < num_users:
        raise ValueError(
            f"too few pilots: {num_pilots} symbols cannot tell {num_users} {sender}s apart. Each "
            f"block needs at least one for each {sender}; or, if pilots is transposed, pass "
            "pilots.T."
        )
    if not separates_users(values):
        raise ValueError(
            f"pilots is rank-deficient: rank {_rank(values)} for {num_users} {sender}s. Give the "
            f"{sender}s linearly independent rows, best orthogonal ones."
        )
    return values


def separates_users(pilots: np.ndarray) -> bool:
    """Tell whether the users' rows of `pilots` (U, Tp) are linearly independent."""
    return _rank(pilots) == len(pilots)


def _rank(pilots: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(pilots, rtol=_RANK_TOLERANCE))


def _without_rounding(pilots: np.ndarray) -> np.ndarray:
    """Return `pilots` (U, ...) with exact zeros in place of rounding errors. NaN stays."""
    magnitudes = np.abs(pilots).reshape(len(pilots), -1)
    user_peaks = magnitudes.max(axis=1, keepdims=True, where=np.isfinite(magnitudes), initial=0)
    overall_peak = user_peaks.max(initial=0)
    limits = np.maximum(_ROUNDING_OF_USER * user_peaks, _ROUNDING_OF_ALL * overall_peak)
    is_rounding = (magnitudes < limits).reshape(pilots.shape)
    return np.where(is_rounding, 0, pilots)


def check_received_shapes(
    received_shape: tuple[int, ...], ports_shape: tuple[int, ...], pilots_shape: tuple[int, ...]
) -> None:
    """Refuse received pilots that lack a row for each port, or a column for each pilot."""
    check_rows("received_pilots", received_shape, ports_shape[-1])
    trials_shape = received_shape[:-2]
    if len(ports_shape) > 1 and ports_shape[:-1] != trials_shape:
        raise ValueError(
            f"ports has the shape {ports_shape}. Give one list of ports, or one for "
            f"each of the trials {trials_shape}."
        )
    if received_shape[-1] != pilots_shape[1]:
        raise ValueError(
            f"received_pilots has {received_shape[-1]} columns and pilots has "
            f"{pilots_shape[1]}: both need one column a pilot symbol."
        )


def checked_coordinates(
    part: str, kind: str, given: ArrayLike | None, samples: np.ndarray | None
) -> np.ndarray:
    """Return the `given` coordinates as floats, one for each column of `samples`.

    `part` is "pilot" or "data", and `kind` is "times" or "frequencies".
    """
    name = f"{part}_{kind}"
    if given is None:
        raise ValueError(f"{name} is missing. Give the {kind} of both the pilots and the data.")
    if samples is None:
        raise ValueError(f"{name} is given, but the block has no data. Drop it.")
    return _checked_axis(name, given, samples.shape[-1], "symbol")


def _checked_axis(name: str, given: ArrayLike, count: int, item: str) -> np.ndarray:
    """Return the argument `name` as `count` finite floats, one for each `item`."""
    values = np.atleast_1d(as_numbers(name, given))
    if values.shape != (count,) or values.dtype.kind == "c":
        raise ValueError(
            f"{name} must be {count} real numbers, one for each {item}, and has the shape "
            f"{values.shape} and type {values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity. Give each {item} a finite value.")
    if name.endswith("frequencies") and np.abs(values).min() > _FARTHEST_BAND_HZ + np.ptp(values):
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


def check_distinct(times: np.ndarray, frequencies: np.ndarray, advice: str) -> None:
    """Refuse two columns at one time on one subcarrier, and times that seem to be in seconds.

    `times` and `frequencies` have a value for each column. `advice` ends the first message.
    """
    order = np.lexsort([frequencies, times])
    times = times[order]
    time_steps = np.diff(times)
    is_repeated = (time_steps == 0) & (np.diff(frequencies[order]) == 0)
    if is_repeated.any():
        raise ValueError(
            f"the time {times[is_repeated.argmax()]:g} is repeated in pilot_times and data_times. "
            f"{advice}"
        )
    shortest_step = time_steps[time_steps > 0].min(initial=1)
    if shortest_step < _SHORTEST_TIME_STEP:
        raise ValueError(
            f"two of pilot_times and data_times are only {shortest_step:.3g} apart. Times count "
            "symbols: multiply seconds by the symbol rate."
        )


def columns_of_grid(
    received: ArrayLike, pilots: ArrayLike, frequencies: ArrayLike, times: ArrayLike | None
) -> dict[str, Any]:
    """Turn the arguments of `Block.from_grid` into the keywords of `Block`, except the ports."""
    samples, sent = _checked_grids(received, pilots)
    is_data = np.isnan(sent).any(axis=0)
    is_pilot = sent.any(axis=0) & ~is_data
    _check_clean_pilots(sent, is_pilot)
    coordinates = _coordinate_grids(frequencies, times, is_data.shape)

    keywords = {"pilots": sent[:, is_pilot], "received_pilots": samples[..., is_pilot]}
    for kind, grid in coordinates.items():
        keywords[f"pilot_{kind}"] = grid[is_pilot]
    if is_data.any():
        keywords["data"] = samples[..., is_data]
        keywords["known_symbols"] = sent[:, is_data]
        for kind, grid in coordinates.items():
            keywords[f"data_{kind}"] = grid[is_data]
    return keywords


def _checked_grids(received: ArrayLike, pilots: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return what was received (..., M, S, K), with any mask, and what was sent (U, S, K)."""
    samples, mask = as_samples("received", received)
    if mask is not None:
        samples = np.ma.array(samples, mask=mask)
    sent = as_numbers("pilots", pilots)
    if sent.ndim == 2:
        sent = sent[None]
    if samples.ndim < 3 or sent.ndim != 3 or sent.shape[1:] != samples.shape[-2:]:
        raise ValueError(
            "received must have the shape (chains, symbols, subcarriers), and pilots (users, "
            f"symbols, subcarriers). They have {samples.shape} and {np.shape(pilots)}."
        )
    return samples, _without_rounding(sent)


def _coordinate_grids(
    frequencies: ArrayLike, times: ArrayLike | None, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Return the "frequencies", and any "times", of each element of a grid of `shape` (S, K)."""
    num_symbols, num_subcarriers = shape
    subcarriers = _checked_axis("frequencies", frequencies, num_subcarriers, "subcarrier")
    if len(np.unique(subcarriers)) < num_subcarriers:
        raise ValueError("frequencies has a repeated value. Give each subcarrier its own.")
    grids = {"frequencies": np.broadcast_to(subcarriers, shape)}
    if times is not None:
        symbol_times = _checked_axis("times", times, num_symbols, "OFDM symbol")
        grids["times"] = np.broadcast_to(symbol_times[:, None], shape)
    return grids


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
