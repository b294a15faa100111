"""Paths between two ends: the search, shared directions, and the posterior at all pairs."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from flexlib import LinearArray, PlanarArray
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.pair_posterior import at_pairs
from flexlib.fitting.selection import select_fields
from flexlib.fitting.visited_pairs import VisitedPairs
from flexlib.support.batching import take

LINE = LinearArray(0.3 * np.arange(9))
PLANE = PlanarArray(0.4 * np.indices((5, 4)).reshape(2, -1).T)
NOISE = 1e-3


def observe(array, transmit_array, seed=0):
    """Return a model of 90 random pairs, two paths, and their noisy values."""
    rng = np.random.default_rng(seed)
    ports = rng.integers(len(array), size=90)
    transmit_ports = rng.integers(len(transmit_array), size=90)
    visited = VisitedPairs(array, transmit_array, ports, transmit_ports, None, 4)
    model = FieldModel(visited, visited.ports_of_observations, np.ones(90), {})
    joined = np.hstack([array.coordinates[ports], transmit_array.coordinates[transmit_ports]])
    paths = np.array([[-0.5, 0.2, 0.4, -0.3], [0.3, -0.4, -0.2, 0.5]])[:, : joined.shape[1]]
    values = np.exp(2j * np.pi * joined @ paths.T) @ [1, 0.5j]
    values += rng.normal(size=(90, 2)) @ [1, 1j] * np.sqrt(NOISE / 2)
    return model, paths, Measurement(values[None], np.array([NOISE]), 100.0)


def all_pairs(receive, transmit):
    return np.hstack([receive.repeat(len(transmit), axis=0), np.tile(transmit, (len(receive), 1))])


@pytest.mark.parametrize("ends", [(LINE, LINE), (LINE, PLANE), (PLANE, LINE), (PLANE, PLANE)])
def test_selection_finds_both_directions(ends):
    model, paths, measurement = observe(*ends)
    model = pickle.loads(pickle.dumps(model))
    best = model.refine(take(select_fields(model, measurement, False), np.s_[:, 0]), measurement)
    assert best.num_paths == 2
    np.testing.assert_allclose(best.paths[0, :2], paths, atol=0.01)
    listed = model.visited.listed(best.paths[None], best.gains[None])
    np.testing.assert_allclose(listed["gains"], [[1, 0.5j]], atol=0.05)
    departures = ends[1].steering(
        listed["departure_angles_deg"], listed["departure_elevations_deg"]
    )
    expected = np.exp(2j * np.pi * ends[1].coordinates @ paths[:, ends[0].dimensions :].T)
    np.testing.assert_allclose(departures[0], expected, atol=0.1)


def test_the_search_finds_the_peak_of_the_full_table():
    model, _, measurement = observe(LINE, PLANE)
    fitter = model.fitter
    grid = all_pairs(fitter.arrivals, fitter.departures)
    vector = measurement.values[0].conj()
    best = np.abs(vector @ model.response(grid)).argmax()
    np.testing.assert_array_equal(fitter.peaks(vector, 3)[0], grid[best])


def test_the_factored_posterior_is_the_plain_one():
    model, _, measurement = observe(PLANE, LINE)
    rng = np.random.default_rng(1)
    hypotheses = take(select_fields(model, measurement, False), np.s_[0, :2])
    hypotheses = replace(hypotheses, white=np.zeros(2))
    nuisance = 0.02 * rng.normal(size=(1, 90, 2)) * measurement.values[..., None]
    rates = np.array([[0.01j, 0]])
    fitted = FittedField(
        model, measurement, hypotheses, np.zeros(2, int), np.array([0.7, 0.3]), nuisance, rates
    )
    receive, transmit = rng.uniform(0, 2, (6, 2)), rng.uniform(0, 2, (5, 1))
    mean, variance = at_pairs(fitted, receive, transmit, 3.0)
    plain = fitted.at(all_pairs(receive, transmit) - model.visited.centre, np.array([3.0]))
    np.testing.assert_allclose(mean.ravel(), plain[0].ravel(), atol=1e-3)
    np.testing.assert_allclose(variance.ravel(), plain[1].ravel(), rtol=3e-3)


def test_a_shared_direction_stays_shared_and_is_refined():
    model, paths, measurement = observe(PLANE, PLANE)
    paths[1, :2] = paths[0, :2]
    measurement = replace(measurement, values=model.response.field(paths, np.array([1, 1j]))[None])
    signatures = model.signatures(measurement, np.zeros((1, 0)))
    refined = model.fitter.refine(signatures, paths[None] + 0.03)[0][0]
    np.testing.assert_array_equal(refined[0, :2], refined[1, :2])
    np.testing.assert_allclose(refined, paths, atol=1e-3)
