"""What `flexlib channel` prints."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate
from flexlib.cli import directions
from flexlib.frame.blocks import frequencies_of, is_wideband

if TYPE_CHECKING:
    from flexlib.io.recordings.blocks import BlockFileContents


def lines(
    method: str,
    contents: "BlockFileContents",
    estimate: ChannelEstimate,
    array: Array,
    north_deg: float | None,
    search_deg: Any,
) -> Iterator[str]:
    """Yield the report: what was read, each user's paths, the impairments and the forecast."""
    num_ports, num_senders = estimate.channel.shape
    has_two_ends = estimate.transmit_array is not None
    senders = f"{num_senders} transmit port(s)" if has_two_ends else f"{num_senders} user(s)"
    yield f"{method}: {senders} at {num_ports} ports, from {len(contents.blocks)} block(s)"
    yield f"read {contents.source}: {_describe_contents(contents)}"
    if has_two_ends:
        yield from _two_ended_path_lines(estimate)
    elif note := directions.upright_note(array):
        yield note
    if estimate.angles_deg.size and not has_two_ends:
        if array.dimensions == 3:
            yield f"{directions.describe_convention(array, north_deg, search_deg)}:"
        is_on_horizon = directions.is_on_horizon(array, search_deg)
        for user in range(num_senders):
            yield from _path_lines(estimate, user, north_deg, is_on_horizon)
        if note := directions.mirror_note(array, search_deg):
            yield note
    if contents.num_packets is not None and contents.num_packets > 1:
        yield "The packets were aligned, so delays count from the timing of the mean packet."
    yield from _impairment_lines(estimate)
    yield from _forecast_lines(estimate)


def _describe_contents(contents: "BlockFileContents") -> str:
    """Count the file's chains and symbols, or its antennas and packets; and its subcarriers."""
    blocks = contents.blocks
    num_chains = len(blocks[0].ports)
    if contents.num_packets is None:
        num_snapshots = sum(block.data.shape[-1] for block in blocks if block.data is not None)
        num_pilots = sum(block.pilots.shape[1] for block in blocks)
        counts = f"{num_chains} RF chains, {num_pilots} pilots, {num_snapshots} data snapshots"
    else:
        counts = f"{num_chains} antennas, {contents.num_packets} packet(s)"
    if not is_wideband(blocks):
        return counts
    used_mhz = frequencies_of(blocks) / 1e6
    return f"{counts}, {len(used_mhz)} subcarriers from {used_mhz[0]:.5g} to {used_mhz[-1]:.5g} MHz"


def _path_lines(
    estimate: ChannelEstimate, user: int, north_deg: float | None, is_on_horizon: bool
) -> Iterator[str]:
    """Yield one line with a user's directions; or with OFDM, a table with delays and levels."""
    is_users_path = estimate.users == user
    if not is_users_path.any():
        yield f"user {user}: no path found, so its channel is zero"
        return
    azimuths = directions.printed_azimuths(estimate.angles_deg, north_deg)
    labels = _direction_labels(
        azimuths, None if is_on_horizon else estimate.elevations_deg, is_users_path
    )
    if estimate.delays is None:
        yield f"user {user}: {', '.join(labels)}"
        return

    yield f"user {user}:"
    delays_ns = 1e9 * estimate.delays[is_users_path]
    amplitudes = np.abs(estimate.gains)
    levels_db = 20 * np.log10(amplitudes[is_users_path] / amplitudes.max())
    width = max(len(label) for label in labels)
    for label, delay_ns, level_db in zip(labels, delays_ns, levels_db, strict=True):
        yield f"  {label:>{width}} {delay_ns:z10.2f} ns {level_db:z6.1f} dB"


def _two_ended_path_lines(estimate: ChannelEstimate) -> Iterator[str]:
    """Yield a line for each path, with its direction at both ends and its level."""
    is_path = estimate.users == 0
    if estimate.departure_angles_deg is None or not is_path.any():
        yield "no path found"
        return
    departures = _direction_labels(
        estimate.departure_angles_deg, estimate.departure_elevations_deg, is_path
    )
    arrivals = _direction_labels(estimate.angles_deg, estimate.elevations_deg, is_path)
    amplitudes = np.abs(estimate.gains[is_path])
    levels_db = 20 * np.log10(amplitudes / amplitudes.max())
    for path in np.argsort(-amplitudes):
        route = f"departs at {departures[path]}, arrives at {arrivals[path]}"
        yield f"{levels_db[path]:z6.1f} dB: {route}"


def _direction_labels(
    azimuths_deg: np.ndarray, elevations_deg: np.ndarray | None, is_wanted: np.ndarray
) -> list[str]:
    """Write the directions of the paths that `is_wanted` flags, with any elevations."""
    labels = [f"{azimuth:z.3f}°" for azimuth in azimuths_deg[is_wanted]]
    if elevations_deg is None:
        return labels
    return [
        f"{label} at elevation {elevation:.3f}°"
        for label, elevation in zip(labels, elevations_deg[is_wanted], strict=True)
    ]


def _impairment_lines(estimate: ChannelEstimate) -> Iterator[str]:
    """Yield a line for each impairment of the radio that the method found."""
    if estimate.frequency_offsets is not None and estimate.frequency_offsets.any():
        offsets = ", ".join(f"{offset:.3g}" for offset in estimate.frequency_offsets)
        yield f"frequency offsets: {offsets} cycles a symbol"
    if estimate.chain_gains is not None and (estimate.chain_gains != 1).any():
        gains = ", ".join(f"{gain:.3f}" for gain in estimate.chain_gains)
        yield f"chain gains: {gains}"
    if estimate.block_gains is not None and (estimate.block_gains != 1).any():
        levels_db = 20 * np.log10(np.abs(estimate.block_gains))
        phases_deg = np.angle(estimate.block_gains, deg=True)
        yield f"block gains: they vary by {levels_db.std():.2f} dB and {phases_deg.std():.1f}° rms"
    if estimate.block_delays is not None and estimate.block_delays.any():
        for user, delays_ns in enumerate(1e9 * estimate.block_delays.T):
            delays = ", ".join(f"{delay_ns:z.2f}" for delay_ns in delays_ns)
            yield f"block delays of user {user}: {delays} ns"


def _forecast_lines(estimate: ChannelEstimate) -> Iterator[str]:
    """Yield the expected NMSE, and the effects that it leaves out."""
    if estimate.expected_nmse is not None and estimate.expected_nmse > 0:
        yield f"expected NMSE: {10 * np.log10(estimate.expected_nmse):.1f} dB"
    effects = [] if estimate.unchecked is None else str(estimate.unchecked).split()
    if effects:
        names = ", ".join(effect.replace("_", " ") for effect in effects)
        yield f"unchecked: {names}. This frame cannot show them, so the forecast assumes none."
