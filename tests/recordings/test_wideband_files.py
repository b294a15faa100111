"""What `read_blocks` makes of wideband blocks, resource grids and measured CSI."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from recordings.wideband import INTEL, SPACING, error_db, grid, noise, packets, response, turn

from flexlib import Block, read_blocks
from flexlib.io.recordings.number_lists import read_list

F = SPACING * np.arange(-16, 16)
H = response(range(3), F)


def assert_same(read, written):
    assert len(read) == len(written)
    for one, other in zip(read, written, strict=True):
        assert vars(one).keys() == vars(other).keys()
        for name, values in vars(other).items():
            np.testing.assert_array_equal(getattr(one, name), values)


def mean_of(block):
    """Return the mean packet (K, M), at ascending frequencies."""
    at = block.pilot_frequencies
    return np.array([block.received_pilots[:, at == f].mean(axis=1) for f in np.unique(at)])


def read_csi(csi, **keywords):
    np.save("csi.npy", csi)
    return read_blocks("csi.npy", **{"subcarrier_spacing": SPACING} | keywords)[0]


@pytest.fixture
def grids(rng):
    return [grid(rng, [b, b + 3, b + 7], F) | {"times": np.arange(4) + 4 * b} for b in range(2)]


@pytest.fixture
def blocks(grids):
    return [Block.from_grid(**one, frequencies=F) for one in grids]


def test_a_block_is_saved_and_read_with_its_frequencies(blocks):
    np.savez("b.npz", **vars(blocks[0]))
    assert_same(read_blocks("b.npz"), blocks[:1])
    stacked = {name: np.stack([vars(b)[name] for b in blocks], -1) for name in vars(blocks[0])}
    scipy.io.savemat("b.mat", stacked | {"data_frequencies": blocks[0].data_frequencies})
    assert_same(read_blocks("b.mat"), blocks)


def test_a_lost_snapshot_takes_its_frequency_along(blocks):
    blocks[0].data[1, 5] = np.nan
    np.savez("b.npz", **vars(blocks[0]))
    with pytest.warns(UserWarning, match="1 data snapshots"):
        (read,) = read_blocks("b.npz")
    assert np.array_equal(read.data_frequencies, np.delete(blocks[0].data_frequencies, 5))


def test_frequencies_are_never_dropped_silently(blocks, grids):
    narrow = {name: vars(blocks[0])[name] for name in ("ports", "pilots", "received_pilots")}
    np.savez("b.npz", **narrow, frequencies=F[::2])
    with pytest.warns(UserWarning, match="frequencies, which is not used"):
        read_blocks("b.npz")
    np.savez("g.npz", **grids[0], frequencies=F)
    with pytest.raises(ValueError, match="listed already"):
        read_blocks("g.npz", subcarrier_spacing=15e3)
    np.savez("g.npz", **grids[0], freq_hz=F)
    with pytest.warns(UserWarning, match='`frequencies="freq_hz"`'):
        read_blocks("g.npz", subcarrier_spacing=15e3)
    assert_same(read_blocks("g.npz", frequencies="freq_hz"), blocks[:1])


@pytest.mark.parametrize("axis", [0, -1])
def test_grids_with_an_axis_of_blocks(grids, blocks, axis):
    stacked = {name: np.stack([one[name] for one in grids], axis) for name in grids[0]}
    np.savez("g.npz", **stacked)
    assert_same(read_blocks("g.npz", subcarrier_spacing=SPACING), blocks)
    scipy.io.savemat("g.mat", {"frame": stacked | {"frequencies": F + 5.2e9}})
    assert_same(read_blocks("g.mat", carrier=5.2e9), blocks)
    with pytest.raises(ValueError, match=r"`carrier=5\.19\d*e9`"):
        read_blocks("g.mat")


def test_a_grid_as_matlab_toolboxes_have_it(grids, blocks):
    turned = {"received": grids[0]["received"].T, "pilots": grids[0]["pilots"][0].T}
    scipy.io.savemat("g.mat", grids[0] | turned | {"subcarrier_spacing": SPACING})
    with pytest.raises(ValueError, match='`axes="subcarriers,symbols,antennas"`'):
        read_blocks("g.mat")
    assert_same(read_blocks("g.mat", axes="subcarriers, symbols, antennas"), blocks[:1])


def test_empty_subcarriers_of_a_grid_are_no_data(grids):
    grids[0]["received"][..., -1] = 0
    np.savez("g.npz", **grids[0], frequencies=F)
    with pytest.warns(UserWarning, match="4 elements"):
        assert read_blocks("g.npz")[0].data_frequencies.max() == F[-2]


@pytest.mark.parametrize("level", [0, 0.03, 1])
def test_aligned_packets_average_as_if_they_had_been_coherent(rng, level):
    block = read_csi(packets(rng, H, F, 100, level))
    assert block.pilots.shape == (1, 3200) and (block.pilots == 1).all()
    # The mean of 100 packets gains 20 dB, and the channel has 1.3 dB.
    assert error_db(mean_of(block), H) < (20 * np.log10(level) - 20 if level else -100)
    spread = block.received_pilots.reshape(3, 100, 32).std(axis=1).mean()
    assert spread == pytest.approx(level, rel=0.05, abs=1e-6)


def as_integers(csi):
    return np.round(2**12 * np.stack([csi.real, csi.imag], -1)).astype(np.int16)


@pytest.mark.parametrize(
    ("change", "keywords"),
    [
        (lambda csi: csi[..., None].astype(">c8"), {}),
        (lambda csi: csi.transpose(0, 2, 1), {"axes": "packet x antenna x subcarrier"}),
        (lambda csi: csi.transpose(0, 2, 1), {"ports": [0, 1, 2], "subcarriers": range(-16, 16)}),
        (lambda csi: np.fft.ifftshift(csi, axes=1), {"subcarrier_order": "fft"}),
        (lambda csi: csi[:, ::-1], {"frequencies": F[::-1], "subcarrier_spacing": None}),
        (as_integers, {}),
        (lambda csi: as_integers(csi).T, {"axes": "iq, antennas, subcarriers, packets"}),
    ],
)
def test_layouts_of_csi(rng, change, keywords):
    found = mean_of(read_csi(change(packets(rng, H, F)), **keywords))
    assert error_db(found * np.linalg.norm(H) / np.linalg.norm(found), H) < -42


def test_csi_in_a_struct_with_its_ports_and_uneven_subcarriers(rng):
    channel = response([0, 1, 4], SPACING * INTEL)
    csi = packets(rng, channel, SPACING * INTEL)
    log = {"csi": csi, "rssi": np.ones(20), "subcarriers": INTEL, "ports": [1, 2, 5]}
    scipy.io.savemat("log.mat", {"log": log})
    (block,) = read_blocks("log.mat", subcarrier_spacing=SPACING, first_port=1)
    assert block.ports == (0, 1, 4) and error_db(mean_of(block), channel) < -42
    with pytest.warns(UserWarning, match=r"`subcarriers` -28\.\.-2\.\.2"):
        read_csi(csi)


def test_transmit_antennas_are_users(rng):
    both = np.hstack([H, H[::-1]])
    csi = packets(rng, both, F).reshape(20, 32, 2, 3)
    block = read_csi(csi, axes="packets, subcarriers, tx, rx")
    sums = [(block.received_pilots * row).reshape(3, -1, 32).sum(axis=1) for row in block.pilots]
    assert error_db(np.vstack(sums).T / 20, both) < -42


def test_what_holds_no_csi_is_left_out(rng):
    csi = packets(rng, H, F)
    csi[:, :3], csi[:, 16], csi[:, 30:] = 0, np.nan, 8000 * noise(rng, 2, 1)
    csi[4], csi[7, 9, 1], csi[11, 3:16] = 0, np.nan, noise(rng, 13, 3)
    with pytest.warns(UserWarning) as caught:
        block = read_csi(np.insert(csi, 1, 0, axis=2))
    said = " ".join(str(one.message) for one in caught)
    assert "0 to 2, 16, 30 to 31" in said and "2 packet(s)" in said and "1 of 18" in said
    assert block.ports == (0, 2, 3) and block.pilots.size == 17 * 26 and len(caught) == 4
    used = np.r_[3:16, 17:30]
    np.testing.assert_allclose(abs(mean_of(block)), abs(H[used]), rtol=0.05, atol=0.03)


@pytest.mark.parametrize("guards", [0, 4])
def test_the_order_of_an_fft_is_noticed(rng, guards):
    csi = packets(rng, H, F)
    csi[:, :guards] = csi[:, 32 - guards :] = 0
    with pytest.warns(UserWarning) as caught:
        read_csi(np.fft.ifftshift(csi, axes=1))
    assert any('`subcarrier_order="fft"`' in str(one.message) for one in caught)


@pytest.mark.parametrize("phases", [np.linspace(0, 0.2, 20), np.arange(20) % 2 / 5])
def test_a_channel_that_moves_is_noticed(rng, phases):
    moving = np.array([response(range(3), F, gains=[1, 0.6 * turn(x)]) for x in phases])
    with pytest.warns(UserWarning, match="channel moved"):
        read_csi(packets(rng, moving, F))


def test_packets_in_which_a_chain_flipped_are_left_out(rng):
    channel = response(range(2), F, [25], [0], [1])
    csi = packets(rng, channel, F)
    csi[::3, :, 1] *= -1
    with pytest.warns(UserWarning, match="7 of 20 packets"):
        found = mean_of(read_csi(csi))
    np.testing.assert_allclose(found[:, 1] / found[:, 0], channel[0, 1], atol=0.05)


def test_noise_alone_does_not_pass_for_a_channel(rng):
    with pytest.warns(UserWarning, match="too noisy"):
        read_csi(noise(rng, 50, 32, 3))


@pytest.mark.parametrize(
    "text",
    [
        "index\n" + "\n".join(map(str, INTEL)),
        ", ".join(map(str, INTEL)),
        ",0\n" + "\n".join(f"{row},{index}" for row, index in enumerate(INTEL)),
    ],
    ids=["column", "row", "pandas"],
)
def test_lists_in_text_files(text):
    Path("list.csv").write_text(text, encoding="utf-16", newline="\r\n")
    assert read_list(Path("list.csv"), "subcarriers").tolist() == INTEL.tolist()
    Path("list.csv").write_text("Frequency (MHz)\n-1.5\n2\n")
    assert read_list(Path("list.csv"), "frequencies").tolist() == [-1.5e6, 2e6]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("csi.npy", "--subcarrier-spacing 312.5kHz"),
        ("turned.npy --subcarrier-spacing 1MHz", "--axes packets,antennas,subcarriers"),
        ("sizes.npy --subcarrier-spacing 1MHz", "real numbers"),
        ("csi.npy --subcarrier-spacing wide", "such as 312.5kHz"),
        ("csi.npy --subcarrier-spacing 1MHz --subcarriers -28..-1,1..28", "56 subcarriers"),
        ("csi.npy --subcarrier-spacing 1MHz --num-ports 40", "--ports"),
        ("csi.npy --subcarrier-spacing 1MHz --axes antenas,subcarriers", "mean 'antennas'"),
        ("csi.npy --subcarrier-spacing 1MHz --axes antennas,subcarriers", "names 2 axes"),
        ("grid.npz --num-ports 12", "frequencies are unknown"),
        *(
            (f"csi.npy --subcarrier-spacing 1MHz {flag}", f"{flag.split()[0]} has no effect")
            for flag in (
                *("--modulation qpsk", "--sources 2", "--remove-dc", "--block-gains true"),
                *("--block-axis last", "--first-port 1", "--in-wavelengths"),
                "--subcarrier-order fft --subcarriers 1..32",
            )
        ),
        *(
            (f"grid.npz --subcarrier-spacing 1MHz {flag}", f"{flag.split()[0]} has no effect")
            for flag in ("--ports 0 1 2", "--block-axis first")
        ),
        *(
            (f"block.npz {flag}", f"{flag.split()[0]} has no effect")
            for flag in ("--subcarrier-spacing 1MHz", "--axes antennas", "--subcarrier-order fft")
        ),
    ],
)
def test_refusals(run, rng, grids, blocks, arguments, cause):
    csi = packets(rng, H, F, 5)
    for name, values in {"csi": csi, "turned": csi.swapaxes(1, 2), "sizes": abs(csi)}.items():
        np.save(name, values)
    np.savez("grid.npz", **grids[0])
    np.savez("block.npz", **vars(blocks[0]))
    assert cause in run(f"channel {arguments}", ok=False).err
