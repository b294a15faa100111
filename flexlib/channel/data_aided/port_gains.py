"""The ports' own gains, as a competing explanation for those of the radio.

The field's prior takes all ports to be alike. On a real array each has a gain and a phase of its
own, and a near user lights one end. That belongs to the channel. Chain and block gains would
explain a little of it by chance, and would then be divided out of a channel that was right. So the
likelihood of the radio's parameters θ allows for it, by equation (14) of docs/data-aided.md::

    log gain = X·θ + taper + ε,    ε ~ N(0, β) for each port.

A gain of the radio then counts only as far as it repeats over the ports of its chain or block.

References
----------
Chandler and Bate, "Inference for clustered data using the independence loglikelihood", Biometrika
94(1), 2007. Hutchinson, Commun. Stat. Simul. Comput. 18(3), 1989, for the probes.
"""

from statistics import NormalDist

import numpy as np
from numpy.polynomial.legendre import legvander

from flexlib.channel.data_aided.impairments import RadioModel
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.log_gains import LogGainLikelihood, by_parameter
from flexlib.fitting.field import FieldModel
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import (
    Likelihood,
    ParameterGroup,
    choose_variances,
    posterior_covariance,
    with_widest_priors,
)
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take

# With very few degrees of freedom the approximate quantile would reach 0, so it stops here.
_LEAST_ROOT = 0.1


def allow_for_port_gains(
    model: RadioModel, gain_likelihood: LogGainLikelihood, posterior: Posterior, risk: float
) -> Likelihood:
    """Return the likelihood of θ on an array whose ports may differ.

    With equal ports, the score b has the information A as its covariance. Port gains raise that to
    V, and the adjusted likelihood has the score ``A·V⁻¹·b`` and the information ``A·V⁻¹·A``. The
    `risk` is the chance that the ports differ by more than is allowed for.
    """
    field = posterior.model
    tapers = _tapers(field.visited.coordinates, model.layout)
    design = np.concatenate([model.design, tapers], axis=2)
    taper = ParameterGroup(
        np.arange(model.design.shape[2], design.shape[2]), SETTINGS.max_chain_gain, None
    )
    groups = [*model.groups.values(), taper]
    gain_likelihood = gain_likelihood.extended(tapers, posterior)
    plain = gain_likelihood.of_parameters(design)
    widest = with_widest_priors(np.zeros(plain.score.shape), groups)
    covariance = posterior_covariance(plain.information, widest)

    excess = np.zeros(plain.information.shape)
    for kind in _kinds_of_gain(model.layout):
        excess += _excess_covariance(kind, design, gain_likelihood, covariance, posterior, risk)
    # An effect that the caller vouches for needs no proof.
    for group in groups:
        if group.switch:
            excess[:, group.columns] = 0
            excess[:, :, group.columns] = 0
    # V is singular where the field can mimic a gain, so the widest priors regularise it.
    discount = plain.information @ posterior_covariance(plain.information + excess, widest)
    adjusted = Likelihood(discount @ plain.information, np.matvec(discount, plain.score))
    return _integrate_out(taper, adjusted, list(model.groups.values()))


def _kinds_of_gain(layout: Layout) -> list[np.ndarray]:
    """List the log gains (n,) of a unit change in a port's size, its phase and its delay."""
    ones = np.ones(len(layout.ports))
    kinds = [ones, 1j * ones]
    if layout.subcarriers.has_delays:
        kinds.append(1j * layout.frequencies / np.ptp(layout.frequencies))
    return kinds


