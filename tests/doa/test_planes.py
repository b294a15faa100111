import json

import numpy as np
import pytest
from signals import QPSK, every_combination, gaussian

from flexlib import (
    AliasingWarning,
    LinearArray,
    PlanarArray,
    doa_error,
    estimate_doa,
    spatial_spectrum,
)
from flexlib.cli import main

GRID = PlanarArray.uniform(4, 3)
SCATTERED = PlanarArray(np.random.default_rng(3).uniform(0, 2, (14, 2)))
AZIMUTHS, ELEVATIONS = [-61.3, 4.2, 27.7], [12.1, -48.6, 33.3]


def exact(array, azimuths=AZIMUTHS, elevations=ELEVATIONS):
    az, el = np.radians([azimuths, elevations])
    waves = np.exp(2j * np.pi * array.positions @ [np.cos(el) * np.sin(az), np.sin(el)])
    return waves @ every_combination(len(azimuths))


@pytest.mark.parametrize("array", [GRID, SCATTERED])
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        *[(name, 1e-5) for name in ("soc-newton-music", "foc-newton-music", "mvdr", "ml")],
        *[(name, 0.5) for name in ("soc-music", "foc-music", "foc-music-sum")],
    ],
)
def test_exact_data_give_both_angles(array, method, tolerance):
    found = estimate_doa(exact(array), array, 3, method)
    np.testing.assert_allclose(
        [found.angles_deg, found.elevations_deg], [AZIMUTHS, ELEVATIONS], atol=tolerance
    )


@pytest.mark.parametrize("method", ["soc-newton-music", "soc-music"])
def test_any_directions_on_a_thin_slanting_array(method):
    rng = np.random.default_rng(1)
    array = PlanarArray(PlanarArray.uniform(10, 2, 0.45).positions @ [[0.8, 0.6], [-0.6, 0.8]])
    for truth in rng.uniform(-70, 70, (10, 2, 2)):
        found = estimate_doa(exact(array, *truth), array, 2, method)
        error = doa_error(
            found.angles_deg, truth[0], elevations_deg=(found.elevations_deg, truth[1])
        )
        assert error < (1e-4 if "newton" in method else 2)


def test_the_search_range_takes_both_angles():
    found = estimate_doa(exact(GRID), GRID, 3, search_deg=((0, 90), (0, 90)))
    assert (found.angles_deg[0], found.elevations_deg[0]) == pytest.approx((27.7, 33.3))
    assert np.isnan(found.angles_deg[1:]).all()


@pytest.mark.parametrize("array", [LinearArray([0, 0.5, 1.2, 2, 2.4]), GRID])
@pytest.mark.parametrize("method", ["bartlett", "mvdr"])
def test_beamformers_peak_where_their_formulas_do(array, method):
    rng, is_line = np.random.default_rng(2), array.dimensions == 1
    y = array.steering([20], None if is_line else [-10]) @ gaussian(rng, 1, 60) + 0.3 * gaussian(
        rng, len(array), 60
    )
    azimuths, elevations = np.arange(10, 30, 0.05), None if is_line else np.arange(-20, 0, 0.05)
    vectors = array.steering(azimuths, None if is_line else elevations[:, None])
    matrix = np.linalg.matrix_power(y @ y.conj().T, 1 if method == "bartlett" else -1)
    power = (vectors.conj() * (matrix @ vectors)).real.sum(axis=-2) ** (
        1 if method == "bartlett" else -1
    )
    spectrum = spatial_spectrum(y, array, 1, method, angles_deg=azimuths, elevations_deg=elevations)
    np.testing.assert_allclose(spectrum / spectrum.max(), power / power.max(), rtol=1e-6)
    assert estimate_doa(y, array, 1, method).angles_deg[0] == pytest.approx(
        azimuths[power.argmax() % 400], abs=0.05
    )


@pytest.mark.parametrize("seed", range(4))
def test_ml_beats_a_search_of_all_pairs_on_coherent_sources(seed):
    rng, array = np.random.default_rng(seed), LinearArray([0, 0.5, 2, 3, 3.5])
    y = (
        array.steering(rng.uniform(-60, 60, 2))
        @ np.exp(2j * np.pi * rng.random((2, 1)))
        * rng.choice(QPSK, 50)
    )
    y += 0.3 * gaussian(rng, 5, 50)

    def held(angles):
        return np.linalg.norm(np.linalg.qr(array.steering(angles))[0].conj().mT @ y, axis=(-2, -1))

    pairs = np.arange(-89.5, 90)[np.transpose(np.triu_indices(180, 1))]
    assert held(estimate_doa(y, array, 2, "ml").angles_deg) >= held(pairs).max()


