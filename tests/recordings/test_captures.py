"""Captures that are easy to misread: each gets its cause, and the mend that is named works."""

import json
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from signals import ULA, gaussian

from benchmarks.recordings import clean_capture, false_warnings
from flexlib import LinearArray, estimate_doa, open_recording

RIGHT = pytest.approx([25], abs=0.3)


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.fixture
def mended(found):
    """The angles with the flag that the remarks suggest, which must leave no warning."""

    def call(arguments, pattern, sources=1):
        mend = re.search(pattern, found(arguments, sources)[1])[0]
        angles, remarks = found(f"{arguments} {mend}", sources)
        assert "warning" not in remarks
        return angles

    return call


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


def wave(ports=range(4), angle=25, gap=0.5):
    return turn(gap * np.multiply.outer(ports, np.atleast_1d(np.sin(np.radians(angle)))))


def capture(rng, length=2000, **where):
    return (a := wave(**where)) * gaussian(rng, 1, length) + 0.1 * gaussian(rng, len(a), length)


def smooth(rng, length, width):
    return np.convolve(gaussian(rng, length + width - 1), np.hanning(width), "valid")


def wifi(rng, size):
    """Packets × subcarriers × antennas."""
    common = turn(rng.random((60, 1, 1)) + 0.05 * rng.random((60, 1, 1)) * np.arange(64)[:, None])
    return common * wave(range(size))[:, 0] + 0.05 * gaussian(rng, 60, 64, size)


def test_packets_that_disagree_and_a_result_for_each(rng, run, found):
    csi, is_flipped = wifi(rng, 2), np.arange(60) % 2 == 1
    csi[is_flipped, :, 1] *= -1
    csi[7] = 0
    np.save("y.npy", csi)
    assert re.search("not hold along axis 0.*--each 0", found("y.npy --antennas 2", 1)[1])
    output = run("doa y.npy --axes packets,subcarriers,antennas --sources 1 --each packets --json")
    each = {part["index"]: part["angles_deg"][0] for part in json.loads(output.out)["parts"]}
    assert each == pytest.approx({k: -35.3 if k % 2 else 25 for k in range(60) if k != 7}, abs=1)


def test_a_source_that_moves(rng, run, found):
    np.save("y.npy", capture(rng, 40_000, angle=np.linspace(20, 30, 40_000)))
    assert "not hold along the samples" in found("y.npy", 1)[1]
    lines = run("doa y.npy --sources 1 --each samples=20000").out.splitlines()
    each = dict(map(float, line.split(": ")) for line in lines)
    assert each == pytest.approx({0: 22.5, 20_000: 27.5}, abs=0.1)


def test_a_band_too_wide_for_one_wavelength(rng, found):
    gaps = np.linspace(0.3, 0.5, 20)
    np.save("y.npy", np.stack([capture(rng, 50, gap=gap) for gap in gaps], axis=1))
    assert "not hold along axis 1" in found("y.npy --antennas 0 --spacing 0.4", 1)[1]
    parts = open_recording("y.npy", antennas=0).split(1)
    each = [estimate_doa(y, LinearArray.uniform(4, gaps[k]), 1).angles_deg[0] for k, y in parts]
    assert each == pytest.approx([25] * 20, abs=1)


def test_sources_that_take_turns_are_no_disagreement(rng, found):
    silence = gaussian(rng, 4, 2000) * [[0.1], [0.16], [0.1], [0.1]]
    np.save("y.npy", np.hstack([capture(rng, angle=-40), silence, capture(rng)]))
    angles, remarks = found("y.npy")
    assert angles == pytest.approx([-40, 25], abs=0.2) and "warning" not in remarks
    assert "more sources than are sought" in found("y.npy", 1)[1]


def test_guard_subcarriers_are_left_out(rng, found):
    csi = wifi(rng, 4)
    csi[:, [0, 31, 32]] = 20 * gaussian(rng, 3, 1)
    np.save("y.npy", csi)
    angles, remarks = found("y.npy --num-antennas 4 --remove-dc", 1)
    assert angles == RIGHT and "left out: 0, 31, 32" in remarks and "gain" not in remarks


def test_empty_cells_are_left_out(rng, found):
    table = pd.DataFrame(capture(rng, 200).T.copy().view(float), columns=[*"IQ"] * 4)
    table.iloc[::10, 2:4] = table.iloc[5, 7] = np.nan
    table.assign(time=range(200)).to_csv("y.csv")
    angles, remarks = found("y.csv", 1)
    assert angles == RIGHT and "21 of 200" in remarks and "without the columns time" in remarks


