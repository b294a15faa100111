"""What `data-aided` and `sbl` gain from a prior, and what a stale one costs."""

import pickle

import numpy as np
import pytest

from flexlib import Block, LinearArray, Scenario, estimate_channel, simulate

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
ARRAY = LinearArray.uniform(40)
ANGLES = [[-41.3, 7.7, 24.1]]
OTHER_ANGLES = [[-15.2, 36.4, 52.9]]


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def frame(rng, num_ports, angles=ANGLES, chain_gains=1, trials=3, pilots_per_user=4):
    """Return pilots at 24 dB on random ports, and the channel, whose paths have new gains."""
    by_user = [gaussian(rng, trials, len(x)) @ ARRAY.steering(x).T for x in angles]
    channel = np.stack(by_user, axis=2) / np.sqrt(3)
    pilots = np.fft.fft(np.eye(pilots_per_user * len(angles)))[: len(angles)]
    blocks = []
    for ports in rng.permutation(40)[:num_ports].reshape(-1, 4):
        received = np.reshape(chain_gains, (-1, 1)) * channel[:, ports] @ pilots
        received += 0.06 * gaussian(rng, *received.shape)
        blocks.append(Block(ports=ports, pilots=pilots, received_pilots=received))
    return blocks, channel


def after(method, frames, prior=None):
    for blocks, _ in frames:
        prior = estimate_channel(blocks, ARRAY, method, prior=prior)
    return prior


def error_db(estimate, channel):
    """Return each user's NMSE."""
    errors = (np.abs(estimate - channel) ** 2).sum(axis=(0, 1))
    return 10 * np.log10(errors / (np.abs(channel) ** 2).sum(axis=(0, 1)))


@pytest.fixture(scope="module")
def learned():
    rng = np.random.default_rng(0)
    return after("sbl", [frame(rng, 12, ANGLES * 2) for _ in range(8)])


@pytest.mark.parametrize("method", ["data-aided", "sbl"])
def test_a_prior_serves_the_user_who_stays_and_spares_the_one_who_turns(method, learned):
    blocks, channel = frame(np.random.default_rng(1), 8, ANGLES + OTHER_ANGLES)
    alone = error_db(after(method, [(blocks, channel)]).channel, channel)
    reused = error_db(after(method, [(blocks, channel)], learned).channel, channel)
    assert reused[0] < -22
    assert reused[1] < alone[1] + 2


@pytest.mark.parametrize("method", ["data-aided", "sbl"])
def test_four_ports_find_three_known_paths_and_know_their_error(method, learned):
    blocks, channel = frame(np.random.default_rng(2), 4, ANGLES * 2)
    assert error_db(after(method, [(blocks, channel)]).channel, channel).min() > -5
    estimate = after(method, [(blocks, channel)], pickle.loads(pickle.dumps(learned)))
    assert error_db(estimate.channel, channel).max() < -12
    error = np.mean(np.abs(estimate.channel - channel) ** 2)
    assert 0.2 < error / estimate.port_variances.mean() < 2.5
    np.testing.assert_allclose(estimate.at(positions=ARRAY.positions), estimate.channel, atol=1e-6)


def test_sbl_needs_no_spare_pilots(learned):
    blocks, channel = frame(np.random.default_rng(3), 8, ANGLES * 2, pilots_per_user=1)
    assert error_db(after("sbl", [(blocks, channel)], learned).channel, channel).max() < -15


def test_the_memory_stops_growing():
    rng = np.random.default_rng(4)
    early = after("sbl", [frame(rng, 32, trials=1) for _ in range(6)])
    late = after("sbl", [frame(rng, 32, trials=1) for _ in range(4)], early)
    assert len(pickle.dumps(late.memory)) == len(pickle.dumps(early.memory))


@pytest.mark.parametrize("earlier_method", ["ls-sweep", "sweep-nomp"])
def test_the_channel_of_another_method_shows_the_directions(earlier_method):
    rng = np.random.default_rng(5)
    prior = estimate_channel(frame(rng, 40)[0], ARRAY, earlier_method)
    blocks, channel = frame(rng, 8)
    assert error_db(after("sbl", [(blocks, channel)], prior).channel, channel) < -15


def test_chain_gains_carry_over_until_a_frame_refutes_them():
    rng = np.random.default_rng(6)
    gains = np.array([1.2, 0.8, 1 + 0.4j, 1 - 0.4j])
    prior = after("data-aided", [frame(rng, n, chain_gains=gains) for n in (40, 40, 8)])
    np.testing.assert_allclose(prior.chain_gains, np.tile(gains, (3, 1)), atol=0.06)
    blocks, channel = frame(rng, 8, chain_gains=gains)
    assert error_db(after("data-aided", [(blocks, channel)], prior).channel, channel) < -20
    assert (after("data-aided", [frame(rng, 8)], prior).chain_gains == 1).all()
    told = estimate_channel(blocks, ARRAY, "data-aided", prior=prior, chain_gains=False)
    assert (told.chain_gains == 1).all()


def test_stale_chain_gains_do_not_hold_themselves_up():
    link = {"ports": "shuffled", "channel": "clustered", "num_users": 1}
    unequal = simulate(
        Scenario(**link, gain_error_db=1, phase_error_deg=20), 15, seed=1, num_trials=16
    )
    prior = estimate_channel(unequal.blocks, unequal.array, "data-aided")
    equal = simulate(Scenario(**link), 15, seed=0, num_trials=16)
    found = estimate_channel(equal.blocks, equal.array, "data-aided", prior=prior)
    assert np.mean(prior.chain_gains != 1) > 0.5
    assert (found.chain_gains == 1).all()


def test_a_trial_does_not_depend_on_its_batch():
    rng = np.random.default_rng(7)
    frames = [frame(rng, 8) for _ in range(3)]
    last_trial = [([block[2] for block in blocks], None) for blocks, _ in frames]
    np.testing.assert_allclose(
        after("data-aided", frames).channel[2], after("data-aided", last_trial).channel, atol=1e-4
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"num_subcarriers": 16, "num_snapshots": 10, "delay_spread": 1e-8},
        {"doppler": 1e-3, "num_snapshots": 400},
        {"grid": (6, 6), "elevations_deg": [[10, -20, 0]]},
    ],
    ids=["ofdm", "motion", "plane"],
)
@pytest.mark.filterwarnings("ignore::flexlib.AliasingWarning")
def test_a_full_sweep_helps_a_short_frame(keys):
    def link(seed, **more):
        scenario = Scenario(angles_deg=ANGLES, ports="random", **keys, **more)
        return simulate(scenario, 15, num_trials=1, seed=seed)

    prior = None
    for seed in (1, 2):
        sweep = link(seed)
        prior = estimate_channel(sweep.blocks, sweep.array, "data-aided", prior=prior)
    # Four ports of a line, or six of a plane, cannot determine three paths.
    short = link(3, num_blocks=2, num_chains=3) if "grid" in keys else link(3, num_blocks=1)
    alone, reused = (
        estimate_channel(short.blocks, short.array, "data-aided", prior=given).channel
        for given in (None, prior)
    )
    assert error_db(reused, short.channel) < error_db(alone, short.channel) - 10
