"""Files of interleaved I and Q, with the antennas in turn."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from sigmf.sigmffile import dtype_info

from flexlib.io.recordings.recording import Recording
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


class Extent(NamedTuple):
    """`size` bytes of a file, from `offset`."""

    path: Path
    offset: int
    size: int


def component_type(name: str) -> np.dtype:
    """The type of I and of Q, from a name such as ci16_le. Little-endian, unless it ends in _be."""
    stem, _, order = str(name).lower().partition("_")
    check_name("type of samples", stem, [*_SIGMF_TYPES, *_ALIASES])
    check_name("byte order", order or "le", ["le", "be"])
    return dtype_info(f"{_ALIASES.get(stem, stem)}_{order or 'le'}")["component_dtype"]


def centred(parts: np.ndarray) -> np.ndarray:
    """I and Q (..., 2) as complex numbers. Integers are scaled to ±1 about their middle code."""
    values = parts.astype(float, order="C")
    if parts.dtype.kind in "iu":
        values *= 2.0 ** (1 - 8 * parts.dtype.itemsize)
        values -= parts.dtype.kind == "u"
    return values.view(complex)[..., 0]


def open_interleaved(
    extents: list[Extent], kind: np.dtype, num_antennas: int, source: str
) -> Recording:
    """The snapshots of `extents`, one after the other."""
    width = 2 * kind.itemsize * num_antennas
    if any(extent.size % width or extent.size < 0 for extent in extents):
        raise ValueError(
            f"{source} does not hold whole snapshots of {num_antennas} antenna(s), each of {width} "
            "bytes. Check the type of the samples and the number of antennas, and that it is whole."
        )
    starts = np.cumsum([0, *(extent.size // width for extent in extents)])

    def read(times: slice) -> np.ndarray:
        pieces = [np.zeros(0, kind)]
        for index in range(np.searchsorted(starts, times.start, "right") - 1, len(extents)):
            first, end = max(times.start, starts[index]), min(times.stop, starts[index + 1])
            if first >= times.stop:
                break
            offset = extents[index].offset + (first - starts[index]) * width
            pieces.append(
                np.fromfile(
                    extents[index].path, kind, (end - first) * 2 * num_antennas, offset=offset
                )
            )
        parts = pieces[1] if len(pieces) == 2 else np.concatenate(pieces)
        return centred(parts.reshape(-1, num_antennas, 2)).T

    return Recording((num_antennas, int(starts[-1])), read, source)
