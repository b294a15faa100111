"""`place_antennas`, on arrays of numbers, estimates and simulations."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from flexlib import LinearArray, Scenario, estimate_channel, place_antennas, simulate
from flexlib.link.combining import equalise, mmse_combiner, sinr
from flexlib.simulation.trials import one_trial

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.FlexlibWarning")
ANGLES = np.arange(8) * np.pi / 4
GEOMETRIES = {
    "line": [0, 0.3, 0.9, 1.0, 1.6, 2.0],
    "plane": list(product([0, 0.5, 1], repeat=2)),
    "circle": 0.6 * np.c_[np.cos(ANGLES), np.sin(ANGLES)],
    "slanted line": np.outer(np.arange(5), [0.3, 0.4]),
    "space": list(product([0, 0.5], repeat=3)),
}


def mmse_rate(channel):
    return np.log2(1 + sinr(equalise(mmse_combiner(channel), channel))).sum(axis=-1)


def draw(num_trials=2, **keys):
    return simulate(Scenario(channel="jakes", **keys), 10, num_trials=num_trials)


def true_rate(trial, positions):
    channel = trial.at(trial.frequencies, positions=positions) / np.sqrt(trial.noise_variance)
    return mmse_rate(channel).mean()


@pytest.fixture(scope="module")
def link():
    return draw(num_ports=16, aperture=2, ports="even", num_blocks=3)


@pytest.fixture(scope="module")
def estimate(link):
    return estimate_channel(link.blocks, link.array, "lmmse")


def test_arrays_of_any_shape_and_scale_give_the_simulations_choice(link):
    chosen = place_antennas(link, link.array, 3)
    assert (chosen.positions == link.array.positions[chosen.ports]).all()
    noise = link.noise_variance
    scaled = place_antennas(
        1e-9 * link.channel[None], link.array, 3, noise_variance=1e-18 * noise[None]
    )
    assert (scaled.ports == chosen.ports[None]).all()
    assert scaled.value[0] == pytest.approx(chosen.value)
    alone = place_antennas(link.channel[1], link.array, 3, noise_variance=noise[1])
    assert alone.ports.tolist() == chosen.ports[1].tolist()
    assert alone.value.shape == ()


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("keys", [{}, {"num_subcarriers": 8}])
def test_the_value_on_the_truth_is_the_true_rate(keys, continuous):
    truth = draw(num_ports=8, aperture=1.5, ports="even", num_blocks=2, **keys)
    estimate = estimate_channel(truth.blocks, truth.array, "lmmse")
    chosen = place_antennas(estimate, truth.array, 2, continuous=continuous)
    expected = [true_rate(one_trial(truth, n), chosen.positions[n]) for n in range(2)]
    assert chosen.value_on(truth) == pytest.approx(expected)
    assert chosen.value_on(estimate) == pytest.approx(chosen.value)


def test_a_wideband_estimate_counts_over_the_subcarriers_in_use():
    truth = draw(num_ports=8, aperture=1.5, ports="even", num_blocks=2, num_subcarriers=32)
    estimate = estimate_channel(truth.blocks, truth.array, "lmmse")
    chosen = place_antennas(estimate, truth.array, 2)
    noise = estimate.noise_variance[:, None, None, None]
    noise = noise + estimate.variances_at(truth.frequencies).sum(axis=-1, keepdims=True)
    whitened = estimate.at(truth.frequencies) / np.sqrt(noise)
    channel = np.take_along_axis(whitened, chosen.ports[:, None, :, None], axis=2)
    expected = mmse_rate(channel).mean(axis=1)
    assert chosen.value == pytest.approx(expected, rel=0.01)


def test_a_peak_that_was_never_seen_is_not_chased(link, estimate):
    channel, variances = estimate.channel.copy(), estimate.port_variances.copy()
    channel[:, 7] = [100, -100]
    variances[:, 7] = 1e6
    unsure = replace(estimate, channel=channel, port_variances=variances)
    assert 7 not in place_antennas(unsure, link.array, 3).ports
    sure = replace(unsure, port_variances=None)
    assert (place_antennas(sure, link.array, 3).ports == 7).any(axis=1).all()


@pytest.mark.parametrize("name", GEOMETRIES)
def test_continuous_positions_beat_the_ports_within_their_hull(name):
    positions = np.array(GEOMETRIES[name])
    truth = draw(positions=positions.tolist(), num_chains=2)
    free = place_antennas(truth, truth.array, 3, continuous=True)
    assert free.ports is None
    assert (free.value > place_antennas(truth, truth.array, 3).value).all()
    coordinates = free.positions.reshape(2, 3, -1)
    assert min(pdist(antennas).min() for antennas in coordinates) > 0.5 - 1e-8
    directions = np.random.default_rng(0).normal(size=(coordinates.shape[-1], 500))
    reach = (truth.array.coordinates @ directions).max(axis=0)
    assert (coordinates @ directions < reach + 1e-8).all()
    alone = place_antennas(one_trial(truth, 1), truth.array, 3, continuous=True)
    assert (alone.positions == free.positions[1]).all()


def test_continuous_positions_reach_the_best_of_a_very_fine_grid():
    truth = draw(4, num_ports=5, aperture=2, num_users=1)
    fine = LinearArray(np.linspace(0, 2, 2001))
    channel = truth.at(positions=fine.positions)
    best = place_antennas(channel, fine, 3, noise_variance=truth.noise_variance)
    free = place_antennas(truth, truth.array, 3, continuous=True)
    assert free.value == pytest.approx(best.value, abs=1e-4)


def test_continuous_positions_fit_where_the_ports_do_not():
    truth = draw(1, positions=[0, 0.4, 0.6, 1], num_chains=2)
    free = place_antennas(truth, truth.array, 3, continuous=True)
    assert free.positions[0] == pytest.approx([0, 0.5, 1])


def test_a_function_is_maximised(link):
    def weakness(channels):
        assert channels.shape[1:] == (1, 2, 2)
        return -(abs(channels) ** 2).sum(axis=(1, 2, 3))

    options = {"objective": weakness, "min_spacing": 0}
    chosen = place_antennas(link, link.array, 2, **options)
    weakest = (abs(link.channel) ** 2).sum(axis=-1).argsort()[:, :2]
    assert (chosen.ports == np.sort(weakest)).all()
    free = place_antennas(link, link.array, 2, continuous=True, **options)
    assert (free.value > chosen.value).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise_variance": None}, "Give `noise_variance`"),
        ({"noise_variance": 0}, "above 0"),
        ({"noise_variance": [1, 2]}, "one for each trial"),
        ({"channel": np.ones(4)}, r"channel\[..., None\]"),
        ({"channel": np.ones((3, 2))}, "a row for each port"),
        ({"channel": np.full((4, 2), np.nan)}, "NaN"),
        ({"array": [0, 1, 2, 3]}, "LinearArray"),
        ({"channel": Scenario()}, "not a Scenario"),
        ({"channel": np.full((4, 2), 1e200)}, "SNR is above"),
        ({"noise_variance": 1e-320}, "SNR is above"),
        ({"num_antennas": 0}, "`num_antennas`"),
        ({"num_antennas": 5}, "at most 4"),
        ({"min_spacing": -1}, "`min_spacing`"),
        ({"min_spacing": 2}, "1 would fit at that spacing, and 2 at a spacing of 1.5"),
        ({"objective": "rates"}, "Did you mean 'rate'"),
        ({"objective": np.abs}, "one real number for each placement"),
        ({"objective": lambda h: np.full(len(h), np.nan)}, "returned NaN"),
        ({"continuous": True}, "ChannelEstimate or a Simulation"),
    ],
)
def test_bad_input_is_explained(changes, message):
    good = {"channel": np.ones((4, 2)), "array": LinearArray.uniform(4), "num_antennas": 2}
    with pytest.raises(ValueError, match=message):
        place_antennas(**{**good, "noise_variance": 1, **changes})


def test_a_channel_that_does_not_belong_is_refused(link, estimate):
    with pytest.raises(ValueError, match="other positions"):
        place_antennas(estimate, LinearArray.uniform(16), 2)
    with pytest.raises(ValueError, match="no model"):
        place_antennas(replace(estimate, model=None), link.array, 2, continuous=True)
    with pytest.raises(ValueError, match="same trials"):
        place_antennas(link, link.array, 2).value_on(one_trial(link, 0))
