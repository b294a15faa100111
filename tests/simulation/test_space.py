"""Scenarios, bounds and scores for ports in space."""

import numpy as np
import pytest

from flexlib import Scenario, SpatialArray, doa_error, simulate, theory, training_channels

PLACES = np.random.default_rng(3).uniform(0, 1, (6, 3))


def test_paths_come_from_all_round_a_circle():
    scenario = Scenario(circle=0.4, num_ports=5, angles_deg=[250, 180], elevations_deg=[-20, 0])
    link = simulate(scenario, 10)
    assert link.angles_deg.tolist() == [[-110, 180]]
    turns = 2 * np.pi * np.arange(5)[:, None] / 5 - np.radians([250, 180])
    wanted = np.exp(2j * np.pi * 0.4 * np.cos(np.radians([-20, 0])) * np.cos(turns))
    np.testing.assert_allclose(link.channel[0], wanted * link.gains[0])
    with pytest.raises(ValueError, match="spacing has no effect beside circle"):
        Scenario(circle=0.4, spacing=0.3)


@pytest.mark.parametrize(
    "keys",
    [
        {"channel": "jakes"},
        {"channel": "clustered", "rays_per_cluster": 3},
        {"channel": "rician", "angle_range_deg": [90, 270]},
        {"channel": "cdl"},
    ],
)
def test_a_volumes_channels_have_their_covariance(keys):
    scenario = Scenario(positions=PLACES, power_range=[1, 1], **keys)
    draws = np.hstack(training_channels(scenario, 1500))
    found = draws @ draws.conj().T / draws.shape[1]
    np.testing.assert_allclose(found, scenario.model.covariance(scenario), atol=0.07)


def test_a_path_table_may_look_behind(tmp_path):
    table = tmp_path / "paths.csv"
    table.write_text("user,angle_deg,elevation_deg,gain_re,gain_im\na,200,-10,1,0\n")
    link = simulate(Scenario(positions=PLACES, path_table=table, num_users=1), 10)
    np.testing.assert_allclose(link.channel[0], link.array.steering([-160], [-10]) * link.gains)


@pytest.mark.parametrize("elevations", [[-40.0, 25], None])
def test_the_bound_in_space_is_that_of_finite_differences(elevations):
    array, free = SpatialArray(PLACES), 4 if elevations else 2

    def channel(x):
        return (array.steering(x[:2], x[2:4]) * (x[4:6] + 1j * x[6:])).ravel()

    point = np.array([180, -60, *(elevations or [0, 0]), 1, 0, 0, 2.0])
    steps = 1e-5 * np.eye(8)[[*range(free), 4, 5, 6, 7]]
    slopes = np.array([channel(point + step) - channel(point - step) for step in steps]) / 2e-5
    deviations = np.linalg.inv(2 * 100 / 0.1 * (slopes.conj() @ slopes.T).real).diagonal() ** 0.5
    bound = theory.cramer_rao(
        "known-symbols",
        array,
        [180, -60],
        [1, 2j],
        0.1,
        num_snapshots=100,
        elevations_deg=elevations,
    )
    np.testing.assert_allclose(bound.angles_deg, deviations[:2], rtol=1e-5)
    if elevations:
        np.testing.assert_allclose(bound.elevations_deg, deviations[2:4], rtol=1e-5)


def test_errors_wrap_and_a_level_array_forgives_the_mirror_image():
    assert doa_error([-179], [179], elevations_deg=([0], [0])) == pytest.approx(2)
    reported = SpatialArray.circle(5, 0.4).as_reported(np.array([[100.0, -20]]))
    np.testing.assert_allclose(reported, [[100, 20]])
