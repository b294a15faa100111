import json
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from signals import FULL, MRA, ULA, exact_snapshots, make_block, noisy_snapshots, steering

from flexlib import LinearArray, estimate_doa, hopping_plan, open_recording

ANGLES = [-22.5, 13.25]
Y = np.tile(exact_snapshots(ULA, ANGLES), 8)
RADAR = Path(__file__).parents[3] / "shared" / "data" / "radar" / "realData_demo.mat"


def angles(run, arguments):
    return json.loads(run(f"doa {arguments} --sources 2 --json").out)["angles_deg"]


def save_matlab_73(name, **arrays):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, values in arrays.items():
            records = np.rec.fromarrays([values.real.T, values.imag.T], names="real,imag")
            file.create_dataset(key, data=records).attrs["MATLAB_class"] = np.bytes_("double")


def save_sigmf(name, y, datatype, kind, scale=1, offset=0, **fields):
    parts = np.ascontiguousarray(y.T).view(float) * scale + offset
    (parts if scale == 1 else parts.round()).astype(kind).tofile(
        Path(name).with_suffix(".sigmf-data")
    )
    header = {
        "core:datatype": datatype,
        "core:num_channels": len(y),
        "core:version": "1.2.0",
        **fields,
    }
    meta = {"global": header, "captures": [{"core:sample_start": 0}], "annotations": []}
    Path(name).with_suffix(".sigmf-meta").write_text(json.dumps(meta))


def text(rows, cell, separator=","):
    return "".join(separator.join(cell(value) for value in row) + "\n" for row in rows)


PAIRS = np.ascontiguousarray(Y.T).view(float)
WRITERS = {
    "rows.npy": lambda n: np.save(n, Y),
    "columns.npy": lambda n: np.save(n, Y.T.astype(">c8")),
    "extra_axis.npy": lambda n: np.save(n, Y[None]),
    "a.npz": lambda n: np.savez(n, y=Y, rate=1e6, note="text", junk=np.array([{}], dtype=object)),
    "v5.mat": lambda n: scipy.io.savemat(n, {"y": Y.T, "fc": 28e9, "who": "me"}),
    "v73.mat": lambda n: save_matlab_73(n, y=Y),
    "float.sigmf-meta": lambda n: save_sigmf(n, Y, "cf32_le", "<f4"),
    "short.sigmf-data": lambda n: save_sigmf(n, Y, "ci16_be", ">i2", 9000),
    "unsigned.sigmf-meta": lambda n: save_sigmf(n, Y, "cu16_le", "<u2", 9000, 2**15),
    "numpy.csv": lambda n: np.savetxt(n, Y, delimiter=","),
    "numpy.txt": lambda n: np.savetxt(n, Y.T),
    "pandas.csv": lambda n: pd.DataFrame(Y.T).to_csv(n),
    "pandas_plain.csv": lambda n: pd.DataFrame(Y).to_csv(n, index=False),
    "matlab.csv": lambda n: Path(n).write_text(
        text(Y, lambda v: f"{v.real:.9g} {'+-'[int(v.imag < 0)]} {abs(v.imag):.9g}i")
    ),
    "pairs.csv": lambda n: np.savetxt(n, PAIRS, delimiter=","),
    "commented.csv": lambda n: np.savetxt(n, np.c_[Y.imag.T, Y.real.T], header="q q q q i i i i"),
    "remarks.csv": lambda n: pd.DataFrame(Y, index=list("abcd")).assign(remark="fine").to_csv(n),
    "split.csv": lambda n: pd.DataFrame(
        np.c_[np.arange(128) / 50, Y.real.T, Y.imag.T],
        columns=["Time (s)", *(f"{p}{k}" for p in "IQ" for k in range(4))],
    ).to_csv(n, index=False),
    "excel.CSV": lambda n: Path(n).write_text(
        "Messung 3, Süd\n;;;\n"
        + text(PAIRS, lambda v: f"{v:.9f}".replace(".", ","), ";")
        + ";;;\n\n",
        encoding="utf-16",
        newline="\r\n",
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_angles(run, name):
    WRITERS[name](name)
    assert angles(run, name) == pytest.approx(ANGLES, abs=2e-3)


@pytest.mark.parametrize(
    "geometry",
    [
        "--ports 4 0 6 1",
        "--ports 4,0,6,1 --spacing 0.005353437 --carrier 28GHz",
        "--positions -1,-3,0,-2.5",
        "--positions 0.2 0 0.3 0.05 --carrier 2.99792458e9",
        "--positions -2 0 -3 -0.5 --opposite-sign",
    ],
)
def test_ways_to_give_the_geometry(run, geometry):
    np.save("y.npy", np.tile(exact_snapshots(FULL.select([4, 0, 6, 1]), ANGLES), 8))
    assert angles(run, f"y.npy {geometry}") == pytest.approx(ANGLES, abs=1e-4)


@pytest.mark.parametrize("given", ["1,-1j,0.5+0.5i,2", "gains.npy", "gains.csv"])
def test_calibration_divides_the_samples(run, given):
    gains = np.array([1, -1j, 0.5 + 0.5j, 2])
    np.save("y.npy", gains[:, None] * Y)
    np.save("gains.npy", gains)
    np.savetxt("gains.csv", np.c_[gains.real, gains.imag], delimiter=",")
    assert angles(run, f"y.npy --calibration {given}") == pytest.approx(ANGLES)


def test_plain_output_a_miss_and_a_plot(run):
    np.save("y.npy", Y)
    assert run("doa y.npy --sources 2 --plot").out == "-22.500\n13.250\n"
    assert Path("y_spectrum.png").read_bytes().startswith(b"\x89PNG")
    assert angles(run, "y.npy --search -40 0") == [pytest.approx(-22.5), None]


def test_the_usual_mistakes_are_explained(run, rng):
    np.save("wide.npy", noisy_snapshots(rng, LinearArray.uniform(4, 0.94), ANGLES))
    assert "-32.1° to 32.1°" in run("doa wide.npy --sources 2 --spacing 0.94").err
    np.save("y.npy", noisy_snapshots(rng, MRA, ANGLES))
    assert "warning" not in run("doa y.npy --sources 2 --ports 0 1 4 6").err
    assert "order of the antennas" in run("doa y.npy --sources 2 --ports 1 0 4 6").err
    assert "shows 2 independent" in run("doa y.npy --sources 3 --ports 0 1 4 6").err
    assert "foc-newton-music" in run("doa y.npy --sources 5 --ports 0 1 4 6", ok=False).err
    assert "add --carrier" in run("doa y.npy --sources 2 --spacing 0.005").err


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.npy", lambda n: np.save(n, Y[:, :6]), "--antennas rows"),
        ("a.npz", lambda n: np.savez(n, y=Y, z=Y), "--variable"),
        ("a.npy", lambda n: np.save(n, np.array([Trap()])), "never unpickles"),
        ("a.npz", lambda n: np.savez(n, y=np.array([Trap(), Trap()])), "no numeric array"),
        ("a.npy", lambda n: np.save(n, Y.real), "real numbers"),
        ("a.npy", lambda n: np.save(n, np.stack([Y, Y])), "--antennas 1"),
        ("a.npy", lambda n: np.save(n, Y * np.nan), "NaN"),
        ("a.npy", lambda n: Path(n).write_bytes(b""), "cannot be read"),
        ("a.mat", lambda n: Path(n).write_bytes(b"MATLAB" * 40), "cannot be read"),
        ("a.csv", lambda n: Path(n).write_text("1+2j,3j\n1+2j,oops\n1j,2j\n"), "line 2, column 2"),
        ("a.csv", lambda n: Path(n).write_text("1,500;2\n1.5;2\n"), "decimal mark"),
        ("a.csv", lambda n: Path(n).write_text("1,2\n(1.5),2\n3,4\n"), "line 2, column 1"),
        ("a.csv", lambda n: Path(n).write_text("1,2\n#DIV/0!,2\n3,4\n"), "line 2, column 1"),
        ("a.sigmf-meta", lambda n: save_sigmf(n, Y[:1], "cf32_le", "<f4"), "one channel"),
        (
            "a.sigmf-meta",
            lambda n: save_sigmf(n, Y, "cf32_le", "<f4", **{"core:sha512": "0" * 128}),
            "hash",
        ),
        ("a.xlsx", lambda n: Path(n).touch(), "unknown file ending"),
        ("a.npy", lambda n: None, "no file"),
    ],
)
def test_bad_files(run, name, write, cause):
    write(name)
    assert cause in run(f"doa {name} --sources 2", ok=False).err
    assert not Path("unpickled").exists()


