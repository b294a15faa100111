"""From one trial's wideband pilots, of any pattern, to values on a full grid of frequencies.

Shapes use n for the chains of all blocks, U for users, K for the pilots' frequencies, r for the
nodes and D for the delays.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.subcarriers import Subcarriers, delay_waves
from flexlib.channel.delay_window import DelaySurvey, survey_delays
from flexlib.channel.least_squares import PatternGram, SubcarrierSums
from flexlib.fitting.delay_modes import DelayModes
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.blocks import Block, frequencies_of, pilot_frequencies_of
from flexlib.frame.pilot_pattern import PilotPattern
from flexlib.support.batching import abs2, hermitian
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import MODEL_MARGIN

# The taper's noise bandwidth, in taps.
_HANN_WIDTH = 1.5
# A delay's power in the first guess is a third of its peak, so this is four times the floor.
_EVIDENT_OVER_FLOOR = 1
# So many limits on a subcarrier's energy are tried.
_NUM_LIMITS = 32
# The lowest of them is this quantile of a user's energies, so that most pilots count alike.
_LOWEST_LIMIT_QUANTILE = 0.25
# Times the largest energy, this is above that of any mixture of the users.
_NO_LIMIT = 1e4
_ALIASED = coded(
    "delay-aliasing",
    "the delays seem to fill all the {:.3g} s that the pilots' spacing can tell apart, so they may "
    "alias, and the subcarriers between the pilots are unreliable. Put pilots on more subcarriers. "
    "A very low SNR looks the same.",
)
_FAR = coded(
    "delay-aliasing",
    "the delays lie around {:.2g} s, far from 0, and the pilots' spacing cannot tell that from "
    "{:.2g} s. If that is the truth, the subcarriers between the pilots are wrong. Correct the "
    "receiver's timing first, or put pilots on more subcarriers.",
)
_UNCOVERED = coded(
    "uncovered-subcarriers",
    "a user has no pilots near a tenth of the subcarriers or more, so its channel there is a "
    "guess, and its error may be above expected_nmse. Read a user's estimate only within its "
    "allocation, and spread its pilots over all of that.",
)
_OFF_CARRIER = coded(
    "out-of-band",
    "the subcarriers do not reach frequency 0, at which `channel` is given, so that is a guess. "
    "Use the estimate's at(frequencies), or count the frequencies from the middle of the band.",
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
    warning_flags : dict
        Whether each warning about the pilots and the delays applies.
    """

    modes: DelayModes
    smooth: np.ndarray
    values: np.ndarray
    gram: np.ndarray
    noise: float
    dof: float
    gap_errors: np.ndarray
    warning_flags: dict[str, Any]


class _Setup(NamedTuple):
    """The `survey` of a trial's delays, `subcarriers` whose window holds them, and `equations`."""

    survey: DelaySurvey
    subcarriers: Subcarriers
    equations: "_NormalEquations"


class _ProfileStep(NamedTuple):
    """The estimate `smooth` (n, U·r), and the `profiles` (U, D), `noise` and `dof` it suggests."""

    smooth: np.ndarray
    profiles: np.ndarray
    noise: float
    dof: float


class _EvenPilots(NamedTuple):
    """A sounding's `values` (n, U·r), `gram` and `gap_errors`."""

    values: np.ndarray
    gram: np.ndarray
    gap_errors: np.ndarray


def sound(blocks: list[Block]) -> Sounding:
    """Smooth the pilots of one trial over frequency. They must be on a scale near 1.

    The users' channels h at the nodes have the normal equations ``A·h = b``, and the covariance K
    of their profiles. The estimate is ``K·(A·K + σ²)⁻¹·b``. The profiles and σ² are learned by
    MacKay's fixed point, as in `sbl`, with the chains as snapshots.
    """
    survey, subcarriers, equations = _set_up(blocks)
    profiles = _first_profiles(survey, subcarriers)
    noise = float(_noise_by_user(equations.sums, survey).min())
    for _ in range(SETTINGS.profile_steps):
        previous_noise = noise
        smooth, profiles, noise, dof = equations.step(profiles, noise)
        if abs(noise / previous_noise - 1) < SETTINGS.settled_noise:
            break
    even_pilots = equations.as_even_pilots(smooth, profiles, noise)
    mean_profile = (profiles / profiles.sum(axis=1, keepdims=True)).mean(axis=0)
    return Sounding(
        modes=DelayModes(subcarriers, mean_profile),
        smooth=equations.by_user(smooth).mT,
        values=equations.by_user(even_pilots.values).mT,
        gram=even_pilots.gram,
        noise=noise,
        dof=dof,
        gap_errors=even_pilots.gap_errors,
        warning_flags=_warning_flags(equations.sums, survey, subcarriers),
    )


