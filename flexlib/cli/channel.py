"""`flexlib channel`: the channel at all ports, from blocks, resource grids or measured CSI."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.beam_squint import warn_of_squint
from flexlib.channel.estimate import estimate_channel
from flexlib.channel.methods import CHANNEL_METHODS
from flexlib.cli import channel_report, directions, geometry, method_flags, transmitter, values
from flexlib.cli.flags import MessagePrinter
from flexlib.cli.geometry import PortGeometry
from flexlib.doa.methods import DOA_METHODS
from flexlib.frame.blocks import Block, frequencies_of, is_wideband, map_samples
from flexlib.support.checks import check_name

if TYPE_CHECKING:
    from flexlib.io.recordings.blocks import BlockFileContents

_DESCRIPTION = """\
The file holds ports (M), pilots (U, Tp), received_pilots (M, Tp) and,
optionally, data (M, T), pilot_times (Tp), data_times (T) and positions (N, or N
by 2 or 3). For several blocks, add a first or a last axis; pilots may lack it.
If the transmitter moves too, transmit_ports has a port for each row of pilots.
For OFDM it also holds pilot_frequencies and data_frequencies; or it is a grid
of ports, received (M, S, K) and pilots (U, S, K); or CSI, as packets ×
subcarriers × antennas. The manual's reference has more, under read_blocks.
"""
_DETAILS = """\
the default method:
  data-aided with --modulation or CSI. Otherwise soc-newton-music for one
  narrowband block with data and no transmit_ports, and else sweep-nomp.

uneven subcarriers:
  Ranges are FIRST..LAST or FIRST..LAST..STEP. An Intel 5300 at 20 MHz has
  --subcarriers -28..-2..2,-1..27..2,28. Radio frequencies in --frequencies need
  --carrier, which is subtracted.

beam squint:
  The array's response is taken as the same across the band. For a bandwidth B,
  a carrier fc, an aperture of D wavelengths and a path at the angle θ, that
  causes the NMSE (π·B·D·sin θ / 6fc)². A method may make up for it with false
  paths. With --carrier, the command works this error out for the paths that it
  found, and warns if it exceeds -30 dB or the expected NMSE.

output:
  The arrays of a flexlib.ChannelEstimate, with users counted from 0, and
  positions. For OFDM also frequencies, in ascending order, and
  frequency_response (F, N, U); channel is then that at the carrier. With two
  ends, channel is N by the transmit ports, and there are transmit_positions.
