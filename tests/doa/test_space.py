"""Ports anywhere in space: the sphere and the circle as domains of directions."""

import numpy as np
import pytest
from signals import QPSK, gaussian

from flexlib import (
    AliasingWarning,
    Block,
    ModelWarning,
    PlanarArray,
    SpatialArray,
    estimate_chain_gains,
    estimate_channel,
    estimate_doa,
    nmse,
    port_plan,
    spatial_spectrum,
)
from flexlib.arrays.domains import scattering_directions
from flexlib.arrays.steering import steer

CIRCLE = SpatialArray.circle(7, 0.5)
CUBE = SpatialArray(np.random.default_rng(1).uniform(0, 2.5, (60, 3)))
BALL = SpatialArray(np.random.default_rng(2).uniform(0, 1.2, (8, 3)))
DOA = ["soc-music", "soc-newton-music", "foc-newton-music", "foc-music-sum", "ml", "mvdr"]


def unit(azimuths, elevations):
    turn, tilt = np.radians(azimuths), np.radians(elevations)
    return np.c_[np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)]


def worst_error_deg(found, azimuths, elevations):
    cosines = unit(found.angles_deg, found.elevations_deg) @ unit(azimuths, elevations).T
    return np.degrees(np.arccos(cosines.max(axis=0).clip(max=1))).max()


def snapshots(rng, array, azimuths, elevations, noise=0.01):
    waves = np.exp(2j * np.pi * array.positions @ unit(azimuths, elevations).T)
    return waves @ rng.choice(QPSK, (len(azimuths), 2000)) + noise * gaussian(rng, len(array), 2000)


def frame(rng, array, channel, plan, noise=0.1):
    blocks = []
    for ports in plan:
        y = channel[ports] @ np.hstack([np.ones((1, 4)), rng.choice(QPSK, (1, 100))])
        y += noise * gaussian(rng, *y.shape)
        blocks.append(
            Block(ports=ports, pilots=np.ones(4), received_pilots=y[:, :4], data=y[:, 4:])
        )
    return blocks


@pytest.mark.parametrize("method", DOA)
@pytest.mark.parametrize(
    ("array", "elevations", "search"),
    [(BALL, [-50, 89.5], None), (CIRCLE, [20, 55], None), (CIRCLE, [0, 0], "horizon")],
)
def test_a_source_at_180_degrees_is_like_any_other(rng, method, array, elevations, search):
    y = snapshots(rng, array, [180, -70], elevations)
    found = estimate_doa(y, array, 2, method, search_deg=search)
    assert worst_error_deg(found, [180, -70], elevations) < (0.6 if "newton" not in method else 0.3)
    assert -180 < found.angles_deg[0] < found.angles_deg[1] <= 180


@pytest.mark.parametrize("method", ["soc-newton-music", "ml"])
def test_level_ports_report_the_upper_side_unless_it_is_ruled_out(rng, method):
    y = snapshots(rng, CIRCLE, [-110], [-30])
    assert worst_error_deg(estimate_doa(y, CIRCLE, 1, method), [-110], [30]) < 0.05
    below = estimate_doa(y, CIRCLE, 1, method, search_deg=((90, 270), (-90, 0)))
    assert worst_error_deg(below, [-110], [-30]) < 0.05


@pytest.mark.parametrize("method", ["soc-newton-music", "ml"])
def test_sources_on_the_horizon_are_each_found_once(rng, method):
    y = np.stack([snapshots(rng, CIRCLE, [-120, 10, 179], [0, 0, 0], 0.2) for _ in range(20)])
    found = estimate_doa(y, CIRCLE, 3, method)
    errors = (found.angles_deg[..., None] - [-120, 10, 179] + 180) % 360 - 180
    assert abs(errors).min(axis=1).max() < 0.5


