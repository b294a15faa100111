"""The diffuse field's subspace, against sums over its waves at the observations."""

import numpy as np
import pytest
from signals import gaussian

from flexlib.fitting.subspace import DiffuseSubspace

SINES = np.linspace(-1, 1, 21)[:, None]


@pytest.mark.parametrize("spacing", [0.02, 0.5])
@pytest.mark.parametrize("dopplers", [[0.0], [-0.02, 0.0, 0.02]])
def test_the_covariance_and_its_beams_are_those_of_the_waves(rng, spacing, dopplers):
    positions = spacing * rng.permutation(12).repeat(2)[:, None]
    times = np.arange(24.0)[:, None]
    weights = rng.uniform(0.5, 1.5, 24)
    subspace = DiffuseSubspace(positions, weights, SINES)
    if len(dopplers) > 1:
        subspace = subspace.moving(times, np.array(dopplers))
    cycles = (positions * SINES.T)[..., None] + (times * dopplers)[:, None]
    waves = np.sqrt(weights)[:, None] * np.exp(2j * np.pi * cycles).reshape(24, -1)
    basis = subspace.basis

    np.testing.assert_allclose(basis @ subspace.atoms, waves, atol=1e-5)
    isotropic = waves @ waves.conj().T / waves.shape[1]
    np.testing.assert_allclose(basis * subspace.strengths @ basis.conj().T, isotropic, atol=1e-9)

    spectra = rng.dirichlet(np.ones(waves.shape[1]), 2)
    found = basis @ subspace.covariance(spectra, np.zeros(2)) @ basis.conj().T
    np.testing.assert_allclose(found, waves * spectra[:, None] @ waves.conj().T, atol=1e-6)

    roots = gaussian(rng, 2, basis.shape[1], basis.shape[1])
    forms = subspace.outer_products.quadratic_forms(roots @ roots.conj().mT)
    beams = roots.conj().mT @ basis.conj().T @ waves
    np.testing.assert_allclose(forms, (abs(beams) ** 2).sum(axis=1), rtol=1e-5)
