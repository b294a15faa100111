"""Ports that differ in gain and phase belong to the channel, and are no gains of the radio."""

from dataclasses import replace

import numpy as np
import pytest
from signals import QPSK, gaussian, make_block

from flexlib import Block, LinearArray, PlanarArray, Scenario, estimate_channel, simulate
from flexlib.channel.data_aided.port_gains import _port_variance
from flexlib.cli import main
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.selection import diffuse_field, select_fields
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")

LINE = LinearArray.uniform(32)
DENSE = LinearArray.uniform(32, 0.125)
PLANE = PlanarArray(0.5 * np.array([(x, y) for x in range(8) for y in range(4)]))
FREQUENCIES = 30e3 * np.arange(-12, 12)
PLANS = {
    "shuffled": np.random.default_rng(0).permutation(32).reshape(8, 4),
    "sweep": np.arange(32).reshape(8, 4),
    "hopping": np.arange(32).reshape(4, 8).T,
}


def random_gains(rng, shape, phase_deg, size_db):
    sizes = 10 ** (size_db * rng.normal(size=shape) / 20)
    return sizes * np.exp(1j * np.radians(phase_deg) * rng.normal(size=shape))


def three_paths(rng, array, num_trials, frequencies=(0,)):
    """Returns (trials, frequencies, ports)."""
    gains = np.exp(2j * np.pi * rng.random((num_trials, 1, 3))) * [1, 0.4, 0.2]
    directions = rng.uniform(-0.65, 0.65, (num_trials, array.dimensions, 3))
    delays = rng.uniform(0, 1e-6, (num_trials, 1, 3))
    over_band = np.exp(-2j * np.pi * np.array(frequencies)[:, None] * delays)
    return (gains * over_band) @ np.exp(2j * np.pi * array.coordinates @ directions).mT


def narrowband_blocks(rng, channel, plan, chain_gains=1, block_gains=(1,) * 8):
    """`channel` is (trials, ports, users)."""
    blocks = []
    for ports, block_gain in zip(PLANS[plan], block_gains, strict=True):
        heard = channel * block_gain
        heard[:, ports] *= np.reshape(chain_gains, (-1, 1))
        blocks.append(make_block(rng, heard, ports, pilots=4, length=100, noise=0.2))
    return blocks


def ofdm_blocks(rng, channel, plan):
    pilots = np.full((1, 8, len(FREQUENCIES)), np.nan, complex)
    pilots[:, 2, ::2] = 1
    blocks = []
    for ports in PLANS[plan]:
        sent = np.where(np.isnan(pilots), rng.choice(QPSK, pilots.shape), pilots)
        received = channel[:, :, ports].mT[:, :, None] * sent
        received += 0.2 * gaussian(rng, *received.shape)
        blocks.append(
            Block.from_grid(ports=ports, received=received, pilots=pilots, frequencies=FREQUENCIES)
        )
    return blocks


def errors_db(found, truth):
    return 10 * np.log10((abs(found - truth) ** 2).sum(axis=(1, 2)) / (abs(truth) ** 2).sum((1, 2)))


def assert_no_gains(found):
    np.testing.assert_array_equal(found.chain_gains, 1)
    np.testing.assert_array_equal(found.block_gains, 1)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize(
    ("array", "phase_deg", "size_db", "taper_db"),
    [(LINE, 5, 0.3, 0), (LINE, 20, 0, 20), (PLANE, 30, 5, 0), (DENSE, 10, 1, 10)],
    ids=["slight", "taper", "plane", "dense"],
)
def test_the_ports_own_gains_stay_in_the_channel(rng, plan, array, phase_deg, size_db, taper_db):
    channel = three_paths(rng, array, 5).mT * random_gains(rng, (5, 32, 1), phase_deg, size_db)
    channel *= np.logspace(taper_db / 40, -taper_db / 40, 32)[:, None]
    found = estimate_channel(narrowband_blocks(rng, channel, plan), array, "data-aided")
    assert_no_gains(found)
    assert errors_db(found.channel, channel).max() < -29


def test_two_near_users_at_opposite_ends_have_no_gains_of_their_own(rng):
    distances = np.hypot(LINE.positions[:, None] - [1, 14], 4)
    channel = 2 * np.exp(-2j * np.pi * distances) * (4 / distances) ** 2
    channel = channel * random_gains(rng, (4, 32, 1), 10, 0.5)
    found = estimate_channel(narrowband_blocks(rng, channel, "sweep"), LINE, "data-aided")
    assert_no_gains(found)
    assert errors_db(found.channel, channel).max() < -29


