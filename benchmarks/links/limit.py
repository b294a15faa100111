"""The known-symbol limit: the error of a genie with an ideal radio that knows every symbol.

It also knows each ray's power and each port's gain. It knows the directions and delays of diffuse
rays, and must estimate those of specular paths. The result is the Bayesian Cramér-Rao bound, so it
never exceeds 0 dB by much.
"""

import numpy as np

from flexlib import Simulation
from flexlib.arrays.geometry import directions_of
from flexlib.arrays.steering import steer
from flexlib.arrays.subcarriers import delay_waves
from flexlib.experiments.study.energies import sent_energy
from flexlib.metrics.band import over_band
from flexlib.simulation.trials import one_trial
from flexlib.support.batching import abs2, hermitian

# Of a direction cosine that is uniform in [-1, 1].
_DIRECTION_VARIANCE = 1 / 3
# In seconds: about the longest delay of the links.
_DELAY_DEVIATION = 1e-6


def known_symbol_limit(truth: Simulation, is_specular: bool) -> np.ndarray:
    """Return the NMSE of each trial."""
    error_of = _narrowband_error if truth.frequencies is None else _wideband_error
    errors = np.zeros(len(truth.channel))
    for trial, user in np.ndindex(len(errors), truth.channel.shape[2]):
        errors[trial] += error_of(one_trial(truth, trial), user, is_specular)
    return errors / abs2(over_band(truth, truth)).sum(axis=(1, 2, 3))


def _over_ports(truth: Simulation, user: int, is_specular: bool) -> list[np.ndarray]:
    """Return a user's waves (ports, rays), and their derivatives by any unknown direction cosine.

    Each is scaled by the prior deviation of its parameter.
    """
    places = truth.array.coordinates - truth.array.coordinates.mean(axis=0)
    directions = np.nan_to_num(directions_of(truth.angles_deg, truth.elevations_deg))
    own = truth.users == user
    waves = steer(places, directions[own]) * truth.gains[own]
    if truth.port_gains is not None:
        waves *= truth.port_gains[:, user, None]
    if not is_specular:
        return [waves]
    return [waves, *(2j * np.pi * _DIRECTION_VARIANCE**0.5 * x[:, None] * waves for x in places.T)]


def _narrowband_error(truth: Simulation, user: int, is_specular: bool) -> float:
    """Return a user's squared error in one trial, summed over the ports."""
    symbols = np.zeros(len(truth.array))
    for block in truth.blocks:
        assert block.data is not None
        symbols[list(block.ports)] += block.pilots.shape[1] + block.data.shape[1]
    waves, *derivatives = _over_ports(truth, user, is_specular)
    columns = np.hstack([waves / 2**0.5, 1j * waves / 2**0.5, *derivatives])
    return _posterior_variance(columns, symbols / truth.noise_variance)


def _wideband_error(truth: Simulation, user: int, is_specular: bool) -> float:
    """Return a user's squared error in one trial, summed over the ports and the subcarriers.

    It is ``tr(G·(I + J)⁻¹)``, for the Gram matrix G of the channel's derivatives and the Fisher
    information J. A derivative is a wave over the ports times one over the band, so both matrices
    factor, given that all blocks have the same pilots and length.
    """
    assert truth.frequencies is not None and truth.delays is not None
    visits = np.bincount(
        np.concatenate([b.ports for b in truth.blocks]), minlength=len(truth.array)
    )
    energies = sent_energy(truth.blocks[0], truth.frequencies)[user]
    waves, *derivatives = _over_ports(truth, user, is_specular)
    tones = delay_waves(truth.frequencies, np.nan_to_num(truth.delays[truth.users == user]))
    over_ports = waves
    over_tones = tones
    if is_specular:
        by_delay = -2j * np.pi * _DELAY_DEVIATION * truth.frequencies[:, None] * tones
        over_ports = np.hstack([waves / 2**0.5, 1j * waves / 2**0.5, *derivatives, waves])
        over_tones = np.hstack([np.tile(tones, 2 + len(derivatives)), by_delay])
    gram = _gram(over_ports, np.ones(len(visits))) * _gram(over_tones, np.ones(len(energies)))
    information = _gram(over_ports, visits) * _gram(over_tones, energies) / truth.noise_variance
    if is_specular:  # These parameters are real, where the gains of diffuse rays are complex.
        gram = gram.real
        information = 2 * information.real
    return float(np.linalg.solve(np.eye(len(gram)) + information, gram).trace().real)


def _gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return hermitian(columns) @ (weights[:, None] * columns)


def _posterior_variance(columns: np.ndarray, precision: np.ndarray) -> float:
    """Summed over the ports, of ``columns @ x`` for real standard normal x."""
    seen = (columns * np.sqrt(2 * precision)[:, None])[precision > 0]
    _, strengths, basis = np.linalg.svd(np.vstack([seen.real, seen.imag]), full_matrices=False)
    inside = columns @ basis.T
    hidden = (np.abs(columns - inside @ basis) ** 2).sum()
    return float(hidden + (np.abs(inside) ** 2).sum(axis=0) @ (1 / (1 + strengths**2)))
