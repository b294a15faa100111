from types import SimpleNamespace

import numpy as np
import pytest

from flexlib import LinearArray, PlanarArray, place_antennas
from flexlib.metrics.capacity import capacity
from flexlib.metrics.fixed_array import fixed_ports
from flexlib.metrics.rate import rate


def link(channel, has_two_ends=True, chains=1, port_variances=None):
    channel = np.asarray(channel, dtype=complex)
    array, transmit_array = (LinearArray(np.arange(size) / 2) for size in channel.shape[1:])
    return SimpleNamespace(
        channel=channel,
        array=array,
        transmit_array=transmit_array if has_two_ends else None,
        noise_variance=np.full(len(channel), 0.5),
        blocks=[SimpleNamespace(received_pilots=np.ones((chains, 1)), pilots=np.ones((chains, 1)))],
        frequencies=None,
        port_variances=port_variances,
    )


def test_the_estimate_chooses_the_pair_and_the_truth_scores_it():
    truth, guess = link([[[1, 2], [3, 4]]]), [[[1, 9], [5, 1]]]
    assert capacity(truth, truth) == pytest.approx(np.log2(1 + 2 * 16))
    assert capacity(link(guess), truth) == pytest.approx(np.log2(1 + 2 * 4))
    doubted = link(guess, port_variances=np.array([[[0, 50], [0, 0]]]))
    assert capacity(doubted, truth) == pytest.approx(np.log2(1 + 2 * 9))


@pytest.mark.parametrize("has_two_ends", [True, False])
def test_the_power_goes_where_the_estimate_sends_it(has_two_ends):
    truth = link([np.diag([1, 3])], has_two_ends, chains=2)
    assert capacity(link([np.diag([1, 0])]), truth) == pytest.approx(np.log2(1 + 2))
    assert capacity(link([np.eye(2)]), truth) == pytest.approx(np.log2((1 + 1) * (1 + 9)))


def test_with_perfect_knowledge_it_is_the_value_of_the_placement():
    channel = np.random.default_rng(0).normal(size=(2, 6, 5, 2)) @ [1, 1j]
    truth = link(channel)
    options = {"num_antennas": 3, "num_transmit_antennas": 2}
    arrays = {"array": truth.array, "transmit_array": truth.transmit_array}
    placed = place_antennas(channel, noise_variance=0.5, objective="capacity", **arrays, **options)
    assert capacity(truth, truth, **options) == pytest.approx(placed.value)
    middle = link(channel[:, 2:4, 1:4])
    options = {"num_antennas": 2, "num_transmit_antennas": 3}
    fixed = capacity(truth, truth, ports="line", **options)
    assert fixed == pytest.approx(capacity(middle, middle, **options))


def test_a_line_lies_along_x_in_the_middle_of_a_square():
    square = PlanarArray.uniform(9, 9, 0.25)
    positions = square.positions[fixed_ports(square, 4, "line", None)] - square.positions.min(0)
    assert positions.tolist() == [[0.25, 1], [0.75, 1], [1.25, 1], [1.75, 1]]
    with pytest.raises(ValueError, match="no row of 6 antennas"):
        fixed_ports(square, 6, "line", None)


def test_what_does_not_suit_the_ends_is_refused():
    two, one = link(np.ones((1, 2, 2))), link(np.ones((1, 2, 2)), has_two_ends=False)
    with pytest.raises(ValueError, match="Use the metric capacity"):
        rate(two, two)
    with pytest.raises(ValueError, match="give centred or line"):
        capacity(two, two, ports=[0])
    with pytest.raises(ValueError, match="needs a scenario with `transmit`"):
        capacity(one, one, num_transmit_antennas=2)