def test_an_upright_plane_in_space_is_the_planar_array(rng):
    plane = PlanarArray(rng.uniform(0, 2, (20, 2)))
    upright = SpatialArray(np.c_[np.zeros(20), plane.positions])
    y = snapshots(rng, upright, [-40, 155], [10, -35])
    for method in ("soc-newton-music", "ml", "bartlett"):
        ours, theirs = (estimate_doa(y, array, 2, method) for array in (upright, plane))
        np.testing.assert_allclose(ours.angles_deg, theirs.angles_deg, atol=1e-3)
        np.testing.assert_allclose(ours.elevations_deg, theirs.elevations_deg, atol=1e-3)
    channel = upright.steering([-40, 155], [10, -35]) @ [[1], [0.7j]]
    blocks = frame(rng, plane, channel, port_plan(plane, 4, "even", 4))
    for method in ("data-aided", "sweep-nomp", "lmmse"):
        ours, theirs = (estimate_channel(blocks, array, method) for array in (upright, plane))
        assert nmse(ours.channel, theirs.channel) < nmse(theirs.channel, channel) / 10


@pytest.mark.parametrize(
    ("method", "limit_db"), [("data-aided", -45), ("sweep-nomp", -30), ("sbl", -15)]
)
@pytest.mark.parametrize(("elevations", "search"), [([-60, 5, 40], None), ([0, 0, 0], "horizon")])
def test_paths_in_a_volume(rng, method, limit_db, elevations, search):
    channel = CUBE.steering([180, -95, 20], elevations) @ [[1], [0.7j], [-0.5]]
    blocks = frame(rng, CUBE, channel, port_plan(CUBE, 4, "even", 10))
    found = estimate_channel(blocks, CUBE, method, search_deg=search)
    assert 10 * np.log10(nmse(found.channel, channel)) < limit_db
    assert -4 < 10 * np.log10(found.expected_nmse / nmse(found.channel, channel)) < 8
    if method != "sbl":
        assert worst_error_deg(found, [180, -95, 20], elevations) < 0.5


def test_the_papers_two_stages_reconstruct_a_volume(rng):
    cube = CUBE.select(range(14))
    channel = cube.steering([-150], [-20])
    ports = port_plan(cube, 6, "optimal")
    assert nmse(estimate_channel(frame(rng, cube, channel, ports), cube).channel, channel) < 2e-3


def test_the_directions_of_scattering_make_its_covariance():
    waves = steer(CUBE.positions, directions := scattering_directions(CUBE, CUBE, None))
    covariance = waves @ waves.conj().T / len(directions)
    np.testing.assert_allclose(covariance, CUBE.isotropic_covariance(), atol=0.01)


def test_a_beacon_on_the_horizon_finds_perfect_chains(rng):
    gains = estimate_chain_gains(snapshots(rng, CIRCLE, [250], [0]), CIRCLE, 250)
    np.testing.assert_allclose(gains, 1, atol=2e-3)


def test_the_spectrum_peaks_behind_too(rng):
    y = snapshots(rng, BALL, [140], [-20])
    spectrum = spatial_spectrum(y, BALL, 1, angles_deg=range(-180, 180), elevations_deg=[-20, 20])
    assert np.unravel_index(spectrum.argmax(), spectrum.shape) == (0, 320)


def test_what_the_ports_cannot_tell_is_said(rng):
    lattice = SpatialArray(0.8 * np.indices((2, 2, 2)).reshape(3, -1).T)
    with pytest.warns(AliasingWarning, match="1.25 apart"):
        estimate_doa(snapshots(rng, lattice, [10], [10]), lattice, 1)
    cube = SpatialArray(lattice.positions / 2)
    with pytest.warns(ModelWarning, match="lie in one plane"):
        estimate_channel(frame(rng, cube, cube.steering([10], [10]), [[0, 1, 2, 3]]), cube, "lmmse")
    with pytest.raises(ValueError, match="on one line"):
        estimate_doa(np.ones((3, 9)), SpatialArray(np.outer(range(3), [0.1, 0.2, 0.3])), 1)
    with pytest.raises(ValueError, match="must be 'horizon'"):
        estimate_doa(snapshots(rng, CIRCLE, [0], [0]), CIRCLE, 1, search_deg=((0, 90), (5, 5)))
    with pytest.raises(ValueError, match="transposed"):
        SpatialArray(np.ones((3, 5)))