@pytest.mark.parametrize(("late", "width", "length"), [(1, 8, 4000), (300, 3, 40_000)])
def test_a_stream_that_starts_late(rng, mended, late, width, length):
    signal = smooth(rng, length + late, width) * turn(0.1 * np.arange(length + late))
    streams = np.stack([signal[late:], signal[:-late], signal[late:]])
    np.save("y.npy", wave(range(3)) * streams + 0.05 * gaussian(rng, 3, length))
    assert mended("y.npy", r"--sample-times [\d ]+") == RIGHT


def test_antennas_that_hardly_correlate(rng, found):
    y = capture(rng, 4000)
    np.save("y.npy", y * turn(0.01 * np.outer([0, 0, 1, 0], range(4000))))
    assert "antenna(s) 2, counting from 0, hardly correlate" in found("y.npy", 1)[1]
    np.save("y.npy", y * turn(0.01 * np.outer(range(4), range(4000))))
    assert "the antennas hardly correlate" in found("y.npy", 1)[1]


def test_one_chain_that_visits_the_antennas_in_turn(rng, run, found, mended):
    micro, antenna = 2 * np.arange(72), np.arange(72) % 4
    z = wave(antenna)[:, 0] * turn(0.262 * micro) + 0.02 * gaussian(rng, 72)
    table = pd.DataFrame({"time_us": micro, "antenna": antenna, "i": z.real, "q": z.imag})
    table.to_csv("y.csv", index=False)
    assert mended("y.csv", r"--tone \w+") == RIGHT
    np.save("y.npy", z.reshape(-1, 4))
    assert found("y.npy --antennas 1 --sample-times 0 .25 .5 .75 --tone 2", 1)[0] == RIGHT
    table.rename(columns={"time_us": "time"}).to_csv("y.csv", index=False)
    assert "time_us" in run("doa y.csv --sources 1 --tone 250kHz", ok=False).err


def test_times_of_a_signal_that_is_no_tone_change_nothing(rng, found):
    z = capture(rng, 100).T.ravel()
    pd.DataFrame({"t": range(400), "ant": [*range(4)] * 100, "iq0": z}).to_csv("y.csv")
    angles, remarks = found("y.csv", 1)
    assert angles == RIGHT and "no steady tone" in remarks


@pytest.mark.parametrize("chirps", [32, 600])
def test_a_radar_whose_transmitters_take_turns(rng, found, chirps):
    late = np.arange(8)[:, None] // 4 / 2
    phase = 0.1 * np.arange(64) + 0.3 * (np.arange(chirps)[:, None, None] + late)
    np.save("y.npy", wave(range(8)) * turn(phase) + 0.1 * gaussian(rng, chirps, 8, 64))
    assert "take turns" in found("y.npy --num-antennas 8", 1)[1]
    flags = "--axes chirps,antennas,samples --sample-times 0 0 0 0 .5 .5 .5 .5 --tone 0"
    angles, remarks = found(f"y.npy {flags}", 1)
    assert angles == RIGHT and "warning" not in remarks


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 0, 1)])
def test_a_raw_file_in_another_order(rng, mended, order):
    y = wave() * smooth(rng, 4000, 20) + 0.1 * gaussian(rng, 4, 4000)
    (1000 * np.stack([y.real, y.imag], 2)).transpose(order).astype("<i2").tofile("y.bin")
    assert mended("y.bin --raw ci16 --num-antennas 4", r"--axes [\w,]+") == RIGHT


def test_an_offset_is_no_sign_of_another_order(rng, found):
    (capture(rng) + 50 + 50j).T.astype("<c8").tofile("y.bin")
    angles, remarks = found("y.bin --raw cf32 --num-antennas 4 --remove-dc", 1)
    assert angles == RIGHT and "warning" not in remarks


def test_sigmf_files_are_ordered_by_their_channel_index(rng, found):
    for name, index, samples in zip("cadb", range(4), capture(rng), strict=True):
        samples.astype("<c8").tofile(f"{name}.sigmf-data")
        fields = {"core:datatype": "cf32_le", "spatial:channel_index": index}
        Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": fields}))
    assert found(" ".join(f"{name}.sigmf-meta" for name in "abcd"), 1)[0] == RIGHT


