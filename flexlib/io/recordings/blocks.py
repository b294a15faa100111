"""A file for `estimate_channel`: of blocks, of resource grids, or of measured CSI."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexlib.frame.blocks import Block, frequencies_of
from flexlib.io.containers import Variable, existing_file, list_variables
from flexlib.io.recordings import columns
from flexlib.io.recordings.csi import arrange_csi, block_of_csi
from flexlib.io.recordings.grids import blocks_of_grids, split_grids
from flexlib.io.recordings.keywords import refuse_unused
from flexlib.io.recordings.positions import as_positions
from flexlib.io.recordings.snapshots import CONTAINERS
from flexlib.io.recordings.subcarriers import (
    SubcarrierKeywords,
    to_baseband,
    warn_of_fft_order,
    warn_of_unused_frequencies,
)
from flexlib.io.recordings.variable_choice import chosen_variable, field_name
from flexlib.support.checks import as_numbers, check_name, check_positive

_ADVICE_FOR_UNUSED_LIST = (
    'If it lists the subcarriers, add `frequencies="{name}"` or `subcarriers="{name}"`.'
)


@dataclass(frozen=True)
class LayoutKeywords:
    """What the keywords of `read_blocks` say of a file's axes and ports.

    `num_ports` is that of the full array, if the caller knows it.
    """

    first_port: int | None = None
    block_axis: str | None = None
    axes: str | Sequence[str] | None = None
    variable: str | None = None
    ports: ArrayLike | None = None
    num_ports: int | None = None


class BlockFileContents(NamedTuple):
    """A file's `blocks`, and all its `frequencies` in ascending order, used or not.

    Only CSI has `num_packets`. `is_live` marks the file's RF chains that the blocks keep, and
    `ports` holds those of all its chains.
    """

    blocks: list[Block]
    frequencies: np.ndarray
    source: str
    ports: np.ndarray
    is_live: np.ndarray
    num_packets: int | None = None


def read_blocks(
    path: str | os.PathLike[str],
    *,
    first_port: int | None = None,
    block_axis: str | None = None,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    ports: ArrayLike | None = None,
    subcarrier_spacing: float | None = None,
    subcarrier_order: str | None = None,
    subcarriers: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    carrier: float | None = None,
) -> list[Block]:
    """Read the blocks of a .npz, .mat or .npy file, for `estimate_channel`.

    The file holds one of three things. The keywords are the flags of ``flexlib channel``.

    - The fields of `Block`: ``ports`` (M), ``pilots`` (U, Tp), ``received_pilots`` (M, Tp) and,
      optionally, ``data`` (M, T), and the times and frequencies of both. For B blocks each has a
      first or a last axis of length B, which ``pilots`` and the frequencies may lack. If both
      ends move, ``transmit_ports`` (U) has a port for each row of ``pilots``. B pairs of single
      ports may also be flat lists: ``ports`` and ``transmit_ports`` (B), ``pilots`` (Tp) and
      ``received_pilots`` (B, Tp).
    - Those of `Block.from_grid`: ``ports``, ``received`` (M, S, K), ``pilots`` (U, S, K) and,
      optionally, ``frequencies`` (K) and ``times`` (S); for B blocks likewise.
    - Measured CSI, as packets × subcarriers × antennas. The packets are aligned in gain, phase and
      timing, and become one block whose pilots are ones.

    Parameters
    ----------
    first_port : {0, 1}, optional
        How the file numbers ports. The default is 0, but a .mat file with no port 0 must say.
    block_axis : {"first", "last"}, optional
        Needed only if the shapes fit both.
    axes : str, optional
        The order of the axes of CSI or of a grid, such as "antennas, subcarriers".
    variable : str, optional
        Which array is the CSI.
    ports : sequence of int, optional
        The port of each antenna of CSI. The default is 0, 1, 2...
    subcarrier_spacing : float, optional
        In Hz.
    subcarrier_order : {"ascending", "fft"}, optional
        Ascending subcarriers have the carrier at index K // 2; in an FFT's order it is first.
    subcarriers, frequencies : array_like of shape (K,), or the name of a variable, optional
        For uneven subcarriers: their signed indices, which count spacings; or their Hz.
    carrier : float, optional
        In Hz. It is subtracted from frequencies that lie around it.

    Raises
    ------
    ValueError
        If a variable is missing, the blocks are not valid, the order of the axes is in doubt, or a
        keyword has no effect on this file.

    Notes
    -----
    Variables named ``subcarrier_spacing``, ``subcarriers``, ``frequencies`` and ``ports`` do the
    same as those keywords, and a keyword that contradicts them is an error. Frequencies are in Hz
    from the carrier.

    `axes` also knows "blocks" for grids, and for CSI "users" (transmit antennas) and "iq" (pairs of
    real numbers). Axes of length 1 need no name. A grid's pilots have the order of ``received``,
    with users in place of antennas.

    CSI may be a single packet, and may have more paths than antennas, as delays tell paths apart.
    Subcarriers that are zero, NaN or constant are left out with a warning. So are dead antennas,
    packets with NaN, and packets that differ from the mean ten times as much as most do. The others
    are aligned by maximum likelihood, and their remaining spread gives the noise level. There is a
    warning if the spread is far more than noise explains, or if a whole packet has less than 13 dB
    of SNR, which is too little to align it.
    """
    if carrier is not None:
        carrier = check_positive("carrier", carrier)
    layout = LayoutKeywords(first_port, block_axis, axes, variable, ports)
    band = SubcarrierKeywords(
        frequencies, subcarriers, subcarrier_spacing, subcarrier_order, carrier
    )
    return read_contents(path, layout, band).blocks


def read_contents(
    path: str | os.PathLike[str], layout: LayoutKeywords, band: SubcarrierKeywords
) -> BlockFileContents:
    """Tell from a file's variables which of the three kinds it is, and read it."""
    file = existing_file(path)
    check_name("ending for a file of blocks", file.suffix.lower(), CONTAINERS)
    check_name("block_axis", layout.block_axis or "first", columns.BLOCK_AXES)
    stored = list_variables(file)
    # The one array of a .npy file is named after the file, which says nothing of what it is.
    fields = {} if file.suffix.lower() == ".npy" else by_field_name(stored)
    has_pilots = "received_pilots" in fields or "pilots" in fields
    if "transmit_ports" in fields and (
        layout.variable is not None or "received_pilots" not in fields
    ):
        raise ValueError(
            f"{file} has transmit_ports, which go only with ports, pilots and received_pilots on "
            "one subcarrier. A resource grid or CSI cannot have two ends."
        )
    if layout.variable is not None or not has_pilots:
        return _read_csi(file, stored, fields, layout, band)
    if "received" in fields and "received_pilots" not in fields:
        return _read_grids(file, fields, layout, band)
    return _read_columns(file, fields, layout, band)


