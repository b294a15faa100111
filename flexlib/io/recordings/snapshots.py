"""Files of snapshots, whatever their format and shape."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexlib.doa.sample_checks import REAL_SAMPLES
from flexlib.io.axes import AxisOrder
from flexlib.io.containers import Variable, existing_file, list_variables
from flexlib.io.recordings import sigmf_samples
from flexlib.io.recordings.csv_samples import read_csv_samples
from flexlib.io.recordings.keywords import refuse_unused
from flexlib.io.recordings.raw_samples import open_raw
from flexlib.io.recordings.recording import Recording
from flexlib.io.recordings.sample_times import aligned_by_clock, aligned_by_steps
from flexlib.io.recordings.shapes import (
    parse_snapshot_axes,
    recording_by_shape,
    recording_in_order,
)
from flexlib.io.recordings.stored_values import check_not_wrapped, without_fixed_rows
from flexlib.io.recordings.variable_choice import join_real_and_imaginary, only_candidate
from flexlib.support.checks import check_count, check_flag, check_name, check_number, unknown_name
from flexlib.support.coded_warnings import coded, warn

CONTAINERS = (".npy", ".npz", ".mat")
TEXT = (".csv", ".tsv", ".txt")
_SOUND = (".wav", ".flac", ".mp3", ".ogg")
_MOST_VARIABLES_LISTED = 8
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _FileKeywords:
    """What the keywords of `open_recording` say of each file.

    If several files or variables share the antennas, each `is_part`, and its `num_antennas` is
    unknown.
    """

    variable_names: list[str]
    antennas: str | int | None
    num_antennas: int | None
    order: AxisOrder | None
    raw: str | None
    is_part: bool


class _OpenedFile(NamedTuple):
    """A file's recordings, and each sample's time (M, T) if it says that antennas take turns."""

    parts: list[Recording]
    seconds: np.ndarray | None = None


def open_recording(
    path: PathLike | Sequence[PathLike],
    *,
    variable: str | Sequence[str] | None = None,
    antennas: str | int | None = None,
    num_antennas: int | None = None,
    raw: str | None = None,
    remove_dc: bool = False,
    num_snapshots: int | None = None,
    axes: str | Sequence[str] | None = None,
    sample_times: ArrayLike | None = None,
    tone: float | None = None,
) -> Recording:
    """Open complex snapshots for `estimate_doa`: .npy, .npz, .mat, SigMF, CSV or raw IQ.

    .npy, SigMF, raw and MATLAB 7.3 files stay on disk. ``numpy.asarray`` of the result is (M, T),
    and its ``source`` says what was read. The keywords are the flags of ``flexlib doa``.

    Parameters
    ----------
    path : path, or list of paths
        Several files hold the antennas in turn.
    variable : str, or list of str, optional
        Which array to read, such as "rx.iq"; or one for each antenna. Of a SigMF archive, which
        recording.
    antennas : {"rows", "columns"} or int, optional
        The axis of the antennas, if neither `num_antennas` nor the shape settles it. All other
        axes are snapshots.
    num_antennas : int, optional
    raw : str, optional
        For a file of interleaved I and Q: their type, such as "cf32", "ci16" or "cu8".
    remove_dc : bool
        Subtract each antenna's mean.
    num_snapshots : int, optional
        How many snapshots made a covariance matrix.
    axes : str, optional
        The order of the axes of an array or a raw file, such as "chirps,antennas,samples=256,iq".
    sample_times : array_like, shape (M,), optional
        How late each antenna is sampled, in steps of the axis of chirps, or else of samples.
    tone : float, optional
        Roughly the signal's frequency, where antennas take turns: in Hz for a column of times, and
        in cycles a step for `sample_times`.

    Raises
    ------
    ValueError
        If the file is unreadable or pickled, its samples are real, a choice is ambiguous, or a
        keyword has no effect.

    Notes
    -----
    **Shapes.** Unless `axes` names them, the antennas are the axis that fits their number, and all
    other axes are snapshots. In a real array, a first or last axis of length 2 is I and Q.
    Variables such as I and Q are joined under the name "I+Q". A Hermitian matrix is a covariance,
    and a stack of them is averaged. Snapshots with NaN or an empty cell, and rows that never
    change, such as guard subcarriers, are left out and counted. Signed integers that were stored as
    unsigned, or the reverse, are refused.

    **.npz and MATLAB v5.** The chosen variable is read whole. Pickled objects are never read, and
    MATLAB's strings and tables are skipped. A cell or struct array is cut at 1024 elements, with a
    warning. From Octave, save with -v7.

    **SigMF** may be of any complex type, and its checksums are checked. A compressed archive is
    first unpacked to the temporary folder. Recordings are ordered by ``spatial:channel_index`` and
    put in step by ``core:global_index``, and ``spatial:phase_offset`` is taken out. Captures that
    differ in frequency, pointing or ``spatial:calibration`` give a warning. Unequal sample rates,
    and unknown extensions that are not optional, are refused.

    **Raw files** have SigMF's types, such as "ci16_be". Their order is "samples,antennas,iq" unless
    `axes` gives another, with all lengths but one. I and Q come last unless "iq" is named.

    **Text files** hold ``1+2j``, ``1+2i`` or pairs of columns. A header may name the pairs
    ``re0,im0``, ``I0,Q0`` or ``mag0,phase0_deg``, with ``_rad`` or ``_db`` where they apply, and
    antennas are put in the order of their numbers. A column ``antenna`` means one row for each
    sample, as in ``time_us,antenna,i,q``. So does ``channel``, unless it has one value in each
    packet. Times without a unit are seconds. Other columns, such as RSSI, are left out and named.
    The file may have a byte-order mark, UTF-16, any line ending, tabs, semicolons with decimal
    commas, a title, empty rows and # comments. A sample that is neither a number nor empty is an
    error that names its line.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else path
    files = [existing_file(each) for each in paths]
    variable_names = variable.split(",") if isinstance(variable, str) else list(variable or [])
    if num_antennas is not None:
        num_antennas = check_count("num_antennas", num_antennas)
    order = None
    if axes is not None:
        order = parse_snapshot_axes(axes)
        refuse_unused("a file whose `axes` are stated", antennas=antennas)
    is_split = len(files) > 1 or len(variable_names) > 1
    keywords = _FileKeywords(
        variable_names=variable_names,
        antennas=antennas,
        num_antennas=None if is_split else num_antennas,
        order=order,
        raw=raw,
        is_part=is_split,
    )

    opened = _open_files(files, keywords)
    parts = [part for file in opened for part in file.parts]
    _check_parts(parts)
    _check_file_order([file.name for file in files])
    recording = parts[0] if len(parts) == 1 else _stack_antennas(parts)
    _check_num_antennas(recording, num_antennas)

    remove_dc = check_flag("remove_dc", remove_dc)
    if recording.num_averaged is None:
        recording = _screen_snapshots(recording, num_snapshots)
    else:
        recording = _complete_covariance(recording, num_snapshots, remove_dc)

    clocks = [file.seconds for file in opened if file.seconds is not None]
    if clocks and len(parts) > 1:
        raise ValueError("files whose antennas have their own times cannot be joined. Give one.")
    if tone is not None:
        tone = check_number("tone", tone)
    # An offset does not rotate with the signal, so it goes first.
    if remove_dc:
        recording = recording.without_dc()
    if clocks:
        refuse_unused(f"{files[0]}, which has a column of times", sample_times=sample_times)
        return aligned_by_clock(recording, clocks[0], tone)
    if sample_times is not None:
        return aligned_by_steps(recording, sample_times, tone)
    refuse_unused("antennas that are sampled together", "Give `sample_times` too.", tone=tone)
    return recording


