"""`lmmse` and `sbl` on a channel that moves, and on ports that are visited again."""

import numpy as np
import pytest
from scipy.special import j0

from flexlib import Block, LinearArray, estimate_channel
from flexlib.channel.pilot_based.visits import cut_into_visits

ARRAY = LinearArray.uniform(16, 0.1)
PORT_SETS = [[0, 5, 10, 15], [2, 7, 10, 13]] * 4
NOISE = 1e-2


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def scattering(rng, num_trials, dopplers, delay_spread=0.0):
    """Return a sum of rays as a function of positions, times and frequencies: (B, P, n, U)."""
    shape = (num_trials, 1, 1, len(dopplers), 30)
    gains = gaussian(rng, *shape) / np.sqrt(shape[-1])
    sines, cosines = np.sin(rng.uniform(0, 2 * np.pi, (2, *shape)))
    shifts = cosines * np.array(dopplers)[:, None]
    delays = rng.uniform(0, delay_spread, shape)

    def channel(positions, times, frequencies=(0,)):
        cycles = (
            np.reshape(positions, (-1, 1, 1, 1)) * sines + np.reshape(times, (-1, 1, 1)) * shifts
        )
        cycles = cycles - np.reshape(frequencies, (-1, 1, 1)) * delays
        return (gains * np.exp(2j * np.pi * cycles)).sum(axis=-1)

    return channel


def frame(rng, channel, pilots, noise=NOISE):
    blocks = []
    for index, ports in enumerate(PORT_SETS):
        times = 20.0 * index - 70 + np.arange(pilots.shape[1])
        received = (channel(ARRAY.positions[ports], times) * pilots.T).sum(axis=-1)
        received += np.sqrt(noise) * gaussian(rng, *received.shape)
        blocks.append(
            Block(ports=ports, pilots=pilots, received_pilots=received, pilot_times=times)
        )
    return blocks


def power(values):
    return np.mean(np.abs(values) ** 2)


