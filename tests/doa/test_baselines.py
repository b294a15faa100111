from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from signals import (
    FULL,
    MRA,
    ULA,
    every_combination,
    exact_snapshots,
    gaussian,
    noisy_snapshots,
    steering,
)

from flexlib import (
    Block,
    LinearArray,
    ModelWarning,
    Scenario,
    doa_error,
    estimate_channel,
    estimate_doa,
    simulate,
)

METHODS = ["root-music", "esprit", "smoothed-music", "coarray-music", "foc-separation"]
RADAR = Path(__file__).parents[3] / "shared" / "data" / "radar" / "realData_demo.mat"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("array", [ULA, LinearArray(3.1 + 0.4 * np.array([2, 0, 5, 1, 4, 3]))])
@pytest.mark.parametrize("angles", [[-25.123, -20.456], [-40.77, 85.0]])
def test_exact_statistics_give_exact_angles(method, array, angles):
    found = estimate_doa(exact_snapshots(array, angles), array, 2, method).angles_deg
    np.testing.assert_allclose(found, angles, atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_equals_its_trials_at_any_scale(rng, method):
    y = noisy_snapshots(rng, ULA, [-25, 10], trials=(6,), noise=0.7)
    single = [estimate_doa(1e-90 * trial, ULA, 2, method).angles_deg for trial in y]
    np.testing.assert_allclose(estimate_doa(y, ULA, 2, method).angles_deg, single, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_source_outside_the_range_is_a_miss(method):
    found = estimate_doa(exact_snapshots(ULA, [10, 40]), ULA, 2, method, search_deg=(0, 35))
    np.testing.assert_allclose(found.angles_deg, [10, np.nan], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "array"),
    [
        ("esprit", MRA),
        ("smoothed-music", MRA),
        ("root-music", LinearArray([0, 0.5, 2**0.5, np.pi])),
        ("coarray-music", LinearArray([0, 0.5, 2**0.5, np.pi])),
        ("coarray-music", FULL.select([0, 2, 5, 9])),
    ],
)
def test_a_wrong_geometry_is_refused(method, array):
    with pytest.raises(ValueError, match=r"which this array does not have\. Use one of: soc-music"):
        estimate_doa(exact_snapshots(array, [5]), array, 1, method)


def test_lattice_methods_work_on_the_sparse_array():
    six = [-55.2, -32.1, -10.3, 10.4, 32.2, 55.1]
    for method, angles in [("coarray-music", six), ("root-music", six[1:4])]:
        found = estimate_doa(exact_snapshots(MRA, angles), MRA, len(angles), method).angles_deg
        np.testing.assert_allclose(found, angles, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("size", "angles"), [(4, [-30, 12]), (6, [-50, -9, 20, 55]), (31, [0, 4, 9])]
)
def test_smoothing_resolves_coherent_paths_in_one_snapshot(rng, size, angles):
    array = LinearArray.uniform(size)
    y = steering(array, angles) @ gaussian(rng, len(angles))
    found = estimate_doa(y, array, len(angles), "smoothed-music").angles_deg
    np.testing.assert_allclose(found, angles, atol=1e-5, rtol=0)


@pytest.mark.skipif(not RADAR.exists(), reason="the radar snapshot may not be shipped with flexlib")
def test_smoothing_on_a_measured_snapshot():
    y = loadmat(RADAR)["bv_final"].T
    found = estimate_doa(y, LinearArray.uniform(86), 2, "smoothed-music").angles_deg
    np.testing.assert_allclose(found, [0, 7], atol=0.1)


@pytest.mark.parametrize(
    ("array", "users", "points", "options"),
    [
        (MRA, [[-45.3, 0.2], [40.1]], [1, 1j, -1, -1j], {}),
        (MRA, [[-45.3, 10.2], [-12, 40.1]], [1, -1], {"noncircular": True}),
        (
            LinearArray([0, 0.4, 0.9, 1.7, 2.1, 3, 3.3]),
            [[-50, -5, 33], [12], [60]],
            [1, 1j, -1, -1j],
            {},
        ),
    ],
)
def test_separation_finds_out_who_has_which_paths(rng, array, users, points, options):
    channel = np.array([steering(array, paths) @ gaussian(rng, len(paths)) for paths in users]).T
    y, angles = np.tile(channel @ every_combination(len(users), points), 20), np.concatenate(users)
    found = estimate_doa(y, array, len(angles), "foc-separation", **options).angles_deg
    np.testing.assert_allclose(found, np.sort(angles), atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:.*(a peak is under 10 dB|independent signal)")
def test_separation_has_no_error_floor_where_foc_music_has():
    truth = simulate(Scenario(angles_deg=[[-45, 0], 40], ports="mra"), 30, num_trials=30)
    errors = [
        np.median(
            doa_error(estimate_doa(truth.blocks[0].data, MRA, 3, m).angles_deg, truth.angles_deg)
        )
        for m in ("foc-separation", "foc-newton-music")
    ]
    assert errors[0] < 0.004 < 0.2 < errors[1]


def test_with_more_users_than_ports_separation_falls_back_on_foc_music():
    angles = [-55.2, -32.1, -10.3, 10.4, 32.2, 55.1]
    found = estimate_doa(exact_snapshots(MRA, angles), MRA, 6, "foc-separation").angles_deg
    np.testing.assert_allclose(found, angles, atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["soc-newton-music", "foc-music", "esprit"])
def test_auto_counts_each_trial(rng, method):
    array, angles = LinearArray.uniform(6), [-30, 5, 40]
    y = [noisy_snapshots(rng, array, angles[:count]) for count in (2, 0, 3)]
    doa = estimate_doa(y, array, "auto", method)
    assert doa.num_sources.tolist() == [2, 0, 3]
    np.testing.assert_allclose(doa.angles_deg, [[-30, 5, np.nan], [np.nan] * 3, angles], atol=0.3)


def test_auto_on_noise_alone_gives_a_zero_channel(rng):
    block = Block(
        ports=range(4), data=gaussian(rng, 4, 300), pilots=[[1]], received_pilots=np.ones((4, 1))
    )
    csi = estimate_channel(block, FULL, num_sources="auto")
    assert csi.angles_deg.shape == (0,)
    np.testing.assert_array_equal(csi.channel, np.zeros((40, 1)))


@pytest.mark.filterwarnings("ignore:.*(a peak is under 10 dB|independent signal)")
def test_auto_states_its_limits(rng):
    y = noisy_snapshots(rng, MRA, [-50, -20, 0, 20, 50])
    with pytest.warns(ModelWarning, match="There may be more"):
        estimate_doa(y, MRA, "auto", "foc-music")
    with pytest.raises(ValueError, match="coherent"):
        estimate_doa(y, MRA, "auto", "foc-separation")
    with pytest.raises(ValueError, match="at least 8 snapshots"):
        estimate_doa(y[:, :5], MRA, "auto")
