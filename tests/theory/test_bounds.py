import numpy as np
import pytest
from signals import FULL, MRA, ULA, every_combination, steering

from flexlib import LinearArray
from flexlib.theory import cramer_rao

ARRAY = LinearArray([0, 0.45, 1.3, 2.2, 2.6])
ANGLES, GAINS, NOISE = np.array([-31.0, 4.0, 38.0]), np.array([1.2j, -0.7, 1 + 1j]), 0.3


@pytest.mark.parametrize(
    ("array", "kind", "expected"),
    [
        (ULA, "stochastic", [0.45510, 0.43894]),
        (ULA, "deterministic", [0.39589, 0.38183]),
        (MRA, "stochastic", [0.11837, 0.11417]),
        (MRA, "deterministic", [0.11400, 0.10995]),
    ],
)
def test_values_of_doatools(array, kind, expected):
    bound = cramer_rao(kind, array, [-25, -20], [1, 1], 0.1, num_snapshots=2000)
    np.testing.assert_allclose(bound.angles_deg, expected, atol=6e-6)


@pytest.mark.parametrize(
    ("array", "expected"), [(ULA, [0.36153, 0.34869]), (MRA, [0.09373, 0.09040])]
)
def test_uncorrelated_values_where_doatools_differs(array, expected):
    """doatools.py has 0.27949 and 0.09340 first; CONTRIBUTING.md traces that to a conjugate."""
    bound = cramer_rao("uncorrelated", array, [-25, -20], [1, 1], 0.1, num_snapshots=2000)
    np.testing.assert_allclose(bound.angles_deg, expected, atol=6e-6)


