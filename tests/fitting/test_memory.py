"""The spectrum of earlier frames, against its equation in plain matrices."""

import numpy as np
from scipy.special import logsumexp

from flexlib import LinearArray
from flexlib.fitting import memory
from flexlib.fitting.evidence import spectrum_evidence
from flexlib.fitting.field import FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_the_spectra_follow_the_fixed_point_on_frames_of_unequal_size():
    rng = np.random.default_rng(0)
    coordinates = rng.integers(6, size=(12, 2)) * [0.5, 0.37]
    directions = rng.uniform(-0.7, 0.7, (30, 2))
    waves = np.exp(2j * np.pi * coordinates @ directions.T)
    rates = memory.FADING_RATES
    expected = np.zeros((len(rates), 30))
    frames, found = [], None
    for size in (5, 3, 7):
        ports = rng.permutation(12)[:size]
        newest = memory.snapshot(ports, gaussian(rng, size, 1), rng.uniform(0.01, 0.1, size), 100)
        found = memory.remember(newest, found, coordinates, directions, 8)
        expected += (memory.FLAT_SHARE if frames else 1) / 30
        frames.insert(0, [values[0, 0] for values in vars(newest).values()])
        for spectrum, rate in zip(expected, rates, strict=True):
            for _ in range(8):
                observed, beams = 0, 0
                for age, (seen, precisions, values) in enumerate(frames):
                    a = waves[seen]
                    inverse = np.linalg.inv(a * spectrum @ a.conj().T + np.diag(1 / precisions))
                    observed += rate**age * np.abs(a.conj().T @ inverse @ values[:, 0]) ** 2
                    beams += rate**age * np.diag(a.conj().T @ inverse @ a).real
                spectrum[:] = (spectrum * observed + memory.HIDDEN_DOF / 30) / beams
    np.testing.assert_allclose(found.spectra[0], expected, rtol=1e-4)


def test_directions_that_jump_are_forgotten_faster_than_ones_that_stay():
    rng = np.random.default_rng(1)
    coordinates = np.arange(16)[:, None] / 2
    directions = np.linspace(-1, 1, 200)[:, None]
    best_rates = []
    for frames_per_jump in (100, 3):
        found = None
        for frame in range(18):
            if frame % frames_per_jump == 0:
                waves = np.exp(2j * np.pi * coordinates * rng.uniform(-0.9, 0.9, 2))
            ports = rng.permutation(16)[:8]
            values = waves[ports] @ gaussian(rng, 2, 1) + 0.1 * gaussian(rng, 8, 1)
            newest = memory.snapshot(ports, values, np.full(8, 0.01), 100)
            found = memory.remember(newest, found, coordinates, directions, 8)
        best_rates.append(memory.FADING_RATES[found.scores.argmax()])
    assert best_rates[0] > best_rates[1]
    assert found.snapshots.ports.shape == (1, memory.MAX_FRAMES, 8)


def test_a_known_spectrum_has_the_evidence_of_its_gaussian():
    rng = np.random.default_rng(2)
    ports = np.arange(24)
    model = FieldModel(
        VisitedPorts(LinearArray.uniform(24), ports, None, 1), ports, np.ones(24), {}
    )
    waves = np.exp(2j * np.pi * model.response.coordinates @ model.directions.T)
    spectrum = np.zeros(len(model.directions))
    spectrum[[20, 70, 71, 130]] = [0.4, 0.3, 0.2, 0.1]
    values = waves @ (10 * np.sqrt(spectrum) * gaussian(rng, len(spectrum)))
    values += 0.8 * gaussian(rng, 24)
    log_likelihoods = []
    for power in 10 ** (np.arange(*SETTINGS.ratios_db) / 10):
        covariance = power * waves * spectrum @ waves.conj().T + np.eye(24)
        misfit = np.vdot(values, np.linalg.solve(covariance, values)).real
        log_likelihoods.append(-misfit - np.linalg.slogdet(covariance)[1])
    # Half of the prior goes to a white part, which these values hardly need.
    expected = logsumexp(log_likelihoods) - np.log(2 * len(log_likelihoods))
    found = spectrum_evidence(model.subspace, values[None], spectrum[None], np.ones((1, 1)), 1e7)
    assert abs(found.evidence[0] - expected) < 0.05
