"""The greedy choice of ports, against capacities from determinants."""

import numpy as np
import pytest
from signals import gaussian

from flexlib.link.port_selection import break_ties, choose_best_ports


def capacity(channel, ports):
    """Return ``log det(I + H·Hᴴ)`` at the `ports`, summed over the subcarriers of one trial."""
    rows = channel[:, ports]
    return np.linalg.slogdet(np.eye(len(ports)) + rows @ rows.conj().mT).logabsdet.sum()


@pytest.mark.parametrize("num_subcarriers", [1, 4])
def test_each_next_port_adds_the_most_capacity(rng, num_subcarriers):
    channels = 3 * gaussian(rng, 20, num_subcarriers, 8, 3)
    for channel, chosen in zip(channels, choose_best_ports(channels, 4).tolist(), strict=True):
        for step, port in enumerate(chosen):
            earlier = chosen[:step]
            free = [other for other in range(8) if other not in earlier]
            capacities = [capacity(channel, [*earlier, other]) for other in free]
            assert port == free[np.argmax(capacities)]


def test_a_tie_goes_to_a_preferred_port_while_one_is_free():
    channel = np.array([3, 3, 3, 1, 1]).reshape(1, 1, 5, 1)
    is_preferred = np.array([[False, False, True, True, True]])
    assert break_ties(np.array([[0, 1, 4]]), channel, is_preferred).tolist() == [[2, 1, 4]]