def _open_files(files: list[Path], keywords: _FileKeywords) -> list[_OpenedFile]:
    """Open each file. SigMF files are opened together, as their metadata orders and aligns them."""
    if keywords.raw is None and all(map(sigmf_samples.is_sigmf, files)):
        return [_open_sigmf(files, keywords)]
    return [_open_file(file, keywords) for file in files]


def _open_file(file: Path, keywords: _FileKeywords) -> _OpenedFile:
    """Open one file with the reader of its format."""
    suffix = file.suffix.lower()
    if keywords.raw is not None:
        return _open_raw(file, keywords.raw, keywords)
    if sigmf_samples.is_sigmf(file):
        return _open_sigmf([file], keywords)
    if suffix in TEXT:
        return _open_text(file, keywords)
    if suffix in CONTAINERS:
        return _open_container(file, keywords)
    if suffix in _SOUND:
        raise ValueError(
            f"{file} is a sound file, and sound is out of scope: it spans octaves, and flexlib "
            "takes narrowband I and Q at one wavelength. Use a tool for microphone arrays. If it "
            "holds a radio's I and Q, save those as a complex .npy array."
        )
    known_suffixes = [*CONTAINERS, *TEXT, *sigmf_samples.SUFFIXES]
    raise ValueError(
        f"{unknown_name('file ending', suffix, known_suffixes)} For raw interleaved I and Q, give "
        'their type, as in `raw="cf32"`, `raw="ci16"` or `raw="cu8"`.'
    )


