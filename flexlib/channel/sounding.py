"""From one trial's wideband pilots, of any pattern, to values on a full grid of frequencies."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexlib.arrays.subcarriers import Subcarriers, delay_waves
from flexlib.channel.delay_window import DelaySurvey, survey_delays
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.fitting.delay_modes import DelayModes
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.blocks import Block, frequencies_of
from flexlib.frame.pilot_pattern import PilotPattern
from flexlib.support.batching import abs2, hermitian
from flexlib.support.significance import MODEL_MARGIN

# The taper's noise bandwidth, in taps.
_HANN_WIDTH = 1.5
# A delay's power in the first guess is a third of its peak, so this is four times the floor.
_EVIDENT = 1
_NUM_LIMITS = 32
# Times the largest energy, this is above that of any mixture of the users.
_NO_LIMIT = 1e4
_ALIASED = (
    "the delays seem to fill all the {:.3g} s that the pilots' spacing can tell apart, so they may "
    "alias, and the subcarriers between the pilots are unreliable. Put pilots on more subcarriers. "
    "A very low SNR looks the same."
)
_FAR = (
    "the delays lie around {:.2g} s, far from 0, and the pilots' spacing cannot tell that from "
    "{:.2g} s. If that is the truth, the subcarriers between the pilots are wrong. Correct the "
    "receiver's timing first, or put pilots on more subcarriers."
)
_UNCOVERED = (
    "a user has no pilots near a tenth of the subcarriers or more, so its channel there is a "
    "guess, and its error may be above expected_nmse. Read a user's estimate only within its "
    "allocation, and spread its pilots over all of that."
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
    gap_errors : ndarray, shape (U,)
        The mean squared error that gaps between the pilots add to what even pilots would leave.
    """

    modes: DelayModes
    smooth: np.ndarray
    values: np.ndarray
    gram: np.ndarray
    noise: float
    dof: float
    gap_errors: np.ndarray
    warning_flags: dict[str, Any]


def sound(blocks: list[Block]) -> Sounding:
    """Smooth the pilots of one trial over frequency. They must be on a scale near 1.

    The users' channels h at the nodes have the normal equations ``A·h = b``, and the covariance K
    of their profiles. The estimate is ``K·(A·K + σ²)⁻¹·b``. The profiles and σ² are learned by
    MacKay's fixed point, as in `sbl`, with the chains as snapshots.
    """
    survey, grid, equations = _prepared(blocks)
    sums = equations.sums
    profiles, noise = _first_guess(sums, survey, grid)
    for _ in range(SETTINGS.profile_steps):
        before = noise
        smooth, profiles, noise, dof = equations.step(profiles, noise)
        if abs(noise / before - 1) < SETTINGS.settled_noise:
            break
    values, gram, gap_errors = equations.as_even_pilots(smooth, profiles, noise)
    modes = DelayModes(grid, (profiles / profiles.sum(axis=1, keepdims=True)).mean(axis=0))
    smooth, values = (x.reshape(-1, *equations.shape).mT for x in (smooth, values))
    return Sounding(
        modes, smooth, values, gram, noise, dof, gap_errors, _doubts(sums, survey, grid)
    )


def pilot_residuals(blocks: list[Block]) -> list[np.ndarray]:
    """Return what the evident delays leave of each block's received pilots, (M, Tp).

    A learned profile would spread over all delays to follow one bad subcarrier. This fit cannot.
    """
    survey, grid, equations = _prepared(blocks)
    profiles, _ = _first_guess(equations.sums, survey, grid)
    is_evident = profiles > _EVIDENT * survey.floor[:, None]
    energies = np.einsum("kuu->u", equations.sums.patterns[0][0]).real
    noise = float((survey.floor * energies).max() / _HANN_WIDTH)
    smooth = equations.step(profiles * is_evident + SETTINGS.noise_floor, noise)[0]
    channels = smooth.reshape(-1, *equations.shape) @ grid.expansion.T
    starts = np.cumsum([len(block.ports) for block in blocks])[:-1]
    residuals = []
    for block, channel in zip(blocks, np.split(channels, starts), strict=True):
        places = np.searchsorted(grid.frequencies, vars(block)["pilot_frequencies"])
        fitted = (channel[..., places] * block.pilots).sum(axis=1)
        residuals.append(block.received_pilots[0] - fitted)
    return residuals


_PREPARED: ContextVar[dict[tuple[bytes, ...], Any] | None] = ContextVar("prepared", default=None)


