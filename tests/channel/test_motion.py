"""A moving channel: each piece against a dense calculation, and whole frames of summed rays."""

import pickle

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from scipy.special import j0
from signals import QPSK, gaussian

import flexlib
from flexlib import Block, LinearArray, ModelWarning, estimate_channel
from flexlib.channel.data_aided import doppler_spread, motion
from flexlib.channel.data_aided.drift import drift_likelihoods
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.time_nodes import TimeNodes
from flexlib.channel.sounding import sound
from flexlib.fitting import visited
from flexlib.fitting.doppler import doppler_shifts
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.spread import SpreadLikelihood
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import take

pytestmark = pytest.mark.filterwarnings("error::flexlib.ModelWarning")

ARRAY = LinearArray.uniform(24, 0.1)
HOPS = np.arange(24).reshape(4, 6).T[[0, 3, 1, 5, 2, 4]]
SHIFT = 2e-4
AHEAD = 700


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


class Rays:
    """One user's sum of rays from all around, each with a Doppler shift of its own."""

    def __init__(self, seed, shift=SHIFT, count=50):
        self.rng = np.random.default_rng(seed)
        self.directions, cosines = np.cos(self.rng.uniform(0, np.pi, (2, count)))
        self.shifts = shift * cosines
        self.gains = gaussian(self.rng, count) / np.sqrt(count)

    def at(self, times, positions=ARRAY.positions):
        """Return the channel (T, P)."""
        over_time = turn(np.outer(times, self.shifts)) * self.gains
        return over_time @ turn(np.outer(self.directions, positions))

    def frame(self, length=160, num_pilots=4, noise=0.1, start=-480):
        """Return blocks of this `length`, which begin 160 symbols apart."""
        blocks = []
        for index, ports in enumerate(HOPS):
            times = start + 160 * index + np.arange(length)
            sent = self.rng.choice(QPSK, length)
            received = self.at(times).T[ports] * sent + noise * gaussian(self.rng, 4, length)
            data = {"data": received[:, num_pilots:], "data_times": times[num_pilots:]}
            block = Block(
                ports=ports,
                pilots=sent[:num_pilots],
                received_pilots=received[:, :num_pilots],
                pilot_times=times[:num_pilots],
                **(data if length > num_pilots else {}),
            )
            blocks.append(block)
        return blocks

    def errors_db(self, found, time):
        """Return the squared error of an estimate at one `time`, and its forecast."""
        error = np.mean(abs(found.at(times=[time])[..., 0] - self.at([time])) ** 2)
        return 10 * np.log10([error, found.variances_at(times=[time]).mean()])


def batch_of(frames):
    """Stack `frames` that differ only in their samples."""
    batch = []
    for trials in zip(*frames, strict=True):
        data = np.array([block.data for block in trials])
        received = np.array([block.received_pilots for block in trials])
        batch.append(Block(**vars(trials[0]) | {"data": data, "received_pilots": received}))
    return batch


def estimate(blocks, **options):
    return estimate_channel(blocks, ARRAY, "data-aided", modulation="qpsk", **options)


# THE PIECES


@pytest.mark.parametrize("count", [2, 3, 6])
def test_many_even_symbols_have_the_nodes_of_gauss_and_legendre(count):
    nodes = TimeNodes.of(np.arange(1000) - 499.5, count, 1000)
    points, weights = leggauss(count)
    np.testing.assert_allclose(nodes.lags / 500, points, atol=1e-4)
    np.testing.assert_allclose(nodes.weights / count, weights / 2, atol=1e-4)


def test_nodes_sum_and_interpolate_polynomials_exactly_at_uneven_times():
    lags = np.sort(np.random.default_rng(0).uniform(-1, 2, 50))
    nodes = TimeNodes.of(lags, 3, 8)
    segments = nodes.segments_of(lags)
    for degree in range(6):
        mean = np.mean(nodes.segment_lags[segments] ** degree)
        assert np.mean(nodes.weights * nodes.lags**degree) == pytest.approx(mean)
    parabola = np.polynomial.Polynomial([1, -2, 3])
    at_nodes = parabola(nodes.lags)
    np.testing.assert_allclose(nodes.expansion @ at_nodes, parabola(nodes.segment_lags))
    np.testing.assert_allclose(nodes.interpolator(lags) @ at_nodes, parabola(lags))


