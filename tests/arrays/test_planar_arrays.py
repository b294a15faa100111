import itertools

import numpy as np
import pytest

from flexlib import PlanarArray, choose_ports, port_plan

GRID = PlanarArray.uniform(16, 16, 0.25)


def test_steering_follows_the_convention():
    az, el = np.radians([30, -20])
    phase = 1.5 * np.cos(el) * np.sin(az) + 0.5 * np.sin(el)
    assert PlanarArray.uniform(4, 2).steering(30, -20)[7] == pytest.approx(
        np.exp(2j * np.pi * phase)
    )


def test_the_coarray_of_a_grid():
    assert PlanarArray.uniform(3, 2).coarray().shape == (15, 2)


@pytest.mark.parametrize(
    ("positions", "cause"),
    [([0, 1], "one row"), (np.ones((2, 5)), "transposed"), ([[0, 1], [2, 1], [0, 1]], "repeated")],
)
def test_bad_positions(positions, cause):
    with pytest.raises(ValueError, match=cause):
        PlanarArray(positions)


@pytest.mark.parametrize("kind", ["even", "greedy", "random"])
def test_budgeted_plans_spread_over_the_plane(kind):
    plan = port_plan(GRID, 4, kind, 12)
    ports = np.ravel(plan)
    assert np.shape(plan) == (12, 4) and len(set(ports)) == 48
    assert kind == "random" or GRID.distances(ports).min(axis=1).max() < 0.76


@pytest.mark.parametrize("kind", ["shuffled", "sweep", "hopping"])
def test_full_plans_visit_every_port(kind):
    assert set(np.ravel(port_plan(PlanarArray.uniform(5, 3), 4, kind))) == set(range(15))


def test_the_optimal_set_without_a_cap_is_the_best_of_all():
    array = PlanarArray(np.random.default_rng(0).uniform(0, 1.5, (9, 2)))
    design = np.c_[np.ones(9), array.positions]

    def error(ports):
        return np.trace(
            design @ np.linalg.inv(design[list(ports)].T @ design[list(ports)]) @ design.T
        )

    best = min(itertools.combinations(range(9), 4), key=error)
    assert choose_ports(array, 4, "optimal", max_sidelobe=1) == list(best)


def test_the_optimal_set_keeps_its_sidelobes_down():
    array = PlanarArray.uniform(5, 5)
    chosen = array.select(choose_ports(array, 4, "optimal")).positions
    shifts = np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1)
    beam = np.abs(np.exp(2j * np.pi * chosen @ shifts).mean(axis=0))
    assert beam[np.hypot(*shifts) > 0.4].max() < 0.91


def test_patterns_for_a_line_are_refused():
    with pytest.raises(ValueError, match="optimal, even"):
        port_plan(GRID, 4, "mra")
