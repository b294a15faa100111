"""Interpolation under an angular spectrum that is learned from the pilots."""

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block, normalised
from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.directions import scattering_directions
from flexlib.fitting.levels import Known, power_and_noise
from flexlib.fitting.sector import FULL_RANGE
from flexlib.fitting.spectrum import MAX_ENTRIES, band_of
from flexlib.fitting.tables import sum_waves
from flexlib.support.batching import abs2
from flexlib.support.method import Method

# With this many samples of noise alone, its level is better left as they give it.
_ENOUGH_NOISE = 8


def sbl(
    blocks: list[Block], array: LinearArray, *, search_deg: tuple[float, float] = FULL_RANGE
) -> ChannelEstimate:
    blocks, scale = normalised(blocks)
    sums, spare = PortSums.of_pilots(blocks), spare_pilots(blocks)
    directions = scattering_directions(array.select(sums.ports), array, search_deg)
    if len(sums.ports) * len(directions) > MAX_ENTRIES:
        raise ValueError(
            f"sbl would weigh {len(directions):,} directions on {len(sums.ports):,} visited ports, "
            f"and the limit for their product is {MAX_ENTRIES:,}. Visit fewer ports, narrow "
            "search_deg, or check that positions are in wavelengths."
        )
    values, precision = sums.solve()
    channel = np.empty((len(scale), len(array), values.shape[2]), dtype=complex)
    for user in range(values.shape[2]):
        unit = precision[0, :, user].mean()
        band = band_of(array.coordinates[sums.ports], precision[0, :, user] / unit, directions)
        components, outside = band.split(values[..., user])
        known = Known(outside + spare.energy / unit, band.num_outside + spare.freedom)
        power, level = power_and_noise(abs2(components), band.strengths, known)
        is_unsure = len(sums.ports) - band.num_beams + spare.freedom < _ENOUGH_NOISE
        spectrum, level, _ = band.learn(components, known, power, level, is_unsure)
        gains = band.gains(components, spectrum, level)
        channel[..., user] = sum_waves(array.coordinates, directions, gains)
    return ChannelEstimate.without_paths(channel * scale[:, None, None], {})


METHOD = Method(
    name="sbl",
    summary="interpolation under an angular spectrum that is learned from the pilots",
    kind="channel",
    function=sbl,
    requires="pilots",
    uses_data=False,
    ports="even",
    cost=lambda work: work.num_users * (3e-3 + 6e-8 * work.num_visited**3),
)
