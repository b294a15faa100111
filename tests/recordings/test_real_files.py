"""Files as people have them: every one gives the right samples, or says what is wrong."""

import hashlib
import json
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from signals import FULL, ULA, make_block, noisy_snapshots, steering

from flexlib import open_recording, read_blocks

ANGLES = [-31.0, 25.0]
Y = noisy_snapshots(np.random.default_rng(0), ULA, ANGLES, length=600)
RIGHT = pytest.approx(ANGLES, abs=0.2)


def is_y(recording):
    return np.allclose(np.asarray(recording), Y)


@pytest.mark.parametrize(
    "columns",
    [
        {"re{}": np.real, "im{}": np.imag},
        {"Q{}": np.imag, "I{}": np.real},
        {"ant{}_real": np.real, "ant{}_imag": np.imag},
        {"mag{}": np.abs, "phase{}": np.angle},
        {"amp_{}": np.abs, "phase_{} (deg)": lambda y: np.angle(y, deg=True)},
        {"mag{}_dB": lambda y: 20 * np.log10(abs(y)), "phase{}_rad": np.angle},
        {"rx{}": lambda y: y},
    ],
)
def test_a_header_is_believed(columns):
    table = {name.format(k + 8): part(Y[k]) for k in (3, 0, 2, 1) for name, part in columns.items()}
    pd.DataFrame({"time": np.arange(600) / 10, **table, "rssi": -50}).to_csv("y.csv", index=False)
    assert is_y(open_recording("y.csv"))


def test_a_row_of_units_below_the_header():
    polar = np.stack([np.abs(Y.T), np.angle(Y.T, deg=True)], axis=2).reshape(600, 8)
    names = ",".join(f"mag{k},phase{k}" for k in range(4))
    np.savetxt("y.csv", polar, delimiter=",", header=f"{names}\n{'V,deg,' * 3}V,deg", comments="")
    assert is_y(open_recording("y.csv"))


def test_a_row_for_each_sample():
    rows = [(t, k, Y[k, t].real, Y[k, t].imag) for t in range(600) for k in (3, 2, 1, 0)]
    pd.DataFrame(rows, columns=["time", "antenna", "I", "Q"]).to_csv("y.csv", index=False)
    assert is_y(open_recording("y.csv"))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", range(3))
def test_the_geometry_finds_the_antenna_axis(found, axis, order):
    np.save("y.npy", np.moveaxis(Y.reshape(4, 20, 30), 0, axis).copy(order))
    angles, remarks = found("y.npy --ports 0 1 2 3")
    assert angles == RIGHT and "4 antennas, 600 snapshot" in remarks
    recording = open_recording("y.npy", antennas=axis)
    assert np.allclose(recording.read(37, 444), recording.read()[:, 37:444])


def test_one_file_for_each_antenna():
    for k, row in enumerate(Y):
        np.save(f"rx{k}.npy", row)
    assert is_y(open_recording([f"rx{k}.npy" for k in range(4)]))


def test_a_covariance_matrix(found):
    np.save("r.npy", Y @ Y.conj().T)
    angles, remarks = found("r.npy")
    assert angles == RIGHT and "covariance" in remarks
    assert found("r.npy --num-snapshots 600", "auto")[0] == RIGHT


@pytest.mark.parametrize("axis", [0, 2])
def test_a_stack_of_covariances(found, axis):
    np.save("r.npy", np.stack([y @ y.conj().T for y in np.split(Y, 6, axis=1)], axis=axis))
    assert found("r.npy")[0] == RIGHT


def test_i_and_q_as_two_variables():
    scipy.io.savemat("y.mat", {"cap": {"Q": Y.imag, "I": Y.real}})
    assert is_y(open_recording("y.mat"))


def test_stored_positions_are_pointed_out(found):
    np.savez("y.npz", y=Y, positions=[0, -0.5, -1, -1.5])
    assert "--positions y.npz" in found("y.npz")[1]
    assert found("y.npz --positions y.npz")[0] == pytest.approx([-25, 31], abs=0.2)


def test_snapshots_with_nan_are_left_out_and_counted(found):
    y = Y.copy()
    y[1, [5, 77, 599]] = np.nan
    np.save("y.npy", y)
    angles, remarks = found("y.npy")
    assert angles == RIGHT and re.search(r"\b3 .*NaN", remarks)


def test_nested_structs():
    scipy.io.savemat("v5.mat", {"capture": {"rate": 1e6, "rx": {"iq": Y}}})
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        records = np.rec.fromarrays([Y.real.T, Y.imag.T], names="real,imag")
        file.create_dataset("capture/rx/iq", data=records).attrs["MATLAB_class"] = b"double"
    for name in ("v5.mat", "v73.mat"):
        assert is_y(open_recording(name)) and "capture.rx.iq" in open_recording(name).source


