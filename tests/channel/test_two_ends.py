"""Links whose antennas move at both ends: blocks, least squares, refusals and the baselines."""

import pickle

import numpy as np
import pytest

from flexlib import Block, LinearArray, ModelWarning, PlanarArray, SpatialArray, estimate_channel
from flexlib.arrays.geometry import directions_of
from flexlib.arrays.steering import steer
from flexlib.channel.methods import run_method
from flexlib.channel.pairs import PairObservations
from flexlib.channel.pilot_based.joint_omp import JointDictionary
from flexlib.frame.blocks import as_batch
from flexlib.support.method import Method

LINE = LinearArray.uniform(17, 0.25)
PLANE = PlanarArray.uniform(9, 9, 0.4)
ENDS = {"array": PLANE, "transmit_array": LINE}
# These lie on the default grid of strcs.
ARRIVALS = np.array([[0.315, -0.425], [-0.555, 0.135]])
DEPARTURES = np.array([[-0.635], [0.075], [0.525]])
RESPONSE = np.array([[1, 0.5j, -0.6], [0.4, -0.8, 0.7j]])


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def truth(coordinates=PLANE.coordinates, transmit_coordinates=LINE.coordinates):
    return steer(coordinates, ARRIVALS) @ RESPONSE @ steer(transmit_coordinates, DEPARTURES).T


def block_of(channel, ports, transmit_ports, rng, deviation=0.0, num_pilots=None):
    num_senders = len(transmit_ports)
    pilots = np.fft.fft(np.eye(num_pilots or num_senders))[:num_senders]
    received = channel[..., ports, :][..., transmit_ports] @ pilots
    received = received + deviation * noise(rng, *received.shape)
    return Block(
        ports=ports, transmit_ports=transmit_ports, pilots=pilots, received_pilots=received
    )


def random_pairs(channel, count, rng, deviation=0.0):
    pairs = rng.integers(channel.shape[-2:], size=(count, 2))
    return [block_of(channel, [r], [t], rng, deviation) for r, t in pairs]


def sweeps(channel, rng, deviation=0.0, still=(0,)):
    blocks = [block_of(channel, list(still), [t], rng, deviation) for t in range(len(LINE))]
    return blocks + [block_of(channel, [r], list(still), rng, deviation) for r in range(len(PLANE))]


def nmse_db(estimate, channel):
    return 20 * np.log10(np.linalg.norm(estimate - channel) / np.linalg.norm(channel))


def test_pairs_match_one_least_squares_fit_of_all_samples():
    rng = np.random.default_rng(0)
    channel = 1e3 * noise(rng, 2, 3, 4)
    plan = [([0, 2], [1], 3), ([2], [3, 1], 2), ([1, 2, 0], [1, 0], 4), ([2], [1], 1)]
    blocks = [block_of(channel, r, t, rng, 50, num_pilots) for r, t, num_pilots in plan]
    pairs = PairObservations(blocks)

    rows = []
    for block in blocks:
        for port in block.ports:
            for symbols in block.pilots.T:
                rows.append(np.zeros((3, 4), dtype=complex))
                rows[-1][port, list(block.transmit_ports)] = symbols
    design = np.array(rows)[:, pairs.ports, pairs.transmit_ports]
    assert np.count_nonzero(design) == np.count_nonzero(rows)
    samples = np.hstack([block.received_pilots.reshape(2, -1) for block in blocks])
    values, energies, rank, _ = np.linalg.lstsq(design, samples.T)
    np.testing.assert_allclose(pairs.values * pairs.scale[:, None], values.T)
    np.testing.assert_allclose(pairs.precision, (np.abs(design) ** 2).sum(axis=0))
    np.testing.assert_allclose(pairs.spare.energy * pairs.scale**2, energies)
    assert pairs.spare.dof == len(design) - rank


def test_the_precision_of_correlated_pilots_is_that_of_least_squares():
    rng = np.random.default_rng(1)
    pilots = [[1, 1, 1], [1, 1, 0.2]]
    received = noise(rng, 4000, 1, 3)
    pairs = PairObservations(
        [Block(ports=[0], transmit_ports=[0, 1], pilots=pilots, received_pilots=received)]
    )
    variances = (pairs.values * pairs.scale[:, None]).var(axis=0)
    np.testing.assert_allclose(variances * pairs.precision, 1, rtol=0.06)


