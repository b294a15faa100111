"""The file that `flexlib channel` writes."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate

SUFFIXES = (".npz", ".mat")


def write_channel(
    path: Path,
    suffix: str,
    estimate: ChannelEstimate,
    array: Array,
    frequencies: np.ndarray,
    transmit_array: Array | None = None,
) -> None:
    """Write the arrays of an `estimate` and the ports' positions, in the format of `suffix`.

    For OFDM, add the frequency response at those `frequencies` that lie in the estimate's band.
    """
    arrays: dict[str, Any] = {
        name: value
        for name, value in vars(estimate).items()
        if isinstance(value, np.ndarray) and name != "warnings"
    }
    if estimate.unchecked is not None:  # As plain text, so that the file needs no pickle.
        arrays["unchecked"] = estimate.unchecked.astype(str)
    arrays["positions"] = array.positions
    if transmit_array is not None:
        arrays["transmit_positions"] = transmit_array.positions
    if frequencies.size:
        low, high = (-np.inf, np.inf) if estimate.band is None else estimate.band
        arrays["frequencies"] = frequencies[(low <= frequencies) & (frequencies <= high)]
        arrays["frequency_response"] = estimate.at(arrays["frequencies"])
    with path.open("wb") as file:
        if suffix == ".mat":
            scipy.io.savemat(file, arrays)
        else:
            np.savez(file, **arrays)