def _read_columns(
    file: Path, fields: dict[str, Variable], layout: LayoutKeywords, band: SubcarrierKeywords
) -> BlockFileContents:
    """Read a file that holds the fields of `Block`."""
    arrays = _read_arrays(file, fields, columns.REQUIRED, columns.OPTIONAL, layout.first_port)
    refuse_unused(
        f"{file}, whose variables list each symbol's port and any frequency",
        "Drop it.",
        axes=layout.axes,
        ports=layout.ports,
        frequencies=band.frequencies,
        subcarriers=band.subcarriers,
        subcarrier_spacing=band.subcarrier_spacing,
        subcarrier_order=band.subcarrier_order,
    )
    advice = "For OFDM, give each symbol's frequency in pilot_frequencies and data_frequencies."
    warn_of_unused_frequencies(file, fields, list(columns.FREQUENCIES), advice)
    with _errors_naming(file):
        for name in columns.FREQUENCIES:
            if name in arrays and arrays[name].size:
                arrays[name] = to_baseband(arrays[name], band.carrier)
        blocks = columns.blocks_of_columns(file, arrays, layout.block_axis)
    return _contents_of_blocks(file, blocks, frequencies_of(blocks))


def _read_grids(
    file: Path, fields: dict[str, Variable], layout: LayoutKeywords, band: SubcarrierKeywords
) -> BlockFileContents:
    """Read a file that holds the arguments of `Block.from_grid`."""
    required = ["ports", "pilots", "received"]
    arrays = _read_arrays(file, fields, required, ["times"], layout.first_port)
    refuse_unused(f"{file}, which holds its ports", "Drop it.", ports=layout.ports)
    warn_of_unused_frequencies(file, fields, band.variable_names, _ADVICE_FOR_UNUSED_LIST)
    band = band.with_variables(file, fields)
    with _errors_naming(file):
        grids = split_grids(arrays, layout.axes, layout.block_axis)
        num_subcarriers = grids[0]["received"].shape[-1]
        frequencies = band.baseband_frequencies(num_subcarriers)
        blocks = blocks_of_grids(file, grids, frequencies)
    is_used = np.isin(frequencies, frequencies_of(blocks))
    warn_of_fft_order(str(file), band, is_used)
    return _contents_of_blocks(file, blocks, np.sort(frequencies))


