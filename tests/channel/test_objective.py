"""The mathematics of data-aided, against brute force, quadrature and closed forms."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp
from signals import gaussian

from flexlib import LinearArray
from flexlib.channel.data_aided.detection import Detector
from flexlib.fitting.evidence import field_evidence
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import Likelihood, ParameterGroup, choose_variances
from flexlib.fitting.selection import diffuse_field, select_fields
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts
from flexlib.frame.modulation import alphabet, user_alphabets
from flexlib.support.significance import FALSE_ALARM_RATE, is_significant


def model_of(array, ports):
    visited = VisitedPorts(array, np.array(ports), (-90.0, 90.0), 12)
    return FieldModel(visited, visited.ports, np.ones(len(ports)), {})


def covariance_of(model, spectrum):
    waves = np.exp(2j * np.pi * model.visited.coordinates @ model.subspace.directions.T)
    return waves * spectrum @ waves.conj().T


@pytest.mark.parametrize(
    ("modulation", "num_users", "tolerance"),
    [("qpsk", 2, 1e-3), ("16qam", 2, 1e-3), ("qpsk", 5, 3), ("gaussian", 3, 1e-6)],
)
@pytest.mark.parametrize("offset", [0, 2e-3])
def test_the_symbols_are_summed_out(rng, modulation, num_users, tolerance, offset):
    points, channel, noise = alphabet(modulation), gaussian(rng, 4, num_users), 0.3
    lags, offsets = np.arange(100) - 49.5, offset * np.linspace(-1, 2, num_users)
    turns = np.exp(2j * np.pi * offsets[:, None] * lags)
    sent = gaussian(rng, *turns.shape) if points is None else rng.choice(points, turns.shape)
    y = channel @ (sent * turns) + noise**0.5 * gaussian(rng, 4, 100)
    if points is None:
        total = channel @ channel.conj().T / noise + np.eye(4)
        misfit = np.vdot(y, np.linalg.solve(total, y)).real / noise
        expected = -misfit - 100 * np.linalg.slogdet(total)[1]
    else:
        vectors = np.array(list(itertools.product(points, repeat=num_users))).T
        means = np.einsum("mu,uq,ut->mqt", channel, vectors, turns)
        misfits = (np.abs(y[:, None] - means) ** 2).sum(axis=0) / noise
        expected = (logsumexp(-misfits, axis=0) - np.log(len(misfits))).sum()
    sums = Detector(user_alphabets(modulation, num_users), num_users).sums(
        y[None], np.array([0]), channel[None], np.array([noise]), lags[None], offsets[None]
    )
    found = sums.log_ratio[0] - np.vdot(y, y).real / noise
    assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("power", [0, 3, 1000])
def test_the_evidence_of_scattering_is_its_integral(rng, power):
    """On dense ports, which rule a white part out."""
    model = model_of(LinearArray.uniform(60, 0.05), range(60))
    covariance = covariance_of(model, model.subspace.flat(np.ones(1))[0])
    root = np.linalg.cholesky(covariance + 1e-9 * np.eye(60))
    values = power**0.5 * root @ gaussian(rng, 60) + 0.9 * gaussian(rng, 60)

    def log_likelihood(ratio):
        total = ratio * covariance + np.eye(60)
        return -np.vdot(values, np.linalg.solve(total, values)).real - np.linalg.slogdet(total)[1]

    chance, ratios = SETTINGS.diffuse_probability, np.logspace(-3, 12, 600)
    with_some = logsumexp([log_likelihood(ratio) for ratio in ratios]) + np.log(chance / 600)
    expected = np.logaddexp(with_some, log_likelihood(0) + np.log(1 - chance)) + np.log(1 / 2)
    found = field_evidence(
        model.subspace, values[None], np.array([power + 1]), np.zeros((1, 0)), 1e7
    )
    assert found.evidence[0] == pytest.approx(expected, abs=0.1)


def test_a_paths_evidence_is_its_integral_over_gain_and_direction(rng):
    array = LinearArray.uniform(30)
    model, x = model_of(array, range(30)), array.positions - array.positions.mean()
    values = 3 * np.exp(2j * np.pi * 0.3 * x) + 0.9 * gaussian(rng, 30)
    best = select_fields(model, Measurement(values[None], np.ones(1), 1e7), is_start=False)
    assert best.num_paths[0, 0] == 1
    variance, sines = np.abs(best.gains[0, 0, 0]) ** 2, np.linspace(-1, 1, 200_001)
    matches = np.abs(np.exp(-2j * np.pi * np.outer(sines, x)) @ values) ** 2
    scores = variance * matches / (1 + 30 * variance) - np.log1p(30 * variance)
    integral = logsumexp(scores) - np.log(len(sines)) - np.vdot(values, values).real
    of_structure = np.log((1 - SETTINGS.diffuse_probability) / 2) - SETTINGS.path_penalty
    assert best.evidence[0, 0] == pytest.approx(integral + of_structure, abs=0.3)


@pytest.mark.parametrize("is_learned", [False, True])
def test_the_posterior_is_the_textbook_one(rng, is_learned):
    array, ports = LinearArray(np.sort(rng.uniform(0, 5, 40))), np.arange(0, 40, 2)
    model = model_of(array, ports)
    values = 30 * array.steering([10, 12, 13])[ports] @ gaussian(rng, 3) + gaussian(rng, 20)
    seen = Measurement(values[None], np.array([0.7]), 100)
    field = diffuse_field(model, seen) if is_learned else model.refine(model.empty(1), seen)
    field = replace(field, white=np.array([0.4]))
    prior = covariance_of(model, field.spectrum[0]) + 0.4 * np.eye(40)
    gain = prior[:, ports] @ np.linalg.inv(prior[np.ix_(ports, ports)] + 0.7 * np.eye(20))
    posterior = Posterior(model, field, seen)
    mean, variance = posterior.at_all_ports()
    np.testing.assert_allclose(mean[0], gain @ values, atol=1e-6)
    np.testing.assert_allclose(posterior.fitted[0], (gain @ values)[ports], atol=1e-6)
    np.testing.assert_allclose(
        variance[0], (prior - gain @ prior[ports]).diagonal().real, rtol=1e-5
    )


@pytest.mark.parametrize("score", [0.5, 38, 44, 300])
def test_a_group_is_on_where_its_evidence_passes_the_penalty(score):
    """The second parameter is correlated with it, and has a prior of its own."""
    information, scores = np.array([[120.0, 20], [20, 19]]), np.array([score, 3])

    def evidence(variance):
        def density(first):
            rest = (scores[1] - information[0, 1] * first) ** 2 / (information[1, 1] + 1) / 2
            exponent = first * scores[0] - first**2 * information[0, 0] / 2 + rest
            return np.exp(exponent - scores[1] ** 2 / 40) * stats.norm.pdf(
                first, scale=variance**0.5
            )

        reach = min(8 * variance**0.5, 5)
        return integrate.quad(density, -reach, reach, points=[0, min(score / 100, reach)])[0]

    mean = np.mean([evidence(4 * 10**-k) for k in np.arange(*SETTINGS.variance_decades)])
    group, start = ParameterGroup(np.array([0]), 2, None), np.array([[0.0, 1]])
    likelihood = Likelihood(information[None], scores[None])
    for excess, is_on in [(-0.01, True), (0.01, False)]:
        found = choose_variances(likelihood, start, [group], np.log(mean) + excess)
        assert (found[0, 0] > 0, found[0, 1]) == (is_on, 1)


@pytest.mark.parametrize(("dof", "reference"), [(1, 1e9), (10, 40), (200, 2000), (1e9, 20)])
def test_the_warnings_test_has_the_stated_false_alarm_rate(dof, reference):
    ratios = stats.f.isf(FALSE_ALARM_RATE * np.array([1.5, 0.3]), 2 * dof, 2 * reference)
    assert is_significant(ratios, dof, reference).tolist() == [False, True]
