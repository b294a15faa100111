"""The level under which a group of parameters is judged, against explicit least squares."""

import numpy as np
import pytest

from flexlib.fitting.priors import ParameterGroup, residual_scale_after_fit

NUM_VALUES = 200
NUM_PARAMETERS = 40


def level_of(design, values, floor=0.0):
    """Judge one group with a very wide prior, for `values` (S, n) in noise of unit variance."""
    count = len(values)
    return residual_scale_after_fit(
        np.tile(design.T @ design, (count, 1, 1)),
        values @ design,
        np.zeros((count, NUM_PARAMETERS)),
        [ParameterGroup(np.arange(NUM_PARAMETERS), 1e3, None)],
        (values**2).sum(axis=1) / 2,
        np.full(count, floor),
    )


def test_the_level_follows_what_least_squares_leaves(rng):
    design = rng.standard_normal((NUM_VALUES, NUM_PARAMETERS))
    values = design @ rng.normal(0, 0.2, NUM_PARAMETERS) + rng.standard_normal(NUM_VALUES)
    _, (energy_after,), _, _ = np.linalg.lstsq(design, values)
    # Each parameter would take one unit of energy from noise alone.
    share_left = energy_after / (values @ values - NUM_PARAMETERS)
    assert level_of(design, values[None]) == pytest.approx(np.sqrt(share_left))
    assert level_of(design, values[None], floor=0.81) == pytest.approx(0.9)


def test_noise_alone_leaves_the_level_near_one(rng):
    design = rng.standard_normal((NUM_VALUES, NUM_PARAMETERS))
    assert level_of(design, rng.standard_normal((100, NUM_VALUES))).mean() > 0.98
