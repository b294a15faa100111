"""Sparse Bayesian learning of an angular power spectrum (Tipping, 2001)."""

from dataclasses import dataclass

import numpy as np

from flexlib.fitting.band import Band
from flexlib.fitting.evidence import field_evidence, posterior_weights, spectrum_occam
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, join_trials


@dataclass(frozen=True)
class Spectrum:
    """The log `evidence` (S,), each direction's power (S, G), and the `white` power (S,)."""

    evidence: np.ndarray
    powers: np.ndarray
    white: np.ndarray


def learn_spectrum(
    band: Band, values: np.ndarray, noise_dof: float, learns_noise: bool
) -> Spectrum:
    """For `values` (S, n) in units of their noise, from isotropic scattering as the start.

    With the covariance ``C = Σ λ_g·a_g·a_gᴴ + (1 + ω)·I``, a step is MacKay's fixed point, ::

        λ_g ← λ_g · (|a_gᴴC⁻¹z|² / a_gᴴC⁻¹a_g)^η + δ / a_gᴴC⁻¹a_g,

    and the same for the white power ω. The second term keeps the power that could hide in a
    direction unseen. More steps suit a sparse channel and overfit a rich one, so the steps'
    spectra are averaged by their evidence. If it `learns_noise`, ω may fall towards −1.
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
    spectrum, level = band.flat(start.diffuse), 1 + start.white
    hidden = SETTINGS.hidden_power * band.num_beams / len(band.directions)
    for step, exponent in enumerate([*exponents, 0]):
        inflated = SETTINGS.spectrum_bias * level
        covariance = band.covariance(spectrum, inflated)
        inverse = np.linalg.inv(covariance)
        solved = np.matvec(inverse, components[rows])
        expected = _quadratic_forms(inverse, band.atoms)
        misfit = np.vecdot(components[rows], solved).real + outside[rows] / inflated
        volume = np.linalg.slogdet(covariance)[1] + band.num_outside * np.log(inflated)
        of_powers, locations[rows, step] = spectrum_occam(
            spectrum * expected, sum(exponents[:step])
        )
        scores[rows, step] = -misfit - volume - of_powers
        spectra[rows, step], levels[rows, step] = spectrum, level
        going = scores[rows, step] > scores[rows].max(axis=1) - SETTINGS.spectrum_patience
        if not exponent or not going.any():
            break
        spectrum = (
            spectrum * (abs2(solved @ band.adjoint.T) / expected) ** exponent + hidden / expected
        )
        seen = abs2(solved).sum(axis=1) + outside[rows] / inflated**2
        trace = np.einsum("sii->s", inverse).real + band.num_outside / inflated
        level = least_level + (level - least_level) * (seen / trace) ** exponent
        level += (1 - least_level) * SETTINGS.hidden_noise / trace
        rows, spectrum, level = rows[going], spectrum[going], level[going]
    weights, total = posterior_weights(scores)
    gain = total - scores[:, 0] - np.vecdot(weights, locations - locations[:, :1])
    powers = np.vecmat(weights, spectra) / SETTINGS.spectrum_bias
    return Spectrum(start.evidence + gain, powers, np.vecdot(weights, levels) - 1)


def _quadratic_forms(inverse: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """``aᴴ·inverse·a`` (S, G) for each column a of `atoms`."""
    mapped = (inverse.reshape(-1, len(atoms)) @ atoms).reshape(len(inverse), len(atoms), -1)
    parts = np.einsum("srg,rg->sg", mapped.view(float), atoms.view(float))
    return np.abs(parts[:, ::2] + parts[:, 1::2])
