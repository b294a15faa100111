"""What `flexlib channel` prints."""

from typing import TYPE_CHECKING, Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate
from flexlib.cli import directions
from flexlib.frame.blocks import frequencies_of, is_wideband

if TYPE_CHECKING:
    from flexlib.io.recordings.blocks import Contents


def print_report(
    method: str,
    contents: "Contents",
    estimate: ChannelEstimate,
    array: Array,
    north: float | None,
    search_deg: Any,
) -> None:
    num_ports, num_users = estimate.channel.shape
    count = len(contents.blocks)
    print(f"{method}: {num_users} user(s) at {num_ports} ports, from {count} block(s)")
    print(f"read {contents.source}: {_describe(contents)}")
    if note := directions.upright_note(array):
        print(note)
    if estimate.angles_deg.size:
        if array.dimensions == 3:
            print(f"{directions.convention(array, north, search_deg)}:")
        for user in range(num_users):
            paths = _paths(estimate, user, north, directions.is_on_horizon(array, search_deg))
            print(f"user {user}:{paths or ' no path found, so its channel is zero'}")
        if note := directions.mirror_note(array, search_deg):
            print(note)
    if (contents.num_packets or 0) > 1:
        print("The packets were aligned, so delays count from the timing of the mean packet.")
    _print_findings(estimate)


def _describe(contents: "Contents") -> str:
    blocks, size = contents.blocks, len(contents.blocks[0].ports)
    if contents.num_packets is None:
        snapshots = sum(block.data.shape[-1] for block in blocks if block.data is not None)
        pilots = sum(block.pilots.shape[1] for block in blocks)
        text = f"{size} RF chains, {pilots} pilots, {snapshots} data snapshots"
    else:
        text = f"{size} antennas, {contents.num_packets} packet(s)"
    if not is_wideband(blocks):
        return text
    used = frequencies_of(blocks) / 1e6
    return f"{text}, {len(used)} subcarriers from {used[0]:.5g} to {used[-1]:.5g} MHz"


def _paths(estimate: ChannelEstimate, user: int, north: float | None, is_on_horizon: bool) -> str:
    is_own = estimate.users == user
    columns = [directions.as_printed(estimate.angles_deg[is_own], north)]
    if estimate.elevations_deg is not None and not is_on_horizon:
        columns.append(estimate.elevations_deg[is_own])
    texts = [
        " at elevation ".join(f"{x:.3f}°" for x in path) for path in zip(*columns, strict=True)
    ]
    if not texts or estimate.delays is None:
        return ",".join(f" {text}" for text in texts)
    levels = 20 * np.log10(np.abs(estimate.gains[is_own]) / np.abs(estimate.gains).max())
    width = max(map(len, texts))
    return "".join(
        f"\n  {text:>{width}} {1e9 * delay:z10.2f} ns {level:z6.1f} dB"
        for text, delay, level in zip(texts, estimate.delays[is_own], levels, strict=True)
    )


def _print_findings(estimate: ChannelEstimate) -> None:
    if estimate.frequency_offsets is not None and estimate.frequency_offsets.any():
        offsets = ", ".join(f"{offset:.3g}" for offset in estimate.frequency_offsets)
        print(f"frequency offsets: {offsets} cycles a symbol")
    if estimate.chain_gains is not None and (estimate.chain_gains != 1).any():
        print(f"chain gains: {', '.join(f'{gain:.3f}' for gain in estimate.chain_gains)}")
    if (gains := estimate.block_gains) is not None and (gains != 1).any():
        size_db, phase_deg = (20 * np.log10(np.abs(gains))).std(), np.angle(gains, deg=True).std()
        print(f"block gains: they vary by {size_db:.2f} dB and {phase_deg:.1f}° rms")
    if estimate.block_delays is not None and estimate.block_delays.any():
        for user, delays in enumerate(1e9 * estimate.block_delays.T):
            print(f"block delays of user {user}: {', '.join(f'{x:z.2f}' for x in delays)} ns")
    if estimate.expected_nmse is not None and estimate.expected_nmse > 0:
        print(f"expected NMSE: {10 * np.log10(estimate.expected_nmse):.1f} dB")
    if estimate.unchecked is not None and (effects := str(estimate.unchecked).split()):
        names = ", ".join(effect.replace("_", " ") for effect in effects)
        print(f"unchecked: {names}. This frame cannot show them, so the forecast assumes none.")
