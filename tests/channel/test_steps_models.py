"""The fitted fields that an estimate keeps give its channel again, before and after pickling."""

import pickle

import numpy as np
import pytest
from signals import QPSK, gaussian

import flexlib
from flexlib import Block, LinearArray, PlanarArray, SpatialArray, estimate_channel

# Most of these small frames get some warning, which is not what is tested here.
pytestmark = [
    pytest.mark.filterwarnings("ignore::flexlib.ModelWarning"),
    pytest.mark.parametrize("method", ["data-aided", "sbl"]),
]

ARRAYS = {
    "line": LinearArray.uniform(18, 0.3),
    "plane": PlanarArray.uniform(6, 3, 0.3),
    "space": SpatialArray(0.3 * np.indices((3, 3, 2)).reshape(3, -1).T),
}
# Two ports are never visited.
HOPS = np.array([[0, 5, 10, 15], [1, 6, 11, 16], [2, 7, 12, 17], [3, 8, 9, 14]])
FREQUENCIES = 30e3 * np.arange(-6, 6)


def frame_of(rng, array, *, is_wideband, trials=(), offset=0.0, chain_gains=1):
    """Return blocks of two users with a path each. Every trial has a scale of its own."""
    frequencies = FREQUENCIES if is_wideband else np.zeros(1)
    shape = (*trials, 2)
    angles = rng.uniform(-40, 40, (min(array.dimensions, 2), *shape))
    over_ports = array.steering(*angles) * np.exp(2j * np.pi * rng.random((*trials, 1, 2)))
    over_band = np.exp(-2j * np.pi * rng.uniform(0, 1e-6, (*shape, 1)) * frequencies)
    scales = 10 ** rng.uniform(-3, 3, (*trials, 1, 1, 1))
    pilots = np.full((2, 8 if is_wideband else 40, len(frequencies)), np.nan, complex)
    pilots[:, :4] = np.array([[1, 1, 1, 1], [1, -1, 1, -1]])[..., None]

    blocks = []
    for index, ports in enumerate(HOPS):
        times = index * pilots.shape[1] + np.arange(pilots.shape[1])
        sent = np.where(np.isnan(pilots), rng.choice(QPSK, pilots.shape), pilots)
        sent *= np.exp(2j * np.pi * offset * times)[:, None]
        received = np.einsum("...mu,...uk,usk->...msk", over_ports[..., ports, :], over_band, sent)
        received *= np.reshape(chain_gains, (-1, 1, 1))
        received = scales * (received + 0.1 * gaussian(rng, *received.shape))
        if is_wideband:
            grid = {"received": received, "pilots": pilots, "frequencies": frequencies}
            block = Block.from_grid(ports=ports, times=times, **grid)
        else:
            block = Block(
                ports=ports,
                pilots=pilots[:, :4, 0],
                received_pilots=received[..., :4, 0],
                data=received[..., 4:, 0],
                pilot_times=times[:4],
                data_times=times[4:],
            )
        blocks.append(block)
    return blocks


def assert_models_give_the_channel(estimate):
    trials, num_users = estimate.channel.shape[:-2], estimate.channel.shape[-1]
    for model in (estimate.model, pickle.loads(pickle.dumps(estimate)).model):
        assert model.users.shape == (*trials, num_users)
        ports = model.users.flat[0].field.model.visited.array.coordinates
        mean, _ = model.moments(ports, np.zeros(1))
        for trial in np.ndindex(trials):
            targets = model.users[trial][0].field.model.visited.targets
            expected = estimate.at(targets)[trial]
            tolerance = 1e-5 * abs(expected).max()
            np.testing.assert_allclose(mean[trial][0, : len(targets)], expected, atol=tolerance)


@pytest.mark.parametrize("is_wideband", [False, True], ids=["narrowband", "ofdm"])
@pytest.mark.parametrize("geometry", ARRAYS)
def test_the_models_give_the_channel(rng, method, geometry, is_wideband):
    blocks = frame_of(rng, ARRAYS[geometry], is_wideband=is_wideband)
    assert_models_give_the_channel(estimate_channel(blocks, ARRAYS[geometry], method))


@pytest.mark.parametrize("is_wideband", [False, True], ids=["narrowband", "ofdm"])
@pytest.mark.parametrize("has_dead_chain", [False, True], ids=["sound", "dead-chain"])
def test_each_trial_of_a_batch_keeps_its_own_models(rng, method, is_wideband, has_dead_chain):
    blocks = frame_of(rng, ARRAYS["line"], is_wideband=is_wideband, trials=(2, 1, 2))
    if has_dead_chain:
        for block in blocks:
            block.received_pilots[0, 0, 1, 2] = 0
            block.data[0, 0, 1, 2] = 0
    estimate = estimate_channel(blocks, ARRAYS["line"], method)
    num_ports = [
        len(model.field.model.visited.ports) for model in estimate.model.users[..., 0].flat
    ]
    assert num_ports == [16, 12 if has_dead_chain else 16, 16, 16]
    assert_models_give_the_channel(estimate)


@pytest.mark.parametrize("is_wideband", [False, True], ids=["narrowband", "ofdm"])
def test_the_models_give_the_channel_at_time_0_behind_an_impaired_radio(rng, method, is_wideband):
    radio = {"offset": 2e-3, "chain_gains": [1, 1.3j, 0.8, 1 - 0.5j]}
    blocks = frame_of(rng, ARRAYS["line"], is_wideband=is_wideband, **radio)
    estimate = estimate_channel(blocks, ARRAYS["line"], method)
    if method == "data-aided":
        assert estimate.frequency_offsets.all() and (estimate.chain_gains != 1).all()
    assert_models_give_the_channel(estimate)


def test_the_models_keep_the_sector_that_was_searched(rng, method):
    blocks = frame_of(rng, ARRAYS["line"], is_wideband=False)
    estimate = estimate_channel(blocks, ARRAYS["line"], method, search_deg=(-45, 45))
    assert_models_give_the_channel(estimate)


def test_a_batch_keeps_only_the_nuisance_that_each_trial_needs(method):
    scenario = flexlib.Scenario(ports="shuffled", num_snapshots=200)
    blocks = flexlib.simulate(scenario, snr_db=10, num_trials=20).blocks
    for block in blocks:  # The first trial's symbols become uncertain.
        block.data[0] += 3 * np.random.default_rng(0).normal(size=block.data[0].shape)
    estimate = estimate_channel(blocks, scenario.array, method)
    widths = [model.field.nuisance.shape[2] for model in estimate.model.users[:, 0]]
    assert (widths[0] > 0) == (method == "data-aided")
    assert np.median(widths) == 0
