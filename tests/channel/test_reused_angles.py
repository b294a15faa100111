"""The DOA methods, given the estimate of an earlier frame."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from flexlib import Block, LinearArray, ModelWarning, PlanarArray, estimate_channel
from flexlib.channel.methods import CHANNEL_METHODS
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.moments import sample_moments
from flexlib.doa.snapshots import ArraySource

ARRAY = LinearArray.uniform(40)
PORTS = [0, 1, 4, 6]
ANGLES = np.array([25.0, -20.0])
QPSK = np.array([1, 1j, -1, -1j])


def frame(seed, ports=PORTS, angles=ANGLES, num_data=200, trials=(20,), num_pilots=4, owners=None):
    """Return a block at 20 dB with gains of its own, and its channel."""
    rng = np.random.default_rng(seed)
    owners = np.eye(2) if owners is None else owners
    gains = rng.uniform(0.5, 1.5, (*trials, 1, len(owners)))
    gains = gains * np.exp(2j * np.pi * rng.random(gains.shape))
    channel = (ARRAY.steering(angles) * gains) @ owners
    pilots = np.fft.fft(np.eye(num_pilots))[:2]
    sent = np.concatenate(
        [pilots + np.zeros((*trials, 1, 1)), rng.choice(QPSK, (*trials, 2, num_data))], axis=-1
    )
    received = channel[..., ports, :] @ sent
    received += 0.07 * (rng.normal(size=received.shape) + 1j * rng.normal(size=received.shape))
    data = received[..., num_pilots:] if num_data else None
    block = Block(ports=ports, pilots=pilots, received_pilots=received[..., :num_pilots], data=data)
    return block, channel


def nmse(csi, channel):
    return np.sum(np.abs(csi.channel - channel) ** 2) / np.sum(np.abs(channel) ** 2)


def angle_error(csi, angles=ANGLES):
    return np.mean((csi.angles_deg - np.sort(angles)) ** 2)


@pytest.mark.parametrize("method", ["soc-newton-music", "foc-newton-music", "ml", "sweep-nomp"])
@pytest.mark.parametrize(("ports", "num_data"), [([3, 9, 10], 0), ([20], 0), ([20], 50)])
def test_angles_are_reused_on_any_ports(method, ports, num_data):
    first, _ = frame(0, list(range(8)), trials=(5,), num_pilots=32)
    earlier = estimate_channel(first, ARRAY, method)
    block, channel = frame(1, ports, num_data=num_data, trials=(5,))
    csi = estimate_channel(block, ARRAY, prior=earlier)
    assert np.array_equal(csi.angles_deg, earlier.angles_deg)
    assert np.array_equal(csi.users, earlier.users)
    assert nmse(csi, channel) < 0.02


def test_paths_keep_their_owners_unless_the_pilots_refute_those():
    owners = np.array([[1, 0], [1, 0], [0, 1]])
    angles = np.array([-40.0, 5, 30])
    first, _ = frame(0, list(range(12)), angles, owners=owners, num_pilots=64)
    earlier = estimate_channel(first, ARRAY, "smoothed-music", num_sources=3)
    # On two ports, any two paths fit a user's pilots.
    block, channel = frame(1, [0, 1], angles, 0, owners=owners, num_pilots=16)
    assert nmse(estimate_channel(block, ARRAY, prior=earlier), channel) < 0.01
    block, _ = frame(2, list(range(6)), angles, 0, owners=owners[:, ::-1])
    assert (estimate_channel(block, ARRAY, prior=earlier).users == [1, 1, 0]).all()
    with pytest.warns(ModelWarning, match="too-few-ports"):
        estimate_channel(frame(3, [7], angles, 0, owners=owners)[0], ARRAY, prior=earlier)


@pytest.mark.parametrize("num_pilots", [2, 4])
def test_stale_angles_get_a_warning_in_their_own_trials(num_pilots):
    earlier = estimate_channel(frame(0, num_pilots=num_pilots)[0], ARRAY)
    has_moved = np.arange(20) % 2 == 1
    angles = ANGLES + np.outer(has_moved, [12, 0])
    block, _ = frame(1, [10, 12, 13, 17], angles, 0, num_pilots=num_pilots)
    with pytest.warns(ModelWarning, match="stale-angles"):
        csi = estimate_channel(block, ARRAY, prior=earlier)
    assert np.array_equal(csi.warnings != "", has_moved)


@pytest.mark.filterwarnings("ignore:.*a peak is under:flexlib.ModelWarning")
@pytest.mark.parametrize("method", ["soc-newton-music", "foc-newton-music"])
def test_data_on_shifted_ports_refine_the_angles_in_constant_memory(method):
    csi, sizes = None, []
    for index in range(8):
        block, _ = frame(index, list(np.add(PORTS, index)), trials=(40,))
        csi = estimate_channel(block, ARRAY, method, prior=csi)
        sizes.append(len(pickle.dumps(csi)))
    assert angle_error(csi) < angle_error(estimate_channel(block, ARRAY, method)) / 2
    assert max(sizes) < 1.05 * min(sizes)


def test_cumulants_are_averaged_by_their_snapshots_across_a_frame_without_data():
    blocks = [frame(0, num_data=600)[0], frame(1, num_data=0)[0], frame(2)[0]]
    csi = None
    for block in blocks:
        csi = estimate_channel(block, ARRAY, "foc-newton-music", prior=csi)
    first, last = (sample_moments(ArraySource(block.data), 4) for block in blocks[::2])
    statistics = csi.memory.statistics
    is_pooled = statistics.num_snapshots == 800
    assert is_pooled.mean() > 0.7
    expected = 0.75 * first.pair_cumulants() + 0.25 * last.pair_cumulants()
    assert np.allclose(statistics.moments(4).pair_cumulants()[is_pooled], expected[is_pooled])


@pytest.mark.parametrize("method", ["soc-newton-music", "foc-newton-music"])
@pytest.mark.parametrize(
    ("ports", "turn"), [(PORTS, 10), (PORTS, 40), ([0, 1, 2, 3], 0), ([0, 1, 4], 0)]
)
def test_moved_sources_and_other_ports_start_afresh(method, ports, turn):
    earlier = estimate_channel(frame(0)[0], ARRAY, method)
    block, _ = frame(1, ports, ANGLES + np.array([turn, 0]))
    csi = estimate_channel(block, ARRAY, method, prior=earlier)
    assert np.allclose(csi.channel, estimate_channel(block, ARRAY, method).channel)


def test_a_plane_pools_and_reuses_both_angles():
    plane, rng = PlanarArray.uniform(3, 3), np.random.default_rng(0)
    channel = plane.steering([20], [-30])
    csi = None
    for ports, num_data in [([0, 1, 3, 4], 100), ([4, 5, 7, 8], 100), ([2, 3, 6], 0)]:
        sent = np.append([1, 1], rng.choice(QPSK, num_data))
        received = channel[ports] * sent + 0.01 * rng.normal(size=(len(ports), len(sent)))
        data = received[:, 2:] if num_data else None
        block = Block(ports=ports, pilots=[1, 1], received_pilots=received[:, :2], data=data)
        csi = estimate_channel(block, plane, prior=csi)
    assert csi.memory.statistics.num_snapshots == 200
    assert np.allclose(csi.channel, channel, atol=0.03)


def test_each_trial_gets_its_own_prior_whatever_its_faults():
    angles = ANGLES + np.arange(6).reshape(2, 3, 1)
    earlier = estimate_channel(frame(0, angles=angles, trials=(2, 3))[0], ARRAY)
    block, _ = frame(1, angles=angles, num_data=0, trials=(2, 3))
    block.received_pilots[0, 1, 2] = 0
    with pytest.warns(ModelWarning, match="dead-chain"):
        csi = estimate_channel(block, ARRAY, prior=earlier)
    assert np.array_equal(csi.angles_deg, earlier.angles_deg)


def test_one_prior_serves_all_trials():
    earlier = estimate_channel(frame(0, trials=())[0], ARRAY)
    csi = estimate_channel(frame(1, num_data=0, trials=(2, 3))[0], ARRAY, prior=earlier)
    assert (csi.angles_deg == earlier.angles_deg).all()
    assert (
        estimate_channel(frame(1)[0], ARRAY, prior=earlier).memory.statistics.num_snapshots.max()
        == 400
    )


def test_a_prior_that_does_not_suit_is_refused():
    block, _ = frame(0)
    earlier = estimate_channel(block, ARRAY)
    for prior, message in [
        (earlier.channel, "not ndarray"),
        (estimate_channel(block, LinearArray.uniform(41)), "another array"),
        (replace(earlier, channel=earlier.channel[..., :1]), "1 user"),
        (estimate_channel(block[:3], ARRAY), r"shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_channel(block, ARRAY, prior=prior)
    with pytest.raises(ValueError, match="omp takes no `prior`"):
        estimate_channel(block, ARRAY, "omp", prior=earlier)
    without_paths = estimate_channel(block, ARRAY, "nearest-port")
    with pytest.raises(ValueError, match="no angles to reuse"):
        estimate_channel(frame(1, num_data=0)[0], ARRAY, prior=without_paths)
    assert all(method.takes_prior for method in DOA_METHODS.values())
    assert not CHANNEL_METHODS["lmmse"].takes_prior
