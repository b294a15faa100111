"""Least squares on the subcarriers that have pilots, and straight lines between them."""

import numpy as np

from flexlib.arrays.subcarriers import delay_waves
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.result import FrequencyResponse
from flexlib.channel.sounding import Sounding
from flexlib.support.batching import abs2


def interpolate_linearly(
    heard: Observations, sounding: Sounding
) -> tuple[FrequencyResponse, np.ndarray, np.ndarray]:
    """The response; and its values and variances as `Observations.fields` takes them.

    A variance is that of the noise, plus what the lines miss of the learned power-delay profile.
    """
    sums, grid = SubcarrierSums.of_pilots(heard.blocks), sounding.modes.subcarriers
    rows = np.searchsorted(heard.ports, np.concatenate([block.ports for block in heard.blocks]))
    knots, num_users = sums.frequencies, heard.num_users
    cross = np.zeros((len(heard.ports), *sums.cross.shape[1:]), dtype=complex)
    gram = np.zeros((*cross.shape, num_users), dtype=complex)
    np.add.at(cross, rows, sums.cross)
    for pattern, own in sums.patterns:
        np.add.at(gram, rows[own], pattern)
    is_sent = np.einsum("pkuu->pku", gram).real > 0
    gram += np.eye(num_users) * ~is_sent[..., None]
    if num_users > 1 and (np.linalg.matrix_rank(gram, rtol=1e-7, hermitian=True) < num_users).any():
        raise ValueError(
            "ls-sweep must tell the users apart on each subcarrier alone, and these pilots need "
            "several for that. Give the users different subcarriers or symbols, or use lmmse."
        )
    inverse = np.linalg.inv(gram)
    found = np.vecmat(cross.conj(), inverse)
    spreads = sounding.noise * np.einsum("pkuu->pku", inverse).real
    values = np.empty((len(knots), len(heard.ports), num_users), dtype=complex)
    variances = np.empty((len(heard.ports), len(grid.targets), num_users))
    powers = (abs2(sounding.smooth) * grid.weights[:, None]).mean(axis=(0, 1))
    missed: dict[bytes, np.ndarray] = {}
    for port, user in np.ndindex(len(heard.ports), num_users):
        own = is_sent[port, :, user]
        values[:, port, user] = np.interp(knots, knots[own], found[port, own, user])
        places = np.interp(grid.targets, knots[own], np.arange(own.sum()))
        below, above, share = np.floor(places).astype(int), np.ceil(places).astype(int), places % 1
        if own.tobytes() not in missed:
            left, right = (delay_waves(knots[own][k], grid.delays) for k in (below, above))
            error = left + share[:, None] * (right - left) - delay_waves(grid.targets, grid.delays)
            missed[own.tobytes()] = abs2(error) @ sounding.modes.profile
        spread = spreads[port, own, user]
        variances[port, :, user] = (1 - share) ** 2 * spread[below] + share**2 * spread[above]
        variances[port, :, user] += powers[user] * missed[own.tobytes()]
    at_targets = FrequencyResponse.linear(knots, values).at(grid.targets).swapaxes(0, 1)
    response = FrequencyResponse.linear(knots, values[None] * heard.scale[0])
    return response, np.concatenate(at_targets)[None], np.concatenate(variances)[None]
