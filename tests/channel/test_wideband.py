"""OFDM: the channel over all ports and all subcarriers, on frames made without the simulator."""

import numpy as np
import pytest
from signals import QPSK, gaussian

from flexlib import Block, LinearArray, ModelWarning, PlanarArray, estimate_channel, port_plan
from flexlib.arrays.response import EFFECTS, Response
from flexlib.arrays.subcarriers import Subcarriers, delay_waves
from flexlib.fitting.delay_modes import DelayModes
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.selection import diffuse_field
from flexlib.fitting.visited import VisitedPorts

LINE, FREQUENCIES = LinearArray.uniform(16), 30e3 * np.arange(-24, 24)
ANGLES, DELAYS = np.array([[-40, 10], [25, -5]]), np.array([[-3e-7, 9e-7], [2e-7, 1.4e-6]])
GAINS = np.array([[1, 0.6j], [0.8, -0.5]])
METHODS = ["data-aided", "sbl", "lmmse", "sweep-nomp", "ls-sweep"]


def truth(frequencies=FREQUENCIES, array=LINE, delays=DELAYS):
    turns = np.exp(-2j * np.pi * frequencies[:, None, None] * delays)
    return np.einsum("unp,up,fup->fnu", array.steering(ANGLES), GAINS, turns)


def combs(grid, block):
    grid[:, 2, 0::4], grid[:, 2, 1::4] = [[1], [0]], [[0], [1j]]


def staggered(grid, block):
    grid[:, 2, block % 2 :: 4], grid[:, 2, 2 + block % 2 :: 4] = [[1], [0]], [[0], [1]]


def whole_symbols(grid, block):
    grid[:, 2], grid[:, 3] = [[1], [1]], [[1], [-1]]


def cover_codes(grid, block):
    grid[:, 2, 0::4], grid[:, 2, 2::4] = [[1], [1]], [[1], [-1]]


def guards(grid, block):
    whole_symbols(grid, block)
    grid[:, :, [0, 1, 2, 24, 46, 47]] = 0


def frame(rng, pattern=combs, frequencies=FREQUENCIES, array=LINE, noise=0.1, radio=None, **keys):
    channel, blocks = truth(frequencies, array, **keys), []
    for index, ports in enumerate(port_plan(array, 4, "shuffled")):
        grid, times = (
            np.full((2, 6, len(frequencies)), np.nan, complex),
            6 * index + np.arange(-12, -6),
        )
        pattern(grid, index)
        sent = np.where(np.isnan(grid), rng.choice(QPSK, grid.shape), grid)
        y = np.einsum("kmu,usk->msk", channel[:, ports], sent)
        y = (radio(y, index, times) if radio else y) + noise * gaussian(rng, *y.shape)
        blocks.append(
            Block.from_grid(
                ports=ports, received=y, pilots=grid, frequencies=frequencies, times=times
            )
        )
    return blocks


def error_db(found, wanted):
    return 10 * np.log10((abs(found - wanted) ** 2).sum() / (abs(wanted) ** 2).sum())


@pytest.mark.parametrize("pattern", [combs, staggered, whole_symbols, cover_codes, guards])
@pytest.mark.parametrize(
    ("method", "limit_db"), [("data-aided", -47), ("sweep-nomp", -33), ("sbl", -27), ("lmmse", -22)]
)
def test_any_pilot_pattern(rng, pattern, method, limit_db):
    found = estimate_channel(frame(rng, pattern), LINE, method)
    used = FREQUENCIES[3:-2]
    assert (error := error_db(found.at(used), truth(used))) < limit_db
    assert 10 * np.log10(found.expected_nmse) == pytest.approx(error, abs=4)
    assert found.noise_variance == pytest.approx(0.01, rel=0.3)
    assert error_db(found.channel, truth(np.zeros(1))[0]) < limit_db + 2


