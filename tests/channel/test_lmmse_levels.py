"""The power and the noise that `lmmse` assumes, and its warnings about them."""

from dataclasses import replace

import numpy as np
import pytest

from flexlib import Block, ModelWarning, Scenario, estimate_channel, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")


def draw(snr_db, num_trials=200, **keys):
    scenario = Scenario(**{"channel": "jakes", "num_snapshots": 10, **keys})
    return simulate(scenario, snr_db, num_trials=num_trials)


def estimate(link, **options):
    options = {"noise_variance": link.noise_variance, **options}
    return estimate_channel(link.blocks, link.array, "lmmse", **options)


def warned_share(link, **options):
    return np.mean(["[power-mismatch]" in text for text in estimate(link, **options).warnings])


def test_a_power_far_from_the_assumed_one_is_named():
    link = draw(0, power_range=[6, 6])
    with pytest.warns(ModelWarning, match=r"mean_power.*\[power-mismatch\]"):
        assert warned_share(link) > 0.5
    assert warned_share(link, power=1) > 0.7
    assert warned_share(link, power=1000) > 0.9
    assert warned_share(link, mean_power=6) == 0
    assert warned_share(link, noise_variance=None) == 0


@pytest.mark.parametrize("num_users", [1, 2])
@pytest.mark.parametrize("snr_db", [-15, 20])
@pytest.mark.parametrize(
    "keys", [{}, {"aperture": 0.01}, {"channel": "clustered", "num_clusters": 1}], ids=str
)
def test_fading_is_not_taken_for_another_power(keys, snr_db, num_users):
    link = draw(snr_db, 2000, power_range=[1, 1], num_users=num_users, num_ports=8, **keys)
    assert warned_share(link) < 0.01
    assert warned_share(link, power=1, noise_variance=None) < 0.01


def test_each_user_may_have_its_own_mean_power():
    link = draw(0, 5, power_range=[3, 3])
    both = estimate(link, mean_power=[2, 5]).channel
    for user, power in enumerate([2, 5]):
        np.testing.assert_allclose(both[..., user], estimate(link, power=power).channel[..., user])


@pytest.mark.parametrize("mean_power", [0, -1, np.nan, 1j, [1, 2, 3], "high"])
def test_a_bad_mean_power_is_refused(mean_power):
    with pytest.raises(ValueError, match="mean_power"):
        estimate(draw(0, 1), mean_power=mean_power)


def test_the_check_of_block_gains_does_not_depend_on_the_order_of_users():
    frame = {"aperture": 3, "ports": "anchored", "num_blocks": 6, "num_pilots": 12}
    link = draw(15, block_phase_deg=25, **frame)
    blocks = [Block(**vars(block) | {"pilots": block.pilots[::-1]}) for block in link.blocks]
    swapped = replace(link, blocks=blocks)
    first, second = (
        ["block-gains]" in text for text in estimate(one, noise_variance=None).warnings]
        for one in (link, swapped)
    )
    assert any(first)
    assert first == second