def _read_csi(
    file: Path,
    stored: dict[str, Variable],
    fields: dict[str, Variable],
    layout: LayoutKeywords,
    band: SubcarrierKeywords,
) -> BlockFileContents:
    """Read measured CSI from one of the `stored` variables. The `fields` may describe it."""
    metadata_names = ["ports", "positions", *band.variable_names]
    band = band.with_variables(file, fields)
    if not band.is_known:
        raise ValueError(
            f"{file} lacks pilots and received_pilots; its numeric variables are "
            f"{', '.join(stored) or 'none'}. If it is measured CSI, give the subcarriers' spacing "
            "in Hz, as in `subcarrier_spacing=312.5e3`, or their `frequencies`."
        )
    name, variable = chosen_variable(file, stored, layout.variable, metadata_names)
    source = f"{name} in {file}" if fields else str(file)
    used_names = [*metadata_names, *field_name(name).split("+")]
    warn_of_unused_frequencies(file, fields, used_names, _ADVICE_FOR_UNUSED_LIST)
    refuse_unused(
        f"{source}, which is CSI and has no blocks", "Drop it.", block_axis=layout.block_axis
    )

    ports = _ports_of_csi(file, fields, layout)
    expected_antennas = layout.num_ports if ports is None else len(ports)
    lengths = {"antennas": expected_antennas, "subcarriers": band.num_listed}
    csi = arrange_csi(variable.whole(), source, layout.axes, lengths)
    _, _, num_antennas, num_subcarriers = csi.shape
    if expected_antennas not in (None, num_antennas):
        raise ValueError(
            f"{source} has {num_antennas} antennas, and the geometry has {expected_antennas}. "
            "Check `axes`, or name each antenna's port with `ports`."
        )
    if ports is None:
        ports = np.arange(num_antennas)

    with _errors_naming(file):
        frequencies = band.baseband_frequencies(num_subcarriers)
    block, num_packets, is_live = block_of_csi(source, csi, ports, frequencies, band)
    return BlockFileContents([block], np.sort(frequencies), source, ports, is_live, num_packets)


def _ports_of_csi(
    file: Path, fields: dict[str, Variable], layout: LayoutKeywords
) -> np.ndarray | None:
    """Return each antenna's port, from the file or from the keyword; None if neither has them."""
    if "ports" in fields:
        refuse_unused(f"{file}, which holds its ports", "Drop it.", ports=layout.ports)
        return _ports_from_zero(file, fields["ports"].whole(), layout.first_port).ravel()
    refuse_unused(f"{file}, which holds no ports", "Drop it.", first_port=layout.first_port)
    return None if layout.ports is None else as_numbers("ports", layout.ports).ravel()


def _contents_of_blocks(
    file: Path, blocks: list[Block], frequencies: np.ndarray
) -> BlockFileContents:
    """Return the contents of a file whose `blocks` keep all its chains."""
    ports = np.array(blocks[0].ports)
    return BlockFileContents(blocks, frequencies, str(file), ports, np.ones(len(ports), dtype=bool))


def _read_arrays(
    file: Path,
    fields: dict[str, Variable],
    required: Sequence[str],
    optional: Sequence[str],
    first_port: int | None,
) -> dict[str, np.ndarray]:
    """Read the `required` fields and any `optional` ones, with the ports counted from 0."""
    missing = [name for name in required if name not in fields]
    if missing:
        raise ValueError(
            f"{file} lacks {', '.join(missing)}; its numeric variables are "
            f"{', '.join(fields)}. A file of blocks holds ports, pilots, received_pilots and "
            "data, and a resource grid ports, pilots and received. Name CSI with `variable`."
        )
    arrays = {name: fields[name].whole() for name in (*required, *optional) if name in fields}
    arrays["ports"] = _ports_from_zero(file, arrays["ports"], first_port)
    if "transmit_ports" in arrays:
        # The receive ports have settled where the file counts from.
        transmit_ports = np.atleast_1d(arrays["transmit_ports"])
        arrays["transmit_ports"] = _ports_from_zero(
            file, transmit_ports, first_port or 0, "transmit_ports"
        )
    return arrays


def _ports_from_zero(
    file: Path, ports: np.ndarray, first_port: int | None, name: str = "ports"
) -> np.ndarray:
    """Return a file's `ports` as integers that count from 0."""
    are_whole = np.array_equal(ports, np.real(ports) // 1)
    if ports.ndim not in (1, 2) or not ports.size or not are_whole:
        raise ValueError(f"{file}: {name} must be whole numbers, one row for each block.")
    if first_port is None and file.suffix.lower() == ".mat" and ports.min() > 0:
        raise ValueError(
            f"{file} uses no port 0, so it may count ports from 1, as MATLAB does. Say which with "
            "`first_port=0` or `first_port=1`."
        )
    return ports.real.astype(int) - (first_port or 0)


@contextmanager
def _errors_naming(file: Path) -> Iterator[None]:
    """Put the file's name before the message of any ValueError in the body."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def by_field_name(variables: dict[str, Variable]) -> dict[str, Variable]:
    """List each field of a struct under its own name too, unless that name stands twice."""
    field_names = [field_name(name) for name in variables]
    unique_fields = {
        name: variable
        for name, variable in zip(field_names, variables.values(), strict=True)
        if field_names.count(name) == 1
    }
    return unique_fields | variables


def read_positions(path: Path, name: str = "positions") -> np.ndarray | None:
    """Return the positions of all ports in the file's variable `name`, or None without one."""
    variable = by_field_name(list_variables(path)).get(name)
    return None if variable is None else as_positions(path, variable.whole())
