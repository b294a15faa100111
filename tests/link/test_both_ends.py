from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from flexlib import LinearArray, PlanarArray, Scenario, estimate_channel, place_antennas, simulate
from flexlib.link.objectives import as_objective, water_filling_precoder

LINE = LinearArray(np.linspace(0, 1.5, 7))
PLANE = PlanarArray.uniform(3, 3, 0.3)


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [2, 2j]


def allowed(array, count):
    every = np.array(list(combinations(range(len(array)), count)))
    return every[[pdist(array.coordinates[ports]).min(initial=9) > 0.499 for ports in every]]


def place(channel, count=2, transmit_count=2, **options):
    options = {"noise_variance": 1, "transmit_array": PLANE} | options
    return place_antennas(channel, LINE, count, num_transmit_antennas=transmit_count, **options)


def weakest_row(channels):
    return (abs(channels[:, 0]) ** 2).sum(axis=2).min(axis=1)


@pytest.mark.parametrize("counts", [(1, 1), (3, 2), (1, 3)])
@pytest.mark.parametrize("objective", ["capacity", "rate", "lowest_sinr", weakest_row])
def test_both_ends_reach_the_best_of_all_placements(objective, counts):
    channel = gaussian(2, 7, 9)
    receive, transmit = allowed(LINE, counts[0]), allowed(PLANE, counts[1])
    every = channel[:, receive[:, None, :, None], transmit[None, :, None, :]]
    best = as_objective(objective).value(every[..., None, :, :]).max(axis=(1, 2))
    chosen = place(channel, *counts, objective=objective)
    assert chosen.value == pytest.approx(best)
    assert chosen.value_on(channel, noise_variance=1) == pytest.approx(best)
    assert chosen.transmit_ports[1].tolist() in transmit.tolist()
    assert (chosen.transmit_positions == PLANE.positions[chosen.transmit_ports]).all()


def test_a_trial_alone_gets_the_same_antennas():
    channel = gaussian(2, 7, 9)
    alone = place(channel[1])
    assert alone.value.shape == ()
    assert (alone.transmit_ports == place(channel).transmit_ports[1]).all()


@pytest.mark.parametrize("num_held", [0, 1, 4])
@pytest.mark.parametrize("name", ["rate", "lowest_sinr"])
def test_the_merits_of_a_column_are_the_values_with_it(name, num_held):
    goal = as_objective(name)
    held, candidates = gaussian(2, 2, num_held, 3), gaussian(2, 2, 5, 3, seed=1)
    channels = [np.concatenate([held, candidates[:, :, [n]]], axis=2).mT for n in range(5)]
    values = np.transpose([goal.value(channel) for channel in channels])
    assert goal.transposed().merits(held, candidates) == pytest.approx(values)


@pytest.mark.parametrize("num_held", [0, 1, 4])
def test_quick_merits_are_the_gains_under_the_covariance_before_the_move(num_held):
    goal = as_objective("capacity")
    held, candidates = gaussian(1, 1, num_held, 3) / 4, gaussian(1, 1, 5, 3, seed=1) / 4
    before = np.concatenate([held, candidates[:, :, :1]], axis=2)
    precoder = water_filling_precoder(before)[0, 0]

    def nats(channel):
        sent = channel @ precoder
        return np.linalg.slogdet(np.eye(len(sent)) + sent @ sent.conj().T).logabsdet

    assert nats(before[0, 0]) / np.log(2) == pytest.approx(goal.value(before)[0])
    gains = [nats(np.vstack([held[0, 0], row])) - nats(held[0, 0]) for row in candidates[0, 0]]
    assert goal.quick_merits(held, candidates[:, :, :1], candidates)[0] == pytest.approx(gains)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transmit_array": None}, "needs a `transmit_array`"),
        ({"transmit_count": None}, "Give `num_transmit_antennas`"),
        ({"transmit_array": LINE}, "9 columns, and `transmit_array` 7 ports"),
        ({"transmit_array": [0, 1]}, "`transmit_array` must be"),
        ({"transmit_count": 5}, "on `transmit_array`, no room .* 4 would fit"),
        ({"continuous": True}, "only at them"),
    ],
)
def test_bad_ends_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        place(gaussian(7, 9), **options)


@pytest.fixture(scope="module")
def truth():
    end = {"num_ports": 5, "spacing": 0.4}
    scenario = Scenario(**end, transmit=end, num_chains=1, paths_per_user=3, num_blocks=20)
    return simulate(scenario, 20, num_trials=2)


def test_between_the_ports_both_ends_reach_the_best_of_a_fine_grid(truth):
    options = {"num_transmit_antennas": 2, "objective": "capacity"}
    free = place_antennas(truth, truth.array, 2, continuous=True, **options)
    fine = LinearArray(np.linspace(0, 1.6, 33))
    channel = truth.at(positions=fine.positions, transmit_positions=fine.positions)
    options |= {"transmit_array": fine, "noise_variance": truth.noise_variance}
    assert (free.value > place_antennas(channel, fine, 2, **options).value - 0.01).all()
    assert free.value_on(truth) == pytest.approx(free.value)
    assert free.transmit_ports is None
    for positions in (free.positions, free.transmit_positions):
        assert (np.diff(positions) > 0.499).all()
        assert (abs(positions - 0.8) < 0.801).all()


def test_the_expected_error_counts_as_noise_at_both_ends(truth):
    exact = estimate_channel(
        truth.blocks, truth.array, "sweep-nomp", transmit_array=truth.transmit_array
    )
    options = {"num_transmit_antennas": 2, "noise_variance": 0.01, "objective": "capacity"}
    trusted = place_antennas(replace(exact, port_variances=None), truth.array, 2, **options)
    variances = np.zeros(exact.channel.shape)
    variances[0, trusted.ports[0, 0]] = variances[1, :, trusted.transmit_ports[1, 0]] = 100
    doubted = place_antennas(replace(exact, port_variances=variances), truth.array, 2, **options)
    assert trusted.ports[0, 0] not in doubted.ports[0]
    assert trusted.transmit_ports[1, 0] not in doubted.transmit_ports[1]
    on_ports = place_antennas(exact, truth.array, 2, **options)
    free = place_antennas(exact, truth.array, 2, continuous=True, **options)
    assert (free.value >= on_ports.value).all()
    there = truth[0].at(positions=free.positions[0], transmit_positions=free.transmit_positions[0])
    true_value = as_objective("capacity").value(there[None])
    assert free.value_on(truth, noise_variance=1)[0] == pytest.approx(true_value)


def test_a_simulation_with_two_ends_needs_its_own_transmitter(truth):
    with pytest.raises(ValueError, match="Give `num_transmit_antennas`"):
        place_antennas(truth, truth.array, 2)
    with pytest.raises(ValueError, match="its own `transmit_array`"):
        place_antennas(truth, truth.array, 2, transmit_array=LINE, num_transmit_antennas=1)
