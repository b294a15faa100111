"""`sweep-nomp` with antennas that move at both ends, on frames that are made by hand."""

import pickle
import warnings

import numpy as np
import pytest

from flexlib import Block, LinearArray, PlanarArray, estimate_channel

LINE = LinearArray(0.25 * np.arange(17))
PLANE = PlanarArray(0.4 * np.indices((6, 6)).reshape(2, -1).T)
ARRIVALS = np.array([[-0.6, 0.1], [0.05, -0.5], [0.55, 0.4]])
DEPARTURES = np.array([[0.6, -0.3], [-0.5, -0.4], [0.1, 0.6]])
PAIRED = np.diag([0.7, 0.5j, -0.5])
FULL = np.exp(1j * np.arange(9).reshape(3, 3) ** 2) / 3
NOISE = 0.01


def channel_of(matrix, receive, transmit):
    """Return the field-response channel between two sets of coordinates."""
    arriving = np.exp(2j * np.pi * receive @ ARRIVALS[:, : receive.shape[1]].T)
    departing = np.exp(2j * np.pi * transmit @ DEPARTURES[:, : transmit.shape[1]].T)
    return arriving @ matrix @ departing.T


def blocks_of(channel, pairs, num_pilots=1, trials=(), noise=NOISE):
    rng = np.random.default_rng(0)
    shape = (len(pairs), *trials, 1, num_pilots, 2)
    errors = rng.normal(size=shape) @ [1, 1j] * np.sqrt(noise / 2)
    pilots = np.ones((1, num_pilots))
    return [
        Block(ports=[p], transmit_ports=[q], pilots=pilots, received_pilots=channel[p, q] + error)
        for (p, q), error in zip(pairs, errors, strict=True)
    ]


def random_pairs(channel, count):
    return np.random.default_rng(1).permutation(np.argwhere(np.ones(channel.shape)))[:count]


