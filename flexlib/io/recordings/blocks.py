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
from flexlib.io.recordings.csi import block_of_csi
from flexlib.io.recordings.csi_shapes import as_packets, chosen_variable
from flexlib.io.recordings.grids import blocks_of_grids, split_grids
from flexlib.io.recordings.positions import as_positions
from flexlib.io.recordings.snapshots import CONTAINERS
from flexlib.io.recordings.subcarriers import Band, from_carrier, warn_of_fft_order, warn_of_unused
from flexlib.support.checks import as_numbers, check_name, check_positive

_GRID = ("ports", "pilots", "received")
_RENAME = "If it lists the subcarriers, add --frequencies {name} or --subcarriers {name}."


@dataclass(frozen=True)
class Layout:
    """What the flags say of a file's axes and ports. `num_ports` is that of the full array."""

    first_port: int | None = None
    block_axis: str | None = None
    axes: str | Sequence[str] | None = None
    variable: str | None = None
    ports: ArrayLike | None = None
    num_ports: int | None = None


class Contents(NamedTuple):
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
    """The blocks of a .npz, .mat or .npy file, for `estimate_channel`.

    The file holds one of three things. The keywords are the flags of ``flexlib channel``.

    - The fields of `Block`: ``ports`` (M), ``pilots`` (U, Tp), ``received_pilots`` (M, Tp) and,
      optionally, ``data`` (M, T), and the times and frequencies of both. For B blocks each has a
      first or a last axis of length B, which ``pilots`` and the frequencies may lack.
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
    carrier = None if carrier is None else check_positive("carrier", carrier)
    band = Band(frequencies, subcarriers, subcarrier_spacing, subcarrier_order, carrier)
    return read_contents(path, Layout(first_port, block_axis, axes, variable, ports), band).blocks


def read_contents(path: str | os.PathLike[str], layout: Layout, band: Band) -> Contents:
    file = existing_file(path)
    check_name("ending for a file of blocks", file.suffix.lower(), CONTAINERS)
    check_name("block_axis", layout.block_axis or "first", ["first", "last"])
    stored = list_variables(file)
    # The one array of a .npy file is named after the file, which says nothing of what it is.
    variables = {} if file.suffix.lower() == ".npy" else by_field_name(stored)
    if layout.variable is None and ("received_pilots" in variables or "pilots" in variables):
        is_grid = "received" in variables and "received_pilots" not in variables
        return (_of_grids if is_grid else _of_columns)(file, variables, layout, band)
    return _of_csi(file, stored, variables, layout, band)


def _of_columns(file: Path, variables: dict[str, Variable], layout: Layout, band: Band) -> Contents:
    arrays = _arrays(file, variables, columns.REQUIRED, columns.OPTIONAL, layout)
    given = {"axes": layout.axes, "ports": layout.ports} | vars(band) | {"carrier": None}
    _refuse(given, f"{file}, whose variables list each symbol's port and any frequency")
    mend = "For OFDM, give each symbol's frequency in pilot_frequencies and data_frequencies."
    warn_of_unused(file, variables, list(columns.FREQUENCIES), mend)
    with _blaming(file):
        for name in arrays.keys() & columns.FREQUENCIES:
            if arrays[name].size:
                arrays[name] = from_carrier(arrays[name], band.carrier)
        blocks = columns.blocks_of_columns(file, arrays, layout.block_axis)
    return _contents(file, blocks, frequencies_of(blocks))


def _of_grids(file: Path, variables: dict[str, Variable], layout: Layout, band: Band) -> Contents:
    arrays = _arrays(file, variables, _GRID, ["times"], layout)
    _refuse({"ports": layout.ports}, f"{file}, which holds its ports")
    warn_of_unused(file, variables, band.names, _RENAME)
    band = band.completed(file, variables)
    with _blaming(file):
        grids = split_grids(arrays, layout.axes, layout.block_axis)
        frequencies = band.of(grids[0]["received"].shape[-1])
        blocks = blocks_of_grids(file, grids, frequencies)
    warn_of_fft_order(str(file), band, np.isin(frequencies, frequencies_of(blocks)))
    return _contents(file, blocks, np.sort(frequencies))


def _of_csi(
    file: Path,
    stored: dict[str, Variable],
    variables: dict[str, Variable],
    layout: Layout,
    band: Band,
) -> Contents:
    others = ["ports", "positions", *band.names]
    band = band.completed(file, variables)
    if not band.is_known:
        raise ValueError(
            f"{file} lacks pilots and received_pilots; its numeric variables are "
            f"{', '.join(stored) or 'none'}. If it is measured CSI, give the subcarriers' spacing, "
            "as in --subcarrier-spacing 312.5kHz, or their --frequencies."
        )
    name, variable = chosen_variable(file, stored, layout.variable, others)
    source = f"{name} in {file}" if variables else str(file)
    warn_of_unused(file, variables, [*others, *name.rpartition(".")[2].split("+")], _RENAME)
    _refuse({"block_axis": layout.block_axis}, f"{source}, which is CSI and has no blocks")
    ports = _antenna_ports(file, variables, layout)
    count = layout.num_ports if ports is None else len(ports)
    csi = as_packets(
        variable.whole(), source, layout.axes, {"antennas": count, "subcarriers": band.count}
    )
    if count not in (None, size := csi.shape[2]):
        raise ValueError(
            f"{source} has {size} antennas, and the geometry has {count}. Check --axes, or name "
            "each antenna's port with --ports."
        )
    ports = np.arange(size) if ports is None else ports
    with _blaming(file):
        frequencies = band.of(csi.shape[3])
    block, num_packets, is_live = block_of_csi(source, csi, ports, frequencies, band)
    return Contents([block], np.sort(frequencies), source, ports, is_live, num_packets)


def _antenna_ports(file: Path, variables: dict[str, Variable], layout: Layout) -> np.ndarray | None:
    if "ports" in variables:
        _refuse({"ports": layout.ports}, f"{file}, which holds its ports")
        return _port_numbers(file, variables["ports"].whole(), layout.first_port).ravel()
    _refuse({"first_port": layout.first_port}, f"{file}, which holds no ports")
    return None if layout.ports is None else as_numbers("ports", layout.ports).ravel()


def _contents(file: Path, blocks: list[Block], frequencies: np.ndarray) -> Contents:
    ports = np.array(blocks[0].ports)
    return Contents(blocks, frequencies, str(file), ports, np.ones(len(ports), dtype=bool))


def _arrays(
    file: Path,
    variables: dict[str, Variable],
    required: Sequence[str],
    optional: Sequence[str],
    layout: Layout,
) -> dict[str, np.ndarray]:
    if missing := [name for name in required if name not in variables]:
        raise ValueError(
            f"{file} lacks {', '.join(missing)}; its numeric variables are "
            f"{', '.join(variables)}. A file of blocks holds ports, pilots, received_pilots and "
            "data, and a resource grid ports, pilots and received. Name CSI with --variable."
        )
    arrays = {name: variables[name].whole() for name in (*required, *optional) if name in variables}
    return arrays | {"ports": _port_numbers(file, arrays["ports"], layout.first_port)}


def _refuse(given: dict[str, object], where: str) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} has no effect on {where}. Drop it.")


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def by_field_name(variables: dict[str, Variable]) -> dict[str, Variable]:
    """The fields of a struct count as variables, unless a name stands twice."""
    fields = [name.rpartition(".")[2] for name in variables]
    unique = {
        field: one
        for field, one in zip(fields, variables.values(), strict=True)
        if fields.count(field) == 1
    }
    return unique | variables


def read_positions(path: Path) -> np.ndarray | None:
    """The file's optional ``positions`` of all ports."""
    variable = by_field_name(list_variables(path)).get("positions")
    return None if variable is None else as_positions(path, variable.whole())


def _port_numbers(file: Path, ports: np.ndarray, first_port: int | None) -> np.ndarray:
    if ports.ndim not in (1, 2) or not ports.size or not np.array_equal(ports, np.real(ports) // 1):
        raise ValueError(f"{file}: ports must be whole numbers, one row for each block.")
    if first_port is None and file.suffix.lower() == ".mat" and ports.min() > 0:
        raise ValueError(
            f"{file} uses no port 0, so it may count ports from 1, as MATLAB does. Say which with "
            "--first-port 0 or --first-port 1."
        )
    return ports.real.astype(int) - (first_port or 0)
