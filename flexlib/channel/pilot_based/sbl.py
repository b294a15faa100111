"""Interpolation under an angular spectrum that is learned from the pilots."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.domains import scattering_directions
from flexlib.arrays.geometry import Array
from flexlib.channel.field_checks import field_doubts
from flexlib.channel.pilot_based.misfit import raise_if_rough
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.band import MAX_ENTRIES
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.levels import Known, power_and_noise
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.selection import diffuse_field
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2, slices
from flexlib.support.method import Method

_VALUES_PER_PASS = 2**19


def sbl(blocks: list[Block], array: Array, *, search_deg: Any = None) -> ChannelEstimate:
    """Sparse Bayesian learning: the posterior mean under a covariance that is fitted to the pilots.

    For the least-squares estimate z of a user at the visited ports, with the noise variance v, ::

        h = R[:, visited] · (R[visited, visited] + v·I)⁻¹ · z,    R = Σ_g λ_g·a_g·a_gᴴ + ω·I.

    The powers λ of the directions and the white power ω are learned as in `data-aided`. For OFDM, R
    is multiplied by the covariance of a power-delay profile, which is learned with them.

    What no wave explains is smoothed away like noise, and counts as an error in the forecast. With
    no spare pilots, on ports half a wavelength apart, the noise cannot be told from the channel,
    and the forecast is unreliable.

    References
    ----------
    Tipping, J. Mach. Learn. Res. 1, 2001. Wipf and Rao, IEEE Trans. Signal Process. 52(8), 2004.
    """
    heard = Observations(blocks)
    spare, count = heard.spare, len(heard.scale)
    visited = VisitedPorts(array, heard.ports, search_deg, 1, heard.modes)
    num_directions = len(scattering_directions(visited.subarray, array, search_deg))
    if len(heard.ports) * num_directions > MAX_ENTRIES:
        raise ValueError(
            f"sbl would weigh {num_directions:,} directions on {len(heard.ports):,} visited ports, "
            f"and the limit for their product is {MAX_ENTRIES:,}. Visit fewer ports, narrow "
            "search_deg, or check that positions are in wavelengths."
        )
    values, (channel, variances) = heard.values, heard.for_results(len(array))
    noises, strong = np.zeros(count), np.empty_like(values)
    models = np.empty((count, heard.num_users), dtype=object)
    doubts: dict[str, np.ndarray] = {}
    for user, own in enumerate(heard.precision[0].T):
        model = FieldModel(visited, heard.ports, own / own.mean(), {})
        for part in slices(count, _VALUES_PER_PASS // max(len(array), num_directions)):
            seen = _measured(
                model, values[part, :, user], Known(spare.energy[part] / own.mean(), spare.dof)
            )
            field = diffuse_field(model, seen, learns_noise=not spare.dof)
            # From pilots alone, a white part may as well be the radio's. So it is smoothed away
            # like noise, and counts as an error. With no spare pilot it is the noise.
            smooth, level = replace(field, white=0 * field.white), seen.noise + field.white
            fitted = FittedField.of_one_hypothesis(model, replace(seen, noise=level), smooth)
            mean, variance = fitted.at_all_ports()
            models[part, user] = fitted.user_models(heard.scale[part])
            # A spectrum takes up much of the blocks' gains, so only its strong part can show them.
            floor = level + SETTINGS.strong_spectrum * abs2(seen.values).mean(axis=1)
            coarse = Posterior(model, smooth, replace(seen, noise=floor))
            strong[part, :, user] = coarse.fitted
            if not spare.dof:
                field, seen = smooth, replace(seen, noise=level)
            channel[part, :, user], variances[part, :, user] = mean, variance + field.white[:, None]
            noises[part] += seen.noise * own.mean() / values.shape[2]
            for message, applies in field_doubts(
                model, field, seen, variances[part, :, user]
            ).items():
                doubts.setdefault(message, np.zeros(count, dtype=bool))[part] |= applies
    doubts |= heard.block_gain_doubts(strong, noises, spare.dof or len(heard.ports))
    variances = raise_if_rough(heard, array, channel, variances)
    fields = heard.fields(channel, variances, noises, doubts)
    return ChannelEstimate.without_paths(seconds={}, models=models, **fields)


def _measured(model: FieldModel, values: np.ndarray, spare: Known) -> Measurement:
    """Without spare pilots, the noise is what isotropic scattering leaves."""
    if spare.dof:
        return Measurement(values, spare.energy / spare.dof + SETTINGS.noise_floor, spare.dof)
    band = model.band
    components, outside = band.split(values)
    noise = power_and_noise(abs2(components), band.strengths, Known(outside, band.num_outside))[1]
    return Measurement(values, noise + SETTINGS.noise_floor, len(model.ports))


METHOD = Method(
    name="sbl",
    summary="interpolation under an angular spectrum that is learned from the pilots",
    kind="channel",
    function=sbl,
    requires="pilots",
    uses_data=False,
    wideband=True,
    forecasts=True,
    ports="even",
    cost=lambda work: work.num_users * (3e-3 + 6e-8 * work.num_visited**3),
)
