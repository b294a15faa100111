"""Regular and irregular patterns of pilots, and the range of delays that each allows."""

import numpy as np
import pytest
from grids import FREQUENCIES, SPACING, Link, data_grid

from flexlib.channel.delay_window import survey_delays
from flexlib.channel.least_squares import SubcarrierSums

INDICES = np.arange(len(FREQUENCIES))
TONES = [5, 26, 47, 66]


def comb(step, num_symbols=4):
    pilots = data_grid(1, num_symbols)
    pilots[0, 0, ::step] = 1
    return pilots


def with_tones(pilots):
    pilots = pilots.copy()
    pilots[:, 1:, TONES] = 1
    return pilots


def cover_code(period, second):
    """Return two users' pilots on the subcarriers 0 and `second` of each `period`: ++ and +−."""
    pilots = data_grid(2, 4)
    pilots[:, 0, ::period] = 1
    pilots[:, 0, second::period] = [[1], [-1]]
    return pilots


def cyclic_shift(eighths):
    """Return two users' pilots, the second delayed by so many `eighths` of a symbol."""
    pilots = data_grid(2, 4)
    pilots[:, 0] = np.exp(2j * np.pi * np.outer([0, eighths / 8], INDICES))
    return pilots


def on_subcarriers(chosen):
    pilots = data_grid(1, 4)
    pilots[0, 0, chosen] = 1
    return pilots


def at_random(count):
    return on_subcarriers(np.random.default_rng(count).choice(INDICES, count, replace=False))


@pytest.mark.parametrize(
    ("pilots", "share_of_symbol"),
    [
        (comb(1), 1),
        (comb(5), 1 / 5),
        (cover_code(4, 2), 1 / 4),
        (cover_code(6, 1), 1 / 6),
        (cover_code(6, 1) * [[[1]], [[10]]], 1 / 6),
        (cyclic_shift(1), 1 / 8),
        (cyclic_shift(4), 1 / 2),
        (with_tones(comb(1, 200)), 1),
        (at_random(24), 1),
        (on_subcarriers((INDICES < 8) | (INDICES >= 64)), 1),
    ],
)
def test_the_range_ends_at_the_first_alias(rng, pilots, share_of_symbol):
    sums = SubcarrierSums.of_pilots([Link(rng, pilots).block(batch=True)])
    assert survey_delays(sums, FREQUENCIES).period * SPACING == pytest.approx(share_of_symbol)


@pytest.mark.parametrize("method", ["data-aided", "sbl", "lmmse", "sweep-nomp"])
@pytest.mark.parametrize(
    "pilots", [cover_code(6, 1), on_subcarriers(INDICES % 6 < 2), at_random(30)]
)
def test_uneven_patterns_give_the_channel_and_its_error(rng, method, pilots):
    error_db, forecast_db = Link(rng, pilots).score(method)
    assert error_db < -21
    assert forecast_db == pytest.approx(error_db, abs=6)


def test_a_wide_gap_in_the_middle_is_no_break_in_the_channel(rng):
    link = Link(rng, on_subcarriers((INDICES < 34) | (INDICES > 36)), 4, 40, [[2e-6, 2.1e-6, 2e-6]])
    assert link.score("lmmse")[0] < -40


def test_irregular_pilots_find_an_echo_beyond_their_mean_gap(rng):
    link = Link(rng, at_random(24), delays=[[0, 0.5e-6, 14e-6]])
    assert link.score("sbl")[0] < -20


@pytest.mark.parametrize("method", ["sbl", "lmmse"])
@pytest.mark.parametrize("step", [1, 4])
def test_tracking_tones_do_no_harm(method, step):
    pilots = comb(step, 100)
    without, tracked = (
        Link(np.random.default_rng(0), grid).score(method)[0]
        for grid in (pilots, with_tones(pilots))
    )
    assert tracked < without + 0.5