def test_axes_with_lengths_and_of_real_arrays(rng):
    y = capture(rng, 600)
    cube = np.stack([y.real, y.imag]).reshape(2, 4, 20, 30).transpose(2, 0, 1, 3)
    cube.tofile("y.bin")
    np.save("y.npy", cube[None])
    raw = open_recording("y.bin", raw="cf64", axes="chirps,iq,antennas=4,samples=30")
    for opened in raw, open_recording("y.npy", axes="chirps,iq,antennas,samples"):
        np.testing.assert_array_equal(opened, y)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("y.bin --raw cf32 --num-antennas 4 --antennas rows", "--antennas has no effect"),
        ("y.bin --raw cf32 --num-antennas 4 --variable y", "--variable has no effect"),
        ("y.bin --raw cf32 --axes antennas,samples", "only one of antennas and samples"),
        ("y.bin --raw cf32 --axes antennas=7,samples", "multiples of 56"),
        ("y.npy --axes antennas,samples --antennas rows", "--antennas has no effect"),
        ("y.npy --axes packets,samples", "must name the antennas"),
        ("y.npy --axes antennas,samples,iq", "does not fit"),
        ("y.npy --tone 1kHz", "--tone has no effect"),
        ("y.npy --sample-times 0 1", "each of the 4 antennas"),
        ("y.npy --each packets", "samples"),
        ("y.npy --calibration-variable g", "no effect"),
        ("y.wav", "sound is out of scope"),
    ],
)
def test_refusals(rng, run, arguments, cause):
    np.save("y.npy", y := capture(rng, 200))
    y.astype("<c8").tofile("y.bin")
    Path("y.wav").touch()
    assert cause in run(f"doa {arguments} --sources 1", ok=False).err


def test_the_radios_channel_is_no_antenna(rng, run, found):
    packet, k = np.divmod(np.arange(288), 96)
    z = wave(k // 16 % 3)[:, 0] * turn(k / 16 + packet / 7) + 0.03 * gaussian(rng, 288)
    table = pd.DataFrame({"pkt": packet, "channel": 37 + packet, "i": z.real, "q": z.imag})
    table.to_csv("y.csv")
    assert "column named antenna" in run("doa y.csv --sources 1", ok=False).err
    table.drop(columns="pkt").to_csv("y.csv")
    assert "may be the radio's channel" in found("y.csv", 1)[1]
    table.assign(antenna=k // 16 % 3).to_csv("y.csv")
    assert found("y.csv", 1)[0] == RIGHT


def test_ports_in_the_file(rng, mended):
    np.savez("y.npz", iq=capture(rng, ports=[0, 1, 4, 6]), ports=[0, 1, 4, 6])
    assert mended("y.npz", r"--ports \d[\d ]+") == RIGHT


def test_a_carrier_other_than_the_files(rng, mended):
    capture(rng, gap=0.12 * 915e6 / 299792458).T.astype("<c8").tofile("y.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:version": "1.0.0"}
    captures = [{"core:sample_start": 0, "core:frequency": 915e6}]
    Path("y.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    assert mended("y.sigmf-meta --spacing 0.12 --carrier 1.2GHz", r"--carrier \d\w+") == RIGHT


def test_wrapped_integers_are_told_from_clipped_ones(rng, run, found):
    codes = (20 * capture(rng)).T.copy().view(float).round()
    np.save("y.npy", (codes % 65536).view(complex))
    assert "subtract 65536" in run("doa y.npy --sources 1", ok=False).err
    codes.astype("<i2").tofile("y.bin")
    assert "ci16 for cu16" in run("doa y.bin --raw cu16 --ports 0,1,2,3 --sources 1", ok=False).err
    assert found("y.bin --raw ci16 --num-antennas 4", 1)[0] == RIGHT
    (50 * codes + 128).clip(0, 255).astype("u1").tofile("y.bin")
    assert "lower gain" in found("y.bin --raw cu8 --num-antennas 4", 1)[1]


def test_the_checks_of_a_long_file_take_bounded_memory(rng):
    cube = np.tile(capture(rng, 6400).reshape(4, 100, 64), (1, 60, 1))
    cube[..., 0] = 5
    cube.astype("<c8").tofile("y.bin")
    tracemalloc.start()
    with pytest.warns(UserWarning, match="1 of the 64 rows along the subcarriers"):
        y = open_recording("y.bin", raw="cf32", axes="antennas=4,packets,subcarriers=64")
    angles, peak = estimate_doa(y, ULA, 1).angles_deg, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert angles == RIGHT and peak < cube.nbytes / 3


def test_clean_captures_get_no_such_warning():
    assert false_warnings(60).total() == 0


@pytest.mark.parametrize("spacing", [0.3, 0.5, 0.8])
def test_unchecked_calls_give_the_same_result_and_no_doubts(rng, spacing):
    for draw in range(40):
        y, array, count = clean_capture(rng)
        y, array = y[:, :200] + draw % 2, LinearArray.uniform(len(y), spacing)
        y[0] *= draw % 10 > 0
        with warnings.catch_warnings(action="ignore"):
            checked, quick = (estimate_doa(y, array, count, check=flag) for flag in (True, False))
        np.testing.assert_allclose(quick.angles_deg, checked.angles_deg, atol=1e-5)
        assert quick.warnings == "" and quick.grid_points == checked.grid_points