def estimate(blocks, array=LINE, transmit_array=LINE, **options):
    """Return the estimate, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        csi = estimate_channel(
            blocks, array, "sweep-nomp", transmit_array=transmit_array, **options
        )
    return csi, " ".join(str(warning.message) for warning in caught)


def nmse(estimated, channel):
    return np.mean(np.abs(estimated - channel) ** 2) / np.mean(np.abs(channel) ** 2)


@pytest.mark.parametrize("ends", [(LINE, LINE), (LINE, PLANE), (PLANE, LINE), (PLANE, PLANE)])
@pytest.mark.parametrize("matrix", [PAIRED, FULL])
def test_it_finds_the_paths_and_errs_by_their_degrees_of_freedom(ends, matrix):
    channel = channel_of(matrix, ends[0].coordinates, ends[1].coordinates)
    pairs = random_pairs(channel, 100)
    csi, warned = estimate(blocks_of(channel, pairs, trials=(6,)), *ends)
    assert not warned
    assert np.median(np.count_nonzero(csi.gains, axis=1)) == np.count_nonzero(matrix)
    for angles in csi.angles_deg[0], csi.departure_angles_deg[0]:
        assert len(np.unique(angles[np.isfinite(angles)])) == 3
    dof = np.count_nonzero(matrix) + 3 * (ends[0].dimensions + ends[1].dimensions) / 2
    errors = (np.abs(csi.channel - channel) ** 2).mean(axis=0)
    assert errors[*pairs.T].mean() == pytest.approx(dof * NOISE / 100, rel=0.4)
    assert csi.port_variances[:, *pairs.T].mean() == pytest.approx(dof * NOISE / 100, rel=0.2)
    assert nmse(csi.channel, channel) == pytest.approx(csi.expected_nmse.mean(), rel=0.4)
    assert csi.noise_variance.mean() == pytest.approx(NOISE, rel=0.15)


def test_it_is_read_between_the_ports_on_the_scale_of_the_samples():
    channel = 1e6 * channel_of(FULL, LINE.coordinates, PLANE.coordinates)
    blocks = blocks_of(channel, random_pairs(channel, 80), 2, noise=1e12 * NOISE)
    csi = pickle.loads(pickle.dumps(estimate(blocks, LINE, PLANE)[0]))
    mean, variance = csi.moments_at(positions=LINE.positions)
    np.testing.assert_allclose(mean, csi.channel)
    np.testing.assert_allclose(variance, csi.port_variances)
    assert csi.noise_variance == pytest.approx(1e12 * NOISE, rel=0.3)
    receive, transmit = LINE.coordinates + 0.1, PLANE.coordinates[:5] + 0.2
    between = csi.at(positions=receive[:, 0], transmit_positions=transmit)
    assert nmse(between, 1e6 * channel_of(FULL, receive, transmit)) < 3e-3
    assert csi.variances_at(positions=[1e4]) == pytest.approx(1e12, rel=0.3)


def test_a_frame_without_noise_is_fitted_exactly():
    channel = channel_of(FULL, LINE.coordinates, LINE.coordinates)
    csi, _ = estimate(blocks_of(channel, random_pairs(channel, 60), noise=0))
    assert len(csi.gains) == 9
    assert nmse(csi.channel, channel) < 1e-9


def test_sweeps_of_one_end_at_a_time_leave_the_pairing_open():
    pairs = [(port, 8) for port in range(17)] + [(8, port) for port in range(17)]
    channel = channel_of(FULL, LINE.coordinates, LINE.coordinates)
    csi, warned = estimate(blocks_of(channel, pairs, 4))
    assert "which arrival goes with which departure" in warned
    assert csi.expected_nmse > nmse(csi.channel, channel) / 4 > 0.02
    one_path = channel_of(np.diag([1, 0, 0]), LINE.coordinates, LINE.coordinates)
    assert not estimate(blocks_of(one_path, pairs, 4))[1]


def test_paired_paths_are_matched_by_their_gains_on_such_sweeps():
    pairs = [(port, 14) for port in range(36)] + [(14, port) for port in range(36)]
    channel = channel_of(PAIRED, PLANE.coordinates, PLANE.coordinates)
    csi, _ = estimate(blocks_of(channel, pairs, trials=(3,)), PLANE, PLANE)
    assert nmse(csi.channel, channel) < 0.01


def test_a_checkerboard_of_pairs_has_aliases_that_neither_end_has():
    line = LinearArray(0.5 * np.arange(10))
    channel = channel_of(np.diag([1, 0, 0]), line.coordinates, line.coordinates)
    pairs = np.argwhere(np.indices((10, 10)).sum(axis=0) % 2)
    csi, warned = estimate(blocks_of(channel, pairs), line, line)
    assert "other directions fit" in warned
    assert csi.expected_nmse == pytest.approx(nmse(csi.channel, channel), rel=0.2)


def test_ends_that_move_in_step_do_not_show_either_direction():
    channel = channel_of(np.diag([1, 0, 0]), LINE.coordinates, LINE.coordinates)
    csi, warned = estimate(blocks_of(channel, [(port, port) for port in range(17)]))
    assert "undetermined-pairs" in warned
    assert csi.expected_nmse > 0.3


def test_paths_beyond_the_limit_are_in_the_forecast():
    channel = channel_of(PAIRED, LINE.coordinates, LINE.coordinates)
    csi, warned = estimate(blocks_of(channel, random_pairs(channel, 80)), max_paths=2)
    assert len(csi.gains) == 2
    assert "more paths than `max_paths`" in warned
    assert csi.expected_nmse == pytest.approx(nmse(csi.channel, channel), rel=0.4)


def test_paths_that_use_up_the_pairs_get_a_warning():
    channel = channel_of(PAIRED, LINE.coordinates, LINE.coordinates)
    assert "too-few-ports" in estimate(blocks_of(channel, random_pairs(channel, 6), 3))[1]


def test_a_channel_that_is_no_few_paths_gets_a_warning():
    channel = np.random.default_rng(2).normal(size=(17, 17, 2)) @ [1, 1j]
    csi, warned = estimate(blocks_of(channel, random_pairs(channel, 120), 2))
    assert "too-few-ports" in warned
    assert csi.expected_nmse > nmse(csi.channel, channel) / 4


@pytest.mark.parametrize(
    ("array", "pairs", "message"),
    [
        (LINE, [(port, 0) for port in range(9)], "`transmit_ports` cannot tell"),
        (LINE, [(0, 0), (1, 1)], "visit at least 3"),
        (PlanarArray(10 * PLANE.positions), [(k, 7 * k % 36) for k in range(36)], "the limit is"),
    ],
)
def test_plans_that_cannot_be_searched_are_refused(array, pairs, message):
    if array is not LINE:
        array = PlanarArray(array.positions + np.random.default_rng(3).uniform(size=(36, 2)))
    with pytest.raises(ValueError, match=message):
        estimate(blocks_of(np.ones((36, 36)), pairs), array, array)