@pytest.mark.parametrize(
    ("transmit_ports", "pilots", "message"),
    [
        ([0, 1], [1, 1], "lists 2 ports and `pilots` has 1 rows"),
        ([1, 1], [[1, 1], [1, -1]], "in `transmit_ports`, port 1 is repeated"),
        ([0, 1], [[1, 1], [1, 1]], "rank 1 for 2 transmit ports"),
        ([[0], [1]], [1, 1], "one for each of the trials"),
    ],
)
def test_a_block_refuses_bad_transmit_ports(transmit_ports, pilots, message):
    with pytest.raises(ValueError, match=message):
        Block(ports=[0], transmit_ports=transmit_ports, pilots=pilots, received_pilots=[[1, 2]])


def test_links_that_cannot_be_estimated_are_refused():
    fields = {"ports": [0], "pilots": [1, 1], "received_pilots": [[1, 1]]}
    one_end = Block(**fields)
    two_ends = Block(**fields, transmit_ports=[3])
    wideband = Block(**fields, transmit_ports=[3], pilot_frequencies=[0, 1e5])
    long_line = LinearArray.uniform(3000)
    cases = [
        ("takes no `transmit_array`.*omp, strcs", {"method": "lmmse"}),
        ("takes no `transmit_array`", {"method": "soc-newton-music"}),
        ("must be the array that they index", {"transmit_array": None}),
        ("have no `transmit_ports`", {"blocks": one_end}),
        ("and others not", {"blocks": [one_end, two_ends]}),
        ("must be narrowband", {"blocks": wideband}),
        ("`array` is of the type SpatialArray", {"array": SpatialArray.circle(5, 1)}),
        ("`transmit_array` is of the type list", {"transmit_array": [0, 1, 2, 3]}),
        ("transmit port 3 is out of range", {"transmit_array": LinearArray.uniform(3)}),
        ("takes no `prior`", {"prior": estimate_channel(one_end, LINE, "omp")}),
        ("pairs that an estimate can hold", {"array": long_line, "transmit_array": long_line}),
        ("smaller `grid_size`", {"array": PLANE, "transmit_array": PLANE, "grid_size": 100}),
        ("is for two ends", {"blocks": one_end, "transmit_array": None, "grid_size": 8}),
        ("at both ends", {"blocks": one_end, "transmit_array": None, "method": "strcs"}),
    ]
    usual = {"blocks": two_ends, "array": LINE, "method": "omp", "transmit_array": LINE}
    for message, changes in cases:
        with pytest.raises(ValueError, match=message):
            estimate_channel(**usual | changes)
    with pytest.raises(ValueError, match="cannot be read at `transmit_positions`"):
        estimate_channel(one_end, LINE, "omp").at(transmit_positions=[0])


def test_a_function_gets_the_transmit_array_and_each_trials_own_ports():
    def marks_ports(blocks, array, *, transmit_array):
        channel = np.zeros((1, len(array), len(transmit_array)))
        channel[0, blocks[0].ports, blocks[0].transmit_ports] = 1
        return channel

    method = Method(name="mine", summary="", kind="channel", function=marks_ports)
    assert method.takes_two_ends
    assert not method.options
    block = Block(
        ports=[2], transmit_ports=[[5], [7]], pilots=[1], received_pilots=np.ones((2, 1, 1))
    )
    estimate = run_method(method, as_batch(block, LINE)[0], LINE, {"transmit_array": LINE})
    assert np.argwhere(estimate.channel).tolist() == [[0, 2, 5], [1, 2, 7]]
    assert estimate.transmit_array == LINE