def _tapers(coordinates: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the design (U, n, k) of a smooth change in each user's power over the array."""
    positions = coordinates[layout.ports]
    extents = np.ptp(positions, axis=0)
    positions = positions[:, extents > 0]
    scaled = 2 * (positions - positions.min(axis=0)) / extents[extents > 0] - 1
    affordable = len(set(layout.ports)) // (SETTINGS.ports_per_taper_term * scaled.shape[1])
    degrees = 1 + np.arange(np.clip(affordable, 1, SETTINGS.taper_degree))
    shapes = legvander(scaled, degrees[-1])[..., degrees] / degrees**SETTINGS.taper_decay
    return np.kron(np.eye(layout.num_users)[:, None], shapes.reshape(len(scaled), -1))


def _excess_covariance(
    kind: np.ndarray,
    design: np.ndarray,
    gain_likelihood: LogGainLikelihood,
    covariance: np.ndarray,
    posterior: Posterior,
    risk: float,
) -> np.ndarray:
    """Return ``β·DᵀD`` (B, K, K), which port gains of one `kind` add to the score's covariance.

    D is the information between each port's gain and θ. The variance β shows in what is left at the
    ports once every column of the `design` is fitted, with this posterior `covariance`.
    """
    field = posterior.model
    rng = np.random.default_rng(0)  # The same frame always gets the same estimate.
    signs = rng.choice([-1.0, 1.0], (len(field.visited.ports), SETTINGS.port_probes))
    of_visits = signs[np.searchsorted(field.visited.ports, field.ports)]
    probes = kind[:, None] * of_visits.repeat(field.visited.num_nodes, axis=0)
    of_probes = gain_likelihood.curvature_along(np.tile(probes, (len(design), 1, 1)), posterior)
    cross = _by_port(field, kind, gain_likelihood.curvature)

    def left_by_fit(slopes: np.ndarray) -> np.ndarray:
        fitted = covariance @ by_parameter(design, slopes)
        return _by_port(field, kind, slopes) - cross @ fitted[:, None]

    scores = left_by_fit(gain_likelihood.slope[..., None])[..., 0]
    variances = _port_variance(scores, left_by_fit(of_probes), signs, risk)
    # A parameter that all users share meets port gains that they share, and a user's own its own.
    is_shared = design.any(axis=1).all(axis=0)
    cross[:, 0] *= is_shared
    cross[:, 1:] *= ~is_shared
    return (variances[..., None, None] * cross.mT @ cross).sum(axis=1)


def _by_port(field: FieldModel, kind: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Project `terms` (B, U, n, k) on each port's gain of one `kind`.

    Returns (B, 1 + U, ports, k): first for a gain that all users share, and then for each user's.
    """
    by_visit = terms.reshape(-1, len(field.ports), field.visited.num_nodes, terms.shape[3])
    projected = (kind.conj().reshape(len(field.ports), 1, -1) @ by_visit).real
    sums = field.sum_by_port(projected[:, :, 0])[:, :, 0]
    of_users = sums.reshape(*terms.shape[:2], *sums.shape[1:])
    return np.concatenate([of_users.sum(axis=1, keepdims=True), of_users], axis=1)


def _port_variance(
    scores: np.ndarray, responses: np.ndarray, signs: np.ndarray, risk: float
) -> np.ndarray:
    """Bound the variance β of the port gains, at this `risk`, from their `scores` (..., ports).

    If the port gains have the information F, then ``E‖scores‖² = tr F + β·tr F²``. The `responses`
    (..., ports, probes) are F times the `signs`, and give both traces.
    """
    trace = (responses * signs).sum(axis=-2).mean(axis=-1)
    trace_of_square = (responses**2).sum(axis=-2).mean(axis=-1) + np.finfo(float).eps
    dof = np.maximum(trace**2 / trace_of_square, 1)
    # The lower quantile of a mean of `dof` squares, by its cube root (Wilson and Hilferty, 1931).
    root_variance = 2 / (9 * dof)
    lowest_root = 1 - root_variance + NormalDist().inv_cdf(risk) * np.sqrt(root_variance)
    largest_energy = (scores**2).sum(axis=-1) / np.maximum(lowest_root, _LEAST_ROOT) ** 3
    return np.maximum(largest_energy - trace, 0) / trace_of_square


def _integrate_out(
    taper: ParameterGroup, likelihood: Likelihood, others: list[ParameterGroup]
) -> Likelihood:
    """Integrate out the `taper`, whose columns come last, in the trials that show one.

    It has the first claim, since blocks of neighbouring ports follow a taper nearly as well.
    """
    variances = choose_variances(likelihood, np.zeros(likelihood.score.shape), [taper], penalty=0)
    if (has_taper := variances.any(axis=1)).any():
        variances[has_taper] = choose_variances(
            take(likelihood, has_taper), variances[has_taper], [*others, taper], penalty=0
        )
    return likelihood.marginal(np.arange(taper.columns[0]), variances)
