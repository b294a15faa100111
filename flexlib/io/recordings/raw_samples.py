"""Files of bare I and Q: with the antennas in turn, as SigMF has them, or in any stated order."""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sigmf.sigmffile import dtype_info

from flexlib.io.axes import AxisOrder, axes_keyword
from flexlib.io.containers import Variable
from flexlib.io.recordings.recording import Recording
from flexlib.io.recordings.shapes import recording_in_order
from flexlib.io.recordings.stored_values import iq_to_complex
from flexlib.support.checks import check_name

_SIGMF_TYPES = ("cf64", "cf32", "ci32", "ci16", "ci8", "cu32", "cu16", "cu8")
# As NumPy, UHD and SoapySDR call them.
_ALIASES = {
    **dict.fromkeys(["complex64", "float32", "fc32"], "cf32"),
    **dict.fromkeys(["complex128", "float64", "fc64"], "cf64"),
    **dict.fromkeys(["int16", "sc16", "cs16"], "ci16"),
    **dict.fromkeys(["int8", "sc8", "cs8"], "ci8"),
    **{"int32": "ci32", "uint8": "cu8", "uint16": "cu16"},
}
_INTERLEAVED_ORDER = ("samples", "antennas", "iq")


class Extent(NamedTuple):
    """`size` bytes of a file, from `offset`."""

    path: Path
    offset: int
    size: int


def component_type(name: str) -> np.dtype:
    """Return the type of I and of Q, from a name such as ci16_be. The default is little-endian."""
    sample_type, _, byte_order = str(name).lower().partition("_")
    byte_order = byte_order or "le"
    check_name("type of samples", sample_type, [*_SIGMF_TYPES, *_ALIASES])
    check_name("byte order", byte_order, ["le", "be"])
    sigmf_type = _ALIASES.get(sample_type, sample_type)
    return dtype_info(f"{sigmf_type}_{byte_order}")["component_dtype"]


def open_raw(file: Path, raw: str, order: AxisOrder | None, num_antennas: int | None) -> Recording:
    """Open a file of samples of the type `raw`, whose axes have this `order`.

    Without an order the antennas are in turn. The recording then keeps the file's other readings
    too, so that a check can tell if one of them fits better.
    """
    dtype = component_type(raw)
    source = f"{file} as {raw}"
    if order is not None:
        return _open_in_order(file, dtype, order, num_antennas, source)
    if num_antennas is None:
        raise ValueError(f"{file}: say how many antennas are interleaved, with `num_antennas`.")

    whole_file = Extent(file, 0, file.stat().st_size)
    recording = open_interleaved([whole_file], dtype, num_antennas, source)
    if num_antennas == 1 or not recording.shape[1]:
        return recording
    other_layouts = {
        axes_keyword(names): _open_in_order(file, dtype, dict.fromkeys(names), num_antennas, source)
        for names in itertools.permutations(_INTERLEAVED_ORDER)
        if names != _INTERLEAVED_ORDER
    }
    return replace(recording, other_layouts=other_layouts)


def open_interleaved(
    extents: list[Extent], kind: np.dtype, num_antennas: int, source: str
) -> Recording:
    """Open the snapshots of `extents`, one after the other. `kind` is the type of I and of Q."""
    snapshot_bytes = 2 * kind.itemsize * num_antennas
    if any(extent.size % snapshot_bytes or extent.size < 0 for extent in extents):
        raise ValueError(
            f"{source} does not hold whole snapshots of {num_antennas} antenna(s), each of "
            f"{snapshot_bytes} bytes. Check the type of the samples and the number of antennas, "
            "and that it is whole."
        )
    # The first snapshot of each extent, and then the number of all.
    starts = np.cumsum([0, *(extent.size // snapshot_bytes for extent in extents)])

    def read(times: slice) -> np.ndarray:
        pieces = []
        first_extent = np.searchsorted(starts, times.start, "right") - 1
        for index in range(first_extent, len(extents)):
            start = max(times.start, starts[index])
            stop = min(times.stop, starts[index + 1])
            if start >= times.stop:
                break
            offset = extents[index].offset + (start - starts[index]) * snapshot_bytes
            num_values = (stop - start) * 2 * num_antennas
            pieces.append(np.fromfile(extents[index].path, kind, num_values, offset=offset))
        values = pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros(0, kind), *pieces])
        return iq_to_complex(values.reshape(-1, num_antennas, 2)).T

    return Recording((num_antennas, int(starts[-1])), read, source)


def _open_in_order(
    file: Path, dtype: np.dtype, order: AxisOrder, num_antennas: int | None, source: str
) -> Recording:
    """Open a file whose axes have this `order`. I and Q come last, unless it names them."""
    order = order | {"iq": 2}
    if "antennas" in order and order["antennas"] is None:
        order["antennas"] = num_antennas
    shape = _shape_from_size(file, dtype, order, source)

    def read(index: tuple[Any, ...]) -> np.ndarray:
        # A fresh map for each piece: the pages of a lasting one would pile up in memory.
        return np.array(np.memmap(file, dtype, "r", shape=shape)[index])

    return recording_in_order(Variable(shape, read), source, order)


def _shape_from_size(file: Path, dtype: np.dtype, order: AxisOrder, source: str) -> tuple[int, ...]:
    """Return the lengths of the axes in `order`. The file's size gives one that is not stated."""
    unknown = [name for name, length in order.items() if length is None]
    if len(unknown) > 1:
        example_length = 4 if unknown[-1] == "antennas" else 256
        raise ValueError(
            f"{file}: its size gives the length of only one of {' and '.join(unknown)}. State the "
            f"others in `axes`, as in {unknown[-1]}={example_length}."
        )
    file_bytes = file.stat().st_size
    stated_bytes = dtype.itemsize * math.prod(length or 1 for length in order.values())
    unknown_length, spare_bytes = divmod(file_bytes, stated_bytes)
    if unknown:
        fits = unknown_length > 0 and spare_bytes == 0
        expected = f"multiples of {stated_bytes}"
    else:
        fits = file_bytes == stated_bytes
        expected = str(stated_bytes)
    if not fits:
        raise ValueError(
            f"{source} has {file_bytes} bytes, and the lengths of `axes` make {expected}. Check "
            "them, the type, and that it is whole."
        )
    return tuple(length or unknown_length for length in order.values())
