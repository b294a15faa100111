"""Gaussian channels from a covariance, against closed forms and the published block sizes."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import block_diag
from scipy.special import j0
from studies import run_in_process, tiny

from flexlib import LinearArray, Scenario, evaluate, load_trials, simulate
from flexlib.experiments.study.needs import mean_channel_power
from flexlib.simulation.correlation import CovarianceFactor, block_covariance, block_sizes
from flexlib.simulation.training import channel_covariance, training_channels
from flexlib.simulation.trials import TrialBatch

LAGS = np.subtract.outer(np.arange(12), np.arange(12))
JAKES = j0(2 * np.pi * 0.1 * LAGS)
TURNED = JAKES * np.exp(0.7j * LAGS)
CUBE = [(x, y, z) for x in (0, 0.3) for y in (0, 0.3) for z in (0, 0.3)]


def correlated(**keys):
    defaults = {"power_range": (1, 1), "num_snapshots": 40}
    return Scenario(channel="correlated", **defaults | keys)


def drawn_covariance(scenario):
    """Return the mean of h·hᴴ over 8000 channels, whose entries deviate by 0.011."""
    channels = training_channels(scenario, 8000 // scenario.num_users)
    return np.einsum("bnu,bmu->nm", channels, channels.conj()) / 8000


@pytest.mark.parametrize(
    ("keys", "of_phase"),
    [
        ({"num_ports": 12, "spacing": 0.1}, j0),
        ({"num_ports": 30, "aperture": 0.6}, j0),  # Its rank is low.
        ({"num_ports": 12, "spacing": 0.1, "correlation": "sinc"}, lambda z: np.sinc(z / np.pi)),
        ({"grid": (3, 3), "spacing": 0.2, "correlation": "jakes"}, j0),
        ({"grid": (3, 3), "spacing": 0.2}, lambda z: np.sinc(z / np.pi)),
        ({"positions": CUBE}, lambda z: np.sinc(z / np.pi)),
    ],
)
def test_draws_have_the_exact_covariance(keys, of_phase):
    scenario = correlated(num_users=4, **keys)
    points = scenario.array.coordinates
    exact = of_phase(2 * np.pi * np.linalg.norm(points[:, None] - points, axis=-1))
    np.testing.assert_allclose(channel_covariance(scenario), exact, atol=1e-10)
    np.testing.assert_allclose(drawn_covariance(scenario), exact, atol=0.045)


def test_a_complex_file_is_drawn_unconjugated_at_the_users_power(tmp_path):
    np.save(tmp_path / "r.npy", 1e-9 * TURNED)
    scenario = correlated(correlation=tmp_path / "r.npy", num_users=4, power_range=(2, 2))
    np.testing.assert_allclose(drawn_covariance(scenario), 2 * TURNED, atol=0.09)
    np.testing.assert_allclose(mean_channel_power(scenario), 2)


def test_blocks_have_the_published_sizes():
    array = LinearArray(np.linspace(0, 5, 100))
    assert block_sizes(array, 0.97).tolist() == [15, 15, 10, 9, 8, 8, 7, 7, 7, 7, 6, 2]
    sizes = [15, 14, 10, 9, 8, 8, 7, 7, 7, 7, 6, 2]
    exact = block_diag(*[0.97 + 0.03 * np.eye(size) for size in sizes])
    scenario = correlated(correlation="block", num_ports=100, aperture=5)
    np.testing.assert_allclose(channel_covariance(scenario), exact, atol=1e-10)
    looser = correlated(correlation="block", block_correlation=0.9, num_ports=100, aperture=5)
    assert channel_covariance(looser)[0, 1] == pytest.approx(0.9)


@pytest.mark.parametrize("num_ports", [1, 7, 200])
@pytest.mark.parametrize("spacing", [0.01, 0.5])
@pytest.mark.parametrize("correlation", [0.2, 1.0])
def test_blocks_hold_every_port(num_ports, spacing, correlation):
    covariance = block_covariance(LinearArray.uniform(num_ports, spacing), correlation)
    assert covariance.shape == (num_ports, num_ports)


def test_the_factor_does_not_depend_on_the_eigenvectors_chosen():
    """Renumbering the ports makes LAPACK return other signs and rotations."""
    covariance = Scenario(grid=(6, 6), spacing=0.1).array.isotropic_covariance()
    rng = np.random.default_rng(0)
    order = rng.permutation(36)
    white = rng.standard_normal((2, 36, 4)).view(complex)
    channel = CovarianceFactor.of(covariance, "").correlate(white)
    renumbered = CovarianceFactor.of(covariance[np.ix_(order, order)], "")
    assert len(renumbered.variances) < 36
    np.testing.assert_allclose(
        renumbered.correlate(white[:, order].copy()), channel[:, order], atol=1e-7
    )


def test_a_trial_does_not_depend_on_its_batch():
    scenario = correlated(spacing=0.1)
    alone = TrialBatch(scenario, 3, [4]).observe(0).channel[0]
    np.testing.assert_array_equal(alone, simulate(scenario, 0, num_trials=9, seed=3).channel[4])


def test_earlier_frames_fade_anew_and_keep_their_powers():
    last = simulate(correlated(num_frames=2, power_range=(1, 10)), 0, num_trials=50)
    single = simulate(correlated(power_range=(1, 10)), 0, num_trials=50)
    (first,) = last.earlier
    np.testing.assert_array_equal(last.channel, single.channel)
    np.testing.assert_array_equal(first.powers, last.powers)
    assert np.mean(abs(first.channel) ** 2 / first.powers[:, None]) == pytest.approx(1, abs=0.08)
    assert abs(np.mean(first.channel * last.channel.conj() / last.powers[:, None])) < 0.08


def write_labelled(file, matrix):
    rows = [f"{port}," + ",".join(map(str, row)) for port, row in enumerate(matrix)]
    file.write_text("\n".join(["," + ",".join(map(str, range(len(matrix)))), *rows]))


@pytest.mark.parametrize(
    ("name", "write", "matrix", "tolerance"),
    [
        ("r.npy", lambda file, r: np.save(file, r.astype(np.complex64)), TURNED, 1e-5),
        ("r.npz", lambda file, r: np.savez(file, R=r, x=np.arange(12)), TURNED, 1e-9),
        ("r.mat", lambda file, r: savemat(file, {"R": r, "N": 12}), TURNED, 1e-9),
        ("r.txt", np.savetxt, TURNED, 1e-9),
        ("r.csv", lambda file, r: np.savetxt(file, r, "%.4f", ";"), JAKES, 1e-3),
        ("r.csv", lambda file, r: np.savetxt(file, r, "%.2f", ","), JAKES, 0.02),
        ("r.csv", write_labelled, JAKES, 1e-9),
    ],
)
def test_files_are_read_as_people_save_them(tmp_path, name, write, matrix, tolerance):
    write(tmp_path / name, matrix)
    scenario = correlated(correlation=str(tmp_path / name))
    np.testing.assert_allclose(channel_covariance(scenario), matrix, atol=tolerance)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.triu(JAKES), "not Hermitian"),
        (JAKES - 0.01 * np.eye(12), "eigenvalues run from -0.01"),
        (np.eye(100) + 0.6 * (np.eye(100, k=1) + np.eye(100, k=-1)), "no covariance"),
        (0 * JAKES, "not zero"),
        (JAKES[:5], "square"),
        (np.nan * JAKES, "NaN"),
        (np.eye(5), "5 by 5, and the scenario has 12 ports"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(tmp_path, matrix, message):
    np.save(tmp_path / "r.npy", matrix)
    with pytest.raises(ValueError, match=message):
        correlated(correlation=tmp_path / "r.npy", num_ports=12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"doppler": 1e-3}, "doppler has no effect"),
        ({"num_frames": 2, "angle_drift_deg": 1}, "angle_drift_deg has no effect"),
        ({"num_subcarriers": 8}, "narrowband"),
        ({"correlation": "jake"}, "jakes, sinc, block or the name of a file"),
        ({"correlation": np.eye(40)}, "name of a file"),
        ({"correlation": "missing.npy"}, "no file"),
        ({"block_correlation": 0.9}, "no effect with correlation: jakes"),
        ({"correlation": "block", "block_correlation": 1.2}, "block_correlation"),
        ({"correlation": "jakes", "positions": CUBE}, "one plane"),
        ({}, "given as matrices"),
    ],
)
def test_what_the_model_cannot_do_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        simulate(correlated(**keys), 0).at(positions=[0.123])


def test_the_bound_is_the_error_of_a_filter_that_is_told_the_covariance():
    def told(blocks, array, covariance, noise_variance):
        (block,) = blocks
        ports, num_pilots = list(block.ports), block.pilots.shape[1]
        measured = block.received_pilots @ block.pilots.conj().T / num_pilots
        observed = covariance[np.ix_(ports, ports)] + noise_variance / num_pilots * np.eye(4)
        return covariance[:, ports] @ np.linalg.solve(observed, measured)

    scenario = correlated(correlation="block", num_ports=16, aperture=1, ports=[0, 5, 10, 15])
    entry = {"method": told, "needs": ["covariance", "noise_variance"], "like": "lmmse-bound"}
    methods = {"told": entry, "bound": "lmmse-bound"}
    records = evaluate(methods, scenario, -5, num_trials=200, progress=False)
    errors = records.groupby("algorithm")["nmse"].mean()
    assert errors["told"] == pytest.approx(errors["bound"], rel=0.05)


def test_a_store_keeps_the_matrix_and_follows_its_content(tmp_path):
    scenarios = {"own": {"channel": "correlated", "correlation": "r.csv"}}
    config = tiny(scenarios=scenarios, algorithms=["lmmse-bound"], snr_db=10)
    errors = []
    for matrix in (JAKES, np.eye(12)):
        np.savetxt(tmp_path / "r.csv", matrix, delimiter=",")
        store = run_in_process(tmp_path, config)
        copies = [file.read_bytes() for file in store.root.glob("inputs/*.csv")]
        assert (tmp_path / "r.csv").read_bytes() in copies
        errors.append(load_trials(store.root)["nmse"].mean())
    assert errors[0] != errors[1]
