"""Interpolation under an angular spectrum that is learned from the pilots."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.domains import scattering_directions
from flexlib.arrays.geometry import Array
from flexlib.channel.field_checks import field_warnings
from flexlib.channel.fitted_model import FittedModel
from flexlib.channel.pilot_based.doppler_choice import choose_dopplers, shifts_to_try
from flexlib.channel.pilot_based.misfit import variances_if_rough
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.recall import recall
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.doppler import check_spread
from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.levels import NoiseSamples, power_and_noise
from flexlib.fitting.memory import FinelyGriddedPorts
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.selection import diffuse_field, remembered_field
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.spectrum import Remembered
from flexlib.fitting.subspace import MAX_ENTRIES
from flexlib.fitting.visited import VisitedPorts
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2, group_rows, join_trials, slices, take, with_rows
from flexlib.support.method import Method

# Trials times ports or directions in one pass, which bounds the memory.
_VALUES_PER_PASS = 2**19
# Without spare pilots, the first guess of the noise may be mostly signal. These shares are tried.
_NOISE_SHARES = (1, 0.1, 0.01, 0.001)
# A remembered spectrum must lead by so many nats. A learned one's evidence holds penalties in
# favour of paths, which do not compete here.
_MEMORY_MARGIN = 8


class _SpectrumFit(NamedTuple):
    """One user's learned spectrum in S trials, and what follows from it.

    Attributes
    ----------
    field : FittedField
        The fitted model, which the result keeps.
    channel, variances, field_variances : ndarray, shape (S, N·targets)
        The estimate, its mean squared error, and the part of that which the `field` gives.
    strong_part : ndarray, shape (S, n)
        The fit of the user's values by the strong part of the spectrum alone.
    noise : ndarray, shape (S,)
        The noise variance of those values.
    warning_flags : dict
        The trials (S,) that each warning applies to.
    """

    field: FittedField
    channel: np.ndarray
    variances: np.ndarray
    field_variances: np.ndarray
    strong_part: np.ndarray
    noise: np.ndarray
    warning_flags: dict[str, np.ndarray]


def sbl(
    blocks: list[Block],
    array: Array,
    *,
    search_deg: Any = None,
    prior: ChannelEstimate | None = None,
    doppler: bool | float | str = False,
) -> ChannelEstimate:
    """Sparse Bayesian learning: the posterior mean under a covariance that is fitted to the pilots.

    For the least-squares estimate z of a user at the visited ports, with the noise variance v, ::

        h = R[:, visited] · (R[visited, visited] + v·I)⁻¹ · z,    R = Σ_g λ_g·a_g·a_gᴴ + ω·I.

    The powers λ of the directions and the white power ω are learned as in `data-aided`. For OFDM, R
    is multiplied by the covariance of a power-delay profile, which is learned with them. With a
    `prior`, the spectrum of the earlier frames is taken where it has the higher evidence.

    What no wave explains is smoothed away like noise, and counts as an error in the forecast. With
    no spare pilots or revisits, on ports half a wavelength apart, the noise cannot be told from the
    channel, and the forecast is unreliable.

    Parameters
    ----------
    doppler : float, bool or "auto"
        The largest Doppler shift, in cycles a symbol. z then has a value for each visit of a port,
        and λ a power for each direction and shift. "auto" chooses it for each user as `lmmse` does,
        and True rules out 0. Both may take the gains of blocks or ports for motion.

    References
    ----------
    Tipping, J. Mach. Learn. Res. 1, 2001. Wipf and Rao, IEEE Trans. Signal Process. 52(8), 2004.
    """
    spread = check_spread(doppler)
    is_auto = isinstance(doppler, str)
    if not doppler or (is_auto and blocks[0].pilot_times is None):
        return _estimate(blocks, array, search_deg, prior, spreads=None)

    spreads = np.full((len(blocks[0].received_pilots), len(blocks[0].pilots)), spread)
    if not spread:
        spreads = _likeliest_spreads(Observations(blocks, by_visit=True), array, not is_auto)
    # Trials without motion are fitted port by port, which shows the noise and any misfit better.
    groups = group_rows(spreads.max(axis=1, keepdims=True) > 0)
    estimates = [
        _estimate(
            [block[trials] for block in blocks],
            array,
            search_deg,
            None if prior is None else take(prior, trials),
            spreads[trials],
        )
        for trials in groups
    ]
    return take(join_trials(estimates), np.concatenate(groups).argsort())


def _estimate(
    blocks: list[Block],
    array: Array,
    search_deg: Any,
    prior: ChannelEstimate | None,
    spreads: np.ndarray | None,
) -> ChannelEstimate:
    """Fit each user under the Doppler `spreads` (B, U), which are None if it cannot move."""
    is_moving = spreads is not None and bool(spreads.any())
    observations = Observations(blocks, by_visit=is_moving)
    ports_type = VisitedPorts if prior is None else FinelyGriddedPorts
    visited = ports_type(array, np.unique(observations.ports), search_deg, 1, observations.modes)
    centre, span = (0.0, np.inf) if spreads is None else _centre_and_span(blocks)
    num_trials, _, num_users = observations.values.shape
    shifts = np.zeros((num_trials, num_users)) if spreads is None else spreads
    spare = observations.spare

    channel, variances = observations.empty_estimate(len(array))
    strong_part = np.empty_like(observations.values)
    noise = np.zeros(num_trials)
    fits = []
    warning_flags: dict[str, np.ndarray] = {}
    for user, precision in enumerate(observations.precision[0].T):
        mean_precision = precision.mean()
        weights = precision / mean_precision
        times = observations.times[:, user] - centre if is_moving else 0.0
        still_model = FieldModel(visited, observations.ports, weights, {}, times, now=-centre)
        if not user:  # All users have the same grid.
            memory, remembered = recall(prior, still_model)
        for model, trials in _passes(still_model, shifts[:, user]):
            user_spare = NoiseSamples(spare.energy[trials] / mean_precision, spare.dof)
            of_user = remembered and take(remembered, np.s_[trials, user])
            fit = _fit_spectrum(model, observations.values[trials, :, user], user_spare, of_user)
            channel[trials, :, user] = fit.channel
            variances[trials, :, user] = fit.variances
            strong_part[trials, :, user] = fit.strong_part
            noise[trials] += fit.noise * mean_precision / num_users
            fits.append((trials, user, fit))
            for message, applies in fit.warning_flags.items():
                flags = warning_flags.setdefault(message, np.zeros(num_trials, dtype=bool))
                flags[trials] |= applies

    noise_dof = spare.dof or len(observations.ports)
    warning_flags |= observations.block_gain_warnings(strong_part, noise, noise_dof)
    for shift in np.unique(shifts).tolist():
        raised = variances_if_rough(observations, array, channel, variances, shift)
        variances = np.where(shifts[:, None] == shift, raised, variances)
    variances += observations.gap_errors
    models = np.empty((num_trials, num_users), dtype=object)
    for trials, user, fit in fits:
        added = variances[trials, :, user] - fit.field_variances
        still_span = np.inf if fit.field.model.spread else span
        factors = observations.scale[trials]
        models[trials, user] = FittedModel.of(fit.field, factors, added, span=still_span).users
    fields = observations.result_fields(channel, variances, noise, warning_flags, shrunk=True)
    return ChannelEstimate.without_paths(
        seconds={},
        model=FittedModel(models),
        memory=memory,
        doppler_spreads=spreads,
        **fields,
    )


def _centre_and_span(blocks: list[Block]) -> tuple[float, float]:
    """Return the middle and the length of the time in which the pilots were sent."""
    times = np.concatenate([np.asarray(block.pilot_times) for block in blocks])
    return (times.min() + times.max()) / 2, np.ptp(times) + 1


def _likeliest_spreads(observations: Observations, array: Array, must_move: bool) -> np.ndarray:
    """Return the Doppler spread (B, U) that has the most evidence under isotropic scattering."""
    shifts = shifts_to_try(observations.times, most_cycles=SETTINGS.spread_cycles[1])
    if must_move and len(shifts) > 1:
        shifts = shifts[1:]
    spreads = np.empty((observations.num_trials, observations.num_users))
    choices = choose_dopplers(observations, array, None, shifts, observations.known_noise)
    for user, groups in enumerate(choices):
        for group in groups:
            spreads[group.trials, user] = group.doppler
    return spreads


def _passes(still: FieldModel, spreads: np.ndarray) -> Iterator[tuple[FieldModel, np.ndarray]]:
    """Yield the model of each of the `spreads` (B,), with as many of its trials as fit a pass."""
    for spread in np.unique(spreads).tolist():
        model = replace(still, spread=spread) if spread else still
        values_per_trial = max(len(model.visited.array), _checked_num_waves(model))
        trials = np.flatnonzero(spreads == spread)
        for piece in slices(len(trials), _VALUES_PER_PASS // values_per_trial):
            yield model, trials[piece]


def _checked_num_waves(model: FieldModel) -> int:
    """Count the waves of the spectrum, and refuse more than can be weighed on these ports."""
    visited = model.visited
    num_directions = len(scattering_directions(visited.subarray, visited.array, visited.search_deg))
    num_shifts = len(model.dopplers)
    num_visits = len(model.ports)
    if num_visits * num_directions * num_shifts > MAX_ENTRIES:
        shifts = f" at {num_shifts:,} shifts of `doppler`" if model.spread else ""
        raise ValueError(
            f"sbl would weigh {num_directions:,} directions{shifts} on {num_visits:,} visited "
            f"ports, and the limit for their product is {MAX_ENTRIES:,}. Visit fewer ports, narrow "
            "`search_deg`, or check that positions are in wavelengths."
        )
    return num_directions * num_shifts


def _fit_spectrum(
    model: FieldModel, values: np.ndarray, spare: NoiseSamples, remembered: Remembered | None
) -> _SpectrumFit:
    """Learn λ and ω from a user's `values` z (S, n), and interpolate under that spectrum."""
    measurement = _with_first_noise(model, values, spare)
    field = diffuse_field(model, measurement, learns_noise=not spare.dof)
    # A moving field may be too large for the grid on which the spectrum was remembered.
    if remembered is not None and remembered.spectrum.shape[1] == len(model.directions):
        for share in (1,) if spare.dof else _NOISE_SHARES:
            recalled = _recalled_field(model, measurement, remembered, share)
            wins = recalled.evidence > field.evidence + _MEMORY_MARGIN * ~field.is_remembered
            field = with_rows(field, wins, take(recalled, wins))

    # From pilots alone, the white part ω may as well be the radio's. So it is smoothed away like
    # noise, and counts as an error.
    smooth_field = replace(field, white=0 * field.white)
    white_as_noise = replace(measurement, noise=measurement.noise + field.white)
    fitted_field = FittedField.of_one_hypothesis(model, white_as_noise, smooth_field)
    channel, posterior_variances = fitted_field.at_all_ports()
    strong_part = _strong_part(model, smooth_field, white_as_noise)

    if not spare.dof:  # Then nothing tells ω from the noise, so it is noise and no error.
        field = smooth_field
        measurement = white_as_noise
    variances = posterior_variances + field.white[:, None]
    warning_flags = field_warnings(model, field, measurement, variances)
    return _SpectrumFit(
        fitted_field,
        channel,
        variances,
        posterior_variances,
        strong_part,
        measurement.noise,
        warning_flags,
    )


