"""The points at which a channel is read."""

import numpy as np
import pytest

from flexlib import LinearArray, PlanarArray, SpatialArray
from flexlib.arrays.points import check_positions, check_times, ports_at

LINE, PLANE = LinearArray([2, 0, 0.5]), PlanarArray.uniform(3, 2)


@pytest.mark.parametrize("array", [LINE, PLANE, SpatialArray.circle(5, 1)])
def test_positions_have_the_form_of_the_arrays(array):
    assert np.array_equal(check_positions(array, None), array.coordinates)
    assert np.array_equal(check_positions(array, array.positions[1]), array.coordinates[1:2])
    points = check_positions(array, array.positions[[2, 0, 2, 1]])
    points[3] += 0.01
    assert ports_at(array, points + 1e-12).tolist() == [2, 0, 2, -1]


@pytest.mark.parametrize(
    ("array", "positions"),
    [(LINE, [[0, 1]]), (LINE, []), (LINE, [1j]), (LINE, [np.nan]), (PLANE, [0, 1, 2]), (PLANE, 1)],
)
def test_other_positions_are_refused(array, positions):
    with pytest.raises(ValueError, match="`positions`"):
        check_positions(array, positions)


def test_times_are_a_flat_list():
    assert [check_times(times).tolist() for times in (None, 3, [1, -2])] == [[0], [3], [1, -2]]
    for times in ([[0]], [], [1j], [np.inf]):
        with pytest.raises(ValueError, match="`times`"):
            check_times(times)