@pytest.mark.parametrize("doppler", [0, 4e-3])
def test_the_estimate_is_the_gaussian_conditional(doppler):
    rng = np.random.default_rng(0)
    pilots = np.array([[1, 2j, -0.5]])
    blocks = frame(rng, scattering(rng, 2, [doppler]), pilots)
    csi = estimate_channel(blocks, ARRAY, "lmmse", doppler=doppler, noise_variance=NOISE, power=1)

    x = np.concatenate([np.repeat(ARRAY.positions[list(b.ports)], 3) for b in blocks])
    t = np.concatenate([np.tile(b.pilot_times, 4) for b in blocks])
    s = np.tile(pilots[0], len(x) // 3)
    y = np.hstack([b.received_pilots.reshape(2, -1) for b in blocks])

    def with_samples(positions, times):
        kernel = j0(2 * np.pi * np.subtract.outer(positions, x))
        return kernel * j0(2 * np.pi * doppler * np.subtract.outer(times, t)) * s.conj()

    inverse = np.linalg.inv(s[:, None] * with_samples(x, t) + NOISE * np.eye(len(x)))
    positions, times = [0.33, 2.0, -4.0], [0, 31.5, 200]
    mean, variance = csi.moments_at(positions=positions, times=times)
    for index, time in enumerate(times):
        cross = with_samples(positions, time)
        assert np.allclose(mean[:, index, :, 0], y @ (cross @ inverse).T)
        expected = 1 - np.einsum("pn,nm,pm->p", cross, inverse, cross.conj()).real
        assert np.allclose(variance[:, index, :, 0], expected)
    assert np.allclose(csi.at(times=[0])[:, 0], csi.channel)


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
def test_each_users_shift_is_found_and_the_prediction_is_honest():
    rng = np.random.default_rng(1)
    channel = scattering(rng, 60, [0, 4e-3])
    blocks = frame(rng, channel, np.array([[1, 1], [1, -1]]))
    csi = estimate_channel(blocks, ARRAY, "lmmse", doppler="auto")
    assert (csi.doppler_spreads[:, 0] == 0).mean() > 0.9
    assert np.median(csi.doppler_spreads[:, 1]) == pytest.approx(4e-3, rel=0.3)

    times = [0, 90, 1e5]
    truth = channel(ARRAY.positions, times).swapaxes(1, 2)[..., 1]
    mean, variance = (moment[..., 1] for moment in csi.moments_at(times=times))
    for index in range(3):
        error = power(mean[:, index] - truth[:, index])
        assert error == pytest.approx(variance[:, index].mean(), rel=0.5)
    still = estimate_channel(blocks, ARRAY, "lmmse").channel[..., 1]
    assert power(mean[:, 0] - truth[:, 0]) < power(still - truth[:, 0]) / 20
    assert power(mean[:, 2]) < 0.01


def test_the_forecast_counts_what_leaks_between_users():
    rng = np.random.default_rng(2)
    channel = scattering(rng, 100, [5e-3] * 4)
    blocks = frame(rng, channel, np.fft.fft(np.eye(4)), noise=1e-6)
    csi = estimate_channel(blocks, ARRAY, "lmmse", doppler=5e-3, noise_variance=1e-6, power=1)
    error = csi.channel - channel(ARRAY.positions, [0])[:, :, 0]
    assert power(error) == pytest.approx(csi.port_variances.mean(), rel=0.5)


def ofdm_block(rng, channel, grid, frequencies):
    times, subcarriers = np.indices(grid.shape).reshape(2, -1)
    received = channel(ARRAY.positions[::3], times, frequencies[subcarriers])[..., 0]
    received = received * grid.ravel() + np.sqrt(NOISE) * gaussian(rng, *received.shape)
    received = received.reshape(-1, 6, *grid.shape)
    return Block.from_grid(
        ports=range(0, 16, 3),
        received=received,
        pilots=grid,
        frequencies=frequencies,
        times=np.arange(len(grid)),
    )


@pytest.mark.parametrize("method", ["lmmse", "sbl"])
@pytest.mark.parametrize("doppler", [0.01, "auto"])
def test_ofdm_follows_the_channel_between_the_pilot_symbols_of_a_block(method, doppler):
    rng = np.random.default_rng(3)
    channel = scattering(rng, 2, [0.01], delay_spread=1e-6)
    frequencies = 30e3 * np.arange(-24, 24)
    grid = np.zeros((14, 48))
    grid[[2, 7, 11], ::2] = 1
    csi = estimate_channel(
        ofdm_block(rng, channel, grid, frequencies), ARRAY, method, doppler=doppler
    )
    for time in (2, 9, 13):
        mean, variance = csi.moments_at(frequencies[:-1], times=[time])
        error = power(
            mean[:, 0] - channel(ARRAY.positions, [time], frequencies[:-1]).swapaxes(1, 2)
        )
        assert error < 0.1
        assert error == pytest.approx(variance.mean(), rel=0.7)


def test_staggered_combs_stay_together():
    rng = np.random.default_rng(4)
    grid = np.zeros((9, 8))
    grid[0::4, ::2] = grid[2::4, 1::2] = 1
    block = ofdm_block(rng, scattering(rng, 1, [0]), grid, 30e3 * np.arange(8))
    visits = cut_into_visits([block])
    assert [np.unique(visit.pilot_times).tolist() for visit in visits] == [[0, 2], [4, 6, 8]]


@pytest.mark.parametrize("method", ["lmmse", "sbl"])
def test_a_shift_that_cannot_be_used_is_refused(method):
    block = Block(ports=[0, 1], pilots=[1], received_pilots=[[1], [1j]])
    for doppler in (1e-3, True):
        with pytest.raises(ValueError, match="`pilot_times`"):
            estimate_channel(block, ARRAY, method, doppler=doppler)
    for doppler in (70, -1e-3, "fast", [0.1, 0.2], np.nan, None):
        with pytest.raises(ValueError, match="cycles a symbol"):
            estimate_channel(block, ARRAY, method, doppler=doppler)


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
@pytest.mark.parametrize("has_prior", [False, True])
def test_sbl_follows_the_user_who_moves_and_predicts_honestly(has_prior):
    rng = np.random.default_rng(5)
    channel = scattering(rng, 20, [0, 4e-3])
    pilots = np.array([[1, 1], [1, -1]])
    blocks = frame(rng, channel, pilots)
    earlier = frame(rng, channel, pilots)
    prior = estimate_channel(earlier, ARRAY, "sbl", doppler=True) if has_prior else None
    csi = estimate_channel(blocks, ARRAY, "sbl", doppler="auto", prior=prior)
    assert (csi.doppler_spreads[:, 0] == 0).mean() > 0.8
    assert np.median(csi.doppler_spreads[:, 1]) == pytest.approx(4e-3, rel=0.45)

    times = [0, 90, 1e5]
    mean, variance = csi.moments_at(times=times)
    errors = (mean - channel(ARRAY.positions, times).swapaxes(1, 2))[..., 1]
    for index in range(3):
        assert 0.4 < power(errors[:, index]) / variance[:, index, :, 1].mean() < 2.5
    still = estimate_channel(blocks, ARRAY, "sbl").channel - channel(ARRAY.positions, [0])[:, :, 0]
    assert power(errors[:, 0]) < power(still[..., 1]) / 20
    # A user who only seemed to stand still is unknown much later.
    assert variance[:, 2, :, 0].mean() > 0.5


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
def test_sbl_gives_the_still_trials_of_a_batch_their_still_estimate():
    rng = np.random.default_rng(7)
    channel = scattering(rng, 6, [4e-3])
    moves = np.array([True, False, True, False, False, True])

    def mixed(positions, times):
        is_moving = moves[:, None, None, None]
        return np.where(is_moving, channel(positions, times), channel(positions, 0 * times))

    blocks = frame(rng, mixed, np.ones((1, 2)))
    prior = estimate_channel(blocks, ARRAY, "sbl", doppler="auto")
    csi = estimate_channel(blocks, ARRAY, "sbl", doppler="auto", prior=prior)
    still = estimate_channel(blocks, ARRAY, "sbl", prior=prior)
    assert np.array_equal(csi.doppler_spreads[:, 0] > 0, moves)
    assert np.allclose(csi.channel[~moves], still.channel[~moves])
    assert np.allclose(csi.at(times=[0])[:, 0], csi.channel)
    assert csi.variances_at(times=[1e5])[~moves].mean() > 0.3


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
@pytest.mark.parametrize("method", ["lmmse", "sbl"])
def test_revisits_show_the_noise_and_the_gains_of_blocks(method):
    rng = np.random.default_rng(6)
    channel = scattering(rng, 40, [0])
    gains = np.exp(0.5j * rng.normal(size=len(PORT_SETS)))

    def with_gains(positions, times):
        return channel(positions, times) * gains[int(times[0] + 70) // 20]

    for truth, has_gains in ((channel, False), (with_gains, True)):
        csi = estimate_channel(frame(rng, truth, np.ones((1, 1))), ARRAY, method)
        is_warned = ["[block-gains]" in text for text in csi.warnings]
        assert np.mean(is_warned) == pytest.approx(float(has_gains), abs=0.1)
        assert csi.noise_variance.mean() == pytest.approx(NOISE, rel=1 if has_gains else 0.15)
