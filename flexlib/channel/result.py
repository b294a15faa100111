"""What channel estimators return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.subcarriers import Subcarriers, check_frequencies, interpolation
from flexlib.doa.result import DoaEstimate
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import ModelWarning, coded, warn

# The truth is taken to have at least this share of an estimate's power, however large its error.
_LEAST_TRUE_POWER = 0.1


class KnotNeighbours(NamedTuple):
    """The indices of the knots `below` and `above` each of F frequencies.

    A frequency lies this `fraction` of the way from the first to the second. All are (F,).
    """

    below: np.ndarray
    above: np.ndarray
    fraction: np.ndarray


def neighbouring_knots(knots: np.ndarray, frequencies: np.ndarray) -> KnotNeighbours:
    """Place `frequencies` between ascending `knots`. Beyond those, both neighbours are the end."""
    indices = np.interp(frequencies, knots, np.arange(len(knots)))
    return KnotNeighbours(np.floor(indices).astype(int), np.ceil(indices).astype(int), indices % 1)


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """A channel's `values` (..., R, N, U) at ascending `frequencies` (..., R), padded with NaN.

    Between them it holds the delays of the `window` (..., 2), in seconds. Where that is NaN, it is
    linear between them, and constant beyond them.
    """

    frequencies: np.ndarray
    values: np.ndarray
    window: np.ndarray

    @classmethod
    def linear(cls, frequencies: np.ndarray, values: np.ndarray) -> "FrequencyResponse":
        """Join `values` (..., R, N, U) by straight lines. All trials share the `frequencies`."""
        trials_shape = values.shape[:-3]
        knots = np.broadcast_to(frequencies, (*trials_shape, len(frequencies)))
        return cls(knots, values, window=np.full((*trials_shape, 2), np.nan))

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """Interpolate the channel (..., F, N, U) at F `frequencies`."""
        trials_shape = self.window.shape[:-1]
        channel = np.empty((*trials_shape, len(frequencies), *self.values.shape[-2:]), complex)
        for trial in np.ndindex(trials_shape):
            is_padding = np.isnan(self.frequencies[trial])
            knots = self.frequencies[trial][~is_padding]
            values = self.values[trial][: len(knots)]
            window = self.window[trial]
            if np.isnan(window).any():
                below, above, fraction = neighbouring_knots(knots, frequencies)
                fraction = fraction[:, None, None]
                channel[trial] = (1 - fraction) * values[below] + fraction * values[above]
            else:
                channel[trial] = np.tensordot(interpolation(knots, frequencies, window), values, 1)
        return channel

    def at_carrier(self) -> np.ndarray:
        """Interpolate the channel (..., N, U) at frequency 0."""
        return self.at(np.zeros(1))[..., 0, :, :]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The model that an estimate keeps. `users` (..., U) holds a `UserModel` for each user."""

    users: np.ndarray


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """The result of `estimate_channel`.

    Attributes
    ----------
    channel : ndarray, shape (..., N, U)
        At every port of the array, with users in the order of the pilots' rows. For OFDM, at
        frequency 0; `at` gives it at others.
    angles_deg : ndarray, shape (..., P)
        The paths of all users, ascending and padded with NaN. P is 0 without a path model.
    gains : ndarray, shape (..., P)
        Each path's complex gain at position 0; 0 for padding.
    users : ndarray, shape (..., P)
        The user who owns each path; -1 for padding.
    seconds : dict
        CPU time of each stage, for all trials together.
    doa : DoaEstimate or None
        The blind sensing stage, for methods that have one.
    expected_nmse : ndarray, shape (...), or None
        The method's own forecast of its NMSE, linear. With chain or block gains, of the aligned
        NMSE.
    noise_variance : ndarray, shape (...), or None
        Of one received sample, as the method estimated it.
    frequency_offsets, chain_gains : ndarray, shapes (..., U) and (..., M), or None
        What `data-aided` found: in cycles a symbol, and with a mean of 1. They are exactly 0 and 1
        where it found none.
    distances, dopplers : ndarray, shape (..., P), or None
        Each path's distance in wavelengths from the centre of the visited ports, infinite for a
        plane wave; and its Doppler shift in cycles a symbol, beyond its user's offset.
    warnings : ndarray of str, shape (...), or None
        Each trial's warnings, one a line, with its code at the end. They are issued too.
    elevations_deg : ndarray, shape (..., P), or None
        Off a line, where `angles_deg` are the azimuths.
    converged : ndarray of bool, shape (...), or None
        For `data-aided`: False where it stopped at `max_iterations` while still moving.
    port_variances : ndarray, shape (..., N, U), or None
        The expected squared error of each entry of `channel`, from the methods that forecast.
    block_gains : ndarray, shape (..., blocks, U), or None
        What `data-aided` found each user's channel multiplied by in each block. Their logarithms
        have a mean of 0, and they are exactly 1 where it found none.
    delays : ndarray, shape (..., P), or None
        For OFDM: each path's delay in seconds. Its gain is that at frequency 0.
    unchecked : ndarray of str, shape (...), or None
        For `data-aided`: the effects that a trial's frame could not show, one option's name a line,
        such as "chain_gains". The forecast takes them to be absent. This is no warning, since the
        frame may well be sound.
    block_delays : ndarray, shape (..., blocks, U), or None
        For OFDM: each block's timing error in seconds, as `data-aided` found it, with a mean of 0.
    response, band : FrequencyResponse and ndarray, shape (..., 2), or None
        For OFDM: what `at` reads, and the frequencies between which it holds. `expected_nmse` and
        `port_variances` are then means over the subcarriers; from `data-aided`, over each
        user's own.
    model : FittedModel or None
        For `data-aided` and `sbl`: the fitted field from which each user's channel was read. These
        objects are flexlib's own, and may change between releases.
    """

    channel: np.ndarray
    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    seconds: dict[str, float]
    doa: DoaEstimate | None = None
    expected_nmse: np.ndarray | None = None
    noise_variance: np.ndarray | None = None
    frequency_offsets: np.ndarray | None = None
    chain_gains: np.ndarray | None = None
    distances: np.ndarray | None = None
    dopplers: np.ndarray | None = None
    warnings: np.ndarray | None = None
    elevations_deg: np.ndarray | None = None
    converged: np.ndarray | None = None
    port_variances: np.ndarray | None = None
    block_gains: np.ndarray | None = None
    delays: np.ndarray | None = None
    block_delays: np.ndarray | None = None
    response: FrequencyResponse | None = None
    band: np.ndarray | None = None
    unchecked: np.ndarray | None = None
    model: FittedModel | None = None

    def at(self, frequencies: ArrayLike) -> np.ndarray:
        """Return the channel (..., F, N, U) at F `frequencies`, in Hz from the carrier.

        A narrowband estimate is the same at all of them. Beyond the `band` there is a warning.
        """
        wanted = check_frequencies(frequencies)
        if self.response is None:  # One frequency shows no delays, so there is none to read.
            return np.repeat(self.channel[..., None, :, :], len(wanted), axis=-3)
        if self.band is not None:
            _warn_if_out_of_band(wanted, self.band)
        return self.response.at(wanted)

    @classmethod
    def without_paths(
        cls, channel: np.ndarray, seconds: dict[str, float], **more: Any
    ) -> "ChannelEstimate":
        """Return the estimate of a method that has no path model, with any `more` attributes."""
        no_paths = np.zeros((*channel.shape[:-2], 0))
        return cls(
            channel=channel,
            angles_deg=no_paths,
            gains=no_paths.astype(complex),
            users=no_paths.astype(int),
            seconds=seconds,
            **more,
        )