def test_a_block_of_one_time_repeats_its_node():
    nodes = TimeNodes.of(np.zeros(5), 3, 8)
    np.testing.assert_allclose(nodes.lags, 0)
    np.testing.assert_allclose(nodes.weights, 1)
    np.testing.assert_allclose(nodes.expansion[0], 1 / 3)


def test_gathering_at_the_nodes_is_the_adjoint_of_interpolating_to_the_cells():
    rays = Rays(0)
    blocks = rays.frame()[:3] + rays.frame(length=5)[3:]
    layout = Layout(batch_of([blocks]), num_times=3, num_segments=8)
    offsets = np.array([[3e-3], [-1e-2]])
    channel = gaussian(rays.rng, 2, 1, len(layout.ports))
    cells = layout.on_cells(channel, offsets)
    sums = gaussian(rays.rng, *cells.shape)
    assert not np.allclose(cells, layout.on_cells(channel))
    assert np.vdot(cells, sums) == pytest.approx(np.vdot(channel, layout.on_nodes(sums, offsets)))


@pytest.mark.parametrize("cycles", [0.001, 0.3, 8])
def test_the_shifts_have_clarkes_correlation_for_one_and_a_half_frames(cycles):
    spread = cycles / 1000
    lags = np.linspace(0, 1500, 200)
    correlation = turn(np.outer(lags, doppler_shifts(spread, 1000))).mean(axis=1)
    np.testing.assert_allclose(correlation, j0(2 * np.pi * spread * lags), atol=3e-3)


@pytest.mark.parametrize("is_learned", [False, True])
def test_the_moving_posterior_is_the_gaussian_conditional(is_learned):
    rng = np.random.default_rng(1)
    ports = HOPS.ravel()
    times = np.repeat(np.linspace(-400, 400, 6), 4)
    weights = rng.uniform(0.5, 1.5, 24)
    weights /= weights.mean()
    seen = VisitedPorts(ARRAY, np.arange(24), None, 2)
    effects = {"curvature": False, "doppler": False}
    model = FieldModel(seen, ports, weights, effects, times, spread=5e-4)
    field = model.empty(1)
    shape = rng.exponential(size=field.spectrum.size) if is_learned else 1
    field.spectrum[0] = 2 * shape / field.spectrum.size
    field.is_learned[0] = field.is_remembered[0] = is_learned
    values = gaussian(rng, 1, 24)
    posterior = Posterior(model, field, Measurement(values, np.array([0.05]), 100))
    points = np.array([-0.93, 0.02, 1.31])
    mean, variance = posterior.at(points[:, None], np.array([600.0]))

    def waves(positions, times):
        over_space = turn(np.outer(positions, model.directions))[:, :, None]
        over_time = turn(np.outer(times, model.dopplers))[:, None]
        return (over_space * over_time).reshape(len(positions), -1) * np.sqrt(field.spectrum)

    observed = waves(seen.coordinates[ports], times)
    cross = waves(points, np.full(3, 600)) @ observed.conj().T
    wiener = cross @ np.linalg.inv(observed @ observed.conj().T + np.diag(0.05 / weights))
    np.testing.assert_allclose(mean[0, 0], wiener @ values[0], atol=1e-3)
    explained = np.vecdot(cross, wiener).real
    np.testing.assert_allclose(variance[0, 0], field.spectrum.sum() - explained, atol=1e-3)


