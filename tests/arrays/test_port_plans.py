import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexlib import LinearArray, Scenario, port_plan, simulate

DENSE = LinearArray.uniform(256, 10 / 255)


@given(
    st.sampled_from(["even", "random", "greedy"]),
    st.integers(1, 5),
    st.integers(5, 30),
    st.integers(1, 9),
)
def test_a_plan_spends_its_budget_on_distinct_ports(kind, chains, size, blocks):
    plan = np.array(port_plan(LinearArray(np.arange(size) ** 1.3 / 7), chains, kind, blocks))
    assert plan.shape == (blocks, chains)
    assert all(len(set(ports)) == chains for ports in plan)
    assert len(np.unique(plan)) == min(plan.size, size)


def test_greedy_takes_the_largest_posterior_variance():
    covariance, chosen = DENSE.isotropic_covariance(), [0]
    while len(chosen) < 12:
        cross = covariance[:, chosen]
        solved = np.linalg.solve(cross[chosen] + 0.01 * np.eye(len(chosen)), cross.T)
        chosen.append((1 - (cross * solved.T).sum(axis=1)).round(9).argmax())
    assert sorted(np.ravel(port_plan(DENSE, 4, "greedy", 3))) == sorted(chosen)


@pytest.mark.parametrize("kind", ["even", "greedy"])
def test_position_tells_neither_the_chain_nor_the_time(kind):
    places = DENSE.positions[port_plan(DENSE, 4, kind, 10)]
    assert np.ptp(places, axis=0).min() > 5
    assert np.ptp(places, axis=1).min() > 4
    assert abs(np.corrcoef(places.ravel(), np.arange(10).repeat(4))[0, 1]) < 0.05


def test_random_ports_belong_to_the_trial():
    scenario = Scenario(ports="random", num_blocks=3, num_snapshots=3)
    few, many = (simulate(scenario, 150, num_trials=count) for count in (1, 4))
    assert many.blocks[2][0].ports == few.blocks[2].ports != many.blocks[2][1].ports
    block = many.blocks[1][3]
    np.testing.assert_allclose(
        block.received_pilots, many.channel[3, list(block.ports)] @ block.pilots, atol=1e-5
    )


def test_anchored_keeps_one_chain_on_a_central_port_and_visits_the_rest_once():
    plan = np.array(port_plan(LinearArray.uniform(40), 4, "anchored"))
    assert plan.shape == (13, 4)
    assert set(plan[:, 0]) == {19}
    assert sorted([19, *plan[:, 1:].ravel()]) == list(range(40))
    assert len(np.unique(port_plan(DENSE, 3, "anchored", num_blocks=5))) == 11
    with pytest.raises(ValueError, match="second chain"):
        port_plan(DENSE, 1, "anchored")