def pilot_residuals(blocks: list[Block]) -> list[np.ndarray]:
    """Return what the evident delays leave of each block's received pilots, (M, Tp).

    A learned profile would spread over all delays to follow one bad subcarrier. This fit cannot.
    """
    survey, subcarriers, equations = _set_up(blocks)
    profiles = _first_profiles(survey, subcarriers)
    is_evident = profiles > _EVIDENT_OVER_FLOOR * survey.floor[:, None]
    evident_profiles = np.where(is_evident, profiles, 0) + SETTINGS.noise_floor
    noise = float(_noise_by_user(equations.sums, survey).max())
    smooth = equations.step(evident_profiles, noise).smooth
    channels = equations.by_user(smooth) @ subcarriers.expansion.T
    block_starts = np.cumsum([len(block.ports) for block in blocks])[:-1]
    residuals = []
    for block, channel in zip(blocks, np.split(channels, block_starts), strict=True):
        pilot_subcarriers = np.searchsorted(subcarriers.frequencies, pilot_frequencies_of(block))
        fitted = (channel[..., pilot_subcarriers] * block.pilots).sum(axis=1)
        residuals.append(block.received_pilots[0] - fitted)
    return residuals


# Within `reusing_soundings`, the last setup, under the bytes of the pilots that it was made from.
_LAST_SETUP: ContextVar[dict[tuple[bytes, ...], _Setup] | None] = ContextVar("setup", default=None)


@contextmanager
def reusing_soundings() -> Iterator[None]:
    """Let a method start from the survey that the checks of its frame have made already."""
    token = _LAST_SETUP.set({})
    try:
        yield
    finally:
        _LAST_SETUP.reset(token)


def _set_up(blocks: list[Block]) -> _Setup:
    """Survey the delays, and set up the equations for the window that holds them."""
    frequencies = frequencies_of(blocks)
    inputs = [frequencies]
    for block in blocks:
        inputs += [block.pilots, block.received_pilots, pilot_frequencies_of(block)]
    key = tuple(values.tobytes() for values in inputs)
    cache = _LAST_SETUP.get()
    if cache is None:
        cache = {}
    if key not in cache:
        sums = SubcarrierSums.of_pilots(blocks)
        survey = survey_delays(sums, frequencies)
        subcarriers = Subcarriers(frequencies, survey.window, survey.pilot_gap)
        cache.clear()
        cache[key] = _Setup(survey, subcarriers, _NormalEquations(sums, subcarriers))
    return cache[key]


def _first_profiles(survey: DelaySurvey, subcarriers: Subcarriers) -> np.ndarray:
    """Return the power-delay profiles (U, D) that the tapered periodogram shows over its floor."""
    periodogram = np.array(
        [
            np.interp(subcarriers.delays, survey.delays, powers, period=survey.period)
            for powers in survey.powers
        ]
    )
    over_floor = periodogram - survey.floor[:, None]
    powers = np.maximum(over_floor, SETTINGS.least_first_profile * periodogram)
    # The grid has two points to a tap.
    return powers / (2 * _HANN_WIDTH) + SETTINGS.noise_floor


def _noise_by_user(sums: SubcarrierSums, survey: DelaySurvey) -> np.ndarray:
    """Return the noise variance (U,) of a sample that the floor of each periodogram implies."""
    pilot_energies = np.einsum("kuu->u", sums.patterns[0].gram).real
    return survey.floor * pilot_energies / _HANN_WIDTH