def test_the_drifts_likelihood_is_a_ratio_of_gaussian_densities(monkeypatch):
    calls = []

    def recorded(*arguments):
        calls.append(arguments)
        return drift_likelihoods(*arguments)

    monkeypatch.setattr(doppler_spread, "drift_likelihoods", recorded)
    blocks = Rays(2, shift=1e-5, count=3).frame(num_pilots=160)
    estimate(blocks, frequency_offsets=False, chain_gains=False, block_gains=False)
    problem, state, _ = calls[0]
    field = state.field
    assert field.num_paths.item() > 1 and not field.is_learned.item()

    # The slope of what the fit leaves of each chain's samples, without its block's rotation.
    scale = problem.frame.pilots[0].samples.flat[0] / blocks[0].received_pilots[0, 0]
    lags = np.arange(160) - 79.5
    channel = state.channel.reshape(6, 4)
    slopes = np.array([block.received_pilots / block.pilots @ lags for block in blocks])
    slopes *= scale / (lags @ lags)
    rotations = np.vecdot(channel, slopes).imag / np.vecdot(channel, channel).real
    slopes = (slopes - 1j * rotations[:, None] * channel).ravel()
    noise = state.statistics.noise.item() / (lags @ lags) * np.eye(24)
    waves = problem.field.response(np.nan_to_num(field.paths[0]))[0] * field.gains[0]

    def log_density(spread):
        covariance = 2 * np.pi**2 * spread**2 * waves @ waves.conj().T + noise
        distance = np.vdot(slopes, np.linalg.solve(covariance, slopes)).real
        return -distance - np.linalg.slogdet(covariance).logabsdet

    spreads = np.array([1e-5, 1e-4, 1e-3])
    expected = [log_density(spread) - log_density(0) for spread in spreads]
    np.testing.assert_allclose(drift_likelihoods(problem, state, spreads)[0], expected, rtol=1e-6)


def test_a_slower_spread_keeps_the_segments_of_the_fit_that_it_competes_with():
    still = Layout(batch_of([Rays(0).frame()]))
    assert motion._resolution(still, SHIFT, 10).num_segments < 16
    assert motion._resolution(still.in_segments(3, 16), SHIFT, 10).num_segments == 16


def test_the_spread_is_read_only_where_a_user_sent():
    rays = Rays(6, shift=3e-3)
    frequencies = 30e3 * np.arange(24)
    pilots = np.full((2, 14, 24), np.nan)
    pilots[:, 2] = 1
    pilots[0, :, 12:] = pilots[1, :, :12] = 0
    grid = {"received": gaussian(rays.rng, 1, 4, 14, 24), "pilots": pilots}
    blocks = [
        Block.from_grid(ports=ports, times=start + np.arange(14), frequencies=frequencies, **grid)
        for ports, start in zip(HOPS, range(0, 84, 14), strict=True)
    ]
    modes = sound(blocks).modes
    layout = Layout(blocks, modes.subcarriers, num_times=2, num_segments=4)
    nodes = modes.subcarriers.nodes
    is_measured = layout.allocations[0]
    assert is_measured[nodes < frequencies[10]].all()
    assert not is_measured[nodes > frequencies[13]].any()

    ports, times = layout.at_first_frequency(layout.ports), layout.at_first_frequency(layout.times)
    seen = VisitedPorts(ARRAY, np.arange(24), None, 1, modes)
    effects = {"curvature": False, "doppler": False}
    model = FieldModel(seen, ports, layout.weights(True), effects, times, spread=3e-3)
    field = take(model.empty(1), 0)
    field.spectrum[:] = 1 / field.spectrum.size
    channel = rays.at(times)[np.arange(len(ports)), ports, None]
    noise = gaussian(rays.rng, len(ports), len(nodes))
    values = np.where(is_measured, channel + 0.01 * noise, noise).ravel()
    likelihood = SpreadLikelihood(model, field, values, layout.spreads, is_measured)
    assert 1.5e-3 < likelihood.peak_near(1e-3) < 4.5e-3
    assert likelihood.lead_of_faster(3e-3) < 0 < likelihood.lead_of_faster(3e-4)


# WHOLE FRAMES


def test_motion_is_found_followed_and_forecast():
    rays = Rays(3)
    found = estimate(rays.frame())
    assert SHIFT / 2 < found.doppler_spreads.item() < 2 * SHIFT
    for time, limit_db in [(0, -33), (AHEAD, -17)]:
        error_db, forecast_db = rays.errors_db(found, time)
        assert error_db < limit_db
        assert abs(error_db - forecast_db) < 5

    np.testing.assert_allclose(found.at(times=[0])[0], found.channel, atol=1e-9)
    np.testing.assert_allclose(found.variances_at(times=[0])[0], found.port_variances, rtol=1e-5)
    power = np.mean(abs(found.channel) ** 2)
    for far in [{"times": [1e12]}, {"positions": [1e6]}]:
        assert power / 3 < found.variances_at(**far).mean() < 3 * power
    copy = pickle.loads(pickle.dumps(found))
    np.testing.assert_array_equal(copy.at(times=[AHEAD]), found.at(times=[AHEAD]))


