"""A gain and a phase for each block: found where they can be, and warned of where they cannot."""

import numpy as np
import pytest
from signals import FULL, QPSK, gaussian, steering

from flexlib import (
    Block,
    LinearArray,
    ModelWarning,
    Scenario,
    estimate_channel,
    nmse,
    port_plan,
    simulate,
)
from flexlib.cli import main
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.selection import diffuse_field
from flexlib.fitting.visited import VisitedPorts
from flexlib.metrics.aligned import nmse_aligned

CHANNEL = np.c_[steering(FULL, [-31, 40]) @ [1, 0.5], 0.8j * steering(FULL, [12])]
ANY = {"block_phase_deg": 360, "block_gain_db": 1}
RICH = {"channel": "jakes", "num_pilots": 52}


def db(values):
    return 10 * np.log10(np.median(values))


def packets(rng, own=1, receiver=1):
    """Made without the simulator. `own` (blocks, U) scales the users, and `receiver` all."""
    blocks, own, receiver = [], np.ones((10, 2)) * own, np.ones(10) * receiver
    for index, ports in enumerate(port_plan(FULL, 4, "shuffled")):
        pilots = np.array([[1, 1, 1, 1], [1, -1, 1, -1]])
        y = CHANNEL[ports] * own[index] @ np.hstack([pilots, rng.choice(QPSK, (2, 100))])
        y = receiver[index] * (y + 0.1 * gaussian(rng, *y.shape))
        blocks.append(Block(ports=ports, pilots=pilots, received_pilots=y[:, :4], data=y[:, 4:]))
    return blocks


def run(keys, trials=3, **options):
    truth = simulate(Scenario(**{"ports": "shuffled"} | keys), 15, num_trials=trials, seed=7)
    found = estimate_channel(truth.blocks, truth.array, "data-aided", **options)
    return found, nmse_aligned(found, truth)


@pytest.mark.parametrize(
    ("shape", "size_db", "phase_deg"),
    [((10, 1), 0, 1.5), ((10, 1), 8, 0), ((10, 1), 1, 360), ((10, 2), 1, 360), ((10, 2), 0, 10)],
)
def test_the_gains_times_the_channel_are_what_was_sent_through(rng, shape, size_db, phase_deg):
    gains = 10 ** (size_db * rng.normal(size=shape) / 20)
    gains = gains * np.exp(1j * np.radians(phase_deg) * rng.normal(size=shape))
    blocks = packets(rng, own=gains) if shape[1] > 1 else packets(rng, receiver=gains[:, 0])
    found = estimate_channel(blocks, FULL, "data-aided")
    ratio = gains / found.block_gains
    np.testing.assert_allclose(ratio / ratio.mean(axis=0), 1, atol=0.03)
    assert db(nmse(found.channel / ratio.mean(axis=0), CHANNEL)) < -45


def test_an_ideal_radio_has_no_block_gains_and_loses_nothing(rng):
    blocks = packets(rng)
    auto, off = (
        estimate_channel(blocks, FULL, "data-aided", block_gains=x) for x in ("auto", False)
    )
    assert (auto.block_gains == np.ones((10, 2))).all()
    np.testing.assert_allclose(auto.channel, off.channel)


@pytest.mark.parametrize("shape", [(10,), (10, 1), (10, 2)])
def test_known_gains_are_divided_out_and_returned(rng, shape):
    gains = np.exp(gaussian(rng, *shape) / 2)
    blocks = packets(rng, own=gains.reshape(10, -1))
    found = estimate_channel(blocks, FULL, "data-aided", block_gains=gains)
    np.testing.assert_allclose(found.block_gains, gains.reshape(10, -1) * [1, 1])
    assert db(nmse(found.channel, CHANNEL)) < -40


@pytest.mark.parametrize("value", [[1, 2], np.zeros(10), np.full(10, np.nan), np.ones((10, 3))])
def test_bad_gains_are_refused(rng, value):
    with pytest.raises(ValueError, match=r"block_gains must be .* shape \(10,\)"):
        estimate_channel(packets(rng), FULL, "data-aided", block_gains=value)


