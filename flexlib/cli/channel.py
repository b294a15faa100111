"""`flexlib channel`: the channel at all ports, from a file of blocks."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.blocks import Block, map_samples
from flexlib.channel.estimate import estimate_channel
from flexlib.channel.result import ChannelEstimate
from flexlib.cli import receiver
from flexlib.support.checks import check_count, check_name


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "channel",
        help="reconstruct the channel from a file of blocks",
        description="The file holds ports (M), pilots (U, Tp), received_pilots (M, Tp), "
        "data (M, T) and, optionally, pilot_times (Tp), data_times (T) and positions (N, or N by "
        "2). For several blocks, add a first axis.",
    )
    add = parser.add_argument
    add("file", type=Path, help=".npz or .mat")
    add(
        "--output", "-o", type=Path, help=".npz or .mat (default: NAME_channel, in the same format)"
    )
    add(
        "--method",
        help="default: data-aided with --modulation; else soc-newton-music or sweep-nomp",
    )
    add(
        "--modulation",
        help="of the data, for data-aided: qpsk, 16qam..., or points such as 1,1j,-1,-1j",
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
    receiver.add_method_flags(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    from flexlib.recordings.blocks import SUFFIXES, read_blocks, write_channel
    from flexlib.support.atomic_files import writing

    file = options.file
    blocks = read_blocks(file, first_port=options.first_port, block_axis=options.block_axis)
    output = options.output or Path(f"{file.stem}_channel{file.suffix}")
    check_name("ending for --output", output.suffix.lower(), SUFFIXES)
    if output.exists() and output.samefile(file):
        raise ValueError(f"--output would overwrite the recording {file}. Choose another name.")
    array = _array(options)
    if max(max(block.ports) for block in blocks) == len(array) and not options.first_port:
        raise ValueError(
            f"{file} uses port {len(array)}, and ports run from 0 to {len(array) - 1}. If it "
            "counts from 1, add --first-port 1."
        )

    keywords = receiver.method_keywords(options)
    given = {"modulation": _modulation(options.modulation), "num_sources": options.sources}
    given["block_gains"] = _block_gains(options.block_gains)
    keywords |= {name: value for name, value in given.items() if value is not None}
    method = options.method or _default_method(blocks, keywords)
    gains = receiver.chain_gains(options, len(blocks[0].ports))
    blocks = _without_dc(blocks) if options.remove_dc else blocks
    calibrated = [map_samples(block, lambda samples: samples / gains) for block in blocks]
    estimate = estimate_channel(calibrated, receiver.steered(array, options), method, **keywords)
    with writing(output) as partial:
        write_channel(partial, output.suffix.lower(), estimate, array)

    num_ports, num_users = estimate.channel.shape
    print(f"{method}: {num_users} user(s) at {num_ports} ports, from {len(blocks)} block(s)")
    snapshots = sum(block.data.shape[-1] for block in blocks if block.data is not None)
    pilots = sum(block.pilots.shape[1] for block in blocks)
    print(
        f"read {file}: {len(blocks[0].ports)} RF chains, {pilots} pilots, {snapshots} data "
        "snapshots"
    )
    for user in range(num_users if estimate.angles_deg.size else 0):
        own = (
            x[estimate.users == user]
            for x in (estimate.angles_deg, estimate.elevations_deg)
            if x is not None
        )
        paths = ", ".join(
            " at elevation ".join(f"{x:.3f}°" for x in path) for path in zip(*own, strict=True)
        )
        print(f"user {user}: {paths or 'no path found, so its channel is zero'}")
    _print_findings(estimate)
    print(f"wrote {output}")


def _print_findings(estimate: ChannelEstimate) -> None:
    if estimate.frequency_offsets is not None and estimate.frequency_offsets.any():
        offsets = ", ".join(f"{offset:.3g}" for offset in estimate.frequency_offsets)
        print(f"frequency offsets: {offsets} cycles a symbol")
    if estimate.chain_gains is not None and (estimate.chain_gains != 1).any():
        print(f"chain gains: {', '.join(f'{gain:.3f}' for gain in estimate.chain_gains)}")
    if (gains := estimate.block_gains) is not None and (gains != 1).any():
        size_db, phase_deg = (20 * np.log10(np.abs(gains))).std(), np.angle(gains, deg=True).std()
        print(f"block gains: they vary by {size_db:.2f} dB and {phase_deg:.1f}° rms")
    if estimate.expected_nmse is not None and estimate.expected_nmse > 0:
        print(f"expected NMSE: {10 * np.log10(estimate.expected_nmse):.1f} dB")


def _without_dc(blocks: list[Block]) -> list[Block]:
    if blocks[0].data is None:
        raise ValueError("--remove-dc takes the mean of the data, and the file has none.")
    mean = np.hstack([block.data for block in blocks if block.data is not None]).mean(
        axis=1, keepdims=True
    )
    return [map_samples(block, lambda samples: samples - mean) for block in blocks]


def _modulation(text: str | None) -> Any:
    from flexlib.recordings.csv_samples import parse_complex

    points = [parse_complex(item) for item in (text or "").split(",")]
    return text if None in points else np.array(points)


def _block_gains(words: list[str] | None) -> Any:
    if not words:
        return None
    switches = {"auto": "auto", "true": True, "false": False}
    if (word := " ".join(words).lower()) in switches:
        return switches[word]
    return receiver.gains_of("--block-gains", words, "block_gains", as_table=True)


def _default_method(blocks: list[Block], keywords: dict[str, Any]) -> str:
    if "modulation" in keywords or ("block_gains" in keywords and blocks[0].data is None):
        return "data-aided"
    if "block_gains" in keywords:
        raise ValueError(
            "block gains are found by data-aided, which needs the data's --modulation. To use the "
            "pilots alone, add --method data-aided --option use_data=false."
        )
    return "soc-newton-music" if len(blocks) == 1 and blocks[0].data is not None else "sweep-nomp"


def _array(options: argparse.Namespace) -> Array:
    from flexlib.recordings.blocks import read_positions

    stored = read_positions(options.file)
    if (
        stored is not None
        and not options.positions
        and not options.grid
        and options.spacing is None
    ):
        options.positions = [
            ",".join(map(str, row)) for row in stored.reshape(len(stored), -1).tolist()
        ]
    is_given = options.positions or options.grid
    if not is_given and options.num_ports is None:
        raise ValueError(
            "the full array is unknown. Give --num-ports or --grid (and --spacing), or "
            "--positions, or a variable `positions` in the file."
        )
    indices = np.arange(0 if is_given else check_count("--num-ports", options.num_ports))
    array = receiver.build_array(options, indices)
    if options.num_ports not in (None, len(array)):
        raise ValueError(
            f"--num-ports is {options.num_ports}, but there are {len(array)} positions."
        )
    return array
