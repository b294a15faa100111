"""Each step of data-aided, against exact statistics, finite differences and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from signals import QPSK, gaussian

from flexlib import Block, LinearArray, estimate_channel
from flexlib.arrays.subcarriers import Subcarriers
from flexlib.channel.data_aided import em, port_gains, radio_update
from flexlib.channel.data_aided.acceleration import EmProgress
from flexlib.channel.data_aided.detection import Detector
from flexlib.channel.data_aided.expectation import e_step
from flexlib.channel.data_aided.forecast import forecast, rate_of_any_drift
from flexlib.channel.data_aided.frame import StackedFrame
from flexlib.channel.data_aided.impairments import RadioModel
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.log_gains import LogGainLikelihood
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.fitting.field import FieldModel
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import Likelihood, ParameterGroup
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import Stopwatch, join_trials, unflatten

ARRAY = LinearArray.uniform(64)
# Each row has the ports of a block, and each column those of a chain.
HOPS = np.arange(16).reshape(4, 4).T
NO_EFFECTS = dict.fromkeys(
    ["frequency_offsets", "chain_gains", "block_gains", "near_field", "doppler"], False
)


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


def wave(sine):
    return turn(sine * ARRAY.positions)


class Frame:
    """Blocks of one user on the ports `hops`, each with its pilots first and then its data.

    `channel` is (N,) or (trials, N); or, if it moves, a function from times (T,) to (N, T).
    """

    def __init__(
        self, rng, channel, noise, *, hops=HOPS, pilots=20, data=0, trials=1, start=0, points=QPSK
    ):
        self.hops, self.noise, self.trials = np.array(hops), noise, np.arange(trials)
        self.times = start + np.arange(len(hops) * (pilots + data)).reshape(len(hops), -1)
        self.lags = self.times[0] - self.times[0].mean()
        self.blocks = []
        for ports, times in zip(self.hops, self.times, strict=True):
            shape = (trials, 1, len(times))
            sent = gaussian(rng, *shape) if points is None else rng.choice(points, shape)
            sent[..., :pilots] = 1
            at_times = channel(times) if callable(channel) else channel[..., None]
            samples = at_times[..., ports, :] * sent
            samples += noise**0.5 * gaussian(rng, *samples.shape)
            block = Block(
                ports=ports,
                pilots=np.ones(pilots),
                received_pilots=samples[..., :pilots],
                pilot_times=times[:pilots],
                data=samples[..., pilots:] if data else None,
                data_times=times[pilots:] if data else None,
            )
            self.blocks.append(block)

    def problem(self, offsets=False, chains=False):
        layout = Layout(self.blocks)
        stacked = StackedFrame(self.blocks, layout, np.ones(len(self.trials)), slice(0, None))
        visited = VisitedPorts(ARRAY, np.unique(self.hops), None, 2)
        weights, effects = np.ones(self.hops.size), {"doppler": False}
        field = FieldModel(visited, layout.ports, weights, effects, layout.times, -layout.centre)
        detector = Detector([QPSK], 1) if layout.data_dof else None
        radio = RadioModel(layout, offsets, chains)
        return Problem(stacked, detector, field, radio, noise_dof=1e6, watch=Stopwatch())

    def observed(self, channel):
        """Return a `channel` (N,) or (trials, N) at the observations, as (trials, 1, n)."""
        return channel[..., None, self.hops.ravel()] * np.ones((len(self.trials), 1, 1))

    def e_step(self, channel, offset=0.0):
        problem, ones = self.problem(), np.ones(len(self.trials))
        offsets, noise = offset * ones[:, None], self.noise * ones
        at = self.observed(channel)
        return e_step(problem.frame, self.trials, offsets, noise, problem.detector, at)

    def log_likelihood(self, channel, offset=0.0):
        """Return log p(y | channel) of each trial, but for the factors of π, by brute force."""
        total = 0
        for block in self.blocks:
            in_block = channel(block) if callable(channel) else channel[list(block.ports), None]
            means = in_block * turn(offset * self.lags)
            num_pilots = block.pilots.shape[1]
            errors = block.received_pilots - means[:, :num_pilots]
            total -= np.sum(abs(errors) ** 2, axis=(1, 2)) / self.noise
            total -= means.size * np.log(self.noise)
            if block.data is not None:
                errors = block.data - QPSK[:, None, None, None] * means[:, num_pilots:]
                misfits = np.sum(abs(errors) ** 2, axis=2) / self.noise
                total += logsumexp(-misfits, axis=0, b=1 / 4).sum(axis=1)
        return total


def radio_of(problem, chain_gains=1):
    """Return a radio with these known gains, and every group off."""
    count, layout = len(problem.frame), problem.frame.layout
    gains = chain_gains * np.ones((count, layout.num_chains), complex)
    return problem.radio.ideal(np.zeros((count, 1)), gains, np.ones((count, 1, layout.num_blocks)))


def path_near(sine, problem, measurement):
    """Return the hypothesis of one path, refined from this direction."""
    count = len(measurement.values)
    paths = np.tile([sine, 0.0], (count, 1, 1))
    start = problem.field.specular(measurement, np.zeros((count, 1)), paths)
    return problem.field.refine(start, measurement)


def state_of(frame, statistics, radio, field, channel):
    at = frame.observed(channel)
    field = unflatten(field, at.shape[:2])
    return State(frame.trials, statistics, radio, field, at, EmProgress.at_rest(at))


# THE E STEP


def test_the_measurement_is_unbiased_and_has_its_stated_variance(rng):
    """Across the channel's vector in each block. Along it, uncertain symbols say less or more."""
    assumed = np.ones(64, complex)
    across = np.repeat([0.5, -0.5, 0.5, -0.5], 4)
    truth = assumed + 0.2 * np.pad(across, (0, 48))
    frame = Frame(rng, truth, noise=8, pilots=2, data=400, trials=150)
    found = frame.e_step(assumed)
    assert found.reliability.mean() < 0.5

    moves = (found.channel - 1).reshape(-1, 4) @ across[::4]
    assert moves.mean() == pytest.approx(0.2, abs=0.03)
    assert moves.var() == pytest.approx(found.variances.mean(), rel=0.12)