@pytest.mark.parametrize("method", ["data-aided", "sweep-nomp"])
def test_paths_have_their_angles_delays_and_gains_on_uneven_frequencies(rng, method):
    frequencies = rng.permutation(FREQUENCIES + rng.uniform(-1e4, 1e4, 48))
    found = estimate_channel(frame(rng, whole_symbols, frequencies, noise=0.01), LINE, method)
    order = ANGLES.ravel().argsort()
    np.testing.assert_allclose(found.angles_deg, ANGLES.ravel()[order], atol=0.02)
    np.testing.assert_allclose(found.delays, DELAYS.ravel()[order], atol=1e-9)
    np.testing.assert_allclose(found.gains, GAINS.ravel()[order], atol=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_plane_and_noise_free_pilots(rng, method):
    plane = PlanarArray.uniform(4, 4)
    found = estimate_channel(frame(rng, whole_symbols, array=plane, noise=0), plane, method)
    assert error_db(found.at(FREQUENCIES), truth(array=plane)) < -70


def test_ls_sweep_draws_straight_lines_between_the_pilots(rng):
    found = estimate_channel(frame(rng, noise=1e-9), LINE, "ls-sweep")
    wanted = np.interp(FREQUENCIES, FREQUENCIES[1::4], truth()[1::4, 5, 1])
    np.testing.assert_allclose(found.at(FREQUENCIES)[:, 5, 1], wanted, atol=1e-6)
    real = error_db(found.at(FREQUENCIES), truth())
    assert 10 * np.log10(found.expected_nmse) == pytest.approx(real, abs=3)
    with pytest.raises(ValueError, match="on each subcarrier alone"):
        estimate_channel(frame(rng, cover_codes), LINE, "ls-sweep")


def test_offsets_chains_and_each_packets_phase_and_timing(rng):
    chains, timings = np.exp([0.2j, -0.3j, 0.1, 0.1j - 0.1]), np.array([3, -2, -4, 3]) * 1e-7
    phases = np.exp([0, 2j, -2.5j, 0.5j])

    def radio(y, block, times):
        turns = np.exp(2j * np.pi * (0.01 * times[:, None] - FREQUENCIES * timings[block]))
        return y * chains[:, None, None] * phases[block] * turns

    found = estimate_channel(frame(rng, radio=radio), LINE, "data-aided")
    np.testing.assert_allclose(found.block_delays, timings[:, None] * [1, 1], atol=3e-9)
    np.testing.assert_allclose(found.frequency_offsets, 0.01, atol=5e-4)
    np.testing.assert_allclose(found.chain_gains, chains / chains.mean(), atol=0.01)
    channel = found.at(FREQUENCIES)
    assert error_db(channel * np.vdot(channel, truth()) / np.vdot(channel, channel), truth()) < -43


def test_trials_have_delays_of_their_own(rng):
    pairs = zip(frame(rng), frame(rng, delays=DELAYS - 2e-6), strict=True)
    blocks = [
        Block(
            **vars(a) | {k: np.stack([vars(a)[k], vars(b)[k]]) for k in ("data", "received_pilots")}
        )
        for a, b in pairs
    ]
    found = estimate_channel(blocks, LINE, "data-aided")
    wanted = np.stack([truth(), truth(delays=DELAYS - 2e-6)])
    assert found.at(FREQUENCIES).shape == wanted.shape
    assert error_db(found.at(FREQUENCIES), wanted) < -48
    known = np.array([1, 2j])[:, None, None] * np.ones((4, 2))
    told = estimate_channel(blocks, LINE, "data-aided", block_gains=known)
    assert error_db(told.at(FREQUENCIES)[1], wanted[1] / 2j) < -48


def test_many_subcarriers_get_a_narrow_window(rng):
    frequencies = 30e3 * np.arange(-400, 400)
    found = estimate_channel(frame(rng, frequencies=frequencies), LINE, "sbl")
    assert np.ptp(found.response.window) < 4e-6
    assert error_db(found.at(frequencies), truth(frequencies)) < -36


def test_delays_that_fill_the_pilots_range_are_warned_of(rng):
    pilots = np.full((1, 2, 48), np.nan)
    pilots[0, 0, ::4] = 1
    sent = np.where(np.isnan(pilots), rng.choice(QPSK, pilots.shape), pilots)
    y = gaussian(rng, 16, 1, 48) * sent
    block = Block.from_grid(ports=range(16), received=y, pilots=pilots, frequencies=FREQUENCIES)
    with pytest.warns(ModelWarning, match="may alias"):
        estimate_channel(block, LINE, "sbl")


def test_a_late_channel_that_passes_for_an_early_one_is_warned_of(rng):
    with pytest.warns(ModelWarning, match=r"cannot tell that from 5\.\d*e-06 s"):
        estimate_channel(frame(rng, delays=DELAYS + 5e-6), LINE, "data-aided")


def test_parts_of_the_band_that_nothing_shows_are_warned_of(rng):
    def halves(grid, block):
        grid[:, 2, :24], grid[:, 2, 24:] = [[1], [0]], [[0], [1]]

    with pytest.warns(ModelWarning, match="no pilots near"):
        estimate_channel(frame(rng, halves), LINE, "sbl")
    with pytest.warns(ModelWarning, match="do not reach frequency 0"):
        found = estimate_channel(frame(rng, frequencies=FREQUENCIES + 5e6), LINE, "sbl")
    assert error_db(found.at(FREQUENCIES + 5e6), truth(FREQUENCIES + 5e6)) < -27
    with pytest.warns(ModelWarning, match="means nothing at 7e"):
        found.at([7e6])


@pytest.mark.parametrize("method", ["soc-newton-music", "omp", "nearest-port"])
def test_the_other_methods_name_those_that_take_it(rng, method):
    with pytest.raises(ValueError, match="Use ls-sweep, sweep-nomp, data-aided, sbl, lmmse"):
        estimate_channel(frame(rng), LINE, method)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pilots": np.ones((1, 3, 5))}, "must have the shape"),
        ({"pilots": np.full((2, 4), np.nan)}, "holds no pilot"),
        ({"pilots": [np.ones((2, 4)), np.full((2, 4), np.nan)]}, "lies under another user"),
        ({"frequencies": [0, 1, 1, 2]}, "repeated value"),
        ({"frequencies": 2.4e9 + 1e5 * np.arange(4)}, "count from the carrier"),
        ({"times": [0, 0]}, "is repeated"),
        ({"times": [0]}, "one for each OFDM symbol"),
    ],
)
def test_a_bad_grid_is_refused(change, message):
    good = {"received": np.ones((1, 2, 4)), "pilots": np.ones((2, 4)), "frequencies": range(4)}
    with pytest.raises(ValueError, match=message):
        Block.from_grid(ports=[0], **good | change)