@pytest.mark.parametrize(
    ("array", "plan", "phase_deg"),
    [(LINE, "shuffled", 5), (LINE, "sweep", 20), (PLANE, "shuffled", 360), (DENSE, "sweep", 360)],
)
def test_a_ports_gain_is_one_number_over_frequency(rng, array, plan, phase_deg):
    channel = three_paths(rng, array, 2, FREQUENCIES) * random_gains(rng, (2, 1, 32), phase_deg, 1)
    found = estimate_channel(ofdm_blocks(rng, channel, plan), array, "data-aided")
    assert_no_gains(found)
    errors = errors_db(found.at(FREQUENCIES)[..., 0], channel)
    assert errors.max() < -28
    np.testing.assert_allclose(errors, 10 * np.log10(found.expected_nmse), atol=3)


@pytest.mark.parametrize("of_blocks", [False, True])
def test_true_gains_are_found_beside_the_ports_own(rng, of_blocks):
    channel = three_paths(rng, LINE, 4).mT * random_gains(rng, (4, 32, 1), 3, 0.3)
    gains = np.exp(1j * np.radians([40, -40, 15, -15] * (1 + of_blocks)))
    name = "block_gains" if of_blocks else "chain_gains"
    blocks = narrowband_blocks(rng, channel, "shuffled", **{name: gains})
    ratios = getattr(estimate_channel(blocks, LINE, "data-aided"), name).reshape(4, -1) / gains
    np.testing.assert_allclose(ratios / ratios.mean(axis=1, keepdims=True), 1, atol=0.12)


def test_one_chain_on_an_uncalibrated_array_keeps_its_ports_phases(rng):
    channel = LINE.steering([20]) * random_gains(rng, (32, 1), 360, 0)
    blocks = [make_block(rng, channel, [port], length=50, noise=0.1) for port in range(32)]
    found = estimate_channel(blocks, LINE, "data-aided")
    assert errors_db(found.channel[None], channel[None]) < -33
    assert "block_gains" in str(found.unchecked).split()


def model_and_values(rng, values):
    visited = VisitedPorts(DENSE, np.arange(32), (-90.0, 90.0), 12)
    model = FieldModel(visited, visited.ports, np.ones(32), {})
    return model, Measurement((values + gaussian(rng, 32))[None], np.ones(1), 1e6)


def test_the_slope_by_a_gain_is_the_derivative_of_the_likelihood(rng):
    model, seen = model_and_values(rng, 8 * DENSE.steering([5, 12, 30]) @ gaussian(rng, 3))
    field = replace(diffuse_field(model, seen), white=np.array([0.5]))
    posterior = Posterior(model, field, seen)
    waves = np.exp(2j * np.pi * model.visited.coordinates @ model.subspace.directions.T)
    prior = waves * field.spectrum[0] @ waves.conj().T + 0.5 * np.eye(32)

    def log_likelihood(log_gains):
        gains = np.exp(log_gains)
        total = gains[:, None] * prior * gains.conj() + np.eye(32)
        misfit = np.vdot(seen.values[0], np.linalg.solve(total, seen.values[0])).real
        return -misfit - np.linalg.slogdet(total)[1]

    direction = gaussian(rng, 32)
    direction -= np.average(direction.real, weights=posterior.leverages[0])
    expected = (log_likelihood(1e-5 * direction) - log_likelihood(-1e-5 * direction)) / 2e-5
    assert np.vdot(direction, posterior.gain_slope()[0]).real == pytest.approx(expected, rel=1e-4)


def test_the_information_on_gains_is_what_a_path_cannot_mimic(rng):
    model, seen = model_and_values(rng, 100 * DENSE.steering([20])[:, 0])
    field = select_fields(model, seen, is_start=False)
    field = type(field)(**{name: value[:, 0] for name, value in vars(field).items()})
    field = replace(field, white=np.zeros(1), spectrum=0 * field.spectrum)
    phases = rng.normal(size=32)
    found = np.vdot(
        1j * phases, Posterior(model, field, seen).gain_curvature(1j * phases[None, :, None])
    )
    # The path's own phase and direction take up a straight line through the phases.
    line = np.polyval(np.polyfit(DENSE.positions, phases, 1), DENSE.positions)
    assert found.real == pytest.approx(2 * 100**2 * np.sum((phases - line) ** 2), rel=0.01)


@pytest.mark.parametrize("num_ports", [12, 60])
def test_the_ports_variance_is_understated_at_the_stated_risk(rng, num_ports):
    information, variance = 50.0, 0.3
    deviation = np.sqrt(information + variance * information**2)
    scores = deviation * rng.normal(size=(40_000, num_ports))
    signs = rng.choice([-1.0, 1.0], (num_ports, 4))
    found = _port_variance(scores, information * signs, signs, SETTINGS.final_port_risk)
    assert np.mean(found < variance) == pytest.approx(SETTINGS.final_port_risk, rel=0.25)


