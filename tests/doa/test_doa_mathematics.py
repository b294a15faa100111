"""The fast forms against the definitions."""

import itertools

import numpy as np
import pytest
from signals import MRA, every_combination, gaussian, noisy_snapshots, steering

from flexlib import LinearArray, PlanarArray, estimate_doa, spatial_spectrum
from flexlib.doa.foc_music import difference_subspace, sum_subspace
from flexlib.doa.moments import sample_moments
from flexlib.doa.snapshots import ArraySource
from flexlib.doa.subspace import PolynomialCost, ProjectionCost, covariance_subspace

IRREGULAR = LinearArray([1.93, 0, 0.37, 1.1])


def cumulant(a, b, c, d):
    mean = np.mean
    pairings = mean(a * b) * mean(c * d) + mean(a * c) * mean(b * d) + mean(a * d) * mean(b * c)
    return mean(a * b * c * d) - pairings


def test_cumulant_matrix_equals_the_elementwise_definition(rng):
    y = gaussian(rng, 3, 2) @ rng.choice([-1, 1], (2, 5000)) + 0.3 * gaussian(rng, 3, 5000)
    y /= np.sqrt(np.mean(np.abs(y) ** 2))
    matrix = sample_moments(ArraySource(y[None]), 4, noncircular=True).cumulant_matrix()[0]
    for i, j, k, m in itertools.product(range(3), repeat=4):
        expected = cumulant(y[i], y[j].conj(), y[k].conj(), y[m])
        assert matrix[3 * i + j, 3 * k + m] == pytest.approx(expected, abs=1e-12)


def test_a_gaussian_source_is_cancelled_but_not_by_the_printed_formula(rng):
    y = steering(MRA, [25]) @ gaussian(rng, 1, 200_000) + 0.3 * gaussian(rng, 4, 200_000)
    moments = sample_moments(ArraySource(y[None]), 4)
    matrix, r = moments.cumulant_matrix()[0], moments.covariance[0]
    assert np.abs(matrix).max() < 0.02
    assert np.abs(matrix + np.kron(r, r.conj()) - np.kron(r, r)).max() > 1


@pytest.mark.filterwarnings("ignore:.*(a peak is under 10 dB|independent signal)")
def test_the_pseudo_covariance_term_matters_for_bpsk():
    y = steering(MRA, [-30, -10, 40]) @ every_combination(3, [-1, 1])
    for method, tolerance in [("foc-newton-music", 1e-6), ("foc-music-sum", 1e-9)]:
        restored = estimate_doa(y, MRA, 3, method, noncircular=True).angles_deg
        np.testing.assert_allclose(restored, [-30, -10, 40], atol=tolerance)
    papers_form = estimate_doa(y, MRA, 3, "foc-newton-music").angles_deg
    assert not np.allclose(papers_form, [-30, -10, 40], atol=0.01)


@pytest.mark.parametrize("array", [MRA, IRREGULAR, LinearArray(np.arange(7) ** 1.3 / 3)])
@pytest.mark.parametrize("method", ["soc-music", "foc-music", "foc-music-sum"])
def test_spectrum_equals_the_kronecker_formulas(rng, array, method):
    y, angles = noisy_snapshots(rng, array, [-20, 33]), np.linspace(-90, 90, 61)
    a, r = steering(array, angles), y @ y.conj().T / y.shape[1]

    def columnwise(left, right):
        return np.einsum("it,jt->ijt", left, right).reshape(-1, left.shape[1])

    if method == "soc-music":
        matrix, b = r, a
    elif method == "foc-music":
        z, b = columnwise(y, y.conj()), columnwise(a, a.conj())
        matrix = np.cov(z, bias=True) - np.kron(r, r.conj())
    else:
        z, b = columnwise(y, y), columnwise(a, a)
        swapped = np.einsum("ad,bc->abcd", r, r).reshape(len(z), len(z))
        matrix = z @ z.conj().T / y.shape[1] - np.kron(r, r) - swapped
    noise_space = np.linalg.svd(matrix)[0][:, 2:]
    expected = len(b) / np.linalg.norm(noise_space.conj().T @ b, axis=0) ** 2
    np.testing.assert_allclose(
        spatial_spectrum(y, array, 2, method, angles_deg=angles), expected, 1e-8
    )


@pytest.mark.parametrize("form", [PolynomialCost, ProjectionCost])
@pytest.mark.parametrize("decompose", [covariance_subspace, difference_subspace, sum_subspace])
@pytest.mark.parametrize(
    "array", [IRREGULAR, PlanarArray([[0, 0], [0.4, 0.1], [0, 0.7], [1, 0.7]])]
)
def test_derivatives_equal_finite_differences(rng, form, decompose, array):
    moments = sample_moments(ArraySource(gaussian(rng, 3, len(array), 50)), 4)
    cost = form(decompose(moments, array, 2))
    trials, here = np.arange(12) % 3, rng.uniform(-1, 1, (12, array.dimensions))
    _, slope, curvature = cost.derivatives(trials, here)
    for axis, step in enumerate(1e-6 * np.eye(array.dimensions)):
        before, after = (cost.derivatives(trials, here + k * step) for k in (-1, 1))
        np.testing.assert_allclose(slope[:, axis], (after[0] - before[0]) / 2e-6, atol=1e-5)
        np.testing.assert_allclose(curvature[:, axis], (after[1] - before[1]) / 2e-6, atol=1e-4)
