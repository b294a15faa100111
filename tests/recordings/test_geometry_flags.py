"""Circles, level arrays, volumes and compass bearings in the commands; files of positions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexlib import SpatialArray
from flexlib.io.recordings.positions import read_position_file

CIRCLE = SpatialArray.circle(5, 0.35)
VOLUME = SpatialArray(np.random.default_rng(1).uniform(0, 1, (7, 3)).round(3))


def record(array, azimuths, elevations=None):
    rng = np.random.default_rng(0)
    symbols = rng.normal(size=(len(azimuths), 400, 2)) @ [1, 1j]
    noise = rng.normal(size=(len(array), 400, 2)) @ [0.003, 0.003j]
    np.save("y.npy", array.steering(azimuths, elevations) @ symbols + noise)


def printed(output):
    return np.loadtxt(output.out.splitlines())


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", [-110, 30]),
        ("--opposite-sign", [-150, 70]),
        ("--bearings", [110, 330]),
        ("--bearings --north y", [60, 200]),
        ("--bearings --north -100", [10, 230]),
        ("--bearings --ports 0 4 3 2 1", [30, 250]),
    ],
)
def test_a_circle_on_the_horizon(run, flags, expected):
    record(CIRCLE, [250, 30])
    output = run(f"doa y.npy --circle 0.35 --sources 2 --search horizon {flags}")
    assert printed(output) == pytest.approx(expected, abs=0.05)
    assert ("clockwise from north" in output.err) == ("--bearings" in flags)
    assert not any(word in output.err for word in ("broadside", "alike", "warning"))


def test_bearings_are_searched_through_north_and_drawn(run):
    record(CIRCLE, [30], [40])
    flags = "--bearings --search 300 60 --json --plot"
    output = run(f"doa y.npy --circle 0.035 --carrier 2.99792458GHz --sources 1 {flags}")
    result = json.loads(output.out)
    found = [result[name][0] for name in ("angles_deg", "elevations_deg", "bearings_deg")]
    assert found == pytest.approx([30, 40, 330], abs=0.05)
    assert "above and below look alike" in output.err
    assert Path("y_spectrum.png").stat().st_size > 5000


@pytest.mark.parametrize("columns", ["xy", "xyz"])
def test_two_columns_stand_upright_unless_level(run, columns):
    record(CIRCLE, [30])
    pd.DataFrame(CIRCLE.positions, columns=[*"xyz"])[[*columns]].to_csv("p.csv")
    assert "--level" in run("doa y.npy --positions p.csv --sources 1").err
    command = "calibrate y.npy --positions p.csv --elevation 0"
    assert "--level" in run(f"{command} --angle 30").err
    for angle in ("30", "330 --bearings"):
        assert "--level" not in run(f"{command} --level --angle {angle}").err
        assert np.load("y_calibration.npy") == pytest.approx(np.ones(5), abs=0.002)


def test_three_columns_tell_below_from_above(run):
    record(VOLUME, [170], [-35])
    np.save("p.npy", VOLUME.positions.T)
    for given in ("p.npy", " ".join("{},{},{}".format(*row) for row in VOLUME.positions)):
        output = run(f"doa y.npy --sources 1 --positions {given}")
        assert printed(output) == pytest.approx([170, -35], abs=0.05)
        assert "alike" not in output.err


def test_the_channel_on_a_circle(run):
    channel, ports = SpatialArray.circle(16, 0.6).steering([-110]), [0, 2, 3, 6, 9, 11, 12]
    rng = np.random.default_rng(0)
    y = channel[ports] + rng.normal(size=(7, 8, 2)) @ [0.001, 0.001j]
    np.savez("f.npz", ports=ports, pilots=np.ones((1, 8)), received_pilots=y)
    assert "--num-ports" in run("channel f.npz --circle 0.6", ok=False).err
    output = run("channel f.npz --circle 0.6 --num-ports 16 --search horizon --bearings").out
    assert float(output.split("user 0:")[1].split("°")[0]) == pytest.approx(110, abs=0.05)
    assert np.load("f_channel.npz")["channel"] == pytest.approx(channel, abs=0.01)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--level", "no effect on a line"),
        ("--circle 0.35 --level", "always level"),
        ("--circle 0.35 --spacing 0.5", "not both"),
        ("--circle 0.35 --north y", "without --bearings"),
        ("--circle 0.35 --bearings --north up", "--north takes"),
        ("--bearings", "--circle"),
        ("--search horizon", "--level"),
        ("--grid 5 1 --level", "one line"),
        ("--positions mm.csv --level", "--carrier 2.4GHz"),
        ("--positions waves.csv --carrier 1GHz", "Drop --carrier"),
    ],
)
def test_flags_that_cannot_work(run, flags, cause):
    record(CIRCLE, [30])
    for name, header in (("mm.csv", "x (mm),y (mm)"), ("waves.csv", "x (λ),y (λ)")):
        Path(name).write_text(f"{header}\n" + "".join(f"{k},{k * k}\n" for k in range(5)), "utf-8")
    assert cause in run(f"doa y.npy --sources 1 {flags}", ok=False).err


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("names", [None, "xyz", "uvw"])
@pytest.mark.parametrize("is_saved_twice", [False, True])
def test_the_index_of_pandas_is_no_coordinate(width, names, is_saved_twice):
    values = VOLUME.positions[:, :width]
    table = pd.DataFrame(values, index=[3, 1, 4, 9, 5, 2, 6], columns=names and [*names[:width]])
    table.to_csv("p.csv")
    if is_saved_twice and names:
        pd.read_csv("p.csv").to_csv("p.csv")
    assert read_position_file(Path("p.csv")).values == pytest.approx(values.squeeze())


@pytest.mark.parametrize(
    ("header", "scales"),
    [
        ("x (mm)", [1e-3]),
        ("position [cm]", [1e-2]),
        ("x_mm,y_cm", [1e-3, 1e-2]),
        ("X in meters,Y,Z", [1, 1, 1]),
        ("x (in),y (inches)", [0.0254, 0.0254]),
    ],
)
def test_a_header_gives_the_unit(header, scales):
    values = VOLUME.positions[:, : len(scales)]
    np.savetxt("p.csv", values, delimiter=",", header=header, comments="")
    found, unit = read_position_file(Path("p.csv"))
    assert unit == "metres"
    assert found == pytest.approx((values * scales).squeeze())


def test_a_nameless_count_is_asked_about():
    pd.DataFrame(VOLUME.positions[:, :2]).to_csv("p.csv", header=False)
    with pytest.warns(UserWarning, match="counts its rows, and is left out"):
        assert read_position_file(Path("p.csv")).values == pytest.approx(VOLUME.positions[:, :2])
