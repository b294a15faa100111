"""A field's posterior, covariance and spectrum, against dense matrices and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from signals import gaussian

from flexlib import LinearArray
from flexlib.arrays.subcarriers import Subcarriers
from flexlib.fitting.covariance import covariance_of
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.spectrum import learn_spectrum
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import take


def model_of(array, ports=None, modes=ONE_MODE):
    ports = np.arange(len(array)) if ports is None else np.array(ports)
    visited = VisitedPorts(array, ports, None, 2, modes)
    return FieldModel(visited, ports, np.ones(len(ports) * len(modes)), {})


def waves_of(model):
    return np.exp(2j * np.pi * model.visited.coordinates @ model.subspace.directions.T)


def lone_path(model, measurement, sine):
    """Return the posterior of one path near this direction, with no diffuse or white part."""
    start = model.specular(measurement, np.zeros((1, 0)), np.array([[[sine]]]))
    field = model.refine(start, measurement)
    field = replace(field, spectrum=0 * field.spectrum, white=0 * field.white)
    return Posterior(model, field, measurement)


def differences(function, step):
    """Return the slope of a `function` at 0, and minus its second derivative."""
    below, at, above = function(-step), function(0), function(step)
    return (above - below) / (2 * step), (2 * at - below - above) / step**2


def derivatives_along(log_gains, posterior):
    slope = np.vdot(log_gains, posterior.gain_slope()).real
    return slope, np.vdot(log_gains, posterior.gain_curvature(log_gains[None, :, None])).real


def test_a_mixture_of_hypotheses_has_the_moments_of_its_draws(rng):
    """The first signature has three hypotheses, and the second has one."""
    model = model_of(LinearArray.uniform(12), [0, 1, 4, 6])
    measurement = Measurement(3 * gaussian(rng, 2, 4), np.array([0.5, 1]), 100)
    spectra = rng.exponential(size=(4, len(model.subspace.directions))) ** 4 / 200
    hypotheses = replace(model.empty(4), spectrum=spectra, is_learned=np.ones(4, bool))
    signatures, probabilities = np.array([0, 0, 0, 1]), np.array([0.5, 0.3, 0.2, 1])
    no_nuisance = np.zeros((2, 4, 0)), np.zeros((2, 0))
    mixture = FittedField(model, measurement, hypotheses, signatures, probabilities, *no_nuisance)
    mean, variance = mixture.at_all_ports()

    means, variances = Posterior(model, hypotheses, take(measurement, signatures)).at_all_ports()
    for signature in (0, 1):
        drawn = rng.choice(4, 50_000, p=probabilities * (signatures == signature))
        draws = means[drawn] + variances[drawn] ** 0.5 * gaussian(rng, len(drawn), 12)
        np.testing.assert_allclose(mean[signature], draws.mean(axis=0), atol=0.05)
        np.testing.assert_allclose(variance[signature], draws.var(axis=0), rtol=0.03)


def test_a_paths_variance_is_the_cramer_rao_bound_of_a_tone():
    model, noise = model_of(LinearArray.uniform(40), range(10)), 1e-4
    x = model.visited.coordinates[:, 0]
    measurement = Measurement(np.exp(2j * np.pi * 0.3 * x[None, :10]), np.array([noise]), 1e6)
    variance = lone_path(model, measurement, 0.3).at_all_ports()[1][0]
    bound = noise / 10 + noise * x**2 / (2 * np.sum(x[:10] ** 2))
    np.testing.assert_allclose(variance, bound, rtol=0.01)


@pytest.mark.parametrize("is_learned", [False, True])
def test_the_leverages_are_the_diagonal_of_the_hat_matrix(rng, is_learned):
    """On dense ports, where some of the white part lies outside the band."""
    model = model_of(LinearArray(np.sort(rng.uniform(0, 2, 30))))
    spectrum = model.subspace.flat(np.array([5.0]))
    if is_learned:
        spectrum *= rng.exponential(size=spectrum.shape)
    parts = {"spectrum": spectrum, "white": np.array([0.4]), "is_learned": np.array([is_learned])}
    measurement = Measurement(gaussian(rng, 1, 30), np.array([0.7]), 100)
    posterior = Posterior(model, replace(model.empty(1), **parts), measurement)
    prior = waves_of(model) * spectrum @ waves_of(model).conj().T + 0.4 * np.eye(30)
    hat = prior @ np.linalg.inv(prior + 0.7 * np.eye(30))
    np.testing.assert_allclose(posterior.leverages[0], hat.diagonal().real, rtol=1e-6)


def test_gains_on_a_path_have_the_derivatives_of_its_refitted_likelihood(rng):
    model, noise = model_of(LinearArray.uniform(12)), 1e-4
    x = model.visited.coordinates[:, 0]
    values = np.exp(2j * np.pi * 0.3 * x) + noise**0.5 * gaussian(rng, 12)
    log_gains = gaussian(rng, 12) + 0.5j * x  # A new direction takes up the second term.

    def log_likelihood(size):
        def misfit(sine):
            wave = np.exp(size * log_gains + 2j * np.pi * sine * x)
            return np.linalg.lstsq(wave[:, None], values)[1][0] / noise

        return -optimize.minimize_scalar(misfit, bracket=(0.29, 0.31)).fun

    posterior = lone_path(model, Measurement(values[None], np.array([noise]), 1e6), 0.3)
    expected = differences(log_likelihood, 1e-4)
    assert derivatives_along(log_gains, posterior) == pytest.approx(expected, rel=0.02)


def test_gains_on_a_white_field_have_the_derivatives_of_its_refitted_likelihood(rng):
    """Only their sizes show. The powers average 1 in each half, as the information assumes."""
    model = model_of(LinearArray.uniform(12))
    values = np.sqrt(np.tile([0.5, 1.5], 6)) * np.exp(2j * np.pi * rng.random(12))
    log_gains = np.repeat([0, 2], 6) + np.tile([0.1, -0.1], 6) + 0j

    def log_likelihood(size):
        powers = np.exp(2 * size * log_gains.real)
        powers *= np.mean(abs(values) ** 2 / powers)
        return -np.sum(abs(values) ** 2 / powers + np.log(powers))

    field = replace(model.empty(1), white=np.mean(abs(values) ** 2, keepdims=True))
    posterior = Posterior(model, field, Measurement(values[None], np.array([1e-8]), 1e6))
    expected = differences(log_likelihood, 1e-4)
    assert derivatives_along(log_gains, posterior) == pytest.approx(expected, rel=0.02)


def test_the_kronecker_covariance_is_the_dense_one(rng):
    subcarriers = Subcarriers(30e3 * np.arange(5), np.array([0, 2e-5]), 0)
    profiles = rng.dirichlet(np.ones(len(subcarriers.delays)), 2)
    band = model_of(LinearArray.uniform(4), modes=DelayModes(subcarriers, profiles[0])).subspace
    spectrum = rng.exponential(size=(1, len(band.directions)))
    found = covariance_of(band, spectrum, profiles[1:], np.array([0.7]))

    of_ports = band.atoms * spectrum @ band.atoms.conj().T
    of_modes = band.modes.atoms * profiles[1] @ band.modes.atoms.conj().T
    dense = np.kron(of_ports, of_modes) + 0.7 * np.eye(20)
    inverse, vectors = np.linalg.inv(dense), gaussian(rng, 1, 20, 2)
    np.testing.assert_allclose(found.solve(vectors), inverse @ vectors)
    assert found.log_det()[0] == pytest.approx(np.linalg.slogdet(dense)[1])
    assert found.inverse_trace()[0] == pytest.approx(np.trace(inverse).real)
    by_axis = inverse.reshape(4, 5, 4, 5)
    for exponent in (0, 1, 2):
        summed = np.einsum("pkql,lk->pq", by_axis, np.linalg.matrix_power(of_modes, exponent))
        np.testing.assert_allclose(found.summed_inverse(exponent)[0], summed, atol=1e-9)
    summed = np.einsum("pkql,qp->kl", by_axis, of_ports)
    np.testing.assert_allclose(found.inverse_over_modes()[0], summed, atol=1e-9)


def test_a_learned_spectrum_has_the_fields_directions_and_its_power_over_the_white_level(rng):
    model = model_of(LinearArray.uniform(80, 0.2))
    is_lit = abs(model.subspace.directions[:, 0] - 0.3) < 0.3
    gains = gaussian(rng, 40, is_lit.sum()) * (100 / is_lit.sum()) ** 0.5
    values = gains @ waves_of(model)[:, is_lit].T + (1 + 3) ** 0.5 * gaussian(rng, 40, 80)
    found = learn_spectrum(model.subspace, values, 1e6, learns_noise=False)
    # The posterior mean depends only on this ratio. Both its terms come out about a third too low.
    ratio = found.powers.sum(axis=1).mean() / (1 + found.white.mean())
    assert ratio == pytest.approx(100 / (1 + 3), rel=0.15)
    assert found.powers[:, is_lit].sum() > 0.85 * found.powers.sum()