def test_the_noise_is_unbiased_with_one_spare_pilot(rng):
    frame = Frame(rng, wave(0.3), noise=0.5, pilots=2, trials=400)
    assert frame.e_step(wave(0.1)).noise.mean() == pytest.approx(0.5, rel=0.04)


def test_with_known_symbols_the_gaussian_measurement_is_the_whole_likelihood(rng):
    frame = Frame(rng, wave(0.3), noise=0.5)
    frame.noise = frame.e_step(wave(0.31)).noise[0]  # As once EM has converged.
    found = frame.e_step(wave(0.31))
    for channel in (wave(0.3), gaussian(rng, 64)):
        misfit = np.sum(abs(found.channel - frame.observed(channel)) ** 2) / found.variances[0, 0]
        assert found.log_scale - misfit == pytest.approx(frame.log_likelihood(channel))


@pytest.mark.parametrize(("data", "noise"), [(0, 0.1), (100, 0.1), (100, 2)])
@pytest.mark.parametrize("offset", [0, 5e-4])
def test_the_offsets_score_gives_the_slope_of_the_likelihood(rng, data, noise, offset):
    frame, step = Frame(rng, wave(0.3), noise, data=data, trials=3), 1e-6
    below, above = (frame.log_likelihood(wave(0.3), offset + h) for h in (-step, step))
    found = frame.e_step(wave(0.3), offset)
    slope = (found.offset_score - offset * found.offset_information)[:, 0]
    # The step detects with the noise that it is given, and scales by its new estimate.
    assert slope * found.noise / noise == pytest.approx((above - below) / (2 * step), rel=1e-3)


