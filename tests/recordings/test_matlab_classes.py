"""What MATLAB writes and scipy.io.savemat does not: objects, and numbers in a smaller type."""

import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from flexlib import open_recording
from flexlib.io.containers import list_variables

CELL, STRUCT, DOUBLE, UINT8, INT16, UINT32, OPAQUE = 1, 2, 6, 9, 10, 13, 17
STORAGE = {"uint8": 2, "int16": 3, "uint16": 4, "uint32": 6}
SAMPLES = np.random.default_rng(0).integers(1900, 2200, (3, 200, 2)).astype("uint16")


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, kind, shape, body):
    sizes = element(5, np.array(shape, "<i4").tobytes()) if shape else b""
    return element(14, element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name) + body)


def numbers(name, kind, values):
    body = element(STORAGE[values.dtype.name], values.tobytes(order="F"))
    return matrix(name, kind, values.shape, body)


def instance(name, kind=b"string"):
    pointer = numbers(b"", UINT32, np.array([[0xDD000000], [2], [1], [1], [1], [1]], "uint32"))
    return matrix(name, OPAQUE, None, element(1, b"MCOS") + element(1, kind) + pointer)


def record(name, **fields):
    names = b"".join(field.encode().ljust(8, b"\0") for field in fields)
    body = struct.pack("<HHi", 5, 4, 8) + element(1, names) + b"".join(fields.values())
    return matrix(name, STRUCT, (1, 1), body)


def save(*variables):
    workspace = numbers(b"", UINT8, np.zeros((1, 5000), "uint8"))
    packed = map(zlib.compress, (*variables, workspace))
    body = b"".join(struct.pack("<II", 15, len(one)) + one for one in packed)
    Path("y.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + body)
    return Path("y.mat")


@pytest.mark.parametrize(
    "variables",
    [
        [numbers(b"y", DOUBLE, SAMPLES)],
        [instance(b"note"), numbers(b"y", DOUBLE, SAMPLES), instance(b"when", b"datetime")],
        [record(b"rx", note=instance(b""), y=numbers(b"", DOUBLE, SAMPLES))],
        [matrix(b"c", CELL, (1, 2), instance(b"") + numbers(b"", DOUBLE, SAMPLES))],
    ],
)
def test_doubles_keep_their_values_beside_objects(variables):
    assert len(list_variables(save(*variables))) == 1
    np.testing.assert_array_equal(open_recording("y.mat", num_antennas=3), SAMPLES @ [1, 1j])


def test_true_integers_are_still_scaled():
    save(record(b"rx", y=numbers(b"", INT16, SAMPLES.astype("int16"))))
    found = open_recording("y.mat", num_antennas=3)
    np.testing.assert_array_equal(found, SAMPLES @ [1, 1j] / 2**15)


def test_complex_members_survive_beside_integers():
    scipy.io.savemat("y.mat", {"rx": {"y": SAMPLES @ [1, 1j], "count": np.uint8(3)}})
    np.testing.assert_array_equal(open_recording("y.mat"), SAMPLES @ [1, 1j])


def test_a_file_of_objects_says_so():
    with pytest.raises(ValueError, match="table2array"):
        open_recording(save(instance(b"t", b"table")))


def test_long_cells_are_read_or_named():
    cells = np.empty(1030, dtype=object)
    cells[:] = [np.full((1, 2), float(k)) for k in range(1030)]
    scipy.io.savemat("old.mat", {"c": cells})
    with h5py.File("new.mat", "w") as file:
        one = file.create_dataset("#refs#/a", data=np.full((2, 1), 299.0))
        file.create_dataset("c", data=[one.ref] * 1030, dtype=h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
    for name in ("old.mat", "new.mat"):
        with pytest.warns(UserWarning, match="has 1030 elements"):
            assert list_variables(Path(name))["c{300}"].whole().tolist() == [[299, 299]]
