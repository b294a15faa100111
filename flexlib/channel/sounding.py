"""From one trial's wideband pilots, of any pattern, to values on a full grid of frequencies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexlib.arrays.subcarriers import Subcarriers, delay_waves
from flexlib.channel.blocks import Block, frequencies_of
from flexlib.channel.delay_window import survey_delays
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.fitting.delay_modes import DelayModes
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian

_ALIASED = (
    "the delays seem to fill all the {:.3g} s that the pilots' spacing can tell apart, so they may "
    "alias, and the subcarriers between the pilots are unreliable. Put pilots on more subcarriers. "
    "A very low SNR looks the same."
)
_FAR = (
    "the delays lie around {:.3g} s, far from 0, and the pilots' spacing cannot tell that from "
    "{:.3g} s. If that is the truth, the subcarriers between the pilots are wrong. Correct the "
    "receiver's timing first, or put pilots on more subcarriers."
)
_UNCOVERED = (
    "a user has no pilots near a tenth of the subcarriers or more, so its channel there is a "
    "guess, and its error is above expected_nmse. Spread each user's pilots over the whole band."
)
_OFF_CARRIER = (
    "the subcarriers do not reach frequency 0, at which `channel` is given, so that is a guess. "
    "Use the estimate's at(frequencies), or count the frequencies from the middle of the band."
)


@dataclass(frozen=True)
class Sounding:
    """What each chain in each block says alone, at the r nodes of the `modes`.

    Attributes
    ----------
    smooth : ndarray, shape (n, r, U)
        The linear MMSE estimate under the learned power-delay profile.
    values, gram : ndarray, shapes (n, r, U) and (n, U, U)
        That with its shrinkage undone. It is like least squares on pilots that were spread evenly
        over the band, with this sum of ``s·sᴴ`` at a node of weight 1.
    noise, dof
        The variance of a sample, and its degrees of freedom.
    """

    modes: DelayModes
    smooth: np.ndarray
    values: np.ndarray
    gram: np.ndarray
    noise: float
    dof: float
    doubts: dict[str, Any]


def sound(blocks: list[Block]) -> Sounding:
    """For blocks of one trial, with pilots on a scale near 1.

    The users' channels h at the nodes have the normal equations ``A·h = b``, and the covariance K
    of their profiles. The estimate is ``K·(A·K + σ²)⁻¹·b``. The profiles and σ² are learned by
    MacKay's fixed point, as in `sbl`, with the chains as snapshots.
    """
    sums, frequencies = SubcarrierSums.of_pilots(blocks), frequencies_of(blocks)
    survey = survey_delays(sums, np.ptp(frequencies))
    grid = Subcarriers(frequencies, survey.window, 1 / survey.period)
    expansion = grid.expansion[np.searchsorted(frequencies, sums.frequencies)]
    waves, (num_rows, _, num_users) = delay_waves(grid.nodes, grid.delays), sums.cross.shape
    shape = (num_users, len(waves))
    targets = (sums.cross.mT @ expansion.conj()).reshape(num_rows, -1)
    normals = [(_normal_matrix(gram, expansion), rows) for gram, rows in sums.patterns]

    # A taper spreads a path's power over about three points of the grid.
    seen = np.array(
        [np.interp(grid.delays, survey.delays, x, period=survey.period) for x in survey.powers]
    )
    profiles = np.maximum(seen - survey.floor[:, None], SETTINGS.tolerance * seen) / 3
    profiles += SETTINGS.noise_floor
    energies = np.einsum("kuu->u", sums.patterns[0][0]).real
    noise, smooth = float((survey.floor * energies).min() / 1.5), np.empty_like(targets)
    for _ in range(SETTINGS.profile_steps):
        prior = waves * profiles[:, None] @ hermitian(waves)
        heard, expected = np.zeros((2, *profiles.shape))
        left, dof = sums.energy, float(sums.count)
        for normal, rows in normals:
            mixed = np.hstack(list(normal.reshape(-1, *shape).swapaxes(0, 1) @ prior))
            inverse = np.linalg.inv(mixed + noise * np.eye(len(mixed)))
            solved = (targets[rows] @ inverse.T).reshape(-1, *shape).swapaxes(0, 1)
            smooth[rows] = own = np.hstack(list(solved @ prior.mT))
            precision = inverse.reshape(*shape, -1) @ normal.reshape(-1, *shape).swapaxes(0, 1)
            heard += abs2(solved @ waves.conj()).sum(axis=1)
            expected += len(rows) * np.abs(np.vecdot(waves.T, (precision @ waves).mT))
            left -= np.vecdot(own, 2 * targets[rows] - own @ normal.T).real.sum()
            # A profile takes up chance peaks of the noise too, so this is what a smoother leaves of
            # noise alone (Hastie and Tibshirani, 1990).
            dof -= len(rows) * (len(mixed) - noise**2 * (inverse * inverse.T).sum().real)
        profiles = (profiles * heard + SETTINGS.hidden_power * num_rows**0.5) / expected
        before, noise = noise, max(left / max(dof, 1), SETTINGS.noise_floor)
        if abs(noise / before - 1) < SETTINGS.tolerance / 2:
            break

    gram, values = np.empty((num_rows, num_users, num_users), complex), smooth.copy()
    for (pattern, rows), (normal, _) in zip(sums.patterns, normals, strict=True):
        gram[rows] = pattern.sum(axis=0) / len(waves)
        rest = (targets[rows] - smooth[rows] @ normal.T).reshape(-1, *shape) / grid.weights
        values[rows] += (np.linalg.inv(gram[rows[0]]).T @ rest).reshape(len(rows), -1)
    shared = (profiles / profiles.sum(axis=1, keepdims=True)).mean(axis=0)
    # Data may not help: with every fourth subcarrier, a period turns QPSK into QPSK.
    has_gaps = survey.period * np.median(np.diff(frequencies)) < 1 - SETTINGS.tolerance
    is_far = has_gaps and not -SETTINGS.early_share < survey.middle / survey.period < 1 / 2
    doubts = {
        _ALIASED.format(survey.period): survey.may_alias,
        _FAR.format(survey.middle, survey.middle - np.sign(survey.middle) * survey.period): is_far,
        _UNCOVERED: _is_uncovered(sums, grid),
        _OFF_CARRIER: not grid.band[0] <= 0 <= grid.band[1],
    }
    smooth, values = (x.reshape(-1, *shape).mT for x in (smooth, values))
    return Sounding(DelayModes(grid, shared), smooth, values, gram, noise, max(dof, 1), doubts)


def _normal_matrix(gram: np.ndarray, expansion: np.ndarray) -> np.ndarray:
    """(U·r, U·r), for a `gram` (K, U, U) at the frequencies that `expansion` (K, r) leads to."""
    users, adjoint = range(gram.shape[1]), hermitian(expansion)
    return np.block([[adjoint * gram[:, v, u] @ expansion for v in users] for u in users])


def _is_uncovered(sums: SubcarrierSums, grid: Subcarriers) -> bool:
    for gram, _ in sums.patterns:
        for energies in np.einsum("kuu->uk", gram).real:
            own = np.r_[-np.inf, sums.frequencies[energies > 0], np.inf]
            after = np.searchsorted(own, grid.frequencies)
            gaps = np.minimum(own[after] - grid.frequencies, grid.frequencies - own[after - 1])
            if (gaps > 2 * grid.margin).mean() > SETTINGS.tolerance:
                return True
    return False
