"""The evidence where the noise level is uncertain or a white part is there, against quadrature."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from signals import gaussian

from flexlib.fitting.evidence import field_evidence
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.subspace import DiffuseSubspace

NUM_PORTS = 40


def evidence_without_scattering(residual, power, noise_dof):
    no_directions = np.zeros((0, 1))
    band = DiffuseSubspace(np.arange(NUM_PORTS)[:, None] / 2, np.ones(NUM_PORTS), no_directions)
    no_paths = np.zeros((1, 0))
    return field_evidence(band, residual[None], np.array([power]), no_paths, noise_dof)


def integrate_over_levels(residual, power, noise_dof):
    """Return the log evidence, and the white power's posterior mean, by sums over fine grids."""
    energy = np.vdot(residual, residual).real
    log_levels, step = np.linspace(-5, 15, 200_001, retstep=True)
    levels = np.exp(log_levels)
    log_likelihoods = -energy / levels - NUM_PORTS * log_levels

    # Without a white part the level is the noise's, whose estimate 1 is a mean of `noise_dof`.
    noise_prior = stats.invgamma.logpdf(levels, noise_dof, scale=noise_dof) + log_levels
    ratios_db = np.arange(*SETTINGS.ratios_db)
    white = np.maximum(levels - 1, 0)
    white_prior = -np.log(np.ptp(ratios_db) / 10 * np.log(10))
    white_prior -= np.log1p(white / (SETTINGS.usual_white * power)) ** 2
    log_joint = log_likelihoods + np.stack([noise_prior, white_prior]) + np.log(step / 2)
    evidence = logsumexp(log_joint)
    return evidence, np.exp(log_joint[1] - evidence) @ white


@pytest.mark.parametrize("noise_dof", [3, 20, 500])
def test_an_uncertain_noise_level_is_integrated_out(rng, noise_dof):
    residual = 1.2 * gaussian(rng, NUM_PORTS)
    expected, _ = integrate_over_levels(residual, 1e6, noise_dof)
    remainder = evidence_without_scattering(residual, 1e6, noise_dof)
    assert remainder.evidence[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("power", [1e4, 1e7])
def test_a_white_part_is_integrated_out(rng, power):
    """Its power is the usual share of the first `power`, and far below that of the second."""
    residual = 10 * gaussian(rng, NUM_PORTS)
    expected, white = integrate_over_levels(residual, power, 1000)
    remainder = evidence_without_scattering(residual, power, 1000)
    assert remainder.evidence[0] == pytest.approx(expected, abs=0.03)
    assert remainder.white[0] == pytest.approx(white, rel=0.04)