class _NormalEquations:
    """The equations ``A·h = b`` of `sound`, for each chain's channel h (U·r,) at the nodes.

    `matrices` has an A (U·r, U·r) for each pattern of pilots, and `right_sides` (n, U·r) a b for
    each chain. The `expansion` (K, r) leads from the nodes to the pilots' frequencies, and `waves`
    (r, D) are those of the delays at the nodes.
    """

    def __init__(self, sums: SubcarrierSums, subcarriers: Subcarriers) -> None:
        self.sums = sums
        self.num_chains, _, self.num_users = sums.cross.shape
        self.num_nodes = len(subcarriers.nodes)
        self.node_weights = subcarriers.weights
        pilot_subcarriers = np.searchsorted(subcarriers.frequencies, sums.frequencies)
        self.expansion = subcarriers.expansion[pilot_subcarriers]
        self.waves = delay_waves(subcarriers.nodes, subcarriers.delays)
        self.right_sides = (sums.cross.mT @ self.expansion.conj()).reshape(self.num_chains, -1)
        self.matrices = [_normal_matrix(pattern.gram, self.expansion) for pattern in sums.patterns]

    def by_user(self, rows: np.ndarray) -> np.ndarray:
        """Split `rows` (m, U·r) into (m, U, r)."""
        return rows.reshape(-1, self.num_users, self.num_nodes)

    def step(self, profiles: np.ndarray, noise: float) -> _ProfileStep:
        """Estimate the channel under `profiles` (U, D) and `noise`, and take MacKay's step.

        With ``C = A·K + σ²``, the power of a delay with the wave a is multiplied by
        ``Σ |aᴴ·C⁻¹·b|² / Σ aᴴ·C⁻¹·A·a``: the energy observed there, over what is expected.
        """
        prior = self._prior(profiles)
        smooth = np.empty_like(self.right_sides)
        observed = np.zeros(profiles.shape)
        expected = np.zeros(profiles.shape)
        residual_energy = self.sums.energy
        dof = float(self.sums.num_samples)
        for matrix, (_, rows) in zip(self.matrices, self.sums.patterns, strict=True):
            right_sides = self.right_sides[rows]
            inverse = self._inverse(matrix, prior, noise)
            solved = self.by_user(right_sides @ inverse.T).swapaxes(0, 1)
            channels = np.hstack(list(solved @ prior.mT))
            smooth[rows] = channels

            user_rows = inverse.reshape(self.num_users, self.num_nodes, -1)
            precision = user_rows @ self.by_user(matrix).swapaxes(0, 1)
            observed += abs2(solved @ self.waves.conj()).sum(axis=1)
            expected += len(rows) * np.abs(np.vecdot(self.waves.T, (precision @ self.waves).mT))

            residual_energy -= np.vecdot(channels, 2 * right_sides - channels @ matrix.T).real.sum()
            # A profile takes up chance peaks of the noise too, so this is what a smoother leaves of
            # noise alone (Hastie and Tibshirani, 1990).
            dof -= len(rows) * (len(matrix) - noise**2 * (inverse * inverse.T).sum().real)
        profiles = (profiles * observed + SETTINGS.hidden_power * self.num_chains**0.5) / expected
        dof = max(dof, 1)
        return _ProfileStep(smooth, profiles, max(residual_energy / dof, SETTINGS.noise_floor), dof)

    def as_even_pilots(self, smooth: np.ndarray, profiles: np.ndarray, noise: float) -> _EvenPilots:
        """Undo the shrinkage of the estimate `smooth`, as if the pilots were spread evenly.

        The values are `smooth` plus what it leaves of the pilots, over the mean gram.
        """
        prior = self._prior(profiles)
        roots = np.sqrt(self.node_weights)
        strengths = np.linalg.eigvalsh(prior * np.outer(roots, roots)).clip(0)
        values = smooth.copy()
        gram = np.empty((self.num_chains, self.num_users, self.num_users), dtype=complex)
        gap_errors = np.zeros(self.num_users)
        for matrix, pattern in zip(self.matrices, self.sums.patterns, strict=True):
            rows = pattern.rows
            posterior = self._posterior(matrix, prior, noise)
            capped = self._capped_pattern(pattern.gram, posterior, strengths, noise)
            units = np.outer(capped.amplitudes, capped.amplitudes)
            mean_gram = capped.projections.sum(axis=0) * units / self.num_nodes
            residual = self._residual_at_nodes(smooth, pattern, capped)
            values[rows] += np.linalg.solve(mean_gram.T, residual).reshape(len(rows), -1)
            gram[rows] = mean_gram

            error = np.einsum("urr,r->u", posterior, self.node_weights).real / self.num_nodes
            if_even = _error_of_even(strengths, noise * np.linalg.inv(mean_gram).diagonal().real)
            gap_errors += (error - MODEL_MARGIN * if_even).clip(0) * len(rows) / self.num_chains
        return _EvenPilots(values, gram, gap_errors)

    def _capped_pattern(
        self, gram: np.ndarray, posterior: np.ndarray, strengths: np.ndarray, noise: float
    ) -> PilotPattern:
        """Describe the pilots of a `gram` (K, U, U), with a limit on each subcarrier's energy.

        Energy that is heaped on a few subcarriers says little about the others, so only as much of
        it counts as even pilots would need for the error of the `posterior` (U, r, r).
        """
        errors = np.vecdot(self.expansion, self.expansion @ posterior).real
        energies = np.einsum("kuu->uk", gram).real
        limits = [
            _useful_energy(energies[user], errors[user], strengths[user], noise)
            for user in range(self.num_users)
        ]
        return PilotPattern.of(self.sums.frequencies, gram, np.array(limits))

    def _residual_at_nodes(
        self, smooth: np.ndarray, pattern: PatternGram, capped: PilotPattern
    ) -> np.ndarray:
        """Return what `smooth` leaves of a `pattern`'s sums ``y·sᴴ``, as (chains, U, r)."""
        fitted = self.by_user(smooth[pattern.rows]) @ self.expansion.T
        residual = self.sums.cross[pattern.rows] - np.einsum("nuk,kuv->nkv", fitted, pattern.gram)
        capped_residual = capped.equalised(residual) * capped.amplitudes
        return capped_residual.mT @ self.expansion.conj() / self.node_weights

    def _prior(self, profiles: np.ndarray) -> np.ndarray:
        """Return each user's block (U, r, r) of the covariance K, for `profiles` (U, D)."""
        return (self.waves * profiles[:, None]) @ hermitian(self.waves)

    def _inverse(self, matrix: np.ndarray, prior: np.ndarray, noise: float) -> np.ndarray:
        """Return ``(A·K + σ²)⁻¹`` (U·r, U·r). The `prior` holds K's diagonal blocks."""
        user_columns = self.by_user(matrix).swapaxes(0, 1)
        product = np.hstack(list(user_columns @ prior))
        return np.linalg.inv(product + noise * np.eye(len(matrix)))

    def _posterior(self, matrix: np.ndarray, prior: np.ndarray, noise: float) -> np.ndarray:
        """Return each user's block (U, r, r) of the error's covariance ``σ²·K·(A·K + σ²)⁻¹``."""
        shape = (self.num_users, self.num_nodes)
        inverse = self._inverse(matrix, prior, noise).reshape(*shape, *shape)
        return noise * prior @ np.einsum("urus->urs", inverse)


