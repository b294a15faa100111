"""The fields of SigMF that change what the samples mean."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from flexlib import LinearArray, SpatialArray, open_recording
from flexlib.io.recordings.sigmf_samples import carrier_of, open_sigmf

RNG = np.random.default_rng(0)
SYMBOLS = RNG.normal(size=(1, 600, 2)) @ [1, 1j]
NOISE = RNG.normal(size=(4, 600, 2)) @ [0.01, 0.01j]
Y = LinearArray.uniform(4).steering([20]) @ SYMBOLS + NOISE
START, INDEX, PHASE = "core:sample_start", "core:global_index", "spatial:phase_offset"
CHANNEL, FREQUENCY = "spatial:channel_index", "core:frequency"


def write(name, y, captures=({},), header=None):
    y = np.atleast_2d(y)
    y.T.tofile(f"{name}.sigmf-data")
    fields = {"core:datatype": "cf64_le", "core:num_channels": len(y)} | (header or {})
    meta = {"global": fields, "captures": [{START: 0} | capture for capture in captures]}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return Path(f"{name}.sigmf-meta")


def collect(names, fields=None):
    collection = {"core:streams": [{"name": name} for name in names]} | (fields or {})
    Path("all.sigmf-collection").write_text(json.dumps({"collection": collection}))
    return Path("all.sigmf-collection")


def test_phase_offsets_and_channel_order(found):
    for k, name in enumerate("abcd"):
        turned = Y[k] * np.exp(1j * np.radians(np.repeat([40 * k, -70 * k], 300)))
        write(name, turned, [{PHASE: 40 * k}, {START: 300, PHASE: -70 * k}], {CHANNEL: k})
    recording = open_recording(collect("dcab"))
    np.testing.assert_allclose(recording.read(250, 400), Y[:, 250:400])
    angles, remarks = found("all.sigmf-collection", 1)
    assert angles == pytest.approx([20], abs=0.05)
    assert PHASE in remarks
    assert CHANNEL in remarks
    parts = open_sigmf([Path(f"{name}.sigmf-meta") for name in "badc"], [])
    np.testing.assert_allclose(np.vstack(parts), Y)
    with pytest.warns(UserWarning, match="order of `variable`"):
        chosen = open_recording("all.sigmf-collection", variable="d,a")
    np.testing.assert_allclose(chosen, Y[[3, 0]])
    assert "element(s) 3 0" in chosen.source


def test_streams_are_put_in_step():
    write("a", Y[0], [{INDEX: 10**12}])
    write("b", Y[1, 7:], [{START: 50, INDEX: 10**12 + 7}], {"core:offset": 50})
    write(
        "c", np.delete(Y[2], range(100, 130)), [{INDEX: 10**12}, {START: 100, INDEX: 10**12 + 130}]
    )
    with pytest.warns(UserWarning, match="leaves 563 of 600"):
        recording = open_recording(collect("abc"))
    shared = Y[:3, np.r_[7:100, 130:600]]
    for start, stop in [(0, 563), (90, 95), (93, 94), (10, 93), (562, 563)]:
        np.testing.assert_array_equal(recording.read(start, stop), shared[:, start:stop])


def test_a_gap_that_all_antennas_share_is_only_named():
    recording = open_recording(write("a", Y, [{INDEX: 0}, {START: 100, INDEX: 900}]))
    np.testing.assert_array_equal(recording, Y)
    assert "1 gap(s)" in recording.source


@pytest.mark.parametrize(
    ("captures", "header", "cause"),
    [
        ([{INDEX: 5000}], {}, "no sample in common"),
        ([{INDEX: 50}, {START: 100, INDEX: 0}], {}, "runs backwards"),
        ([{}], {"core:sample_rate": 2e6}, "one rate"),
        ([{}], {"core:extensions": [{"name": "packed", "optional": False}]}, "'packed'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(captures, header, cause):
    extensions = [{"name": "spatial", "optional": False}, {"name": "other", "optional": True}]
    write("a", Y[0], [{INDEX: 0}], {"core:sample_rate": 1e6, "core:extensions": extensions})
    write("b", Y[1], captures, header)
    with pytest.raises(ValueError, match=cause):
        open_recording(collect("ab"))


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({FREQUENCY: 2.4e9}, "915 to 2400 MHz"),
        ({"spatial:aperture_bearing": {"azimuth": 90}}, "different ways"),
        ({"spatial:calibration": {"caltype": "tone"}}, "read as a source"),
    ],
)
def test_captures_that_differ(second, cause):
    first = {FREQUENCY: 915e6, "spatial:aperture_azimuth": 10}
    path = write("a", Y, [first, {START: 300} | second])
    with pytest.warns(UserWarning, match=cause):
        open_recording(path)
    assert carrier_of(path) == (None if FREQUENCY in second else 915e6)


@pytest.mark.parametrize("is_line", [True, False])
def test_the_geometry_of_the_elements(run, is_line):
    points = np.outer(range(4), [0, 0.5, 0]) if is_line else SpatialArray.circle(4, 0.3).positions
    y = SpatialArray(points).steering([20]) @ SYMBOLS + NOISE
    for k, name in enumerate("abcd"):
        write(name, y[k], [{"spatial:aperture_azimuth": 270}], {CHANNEL: k})
    path = collect("cadb", {"spatial:element_geometry": [{"point": [*x]} for x in points / 10]})
    assert "`positions` names this file" in open_recording(path).source
    flags = "" if is_line else "--search horizon --bearings --north 270"
    output = run(f"doa {path} --positions {path} --carrier 2.99792458GHz --sources 1 {flags}")
    assert float(output.out) == pytest.approx(20 if is_line else 250, abs=0.05)


def test_a_zip_from_macos():
    write("a", Y, [{FREQUENCY: 915e6}])
    with zipfile.ZipFile("a.sigmf.zip", "w") as archive:
        archive.mkdir("take")
        for name in ("a.sigmf-meta", "a.sigmf-data"):
            archive.write(name, f"take/{name}")
            archive.writestr(f"__MACOSX/take/._{name}", b"\0\5\x16\7\xff")
    np.testing.assert_array_equal(open_recording("a.sigmf.zip"), Y)
    assert carrier_of(Path("a.sigmf.zip")) == 915e6
    assert carrier_of(Path("a.npy")) is None
