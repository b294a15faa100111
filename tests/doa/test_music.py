import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from signals import FULL, MRA, PAPER_METHODS, ULA, exact_snapshots, noisy_snapshots

from flexlib import AliasingWarning, LinearArray, estimate_doa, spatial_spectrum

NEWTON = ["soc-newton-music", "foc-newton-music"]


@pytest.mark.parametrize("method", NEWTON)
@pytest.mark.parametrize(
    "array",
    [
        ULA,
        MRA,
        FULL.select([0, 2, 34, 39]),
        LinearArray([7.31, 0, 0.43, 55.2, 21.9]),
        FULL.select(range(9)),
    ],
)
@pytest.mark.parametrize("angles", [[-25.123, -20.456], [-40.77, 85.0], [-85.2, 3.3]])
def test_exact_statistics_give_exact_angles(method, array, angles):
    found = estimate_doa(exact_snapshots(array, angles), array, 2, method).angles_deg
    np.testing.assert_allclose(found, angles, atol=1e-6, rtol=0)


@given(
    gaps=st.lists(st.floats(0.2, 0.49), min_size=3, max_size=7),
    first=st.floats(-80, 30),
    separation=st.floats(3, 50),
    method=st.sampled_from(NEWTON),
)
def test_any_positions_and_angles(gaps, first, separation, method):
    array, angles = LinearArray(np.cumsum([0, *gaps])), [first, first + separation]
    found = estimate_doa(exact_snapshots(array, angles), array, 2, method).angles_deg
    np.testing.assert_allclose(found, angles, atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", ["soc-music", "foc-music", "foc-music-sum"])
def test_grid_methods_return_the_nearest_grid_point(method):
    found = estimate_doa(exact_snapshots(MRA, [-25.13, 84.97]), MRA, 2, method)
    np.testing.assert_allclose(found.angles_deg, [-25.1, 85.0], atol=1e-9)
    assert found.grid_points == 1801


def test_six_sources_on_four_ports():
    angles = [-55.2, -32.1, -10.3, 10.4, 32.2, 55.1]
    found = estimate_doa(exact_snapshots(MRA, angles), MRA, 6, "foc-newton-music")
    np.testing.assert_allclose(found.angles_deg, angles, atol=1e-6, rtol=0)
    assert found.grid_points == 361


def test_newton_ends_at_the_peaks_of_a_very_fine_grid(rng):
    y, fine = noisy_snapshots(rng, MRA, [10, 30], noise=1), np.arange(0, 40, 1e-3)
    power = spatial_spectrum(y, MRA, 2, "foc-music", angles_deg=fine)
    peaks = [fine[power[:20_000].argmax()], fine[20_000 + power[20_000:].argmax()]]
    np.testing.assert_allclose(estimate_doa(y, MRA, 2, NEWTON[1]).angles_deg, peaks, atol=1e-3)


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.filterwarnings("ignore:.*(a peak is under 10 dB|independent signal)")
def test_a_batch_equals_its_trials_one_by_one(rng, method):
    y = noisy_snapshots(rng, ULA, [-25, -20], trials=(4, 5), noise=1.5)
    single = [[estimate_doa(trial, ULA, 2, method).angles_deg for trial in row] for row in y]
    np.testing.assert_allclose(estimate_doa(y, ULA, 2, method).angles_deg, single, atol=1e-8)


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e12, 1e200])
def test_scale_does_not_matter(rng, method, scale):
    y = noisy_snapshots(rng, MRA, [-25, 10])
    found, scaled = (estimate_doa(data, MRA, 2, method).angles_deg for data in (y, scale * y))
    np.testing.assert_allclose(scaled, found, atol=1e-8)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_too_few_peaks_give_nan_and_an_edge_is_no_peak(method):
    y = exact_snapshots(ULA, [10, 40])
    found = estimate_doa(y, ULA, 2, method, search_deg=(0, 35)).angles_deg
    np.testing.assert_allclose(found, [10, np.nan], atol=1e-6)


def test_a_flat_spectrum_has_no_peak(rng):
    y = np.zeros((4, 50), dtype=complex)
    y[1] = rng.standard_normal(50)
    with pytest.warns(UserWarning, match="is all zero"):
        assert np.isnan(estimate_doa(y, ULA, 1).angles_deg).all()


@pytest.mark.parametrize("spacing", [0.3, 0.5])
def test_an_endfire_source_counts_once(spacing):
    array = LinearArray.uniform(5, spacing)
    found = estimate_doa(exact_snapshots(array, [20, 90]), array, 2).angles_deg
    np.testing.assert_allclose(np.sort(np.abs(found)), [20, 90], atol=1e-4)


def test_aliasing_warns_and_does_not_report_a_source_twice():
    array = LinearArray.uniform(4, 0.94)
    with pytest.warns(AliasingWarning, match=r"-32\.1° to 32\.1°"):
        found = estimate_doa(exact_snapshots(array, [-12, 20]), array, 2).angles_deg
    np.testing.assert_allclose(found, [-12, 20], atol=1e-6)
    narrow = estimate_doa(exact_snapshots(array, [50]), array, 1, search_deg=(20, 80))
    np.testing.assert_allclose(narrow.angles_deg, [50], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": np.ones((100, 4))}, "transposed"),
        ({"y": np.ones((5, 100))}, "does not match 4 ports"),
        ({"y": np.full((4, 100), np.nan)}, "NaN"),
        ({"y": np.ones((3, 4, 9)) * [[[1]], [[0]], [[1]]]}, "trial 1 are all zero"),
        ({"y": np.ones((4, 1))}, "from 1 snapshots"),
        ({"num_sources": 6}, "at most 3 .* foc-newton-music"),
        ({"num_sources": 13, "method": "foc-music"}, "at most 12 .* No method can"),
        ({"num_sources": 0}, "num_sources"),
        ({"method": "foc-newton-musik"}, "Did you mean 'foc-newton-music'"),
        ({"serch_deg": (0, 9)}, "Did you mean 'search_deg'"),
        ({"search_deg": (0, 180)}, "from broadside"),
        ({"grid_step_deg": 1e-8}, "would need .* GB"),
        ({"array": [0, 1, 4, 6]}, "LinearArray"),
        ({"y": np.ones((40, 9)), "array": FULL, "method": "foc-music"}, "at most 32 ports.* MB"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    arguments = {"y": exact_snapshots(MRA, [0, 30]), "array": MRA, "num_sources": 2, **change}
    with pytest.raises(ValueError, match=cause):
        estimate_doa(**arguments)