def jacobian(function, point):
    return np.array(
        [(function(point + h) - function(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    )


def inverse_fisher_of_mean(mean, point):
    slopes = jacobian(mean, point).reshape(len(point), -1)
    return np.linalg.inv(2 / NOISE * (slopes.conj() @ slopes.T).real)


@pytest.mark.parametrize(
    ("kind", "users"),
    [("stochastic", [0, 1, 2]), ("stochastic", [0, 0, 1]), ("uncorrelated", [0, 1, 2])],
)
def test_gaussian_bounds_against_a_numerical_fisher_matrix(kind, users):
    sources = np.outer(GAINS, GAINS.conj()) * np.equal.outer(users, users)
    free = np.ones((3, 3), dtype=bool) if kind == "stochastic" else np.eye(3, dtype=bool)

    def covariance(point):
        packed, a = np.zeros((3, 3)), steering(ARRAY, point[:3])
        packed[free] = point[4:]
        return a @ ((packed + packed.T) + 1j * (packed - packed.T)) @ a.conj().T / 2 + point[
            3
        ] * np.eye(5)

    point = np.r_[ANGLES, NOISE, (sources.real + sources.imag)[free]]
    scaled = np.linalg.inv(covariance(point)) @ jacobian(covariance, point)
    fisher = 50 * np.einsum("imn,jnm->ij", scaled, scaled).real
    bound = cramer_rao(kind, ARRAY, ANGLES, GAINS, NOISE, num_snapshots=50, users=users)
    np.testing.assert_allclose(bound.angles_deg**2, np.linalg.inv(fisher).diagonal()[:3], rtol=1e-5)


def test_deterministic_bound_against_a_numerical_fisher_matrix():
    symbols = GAINS[:, None] * np.fft.fft(np.eye(4))[:3]

    def mean(point):
        return steering(ARRAY, point[:3]) @ (point[3:15] + 1j * point[15:]).reshape(3, 4)

    expected = inverse_fisher_of_mean(
        mean, np.r_[ANGLES, symbols.real.ravel(), symbols.imag.ravel()]
    )
    bound = cramer_rao("deterministic", ARRAY, ANGLES, GAINS, NOISE, num_snapshots=4)
    np.testing.assert_allclose(bound.angles_deg**2, expected.diagonal()[:3], rtol=1e-5)


def test_known_symbol_and_nmse_bounds_against_a_numerical_fisher_matrix():
    sets, symbols = [[0, 1, 9], [4, 9, 30]], every_combination(2)

    def channel(point):
        return steering(FULL, point[:3]) * (point[3:6] + 1j * point[6:]) @ [[1, 0], [0, 1], [1, 0]]

    point = np.r_[ANGLES, GAINS.real, GAINS.imag]
    errors = inverse_fisher_of_mean(lambda p: channel(p)[np.ravel(sets)] @ symbols, point)
    bound = cramer_rao(
        "known-symbols",
        FULL,
        ANGLES,
        GAINS,
        NOISE,
        num_snapshots=20,
        num_pilots=12,
        ports=sets,
        users=[0, 1, 0],
    )
    np.testing.assert_allclose(bound.angles_deg**2, errors.diagonal()[:3], rtol=1e-5)
    for value, ports in [(bound.nmse, range(40)), (bound.nmse_active, np.unique(sets))]:
        slopes = jacobian(channel, point)[:, ports].reshape(9, -1)
        error = np.trace(slopes.T @ errors @ slopes.conj()).real
        assert value == pytest.approx(error / np.linalg.norm(channel(point)[ports]) ** 2, rel=1e-5)


def test_the_blind_nmse_bound_joins_pilots_and_data_as_a_numerical_fisher_matrix_does():
    ports = [0, 1, 4, 6, 9]
    pilots = np.fft.fft(np.eye(6))[:3]
    unknown_symbols = GAINS[:, None] * np.fft.fft(np.eye(4))[:3]

    def channel(point):
        return steering(FULL, point[:3]) * (point[3:6] + 1j * point[6:9])

    def mean(point):
        symbols = (point[9:21] + 1j * point[21:]).reshape(3, 4)
        data = steering(FULL, point[:3]) @ symbols
        return np.hstack([channel(point) @ pilots, data])[ports]

    point = np.r_[
        ANGLES, GAINS.real, GAINS.imag, unknown_symbols.real.ravel(), unknown_symbols.imag.ravel()
    ]
    errors = inverse_fisher_of_mean(mean, point)
    slopes = jacobian(channel, point).reshape(len(point), -1)
    expected = (
        np.trace(slopes.T @ errors @ slopes.conj()).real / np.linalg.norm(channel(point)) ** 2
    )
    bound = cramer_rao(
        "deterministic", FULL, ANGLES, GAINS, NOISE, num_snapshots=4, num_pilots=6, ports=ports
    )
    assert bound.nmse == pytest.approx(expected, rel=1e-5)


def test_with_endless_data_the_blind_nmse_bound_is_that_of_known_angles():
    bound = cramer_rao(
        "stochastic",
        FULL,
        [-25, 20],
        [1, 1],
        0.1,
        num_snapshots=10**12,
        num_pilots=40,
        ports=[0, 1, 4, 6],
    )
    assert bound.nmse == pytest.approx(0.1 / 160, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "angles", "keywords", "cause"),
    [
        ("stochastic", [0, 10, 20, 30], {}, "fewer paths than ports"),
        ("uncorrelated", [0, 10], {"users": [0, 0]}, "coherent"),
        ("deterministic", [0], {"ports": [[0, 1], [2, 3]]}, "one port set"),
        ("known-symbols", [0, 20, 40], {"users": [0, 0, 0]}, "cannot identify"),
        ("stochastic", [0], {"delays": [0], "frequencies": [0, 1e6]}, "for one subcarrier"),
        ("known-symbols", [0], {"delays": [0]}, "both delays and frequencies"),
        ("known-symbols", [0], {"delays": [0, 1], "frequencies": [0, 1]}, "shape of the angles"),
    ],
)
def test_a_bound_that_does_not_exist_is_refused(kind, angles, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        cramer_rao(kind, ULA, angles, 1, 0.1, num_snapshots=10, **keywords)


def test_the_bound_over_subcarriers_against_a_numerical_fisher_matrix():
    sets, megahertz = [[0, 1, 9], [4, 9, 30]], np.array([-0.9, -0.3, 0.1, 0.2, 1.1])
    # Each user is silent on one subcarrier for half of the time.
    symbols = np.tile(every_combination(2)[None, :, :], (5, 1, 2))
    symbols[0, 1, 16:] = symbols[3, 0, 16:] = 0

    def channel(point):
        waves = np.exp(-2j * np.pi * megahertz[:, None, None] * point[9:])
        paths = steering(FULL, point[:3]) * (point[3:6] + 1j * point[6:9]) * waves
        return paths @ [[1, 0], [0, 1], [1, 0]]

    point = np.r_[ANGLES, GAINS.real, GAINS.imag, -0.1, 0.3, 0.2]
    errors = inverse_fisher_of_mean(lambda p: channel(p)[:, np.ravel(sets)] @ symbols, point)
    bound = cramer_rao(
        "known-symbols",
        FULL,
        ANGLES,
        GAINS,
        NOISE,
        num_snapshots=60,
        num_pilots=4,
        ports=sets,
        users=[0, 1, 0],
        delays=1e-6 * point[9:],
        frequencies=1e6 * megahertz,
        occupancy=(abs(symbols) ** 2).mean(axis=2).T,
    )
    np.testing.assert_allclose(bound.angles_deg**2, errors.diagonal()[:3], rtol=1e-5)
    np.testing.assert_allclose((1e6 * bound.delays) ** 2, errors.diagonal()[9:], rtol=1e-5)
    for value, ports in [(bound.nmse, range(40)), (bound.nmse_active, np.unique(sets))]:
        slopes = jacobian(channel, point)[:, :, ports].reshape(12, -1)
        error = np.trace(slopes.T @ errors @ slopes.conj()).real
        power = np.linalg.norm(channel(point)[:, ports]) ** 2
        assert value == pytest.approx(error / power, rel=1e-5)