@contextmanager
def reusing_soundings() -> Iterator[None]:
    """Let a method start from the survey that the checks of its frame have made already."""
    token = _PREPARED.set({})
    try:
        yield
    finally:
        _PREPARED.reset(token)


def _prepared(blocks: list[Block]) -> tuple[DelaySurvey, Subcarriers, "_NormalEquations"]:
    """Survey the delays, and set up the equations for the window that holds them."""
    frequencies = frequencies_of(blocks)
    names = ("pilots", "received_pilots", "pilot_frequencies")
    parts = [frequencies, *(vars(block)[name] for block in blocks for name in names)]
    key = tuple(part.tobytes() for part in parts)
    kept = _PREPARED.get()
    if kept is None:
        kept = {}
    if key not in kept:
        sums = SubcarrierSums.of_pilots(blocks)
        survey = survey_delays(sums, frequencies)
        grid = Subcarriers(frequencies, survey.window, survey.pilot_gap)
        kept.clear()
        kept[key] = (survey, grid, _NormalEquations(sums, grid))
    return kept[key]


class _NormalEquations:
    """Channels are rows (n, U·r), and `shape` is (U, r)."""

    def __init__(self, sums: SubcarrierSums, grid: Subcarriers) -> None:
        self.expansion = expansion = grid.expansion[
            np.searchsorted(grid.frequencies, sums.frequencies)
        ]
        self.sums, self.weights = sums, grid.weights
        self.waves = delay_waves(grid.nodes, grid.delays)
        self.shape = (sums.cross.shape[2], len(grid.nodes))
        self.targets = (sums.cross.mT @ expansion.conj()).reshape(len(sums.cross), -1)
        self.normals = [_normal_matrix(gram, expansion) for gram, _ in sums.patterns]

    def step(
        self, profiles: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The estimate under `profiles` (U, D); then the next profiles, noise and its dof."""
        waves, shape, smooth = self.waves, self.shape, np.empty_like(self.targets)
        prior = waves * profiles[:, None] @ hermitian(waves)
        heard, expected = np.zeros((2, *profiles.shape))
        left, dof = self.sums.energy, float(self.sums.count)
        for normal, (_, rows) in zip(self.normals, self.sums.patterns, strict=True):
            by_user, targets = normal.reshape(-1, *shape).swapaxes(0, 1), self.targets[rows]
            inverse = np.linalg.inv(np.hstack(list(by_user @ prior)) + noise * np.eye(len(normal)))
            solved = (targets @ inverse.T).reshape(-1, *shape).swapaxes(0, 1)
            smooth[rows] = own = np.hstack(list(solved @ prior.mT))
            precision = inverse.reshape(*shape, -1) @ by_user
            heard += abs2(solved @ waves.conj()).sum(axis=1)
            expected += len(rows) * np.abs(np.vecdot(waves.T, (precision @ waves).mT))
            left -= np.vecdot(own, 2 * targets - own @ normal.T).real.sum()
            # A profile takes up chance peaks of the noise too, so this is what a smoother leaves of
            # noise alone (Hastie and Tibshirani, 1990).
            dof -= len(rows) * (len(normal) - noise**2 * (inverse * inverse.T).sum().real)
        profiles = (profiles * heard + SETTINGS.hidden_power * len(smooth) ** 0.5) / expected
        return smooth, profiles, max(left / max(dof, 1), SETTINGS.noise_floor), max(dof, 1)

    def as_even_pilots(
        self, smooth: np.ndarray, profiles: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `values`, `gram` and `gap_errors` of a Sounding.

        The values are `smooth` plus what it leaves of the pilots, over the mean gram. Energy that
        is heaped on a few subcarriers says little about the others, so only as much of it counts
        as even pilots would need for the same error.
        """
        num_users, num_nodes = self.shape
        prior = self.waves * profiles[:, None] @ hermitian(self.waves)
        roots = np.sqrt(self.weights)
        strengths = np.linalg.eigvalsh(prior * np.outer(roots, roots)).clip(0)
        values = smooth.copy()
        gram = np.empty((len(smooth), num_users, num_users), dtype=complex)
        gap_errors = np.zeros(num_users)
        for normal, (pattern, rows) in zip(self.normals, self.sums.patterns, strict=True):
            posterior = self._posterior(normal, prior, noise)
            errors = np.vecdot(self.expansion, self.expansion @ posterior).real
            energies = np.einsum("kuu->uk", pattern).real
            limits = [
                _useful_energy(*own, noise) for own in zip(energies, errors, strengths, strict=True)
            ]
            capped = PilotPattern.of(self.sums.frequencies, pattern, np.array(limits))
            units = np.outer(capped.amplitudes, capped.amplitudes)
            mean = capped.projections.sum(axis=0) * units / num_nodes
            fitted = smooth[rows].reshape(-1, *self.shape) @ self.expansion.T
            left = self.sums.cross[rows] - np.einsum("nuk,kuv->nkv", fitted, pattern)
            at_nodes = (capped.equalised(left) * capped.amplitudes).mT @ self.expansion.conj()
            values[rows] += np.linalg.solve(mean.T, at_nodes / self.weights).reshape(len(rows), -1)
            gram[rows] = mean
            over_band = np.einsum("urr,r->u", posterior, self.weights).real / num_nodes
            if_even = _error_of_even(strengths, noise * np.linalg.inv(mean).diagonal().real)
            gap_errors += (over_band - MODEL_MARGIN * if_even).clip(0) * len(rows) / len(smooth)
        return values, gram, gap_errors

    def _posterior(self, normal: np.ndarray, prior: np.ndarray, noise: float) -> np.ndarray:
        """Return each user's block (U, r, r) of the error's covariance ``σ²·K·(A·K + σ²)⁻¹``."""
        by_user = normal.reshape(-1, *self.shape).swapaxes(0, 1)
        inverse = np.linalg.inv(np.hstack(list(by_user @ prior)) + noise * np.eye(len(normal)))
        return noise * prior @ np.einsum("urus->urs", inverse.reshape(*self.shape, *self.shape))


def _error_of_even(strengths: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the linear MMSE of modes of `strengths` (..., r), in noise of `variances` (...)."""
    return (strengths * variances[..., None] / (strengths + variances[..., None])).mean(axis=-1)


def _useful_energy(
    energies: np.ndarray, errors: np.ndarray, strengths: np.ndarray, noise: float
) -> float:
    """Return the energy above which more pilots on one of a user's subcarriers are of no use.

    `energies` (K,) are those of its pilots, and `errors` (K,) those of its estimate. With the
    energies cut off at the result, even pilots of the same sum would leave these errors.
    """
    is_sent = energies > 0
    limits = np.geomspace(np.quantile(energies[is_sent], 0.25), energies.max(), _NUM_LIMITS)
    totals = np.minimum(energies, limits[:, None]).sum(axis=1)
    if_even = _error_of_even(strengths, noise * len(strengths) / totals)
    is_earned = MODEL_MARGIN * if_even >= errors[is_sent].mean()
    if is_earned[-1] or np.isclose(limits[0], limits[-1]):
        return _NO_LIMIT * energies.max()
    return limits[max(is_earned.sum() - 1, 0)]


def _first_guess(
    sums: SubcarrierSums, survey: DelaySurvey, grid: Subcarriers
) -> tuple[np.ndarray, float]:
    """The profiles and the noise that the tapered periodogram shows."""
    seen = np.array(
        [np.interp(grid.delays, survey.delays, x, period=survey.period) for x in survey.powers]
    )
    # The grid has two points to a tap.
    profiles = np.maximum(seen - survey.floor[:, None], SETTINGS.least_first_profile * seen) / (
        2 * _HANN_WIDTH
    )
    energies = np.einsum("kuu->u", sums.patterns[0][0]).real
    return profiles + SETTINGS.noise_floor, float((survey.floor * energies).min() / _HANN_WIDTH)


def _doubts(sums: SubcarrierSums, survey: DelaySurvey, grid: Subcarriers) -> dict[str, Any]:
    # Data may not help: with every fourth subcarrier, a period turns QPSK into QPSK.
    has_gaps = survey.period * np.median(np.diff(grid.frequencies)) < 1 - SETTINGS.aliasing_slack
    is_far = has_gaps and not -SETTINGS.early_share < survey.middle / survey.period < 1 / 2
    return {
        _ALIASED.format(survey.period): survey.may_alias,
        _FAR.format(survey.middle, survey.middle - np.sign(survey.middle) * survey.period): is_far,
        _UNCOVERED: _is_uncovered(sums, grid),
        _OFF_CARRIER: not grid.band[0] <= 0 <= grid.band[1],
    }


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
            if (gaps > 2 * grid.margin).mean() > SETTINGS.uncovered_share:
                return True
    return False