def _open_raw(file: Path, raw: str, keywords: _FileKeywords) -> _OpenedFile:
    """Open a file of bare I and Q. As one of several, it holds one antenna by default."""
    refuse_unused("a raw file", variable=keywords.variable_names or None)
    advice = 'State its order with `axes`, as in `axes="antennas,samples,iq"`.'
    refuse_unused("a raw file", advice, antennas=keywords.antennas)
    num_antennas = 1 if keywords.is_part else keywords.num_antennas
    return _OpenedFile([open_raw(file, raw, keywords.order, num_antennas)])


def _open_sigmf(files: list[Path], keywords: _FileKeywords) -> _OpenedFile:
    """Open the SigMF recordings in these `files`."""
    refuse_unused(
        "SigMF, which states its own layout", antennas=keywords.antennas, axes=keywords.order
    )
    return _OpenedFile(sigmf_samples.open_sigmf(files, keywords.variable_names))


def _open_text(file: Path, keywords: _FileKeywords) -> _OpenedFile:
    """Open a table of text. Its header may say that the columns are the antennas."""
    refuse_unused("a text file", variable=keywords.variable_names or None)
    table = read_csv_samples(file, allow_gaps=True)
    num_rows, num_columns = table.values.shape
    if table.seconds is not None:
        refuse_unused(
            f"{file}, which numbers its antennas", antennas=keywords.antennas, axes=keywords.order
        )
        keywords = replace(keywords, antennas="columns")
    elif table.is_by_antenna and keywords.antennas is None and min(num_rows, num_columns) > 1:
        only_rows_fit = keywords.num_antennas == num_rows and num_rows != num_columns
        if not only_rows_fit:
            keywords = replace(keywords, antennas="columns")
    recording = _as_recording(Variable.of(table.values), f"{file}{table.remark}", keywords)
    return _OpenedFile([recording], table.seconds)


def _open_container(file: Path, keywords: _FileKeywords) -> _OpenedFile:
    """Open the named variables of a NumPy or MATLAB file, or else its only array."""
    variables = join_real_and_imaginary(list_variables(file))
    for name in keywords.variable_names:
        check_name(f"numeric variable of {file.name}", name, variables)
    names = keywords.variable_names or [only_candidate(file, variables)]
    parts = []
    for name in names:
        source = str(file) if file.suffix.lower() == ".npy" else f"{name} in {file}"
        parts.append(_as_recording(variables[name], source, keywords))

    unused_names = [name for name in variables if name not in names]
    if unused_names:
        listed = ", ".join(unused_names[:_MOST_VARIABLES_LISTED])
        if len(unused_names) > _MOST_VARIABLES_LISTED:
            listed += f" and {len(unused_names) - _MOST_VARIABLES_LISTED} more"
        parts[-1] = replace(parts[-1], source=f"{parts[-1].source} (beside {listed})")
    return _OpenedFile(parts)