def test_a_dead_chain_is_left_out_and_ports_on_a_line_are_named():
    rng = np.random.default_rng(2)
    blocks = [block_of(truth(), [0, 13, 50, 77], [t, t + 8], rng, 0.01) for t in range(8)]
    blocks[3].received_pilots[1] = 0
    with pytest.warns(ModelWarning, match=r"in block 3, chain\(s\) 1.*That was left out"):
        estimate_channel(blocks, method="omp", **ENDS)
    along_row = [block_of(truth().T, [r], [r % 9], rng) for r in range(17)]
    with pytest.warns(ModelWarning, match="at the transmitter.*ports-on-a-line"):
        estimate_channel(along_row, LINE, "omp", transmit_array=PLANE, num_atoms=2)


def test_the_joint_search_matches_a_table_of_all_atoms():
    rng = np.random.default_rng(3)
    pairs = PairObservations(random_pairs(truth()[None], 30, rng))
    dictionary = JointDictionary(pairs, PLANE, LINE, grid_size=6)
    receive = steer(PLANE.coordinates[pairs.ports], dictionary.receive.directions)
    transmit = steer(LINE.coordinates[pairs.transmit_ports], dictionary.transmit.directions)
    expected = np.einsum("na,nd,n->ad", receive.conj(), transmit.conj(), pairs.values[0])
    np.testing.assert_allclose(dictionary.correlations(pairs.values[0]), abs(expected), atol=1e-4)


def test_omp_recovers_paths_on_its_grid_and_stops_at_the_noise():
    rng = np.random.default_rng(4)
    arrivals = np.array([[0.25, -0.45], [-0.55, 0.15]])
    departures = np.array([[-0.65], [0.35]])
    gains = np.array([[3, 2j], [1j, 0]])
    channel = steer(PLANE.coordinates, arrivals) * gains[:, None]
    channel = channel @ steer(LINE.coordinates, departures).T
    blocks = random_pairs(channel, 80, rng, 0.01)
    csi = estimate_channel(blocks, method="omp", noise_variance=2e-4, grid_size=20, **ENDS)
    assert nmse_db(csi.channel, channel) < -55
    assert csi.users.tolist() == [[0, 0], [0, -1]]
    np.testing.assert_allclose(csi.gains[0], [2j, 3], atol=0.01)
    np.testing.assert_allclose(directions_of(csi.angles_deg, csi.elevations_deg)[0], arrivals[::-1])
    np.testing.assert_allclose(np.sin(np.radians(csi.departure_angles_deg[0])), [0.35, -0.65])
    assert csi.departure_elevations_deg is None


@pytest.mark.parametrize("still", [(0,), (0, 5, 16)])
def test_strcs_finds_the_response_matrix_and_is_read_anywhere(still):
    rng = np.random.default_rng(5)
    blocks = sweeps(truth(), rng, 0.02, still) + random_pairs(truth(), 8, rng, 0.02)
    csi = pickle.loads(pickle.dumps(estimate_channel(blocks, method="strcs", **ENDS)))
    assert len(csi.gains) == RESPONSE.size
    assert nmse_db(csi.channel, truth()) < -30
    departures = np.unique(np.sin(np.radians(csi.departure_angles_deg)))
    np.testing.assert_allclose(departures, DEPARTURES[:, 0])

    positions = rng.uniform(0, 3, (5, 2))
    transmit_positions = rng.uniform(0, 4, 7)
    between = csi.at(positions=positions, transmit_positions=transmit_positions)
    assert nmse_db(between, truth(positions, transmit_positions[:, None])) < -30
    np.testing.assert_allclose(csi.at(transmit_positions=LINE.positions), csi.channel)
    assert csi.at([0, 1e3], times=[0, 1, 2], transmit_positions=1.0).shape == (3, 2, 81, 1)
    with pytest.raises(ValueError, match="`transmit_positions` must be a flat list"):
        csi.at(transmit_positions=positions)


def test_strcs_warns_of_sweeps_alone_and_refuses_random_pairs():
    rng = np.random.default_rng(6)
    with pytest.warns(ModelWarning, match="which departure leads to which arrival"):
        estimate_channel(sweeps(truth(), rng, 0.02), method="strcs", **ENDS)
    with pytest.raises(ValueError, match="needs a sweep of the transmit end"):
        estimate_channel(random_pairs(truth(), 100, rng), method="strcs", **ENDS)
