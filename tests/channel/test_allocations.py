"""Grids on which each user has its own allocation."""

import numpy as np
import pytest
from signals import gaussian

import flexlib
from flexlib.support.modulation import alphabet

NUM_PORTS = 4
ARRAY = flexlib.LinearArray.uniform(NUM_PORTS)
FREQUENCIES = 30e3 * np.arange(-24, 24)


def two_allocations():
    """Return a slot in which user 1 has half the band, and also pilots under user 0's data."""
    pilots = np.full((2, 14, len(FREQUENCIES)), np.nan, dtype=complex)
    pilots[:, 2] = 0
    pilots[0, 2, 0::2] = 1
    pilots[1, 2, 1::2] = 1j
    pilots[1, 9, 1::2] = -1
    pilots[1, :, 24:] = 0
    return pilots


def transmit(pilots, modulations=("qpsk", "qpsk"), seed=0, snr_db=20):
    """Return the grid that three paths a user deliver, and their channel (K, N, U)."""
    rng = np.random.default_rng(seed)
    shape = (len(pilots), 3)
    over_band = np.exp(-2j * np.pi * FREQUENCIES[:, None, None] * rng.uniform(0, 1e-6, shape))
    over_ports = np.exp(
        1j * np.pi * np.arange(NUM_PORTS)[:, None, None] * rng.uniform(-1, 1, shape)
    )
    channel = np.einsum("up,kup,nup->knu", gaussian(rng, *shape), over_band, over_ports)
    channel /= np.sqrt(np.mean(np.abs(channel) ** 2, axis=(0, 1)))
    data = [rng.choice(alphabet(name), pilots.shape[1:]) for name in modulations]
    received = np.einsum("knu,usk->nsk", channel, np.where(np.isnan(pilots), data, pilots))
    return received + gaussian(rng, *received.shape) * 10 ** (-snr_db / 20), channel


def block_of(received, pilots):
    return flexlib.Block.from_grid(
        ports=range(NUM_PORTS),
        received=received,
        pilots=pilots,
        frequencies=FREQUENCIES,
        times=np.arange(pilots.shape[1]) - 6.5,
    )


def test_a_pilot_under_another_users_data_is_a_known_symbol_of_the_data():
    pilots = two_allocations()
    block = block_of(transmit(pilots)[0], pilots)
    assert set(block.pilot_times) == {2 - 6.5}
    assert np.isnan(block.known_symbols[0]).all()
    assert (block.known_symbols[1] == -1).sum() == 12
    assert (block.known_symbols[1, block.data_frequencies >= 0] == 0).all()


def test_a_block_whose_users_all_send_data_alike_has_no_known_symbols():
    pilots = two_allocations()[:1]
    assert "known_symbols" not in vars(block_of(transmit(pilots, ["qpsk"])[0], pilots))


def test_known_symbols_survive_a_file(tmp_path):
    pilots = two_allocations()
    block = block_of(transmit(pilots)[0], pilots)
    np.savez(tmp_path / "block.npz", **vars(block))
    (loaded,) = flexlib.read_blocks(tmp_path / "block.npz")
    np.testing.assert_equal(vars(loaded), vars(block))


@pytest.mark.parametrize("method", ["sbl", "lmmse", "sweep-nomp", "ls-sweep"])
def test_pilot_methods_ignore_pilots_under_data(method):
    pilots = two_allocations()
    received, _ = transmit(pilots)
    without = np.where(pilots == -1, np.nan, pilots)
    with pytest.warns(flexlib.ModelWarning):
        found, expected = [
            flexlib.estimate_channel(block_of(received, grid), ARRAY, method).channel
            for grid in (pilots, without)
        ]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"known_symbols": np.full((2, 4), np.nan)}, "must have the shape"),
        ({"known_symbols": [[np.nan, 0, 1], [0, 1, np.nan]]}, "no NaN in column 1"),
        ({"known_symbols": [[np.nan] * 3, [0, np.inf, 1]]}, "infinite"),
        ({"known_symbols": np.full((2, 3), np.nan), "data": None}, "has no data"),
    ],
)
def test_bad_known_symbols_are_refused(change, message):
    fields = {"pilots": np.eye(2), "received_pilots": np.eye(2), "data": np.ones((2, 3))}
    with pytest.raises(ValueError, match=message):
        flexlib.Block(ports=[0, 1], **fields | change)