def _recalled_field(
    model: FieldModel, measurement: Measurement, remembered: Remembered, noise_share: float
) -> Field:
    """Return the `remembered` spectrum's hypothesis, if the noise is only a share of the assumed.

    Its white power and its evidence refer to the assumed noise, as those of a learned one do.
    """
    noise = noise_share * measurement.noise
    field = remembered_field(model, replace(measurement, noise=noise), remembered)
    return replace(
        field,
        white=field.white + (noise - measurement.noise),
        evidence=field.evidence - len(model.weights) * np.log(noise_share),
    )


def _with_first_noise(model: FieldModel, values: np.ndarray, spare: NoiseSamples) -> Measurement:
    """Pair the `values` (S, n) with the noise of the `spare` pilots.

    Without any, the noise is what isotropic scattering leaves of the values.
    """
    if spare.dof:
        return Measurement(values, spare.energy / spare.dof + SETTINGS.noise_floor, spare.dof)
    band = model.subspace
    components, energy_outside = band.split(values)
    outside = NoiseSamples(energy_outside, band.num_outside)
    _, noise = power_and_noise(abs2(components), band.strengths, outside)
    return Measurement(values, noise + SETTINGS.noise_floor, len(model.ports))


def _strong_part(model: FieldModel, field: Field, measurement: Measurement) -> np.ndarray:
    """Fit the measured values (S, n) as if in more noise, which drowns the weak directions.

    A whole spectrum takes up much of the blocks' gains, so only its strong part can show them.
    """
    power = abs2(measurement.values).mean(axis=1)
    raised_noise = measurement.noise + SETTINGS.strong_spectrum * power
    return Posterior(model, field, replace(measurement, noise=raised_noise)).fitted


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
    cost=lambda work: work.num_users * (5e-3 + 8e-5 * work.num_ports + 6e-8 * work.num_visited**3),
)
