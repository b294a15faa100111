"""Scenarios with `transmit`: their channels, plans and frames."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from flexlib import Scenario, simulate
from flexlib.simulation.trials import TrialBatch

PLANE = {"grid": [5, 4], "spacing": 0.3}
LINE = {"num_ports": 6, "spacing": 0.4}
FULL = [[2, 1, 1], [1, 2, 1], [1, 1, 2]]


def link(receiver=PLANE, transmit=LINE, **keys):
    return Scenario(
        **({"num_chains": 1, "power_range": [1, 1]} | receiver | keys), transmit=transmit
    )


def phase(position, azimuth_deg, elevation_deg):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    x, y = np.append(position, 0)[:2]
    return np.exp(2j * np.pi * (x * np.cos(elevation) * np.sin(azimuth) + y * np.sin(elevation)))


def by_hand(trial, position, transmit_position):
    flat = np.zeros(len(trial.gains))
    elevations = flat if trial.elevations_deg is None else trial.elevations_deg
    departing = flat if trial.departure_elevations_deg is None else trial.departure_elevations_deg
    terms = trial.gains * phase(position, trial.angles_deg, elevations)
    return np.nansum(terms * phase(transmit_position, trial.departure_angles_deg, departing))


def plan_of(trial):
    return (
        np.array([block.ports for block in trial.blocks]),
        np.array([block.transmit_ports for block in trial.blocks]),
    )


@pytest.mark.parametrize("receiver", [PLANE, LINE])
@pytest.mark.parametrize("transmit", [PLANE, LINE])
def test_the_channel_is_the_sum_of_its_paths_at_and_off_the_ports(receiver, transmit):
    trial = simulate(link(receiver, transmit, path_variances=FULL), 10, num_trials=2)[1]
    positions, transmit_positions = trial.array.positions, trial.transmit_array.positions
    expected = [[by_hand(trial, r, t) for t in transmit_positions] for r in positions]
    np.testing.assert_allclose(trial.channel, expected, atol=1e-12)
    off = trial.at(positions=positions[:1] + 0.11, transmit_positions=transmit_positions[:2] - 0.7)
    assert off.shape == (1, 2)
    assert off[0, 1] == pytest.approx(
        by_hand(trial, positions[0] + 0.11, transmit_positions[1] - 0.7)
    )
    np.testing.assert_allclose(trial.at([0, 1], times=[0, 4, 9])[2, 1], trial.channel)


def test_gains_are_gaussian_with_their_variances_and_directions_are_shared():
    ranges = {"angle_range_deg": [-90, 90], "departure_angle_range_deg": [10, 20]}
    batch = simulate(link(LINE, path_variances=FULL, **ranges), 0, num_trials=2000)
    powers = abs(batch.gains) ** 2
    np.testing.assert_allclose(powers.mean(axis=0), np.ravel(FULL) / 12, rtol=0.1)
    np.testing.assert_allclose(powers.std(axis=0), np.ravel(FULL) / 12, rtol=0.15)
    assert batch.angles_deg.std() == pytest.approx(180 / 12**0.5, rel=0.03)
    assert 10 <= batch.departure_angles_deg.min() < batch.departure_angles_deg.max() <= 20
    arrivals = batch.angles_deg
    departures = batch.departure_angles_deg
    assert (arrivals == arrivals[:, np.repeat([0, 3, 6], 3)]).all()
    assert (departures == departures[:, np.tile([0, 1, 2], 3)]).all()
    assert np.diff(arrivals[:, ::3]).all() and np.diff(departures[:, :3]).all()


@pytest.mark.parametrize("ports", ["random", "even"])
def test_blocks_hold_the_symbols_through_their_pairs_in_noise_at_the_snr(ports):
    frame = {"num_chains": 3, "num_blocks": 7, "num_pilots": 17, "num_snapshots": 300}
    scenario = link(transmit=LINE | {"num_chains": 2}, paths_per_user=3, ports=ports, **frame)
    batch = simulate(scenario, 20, num_trials=12)
    pilot_noise, data_noise = [], []
    for trial in (batch[index] for index in range(12)):
        ends = np.cumsum([block.data.shape[1] for block in trial.blocks])
        for block, sent in zip(trial.blocks, np.hsplit(trial.symbols, ends[:-1]), strict=True):
            channel = trial.channel[np.ix_(block.ports, block.transmit_ports)]
            assert (abs(block.pilots).sum(axis=0) == 1).all()
            pilot_noise.append(block.received_pilots - channel @ block.pilots)
            data_noise.append(block.data - channel @ sent)
    assert np.hstack(pilot_noise).var() == pytest.approx(0.01, rel=0.15)
    assert np.hstack(data_noise).var() == pytest.approx(0.01, rel=0.05)
    assert isinstance(batch.blocks[0].transmit_ports, tuple) == (ports == "even")

    alone = TrialBatch(scenario, 0, [5], with_data=False).observe(20)[0]
    assert alone.blocks[3].transmit_ports == batch[5].blocks[3].transmit_ports
    np.testing.assert_allclose(alone.blocks[3].received_pilots, batch[5].blocks[3].received_pilots)


@pytest.mark.parametrize("ports", ["random", "even"])
def test_pairs_do_not_repeat_with_each_round_of_the_ports(ports):
    trial = simulate(link(transmit=PLANE, ports=ports, num_blocks=60), 0)[0]
    pairs = np.hstack(plan_of(trial))
    assert len(np.unique(pairs, axis=0)) > 50
    assert (np.bincount(pairs[:, 0]) == 3).all()


def test_edges_moves_one_end_at_a_time_and_adds_five_pairs():
    square = {"grid": [5, 5]}
    ports, transmit_ports = plan_of(simulate(link(square, square, ports="edges"), 0)[0])
    edge = {port for port in range(25) if {port % 5, port // 5} & {0, 4}}
    assert len(ports) == 16 + 16 + 5
    assert set(transmit_ports[:16, 0]) == set(ports[16:32, 0]) == edge
    assert set(ports[:16, 0]) == set(transmit_ports[16:32, 0]) == {12}
    assert link(square, square, ports="edges", num_blocks=21).port_plan[:8] == ((12,),) * 8


def test_corners_sweeps_a_quarter_while_the_other_end_rests_on_its_corners():
    square = {"grid": [8, 8], "num_chains": 4}
    ports, transmit_ports = plan_of(simulate(link(square, square, ports="corners"), 0)[0])
    quarter = [8 * row + column for row in range(4) for column in range(4)]
    assert transmit_ports[:4].ravel().tolist() == ports[4:].ravel().tolist() == quarter
    assert ports[:4].tolist() == transmit_ports[4:].tolist() == [[0, 7, 56, 63]] * 4


def test_a_path_table_gives_departures_and_the_drawn_power(tmp_path):
    table = tmp_path / "paths.csv"
    rows = ["a,10,-20,5,1,0", "a,12,-24,8,0,2", "b,-50,0,60,3,1"]
    header = "user,angle_deg,departure_angle_deg,departure_elevation_deg,gain_re,gain_im"
    table.write_text("\n".join([header, *rows]))
    batch = simulate(link(LINE, PLANE, path_table=table), 0, num_trials=8)
    np.testing.assert_allclose((abs(batch.channel) ** 2).mean(axis=(1, 2)), 1)
    assert set(batch.departure_angles_deg[:, 0]) == {-20, 0}
    for trial in (batch[index] for index in range(8)):
        expected = by_hand(trial, trial.array.positions[2], trial.transmit_array.positions[7])
        assert trial.channel[2, 7] == pytest.approx(expected)
    table.write_text("user,angle_deg,gain_re,gain_im\na,0,1,0\n")
    with pytest.raises(ValueError, match="one column 'departure_angle_deg'"):
        link(LINE, path_table=table)


def test_a_scenario_with_two_ends_can_be_copied():
    scenario = link(path_variances=FULL)
    copies = [
        Scenario(**scenario.keywords()),
        replace(scenario),
        pickle.loads(pickle.dumps(scenario)),
    ]
    assert {scenario, *copies} == {scenario}
    assert scenario != link(transmit=PLANE, path_variances=FULL)
    assert "transmit" not in Scenario().keywords()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transmit": 4}, "must be a mapping"),
        ({"transmit": {"gird": [2, 2]}}, "transmit: .*grid"),
        ({"transmit": {"positions": [[0, 0, 1]]}}, "line or a plane"),
        ({"transmit": {"num_ports": 2, "num_chains": 3}}, "transmit: "),
        ({"receiver": {"circle": 1}}, "not in space"),
        ({"num_users": 2}, "single transmitter"),
        ({"num_subcarriers": 8}, "num_subcarriers does not work with transmit"),
        ({"doppler": 0.01}, "doppler does not work with transmit"),
        ({"channel": "jakes"}, "no directions of departure"),
        ({"channel": "field-response", "transmit": None}, "Give transmit"),
        ({"angles_deg": [10]}, "angles_deg has no effect"),
        ({"ports": "sweep"}, "plan for both ends"),
        ({"ports": "edges", "num_chains": 2}, "one antenna at each end"),
        ({"ports": "edges", "num_blocks": 6}, "too few for the plan edges"),
        ({"ports": "corners"}, "a chain for each corner"),
        ({"num_pilots": 3}, "too few pilots"),
        ({"num_snapshots": 3}, "must be 0, or at least"),
        ({"path_variances": [[1, 2], [1]]}, "path_variances must be"),
        ({"path_variances": [0, 0]}, "not all 0"),
        ({"receiver": {"grid": [50, 50]}, "transmit": {"grid": [50, 50]}}, "6,250,000 pairs"),
    ],
)
def test_what_two_ends_cannot_have_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        link(**keys)


def test_a_link_with_one_end_has_no_transmit_positions():
    with pytest.raises(ValueError, match="Give the scenario `transmit`"):
        simulate(Scenario(num_snapshots=4), 0).at(transmit_positions=[0])
