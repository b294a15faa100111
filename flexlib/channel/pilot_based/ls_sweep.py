"""Least squares at every port. For OFDM, straight lines join the subcarriers that have pilots."""

import warnings
from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import AliasingWarning, Array
from flexlib.arrays.subcarriers import delay_waves
from flexlib.channel.frequency_response import FrequencyResponse, neighbouring_knots
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.pilot_noise import NoiseEstimate, pilot_noise
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.sounding import Sounding
from flexlib.fitting.delay_modes import DelayModes
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.frame.blocks import Block, visited_ports
from flexlib.support.batching import Stopwatch, abs2
from flexlib.support.method import Method

# An eigenvalue of a gram below this share of the largest is rounding, even in single precision.
_RANK_TOLERANCE = 1e-7


class _SubcarrierEstimates(NamedTuple):
    """Least squares at each port, on each of the K `frequencies` that have a pilot.

    The `values` and their `variances` (N, K, U) count only where a user `has_pilot` (N, K, U).
    """

    frequencies: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    has_pilot: np.ndarray


def ls_sweep(blocks: list[Block], array: Array) -> ChannelEstimate:
    """``h = y·pᴴ·(p·pᴴ)⁻¹`` at each port, for the pilots p and what the port received of them.

    For OFDM that is done on each subcarrier with a pilot, and interpolated linearly between them.
    """
    num_visited = len(visited_ports(blocks))
    if num_visited < array.num_ports:
        raise ValueError(
            f"ls-sweep needs pilots on every port, and the blocks visit {num_visited} of "
            f"{array.num_ports}. Use the port sets of flexlib.sweep_plan, or a method with a "
            "path model."
        )
    watch = Stopwatch()
    with watch.stage("calibration"):
        observations = Observations(blocks)
    noise, dof, _ = _estimate_noise(observations, array)
    warning_flags = {}
    # Least squares leaves a residual only at ports that several blocks visit.
    if len(observations.chain_ports) > len(array):
        warning_flags = observations.block_gain_warnings(observations.values, noise, dof)

    # With OFDM the observations' values rest on a learned delay profile. This method is the
    # baseline that has no such prior, so it draws straight lines instead.
    sounding = observations.sounding
    if sounding is None:
        channel = observations.values
        variances = noise[:, None, None] / observations.precision
        fields = observations.result_fields(channel, variances, noise, warning_flags, shrunk=False)
    else:
        estimates = _solve_on_subcarriers(observations, sounding.noise)
        lines = _interpolate_linearly(estimates)
        at_targets = FrequencyResponse.linear(estimates.frequencies, lines).at(
            observations.subcarriers.targets
        )
        channel = np.concatenate(at_targets.swapaxes(0, 1))[None]
        variances = np.concatenate(_interpolation_errors(estimates, sounding))[None]
        fields = observations.result_fields(channel, variances, noise, warning_flags, shrunk=False)
        # The result is read from the lines themselves, which are not band-limited.
        response = FrequencyResponse.linear(
            estimates.frequencies, lines[None] * observations.scale[0]
        )
        fields |= {"response": response, "channel": response.at_carrier()}
    return ChannelEstimate.without_paths(seconds=watch.seconds, **fields)


def _estimate_noise(observations: Observations, array: Array) -> NoiseEstimate:
    """Estimate the noise. Without a spare pilot that needs the geometry, and may give NaN."""
    spare = observations.spare
    if spare.dof:
        return NoiseEstimate(spare.energy / spare.dof, spare.dof)
    with warnings.catch_warnings(action="ignore", category=AliasingWarning):
        try:
            visited = VisitedPorts(array, observations.ports, None, MAX_PATHS)
            return pilot_noise(observations.blocks, visited)
        except ValueError:  # The array is too small or too large to search.
            return NoiseEstimate(np.full(observations.num_trials, np.nan), dof=1)