def test_flags_settle_what_is_ambiguous(run):
    np.savez("a.npz", y=Y[:, 1:5].T, z=Y.conj())
    assert angles(run, "a.npz --variable y --antennas columns") == pytest.approx(ANGLES)


def test_a_long_recording_is_read_in_pieces(rng):
    y = noisy_snapshots(rng, ULA, ANGLES, length=300_001)
    np.save("long.npy", y.T)
    tracemalloc.start()
    found = estimate_doa(open_recording("long.npy"), ULA, 2, "foc-newton-music").angles_deg
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 4
    np.testing.assert_allclose(found, estimate_doa(y, ULA, 2, "foc-newton-music").angles_deg)


@pytest.mark.skipif(not RADAR.exists(), reason="the radar snapshot may not be shipped with flexlib")
def test_the_measured_radar_snapshot(run):
    assert angles(run, RADAR) == pytest.approx([0, 7], abs=0.1)


def block_arrays(rng, channel, plan):
    blocks = [make_block(rng, channel, ports, length=40) for ports in plan]
    arrays = {
        name: np.squeeze([getattr(b, name) for b in blocks])
        for name in ("ports", "data", "received_pilots")
    }
    return {**arrays, "pilots": blocks[0].pilots}


def test_channel_from_one_block(run, rng):
    channel = steering(FULL, [30, -10]) * [1, 2j]
    np.savez("b.npz", **block_arrays(rng, channel, [[0, 1, 4, 6]]))
    assert "--num-ports" in run("channel b.npz", ok=False).err
    assert "overwrite" in run("channel b.npz --num-ports 40 -o b.npz", ok=False).err
    assert "user 0: -30.000°" in run("channel b.npz --num-ports 40 --opposite-sign").out
    with np.load("b_channel.npz") as result:
        np.testing.assert_allclose(result["channel"], channel, atol=1e-7)


def test_channel_from_hopping_blocks_numbered_as_in_matlab(run, rng):
    channel = rng.standard_normal((40, 2)) + 1j
    arrays = block_arrays(rng, channel, hopping_plan(FULL, 4))
    scipy.io.savemat(
        "b.mat", {**arrays, "ports": arrays["ports"] + 1.0, "positions": FULL.positions}
    )
    assert "--first-port" in run("channel b.mat", ok=False).err
    run("channel b.mat --first-port 1 --modulation qpsk -o out/h.mat")
    np.testing.assert_allclose(scipy.io.loadmat("out/h.mat")["channel"], channel, atol=1e-5)