@pytest.mark.parametrize(
    ("keys", "options", "margin_db"),
    [
        ({"paths_per_user": 3, "frequency_offset": 1e-3, "phase_error_deg": 20}, {}, 3),
        ({"paths_per_user": 3}, {"use_data": False}, 3),
        ({"channel": "jakes", "spacing": 0.2}, {}, 5),
        (RICH | {"ports": "anchored"}, {}, 6),
        ({"grid": [8, 8], "spacing": 0.4, "ports": "even", "num_blocks": 10}, {}, 3),
    ],
)
def test_any_phase_costs_little(keys, options, margin_db):
    assert db(run(keys | ANY, **options)[1]) < db(run(keys, **options)[1]) + margin_db


@pytest.mark.parametrize(
    ("keys", "options"),
    [(RICH, {"block_gains": True}), ({"num_chains": 1, "num_users": 1}, {"block_gains": True})],
)
def test_gains_that_cannot_be_found_show_in_the_forecast(keys, options):
    with pytest.warns(ModelWarning, match="port plan anchored"):
        found, errors = run(keys | ANY, **options)
    assert found.expected_nmse.min() > 0.3
    assert errors.min() > 0.3


def test_phase_noise_is_followed_or_warned_of():
    assert db(run({"phase_noise_deg": 0.5})[1]) < -48
    with pytest.warns(ModelWarning, match="wanders within the blocks"):
        run({"phase_noise_deg": 3})


def test_slight_jitter_on_one_chain_is_forecast():
    keys = {"num_chains": 1, "num_users": 1, "num_pilots": 80, "block_phase_deg": 3}
    found, errors = run(keys, trials=16, block_gains=True)
    assert abs(db(errors.mean() / found.expected_nmse.mean())) < 3


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("sweep-nomp", {"ports": "shuffled"}),
        ("sbl", {"ports": "shuffled"}),
        ("lmmse", {"ports": "shuffled", "channel": "jakes", "spacing": 0.15}),
        ("ls-sweep", RICH | {"ports": "anchored"}),
    ],
)
def test_methods_without_the_model_name_data_aided(method, keys):
    ideal, jittered = (
        simulate(Scenario(**keys, block_phase_deg=jitter), 20, num_trials=5) for jitter in (0, 15)
    )
    estimate_channel(ideal.blocks, ideal.array, method)
    with pytest.warns(ModelWarning):
        found = estimate_channel(jittered.blocks, jittered.array, method)
    assert sum("from block to block" in text for text in found.warnings) >= 4


def test_leverages_are_the_smoothers_diagonal(rng):
    array, ports = LinearArray.uniform(12, 0.3), np.array([*range(12), 5, 5])
    visited, weights = VisitedPorts(array, np.arange(12), (-90, 90), 1), np.linspace(0.5, 1.5, 14)
    model = FieldModel(visited, ports, weights, {})
    seen = Measurement(gaussian(rng, 1, 12)[:, ports], np.array([0.05]), 100)
    field = diffuse_field(model, seen)
    waves = model.response(model.subspace.directions)
    prior = waves * field.spectrum @ waves.conj().T + np.diag(field.white / weights)
    smoother = prior @ np.linalg.inv(prior + np.diag(0.05 / weights))
    np.testing.assert_allclose(
        Posterior(model, field, seen).leverages[0], smoother.diagonal(), 1e-6
    )


def test_the_command_finds_or_takes_the_gains(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gains = np.exp(2j * np.pi * rng.random((10, 2)))
    blocks = [vars(block) for block in packets(rng, own=gains)]
    np.savez("frame.npz", **{name: [block[name] for block in blocks] for name in blocks[0]})
    np.save("gains.npy", gains)
    command = ["channel", "frame.npz", "--num-ports", "40", "--modulation", "qpsk"]
    assert main(command) == 0
    assert "block gains: they vary by" in capsys.readouterr().out
    assert main([*command, "--block-gains", "gains.npy"]) == 0
    assert db(nmse(np.load("frame_channel.npz")["channel"], CHANNEL)) < -45
    assert main([*command[:4], "--block-gains", "true"]) != 0
    assert "--modulation" in capsys.readouterr().err
