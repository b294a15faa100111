import itertools

import numpy as np
import pytest
from signals import FULL

from flexlib import LinearArray, choose_ports, hopping_plan, sweep_plan
from flexlib.theory import cramer_rao

LONG = LinearArray.uniform(100)


@pytest.mark.parametrize(
    ("count", "span"), list(enumerate([1, 3, 6, 9, 13, 17, 23, 29, 36, 43, 50, 58], 2))
)
def test_minimum_redundancy_and_nested_arrays_have_no_holes(count, span):
    mra, nested = (LONG.select(choose_ports(LONG, count, kind)) for kind in ("mra", "nested"))
    assert len(mra) == len(nested) == count
    np.testing.assert_array_equal(2 * mra.coarray(), np.arange(-span, span + 1))
    assert set(np.diff(nested.coarray())) == {0.5}


def test_textbook_patterns():
    assert choose_ports(FULL, 6, "nested") == [0, 1, 2, 3, 7, 11]
    assert choose_ports(FULL, 6, "coprime") == [0, 3, 4, 6, 8, 9]
    assert [len(choose_ports(LONG, count, "coprime")) for count in range(1, 14)] == list(
        range(1, 14)
    )


@pytest.mark.parametrize("plan", [sweep_plan, hopping_plan])
@pytest.mark.parametrize(("num_ports", "count"), [(40, 4), (41, 4), (7, 3), (5, 5), (10, 7)])
def test_plans_cover_the_array_with_the_fewest_sets(plan, num_ports, count):
    sets = plan(LinearArray.uniform(num_ports), count)
    assert [len(set(ports)) for ports in sets] == [count] * -(-num_ports // count)
    assert set(np.ravel(sets)) == set(range(num_ports))


def sidelobe(ports):
    pattern = np.abs(np.exp(1j * np.pi * np.outer(np.linspace(0, 1, 3000), ports)).mean(axis=1))
    rising = np.flatnonzero(np.diff(pattern) > 0)
    return pattern[rising[0] :].max() if rising.size else 0


def error(array, ports):
    return cramer_rao("known-symbols", array, [10], [1], 1, num_snapshots=1, ports=list(ports)).nmse


@pytest.mark.parametrize("cap", [0.6, 0.8])
def test_the_optimal_set_has_the_lowest_bound_under_the_cap(cap):
    array = LinearArray.uniform(12)
    allowed = [ports for ports in itertools.combinations(range(12), 4) if sidelobe(ports) <= cap]
    chosen = tuple(choose_ports(array, 4, "optimal", max_sidelobe=cap))
    assert chosen in allowed
    assert error(array, chosen) == pytest.approx(min(error(array, ports) for ports in allowed))


def test_a_large_search_keeps_the_cap_and_beats_the_nested_array():
    chosen = choose_ports(FULL, 8, "optimal", max_sidelobe=0.6)
    assert sidelobe(chosen) < 0.605
    assert error(FULL, chosen) < error(FULL, choose_ports(FULL, 8, "nested")) / 2


def test_an_impossible_cap_names_the_lowest_level():
    with pytest.raises(ValueError, match=r"the lowest is 0\.272"):
        choose_ports(LinearArray.uniform(10), 4, "optimal", max_sidelobe=0.1)
