import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexlib import doa_error, theory
from flexlib.experiments.analysis import statistics
from flexlib.metrics.errors import angle_metrics


def test_a_miss_costs_180_degrees_and_goes_to_the_unmatched_source():
    metrics = angle_metrics(np.array([[21.0, np.nan]]), np.array([[-30.0, 20.0]]))
    np.testing.assert_array_equal(metrics["estimated_angles_deg"], [[np.nan, 21]])
    assert metrics["missed"] == [1]
    assert metrics["doa_error_deg"] == pytest.approx(np.hypot(180, 1) / 2)
    assert metrics["squared_error_deg2"] == pytest.approx((180**2 + 1) / 2)


@given(
    st.lists(
        st.tuples(st.floats(-90, 90), st.floats(-90, 90), st.booleans()), min_size=1, max_size=7
    )
)
def test_error_equals_the_best_of_all_permutations(sources):
    true = np.array([angle for angle, _, _ in sources])
    estimated = np.array([np.nan if missed else guess for _, guess, missed in sources])
    errors = np.nan_to_num(np.array(list(itertools.permutations(estimated))) - true, nan=180)
    assert doa_error(estimated, true) == pytest.approx(
        np.linalg.norm(errors, axis=1).min() / len(true)
    )


def test_table_one_gives_the_papers_third():
    grid, newton = (
        theory.operation_counts(4, 4, 2000, *search) for search in [(1801,), (361, 200)]
    )
    assert (grid["statistic"], grid["decomposition"], grid["extraction"]) == (512_000, 4096, 28_816)
    assert newton["extraction"] / grid["extraction"] == pytest.approx(0.31, abs=0.005)


def test_intervals_cover_the_truth_95_times_in_100(rng):
    samples = rng.exponential(size=(1000, 300))
    for interval, truth in [
        (statistics.positive_mean, 1),
        (lambda values: statistics.median(values, 300), np.log(2)),
        (lambda values: statistics.proportion(np.mean(values > 2), 300), np.exp(-2)),
    ]:
        covered = [low <= truth <= high for _, low, high in map(interval, samples)]
        assert np.mean(covered) == pytest.approx(0.95, abs=0.02)