@pytest.mark.parametrize(("pilots", "data", "noise"), [(200, 0, 1), (1, 200, 0.1), (1, 200, 1.5)])
def test_the_offsets_information_is_the_mean_curvature_of_the_likelihood(rng, pilots, data, noise):
    frame, step = Frame(rng, wave(0.3), noise, pilots=pilots, data=data, trials=40), 1e-5
    below, at, above = (frame.log_likelihood(wave(0.3), h).mean() for h in (-step, 0, step))
    information = frame.e_step(wave(0.3)).offset_information.mean()
    assert information == pytest.approx((2 * at - below - above) / step**2, rel=0.1)


# THE RADIO


def test_the_radios_factors_are_those_of_the_impairments_that_it_reports(rng):
    """Equation (1), with a timing error for each block."""
    frequencies = 30e3 * np.arange(-3, 4)
    grid = {"received": np.ones((1, 4, 2, 7)), "frequencies": frequencies}
    pilots = np.eye(2)[..., None] * np.ones(7)
    blocks = [
        Block.from_grid(ports=ports, pilots=pilots, times=[2 * k, 2 * k + 1], **grid)
        for k, ports in enumerate(HOPS)
    ]
    layout = Layout(blocks, Subcarriers(frequencies, np.array([0, 2e-5]), 0))
    model = RadioModel(layout, True, True, True)
    radio = model.ideal(np.array([[0.01, -0.02]]), gaussian(rng, 1, 4), gaussian(rng, 1, 2, 4))
    for name, group in model.groups.items():
        radio = model.started(radio, name, rng.normal(0, group.largest, (1, len(group.columns))))

    # The axes are user, block, chain and subcarrier.
    block_times = np.array([-3, -1, 1, 3])[:, None, None]
    expected = (
        turn(model.offsets(radio).reshape(2, 1, 1, 1) * block_times)
        * model.chain_gains(radio).reshape(4, 1)
        * model.block_gains(radio).reshape(2, 4, 1, 1)
        * turn(-model.block_delays(radio).reshape(2, 4, 1, 1) * frequencies)
    )
    np.testing.assert_allclose(model.factors(radio).reshape(expected.shape), expected)


@pytest.mark.parametrize(("white", "spread", "tolerance"), [(1e4, 0.5, 1e-3), (0.05, 0.01, 0.05)])
def test_the_jacobian_is_the_volume_that_gains_add_to_a_random_field(rng, white, spread, tolerance):
    """It is exact for a strong field, and holds to first order for any."""
    hops = [[0, 1, 2, 3], [0, 4, 5, 6], [0, 7, 8, 9], [0, 10, 11, 12]]
    frame = Frame(rng, wave(0.3), noise=1, hops=hops, pilots=20)
    problem = frame.problem(offsets=None)
    gains = np.exp(spread * np.array([3, -1, 0, -2]) + 1j * np.arange(4))
    gains *= np.mean(abs(gains) ** -2) ** 0.5  # These leave the mean noise as it is.
    radio, statistics = radio_of(problem, gains), frame.e_step(wave(0.3))
    spectrum = problem.field.subspace.flat(np.ones(1))
    field = replace(problem.field.empty(1), spectrum=spectrum, white=np.array([white]))
    posterior = Posterior(problem.field, field, problem.measurement(statistics, radio))
    updated = radio_update.update_radio(problem, radio, statistics, posterior, penalty=np.inf)

    waves = turn(np.outer(ARRAY.positions[frame.hops.ravel()], problem.field.subspace.directions))
    prior = waves * spectrum @ waves.conj().T + white * np.eye(16)
    with_gains = np.outer(np.tile(gains, 4), np.tile(gains, 4).conj()) * prior
    noise = statistics.variances[0, 0] * np.eye(16)
    added = np.linalg.slogdet(with_gains + noise)[1] - np.linalg.slogdet(prior + noise)[1]
    assert updated.log_occam[0] == pytest.approx(added, rel=tolerance)