@pytest.mark.parametrize(
    "method", ["esprit", "root-music", "smoothed-music", "coarray-music", "foc-separation"]
)
def test_methods_for_a_line_name_those_that_work(method):
    with pytest.raises(ValueError, match=r"on a line.*soc-newton-music.* ml"):
        estimate_doa(exact(GRID), GRID, 3, method)


def test_ports_on_one_line_are_refused():
    diagonal = GRID.select([0, 5, 10])
    with pytest.raises(ValueError, match="elevation cannot be seen"):
        estimate_doa(exact(diagonal), diagonal, 1)


@pytest.mark.parametrize("method", ["soc-newton-music", "ml"])
def test_aliasing_is_warned_of_and_each_source_stands_once(method):
    wide = PlanarArray.uniform(3, 3, 1)
    with pytest.warns(AliasingWarning):
        found = estimate_doa(exact(wide, [-20, 10], [5, -15]), wide, 2, method)
    np.testing.assert_allclose(
        [found.angles_deg, found.elevations_deg], [[-20, 10], [5, -15]], atol=1e-4
    )


def test_the_error_is_the_angle_between_directions():
    # Near the pole, azimuths that are 180° apart lie 2° apart.
    assert doa_error([90], [-90], elevations_deg=([89], [89])) == pytest.approx(2)
    assert doa_error([0, 0], [0, 0], elevations_deg=([43, 6], [10, 40])) == pytest.approx(2.5)


@pytest.mark.parametrize(
    "geometry",
    [
        ["--grid", "4", "3"],
        ["--positions", "xy.csv"],
        ["--positions", *(f"{x - 1},{y}" for x, y in GRID.positions)],
    ],
)
def test_the_command(tmp_path, monkeypatch, capsys, geometry):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", exact(GRID))
    np.savetxt("xy.csv", GRID.positions, delimiter=",", header="x,y", comments="")
    plot = ["--plot"] * ("--grid" in geometry)
    assert main(["doa", "y.npy", "--sources", "3", "--json", *geometry, *plot]) == 0
    result = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(
        [result["angles_deg"], result["elevations_deg"]], [AZIMUTHS, ELEVATIONS]
    )
    assert (tmp_path / "y_spectrum.png").exists() == bool(plot)


@pytest.mark.parametrize("method", ["soc-newton-music", "ml"])
@pytest.mark.parametrize(("shape", "azimuths"), [((2, 2), [-30, 25]), ((3, 3), [-40, 0, 40])])
def test_as_many_sources_at_one_elevation_as_columns_are_warned_of(shape, azimuths, method):
    array = PlanarArray.uniform(*shape)
    y = np.tile(exact(array, azimuths, [10] * len(azimuths)), 10)
    y = y + 0.03 * gaussian(np.random.default_rng(0), 20, *y.shape)
    with pytest.warns(UserWarning, match=r"cannot pin down|a peak is under"):
        found = estimate_doa(y, array, len(azimuths), method)
    assert all(found.warnings[~np.isnan(found.angles_deg[:, 0])])


def test_ml_reports_the_central_alias():
    wide, truth = (
        PlanarArray.uniform(3, 3, 1),
        np.random.default_rng(0).uniform(-25, 25, (2, 30, 1)),
    )
    with pytest.warns(AliasingWarning):
        found = estimate_doa(wide.steering(*truth), wide, 1, "ml")
    np.testing.assert_allclose([found.angles_deg, found.elevations_deg], truth, atol=1e-4)


def test_other_ways_to_give_a_plane(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", exact(GRID))
    np.save("grid.npy", exact(GRID).reshape(3, 4, -1))
    rows = np.c_[GRID.positions[:, ::-1], np.arange(12), np.zeros(12)][::-1]
    np.savetxt("yx.csv", rows, delimiter=",", header="y,x,port,z", comments="")
    for arguments in (
        ["y.npy", "--positions", "yx.csv"],
        ["y.npy", "--positions", f"[{'; '.join(f'{x} {y}' for x, y in GRID.positions)}]"],
        ["y.npy", "--positions", *(f"{x},{y}," for x, y in GRID.positions)],
        ["y.npy", "--positions", str([tuple(pair) for pair in GRID.positions.tolist()])],
        ["grid.npy", "--grid", "4", "3", "--antennas", "0,1"],
    ):
        assert main(["doa", *arguments, "--sources", "3", "--json"]) == 0
        np.testing.assert_allclose(json.loads(capsys.readouterr().out)["angles_deg"], AZIMUTHS)
    assert main(["doa", "grid.npy", "--grid", "4", "3", "--sources", "3"]) == 1
    assert "--antennas 0,1" in capsys.readouterr().err
