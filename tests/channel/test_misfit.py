"""Forecasts on channels that are rougher than a method's covariance allows."""

import warnings

import numpy as np
import pytest
from signals import gaussian

from flexlib import Block, LinearArray, ModelWarning, estimate_channel, nmse

ARRAY = LinearArray(np.linspace(0, 4, 64))
GROUPS = np.arange(64) // 8
IN_GROUPS = 0.97 * (GROUPS[:, None] == GROUPS) + 0.03 * np.eye(64)
NOISE = 1e-3


def error_and_forecast_db(rng, true_covariance, num_visited, method, num_subcarriers=1, **options):
    """Return the median real NMSE and the median forecast, in dB."""
    strengths, vectors = np.linalg.eigh(true_covariance)
    taps = vectors * np.sqrt(strengths.clip(0)) @ gaussian(rng, 5, 64, 4) / 2
    frequencies = 30e3 * (np.arange(num_subcarriers) - num_subcarriers // 2)
    channel = taps @ np.exp(-2j * np.pi * np.outer(4e-7 * np.arange(4), frequencies))
    ports = np.linspace(0, 63, num_visited).round().astype(int)
    received = channel[:, ports, None] + NOISE**0.5 * gaussian(
        rng, 5, num_visited, 4, num_subcarriers
    )
    block = Block.from_grid(
        ports=ports,
        received=received,
        pilots=np.ones((4, num_subcarriers)),
        frequencies=frequencies,
    )
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        estimate = estimate_channel(block, ARRAY, method, **options)
    errors = nmse(estimate.at(frequencies), channel.mT[..., None], wideband=True)
    return 10 * np.log10([np.median(errors), np.median(estimate.expected_nmse)])


@pytest.mark.parametrize("num_subcarriers", [1, 24])
@pytest.mark.parametrize("num_visited", [12, 16, 64])
@pytest.mark.parametrize(
    ("method", "options"), [("lmmse", {}), ("lmmse", {"noise_variance": NOISE}), ("sbl", {})]
)
def test_ports_that_are_correlated_in_groups_raise_the_forecast(
    rng, method, options, num_visited, num_subcarriers
):
    error_db, forecast_db = error_and_forecast_db(
        rng, IN_GROUPS, num_visited, method, num_subcarriers, **options
    )
    assert error_db > -12
    assert forecast_db == pytest.approx(min(error_db, 0), abs=5)


def test_a_wrong_covariance_raises_the_forecast(rng):
    error_db, forecast_db = error_and_forecast_db(
        rng, np.eye(64), 32, "lmmse", covariance=IN_GROUPS
    )
    assert forecast_db == pytest.approx(error_db, abs=2)


@pytest.mark.parametrize("method", ["lmmse", "sbl"])
def test_isotropic_scattering_keeps_its_forecast(rng, method):
    error_db, forecast_db = error_and_forecast_db(
        rng, ARRAY.isotropic_covariance(np.arange(64)), 12, method
    )
    assert error_db < -30
    assert forecast_db == pytest.approx(error_db, abs=3)
