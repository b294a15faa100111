from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy.special import j0

from flexlib import Scenario, simulate

DENSE = {"num_ports": 12, "aperture": 3, "num_snapshots": 10, "num_users": 2}


def isotropic(scenario):
    x = scenario.array.positions
    return j0(2 * np.pi * (x[:, None] - x))


@pytest.mark.parametrize(
    "fields",
    [
        {"channel": "jakes"},
        {"channel": "clustered", "rays_per_cluster": 10},
        {"channel": "rician", "angles_deg": [-20, 35], "perturbation_deg": 8},
        {
            "channel": "rician",
            "k_factor_db": 3,
            "angle_range_deg": [0, 70],
            "min_separation_deg": 30,
        },
    ],
)
def test_draws_have_the_models_covariance(fields):
    scenario = Scenario(**DENSE, **fields, power_range=[1, 3])
    channel = simulate(scenario, 0, num_trials=3000).channel
    sample = np.einsum("bnu,bmu->nm", channel, channel.conj()) / (2 * channel[:, 0].size)
    assert np.abs(sample - scenario.model.covariance(scenario)).max() < 0.05
    if fields["channel"] != "rician":
        np.testing.assert_allclose(scenario.model.covariance(scenario), isotropic(scenario))


def test_the_rician_covariance_of_a_fixed_angle():
    scenario = Scenario(
        **{**DENSE, "num_users": 1}, channel="rician", angles_deg=[30], k_factor_db=0
    )
    wave = np.exp(1j * np.pi * scenario.array.positions)
    expected = (np.outer(wave, wave.conj()) + isotropic(scenario)) / 2
    np.testing.assert_allclose(scenario.model.covariance(scenario), expected, atol=1e-12)


@pytest.mark.parametrize("aperture", [0.1, 10, 200])
def test_the_rays_of_jakes_give_j0_exactly(aperture):
    scenario = Scenario(channel="jakes", aperture=aperture, num_users=1, num_snapshots=1)
    waves = scenario.array.steering(simulate(scenario, 0).angles_deg[0])
    np.testing.assert_allclose(
        waves @ waves.conj().T / waves.shape[1], isotropic(scenario), atol=1e-9
    )


@pytest.mark.parametrize("fields", [{}, {"positions": np.arange(30) ** 1.1}])
def test_many_rays_sum_to_the_channel(fields):
    link = simulate(Scenario(channel="clustered", **fields), 0, num_trials=2)
    waves = link.array.steering(link.angles_deg) * link.gains[:, None]
    np.testing.assert_allclose(waves[..., link.users == 1].sum(axis=2), link.channel[..., 1])
    spans = np.ptp(link.angles_deg.reshape(2, 18, 100), axis=2)
    assert 4.8 < spans.max() <= 5


def test_doppler_decorrelates_isotropic_scattering_as_j0():
    scenario = Scenario(
        channel="jakes",
        num_users=1,
        num_pilots=41,
        num_snapshots=1,
        doppler=0.02,
        power_range=[1, 1],
    )
    link = simulate(scenario, 100, num_trials=500)
    late, now = link.blocks[0].received_pilots[..., -1], link.channel[:, :4, 0]
    assert np.mean(late * now.conj()) == pytest.approx(j0(2 * np.pi * 0.02 * 19.5), abs=0.08)


def test_a_models_keys_survive_copies_and_others_are_refused():
    scenario = replace(Scenario(channel="clustered", num_clusters=2), ray_spread_deg=1)
    assert (scenario.num_clusters, scenario.ray_spread_deg, scenario.rays_per_cluster) == (
        2,
        1,
        100,
    )
    assert Scenario(**asdict(scenario)) == scenario
    for fields, cause in [
        ({"num_clusters": 2}, "no effect with channel: paths. It is a key of clustered"),
        ({"channel": "jakes", "angles_deg": [3]}, "angles_deg has no effect with channel: jakes"),
        ({"channel": "jake"}, "Did you mean 'jakes'"),
        ({"aperture": 3, "spacing": 0.1}, "spacing has no effect beside aperture"),
        ({"channel": "clustered", "num_clusters": 10**6}, "too large"),
        ({"ports": "sweep", "num_blocks": 3}, "sweep takes 10 blocks"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Scenario(**fields)
