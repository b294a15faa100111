"""What channel estimators return."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.subcarriers import Subcarriers, check_frequencies, interpolation
from flexlib.doa.result import DoaEstimate
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import ModelWarning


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
        trials = values.shape[:-3]
        knots = np.broadcast_to(frequencies, (*trials, len(frequencies)))
        return cls(knots, values, np.full((*trials, 2), np.nan))

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        trials = self.window.shape[:-1]
        found = np.empty((*trials, len(frequencies), *self.values.shape[-2:]), dtype=complex)
        for trial in np.ndindex(trials):
            nodes = self.frequencies[trial][~np.isnan(self.frequencies[trial])]
            values, window = self.values[trial][: len(nodes)], self.window[trial]
            if np.isnan(window).any():
                places = np.interp(frequencies, nodes, np.arange(len(nodes)))
                below, share = np.floor(places).astype(int), (places % 1)[:, None, None]
                found[trial] = (1 - share) * values[below] + share * values[
                    np.ceil(places).astype(int)
                ]
            else:
                found[trial] = np.tensordot(interpolation(nodes, frequencies, window), values, 1)
        return found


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
        What the method doubts about each trial, one message a line. They are issued too.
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
    models : ndarray of objects, shape (..., U), or None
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
    models: np.ndarray | None = None

    def at(self, frequencies: ArrayLike) -> np.ndarray:
        """The channel (..., F, N, U) at F `frequencies`, in Hz from the carrier.

        A narrowband estimate is the same at all of them. Beyond the `band` there is a warning.
        """
        wanted = check_frequencies(frequencies)
        if self.response is None:
            return np.repeat(self.channel[..., None, :, :], len(wanted), axis=-3)
        if self.band is not None:
            low, high = self.band[..., 0].max(), self.band[..., 1].min()
            if (beyond := wanted[(wanted < low) | (wanted > high)]).size:
                warnings.warn(
                    f"the estimate holds from {low:g} to {high:g} Hz, and means nothing at "
                    f"{beyond[0]:g} Hz. Ask only for the band that the blocks cover.",
                    ModelWarning,
                    stacklevel=2,
                )
        return self.response.at(wanted)

    @classmethod
    def without_paths(
        cls, channel: np.ndarray, seconds: dict[str, float], **more: Any
    ) -> "ChannelEstimate":
        none = np.zeros((*channel.shape[:-2], 0))
        return cls(channel, none, none.astype(complex), none.astype(int), seconds, **more)


def _relative_error(error: np.ndarray, power: np.ndarray, shrunk: bool) -> np.ndarray:
    """Return the NMSE (B,) of an estimate that has this mean squared `error` and this `power`.

    The truth has more power than a `shrunk` estimate, by the error, and less than least squares.
    """
    return error / (power + error if shrunk else np.maximum(power - error, 0.1 * power))


def rescaled_power(power: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Samples may be on any scale, even one whose square a float cannot hold."""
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
    """A ChannelEstimate's channel and forecast, with both times `factors` (B, 1, U or 1).

    `channel` and `variances` are (B, N·targets, U). The forecast counts each user only as far as
    its `coverage` (targets, U) says that it was seen.
    """
    count = len(channel)
    shape = (count, -1, len(subcarriers.targets), channel.shape[2])
    shares = subcarriers.target_weights[:, None] / len(subcarriers.targets) * coverage
    user_weights = (np.abs(factors) / np.abs(factors).max(axis=2, keepdims=True)) ** 2
    user_weights = user_weights * shares.sum(axis=0)
    shares = shares / shares.sum(axis=0)
    powers = (shares * abs2(channel).reshape(shape)).sum(axis=2)
    variances = (shares * variances.reshape(shape)).sum(axis=2)
    error = (variances * user_weights).mean(axis=1).sum(axis=1)
    power = (powers * user_weights).mean(axis=1).sum(axis=1)
    fields = {
        "channel": channel * factors,
        "expected_nmse": _relative_error(error, power, shrunk),
        "port_variances": rescaled_power(variances, np.abs(factors)),
    }
    if subcarriers.has_delays:
        values = fields["channel"].reshape(shape).swapaxes(1, 2)
        return fields | _response_fields(subcarriers, values)
    return fields


def _response_fields(subcarriers: Subcarriers, values: np.ndarray) -> dict[str, Any]:
    """Return the fields of a wideband estimate that has `values` (B, targets, N, U)."""
    for_each_trial = (len(values), 1)
    targets = np.tile(subcarriers.targets, for_each_trial)
    response = FrequencyResponse(targets, values, np.tile(subcarriers.window, for_each_trial))
    return {
        "channel": response.at(np.zeros(1))[:, 0],
        "response": response,
        "band": np.tile(subcarriers.band, for_each_trial),
    }
