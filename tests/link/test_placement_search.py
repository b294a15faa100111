"""The objectives and the search among the ports, against brute force and closed forms."""

import re
from itertools import combinations, product

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from flexlib.link.combining import equalise, mmse_combiner, sinr
from flexlib.link.objectives import as_objective
from flexlib.link.placement_search import best_ports, check_spacing
from flexlib.link.port_selection import on_ports

LINE = np.linspace(0, 2, 13)[:, None]
PLANE = np.array(list(product(np.linspace(0, 1, 4), repeat=2)))
NAMES = ["rate", "lowest_sinr", "capacity"]


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [2, 2j]


def allowed(coordinates, count, spacing):
    every = np.array(list(combinations(range(len(coordinates)), count)))
    return every[[pdist(coordinates[ports]).min(initial=9) > spacing - 1e-9 for ports in every]]


def sinrs(channel):
    return sinr(equalise(mmse_combiner(channel), channel))


def rate(channel):
    return np.log2(1 + sinrs(channel)).sum(axis=-1).mean(axis=-1)


def loss(channel, coordinates, count):
    ports = best_ports(channel, None, coordinates, count, 0.5)
    assert all(pdist(coordinates[row]).min(initial=9) > 0.5 - 1e-9 for row in ports)
    every = channel[:, :, allowed(coordinates, count, 0.5)].swapaxes(1, 2)
    return rate(every).max(axis=1) - rate(on_ports(channel, ports))


@pytest.mark.parametrize("shape", [(1, 3), (2, 3), (4, 2), (3, 1)])
def test_values_are_those_of_the_mmse_combiner(shape):
    channel = gaussian(5, 2, *shape)
    expected = sinrs(channel)
    assert as_objective("rate").value(channel) == pytest.approx(rate(channel))
    assert as_objective("lowest_sinr").value(channel) == pytest.approx(expected.min(axis=(1, 2)))
    own_rate = np.log2(1 + expected[..., 0]).mean(axis=1)
    assert as_objective("rate", user=0).value(channel) == pytest.approx(own_rate)


@pytest.mark.parametrize("gains", [(9, 4), (9, 0.5), (0.01, 0.009), (4, 0)])
def test_capacity_is_that_of_the_best_split_of_the_power(gains):
    rotation = np.linalg.qr(gaussian(3, 2)).Q
    share = np.linspace(0, 1, 10001)
    best = np.log2((1 + share * gains[0]) * (1 + (1 - share) * gains[1])).max()
    channel = (rotation * np.sqrt(gains))[None]
    assert as_objective("capacity").value(channel) == pytest.approx(best)
    assert as_objective("capacity").value(channel.mT) == pytest.approx(best)


@pytest.mark.parametrize("num_held", [0, 1, 3])
@pytest.mark.parametrize(("name", "user"), [*product(NAMES, [None]), ("rate", 1)])
def test_merits_are_the_values_with_each_candidate(name, user, num_held):
    goal = as_objective(name, user)
    held, candidates = gaussian(2, 2, num_held, 3), gaussian(2, 2, 5, 3, seed=1)
    values = [goal.value(np.concatenate([held, candidates[:, :, [n]]], axis=2)) for n in range(5)]
    assert goal.merits(held, candidates) == pytest.approx(np.transpose(values))


@pytest.mark.parametrize("direction", [[1], [0.6, 0.8]])
def test_one_user_on_a_line_is_exact(direction):
    coordinates = np.random.default_rng(1).uniform(0, 3, (14, 1)) * direction
    assert loss(gaussian(30, 1, 14, 1), coordinates, 4).max() < 1e-9


@pytest.mark.parametrize(
    ("coordinates", "count", "subcarriers", "users"),
    [(LINE, 3, 1, 3), (LINE, 4, 3, 1), (LINE, 2, 1, 4), (PLANE, 3, 2, 2), (PLANE, 1, 2, 3)],
)
def test_the_search_is_near_brute_force(coordinates, count, subcarriers, users):
    channel = gaussian(12, subcarriers, len(coordinates), users)
    assert loss(channel, coordinates, count).mean() < 0.05


def test_one_antenna_for_one_user_takes_the_best_sinr():
    channel, variances = gaussian(20, 1, 13, 3), abs(gaussian(20, 1, 13, 3, seed=1)) ** 2
    powers = abs(channel[:, 0]) ** 2
    expected = powers[..., 1] / (1 + powers[..., 0] + powers[..., 2] + variances[:, 0].sum(axis=-1))
    ports = best_ports(channel, variances, LINE, 1, 0.5, user=1)
    assert (ports[:, 0] == expected.argmax(axis=1)).all()


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_equals_its_trials(name):
    channel = gaussian(3, 2, 16, 2)
    alone = [best_ports(trial[None], None, PLANE, 3, 0.5, name)[0] for trial in channel]
    assert (best_ports(channel, None, PLANE, 3, 0.5, name) == alone).all()


@pytest.mark.parametrize(("extreme", "moderate"), [(1e10, 1e3), (1e-10, 1e-3)])
@pytest.mark.parametrize("users", [2, 3, 4])
def test_extreme_snrs_give_the_choice_of_their_limit(extreme, moderate, users):
    channel = gaussian(4, 1, 13, users)
    ports = best_ports(extreme * channel, None, LINE, 3, 0.5)
    assert (ports == best_ports(moderate * channel, None, LINE, 3, 0.5)).all()


@pytest.mark.parametrize("name", NAMES)
def test_a_silent_channel_gets_distinct_ports(name):
    assert len(set(best_ports(np.zeros((1, 1, 16, 2)), None, PLANE, 3, 0, name)[0])) == 3


ANGLES = np.arange(24) * np.pi / 12


@pytest.mark.parametrize(
    ("coordinates", "count", "spacing"),
    [
        (LINE, 5, 0.5),
        (np.array(list(product(np.linspace(0, 1, 9), repeat=2))), 9, 0.5),
        (np.array(list(product(np.linspace(0, 1, 9), repeat=2))), 5, 0.7),
        (np.array(list(product(np.linspace(0, 1, 9), repeat=2))), 3, 1.03),
        (np.c_[np.cos(ANGLES), np.sin(ANGLES)], 6, 1),
        (np.array(list(product([0, 0.5, 1], repeat=3))), 4, 1.4),
    ],
)
def test_the_tightest_packings_are_found(coordinates, count, spacing):
    channel = gaussian(3, 1, len(coordinates), 2)
    for ports in best_ports(channel, None, coordinates, count, spacing):
        assert pdist(coordinates[ports]).min() > spacing - 1e-9


@pytest.mark.parametrize(
    ("coordinates", "count", "most", "widest"), [(LINE, 7, 5, 0.333), (PLANE, 5, 4, 0.471)]
)
def test_an_impossible_spacing_says_what_would_fit(coordinates, count, most, widest):
    spacing = 0.5 if coordinates is LINE else 0.9
    advice = f"{most} would fit at that spacing, and {count} at a spacing of {widest}."
    with pytest.raises(ValueError, match=re.escape(advice)):
        check_spacing(coordinates, count, spacing)
    check_spacing(coordinates, most, spacing)
    check_spacing(coordinates, count, widest)
    assert len(allowed(coordinates, count, widest + 0.001)) == 0
