"""Sparse Bayesian learning of an angular power spectrum (Tipping, 2001)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.fitting.covariance import KroneckerCovariance, covariance_of
from flexlib.fitting.evidence import (
    field_evidence,
    posterior_weights,
    spectrum_evidence,
    spectrum_penalties,
)
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.subspace import DiffuseSubspace
from flexlib.support.batching import abs2, energy, hermitian, join_trials

# A remembered profile is near the frame's own, so it takes only so many steps.
PROFILE_STEPS = 3


@dataclass(frozen=True)
class Spectrum:
    """The log `evidence` (S,), each direction's power (S, G), and the `white` power (S,).

    The power-delay `profile` (S, D) sums to 1.
    """

    evidence: np.ndarray
    powers: np.ndarray
    white: np.ndarray
    profile: np.ndarray


@dataclass(frozen=True)
class Remembered:
    """The angular `spectrum` (S, G) and power-delay `profile` (S, D) that earlier frames expect.

    Each sums to 1, since the power is the new frame's to show.
    """

    spectrum: np.ndarray
    profile: np.ndarray


class _Powers(NamedTuple):
    """The unknowns of S signatures: λ (S, G), the `profile` (S, D), and the `level` 1 + ω (S,)."""

    spectrum: np.ndarray
    profile: np.ndarray
    level: np.ndarray


class _Step(NamedTuple):
    """How well some powers fit, and the `next` ones.

    The `score` (S,) is their log evidence, apart from the Occam factor of the `location` (S,) of
    the spectrum's peaks.
    """

    score: np.ndarray
    location_penalty: np.ndarray
    next: _Powers


def learn_spectrum(
    subspace: DiffuseSubspace, values: np.ndarray, noise_dof: float, learns_noise: bool
) -> Spectrum:
    """Learn the spectrum of `values` (S, n) in units of their noise, starting from a flat one.

    With the covariance ``C = Σ λⱼ·aⱼ·aⱼᴴ + (1 + ω)·I``, a step is MacKay's fixed point, equation
    (15) of docs/data-aided.md::

        λⱼ ← λⱼ · (|aⱼᴴC⁻¹z|² / aⱼᴴC⁻¹aⱼ)^exponent + δ / aⱼᴴC⁻¹aⱼ,

    and its first term moves the white power ω too. The second keeps the power that could hide in a
    direction unseen. More steps suit a sparse channel and overfit a rich one, so the steps'
    spectra are averaged by their evidence. If it `learns_noise`, ω may fall towards −1.

    Over frequency, the modes of the delays are snapshots of the directions, and the other way
    round. The profile takes the same steps.
    """
    least_level = 0.0 if learns_noise else 1.0
    pieces = subspace.pieces(len(values))
    return join_trials([_learn(subspace, values[k], noise_dof, least_level) for k in pieces])


def fit_remembered(
    subspace: DiffuseSubspace, values: np.ndarray, noise_dof: float, remembered: Remembered
) -> Spectrum:
    """Fit the power of a `remembered` spectrum to `values` (S, n) in units of their noise.

    Its directions stay as they are. Over frequency, the profile takes the steps of (15) from the
    remembered one, since one frame shows the delays far better than the directions.
    """
    shape, profile = remembered.spectrum, remembered.profile
    evidence, power, white = spectrum_evidence(subspace, values, shape, profile, noise_dof)
    spectrum = shape * power[:, None]
    if len(subspace.modes) == 1:
        return Spectrum(evidence, spectrum, white, profile)

    components, outside = subspace.split(values)
    powers = _Powers(SETTINGS.spectrum_bias * spectrum, profile, 1 + white)
    profiles, scores = [], []
    for age in range(PROFILE_STEPS + 1):
        step = _step(subspace, powers, components, outside, age, 1, 1, learns_directions=False)
        profiles.append(powers.profile)
        scores.append(step.score)
        powers = step.next
    weights, total = posterior_weights(np.transpose(scores))
    evidence += total - scores[0] - np.log(len(scores))
    return Spectrum(evidence, spectrum, white, np.vecmat(weights, np.stack(profiles, axis=1)))


def _learn(
    subspace: DiffuseSubspace, values: np.ndarray, noise_dof: float, least_level: float
) -> Spectrum:
    """Take the steps for one piece of the signatures, and average them."""
    count = len(values)
    components, outside = subspace.split(values)
    no_paths = np.zeros((count, 0))
    flat = field_evidence(subspace, values, abs2(values).mean(axis=1), no_paths, noise_dof)
    powers = _Powers(subspace.flat(flat.diffuse), subspace.first_profile(count), 1 + flat.white)

    # The last round only scores the powers that the one before it gave.
    exponents = (*SETTINGS.spectrum_steps, 0)
    history = _Powers(*(np.zeros((count, len(exponents), *x.shape[1:])) for x in powers))
    scores = np.full((count, len(exponents)), -np.inf)
    location_penalties = np.zeros(scores.shape)
    rows = np.arange(count)
    for index, exponent in enumerate(exponents):
        for record, current in zip(history, powers, strict=True):
            record[rows, index] = current
        age = sum(exponents[:index])
        step = _step(subspace, powers, components[rows], outside[rows], age, exponent, least_level)
        scores[rows, index] = step.score
        location_penalties[rows, index] = step.location_penalty
        goes_on = step.score > scores[rows].max(axis=1) - SETTINGS.spectrum_patience
        if not goes_on.any():
            break
        rows = rows[goes_on]
        powers = _Powers(*(x[goes_on] for x in step.next))

    weights, total = posterior_weights(scores)
    gain_over_flat = (
        total - scores[:, 0] - np.vecdot(weights, location_penalties - location_penalties[:, :1])
    )
    return Spectrum(
        evidence=flat.evidence + gain_over_flat,
        powers=np.vecmat(weights, history.spectrum) / SETTINGS.spectrum_bias,
        white=np.vecdot(weights, history.level) - 1,
        profile=np.vecmat(weights, history.profile),
    )


def _step(
    subspace: DiffuseSubspace,
    powers: _Powers,
    components: np.ndarray,
    outside: np.ndarray,
    age: float,
    exponent: float,
    least_level: float,
    learns_directions: bool = True,
) -> _Step:
    """Score `powers`, and take one more step with this `exponent`. `age` sums the earlier ones.

    The values z have these `components` (S, r) in the subspace, and the energy `outside` (S,) it.
    """
    spectrum, profile, level = powers
    # Learned powers come out too large. Raising the level with them keeps the ratios right.
    raised_level = SETTINGS.spectrum_bias * level
    covariance = covariance_of(subspace, spectrum, profile, raised_level)
    solved = covariance.solve(components[..., None])[..., 0]
    # This is aⱼᴴC⁻¹aⱼ, summed over the modes with their strengths as weights.
    expected_beams = subspace.outer_products.quadratic_forms(covariance.summed_inverse(1))
    misfit = np.vecdot(components, solved).real + outside / raised_level
    log_volume = covariance.log_det() + subspace.num_outside * np.log(raised_level)
    dofs = spectrum * expected_beams
    snapshots = solved[:, None]

    if isinstance(covariance, KroneckerCovariance):
        snapshots, mode_snapshots = covariance.snapshots(solved)
        modes = subspace.modes
        expected_taps = modes.outer_products.quadratic_forms(covariance.inverse_over_modes())
        # A power that shows in many snapshots is still one parameter.
        modes_per_direction, beams_per_delay = covariance.repeats()
        dofs = dofs / modes_per_direction[:, None]
        log_volume += spectrum_penalties(profile * expected_taps / beams_per_delay[:, None], age)[0]
        taps = _beam_powers(mode_snapshots, hermitian(modes.atoms))
        profile = profile * (taps / expected_taps) ** exponent
        profile += SETTINGS.hidden_power / 2 / expected_taps
        profile /= profile.sum(axis=1, keepdims=True)

    if not learns_directions:
        return _Step(-misfit - log_volume, np.zeros(len(level)), powers._replace(profile=profile))
    occam_of_powers, occam_of_location = spectrum_penalties(dofs, age)
    score = -misfit - log_volume - occam_of_powers
    if not exponent:
        return _Step(score, occam_of_location, powers)

    growth = _beam_powers(snapshots, subspace.adjoint) / expected_beams
    hidden = SETTINGS.hidden_power * subspace.num_directions_seen / len(subspace.directions)
    spectrum = spectrum * growth**exponent + hidden / expected_beams
    white_energy = energy(solved) + outside / raised_level**2
    expected_white = covariance.inverse_trace() + subspace.num_outside / raised_level
    level = least_level + (level - least_level) * (white_energy / expected_white) ** exponent
    level += (1 - least_level) * SETTINGS.hidden_noise / expected_white
    return _Step(score, occam_of_location, _Powers(spectrum, profile, level))


def _beam_powers(snapshots: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """Return ``Σ |aᴴx|²`` (S, G) over the `snapshots` x (S, k, r), for each row aᴴ of `adjoint`."""
    beams = snapshots.reshape(-1, snapshots.shape[2]) @ adjoint.T
    return abs2(beams).reshape(*snapshots.shape[:2], -1).sum(axis=1)