def test_the_step_and_its_occam_factor_match_the_integral_over_the_prior(rng):
    problem = Frame(rng, wave(0.3), noise=1).problem(offsets=True)
    information, score = np.array([[[4e6]]]), np.array([[6e3]])
    likelihood = Likelihood(information, score)
    radio = radio_update._step(problem.radio, radio_of(problem), likelihood, penalty=0)
    occam = radio_update._occam_factor(problem.radio, radio, information)[0]

    def log_likelihood(offset):
        return 6e3 * offset - 4e6 * offset**2 / 2

    offsets, spacing = np.linspace(-0.01, 0.01, 2001, retstep=True)
    prior = stats.norm.pdf(offsets, scale=radio.variances[0, 0] ** 0.5)
    masses = np.exp(log_likelihood(offsets)) * prior * spacing
    assert radio.parameters[0, 0] == pytest.approx(np.average(offsets, weights=masses))
    expected = np.log(masses.sum()) - SETTINGS.effect_penalty
    assert log_likelihood(radio.parameters[0, 0]) - occam == pytest.approx(expected)


def test_a_step_turns_no_block_by_more_than_its_limit(rng):
    problem = Frame(rng, wave(0.3), noise=1, pilots=20).problem(offsets=True)
    far_off = Likelihood(np.array([[[1e9]]]), np.array([[0.02 * 1e9]]))
    radio = radio_update._step(problem.radio, radio_of(problem), far_off, penalty=0)
    # The outer blocks are 30 symbols from the middle of the frame.
    assert 30 * radio.parameters[0, 0] == pytest.approx(SETTINGS.largest_step)


def test_a_single_block_shows_its_offset(rng):
    def channel(times):
        return np.outer(wave(0.3), turn(5e-4 * (times - 49.5)))

    frame = Frame(rng, channel, noise=1e-3, hops=[range(8)], pilots=100)
    problem = frame.problem(offsets=None)
    radio, statistics = radio_of(problem), frame.e_step(wave(0.3))
    field = path_near(0.3, problem, problem.measurement(statistics, radio))
    update = em.m_step(problem, statistics, radio, field)
    assert problem.radio.offsets(update.radio)[0, 0] == pytest.approx(5e-4, rel=0.03)


def frame_with_chain_gains(rng):
    """Return a frame of one path, the chains' log gains, and the channel with them."""
    log_gains = np.array([0.04 + 0.03j, -0.02 - 0.05j, 0.01 + 0.04j, -0.03 - 0.02j])
    channel = wave(0.3) * np.exp(np.resize(log_gains, 64))
    return Frame(rng, channel, 1e-5, hops=np.arange(64).reshape(16, 4)), log_gains, channel


def test_an_m_step_moves_the_chains_gains_from_the_field_to_the_radio(rng):
    frame, log_gains, channel = frame_with_chain_gains(rng)
    problem = frame.problem(chains=True)
    radio, statistics = radio_of(problem), frame.e_step(channel)
    field = path_near(0.3, problem, problem.measurement(statistics, radio))
    update = em.m_step(problem, statistics, radio, field)
    np.testing.assert_allclose(
        problem.radio.chain_gains(update.radio)[0], np.exp(log_gains), atol=5e-3
    )
    np.testing.assert_allclose(update.channel, frame.observed(channel), atol=5e-3)


def test_an_m_step_keeps_the_radio_of_the_trials_that_are_not_marked(rng):
    _, log_gains, channel = frame_with_chain_gains(rng)
    frame = Frame(rng, channel, 1e-5, hops=np.arange(64).reshape(16, 4), trials=2)
    problem = frame.problem(chains=True)
    radio, statistics = radio_of(problem), frame.e_step(channel)
    field = problem.field.specular(
        problem.measurement(statistics, radio), np.zeros((2, 1)), np.tile([0.3, 0], (2, 1, 1))
    )
    update = em.m_step(problem, statistics, radio, field, np.array([False, True]))
    expected = [np.ones(4), np.exp(log_gains)]
    np.testing.assert_allclose(problem.radio.chain_gains(update.radio), expected, atol=5e-3)


