"""Files of snapshots, whatever their format and shape."""

import itertools
import math
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from flexlib.doa.sample_checks import REAL_SAMPLES
from flexlib.io.containers import Variable, existing_file, list_variables
from flexlib.io.recordings import sigmf_samples
from flexlib.io.recordings.csv_headers import parse_heading
from flexlib.io.recordings.csv_samples import read_csv_samples
from flexlib.io.recordings.layouts import open_raw, parse_layout
from flexlib.io.recordings.recording import Recording
from flexlib.io.recordings.sample_times import aligned_by_clock, aligned_by_steps
from flexlib.io.recordings.shapes import Layout, as_recording, as_stated, refuse_unused
from flexlib.io.recordings.stored_values import check_not_wrapped, without_fixed_rows
from flexlib.support.checks import check_count, check_flag, check_name, check_number, unknown_name

CONTAINERS = (".npy", ".npz", ".mat")
TEXT = (".csv", ".tsv", ".txt")
_SOUND = (".wav", ".flac", ".mp3", ".ogg")
PathLike = str | os.PathLike[str]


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
    files = [
        existing_file(one) for one in ([path] if isinstance(path, str | os.PathLike) else path)
    ]
    names = variable.split(",") if isinstance(variable, str) else list(variable or [])
    count = None if num_antennas is None else check_count("num_antennas", num_antennas)
    is_split = len(files) > 1 or len(names) > 1
    each = None if is_split else count
    layout = None if axes is None else parse_layout(axes)
    if layout:
        refuse_unused("a file whose --axes are stated", antennas=antennas)
    # SigMF files are opened together, since their metadata orders and aligns them.
    is_joint = raw is None and all(map(sigmf_samples.is_sigmf, files))
    groups = [files] if is_joint else [[file] for file in files]
    opened = [_open(group, names, antennas, layout, each, raw, is_split) for group in groups]
    parts = [part for own, _ in opened for part in own]
    for part in parts:
        if not part.shape[1]:
            raise ValueError(f"{part.source} holds no snapshots.")
        if not part.is_complex:
            raise ValueError(f"{part.source} holds {REAL_SAMPLES}")
    _check_order([file.name for file in files])
    recording = parts[0] if len(parts) == 1 else _stacked(parts)
    if recording.shape[0] < 2 and count is None:
        raise ValueError(
            f"{recording.source} has one channel, and directions need several. Name a file for "
            "each antenna, or a SigMF collection; or set core:num_channels if they are interleaved."
        )
    if count not in (None, recording.shape[0]):
        raise ValueError(
            f"{recording.source} has {recording.shape[0]} antennas, and the geometry has {count}. "
            "Check --ports or --positions, and --antennas."
        )
    is_covariance = recording.num_averaged is not None
    if check_flag("remove_dc", remove_dc) and is_covariance:
        raise ValueError(
            "a DC offset cannot be removed from a covariance matrix. Use the snapshots."
        )
    if num_snapshots is not None:
        if not is_covariance:
            raise ValueError(
                f"--num-snapshots is for a covariance matrix, and {recording.source} is none."
            )
        recording = replace(recording, num_averaged=check_count("num_snapshots", num_snapshots))
    if not is_covariance:
        check_not_wrapped(recording)
        recording = without_fixed_rows(recording)
    clocks = [seconds for _, seconds in opened if seconds is not None]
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
    refuse_unused("antennas that are sampled together", "Give --sample-times too.", tone=tone)
    return recording


