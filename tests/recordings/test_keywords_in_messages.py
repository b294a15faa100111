"""Python callers of `open_recording` and `read_blocks` are told of keywords, and of no flag."""

import ast
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from signals import gaussian

from flexlib import open_recording, read_blocks

SPACED = {"subcarrier_spacing": 1e6}
RECORDINGS = [
    ("square.npy", {}),
    ("cube.npy", {}),
    ("cube.npy", {"num_antennas": 12}),
    ("cube.npy", {"num_antennas": 5}),
    ("cube.npy", {"antennas": 7}),
    ("cube.npy", {"antennas": 0, "sample_times": [0, 0.5, 1]}),
    ("vector.npy", {}),
    ("two.npz", {}),
    ("y.npy", {"antennas": "rows", "num_antennas": 5}),
    ("y.npy", {"axes": "antenas,samples"}),
    ("y.npy", {"axes": "packets,samples"}),
    ("y.npy", {"axes": "antennas,samples,iq"}),
    ("y.npy", {"axes": "antennas,samples", "antennas": 0}),
    ("y.npy", {"num_snapshots": 10}),
    ("y.npy", {"tone": 1}),
    ("y.npy", {"sample_times": [0, 1]}),
    ("tone.npy", {"sample_times": [0, 0.25, 0.5, 0.75]}),
    ("y.bin", {}),
    ("y.bin", {"raw": "cf32"}),
    ("y.bin", {"raw": "cf32", "antennas": 0}),
    ("y.bin", {"raw": "cf32", "axes": "antennas,samples"}),
    ("y.bin", {"raw": "cf32", "axes": "antennas=7,samples"}),
]
BLOCKS = [
    ("csi.npy", {}),
    ("cube.npy", SPACED),
    ("vector.npy", SPACED),
    ("csi.npy", {"subcarrier_spacing": 312.5e3}),
    ("csi.npy", {"frequencies": 5e9 + 1e6 * np.arange(30)}),
    ("csi.npy", SPACED | {"frequencies": np.arange(30)}),
    ("csi.npy", SPACED | {"ports": range(7)}),
    ("csi.npy", SPACED | {"axes": "packets,antennas"}),
    ("csi.npy", SPACED | {"first_port": 1}),
    ("csi.npy", SPACED | {"subcarrier_order": "down"}),
    ("grid.npz", {}),
    ("grid.npz", SPACED | {"block_axis": "first"}),
    ("grid.npz", SPACED | {"axes": "subcarriers,symbols,antennas"}),
    ("blocks.npz", {}),
    ("blocks.npz", SPACED),
    ("blocks.mat", {}),
]


@pytest.fixture(autouse=True)
def files(in_scratch_folder, rng):
    shapes = {"y": (4, 200), "square": (4, 6), "cube": (3, 4, 50), "vector": (200,)}
    for name, shape in shapes.items():
        np.save(name, gaussian(rng, *shape))
    np.save("tone.npy", gaussian(rng, 4, 1) * np.exp(0.3j * np.arange(200)))
    np.save("csi.npy", gaussian(rng, 30, 3))
    np.savez("two.npz", y=gaussian(rng, 4, 200), z=gaussian(rng, 4, 200))
    gaussian(rng, 200, 4).astype("<c8").tofile("y.bin")
    grid = {"received": gaussian(rng, 2, 3, 8), "pilots": np.ones((1, 3, 8))}
    np.savez("grid.npz", **grid, ports=[0, 1], freq_hz=np.arange(8))
    blocks = {"ports": [[1, 2], [3, 4]], "pilots": [1, 1], "received_pilots": np.ones((2, 2, 2))}
    np.savez("blocks.npz", **blocks)
    scipy.io.savemat("blocks.mat", blocks)


def messages_of(reader, file, keywords):
    """Return the warnings and the error of one call, as one text."""
    errors = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            reader(file, **keywords)
        except ValueError as error:
            errors.append(str(error))
    return "\n".join([*(str(warning.message) for warning in caught), *errors])


@pytest.mark.parametrize(
    ("reader", "file", "keywords"),
    [(open_recording, *case) for case in RECORDINGS] + [(read_blocks, *case) for case in BLOCKS],
)
def test_messages_name_only_keywords_that_the_reader_takes(reader, file, keywords):
    text = messages_of(reader, file, keywords)
    assert not re.search(r"--[a-z]", text)
    named = re.findall(r"`(\w+)(?:=([^`]+))?`", text)
    assert named, text
    for keyword, value in named:
        assert keyword in inspect.signature(reader).parameters
        if value:
            ast.literal_eval(value)


@pytest.mark.parametrize(
    ("reader", "file", "keywords"),
    [
        (open_recording, "square.npy", {}),
        (open_recording, "cube.npy", {}),
        (open_recording, "cube.npy", {"num_antennas": 12}),
        (open_recording, "two.npz", {}),
        (read_blocks, "csi.npy", {"frequencies": 5e9 + 1e6 * np.arange(30)}),
        (read_blocks, "blocks.npz", {}),
    ],
)
def test_the_first_keyword_that_an_error_suggests_works(reader, file, keywords):
    keyword, value = re.search(r"`(\w+)=([^`]+)`", messages_of(reader, file, keywords)).groups()
    reader(Path(file), **keywords, **{keyword: ast.literal_eval(value)})
