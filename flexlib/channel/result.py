"""What channel estimators return."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array
from flexlib.arrays.points import check_positions, check_times
from flexlib.arrays.subcarriers import Subcarriers, check_frequencies
from flexlib.channel.frequency_response import FrequencyResponse
from flexlib.doa.result import DoaEstimate
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import ModelWarning, coded, warn

# The truth is taken to have at least this share of an estimate's power, however large its error.
_LEAST_TRUE_POWER = 0.1
# No radio's band is this narrow in Hz, and few arrays are this long in wavelengths.
_TINY_FREQUENCY = 100
_TINY_FREQUENCIES = coded(
    "tiny-frequencies",
    f"`frequencies` are in Hz, and these are all within {_TINY_FREQUENCY} Hz of the carrier. A "
    "narrowband estimate is the same at each. If they are positions, pass them as `positions`.",
)
_NO_MODEL = (
    "this estimate has no model of the channel, so it cannot be read at `positions` or `times`. "
    "data-aided, sbl, lmmse, sweep-nomp, omp and the DOA methods keep one."
)
_ONE_END = (
    "this estimate was made without a `transmit_array`, so it cannot be read at "
    "`transmit_positions`. Leave them out."
)
_NO_FORECAST = (
    "this estimate's method does not forecast its error, so it has no variances. data-aided, sbl, "
    "lmmse, sweep-nomp and ls-sweep do."
)


class ChannelMoments(NamedTuple):
    """A channel's `mean`, and its `variance` in the same shape, or None without a forecast."""

    mean: np.ndarray
    variance: np.ndarray | None

    @classmethod
    def of_users(
        cls, mean: np.ndarray, variance: np.ndarray, shape: tuple[int, ...]
    ) -> "ChannelMoments":
        """Arrange moments (S, T, P, R) as (..., T, R, P, U), for rows of the `shape` (..., U)."""

        def arranged(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(values.reshape(*shape, *values.shape[1:]).mT, -4, -1)

        return cls(arranged(mean), arranged(variance))


class ReadableModel(Protocol):
    """The model that an estimate keeps: a dataclass whose arrays have the trials' axes first."""

    def moments(self, coordinates: np.ndarray, times: np.ndarray) -> ChannelMoments:
        """Read the channel at `coordinates` (P, d) and `times` (T,), on the samples' scale.

        The moments are (..., T, R, P, U), at the R knots of the estimate's `response`. A narrowband
        estimate has one.
        """


class TwoEndedModel(Protocol):
    """The model that an estimate of a link with two ends keeps, a dataclass of the same kind."""

    def moments(
        self, coordinates: np.ndarray, times: np.ndarray, transmit_coordinates: np.ndarray
    ) -> ChannelMoments:
        """Read the channel between P `coordinates` and Q `transmit_coordinates`, at T `times`.

        The moments are (..., T, 1, P, Q), on the samples' scale.
        """


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """The result of `estimate_channel`.

    Attributes
    ----------
    channel : ndarray, shape (..., N, U)
        At every port of the array, with users in the order of the pilots' rows. For OFDM, at
        frequency 0; `at` gives it at others. With a `transmit_array`, its ports take the place of
        the users.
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
    doppler_spreads : ndarray, shape (..., U), or None
        Each user's largest Doppler shift of diffuse scattering, in cycles a symbol, as the method
        took it. It is None if the method held the channel still.
    model, memory : or None
        What `at` and `variances_at` read, and what the method carries into the next frame if this
        estimate is its `prior`. These objects are flexlib's own, and may change between releases.
    array : LinearArray, PlanarArray or SpatialArray
        The array whose channel this is.
    transmit_array : LinearArray, PlanarArray or None
        The transmitter's array, if the antennas move at both ends.
    departure_angles_deg, departure_elevations_deg : ndarray, shape (..., P), or None
        Each path's direction at the `transmit_array`. A line has no elevations.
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
    model: ReadableModel | TwoEndedModel | None = None
    memory: Any = None
    array: Array | None = None
    doppler_spreads: np.ndarray | None = None
    transmit_array: Array | None = None
    departure_angles_deg: np.ndarray | None = None
    departure_elevations_deg: np.ndarray | None = None

    def at(
        self,
        frequencies: ArrayLike | None = None,
        *,
        positions: ArrayLike | None = None,
        times: ArrayLike | None = None,
        transmit_positions: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the channel (..., T, F, P, U), with the axes T and F only if they are asked for.

        Parameters
        ----------
        frequencies : array_like, shape (F,), optional
            In Hz from the carrier; by default 0. A narrowband estimate is the same at all of them.
            Beyond the `band` there is a warning.
        positions : array_like, optional
            P points in wavelengths, in the form of ``array.positions``; by default the ports.
        times : array_like, shape (T,), optional
            In symbols, on the blocks' clock; by default 0. The value includes the turn by the
            user's frequency offset, and no chain or block gain.
        transmit_positions : array_like, optional
            With a `transmit_array`: points there, by default its ports. They are the last axis.

        Raises
        ------
        ValueError
            For `positions` or `times`, if the method keeps no model of the channel.
        """
        where = {"positions": positions, "times": times, "transmit_positions": transmit_positions}
        if any(value is not None for value in where.values()):
            return self.moments_at(frequencies, **where).mean
        if frequencies is None:
            return self.channel.copy()
        wanted = self._checked_frequencies(frequencies)
        if self.response is None:  # One frequency shows no delays, so there is none to read.
            return np.repeat(self.channel[..., None, :, :], len(wanted), axis=-3)
        return self.response.at(wanted)

    def variances_at(
        self,
        frequencies: ArrayLike | None = None,
        *,
        positions: ArrayLike | None = None,
        times: ArrayLike | None = None,
        transmit_positions: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the expected squared error of each entry that `at` gives for these arguments.

        Without `frequencies` it is the mean over the subcarriers, as `port_variances` is. Far from
        what was seen, it grows to the channel's power.

        Raises
        ------
        ValueError
            If the method makes no forecast, or as `at` does.
        """
        if self.port_variances is None:
            raise ValueError(_NO_FORECAST)
        where = {"positions": positions, "times": times, "transmit_positions": transmit_positions}
        is_at_ports = all(value is None for value in where.values())
        if is_at_ports and frequencies is None:
            return self.port_variances.copy()
        if is_at_ports and self.model is None:
            wanted = self._checked_frequencies(frequencies)
            return np.repeat(self.port_variances[..., None, :, :], len(wanted), axis=-3)
        variance = self.moments_at(frequencies, **where).variance
        assert variance is not None
        return variance

    def moments_at(
        self,
        frequencies: ArrayLike | None = None,
        *,
        positions: ArrayLike | None = None,
        times: ArrayLike | None = None,
        transmit_positions: ArrayLike | None = None,
    ) -> ChannelMoments:
        """Return what `at` and `variances_at` give, from one reading of the model.

        The variance is None if the method makes no forecast.
        """
        at_knots = self._read_model(positions, times, transmit_positions)
        wanted = None if frequencies is None else self._checked_frequencies(frequencies)
        mean, variance = self._over_frequency(at_knots, wanted)

        unwanted_axes = {-4: times is None, -3: frequencies is None}
        axes = tuple(axis for axis, is_unwanted in unwanted_axes.items() if is_unwanted)
        if variance is None:
            return ChannelMoments(mean.squeeze(axes), None)
        return ChannelMoments(mean.squeeze(axes), variance.squeeze(axes))

    def _read_model(
        self,
        positions: ArrayLike | None,
        times: ArrayLike | None,
        transmit_positions: ArrayLike | None,
    ) -> ChannelMoments:
        """Check a caller's points, and return the model's moments (..., T, R, P, U) there."""
        if self.transmit_array is None and transmit_positions is not None:
            raise ValueError(_ONE_END)
        if self.model is None or self.array is None:
            raise ValueError(_NO_MODEL)
        points: list[Any] = [check_positions(self.array, positions), check_times(times)]
        if self.transmit_array is not None:
            try:
                points.append(check_positions(self.transmit_array, transmit_positions))
            except ValueError as error:
                raise ValueError(str(error).replace("positions", "transmit_positions")) from None
        return self.model.moments(*points)

    def _over_frequency(
        self, at_knots: ChannelMoments, wanted: np.ndarray | None
    ) -> ChannelMoments:
        """Take moments (..., T, R, P, U) from the R knots to the `wanted` frequencies.

        Without any, one entry is left: the mean at the carrier, and the variance over the band.
        """
        mean, variance = at_knots
        frequencies = np.zeros(1) if wanted is None else wanted
        if self.response is None and len(frequencies) == 1:
            return at_knots  # A copy would be large, for the pairs of two arrays.
        if self.response is None:
            if variance is not None:
                variance = variance.repeat(len(frequencies), axis=-3)
            return ChannelMoments(mean.repeat(len(frequencies), axis=-3), variance)
        if variance is not None and wanted is None:
            variance = self.response.mean_over_band(variance)
        elif variance is not None:
            # A variance is not band-limited, and straight lines keep it positive.
            straight = replace(self.response, window=np.full_like(self.response.window, np.nan))
            variance = straight.interpolate(variance, frequencies).real
        return ChannelMoments(self.response.interpolate(mean, frequencies), variance)

    def _checked_frequencies(self, frequencies: Any) -> np.ndarray:
        """Return a caller's `frequencies` (F,), and warn of those that the estimate cannot mean."""
        wanted = check_frequencies(frequencies)
        if self.response is None and 0 < np.abs(wanted).max(initial=0) < _TINY_FREQUENCY:
            warn(_TINY_FREQUENCIES)
        if self.band is not None:
            _warn_if_out_of_band(wanted, self.band)
        return wanted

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
        fields |= _response_fields(subcarriers, values, target_weights)
    return fields


def _relative_error(error: np.ndarray, power: np.ndarray, shrunk: bool) -> np.ndarray:
    """Return the NMSE (B,) of an estimate that has this mean squared `error` and this `power`.

    The truth has more power than a `shrunk` estimate, by the error, and less than least squares.
    """
    if shrunk:
        return error / (power + error)
    return error / np.maximum(power - error, _LEAST_TRUE_POWER * power)


def _response_fields(
    subcarriers: Subcarriers, values: np.ndarray, shares: np.ndarray
) -> dict[str, Any]:
    """Return the fields of a wideband estimate that has `values` (B, targets, N, U).

    `shares` (targets, U or 1) are the targets' weights in a mean over a user's subcarriers.
    """
    for_each_trial = (len(values), 1)
    targets = np.tile(subcarriers.targets, for_each_trial)
    window = np.tile(subcarriers.window, for_each_trial)
    shares = np.broadcast_to(shares, (*targets.shape, values.shape[-1]))
    response = FrequencyResponse(targets, values, window, shares)
    return {
        "channel": response.at_carrier(),
        "response": response,
        "band": np.tile(subcarriers.band, for_each_trial),
    }
