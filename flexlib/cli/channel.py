"""`flexlib channel`: the channel at all ports, from blocks, resource grids or measured CSI."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flexlib.channel.estimate import estimate_channel
from flexlib.cli import directions, full_array, ofdm, receiver
from flexlib.cli.beam_squint import warn_of_squint
from flexlib.cli.channel_report import print_report
from flexlib.frame.blocks import Block, frequencies_of, is_wideband, map_samples
from flexlib.support.checks import check_name

if TYPE_CHECKING:
    from flexlib.io.recordings.blocks import Contents

_DESCRIPTION = """\
The file holds ports (M), pilots (U, Tp), received_pilots (M, Tp) and,
optionally, data (M, T), pilot_times (Tp), data_times (T) and positions (N, or N
by 2 or 3). For several blocks, add a first or a last axis; pilots may lack it.
For OFDM it also holds pilot_frequencies and data_frequencies; or it is a grid
of ports, received (M, S, K) and pilots (U, S, K); or CSI, as packets ×
subcarriers × antennas. In Python, help(flexlib.read_blocks) gives the details.
"""
_DETAILS = """\
the default method:
  data-aided with --modulation or CSI. Otherwise soc-newton-music for one
  narrowband block with data, and else sweep-nomp.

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
  frequency_response (F, N, U); channel is then that at the carrier.
"""


def add_command(commands: Any) -> None:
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
    add("--sources", type=receiver.source_count, metavar="K", help="paths in all, for a DOA method")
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
    receiver.add_geometry(parser)
    directions.add_arguments(parser)
    receiver.add_method_flags(parser)
    ofdm.add_arguments(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    from flexlib.io.atomic_files import writing
    from flexlib.io.containers import existing_file
    from flexlib.io.recordings.blocks import Layout, read_contents
    from flexlib.io.recordings.channel_file import write_channel

    file, band = existing_file(options.file), ofdm.band_of(options)
    output = _output(options.output, file)
    layout = Layout(
        options.first_port,
        options.block_axis,
        options.axes,
        options.variable,
        receiver.numbers("--ports", options.ports, int) if options.ports else None,
        full_array.stated_size(options, file),
    )
    contents = read_contents(file, layout, band)
    blocks, wideband = contents.blocks, is_wideband(contents.blocks)
    ofdm.check_flags(options, contents)
    array = full_array.build(options, file, contents)

    keywords = receiver.method_keywords(options) | directions.search_keywords(options, array)
    north = directions.north_of(options, array)
    given = {"modulation": _modulation(options.modulation), "num_sources": options.sources}
    given["block_gains"] = _block_gains(options.block_gains)
    keywords |= {name: value for name, value in given.items() if value is not None}
    method = options.method or _default_method(blocks, keywords)
    steered = receiver.steered(array, options)
    estimate = estimate_channel(_corrected(contents, options), steered, method, **keywords)
    # ls-sweep takes each port alone, and assumes nothing of the array's response.
    if wideband and band.carrier is not None and method != "ls-sweep":
        warn_of_squint(estimate, steered, frequencies_of(blocks), band.carrier)
    with writing(output) as partial:
        write_channel(partial, output.suffix.lower(), estimate, array, contents.frequencies)
    print_report(method, contents, estimate, array, north, keywords.get("search_deg"))
    print(f"wrote {output}")


def _output(given: Path | None, file: Path) -> Path:
    from flexlib.io.recordings.channel_file import SUFFIXES

    suffix = file.suffix if file.suffix.lower() in SUFFIXES else ".npz"
    output = given or Path(f"{file.stem}_channel{suffix}")
    check_name("ending for --output", output.suffix.lower(), SUFFIXES)
    if output.exists() and output.samefile(file):
        raise ValueError(f"--output would overwrite the recording {file}. Choose another name.")
    return output


def _corrected(contents: "Contents", options: argparse.Namespace) -> list[Block]:
    gains = receiver.chain_gains(options, len(contents.ports))[contents.is_live]
    blocks = _without_dc(contents.blocks) if options.remove_dc else contents.blocks
    return [map_samples(block, lambda samples: samples / gains) for block in blocks]


def _without_dc(blocks: list[Block]) -> list[Block]:
    if blocks[0].data is None:
        raise ValueError("--remove-dc takes the mean of the data, and the file has none.")
    mean = np.hstack([block.data for block in blocks if block.data is not None]).mean(
        axis=1, keepdims=True
    )
    return [map_samples(block, lambda samples: samples - mean) for block in blocks]


def _modulation(text: str | None) -> Any:
    """Read one alphabet, or one for each user: names part at commas, and points at semicolons."""
    from flexlib.io.recordings.csv_samples import parse_complex

    if text is None:
        return None
    alphabets: list[Any] = []
    for part in text.split(";"):
        words = [word.strip() for word in part.split(",")]
        points = [parse_complex(word) for word in words]
        alphabets += words if None in points else [np.array(points, dtype=complex)]
    return alphabets if len(alphabets) > 1 else alphabets[0]


def _block_gains(words: list[str] | None) -> Any:
    if not words:
        return None
    switches = {"auto": "auto", "true": True, "false": False}
    if (word := " ".join(words).lower()) in switches:
        return switches[word]
    return receiver.gains_of("--block-gains", words, "block_gains", as_table=True)


def _default_method(blocks: list[Block], keywords: dict[str, Any]) -> str:
    has_data = any(block.data is not None for block in blocks)
    if "modulation" in keywords or (
        not has_data and ("block_gains" in keywords or is_wideband(blocks))
    ):
        return "data-aided"
    if "block_gains" in keywords:
        raise ValueError(
            "block gains are found by data-aided, which needs the data's --modulation. To use the "
            "pilots alone, add --method data-aided --option use_data=false."
        )
    is_sensed = len(blocks) == 1 and has_data and not is_wideband(blocks)
    return "soc-newton-music" if is_sensed else "sweep-nomp"