def _warn_if_out_of_band(frequencies: np.ndarray, band: np.ndarray) -> None:
    """Warn if one of the `frequencies` lies outside the `band` (..., 2) of any trial."""
    low = band[..., 0].max()
    high = band[..., 1].min()
    outside = frequencies[(frequencies < low) | (frequencies > high)]
    if outside.size:
        message = coded(
            "out-of-band",
            f"the estimate holds from {low:g} to {high:g} Hz, and means nothing at "
            f"{outside[0]:g} Hz. Ask only for the band that the blocks cover.",
        )
        warn(message, ModelWarning)


def rescaled_power(power: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return ``power · scale²``, silently even where a float cannot hold it."""
    with np.errstate(over="ignore", under="ignore"):
        return power * scale**2


def channel_fields(
    subcarriers: Subcarriers,
    channel: np.ndarray,
    variances: np.ndarray,
    factors: np.ndarray,
    shrunk: bool = True,
    coverage: np.ndarray | float = 1.0,
) -> dict[str, Any]:
    """Return the fields of a `ChannelEstimate` that hold its channel and its forecast.

    `channel` and its `variances` are (B, N·targets, U). `factors` (B, 1, U or 1) bring the channel
    to the scale of the samples. The forecast counts each user only as far as its `coverage`
    (targets, U) says that it was seen. A posterior mean is `shrunk`, and least squares is not.
    """
    num_trials, _, num_users = channel.shape
    num_targets = len(subcarriers.targets)
    by_target = (num_trials, -1, num_targets, num_users)

    # Take the means over each user's part of the band.
    band_shares = subcarriers.target_weights[:, None] / num_targets * coverage
    user_shares = band_shares.sum(axis=0)
    target_weights = band_shares / user_shares
    port_powers = (target_weights * abs2(channel).reshape(by_target)).sum(axis=2)
    port_variances = (target_weights * variances.reshape(by_target)).sum(axis=2)

    # Only the factors' ratios weigh the users, since their squares may overflow.
    amplitudes = np.abs(factors)
    user_weights = (amplitudes / amplitudes.max(axis=2, keepdims=True)) ** 2 * user_shares
    error = (port_variances * user_weights).mean(axis=1).sum(axis=1)
    power = (port_powers * user_weights).mean(axis=1).sum(axis=1)
    fields = {
        "channel": channel * factors,
        "expected_nmse": _relative_error(error, power, shrunk),
        "port_variances": rescaled_power(port_variances, amplitudes),
    }
    # One frequency shows no delays, so its estimate has no response and no band.
    if subcarriers.has_delays:
        values = fields["channel"].reshape(by_target).swapaxes(1, 2)
        fields |= _response_fields(subcarriers, values)
    return fields


def _relative_error(error: np.ndarray, power: np.ndarray, shrunk: bool) -> np.ndarray:
    """Return the NMSE (B,) of an estimate that has this mean squared `error` and this `power`.

    The truth has more power than a `shrunk` estimate, by the error, and less than least squares.
    """
    if shrunk:
        return error / (power + error)
    return error / np.maximum(power - error, _LEAST_TRUE_POWER * power)


def _response_fields(subcarriers: Subcarriers, values: np.ndarray) -> dict[str, Any]:
    """Return the fields of a wideband estimate that has `values` (B, targets, N, U)."""
    for_each_trial = (len(values), 1)
    targets = np.tile(subcarriers.targets, for_each_trial)
    response = FrequencyResponse(targets, values, np.tile(subcarriers.window, for_each_trial))
    return {
        "channel": response.at_carrier(),
        "response": response,
        "band": np.tile(subcarriers.band, for_each_trial),
    }