def test_the_slowest_rate_is_the_share_of_a_phase_error_that_a_step_takes_back(rng):
    frame = Frame(rng, wave(0.3), noise=8, hops=[range(8)], pilots=4, data=200, trials=400)
    statistics = frame.e_step(wave(0.3) * np.exp(0.1j))
    left = np.angle(np.vdot(frame.observed(wave(0.3)), statistics.channel))
    assert statistics.slowest_rate.mean() < 0.5
    assert statistics.slowest_rate.mean() == pytest.approx(1 - left / 0.1, abs=0.05)


@pytest.mark.parametrize("share", [0, 0.5, 1.5])
def test_the_gains_likelihood_peaks_at_the_truth_wherever_it_is_expanded(rng, share):
    frame, log_gains, channel = frame_with_chain_gains(rng)
    problem = frame.problem(chains=True)
    model = problem.radio
    radio = model.started_near(radio_of(problem), "chains", share * np.tile(log_gains, (1, 1, 16)))
    measurement = problem.measurement(frame.e_step(channel), radio)
    posterior = Posterior(problem.field, path_near(0.3, problem, measurement), measurement)
    of_gains = LogGainLikelihood.around(radio.parameters, model.design, posterior)
    likelihood = of_gains.of_parameters(model.design)
    peak = np.linalg.solve(likelihood.information[0], likelihood.score[0])
    np.testing.assert_allclose(model.design[0, :4] @ peak, log_gains, atol=5e-3)


def test_a_scaled_likelihood_is_that_of_more_noise_in_further_columns_too(rng):
    frame = Frame(rng, wave(0.3), noise=1e-3)
    problem = frame.problem(chains=True)
    radio, design = radio_of(problem), problem.radio.design
    measurement = problem.measurement(frame.e_step(wave(0.3)), radio)
    field = path_near(0.3, problem, measurement)
    field = replace(field, white=0 * field.white, spectrum=0 * field.spectrum)
    quiet = Posterior(problem.field, field, measurement)
    noisy = Posterior(problem.field, field, replace(measurement, noise=4 * measurement.noise))

    expected = LogGainLikelihood.around(radio.parameters, design, noisy)
    first = LogGainLikelihood.around(radio.parameters[:, :2], design[..., :2], quiet)
    scaled = first.with_scaled_nonspecular(np.array([4])).extended(design[..., 2:], quiet)
    np.testing.assert_allclose(scaled.slope, expected.slope, atol=0.1)
    np.testing.assert_allclose(scaled.curvature, expected.curvature, atol=1)


@pytest.mark.parametrize(("deviations", "is_outdated"), [(0.2, False), (5, True)])
def test_a_selection_is_outdated_once_the_measurement_has_moved(rng, deviations, is_outdated):
    frame = Frame(rng, wave(0.3), noise=0.2, pilots=20)
    problem, statistics = frame.problem(), frame.e_step(wave(0.3))
    fit = em.select(problem, frame.trials, statistics, radio_of(problem, turn(0.3)))
    moved = replace(statistics, channel=statistics.channel + deviations * (0.2 / 20) ** 0.5)
    fit = replace(fit, state=replace(fit.state, statistics=moved))
    assert em._is_selection_outdated(problem, fit)[0] == is_outdated


# THE PORTS' OWN GAINS


