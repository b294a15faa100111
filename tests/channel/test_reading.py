"""Estimates, read at any position and time."""

import pickle

import numpy as np
import pytest

from flexlib import Block, FlexlibWarning, LinearArray, PlanarArray, estimate_channel

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
LINE = LinearArray.uniform(24, 0.25)
ANGLES = np.array([-30.0, 0.0])
GAINS = np.array([3, 2j])
FREQUENCIES = 30e3 * np.arange(-64, 64)


def noise(rng, shape, deviation=0.03):
    return deviation * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def narrowband(array=LINE, trials=(2, 3), ports=range(0, 24, 2), **directions):
    rng = np.random.default_rng(0)
    channel = array.select(list(ports)).steering(ANGLES, **directions) * GAINS
    pilots = np.array([[1, 1, 1, 1], [1, -1, 1, -1]])
    symbols = rng.choice([1, 1j, -1, -1j], (*trials, 2, 100))
    return Block(
        ports=ports,
        pilots=pilots,
        received_pilots=channel @ pilots + noise(rng, (*trials, len(channel), 4)),
        data=channel @ symbols + noise(rng, (*trials, len(channel), 100)),
    )


def wideband():
    """Return two trials whose delays differ, and so do their knots, and their channel."""
    delays = np.array([[0, 1e-7], [0, 8e-6]])
    turns = np.exp(-2j * np.pi * delays[..., None] * FREQUENCIES)

    def channel(positions):
        return (LinearArray(positions).steering(ANGLES) * GAINS) @ turns

    received = channel(LINE.positions[::2])
    received += noise(np.random.default_rng(1), received.shape)
    block = Block.from_grid(
        ports=range(0, 24, 2),
        received=received[:, :, None],
        pilots=np.ones((1, 128)),
        frequencies=FREQUENCIES,
    )
    return block, channel


@pytest.mark.parametrize("method", ["soc-newton-music", "esprit", "sweep-nomp", "omp", "lmmse"])
def test_a_model_gives_the_channel_between_the_ports(method):
    options = {"num_atoms": 1} if method == "omp" else {}
    block = narrowband(ports=range(24))
    csi = pickle.loads(pickle.dumps(estimate_channel(block, LINE, method, **options)))
    positions = [1.1, 2.93, 4.0]
    read = csi.at([0, 1e6], positions=positions, times=[0, 50, 1e6])
    assert read.shape == (2, 3, 3, 2, 3, 2)
    assert np.allclose(read, LinearArray(positions).steering(ANGLES) * GAINS, atol=0.1)
    assert np.allclose(csi.at(positions=LINE.positions), csi.channel)
    assert np.array_equal(csi.at(), csi.channel)


def test_a_plane_takes_pairs():
    plane, points = PlanarArray.uniform(4, 4, 0.3), [[0.1, 0.5], [0.77, 0.2]]
    block = narrowband(plane, (), range(16), elevations_deg=[10, -20])
    for method in ("soc-newton-music", "sweep-nomp", "lmmse"):
        read = estimate_channel(block, plane, method).at(positions=points)
        assert np.allclose(read, PlanarArray(points).steering(ANGLES, [10, -20]) * GAINS, atol=0.2)


@pytest.mark.parametrize("method", ["sweep-nomp", "lmmse"])
def test_far_away_the_mean_fades_and_the_variance_is_the_power(method):
    csi = estimate_channel(narrowband(ports=range(24)), LINE, method)
    mean, variance = csi.moments_at(positions=[3.1, 1e6])
    assert (variance[..., 0, :] < 0.05).all()
    assert (np.abs(mean[..., 1, :]) < 0.1).all()
    assert np.allclose(variance[..., 1, :], np.abs(GAINS) ** 2, rtol=0.7)


@pytest.mark.parametrize("method", ["sweep-nomp", "lmmse"])
@pytest.mark.parametrize("is_rough", [False, True])
def test_the_model_agrees_with_the_ports_of_each_trial(method, is_rough):
    block = narrowband(trials=(3,), ports=range(16))
    received = block.received_pilots
    if is_rough:
        received = received * (1 + noise(np.random.default_rng(2), (3, 16, 1), 0.3))
    ports = np.arange(16) + np.arange(3)[:, None]
    block = Block(ports=ports, pilots=block.pilots, received_pilots=received)
    csi = estimate_channel(block, LINE, method)
    mean, variance = csi.moments_at(positions=LINE.positions[::-1])
    assert np.allclose(mean[:, ::-1], csi.channel)
    assert np.allclose(variance[:, ::-1], csi.port_variances)
    assert np.array_equal(csi.variances_at(), csi.port_variances)


@pytest.mark.parametrize("method", ["sweep-nomp", "lmmse"])
def test_a_wideband_model_is_read_over_frequency(method):
    block, channel = wideband()
    csi = estimate_channel(block, LINE, method)
    assert np.isnan(csi.response.frequencies).any()
    mean, variance = csi.moments_at(positions=LINE.positions)
    assert np.allclose(mean, csi.channel)
    assert np.allclose(variance, csi.port_variances)
    assert np.allclose(csi.at(FREQUENCIES, times=[0])[:, 0], csi.at(FREQUENCIES))
    read = csi.at(FREQUENCIES, positions=[2.0, 2.51])[..., 0]
    assert np.allclose(read.mT, channel([2.0, 2.51]), atol=0.2)
    assert (csi.variances_at(FREQUENCIES) > 0).all()


def test_a_given_covariance_holds_only_at_the_ports():
    csi = estimate_channel(narrowband(), LINE, "lmmse", covariance=2 * LINE.isotropic_covariance())
    assert np.allclose(csi.at(positions=[0.25, 0]), csi.channel[..., [1, 0], :])
    with pytest.raises(ValueError, match="says nothing between the ports"):
        csi.at(positions=[0.1])


def test_methods_say_what_they_lack():
    block = narrowband(ports=range(24))
    for method in ("ls-sweep", "nearest-port"):
        csi = estimate_channel(block, LINE, method)
        assert np.array_equal(csi.at([0])[..., 0, :, :], csi.channel)
        for where in ({"positions": [0.1]}, {"times": [3]}):
            with pytest.raises(ValueError, match=r"no model.*sweep-nomp"):
                csi.at(**where)
    assert estimate_channel(block, LINE, "ls-sweep").variances_at([0, 1e3]).shape == (
        2,
        3,
        2,
        24,
        2,
    )
    with pytest.raises(ValueError, match="does not forecast"):
        estimate_channel(block, LINE).variances_at(positions=[0.1])


def test_positions_in_place_of_frequencies_get_a_warning():
    with pytest.warns(FlexlibWarning, match=r"`positions`.*\[tiny-frequencies\]"):
        estimate_channel(narrowband(), LINE).at([0.3, 3.3])


@pytest.mark.parametrize("method", ["soc-newton-music", "sweep-nomp", "omp", "lmmse"])
def test_an_estimate_stays_small_even_after_it_was_read(method):
    array = LinearArray.uniform(400, 0.1)
    csi = estimate_channel(narrowband(array, (), range(0, 60, 5)), array, method)
    csi.at(positions=[0.05])
    assert len(pickle.dumps(csi)) < 4 * csi.channel.nbytes