def unchecked(blocks, **options):
    found = estimate_channel(blocks, LINE, "data-aided", **options)
    return [set(text.split()) for text in found.unchecked]


def test_unchecked_names_what_each_trials_field_hides(rng):
    channel = np.stack([three_paths(rng, LINE, 1)[0].T, gaussian(rng, 32, 1)])
    blocks = narrowband_blocks(rng, channel, "shuffled")
    without_times = {"frequency_offsets", "doppler"}
    assert unchecked(blocks) == [without_times, without_times | {"chain_gains", "block_gains"}]
    told = {"frequency_offsets": False, "doppler": False, "chain_gains": [1, 1, 1, 1]}
    assert unchecked(blocks, **told) == [set(), {"block_gains"}]


def test_an_anchor_checks_the_blocks_and_few_ports_check_little(rng):
    channel = gaussian(rng, 1, 32, 1)
    channel[:, 0] = 1
    sets = np.c_[np.zeros(10, dtype=int), np.arange(1, 31).reshape(10, 3)]
    blocks = [make_block(rng, channel, ports, length=100, noise=0.1) for ports in sets]
    assert unchecked(blocks) == [{"frequency_offsets", "doppler", "chain_gains"}]
    assert unchecked(blocks[:1]) == [{"frequency_offsets", "doppler", "chain_gains", "near_field"}]


def test_one_pilot_symbol_cannot_show_an_offset_without_an_alphabet(rng):
    channel = three_paths(rng, LINE, 1, FREQUENCIES)
    block = ofdm_blocks(rng, channel, "sweep")[0]
    num_pilots = len(block.pilot_frequencies)
    symbols = np.repeat(np.arange(8.0), len(FREQUENCIES)).reshape(8, -1)
    is_data = np.ones(symbols.shape, dtype=bool)
    is_data[2, ::2] = False
    timed = Block(**vars(block), pilot_times=np.full(num_pilots, 2), data_times=symbols[is_data])
    assert "frequency_offsets" not in unchecked([timed])[0]
    assert "frequency_offsets" in unchecked([timed], modulation="gaussian")[0]
    assert "frequency_offsets" in unchecked([timed], use_data=False)[0]


def test_the_command_prints_and_saves_what_is_unchecked(rng, tmp_path, capsys):
    block = make_block(rng, LINE.steering([20]), [0, 1, 4, 6], noise=0.1)
    np.savez(tmp_path / "block.npz", **vars(block))
    words = ["channel", tmp_path / "block.npz", "--num-ports", 32, "--method", "data-aided"]
    main([*map(str, words), "--output", str(tmp_path / "out.npz")])
    printed = capsys.readouterr()
    assert "unchecked: frequency offsets, chain gains, near field, doppler." in printed.out
    assert "warning" not in printed.err
    assert "chain_gains" in str(np.load(tmp_path / "out.npz")["unchecked"]).split()


def simulated(snr_db, num_trials, **keys):
    link = simulate(Scenario(**keys), snr_db=snr_db, num_trials=num_trials)
    return link, estimate_channel(link.blocks, link.array, "data-aided")


OFDM = {"num_subcarriers": 24, "pilot_spacing": 2, "num_users": 1, "delay_spread": 6e-8}


def test_port_gains_are_not_taken_for_doppler_shifts():
    cluster = {"channel": "clustered", "num_clusters": 1, "ray_spread_deg": 4}
    frame = {"num_ports": 21, "num_chains": 3, "num_pilots": 7, "num_snapshots": 77}
    link, found = simulated(30, 4, **OFDM, **cluster, **frame, ports="shuffled", port_gain_db=1.5)
    errors = errors_db(found.at(link.frequencies)[..., 0], link.at(link.frequencies)[..., 0])
    assert errors.max() < -35  # Least squares has about -30 dB.


def test_waves_that_cancel_each_other_do_not_rule_out_port_gains():
    plane = {"grid": [4, 5], "spacing": 0.26, "channel": "clustered", "num_clusters": 2}
    frame = {"ports": "hopping", "num_pilots": 10, "num_snapshots": 60}
    _, found = simulated(13, 4, **OFDM, **plane, **frame, port_phase_deg=360)
    assert_no_gains(found)


def test_block_phases_are_found_beside_a_taper():
    frame = {"num_ports": 63, "ports": "random", "num_blocks": 8, "num_pilots": 16}
    _, found = simulated(15, 8, **frame, paths_per_user=3, block_phase_deg=11, taper_db=14)
    assert (found.block_gains != 1).any(axis=(1, 2)).mean() > 0.8
