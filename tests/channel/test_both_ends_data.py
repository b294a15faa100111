"""`data-aided` with antennas that move at both ends, on frames that are made by hand."""

import warnings

import numpy as np
import pytest

from flexlib import Block, LinearArray, ModelWarning, Scenario, estimate_channel, nmse, simulate

RECEIVE, TRANSMIT = LinearArray.uniform(12), LinearArray.uniform(10)
ARRIVING = RECEIVE.steering([-40, 5, 33]) * [1, 0.7j, -0.5]
WAVES = ARRIVING[:, None] * TRANSMIT.steering([20, -50, -8])
CHANNEL = WAVES.sum(axis=2)
QPSK = np.exp(0.25j * np.pi * np.arange(1, 8, 2))
NOISE = 0.02


def frame(rng, num_senders, num_blocks, offset=0.0):
    """Each block has two receive chains, a pilot for each sender, and 40 data symbols."""
    pilots = np.fft.fft(np.eye(num_senders))
    blocks = []
    for _ in range(num_blocks):
        ports = rng.choice(12, 2, replace=False)
        transmit_ports = rng.choice(10, num_senders, replace=False)
        sent = np.hstack([pilots, rng.choice(QPSK, (num_senders, 40))])
        sent *= np.exp(2j * np.pi * offset * np.arange(sent.shape[1]))
        received = CHANNEL[np.ix_(ports, transmit_ports)] @ sent
        received += rng.normal(0, (NOISE / 2) ** 0.5, (*received.shape, 2)) @ [1, 1j]
        blocks.append(
            Block(
                ports=ports,
                transmit_ports=transmit_ports,
                pilots=pilots,
                received_pilots=received[:, :num_senders],
                data=received[:, num_senders:],
            )
        )
    return blocks


def known_symbol_bound(blocks, num_symbols):
    """The Cramér-Rao bound of the NMSE, for each path's size, phase, arrival and departure."""
    rates = [1, 1j, 1j * RECEIVE.positions[:, None, None], 1j * TRANSMIT.positions[:, None]]
    jacobian = np.concatenate([WAVES * rate for rate in rates], axis=2)
    visited = np.vstack([np.vstack(jacobian[np.ix_(b.ports, b.transmit_ports)]) for b in blocks])
    information = 2 * num_symbols / NOISE * (visited.conj().T @ visited).real
    return np.vdot(jacobian, jacobian @ np.linalg.inv(information)).real / np.sum(abs(CHANNEL) ** 2)


def estimate(blocks, method="data-aided", **options):
    return estimate_channel(blocks, RECEIVE, method, transmit_array=TRANSMIT, **options)


@pytest.mark.parametrize(("num_senders", "num_blocks"), [(1, 24), (2, 12)])
def test_the_data_count_as_pilots_would(rng, num_senders, num_blocks):
    blocks = frame(rng, num_senders, num_blocks)
    csi = estimate(blocks)
    bound = known_symbol_bound(blocks, 40 + num_senders)
    assert nmse(csi.channel, CHANNEL) < 3 * bound
    assert csi.expected_nmse == pytest.approx(bound, rel=0.25)
    assert csi.noise_variance == pytest.approx(NOISE, rel=0.15)
    np.testing.assert_allclose(csi.departure_angles_deg, [20, -50, -8], atol=0.2)
    assert "frequency_offsets" in str(csi.unchecked)


def test_without_data_it_is_sweep_nomp(rng):
    blocks = frame(rng, 1, 24)
    found = estimate(blocks, use_data=False).channel
    assert nmse(found, estimate(blocks, "sweep-nomp").channel) < 1e-4


def test_a_frequency_offset_is_named(rng):
    with pytest.warns(ModelWarning) as caught:
        estimate(frame(rng, 1, 24, offset=1e-3))
    assert any("Take the offset out" in str(warning.message) for warning in caught)


def test_what_it_cannot_follow_is_refused(rng):
    with pytest.raises(ValueError, match="`chain_gains` must be"):
        estimate(frame(rng, 1, 24), chain_gains=True)
    with pytest.raises(ValueError, match="equally many `transmit_ports`"):
        estimate(frame(rng, 1, 12) + frame(rng, 2, 12))


def test_many_spare_pilots_do_not_mislead_the_search_for_paths():
    square = {"grid": [9, 9], "spacing": 0.5, "num_chains": 1}
    scenario = Scenario(
        **square,
        transmit=square,
        path_variances=[4, 1, 1, 1, 1],
        angle_range_deg=(-90, 90),
        elevation_range_deg=(-90, 90),
        ports="random",
        num_blocks=128,
        num_pilots=128 * 32,
    )
    link = simulate(scenario, 20, num_trials=6)
    csi = estimate_channel(
        link.blocks, link.array, "sweep-nomp", transmit_array=link.transmit_array
    )
    assert (nmse(csi.channel, link.channel) < 1e-3).all()


def test_a_fit_that_runs_out_of_steps_before_its_last_search_has_not_converged(rng):
    blocks = frame(rng, num_senders=1, num_blocks=20)

    def has_converged(max_iterations):
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            return estimate(blocks, max_iterations=max_iterations).converged

    # One step moves the channel, the second shows that it stays, and the third searches anew.
    assert not has_converged(2)
    assert has_converged(4)
