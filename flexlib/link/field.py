"""One view of an array of channels, an estimate and a simulation, in units of the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate, ChannelMoments, FrequencyResponse
from flexlib.support.batching import take
from flexlib.support.checks import as_numbers, per_trial

# An estimate does not keep its subcarriers. At least this many frequencies represent them.
_MIN_FREQUENCIES = 32
# Powers overflow a float at about 3080 dB. This limit leaves room for their sums.
_MAX_SNR_DB = 3000


@dataclass(frozen=True, eq=False)
class ChannelField:
    """The channel over an `array`, for trials of some `shape`, with a `noise_variance` (B,).

    Its `source` is an array (..., N, U), a `ChannelEstimate` or a `Simulation`. With a
    `transmit_array`, the columns are that array's ports.
    """

    source: Any
    array: Array
    noise_variance: np.ndarray
    shape: tuple[int, ...]
    transmit_array: Array | None = None

    @classmethod
    def checked(
        cls,
        source: Any,
        array: Array,
        noise_variance: ArrayLike | None,
        transmit_array: Array | None = None,
    ) -> "ChannelField":
        """Check a caller's channel against the arrays. By default the noise is the source's."""
        if not hasattr(source, "channel"):
            source = as_numbers("`channel`", source)
        values = getattr(source, "channel", source)
        if not isinstance(values, np.ndarray):
            raise ValueError(
                "`channel` must be an array of numbers, a ChannelEstimate or a Simulation, not a "
                f"{type(source).__name__}. To draw a scenario's channel, call flexlib.simulate."
            )
        _check_values(values, len(array))
        if getattr(source, "array", None) not in (None, array):
            raise ValueError(
                f"`array` has other positions than the array of this {type(source).__name__}. "
                "Pass its own `array`."
            )
        _check_transmitter(source, values.shape[-1], transmit_array)
        if noise_variance is None:
            noise_variance = getattr(source, "noise_variance", None)
        if noise_variance is None:
            raise ValueError(
                "this `channel` has no noise variance of its own. Give `noise_variance`: that of "
                "one received sample, for symbols of power 1."
            )
        shape = values.shape[:-2]
        noise = per_trial("`noise_variance`", noise_variance, shape)
        if not noise.all():
            raise ValueError("without noise the rate is infinite: give a `noise_variance` above 0.")
        _check_snr(values, noise)
        return cls(source, array, noise, shape, transmit_array)

    def check_readable(self) -> None:
        """Refuse a source that is known only at the ports."""
        if isinstance(self.source, np.ndarray):
            raise ValueError(
                "`continuous` needs the channel between the ports, and an array of numbers has it "
                "only at them. Pass a ChannelEstimate or a Simulation."
            )
        if isinstance(self.source, ChannelEstimate) and self.source.model is None:
            raise ValueError(
                "`continuous` needs the channel between the ports, and this estimate has no model "
                "of it. Use a method that keeps one, such as data-aided, sbl or lmmse."
            )

    def trials(self) -> Iterator["ChannelField"]:
        """Yield the field of each trial."""
        for index, noise in zip(np.ndindex(self.shape), self.noise_variance, strict=True):
            source = _one_trial(self.source, index)
            yield replace(self, source=source, noise_variance=noise[None], shape=())

    def batches(self) -> Iterator["ChannelField"]:
        """Yield all trials at once if narrowband, else one by one, since their bands may differ."""
        is_estimate = isinstance(self.source, ChannelEstimate)
        band = getattr(self.source, "response" if is_estimate else "frequencies", None)
        if band is None:
            yield self
        else:
            yield from self.trials()

    def read(
        self, coordinates: np.ndarray | None = None, transmit_coordinates: np.ndarray | None = None
    ) -> ChannelMoments:
        """Return the moments (B, F, P, U) of a batch at `coordinates` (P, d), or at the ports.

        With `transmit_coordinates` (U, d) too, the columns are for those.
        """
        mean, variance = self._moments(coordinates, transmit_coordinates)
        shape = (len(self.noise_variance), -1, *mean.shape[-2:])
        noise = self.noise_variance[:, None, None, None]
        return ChannelMoments(
            mean.reshape(shape) / np.sqrt(noise),
            None if variance is None else variance.reshape(shape) / noise,
        )

    def _moments(
        self, coordinates: np.ndarray | None, transmit_coordinates: np.ndarray | None
    ) -> ChannelMoments:
        """Return the channel's mean and error variance, not yet scaled by the noise."""
        source = self.source
        if isinstance(source, np.ndarray):
            return ChannelMoments(source, None)
        frequencies = self._frequencies()
        where: dict[str, Any] = {}
        if coordinates is not None:
            where["positions"] = as_positions(self.array, coordinates)
        if transmit_coordinates is not None and self.transmit_array is not None:
            where["transmit_positions"] = as_positions(self.transmit_array, transmit_coordinates)
        if not isinstance(source, ChannelEstimate):
            return ChannelMoments(source.at(frequencies, **where), None)
        if where:
            return source.moments_at(frequencies, **where)
        variance = None if source.port_variances is None else source.variances_at(frequencies)
        return ChannelMoments(source.at(frequencies), variance)

    def _frequencies(self) -> np.ndarray | None:
        """Return the frequencies (F,) that count, or None for a narrowband channel."""
        if not isinstance(self.source, ChannelEstimate):
            return getattr(self.source, "frequencies", None)
        response = self.source.response
        return None if response is None else _frequencies_in_use(response)


