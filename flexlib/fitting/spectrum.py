"""Sparse Bayesian learning of an angular power spectrum (Tipping, 2001)."""

from dataclasses import dataclass

import numpy as np

from flexlib.fitting.band import Band
from flexlib.fitting.covariance import KroneckerCovariance, covariance_of
from flexlib.fitting.evidence import field_evidence, posterior_weights, spectrum_occam
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian, join_trials


@dataclass(frozen=True)
class Spectrum:
    """The log `evidence` (S,), each direction's power (S, G), and the `white` power (S,).

    The power-delay `profile` (S, D) sums to 1.
    """

    evidence: np.ndarray
    powers: np.ndarray
    white: np.ndarray
    profile: np.ndarray


def learn_spectrum(
    band: Band, values: np.ndarray, noise_dof: float, learns_noise: bool
) -> Spectrum:
    """For `values` (S, n) in units of their noise, from isotropic scattering as the start.

    With the covariance ``C = Σ λ_g·a_g·a_gᴴ + (1 + ω)·I``, a step is MacKay's fixed point, ::

        λ_g ← λ_g · (|a_gᴴC⁻¹z|² / a_gᴴC⁻¹a_g)^η + δ / a_gᴴC⁻¹a_g,

    and the same for the white power ω. The second term keeps the power that could hide in a
    direction unseen. More steps suit a sparse channel and overfit a rich one, so the steps'
    spectra are averaged by their evidence. If it `learns_noise`, ω may fall towards −1.

    Over frequency, the modes of the delays are snapshots of the directions, and the other way
    round. The profile takes the same steps.
    """
    pieces = band.pieces(len(values))
    return join_trials(
        [_learn(band, values[k], noise_dof, float(not learns_noise)) for k in pieces]
    )


def _learn(band: Band, values: np.ndarray, noise_dof: float, least_level: float) -> Spectrum:
    count, exponents = len(values), SETTINGS.spectrum_steps
    components, outside = band.split(values)
    start = field_evidence(band, values, abs2(values).mean(axis=1), np.zeros((count, 0)), noise_dof)
    spectra = np.zeros((count, len(exponents) + 1, len(band.directions)))
    levels, locations = np.zeros((2, *spectra.shape[:2]))
    scores, rows = np.full(levels.shape, -np.inf), np.arange(count)
    spectrum, profile, level = band.flat(start.diffuse), band.first_profile(count), 1 + start.white
    profiles = np.zeros((*levels.shape, profile.shape[1]))
    hidden = SETTINGS.hidden_power * band.num_directions_seen / len(band.directions)
    for step, exponent in enumerate([*exponents, 0]):
        inflated, age = SETTINGS.spectrum_bias * level, sum(exponents[:step])
        covariance = covariance_of(band, spectrum, profile, inflated)
        solved = covariance.solve(components[rows, :, None])[..., 0]
        expected = _quadratic_forms(covariance.summed_inverse(1), band.atoms)
        misfit = np.vecdot(components[rows], solved).real + outside[rows] / inflated
        volume = covariance.log_det() + band.num_outside * np.log(inflated)
        spectra[rows, step], profiles[rows, step], levels[rows, step] = spectrum, profile, level
        snapshots, dofs = solved[:, None], spectrum * expected
        if isinstance(covariance, KroneckerCovariance):
            snapshots, of_modes = covariance.snapshots(solved)
            own = _quadratic_forms(covariance.inverse_over_modes(), covariance.atoms)
            # A power that shows in many snapshots is still one parameter.
            repeats = covariance.repeats()
            dofs = dofs / repeats[0][:, None]
            volume += spectrum_occam(profile * own / repeats[1][:, None], age)[0]
            profile = (
                profile * (_beam_powers(of_modes, hermitian(covariance.atoms)) / own) ** exponent
            )
            profile += SETTINGS.hidden_power / 2 / own
            profile /= profile.sum(axis=1, keepdims=True)
        of_powers, locations[rows, step] = spectrum_occam(dofs, age)
        scores[rows, step] = -misfit - volume - of_powers
        going = scores[rows, step] > scores[rows].max(axis=1) - SETTINGS.spectrum_patience
        if not exponent or not going.any():
            break
        growth = _beam_powers(snapshots, band.adjoint) / expected
        spectrum = spectrum * growth**exponent + hidden / expected
        seen = abs2(solved).sum(axis=1) + outside[rows] / inflated**2
        trace = covariance.trace() + band.num_outside / inflated
        level = least_level + (level - least_level) * (seen / trace) ** exponent
        level += (1 - least_level) * SETTINGS.hidden_noise / trace
        rows, spectrum, profile, level = rows[going], spectrum[going], profile[going], level[going]
    weights, total = posterior_weights(scores)
    gain = total - scores[:, 0] - np.vecdot(weights, locations - locations[:, :1])
    powers = np.vecmat(weights, spectra) / SETTINGS.spectrum_bias
    white = np.vecdot(weights, levels) - 1
    return Spectrum(start.evidence + gain, powers, white, np.vecmat(weights, profiles))


def _beam_powers(snapshots: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """``Σ |aᴴx|²`` (S, G) over the `snapshots` x (S, k, r), for each row aᴴ of `adjoint`."""
    beams = snapshots.reshape(-1, snapshots.shape[2]) @ adjoint.T
    return abs2(beams).reshape(*snapshots.shape[:2], -1).sum(axis=1)


def _quadratic_forms(inverse: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """``aᴴ·inverse·a`` (S, G) for each column a of `atoms`."""
    mapped = (inverse.reshape(-1, len(atoms)) @ atoms).reshape(len(inverse), len(atoms), -1)
    parts = np.einsum("srg,rg->sg", mapped.view(float), np.ascontiguousarray(atoms).view(float))
    return np.abs(parts[:, ::2] + parts[:, 1::2])
