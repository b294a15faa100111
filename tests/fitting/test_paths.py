"""The Levenberg-Marquardt steps, against finite differences and a general-purpose minimiser."""

import numpy as np
import pytest
from scipy import optimize
from signals import gaussian

from flexlib import LinearArray
from flexlib.fitting.paths import PathFitter, Signatures
from flexlib.fitting.settings import Tolerance
from flexlib.fitting.visited import VisitedPorts

ARRAY = LinearArray.uniform(16)
POSITIONS = ARRAY.positions - ARRAY.positions.mean()
TIMES = np.tile([0.0, 3, 1, 2], 4)
# Each path's direction cosine and Doppler shift. They share a beam, so that their gains interact.
PATHS = np.array([[0.2, 0.02], [0.3, -0.03]])
GAINS = np.array([3, 2j])


@pytest.fixture
def fitter():
    visited = VisitedPorts(ARRAY, np.arange(len(ARRAY)), (-90.0, 90.0), max_paths=2)
    response = visited.response(POSITIONS[:, None], None, TIMES, ("doppler",))
    return PathFitter(response, visited.grid, Tolerance(1e-12, 0, 200))


def waves(paths):
    return np.exp(2j * np.pi * np.column_stack([POSITIONS, TIMES]) @ paths.reshape(-1, 2).T)


def cost(paths, signatures):
    """Return the negative log posterior of one signature, with the best gains."""
    whitening = np.sqrt(signatures.precision[0])
    gain_prior = np.eye(len(GAINS)) / np.sqrt(signatures.power[0])
    design = np.vstack([whitening[:, None] * waves(paths), gain_prior])
    target = np.append(whitening * signatures.values[0], np.zeros(len(GAINS)))
    _, (total,), _, _ = np.linalg.lstsq(design, target)
    if signatures.effect_variances is not None:
        dopplers = paths.reshape(-1, 2)[:, 1]
        total += dopplers @ dopplers / (2 * signatures.effect_variances[0, 0])
    return total


def normal_equations(fitter, signatures):
    fit = fitter.solve(signatures, PATHS[None])
    half_information, half_score = fitter.normal_equations(
        fit, fitter.response.log_derivatives(PATHS[None])
    )
    return half_information[0], half_score[0]


def test_the_score_is_the_slope_of_the_cost(fitter, rng):
    values = waves(PATHS) @ GAINS + gaussian(rng, len(ARRAY))
    signatures = Signatures(values[None], rng.uniform(0.5, 2, (1, len(ARRAY))))
    steps = 1e-6 * np.eye(PATHS.size).reshape(-1, *PATHS.shape)
    slopes = [(cost(PATHS + h, signatures) - cost(PATHS - h, signatures)) / 2e-6 for h in steps]
    _, half_score = normal_equations(fitter, signatures)
    np.testing.assert_allclose(-2 * half_score, slopes, rtol=1e-5)


def test_the_information_is_the_curvature_of_the_cost(fitter, rng):
    """Without a residual, the Gauss-Newton matrix is the exact Hessian."""
    values = waves(PATHS) @ GAINS
    signatures = Signatures(values[None], 1e6 * rng.uniform(0.5, 2, (1, len(ARRAY))))
    half_information, _ = normal_equations(fitter, signatures)
    for step in 1e-5 * rng.standard_normal((12, *PATHS.shape)):
        rise = (cost(PATHS + step, signatures) + cost(PATHS - step, signatures)) / 2
        rise -= cost(PATHS, signatures)
        assert step.ravel() @ half_information @ step.ravel() == pytest.approx(rise, rel=1e-4)


@pytest.mark.parametrize("doppler_deviation", [0.005, 0.1])
def test_refinement_ends_at_the_posterior_mode(fitter, rng, doppler_deviation):
    """The narrower prior pulls the Doppler shifts well towards 0."""
    values = waves(PATHS) @ GAINS + gaussian(rng, len(ARRAY))
    variances = np.array([[doppler_deviation**2]])
    signatures = Signatures(values[None], np.ones((1, len(ARRAY))), variances)
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 5000}
    mode = optimize.minimize(cost, PATHS.ravel(), (signatures,), "Nelder-Mead", options=options)
    paths, fit = fitter.refine(signatures, PATHS[None])
    np.testing.assert_allclose(paths.ravel(), mode.x, atol=1e-6)
    assert fit.cost[0] == pytest.approx(mode.fun)
