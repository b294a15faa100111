from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from flexlib import LinearArray, PlanarArray, place_antennas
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