def test_a_strong_taper_is_fitted_jointly_with_the_radio(rng):
    design = rng.standard_normal((200, 3)) + 1  # The last column is the taper's.
    values = design @ [0.2, -0.1, 3] + rng.standard_normal(200)
    joint = Likelihood((design.T @ design)[None], (design.T @ values)[None])
    taper, others = ParameterGroup(np.array([2]), 10, None), [ParameterGroup(np.arange(2), 1, None)]
    found = port_gains._integrate_out(taper, joint, others)
    covariance = np.linalg.inv(found.information[0])
    np.testing.assert_allclose(covariance, np.linalg.inv(design.T @ design)[:2, :2], rtol=0.01)
    least_squares = np.linalg.lstsq(design, values)[0]
    np.testing.assert_allclose(covariance @ found.score[0], least_squares[:2], atol=0.01)


def test_on_unequal_ports_the_adjusted_score_has_the_information_as_its_covariance(rng):
    """The ports differ only in phase, and so do more to the chains' phases than a white part."""
    channel = wave(0.3) * np.exp(0.1j * rng.standard_normal((150, 64)))
    frame = Frame(rng, channel, 1e-3, hops=np.arange(64).reshape(16, 4), trials=150)
    problem = frame.problem(chains=None)
    model, radio = problem.radio, radio_of(problem)
    measurement = problem.measurement(frame.e_step(channel), radio)
    posterior = Posterior(problem.field, path_near(0.3, problem, measurement), measurement)
    of_gains = LogGainLikelihood.around(radio.parameters, model.design, posterior)

    def variance_of_phase_scores(likelihood):
        information = np.einsum("bkk->bk", likelihood.information)
        return np.mean((likelihood.score**2 / information)[:, 3:])

    assert variance_of_phase_scores(of_gains.of_parameters(model.design)) > 1.6
    adjusted = port_gains.allow_for_port_gains(model, of_gains, posterior, risk=0.5)
    assert variance_of_phase_scores(adjusted) == pytest.approx(1, abs=0.2)


# MOTION


def moving_paths(rng, sines, dopplers, is_moving):
    """Return a frame, and a state that has these paths of gain 1 behind chains with phases."""
    chain_gains = turn(np.array([0, 0.2, 0.5, 0.6]))
    centred = ARRAY.positions - ARRAY.positions[:16].mean()
    waves = np.resize(chain_gains.repeat(4), 64)[:, None] * turn(np.outer(centred, sines))

    def moving(times):
        return waves @ turn(np.outer(dopplers, times - 99.5))

    def resting(times):
        return moving(times.mean())

    frame = Frame(rng, moving if is_moving else resting, noise=1e-3, pilots=50)
    at_middles = np.zeros(64, complex)
    for ports, times in zip(HOPS, frame.times, strict=True):
        at_middles[ports] = resting(times)[ports, 0]
    problem = frame.problem()
    field = problem.field.empty(1)
    field.paths[0, : len(sines)] = np.c_[sines, dopplers]
    field.gains[0, : len(sines)] = 1
    radio = radio_of(problem, chain_gains)
    state = state_of(frame, frame.e_step(at_middles), radio, field, at_middles)
    return frame, state, moving, at_middles


def test_the_drift_rate_of_a_turning_channel_is_its_squared_angular_frequency(rng):
    frame, state, _, _ = moving_paths(rng, [0.1], [1e-3], is_moving=True)
    assert rate_of_any_drift(frame.problem(), state) == pytest.approx(
        (2 * np.pi * 1e-3) ** 2, rel=0.1
    )


# THE FORECAST


def fit_of(state, *hypotheses):
    fields = unflatten(join_trials(list(hypotheses)), (1, 1, len(hypotheses)))
    return Fit(state, fields, state.channel, objective=np.zeros(1))


