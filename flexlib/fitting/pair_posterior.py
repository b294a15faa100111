"""The posterior of a two-ended channel, at all pairs of P receive and Q transmit positions.

It is that of `posterior`, with K paths linearised about their estimate. A path is a product of a
wave at each end, and so is each of its derivatives. So the mean and the variance are each one
product of a matrix over the P positions and one over the Q, and no Jacobian spans the P·Q pairs.
"""

import numpy as np

from flexlib.arrays.steering import steer
from flexlib.fitting.field import Field, FieldModel
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.pair_fitter import leaders
from flexlib.fitting.priors import inverse_with_prior
from flexlib.fitting.visited_pairs import VisitedPairs
from flexlib.support.batching import abs2, hermitian, slices, take

_TINY = 1e-100
# The receive positions are read in pieces of about so many values, which bounds the memory.
_VALUES_PER_PIECE = 2**20


def at_pairs(
    fitted: FittedField, receive: np.ndarray, transmit: np.ndarray, time: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the channel's mean and variance (S, P, Q), averaged over the hypotheses.

    `receive` (P, d) and `transmit` (Q, d) are in the arrays' own coordinates, not from the centre.
    The `time` is on the model's clock, and by default now.
    """
    model = fitted.model
    time = model.now if time is None else time
    shape = (len(fitted.nuisance), len(receive), len(transmit))
    means = np.zeros(shape, dtype=complex)
    variances = np.zeros(shape)
    totals = np.zeros(len(means))
    for row, signature in enumerate(fitted.signatures.tolist()):
        probability = fitted.probabilities[row]
        if not probability:
            continue
        mean, variance = _of_hypothesis(fitted, row, receive, transmit, time)
        if not totals[signature]:
            means[signature], variances[signature] = mean, variance
        else:
            # The running moments of a mixture, which keep one hypothesis in memory at a time.
            share = probability / (totals[signature] + probability)
            mean -= means[signature]
            variance += (1 - share) * abs2(mean)
            means[signature] += share * mean
            variances[signature] += share * (variance - variances[signature])
        totals[signature] += probability
    return means, variances


def _of_hypothesis(
    fitted: FittedField, row: int, receive: np.ndarray, transmit: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance (P, Q) under the hypothesis of one `row`."""
    model, visited = fitted.model, fitted.model.visited
    assert isinstance(visited, VisitedPairs)
    signature = int(fitted.signatures[row])
    field = take(fitted.hypotheses, row)
    values, noise = fitted.measurement.values[signature], fitted.measurement.noise[signature]
    paths, gains = field.paths[field.gains != 0], field.gains[field.gains != 0]
    turns = time * fitted.turn_rates[signature]
    covariance = _covariance(model, field, noise, fitted.nuisance[signature], turns)

    split = visited.split
    centred = (receive - visited.centre[:split], transmit - visited.centre[split:])
    arriving = steer(centred[0], paths[:, :split]) * gains
    mean = arriving @ steer(centred[1], paths[:, split:]).T
    variance = _path_variance(arriving, paths[:, split:], covariance, *centred)

    # Where the paths' phases are unsure, the mean shrinks, and the error nears the power.
    power = abs2(values).mean() + _TINY
    lost_share = -np.expm1(variance.clip(0) / -power)
    mean *= np.sqrt(1 - lost_share)
    variance = lost_share * power + field.white
    if field.white:
        # A visited pair keeps Wiener's share of what the paths leave there.
        pairs = visited.indices_between(receive, transmit)
        is_visited = pairs >= 0
        pairs = pairs[is_visited]
        weighted = np.stack([model.weights, model.weights * values], axis=1)
        weights, sums = model.sum_by_port(weighted[None])[0, pairs, 0].T
        kept_share = field.white / (field.white + noise / weights.real)
        mean[is_visited] += kept_share * (sums / weights - mean[is_visited])
        variance[is_visited] *= (1 - kept_share) ** 2
        variance[is_visited] += kept_share**2 * noise / weights.real
    return mean, variance


def _covariance(
    model: FieldModel, field: Field, noise: float, nuisance: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """Return the covariance (K, 1 + D, K, 1 + D) of the errors e of one `field`'s K paths.

    They multiply a path at the joined point x by ``1 + e·(1, x)``. The `nuisance` (n, k) are more
    columns of the Jacobian, each of which also multiplies all paths by 1 + δ·`turns` (k,).
    """
    assert isinstance(model.visited, VisitedPairs)
    paths, gains = field.paths[field.gains != 0], field.gains[field.gains != 0]
    num_paths, size = paths.shape
    # The errors e that a unit of each real parameter makes, in units of its prior.
    of_gains = np.eye(num_paths)[:, None] * np.eye(1 + size)[0, :, None]
    ties = np.eye(paths.size)[leaders(paths[None], model.visited.split)[0]]
    deviations = np.sqrt(model.prior_variances(field.effect_variances[None])[0])
    of_cosines = 2j * np.pi * deviations[:, None] * ties.reshape(num_paths, size, paths.size)
    of_directions = np.pad(of_cosines, [(0, 0), (1, 0), (0, 0)])
    # A gain that the pairs do not show was fitted as small, and may be as large as the others.
    sizes = np.abs(gains)
    of_weak_gains = of_gains * np.maximum(np.sqrt(np.sum(sizes**2) / max(num_paths, 1)) / sizes, 1)
    errors = np.concatenate([of_weak_gains, 1j * of_weak_gains, of_directions], axis=2)
    errors = errors.reshape(num_paths * (1 + size), errors.shape[2])

    terms = _terms(model.response(paths) * gains, model.response.coordinates)
    jacobian = np.hstack([terms @ errors, nuisance])
    precision = model.weights[:, None] / (noise + field.white)
    information = 2 * (hermitian(jacobian) @ (precision * jacobian)).real
    of_nuisance = of_gains.sum(axis=2).reshape(-1, 1) * turns
    errors = np.hstack([errors, of_nuisance])
    covariance = errors @ inverse_with_prior(information[None])[0] @ hermitian(errors)
    return covariance.reshape(num_paths, 1 + size, num_paths, 1 + size)


def _terms(waves: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Return each of K `waves` (n, K) times 1 and each of the `coordinates`, as (n, K·(1 + d))."""
    factors = np.insert(coordinates, 0, 1, axis=1)
    return (waves[:, :, None] * factors[:, None]).reshape(len(waves), -1)


def _path_variance(
    arriving: np.ndarray,
    departures: np.ndarray,
    covariance: np.ndarray,
    receive: np.ndarray,
    transmit: np.ndarray,
) -> np.ndarray:
    """Return the variance (P, Q) of the paths, whose errors have this `covariance`.

    `arriving` (P, K) are their gains times their waves at the `receive` points. At one of those,
    the error is a sum of a few terms t over the `transmit` points, whose coefficients have some
    covariance M. So the variance is ``Σᵢⱼ Mᵢⱼ·tᵢ·tⱼ*``.
    """
    num_paths, size = covariance.shape[:2]
    split = receive.shape[1]
    variance = np.zeros((len(receive), len(transmit)))
    if not num_paths:
        return variance
    distinct, index = np.unique(departures, axis=0, return_inverse=True)
    terms = _terms(steer(transmit, distinct), transmit)
    num_terms = terms.shape[1]
    # Each error e feeds one term t: that of its path's departure, times 1 or a transmit coordinate.
    term_of_error = index.reshape(-1, 1) * (size - split) + (np.arange(size) - split).clip(0)
    feeds = np.eye(num_terms)[term_of_error.ravel()].T
    factors = np.ones((len(receive), size))
    factors[:, 1 : 1 + split] = receive
    flat_covariance = covariance.reshape(num_paths * size, -1)

    for rows in slices(len(receive), _VALUES_PER_PIECE // feeds.size):
        scales = arriving[rows, :, None] * factors[rows, None]
        maps = feeds * scales.reshape(len(scales), 1, -1)
        moments = maps @ flat_covariance @ hermitian(maps)
        # Both matrices are Hermitian, so the sum needs one real product only.
        left = (moments.real + moments.imag).reshape(len(moments), -1)
        for columns in slices(len(transmit), _VALUES_PER_PIECE // num_terms**2):
            products = terms[columns, :, None] * terms[columns, None].conj()
            right = (products.real - products.imag).reshape(len(products), -1)
            variance[rows, columns] = left @ right.T
    return variance