"""


def add_command(commands: Any) -> None:
    """Add `flexlib channel` to argparse's subparsers."""
    parser = commands.add_parser(
        "channel",
        help="reconstruct the channel from blocks, an OFDM grid or measured CSI",
        description=_DESCRIPTION,
        epilog=_DETAILS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("file", type=Path, help=".npz or .mat; for CSI also .npy")
    add(
        "--output", "-o", type=Path, help=".npz or .mat (default: NAME_channel, in the same format)"
    )
    add(
        "--method",
        help="default: data-aided with --modulation or CSI; else soc-newton-music or sweep-nomp",
    )
    add(
        "--modulation",
        help="of the data, for data-aided: qpsk, 16qam..., or points such as 1,1j,-1,-1j. "
        "For each user its own: 16qam,256qam, or with points '1,-1;qpsk'",
    )
    add("--sources", type=values.source_count, metavar="K", help="paths in all, for a DOA method")
    add("--num-ports", type=int, metavar="N", help="of the full array, with --spacing")
    add("--first-port", type=int, choices=[0, 1], help="how the file numbers its ports")
    add("--block-axis", choices=["first", "last"], help="if the shapes fit both")
    add("--remove-dc", action="store_true", help="subtract each chain's mean over the data")
    add(
        "--block-gains",
        nargs="+",
        metavar="VALUE",
        help="for data-aided, whether each block has a gain of its own: auto (the default), true, "
        "false, or the gains as numbers or a file",
    )
    add(
        "--doppler",
        type=method_flags.parse_value,
        metavar="VALUE",
        help="for data-aided, sbl and lmmse, whether the channel moves: auto, true, false, or its "
        "largest Doppler shift in cycles a symbol",
    )
    geometry.add_arguments(parser)
    directions.add_arguments(parser)
    method_flags.add_arguments(parser)
    transmitter.add_arguments(parser)
    _add_ofdm_arguments(parser)
    parser.set_defaults(run=_run, method_tables=(DOA_METHODS, CHANNEL_METHODS))


def _add_ofdm_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for resource grids and measured CSI."""
    add = parser.add_argument_group("resource grids and measured CSI").add_argument
    add("--subcarrier-spacing", metavar="HZ", help="such as 312.5kHz")
    add(
        "--subcarrier-order",
        choices=["ascending", "fft"],
        help="whether the carrier is in the middle (the default) or first",
    )
    add(
        "--subcarriers",
        nargs="+",
        metavar="INDEX",
        help="if uneven, their signed indices: such as -28..-1,1..28, a file or a variable",
    )
    add(
        "--frequencies",
        nargs="+",
        metavar="HZ",
        help="of the subcarriers, in place of their spacing: numbers, a file or a variable",
    )
    add(
        "--axes",
        nargs="+",
        metavar="NAME",
        help="their order, such as antennas,subcarriers (default: packets,subcarriers,antennas for "
        "CSI, and antennas,symbols,subcarriers for a grid)",
    )
    add("--variable", metavar="NAME", help="the array that is the CSI")
    add("--ports", nargs="+", metavar="PORT", help="of each antenna of CSI (default: 0 1 2...)")
    add(
        "--in-wavelengths",
        action="store_true",
        help="lengths stay in wavelengths, although --carrier is given",
    )


def _run(options: argparse.Namespace, printer: MessagePrinter) -> None:
    """Read the file, estimate the channel, write it to a file, and print a report."""
    from flexlib.io.atomic_files import writing
    from flexlib.io.containers import existing_file
    from flexlib.io.recordings.estimate_file import write_channel

    file = existing_file(options.file)
    output = _output_path(options.output, file)
    port_geometry = geometry.with_stored_positions(geometry.parse_geometry(options), file)
    contents = _read(file, options, port_geometry)
    _refuse_flags_without_effect(options, contents)
    array = geometry.build_full_array(port_geometry, options, file, contents)
    transmit_array = transmitter.build_array(options, port_geometry.carrier, file, contents.blocks)

    north_deg = directions.parse_north(options, array)
    keywords = _method_keywords(options, array, north_deg)
    method = options.method or _default_method(contents.blocks, keywords)
    steering_array = geometry.steering_array(array, options)
    if transmit_array is not None:
        keywords["transmit_array"] = geometry.steering_array(transmit_array, options)
    blocks = _corrected_blocks(contents, options)
    estimate = estimate_channel(blocks, steering_array, method, **keywords)
    # ls-sweep takes each port alone, and assumes nothing of the array's response.
    if is_wideband(blocks) and port_geometry.carrier is not None and method != "ls-sweep":
        warn_of_squint(estimate, steering_array, frequencies_of(blocks), port_geometry.carrier)

    with writing(output) as partial:
        write_channel(
            partial, output.suffix.lower(), estimate, array, contents.frequencies, transmit_array
        )
    search_deg = keywords.get("search_deg")
    for line in channel_report.lines(method, contents, estimate, array, north_deg, search_deg):
        print(printer.with_flags(line))
    print(f"wrote {output}")


def _output_path(given_path: Path | None, file: Path) -> Path:
    """Return the file to write. The default is named after the input `file`, in its format."""
    from flexlib.io.recordings.estimate_file import SUFFIXES

    suffix = file.suffix if file.suffix.lower() in SUFFIXES else ".npz"
    output = given_path or Path(f"{file.stem}_channel{suffix}")
    check_name("ending for --output", output.suffix.lower(), SUFFIXES)
    if output.exists() and output.samefile(file):
        raise ValueError(f"--output would overwrite the recording {file}. Choose another name.")
    return output


def _read(
    file: Path, options: argparse.Namespace, port_geometry: PortGeometry
) -> "BlockFileContents":
    """Read the `file` with what the flags say of its subcarriers, axes and ports."""
    from flexlib.io.recordings.blocks import LayoutKeywords, read_contents
    from flexlib.io.recordings.subcarriers import SubcarrierKeywords

    subcarrier_spacing = values.parse_frequency(
        "--subcarrier-spacing", options.subcarrier_spacing, "312.5kHz or 30e3"
    )
    band = SubcarrierKeywords(
        frequencies=values.parse_subcarrier_list("frequencies", options.frequencies),
        subcarriers=values.parse_subcarrier_list("subcarriers", options.subcarriers),
        subcarrier_spacing=subcarrier_spacing,
        subcarrier_order=options.subcarrier_order,
        carrier=port_geometry.carrier,
    )
    num_ports = port_geometry.num_ports
    layout = LayoutKeywords(
        first_port=options.first_port,
        block_axis=options.block_axis,
        axes=options.axes,
        variable=options.variable,
        ports=values.parse_ports(options.ports),
        num_ports=options.num_ports if num_ports is None else num_ports,
    )
    return read_contents(file, layout, band)


def _refuse_flags_without_effect(
    options: argparse.Namespace, contents: "BlockFileContents"
) -> None:
    """Refuse the flags that can do nothing for this kind of file."""
    blocks = contents.blocks
    if not is_wideband(blocks):
        reasons = {"in_wavelengths": "it has one frequency. Drop it, and --carrier"}
    else:
        reasons = {
            "sources": "the methods for OFDM count the paths themselves. Drop it",
            "remove_dc": "a DC offset falls on one subcarrier. Leave that one out instead",
        }
        if not options.carrier:
            reasons["in_wavelengths"] = "lengths are wavelengths without --carrier. Drop it"
        if all(block.data is None for block in blocks):
            reasons["modulation"] = "it holds no data symbols. Drop it"
        if contents.num_packets is not None:
            reasons["block_gains"] = "its packets are always aligned. Drop it"
    for name, reason in reasons.items():
        if values.is_given(getattr(options, name)):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} has no effect on {contents.source}, as {reason}.")


def _method_keywords(
    options: argparse.Namespace, array: Array, north_deg: float | None
) -> dict[str, Any]:
    """Return the method's options. A flag of their own comes before --option."""
    keywords = method_flags.method_options(options, array, north_deg)
    flag_values = {
        "modulation": values.parse_modulation(options.modulation),
        "num_sources": options.sources,
        "block_gains": values.parse_block_gains(options.block_gains),
        "doppler": options.doppler,
    }
    return keywords | {name: value for name, value in flag_values.items() if value is not None}


def _default_method(blocks: list[Block], keywords: dict[str, Any]) -> str:
    """Choose the method that makes the most of the `blocks` and of the options in `keywords`."""
    has_data = any(block.data is not None for block in blocks)
    wideband = is_wideband(blocks)
    if "modulation" in keywords:
        return "data-aided"
    if not has_data and ("block_gains" in keywords or "doppler" in keywords or wideband):
        return "data-aided"
    if "block_gains" in keywords:
        raise ValueError(
            "block gains are found by data-aided, which needs the data's --modulation. To use the "
            "pilots alone, add --method data-aided --option use_data=false."
        )
    if len(blocks) == 1 and has_data and not wideband and blocks[0].transmit_ports is None:
        return "soc-newton-music"
    return "sweep-nomp"


def _corrected_blocks(contents: "BlockFileContents", options: argparse.Namespace) -> list[Block]:
    """Return the file's blocks after --remove-dc and --calibration."""
    all_gains = method_flags.calibration_gains(options, len(contents.ports))
    gains = all_gains[contents.is_live]
    blocks = _without_dc(contents.blocks) if options.remove_dc else contents.blocks
    return [map_samples(block, lambda samples: samples / gains) for block in blocks]


def _without_dc(blocks: list[Block]) -> list[Block]:
    """Subtract each chain's mean over the data of all blocks, from pilots and data alike."""
    if blocks[0].data is None:
        raise ValueError("--remove-dc takes the mean of the data, and the file has none.")
    data = np.hstack([block.data for block in blocks if block.data is not None])
    dc_offsets = data.mean(axis=1, keepdims=True)
    return [map_samples(block, lambda samples: samples - dc_offsets) for block in blocks]
