"""Files with transmit ports, through `read_blocks` and `flexlib channel`."""

import numpy as np
import pytest
import scipy.io

from flexlib import Block, LinearArray, PlanarArray, read_blocks
from flexlib.cli import main

RECEIVER = LinearArray.uniform(12)
TRANSMITTER = PlanarArray.uniform(4, 3, 0.5)
# A path on a grid of 10 cosines.
CHANNEL = np.exp(
    2j * np.pi * np.add.outer(0.3 * RECEIVER.positions, TRANSMITTER.positions @ [-0.5, 0.1])
)
OMP = ["--method", "omp", "--option", "num_atoms=1", "--option", "grid_size=10"]


def stacked_fields(num_chains, num_senders, num_pilots, num_blocks=30):
    rng = np.random.default_rng(0)
    ports = np.array([rng.choice(12, num_chains, replace=False) for _ in range(num_blocks)])
    senders = np.array([rng.choice(12, num_senders, replace=False) for _ in range(num_blocks)])
    pilots = np.fft.fft(np.eye(num_pilots))[:num_senders]
    received = CHANNEL[ports[:, :, None], senders[:, None]] @ pilots
    return {
        "ports": ports,
        "transmit_ports": senders,
        "pilots": pilots,
        "received_pilots": received,
    }


def assert_blocks_hold(blocks, fields):
    for name in ("ports", "transmit_ports", "received_pilots"):
        np.testing.assert_array_equal([getattr(block, name) for block in blocks], fields[name])


@pytest.mark.parametrize(
    "sizes", [(1, 1, 1), (1, 1, 3), (3, 1, 1), (1, 2, 2), (2, 2, 2), (3, 2, 4)]
)
def test_blocks_are_read_in_the_layouts_of_numpy_and_matlab(tmp_path, sizes):
    fields = stacked_fields(*sizes)
    np.savez(tmp_path / "first.npz", **fields)
    assert_blocks_hold(read_blocks(tmp_path / "first.npz"), fields)

    last = {name: np.moveaxis(values, 0, -1) for name, values in fields.items()}
    last |= {name: last[name] + 1 for name in ("ports", "transmit_ports")}
    scipy.io.savemat(tmp_path / "last.mat", last | {"pilots": fields["pilots"]})
    assert_blocks_hold(read_blocks(tmp_path / "last.mat", first_port=1), fields)

    block = Block(
        **{name: values if name == "pilots" else values[0] for name, values in fields.items()}
    )
    np.savez(tmp_path / "one.npz", **{k: v for k, v in vars(block).items() if v is not None})
    assert_blocks_hold(read_blocks(tmp_path / "one.npz"), {k: v[:1] for k, v in fields.items()})


@pytest.mark.parametrize("num_pilots", [1, 3])
def test_pairs_may_be_flat_lists(tmp_path, num_pilots):
    fields = stacked_fields(1, 1, num_pilots)
    flat = {name: values.squeeze() for name, values in fields.items()}
    np.savez(tmp_path / "flat.npz", **flat)
    assert_blocks_hold(read_blocks(tmp_path / "flat.npz"), fields)
    scipy.io.savemat(tmp_path / "flat.mat", flat)
    assert_blocks_hold(read_blocks(tmp_path / "flat.mat", first_port=0), fields)


@pytest.mark.parametrize(
    ("stored", "flags", "sign"),
    [
        ({}, ["--transmit-grid", "4", "3"], 1),
        ({"transmit_positions": TRANSMITTER.positions}, ["--opposite-sign"], -1),
    ],
)
def test_the_command_prints_and_saves_the_departures(tmp_path, capsys, stored, flags, sign):
    np.savez(tmp_path / "in.npz", **stacked_fields(1, 1, 1), **stored)
    files = [str(tmp_path / "in.npz"), "-o", str(tmp_path / "out.npz")]
    assert main(["channel", *files, "--num-ports", "12", *flags, *OMP]) == 0
    elevation = sign * np.degrees(np.arcsin(0.1))
    arrival = sign * np.degrees(np.arcsin(0.3))
    assert f"at elevation {elevation:.3f}°, arrives at {arrival:.3f}°" in capsys.readouterr().out
    saved = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(saved["channel"], CHANNEL)
    np.testing.assert_allclose(saved["departure_elevations_deg"], [elevation])
    np.testing.assert_array_equal(saved["transmit_positions"], TRANSMITTER.positions)


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({}, [], "their array is unknown"),
        ({}, ["--transmit-num-ports", "5"], "is out of range"),
        ({}, ["--transmit-grid", "4", "3", "--transmit-num-ports", "5"], "there are 12 positions"),
        ({}, ["--transmit-spacing", "1", "--transmit-positions", "0", "1"], "not both"),
        ({}, ["--transmit-num-ports", "12", "--carrier", "3e8", "--spacing", "1"], "at both ends"),
        ({"transmit_ports": None}, ["--transmit-spacing", "1"], "--transmit-spacing has no effect"),
        ({"transmit_ports": np.arange(7)}, [], "a port for each row of pilots"),
        ({"received_pilots": None, "received": np.ones((2, 3, 4))}, [], "cannot have two ends"),
        ({"transmit_ports": None}, ["--method", "sbl", "--doppler", "7"], "--doppler must be"),
    ],
)
def test_the_command_names_what_is_amiss(tmp_path, capsys, changes, flags, message):
    fields = stacked_fields(2, 1, 1) | changes
    np.savez(tmp_path / "in.npz", **{k: v for k, v in fields.items() if v is not None})
    files = [str(tmp_path / "in.npz"), "-o", str(tmp_path / "out.npz")]
    assert main(["channel", *files, "--num-ports", "12", "--method", "omp", *flags]) == 1
    assert message in capsys.readouterr().err