@pytest.mark.parametrize("chance", [0.5, 0.9])
def test_the_forecast_holds_the_variance_between_hypotheses(rng, chance):
    """At a port that was not visited, the channel is either the path's or a draw of CN(0, 1)."""
    frame = Frame(rng, wave(0.4), noise=1e-4)
    problem, statistics = frame.problem(), frame.e_step(wave(0.4))
    radio = radio_of(problem)
    path = path_near(0.4, problem, problem.measurement(statistics, radio))
    path = replace(path, evidence=np.log([chance]))
    white = replace(problem.field.empty(1), white=np.ones(1), evidence=np.log([1 - chance]))
    white = replace(white, is_learned=np.array([True]))  # So that it is not fitted anew.
    state = state_of(frame, statistics, radio, path, wave(0.4))
    found = forecast(problem, fit_of(state, path, white))

    # Its mean power is 1 either way, and what the mean does not hold of that is variance.
    np.testing.assert_allclose(found.mean[0, 0, 16:], chance * wave(0.4)[16:], atol=0.02)
    np.testing.assert_allclose(found.variance[0, 0, 16:], 1 - chance**2, rtol=0.01)


def test_a_diffuse_field_that_moves_adds_its_change_since_time_0(rng, monkeypatch):
    frame, deviation = Frame(rng, wave(0.3), noise=1e-3, start=2000), 1e-4
    problem, statistics = frame.problem(), frame.e_step(wave(0.3))
    radio = radio_of(problem)
    still = replace(problem.field.empty(1), white=np.array([3.0]), evidence=np.zeros(1))
    fit = fit_of(state_of(frame, statistics, radio, still, wave(0.3)), still)
    without = forecast(problem, fit)
    rate = np.array([(2 * np.pi * deviation) ** 2])
    drift = "flexlib.channel.data_aided.forecast.rate_of_any_drift"
    monkeypatch.setattr(drift, lambda *_, **__: rate)
    with_motion = forecast(problem, fit)
    dopplers = stats.norm(scale=deviation).ppf((np.arange(1000) + 0.5) / 1000)
    change = 3 * np.mean(abs(turn(np.outer(dopplers, frame.times)) - 1) ** 2)
    np.testing.assert_allclose(with_motion.variance - without.variance, change, rtol=0.01)


def test_with_an_offset_the_forecast_is_the_cramer_rao_bound(rng):
    """In a sweep an offset looks much like an angle, so the two errors partly cancel."""

    def channel(times, size=1.0, phase=0.0, sine=0.3, offset=1e-3):
        return size * np.outer(wave(sine), turn(phase + offset * times))

    frame = Frame(rng, channel, noise=1e-2, hops=np.arange(16).reshape(8, 2), pilots=30, trials=5)
    options = NO_EFFECTS | {"frequency_offsets": True}
    found = estimate_channel(frame.blocks, ARRAY.select(range(16)), "data-aided", **options)

    truth, step = np.array([1, 0, 0.3, 1e-3]), 1e-8
    times = frame.times.ravel()
    slopes = [
        (channel(times, *truth + h) - channel(times, *truth)) / step for h in step * np.eye(4)
    ]
    slopes = np.stack(slopes, axis=-1)
    of_samples = slopes[frame.hops[:, :, None], frame.times[:, None]].reshape(-1, 4)
    covariance = np.linalg.inv(2 * (of_samples.conj().T @ of_samples).real / frame.noise)
    at_time_0 = slopes[:16, 0]
    bound = np.vecdot(at_time_0, at_time_0 @ covariance).real
    np.testing.assert_allclose(np.median(found.port_variances[..., 0], axis=0), bound, rtol=0.2)


def test_with_gaussian_data_the_forecast_has_the_phase_error_of_the_pilots_alone(rng):
    shape = {"hops": [range(16)], "pilots": 2, "data": 2000, "trials": 5}
    frame = Frame(rng, wave(0.3), noise=1, points=None, **shape)
    options = NO_EFFECTS | {"modulation": "gaussian"}
    found = estimate_channel(frame.blocks, ARRAY.select(range(16)), "data-aided", **options)
    # A phase that is measured with the energy E in the noise σ² has the variance σ²/(2·E).
    assert np.median(found.expected_nmse) == pytest.approx(1 / (2 * 16 * 2), rel=0.15)