def test_too_many_taps_are_refused():
    frequencies = np.append(np.arange(8), 1e6)
    block = Block.from_grid(
        ports=[0, 1], received=np.ones((2, 1, 9)), pilots=np.ones((1, 9)), frequencies=frequencies
    )
    with pytest.raises(ValueError, match="a part of the band"):
        estimate_channel(block, LINE, "sbl")


def test_a_few_nodes_fix_any_delay_of_the_window(rng):
    grid = Subcarriers(np.delete(30e3 * np.arange(-200, 200), [7, 200]), np.array([-1e-6, 2e-6]), 0)
    delays = rng.uniform(*grid.window, 50)
    assert len(grid.nodes) < 60
    expanded = grid.expansion @ delay_waves(grid.nodes, delays)
    np.testing.assert_allclose(expanded, delay_waves(grid.frequencies, delays), atol=1e-5)


def test_a_delays_rate_is_its_derivative(rng):
    response = Response(rng.uniform(-4, 4, (5, 1)), rng.uniform(-9, 9, 5), EFFECTS, np.arange(3.0))
    paths = np.array([[0.4, 0.2, 0.03, 2e-3], [-0.7, -0.1, 0.01, -1e-3]])
    for index, step in enumerate(1e-7 * np.eye(4)):
        slope = (response(paths + step) - response(paths - step)) / 2e-7
        wanted = response.log_derivatives(paths)[..., index] * response(paths)
        np.testing.assert_allclose(slope, wanted, atol=1e-5)


@pytest.mark.parametrize("is_learned", [False, True])
def test_the_kronecker_posterior_is_the_dense_one(rng, is_learned):
    grid = Subcarriers(FREQUENCIES[8:40], np.array([0, 3e-6]), 30e3)
    profile = np.exp(-grid.delays / 1e-6)
    modes, ports = DelayModes(grid, profile / profile.sum()), np.array([0, 1, 3, 3, 6])
    visited = VisitedPorts(LinearArray.uniform(7, 0.3), np.unique(ports), (-90, 90), 1, modes)
    model = FieldModel(visited, ports, np.kron([0.5, 1, 1, 1, 1.5], grid.weights), {})
    values = model.response(np.array([[0.3, 5e-7], [-0.2, 1e-6]])).sum(axis=1)
    seen = Measurement(values[None], np.array([0.1]), 1e6)
    field = diffuse_field(model, seen) if is_learned else model.refine(model.empty(1), seen)
    field.white[:] = 0

    points = np.array(
        [[u, delay] for u in model.subspace.directions[:, 0] for delay in grid.delays]
    )
    powers, waves = np.kron(field.spectrum[0], field.profile[0]), model.response(points)
    inverse = np.linalg.inv(waves * powers @ waves.conj().T + np.diag(0.1 / model.weights))
    cross = model.response_at(visited.coordinates)(points) * powers @ waves.conj().T
    mean, variances = Posterior(model, field, seen).at_all_ports()
    np.testing.assert_allclose(mean[0], cross @ inverse @ values, atol=1e-6)
    exact = (powers.sum() - np.vecdot(cross, cross @ inverse).real).reshape(7, -1)
    np.testing.assert_allclose(
        variances[0, :: len(grid.targets)],
        exact @ grid.target_weights / len(grid.targets),
        rtol=0.1,
    )