def _as_recording(variable: Variable, source: str, keywords: _FileKeywords) -> Recording:
    """Read a `variable` in the stated order of axes, or else by its shape."""
    if keywords.order is not None:
        return recording_in_order(variable, source, keywords.order, keywords.is_part)
    return recording_by_shape(
        variable, source, keywords.antennas, keywords.num_antennas, keywords.is_part
    )


def _check_parts(parts: list[Recording]) -> None:
    """Refuse parts that are empty or real."""
    for part in parts:
        if not part.shape[1]:
            raise ValueError(f"{part.source} holds no snapshots.")
        if not part.is_complex:
            raise ValueError(f"{part.source} holds {REAL_SAMPLES}")


def _check_file_order(names: list[str]) -> None:
    """Refuse file `names` that a shell has sorted as text, such as rx1, rx10, rx2."""
    numbers = [[int(digits) for digits in re.findall(r"\d+", name)] for name in names]
    if names == sorted(names) and numbers != sorted(numbers):
        raise ValueError(
            "the files come in the order of their letters, not of their numbers: "
            f"{', '.join(names)}. Name them in the order of the antennas; a pattern such as * "
            "puts 10 before 2."
        )


def _stack_antennas(parts: list[Recording]) -> Recording:
    """Join the antennas of several `parts` in one recording, as long as the shortest."""
    if any(part.num_averaged is not None for part in parts):
        raise ValueError("covariance matrices cannot be joined. Give one, or the snapshots.")
    lengths = [part.shape[1] for part in parts]
    if min(lengths) < max(lengths):
        message = (
            f"the antennas have {min(lengths)} to {max(lengths)} samples. They are taken to start "
            "together, and are cut to the shortest."
        )
        warn(coded("unequal-lengths", message))
    axes_of_parts = [[(axis.name, len(axis.indices)) for axis in part.axes] for part in parts]
    have_same_axes = all(axes == axes_of_parts[0] for axes in axes_of_parts)
    return Recording(
        (sum(part.shape[0] for part in parts), min(lengths)),
        lambda times: np.vstack([part.read_stored(times) for part in parts]),
        ", ".join(part.source for part in parts),
        axes=parts[0].axes if have_same_axes else (),
    )


def _check_num_antennas(recording: Recording, expected: int | None) -> None:
    """Refuse another number of antennas than is `expected`, or a single one that is not."""
    num_antennas = recording.shape[0]
    if expected is None and num_antennas < 2:
        raise ValueError(
            f"{recording.source} has one channel, and directions need several. Name a file for "
            "each antenna, or a SigMF collection; or set core:num_channels if they are interleaved."
        )
    if expected is not None and num_antennas != expected:
        raise ValueError(
            f"{recording.source} has {num_antennas} antennas, and {expected} are expected. Check "
            "the geometry or `num_antennas`, and `antennas`."
        )


def _screen_snapshots(recording: Recording, num_snapshots: int | None) -> Recording:
    """Check a recording that is no covariance matrix, and leave out its rows that never change."""
    if num_snapshots is not None:
        raise ValueError(
            f"`num_snapshots` is for a covariance matrix, and {recording.source} is none."
        )
    check_not_wrapped(recording)
    return without_fixed_rows(recording)


def _complete_covariance(
    recording: Recording, num_snapshots: int | None, remove_dc: bool
) -> Recording:
    """Check the keywords for a covariance matrix, and note how many snapshots made it."""
    if remove_dc:
        raise ValueError(
            "a DC offset cannot be removed from a covariance matrix. Use the snapshots."
        )
    if num_snapshots is None:
        return recording
    return replace(recording, num_averaged=check_count("num_snapshots", num_snapshots))