def interleaved(y, datatype):
    kind = np.dtype(
        f"{'>' if 'be' in datatype else '<'}{datatype[1]}{int(datatype[2:].split('_')[0]) // 8}"
    )
    parts = np.ascontiguousarray(y.T).view(float) / 4
    if kind.kind != "f":
        parts = ((parts + (kind.kind == "u")) * 2.0 ** (8 * kind.itemsize - 1)).round()
    return parts.astype(kind).tobytes()


def save_sigmf(name, y, datatype="cf64_le", header=b""):
    data = header + interleaved(y, datatype)
    Path(f"{name}.sigmf-data").write_bytes(data)
    fields = {"datatype": datatype, "num_channels": len(y), "version": "1.2.0"}
    fields["sha512"] = hashlib.sha512(data).hexdigest().upper()
    captures = [{"core:sample_start": 0, "core:header_bytes": len(header)}]
    meta = {"global": {f"core:{k}": v for k, v in fields.items()}, "captures": captures}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))


def archive(name, *stems):
    with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as file:
        for path in (Path(f"{stem}.sigmf-{part}") for stem in stems for part in ("data", "meta")):
            file.add(path, f"{path.stem}/{path}")


WIDE = [f"c{k}_{end}" for k in ("f64", "f32", "i32", "i16", "u32", "u16") for end in ("le", "be")]


@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_complex_type_as_sigmf_and_raw(datatype):
    save_sigmf("y", Y, datatype, header=b"junk")
    Path("y.bin").write_bytes(interleaved(Y, datatype))
    for y in open_recording("y.sigmf-meta"), open_recording("y.bin", raw=datatype, num_antennas=4):
        assert np.allclose(4 * np.asarray(y), Y, atol=0.03 if "8" in datatype else 1e-3)


@pytest.mark.parametrize("name", ["y.sigmf", "y.sigmf.gz"])
def test_archives_are_read_and_checked(name):
    save_sigmf("y", 4 * Y)
    archive(name, "y")
    assert is_y(open_recording(name))
    Path("y.sigmf-data").write_bytes(interleaved(Y, "cf64"))
    archive(name, "y")
    with pytest.raises(ValueError, match="SHA-512"):
        open_recording(name)


def test_a_collection_gives_the_order_of_the_antennas():
    for name, row in zip("dbca", Y, strict=True):
        save_sigmf(name, 4 * row[None])
    streams = [{"name": name} for name in "dbca"]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    assert is_y(open_recording("all.sigmf-collection"))


def several_recordings():
    save_sigmf("a", Y)
    save_sigmf("b", Y.conj())
    archive("y.sigmf", "a", "b")
    return "y.sigmf"


def several_variables():
    np.savez("y.npz", rx=Y, noise=Y[::-1])
    return "y.npz"


def a_variable_for_each_antenna():
    scipy.io.savemat("y.mat", {f"rx{k}": row for k, row in enumerate(Y)})
    return "y.mat"


def two_likely_axes():
    np.save("y.npy", Y.reshape(4, 4, 150))
    return "y.npy --ports 0 1 2 3"


def raw_samples():
    Path("y.bin").write_bytes(interleaved(Y, "cf32"))
    return "y.bin --num-antennas 4"


def several_gains():
    np.save("y.npy", Y * [[1], [1j], [-1], [1]])
    np.savez("g.npz", gains=[1, 1j, -1, 1], spread=np.ones(4))
    return "y.npy --calibration g.npz"


@pytest.mark.parametrize(
    "make",
    [
        several_recordings,
        several_variables,
        a_variable_for_each_antenna,
        two_likely_axes,
        raw_samples,
        several_gains,
    ],
)
def test_the_first_mend_that_an_error_suggests_works(run, found, make):
    arguments = make()
    error = run(f"doa {arguments} --sources 2", ok=False).err
    mend = re.search(r"--[a-z-]+ [\w,]*\w", error)[0]
    assert found(f"{arguments} {mend}")[0] == RIGHT


def test_blocks_on_the_last_axis_and_pilots_as_a_vector():
    rng, channel = np.random.default_rng(1), steering(FULL, [12])
    blocks = [make_block(rng, channel, np.arange(4) + 4 * k, length=50) for k in range(3)]
    stacked = {
        name: np.stack([getattr(block, name) for block in blocks], axis=-1)
        for name in ("ports", "received_pilots", "data")
    }
    scipy.io.savemat("frame.mat", stacked | {"pilots": blocks[0].pilots[0]})
    for read, written in zip(read_blocks("frame.mat"), blocks, strict=True):
        assert np.array_equal(read.ports, written.ports) and np.allclose(read.data, written.data)
        assert np.allclose(read.pilots, written.pilots)
