import numpy as np
import pytest

from flexlib import LinearArray, PlanarArray, Scenario, simulate
from flexlib.experiments.study.cramer_rao import KNOWN_SYMBOLS, STOCHASTIC
from flexlib.theory.fisher import PathDirections
from flexlib.theory.pair_bound import ObservedPairs, PathEnd, pair_bound

PLANE = PlanarArray.uniform(4, 3, 0.4)
LINE = LinearArray(np.linspace(0, 2, 7))
AZIMUTHS, ELEVATIONS, DEPARTURES = np.array([[-30.0, 25], [10, -40], [-15, 50]])
NOISE = 0.02


@pytest.mark.parametrize(
    ("arrival", "departure"),
    [([0, 1], [0, 1]), ([0, 0, 1, 1], [0, 1, 0, 1]), ([0, 1, 1], [0, 0, 1])],
    ids=["paired", "full response", "partly shared"],
)
def test_the_bound_is_that_of_a_fisher_matrix_from_finite_differences(arrival, departure):
    generator = np.random.default_rng(0)
    gains = generator.normal(size=(len(arrival), 2)) @ [1, 1j]
    receive, transmit = generator.integers([12, 7], size=(40, 2)).T
    energy = generator.uniform(1, 3, 40)

    def channel(parameters):
        azimuths, elevations, departures = parameters[:6].reshape(3, 2)
        real, imaginary = parameters[6:].reshape(2, -1)
        arriving = PLANE.steering(azimuths, elevations)[:, arrival]
        return arriving * (real + 1j * imaginary) @ LINE.steering(departures)[:, departure].T

    truth = np.r_[AZIMUTHS, ELEVATIONS, DEPARTURES, gains.real, gains.imag]
    steps = 1e-5 * np.eye(len(truth))
    jacobian = np.array([channel(truth + step) - channel(truth - step) for step in steps]) / 2e-5
    observed = jacobian[:, receive, transmit]
    covariance = np.linalg.inv(2 / NOISE * ((observed * energy) @ observed.conj().T).real)
    errors = np.einsum("pnt,pq,qnt->nt", jacobian.conj(), covariance, jacobian).real
    powers = abs(channel(truth)) ** 2
    is_visited = np.zeros(errors.shape, dtype=bool)
    is_visited[receive, transmit] = True

    arrivals = PathDirections(PLANE, AZIMUTHS[None, arrival], ELEVATIONS[None, arrival])
    bound = pair_bound(
        PathEnd(PLANE.coordinates, arrivals),
        PathEnd(LINE.coordinates, PathDirections(LINE, DEPARTURES[None, departure], None)),
        gains[None],
        np.array([NOISE]),
        ObservedPairs(receive[None], transmit[None], energy),
    )
    assert bound.nmse[0] == pytest.approx(errors.sum() / powers.sum())
    assert bound.nmse_active[0] == pytest.approx(
        errors[is_visited].sum() / powers[is_visited].sum()
    )


def test_one_path_on_all_pairs_leaves_half_the_noise_for_each_of_its_four_parameters():
    ends = {"num_ports": 3, "num_chains": 3, "transmit": {"num_ports": 2, "num_chains": 2}}
    scenario = Scenario(**ends, paths_per_user=1, num_blocks=1, num_pilots=6, num_snapshots=7)
    truth = simulate(scenario, 10, num_trials=2)
    energy = 6 / 2 + 7
    error = 4 * truth.noise_variance / 2 / energy
    columns = KNOWN_SYMBOLS.function(truth, scenario)
    assert columns["nmse"] == pytest.approx(error / (abs(truth.channel) ** 2).sum(axis=(1, 2)))
    with pytest.raises(ValueError, match="Use crb-known-symbols"):
        STOCHASTIC.function(truth, scenario)
