"""Real-valued snapshots cannot tell an angle from its mirror image."""

import numpy as np
import pytest

from flexlib import LinearArray, ModelWarning, estimate_doa


@pytest.mark.parametrize("method", ["soc-newton-music", "soc-music", "foc-newton-music", "esprit"])
@pytest.mark.parametrize("kind", [float, np.int16, complex])
def test_a_source_at_broadside_is_found_with_a_warning(rng, method, kind):
    y = 100 * rng.choice([-1, 1], 400) + 5 * rng.standard_normal((4, 400))
    with pytest.warns(ModelWarning) as caught:
        estimate = estimate_doa(y.astype(kind), LinearArray.uniform(4), 1, method)
    assert any("mirror image" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(estimate.angles_deg, 0, atol=0.1)


def test_a_source_elsewhere_is_warned_of_even_without_noise(rng):
    array = LinearArray.uniform(4)
    y = (array.steering([30]) * np.exp(2j * np.pi * rng.random(100))).real
    with pytest.warns(ModelWarning, match="mirror image"):
        np.testing.assert_allclose(estimate_doa(y, array, 2).angles_deg, [-30, 30], atol=0.1)