def _frequencies_in_use(response: FrequencyResponse) -> np.ndarray:
    """Return frequencies (F,) that stand for the subcarriers behind one trial's `response`.

    Knots with shares reach beyond the subcarriers, so these are even quantiles of the shares. Other
    knots are subcarriers themselves.
    """
    is_knot = ~np.isnan(response.frequencies)
    knots = response.frequencies[is_knot]
    if response.shares is None:
        return knots
    shares = response.shares[is_knot].mean(axis=-1)
    count = max(len(knots), _MIN_FREQUENCIES)
    quantiles = (np.arange(count) + 0.5) / count
    cumulative_shares = shares.cumsum() - shares / 2
    return np.interp(quantiles, cumulative_shares, knots)


def as_positions(array: Array, coordinates: np.ndarray) -> np.ndarray:
    """Return `coordinates` (..., d) in the form of the `array`'s positions."""
    return coordinates[..., 0] if array.positions.ndim == 1 else coordinates


def _one_trial(source: Any, index: tuple[int, ...]) -> Any:
    """Return the `source` with the members that `read` needs cut to the trial at `index`."""
    if not index:
        return source
    if isinstance(source, np.ndarray):
        return source[index]
    if isinstance(source, ChannelEstimate):
        return take(replace(source, doa=None, memory=None), (*index, ...))
    return replace(source, blocks=[], earlier=())[index]


def _check_values(channel: np.ndarray, num_ports: int) -> None:
    """Check that a `channel` is finite, and has the shape (..., `num_ports`, U)."""
    if channel.ndim < 2 or channel.shape[-2] != num_ports or channel.size == 0:
        remedy = "Give a row for each port of `array`, and a column for each user."
        if channel.shape[-1:] == (num_ports,) and channel.size:
            remedy = "For one user, pass channel[..., None]. If it is transposed, pass channel.mT."
        raise ValueError(
            f"`channel` has the shape {channel.shape}, and must be (..., {num_ports}, users). "
            f"{remedy}"
        )
    if not np.isfinite(channel).all():
        raise ValueError("`channel` holds NaN or infinity. Put 0 at a port that cannot be used.")


def _check_transmitter(source: Any, num_columns: int, transmit_array: Array | None) -> None:
    """Check that the columns of a `source` are the ports of the `transmit_array`, or else users."""
    kind = type(source).__name__
    if not isinstance(source, np.ndarray):
        own_array = getattr(source, "transmit_array", None)
        if own_array is None and transmit_array is not None:
            raise ValueError(
                f"the columns of this {kind} are users, who do not move. Give no `transmit_array`, "
                "or a channel with two ends."
            )
        if own_array != transmit_array:
            raise ValueError(
                f"the columns of this {kind} are the ports of its own `transmit_array`. Place the "
                "antennas with that, and with `num_transmit_antennas`."
            )
    if transmit_array is not None and num_columns != len(transmit_array):
        raise ValueError(
            f"`channel` has {num_columns} columns, and `transmit_array` {len(transmit_array)} "
            "ports. Give a column for each transmit port."
        )


def _check_snr(channel: np.ndarray, noise_variance: np.ndarray) -> None:
    """Refuse a `channel` (..., N, U) whose power over the `noise_variance` (B,) would overflow."""
    peak_amplitude = abs(channel).reshape(len(noise_variance), -1).max(axis=1)
    max_amplitude = 10 ** (_MAX_SNR_DB / 20) * np.sqrt(noise_variance, dtype=float)
    if (peak_amplitude > max_amplitude).any():
        raise ValueError(
            f"the SNR is above {_MAX_SNR_DB} dB, too high to compute with. Check the units of "
            "`channel` and `noise_variance`."
        )