def test_a_batch_of_still_and_moving_trials_equals_them_one_by_one():
    frames = [Rays(4, shift).frame() for shift in (SHIFT, 0, 3 * SHIFT)]
    together = estimate(batch_of(frames))
    assert len(np.unique(together.doppler_spreads)) == 3
    alone = [estimate(blocks).at(times=[AHEAD]) for blocks in frames]
    np.testing.assert_allclose(together.at(times=[AHEAD]), alone, atol=1e-8)


@pytest.mark.parametrize("doppler", [False, SHIFT / 10])
def test_motion_beyond_the_callers_is_warned_of(doppler):
    with pytest.warns(ModelWarning) as caught:
        estimate(Rays(3).frame(), doppler=doppler)
    assert any("faster than `doppler` allows" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("shift", [0, SHIFT])
def test_the_right_doppler_gets_no_warning(shift):
    assert not estimate(Rays(3, shift).frame(), doppler=shift).warnings


def test_a_doppler_that_cannot_be_followed_is_lowered_with_a_warning():
    with pytest.warns(ModelWarning, match="as fast as can be followed"):
        found = estimate(Rays(3, count=1).frame(), doppler=0.5)
    assert 0.5 < 160 * found.doppler_spreads.item() <= 0.75


def test_scattering_that_is_too_large_to_follow_is_warned_of(monkeypatch):
    blocks = Rays(3).frame()
    still = VisitedPorts(ARRAY, np.arange(24), None, 1).directions(24, None)
    monkeypatch.setattr(visited, "MAX_ENTRIES", 24 * len(still))
    with pytest.warns(ModelWarning) as caught:
        estimate(blocks, doppler=SHIFT, max_paths=2)
    assert any("as fast as can be followed" in str(warning.message) for warning in caught)


def test_motion_does_not_pass_for_noise_where_no_sample_is_spare():
    rays = Rays(3)
    found = estimate(rays.frame(length=1, num_pilots=1, noise=0.03))
    assert found.doppler_spreads.item() > 0
    error_db, forecast_db = rays.errors_db(found, AHEAD)
    assert error_db < forecast_db + 3


def test_a_spherical_wave_is_unknown_far_away_although_it_is_weak_there():
    rng = np.random.default_rng(5)
    distances = np.hypot(ARRAY.positions - 2, 4)
    channel = 4 * turn(-distances) / distances
    received = channel[:, None] + 0.03 * gaussian(rng, 24, 4)
    blocks = [Block(ports=hop, pilots=np.ones(4), received_pilots=received[hop]) for hop in HOPS]
    found = estimate(blocks, near_field=True)
    assert found.variances_at(positions=[1.05]).item() < 1e-3
    assert found.variances_at(positions=[1e5]).item() > 0.1


def test_an_uncalibrated_dense_array_does_not_pass_for_moving_in_ofdm():
    scenario = flexlib.Scenario(
        num_ports=27,
        aperture=3.7,
        num_users=1,
        paths_per_user=3,
        ports="shuffled",
        num_subcarriers=24,
        num_pilots=14,
        num_snapshots=21,
        port_phase_deg=360,
    )
    link = flexlib.simulate(scenario, 4, num_trials=3)
    with pytest.warns(flexlib.ModelWarning, match="port-order"):
        csi = flexlib.estimate_channel(link.blocks, link.array, "data-aided")
    assert not csi.doppler_spreads.any()


def test_motion_does_not_hide_that_dense_ports_are_not_calibrated():
    keys = {"channel": "jakes", "num_users": 1, "num_ports": 32, "aperture": 3, "ports": "even"}
    scenario = flexlib.Scenario(**keys, num_blocks=6, doppler=1e-4, port_phase_deg=360)
    link = flexlib.simulate(scenario, 20, num_trials=2)
    with pytest.warns(flexlib.ModelWarning):
        csi = flexlib.estimate_channel(link.blocks, link.array, "data-aided", block_gains=False)
    assert csi.doppler_spreads.all()
    assert all("port-order" in warnings for warnings in csi.warnings)