def _normal_matrix(gram: np.ndarray, expansion: np.ndarray) -> np.ndarray:
    """Return A (U·r, U·r), for a `gram` (K, U, U) at the frequencies of the `expansion` (K, r)."""
    users = range(gram.shape[1])
    adjoint = hermitian(expansion)
    return np.block([[(adjoint * gram[:, v, u]) @ expansion for v in users] for u in users])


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
    has_pilot = energies > 0
    lowest_limit = np.quantile(energies[has_pilot], _LOWEST_LIMIT_QUANTILE)
    limits = np.geomspace(lowest_limit, energies.max(), _NUM_LIMITS)
    totals = np.minimum(energies, limits[:, None]).sum(axis=1)
    if_even = _error_of_even(strengths, noise * len(strengths) / totals)
    is_useful = MODEL_MARGIN * if_even >= errors[has_pilot].mean()
    if is_useful[-1] or np.isclose(limits[0], limits[-1]):
        return _NO_LIMIT * energies.max()
    return limits[max(is_useful.sum() - 1, 0)]


def _warning_flags(
    sums: SubcarrierSums, survey: DelaySurvey, subcarriers: Subcarriers
) -> dict[str, Any]:
    """Tell for each warning about the pilots and the delays whether it applies."""
    # Data may not help: with every fourth subcarrier, a period turns QPSK into QPSK.
    spacing = np.median(np.diff(subcarriers.frequencies))
    has_gaps = survey.period * spacing < 1 - SETTINGS.aliasing_slack
    is_near_zero = -SETTINGS.early_share < survey.middle / survey.period < 1 / 2
    alias = survey.middle - np.sign(survey.middle) * survey.period
    lowest, highest = subcarriers.band
    return {
        _ALIASED.format(survey.period): survey.may_alias,
        _FAR.format(survey.middle, alias): has_gaps and not is_near_zero,
        _UNCOVERED: _is_uncovered(sums, subcarriers),
        _OFF_CARRIER: not lowest <= 0 <= highest,
    }


def _is_uncovered(sums: SubcarrierSums, subcarriers: Subcarriers) -> bool:
    """Tell whether, in any block, many subcarriers are far from all pilots of some user."""
    frequencies = subcarriers.frequencies
    for pattern in sums.patterns:
        for energies in np.einsum("kuu->uk", pattern.gram).real:
            pilots = np.r_[-np.inf, sums.frequencies[energies > 0], np.inf]
            above = np.searchsorted(pilots, frequencies)
            distances = np.minimum(pilots[above] - frequencies, frequencies - pilots[above - 1])
            if (distances > 2 * subcarriers.margin).mean() > SETTINGS.uncovered_share:
                return True
    return False
