"""Multi-channel SigMF recordings."""

import tarfile
import warnings
from pathlib import Path

import sigmf
from sigmf.error import SigMFError

from flexlib.doa.streaming import Recording
from flexlib.support.containers import reading

SUFFIXES = (".sigmf", ".sigmf-meta", ".sigmf-data")


def open_sigmf(path: Path) -> Recording:
    if path.suffix == ".sigmf-data" and not path.with_suffix(".sigmf-meta").is_file():
        raise ValueError(f"{path} needs its {path.with_suffix('.sigmf-meta').name} beside it.")
    with reading(path, "SigMF", SigMFError, KeyError, tarfile.TarError):
        file = sigmf.fromfile(str(path), skip_checksum=True)
        if file.get_global_field("core:sha512"):
            file.calculate_hash()  # Raises if the samples are not those that were recorded.
    if file.data_file is None and file.data_buffer is None:
        raise ValueError(f"{path} needs its {path.with_suffix('.sigmf-data').name} beside it.")
    if file.num_channels < 2:
        raise ValueError(
            f"{path} has one channel. Directions need the antennas interleaved in one recording, "
            "with core:num_channels set."
        )
    captures = file.get_captures()
    headers = [capture.get("core:header_bytes", 0) for capture in captures]
    if any(headers[1:]) or sum(headers) not in (0, file.data_offset):
        raise ValueError(f"{path} has core:header_bytes among its samples. Save it without them.")
    if len({capture.get("core:frequency") for capture in captures} - {None}) > 1:
        warnings.warn(
            f"{path} has captures at several frequencies, and all are read with one wavelength.",
            stacklevel=3,
        )
    shape = (file.num_channels, file.sample_count)
    return Recording(
        shape, lambda times: file.read_samples(times.start, times.stop - times.start).T
    )
