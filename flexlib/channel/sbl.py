"""Interpolation under an angular spectrum that is learned from the pilots."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.blocks import Block, normalised
from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.channel.pilot_checks import NOT_A_FIELD, TOO_FEW_PORTS, is_scrambled, pilot_doubts
from flexlib.channel.result import ChannelEstimate, relative_error, rescaled_power
from flexlib.fitting.directions import scattering_directions
from flexlib.fitting.levels import Known, power_and_noise
from flexlib.fitting.sector import FULL_RANGE
from flexlib.fitting.spectrum import MAX_ENTRIES, band_of
from flexlib.fitting.tables import sum_waves
from flexlib.fitting.visited import sampled_ports
from flexlib.support.batching import abs2
from flexlib.support.doubts import list_doubts
from flexlib.support.method import Method

# With this many samples of noise alone, its level is better left as they give it.
_ENOUGH_NOISE = 8
# More than this times the noise, outside the band of dense ports, is no field of waves.
_FAR_OUTSIDE = 4
# Ports that would miss this share of isotropic scattering need a spectrum that is sparse. One that
# takes this share of their freedom has only followed the data.
_LOST, _FULL = 0.3, 0.7


def sbl(blocks: list[Block], array: Array, *, search_deg: Any = FULL_RANGE) -> ChannelEstimate:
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
    errors, noises = np.empty((2, len(scale), values.shape[2]))
    is_odd, sampled = np.zeros(len(scale), dtype=bool), array.coordinates[sampled_ports(array)]
    is_lost = is_odd.copy()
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
        errors[:, user] = band.learned_errors(spectrum, level, sampled)
        noises[:, user] = level * unit
        if band.errors(band.flat(np.ones(1)), np.full(1, 1e-3), sampled)[0] > _LOST:
            is_lost |= band.freedom(spectrum, level) > _FULL * len(sums.ports)
        if spare.freedom:
            noise = spare.energy / spare.freedom / unit
            strongest = abs2(components @ band.atoms.conj()).max(axis=1) / len(sums.ports) ** 2
            is_odd |= is_scrambled(
                values[..., user], abs2(values[..., user]).mean(axis=1) - strongest, noise
            )
            is_odd |= (
                outside
                > band.num_outside * (noise * _FAR_OUTSIDE + 0.03 * power) + 1e-9 + 10 * noise
            )
    return ChannelEstimate.without_paths(
        channel * scale[:, None, None],
        {},
        expected_nmse=relative_error(errors, channel),
        noise_variance=rescaled_power(noises.mean(axis=1), scale),
        warnings=list_doubts(
            len(scale),
            pilot_doubts(blocks) | {NOT_A_FIELD: is_odd, TOO_FEW_PORTS: is_lost & ~is_odd},
        ),
    )


METHOD = Method(
    name="sbl",
    summary="interpolation under an angular spectrum that is learned from the pilots",
    kind="channel",
    function=sbl,
    requires="pilots",
    uses_data=False,
    forecasts=True,
    ports="even",
    cost=lambda work: work.num_users * (3e-3 + 6e-8 * work.num_visited**3),
)