def _solve_on_subcarriers(observations: Observations, noise: float) -> _SubcarrierEstimates:
    """Solve least squares on each subcarrier alone, for samples with this `noise` variance."""
    sums = SubcarrierSums.of_pilots(observations.blocks)
    num_users = observations.num_users
    cross = np.zeros((len(observations.ports), *sums.cross.shape[1:]), dtype=complex)
    np.add.at(cross, observations.chain_ports, sums.cross)
    gram = np.zeros((*cross.shape, num_users), dtype=complex)
    for pattern in sums.patterns:
        np.add.at(gram, observations.chain_ports[pattern.rows], pattern.gram)

    # A 1 on the diagonal for each silent user keeps the gram invertible.
    has_pilot = np.einsum("pkuu->pku", gram).real > 0
    gram += np.where(has_pilot[..., None], 0, np.eye(num_users))
    if num_users > 1:
        ranks = np.linalg.matrix_rank(gram, rtol=_RANK_TOLERANCE, hermitian=True)
        if (ranks < num_users).any():
            raise ValueError(
                "ls-sweep must tell the users apart on each subcarrier alone, and these pilots "
                "need several for that. Give the users different subcarriers or symbols, or use "
                "lmmse."
            )
    inverse_gram = np.linalg.inv(gram)
    values = np.vecmat(cross.conj(), inverse_gram)
    variances = noise * np.einsum("pkuu->pku", inverse_gram).real
    return _SubcarrierEstimates(sums.frequencies, values, variances, has_pilot)


def _interpolate_linearly(estimates: _SubcarrierEstimates) -> np.ndarray:
    """Return the channel (K, N, U) at all K frequencies, on the lines between a user's pilots."""
    frequencies = estimates.frequencies
    num_ports, _, num_users = estimates.values.shape
    lines = np.empty((len(frequencies), num_ports, num_users), dtype=complex)
    for port, user in np.ndindex(num_ports, num_users):
        has_pilot = estimates.has_pilot[port, :, user]
        values = estimates.values[port, has_pilot, user]
        lines[:, port, user] = np.interp(frequencies, frequencies[has_pilot], values)
    return lines


def _interpolation_errors(estimates: _SubcarrierEstimates, sounding: Sounding) -> np.ndarray:
    """Return the mean squared error (N, targets, U) of the straight lines.

    It is that of the noise, plus what the lines miss of the learned power-delay profile.
    """
    subcarriers = sounding.modes.subcarriers
    num_ports, _, num_users = estimates.values.shape
    user_powers = (abs2(sounding.smooth) * subcarriers.weights[:, None]).mean(axis=(0, 1))
    errors = np.empty((num_ports, len(subcarriers.targets), num_users))
    bias_by_pattern: dict[bytes, np.ndarray] = {}
    for port, user in np.ndindex(num_ports, num_users):
        has_pilot = estimates.has_pilot[port, :, user]
        knots = estimates.frequencies[has_pilot]
        pattern = has_pilot.tobytes()
        if pattern not in bias_by_pattern:
            bias_by_pattern[pattern] = _squared_bias(knots, sounding.modes)
        below, above, fraction = neighbouring_knots(knots, subcarriers.targets)
        variances = estimates.variances[port, has_pilot, user]
        from_noise = (1 - fraction) ** 2 * variances[below] + fraction**2 * variances[above]
        errors[port, :, user] = from_noise + user_powers[user] * bias_by_pattern[pattern]
    return errors


def _squared_bias(knots: np.ndarray, modes: DelayModes) -> np.ndarray:
    """Return the power (targets,) that lines between the `knots` miss of a channel of power 1."""
    targets = modes.subcarriers.targets
    delays = modes.subcarriers.delays
    below, above, fraction = neighbouring_knots(knots, targets)
    waves_below = delay_waves(knots[below], delays)
    waves_above = delay_waves(knots[above], delays)
    interpolated = waves_below + fraction[:, None] * (waves_above - waves_below)
    return abs2(interpolated - delay_waves(targets, delays)) @ modes.profile


METHOD = Method(
    name="ls-sweep",
    summary="least squares at each port",
    kind="channel",
    function=ls_sweep,
    requires="pilots on every port",
    uses_data=False,
    wideband=True,
    forecasts=True,
    ports="sweep",
    shares="pilots",
    cost=lambda work: 1e-4 + 5e-6 * work.num_visited,
)
