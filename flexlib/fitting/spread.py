"""The evidence for a Doppler spread, from how a measurement decorrelates over time."""

import numpy as np

from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.levels import NoiseSamples, likelihoods
from flexlib.fitting.subspace import kronecker
from flexlib.support.batching import abs2


def spread_likelihoods(
    model: FieldModel, measurement: Measurement, spreads: np.ndarray
) -> np.ndarray:
    """Return the log likelihood (S, spreads) of isotropic scattering with each of the `spreads`.

    The covariance is that over the ports times ``J0(2π·spread·Δt)``. Its power and the white level
    are the likeliest for each spread.
    """
    from scipy.special import j0  # Slow to import, and a still frame does not need it.

    modes = model.visited.modes
    roots = np.sqrt(model.port_weights)
    over_ports = model.visited.array.isotropic_covariance(model.ports)[model.ports]
    over_ports = over_ports * np.outer(roots, roots)
    lags = model.response.times - model.response.times.T
    nothing_known = NoiseSamples(np.zeros(len(measurement.noise)), 0)
    columns = []
    for spread in spreads.tolist():
        strengths, basis = np.linalg.eigh(over_ports * j0(2 * np.pi * spread * lags))
        components = kronecker(basis.T * roots, modes.analysis, measurement.values.T[None])[0].T
        strengths = np.kron(strengths.clip(0), modes.strengths)
        columns.append(likelihoods(abs2(components), strengths, nothing_known)[1].max(axis=1))
    return np.column_stack(columns)