def _open(
    files: list[Path],
    names: list[str],
    antennas: str | int | None,
    layout: Layout | None,
    count: int | None,
    raw: str | None,
    is_split: bool,
) -> tuple[list[Recording], np.ndarray | None]:
    """Also each sample's time (M, T), if the file says that its antennas take turns."""

    def shaped(variable: Variable, source: str, antennas: str | int | None) -> Recording:
        if layout:
            return as_stated(variable, source, layout, is_split)
        return as_recording(variable, source, antennas, count, is_split)

    file, suffix = files[0], files[0].suffix.lower()
    if raw is not None:
        refuse_unused("a raw file", variable=names or None)
        mend = "State its order with --axes, as in --axes antennas,samples,iq."
        refuse_unused("a raw file", mend, antennas=antennas)
        return [open_raw(file, raw, layout, count or (1 if is_split else None))], None
    if sigmf_samples.is_sigmf(file):
        refuse_unused("SigMF, which states its own layout", antennas=antennas, axes=layout)
        return sigmf_samples.open_sigmf(files, names), None
    if suffix in TEXT:
        refuse_unused("a text file", variable=names or None)
        table = read_csv_samples(file, allow_gaps=True)
        if table.seconds is not None:
            refuse_unused(f"{file}, which numbers its antennas", antennas=antennas, axes=layout)
            antennas = "columns"
        elif table.is_by_antenna and antennas is None and min(table.values.shape) > 1:
            antennas = None if count == len(table.values) != table.values.shape[1] else "columns"
        return [shaped(Variable.of(table.values), f"{file}{table.remark}", antennas)], table.seconds
    if suffix in _SOUND:
        raise ValueError(
            f"{file} is a sound file, and sound is out of scope: it spans octaves, and flexlib "
            "takes narrowband I and Q at one wavelength. Use a tool for microphone arrays. If it "
            "holds a radio's I and Q, save those as a complex .npy array."
        )
    if suffix not in CONTAINERS:
        known = [*CONTAINERS, *TEXT, *sigmf_samples.SUFFIXES]
        raise ValueError(
            f"{unknown_name('file ending', suffix, known)} For raw interleaved I and "
            "Q, give their type, as in --raw cf32, --raw ci16 or --raw cu8."
        )
    variables = with_parts_joined(list_variables(file))
    for name in names:
        check_name(f"numeric variable of {file.name}", name, variables)
    names = names or [only_candidate(file, variables)]
    parts = [
        shaped(variables[name], str(file) if suffix == ".npy" else f"{name} in {file}", antennas)
        for name in names
    ]
    if others := [name for name in variables if name not in names]:
        listed = ", ".join(others[:8]) + f" and {len(others) - 8} more" * (len(others) > 8)
        parts[-1] = replace(parts[-1], source=f"{parts[-1].source} (beside {listed})")
    return parts, None


def with_parts_joined(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Real arrays such as I and Q, or rx_re and rx_im, become one named I+Q."""
    headings, joined = {name: parse_heading(name) for name in variables}, dict(variables)
    for (real, one), (imag, other) in itertools.permutations(headings.items(), 2):
        if (one.role, other.role) == ("real", "imag") and one[3:] == other[3:]:
            i, q = variables[real], variables[imag]
            corner = (slice(0, 1),) * len(i.shape)
            if i.shape == q.shape and np.isrealobj(i.read(corner)) and np.isrealobj(q.read(corner)):
                joined = {name: own for name, own in joined.items() if name not in (real, imag)}
                joined[f"{real}+{imag}"] = replace(i, read=partial(_read_parts, i, q))
    return joined


def _read_parts(real: Variable, imag: Variable, at: tuple[slice, ...]) -> np.ndarray:
    return real.read(at) + 1j * imag.read(at).astype(float)


def only_candidate(file: Path, variables: dict[str, Variable]) -> str:
    """The one array, or the one matrix beside smaller vectors."""
    sizes = {name: size for name, one in variables.items() if (size := math.prod(one.shape)) > 1}
    if not sizes:
        raise ValueError(
            f"{file} holds no numeric array. Pickled objects are never read: save the samples as "
            "a plain array."
        )
    matrices = [name for name in sizes if max(variables[name].shape) < sizes[name]]
    if len(sizes) == 1 or (len(matrices) == 1 and sizes[matrices[0]] == max(sizes.values())):
        return next(iter(matrices or sizes))
    longest = [name for name in sizes if sizes[name] == max(sizes.values())]
    mend = f"Choose one, as in --variable {longest[0]}."
    if len(longest) > 1 and not set(longest) & set(matrices):
        mend = f"If each is an antenna, list them in order: --variable {','.join(longest)}."
    listed = ", ".join(f"{name} {variables[name].shape}" for name in list(sizes)[:20])
    raise ValueError(f"{file} holds several arrays: {listed}. {mend}")


def _check_order(names: list[str]) -> None:
    numbers = [[int(digits) for digits in re.findall(r"\d+", name)] for name in names]
    if names == sorted(names) and numbers != sorted(numbers):
        raise ValueError(
            "the files come in the order of their letters, not of their numbers: "
            f"{', '.join(names)}. Name them in the order of the antennas; a pattern such as * "
            "puts 10 before 2."
        )


def _stacked(parts: list[Recording]) -> Recording:
    if any(part.num_averaged is not None for part in parts):
        raise ValueError("covariance matrices cannot be joined. Give one, or the snapshots.")
    lengths = [part.shape[1] for part in parts]
    if min(lengths) < max(lengths):
        warnings.warn(
            f"the antennas have {min(lengths)} to {max(lengths)} samples. They are taken to start "
            "together, and are cut to the shortest.",
            stacklevel=3,
        )
    layouts = {tuple((axis.name, len(axis.indices)) for axis in part.axes) for part in parts}
    return Recording(
        (sum(part.shape[0] for part in parts), min(lengths)),
        lambda times: np.vstack([part.read_stored(times) for part in parts]),
        ", ".join(part.source for part in parts),
        axes=parts[0].axes if len(layouts) == 1 else (),
    )
