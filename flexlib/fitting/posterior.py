"""The Gaussian posterior of a field, with the paths linearised about their estimate."""

from functools import cached_property

import numpy as np

from flexlib.arrays.response import Response
from flexlib.fitting.covariance import covariance_of
from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.priors import inverse_with_prior
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.subspace import kronecker
from flexlib.support.batching import abs2, hermitian, take

_TINY = 1e-100


class Posterior:
    """The posterior of S hypotheses, for ``z = paths + J·δ + e``.

    J is the Jacobian of the paths by their real parameters δ, which are standard normal in units of
    their priors. e is the diffuse field, the white part and the noise, and has the covariance C of
    equation (5) in docs/data-aided.md. Vectors are (S, n, k), in the units of the observations.

    Attributes
    ----------
    fitted : ndarray, shape (S, n)
        The posterior mean ``z − v·C⁻¹r`` at the observations, as in equation (13).
    misfit : ndarray, shape (S,)
        ``rᴴC⁻¹r``, for the residual r that the paths leave.
    noise, level, power : ndarray, shape (S,)
        The noise variance v, that plus the white power, and the diffuse power.
    noise_share : ndarray, shape (S,)
        The noise's share of all that disturbs a beam.
    """

    def __init__(self, model: FieldModel, field: Field, measurement: Measurement) -> None:
        self.model = model
        self.field = field
        self._measurement = measurement
        self.noise = measurement.noise
        self.level = self.noise + field.white
        self.power = field.spectrum.sum(axis=1)
        subspace = model.subspace
        # A flat spectrum is diagonal in the subspace's basis. Only a learned one needs a matrix.
        self._flat_precisions = 1 / (self.power[:, None] * subspace.strengths + self.level[:, None])
        self._learned = np.flatnonzero(field.is_learned)
        self._learned_covariance = covariance_of(
            subspace,
            field.spectrum[self._learned],
            field.profile[self._learned],
            self.level[self._learned],
        )
        self._residual = measurement.values - model.response.field(field.paths, field.gains)
        self._solved_residual = self._solve(self._residual[..., None])[..., 0]
        estimated_noise = self._solved_residual * self.noise[:, None] / model.weights
        self.fitted = measurement.values - estimated_noise
        self.misfit = np.vecdot(self._residual, self._solved_residual).real
        self.noise_share = self.noise / (self.level + self.power * subspace.beam_gain)

    def of_rows(self, is_kept: np.ndarray) -> "Posterior":
        """Return the posterior of the signatures that `is_kept` (S,) marks."""
        if is_kept.all():
            return self
        return Posterior(self.model, take(self.field, is_kept), take(self._measurement, is_kept))

    # THE CHANNEL AT ANY POSITION AND TIME

    def at_all_ports(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the channel's mean and variance (S, N·targets) now, as `at` does."""
        model = self.model
        mean, variance = self.at(model.visited.coordinates, np.array([model.now]))
        return mean[:, 0], variance[:, 0]

    def at(
        self,
        coordinates: np.ndarray,
        times: np.ndarray,
        nuisance: np.ndarray | None = None,
        turn_rates: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the channel's mean and variance (S, T, P·targets) at `coordinates` and `times`.

        The targets are the frequencies at which the channel is wanted. Away from the observations,
        the mean shrinks as the paths' phases become uncertain.

        `nuisance` (S, n, k) are further columns of J, for errors of the measurement. An error in a
        frequency offset also multiplies the channel by 1 + δ·rate·time, for `turn_rates` (S, k).
        """
        model = self.model
        num_path_columns = self._jacobian.shape[2]
        columns = [self._residual[..., None], self._jacobian]
        vectors = np.concatenate(columns if nuisance is None else [*columns, nuisance], axis=2)
        information, solved = self._information(vectors)
        covariance = inverse_with_prior(information[:, 1:, 1:])
        power = abs2(self.fitted).mean(axis=1, keepdims=True) + _TINY
        ports = model.visited.indices_at(coordinates)

        means, variances = [], []
        for time in times.tolist():
            response = model.response_at(coordinates, time)
            interpolated, variance = self._interpolate(vectors, solved, coordinates, ports, time)
            mean = response.field(self.field.paths, self.field.gains) + interpolated[..., 0]

            # An error δ changes the paths, less what the diffuse and white parts make up for.
            sensitivity = -interpolated[..., 1:]
            sensitivity[..., :num_path_columns] += self._jacobian_at(response)
            if turn_rates is not None:
                sensitivity[..., num_path_columns:] += mean[..., None] * time * turn_rates[:, None]
            parameter_variance = np.vecdot(sensitivity, sensitivity @ covariance).real

            # Far from the observations a path's phase is Gaussian, so its mean shrinks.
            fading = model.fading(coordinates, time).repeat(model.visited.num_targets)
            if (fading < 1).any():  # A spherical wave is weaker there, but no better known.
                parameter_variance /= self._attenuation(response) ** (1 - fading)
            lost_share = -np.expm1(-parameter_variance / power)
            is_observed = (ports >= 0).repeat(model.visited.num_targets) & (fading == 1)
            means.append(mean * np.where(is_observed, 1, np.sqrt(1 - lost_share)))
            variances.append(variance + lost_share * power)
        return np.stack(means, axis=1), np.stack(variances, axis=1)

    def _attenuation(self, response: Response) -> np.ndarray:
        """Return the share (S, P·targets) of their power that the paths keep in a `response`."""
        powers = abs2(self.field.gains)[:, None] + _TINY
        kept = np.vecdot(abs2(response(np.nan_to_num(self.field.paths))), powers)
        return (kept / powers.sum(axis=2)).clip(_TINY, 1)

    def _interpolate(
        self,
        vectors: np.ndarray,
        solved: np.ndarray,
        coordinates: np.ndarray,
        ports: np.ndarray,
        time: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the diffuse and white parts at P points, as if `vectors` were the residual.

        `solved` are the components of C⁻¹ times them. `ports` (P,) has each point's index among the
        visited ports, or −1. Returns the estimates (S, P·targets, k), and their variance
        (S, P·targets).
        """
        estimates, variances = self._diffuse_part(solved, coordinates, time)
        points = np.flatnonzero(ports >= 0)
        white, variances_at_visited = self._white_part(
            vectors, variances[:, points], ports[points], time
        )
        by_point = estimates.reshape(len(estimates), len(ports), -1, estimates.shape[2])
        by_point[:, points] += white
        variances += self.field.white[:, None]
        variances[:, points] = variances_at_visited
        num_targets = self.model.visited.num_targets
        return by_point.reshape(estimates.shape), variances.repeat(num_targets, axis=1)

    def _diffuse_part(
        self, solved: np.ndarray, coordinates: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the diffuse field's Wiener estimate (S, P·targets, k), and its variance (S, P)."""
        model = self.model
        modes = model.subspace.modes
        power = self.power[:, None]
        flat_cross = model.isotropic_cross(coordinates, time)
        estimates = kronecker(flat_cross, modes.cross_covariance(), solved * power[..., None])
        precisions = self._flat_precisions_by_mode @ modes.strengths**2 / len(modes)
        variances = power - power**2 * (precisions @ abs2(flat_cross).T)

        inverses = self._learned_covariance.summed_inverse(2) / len(modes)
        traces = self._learned_covariance.inverse_trace()
        for row, inverse, trace in zip(self._learned.tolist(), inverses, traces, strict=True):
            cross = model.cross_covariance(self.field.spectrum[row], coordinates, time)
            over_frequency = modes.cross_covariance(self.field.profile[row])
            estimates[row] = kronecker(cross, over_frequency, solved[row, None])
            learned = (power[row] - np.vecdot(cross, cross @ inverse).real).clip(0)
            # A remembered spectrum was not fitted to this frame, so its variance stands.
            share = 0 if self.field.is_remembered[row] else self._share_of_flat(row, trace)
            variances[row] = learned ** (1 - share) * np.maximum(variances[row], learned) ** share
        return estimates, variances.clip(0)

    def _share_of_flat(self, row: int, inverse_trace: float) -> float:
        """Return how far, from 0 to 1, a learned spectrum's variance moves towards a flat one's.

        Learning thins out even a flat spectrum, and then promises too much. So the move begins
        where the spectrum takes half of a flat one's degrees of freedom.
        """
        size = len(self.model.subspace.strengths)
        learned_dof = size - self.level[row] * inverse_trace
        flat_dof = size - self.level[row] * self._flat_precisions[row].sum()
        return np.clip(2 * learned_dof / max(flat_dof, _TINY) - 1, 0, 1) ** 2

    def _white_part(
        self, vectors: np.ndarray, diffuse_variances: np.ndarray, ports: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the white part at some visited `ports`, from what the waves leave of `vectors`.

        It is what ports that differ in gain and phase add to the waves, so it has their delays and
        their motion. For the white power ω and a mode of the strength μ, a port keeps the share
        ``ω·μ / (ω·μ + v)`` of that residual. Returns the estimate (S, ports, targets, k) at the
        `time`, and the squared error (S, ports) of both parts, given that of the diffuse one.
        """
        model = self.model
        modes = model.subspace.modes
        white = self.field.white[:, None]
        noise = self.noise[:, None]
        correlation = model.correlation_with(time)[:, None]
        weights = model.weights[None, :, None]
        port_weights = model.sum_by_port(weights)[0, ports]
        # C⁻¹ times a vector is its residual over the level of the white part and the noise.
        residual = model.sum_by_port(self._solve(vectors) * correlation)[:, ports] / port_weights
        residual *= self.level[:, None, None, None]
        wiener_gains = white / (white * modes.strengths + noise)
        shares = wiener_gains * modes.strengths
        to_targets = modes.cross_covariance() * wiener_gains[:, None]
        estimate = (to_targets @ modes.analysis)[:, None] @ residual

        diffuse_error_share = np.mean(modes.strengths * (1 - shares) ** 2, axis=1, keepdims=True)
        kept_noise = shares.mean(axis=1, keepdims=True) * noise / port_weights.mean(axis=(1, 2))
        error = diffuse_error_share * diffuse_variances + kept_noise
        if model.spread:
            # What the port kept of its measurement goes stale, at worst as if it was not visited.
            port_correlation = model.sum_by_port(weights * correlation)[0, ports] / port_weights
            kept_power = white + (1 - diffuse_error_share) * self.power[:, None]
            stale_power = (1 - port_correlation[:, 0, 0] ** 2) * kept_power
            error = np.minimum(error + stale_power, diffuse_variances + white)
        return estimate, error

    # WHAT THE FIELD SAYS OF GAINS THAT MULTIPLY THE OBSERVATIONS

    @cached_property
    def leverages(self) -> np.ndarray:
        """Return γ (S, n) of (6): the dof that the diffuse and white parts take from each value."""
        basis = self.model.subspace.basis
        num_nodes = self.model.visited.num_nodes
        # The diagonal of C⁻¹ has a part inside the subspace, and one outside it.
        inside = self._flat_precisions_by_mode.sum(axis=2) @ abs2(basis).T
        inverse = self._learned_covariance.summed_inverse(0)
        inside[self._learned] = np.vecdot(basis, basis @ inverse).real
        outside = (1 - abs2(basis).sum(axis=1)) / self.level[:, None]
        by_port = 1 - self.noise[:, None] * (inside / num_nodes + outside)
        return by_port.repeat(num_nodes, axis=1)

    def gain_slope(self) -> np.ndarray:
        """Differentiate the log evidence by each observation's complex log gain.

        Returns t, (S, n). Log gains ψ, which multiply the field, add ``Re(ψᴴ·t)`` to first order.
        The paths and the diffuse and white powers are fitted anew as the gains change.
        """
        solved = self._solved_residual[..., None]
        steps = self._path_steps(solved, self._prior_distances()[..., None])
        solved = solved - self._solved_jacobian @ steps
        return self._at_free_power(2 * self.fitted.conj()[..., None] * solved)[..., 0]

    def gain_curvature(self, log_gains: np.ndarray) -> np.ndarray:
        """Multiply `log_gains` (S, n, k) by the Fisher information F of such gains.

        Log gains ψ add ``−½·Re(ψᴴ·F·ψ)`` to the log evidence, to second order.
        """
        # The diffuse and white powers are free, so a gain that only shrinks them explains nothing.
        log_gains = log_gains - self._leverage_shares.mT @ log_gains.real
        solved = self._solve(self.fitted[..., None] * log_gains)
        if self._jacobian.size:
            solved -= self._solved_jacobian @ self._path_steps(solved)
        terms = 2 * self.fitted.conj()[..., None] * solved
        # A gain's size also shows in those powers, wherever they have degrees of freedom.
        terms.real += 2 * self.leverages[..., None] * log_gains.real
        return self._at_free_power(terms)

    def _at_free_power(self, terms: np.ndarray) -> np.ndarray:
        """Take from `terms` (S, n, k) what a change of the diffuse and white powers absorbs."""
        return terms - self._leverage_shares * terms.real.sum(axis=1, keepdims=True)

    @cached_property
    def _leverage_shares(self) -> np.ndarray:
        leverages = self.leverages[..., None] + SETTINGS.noise_floor
        return leverages / leverages.sum(axis=1, keepdims=True)

    def _path_steps(self, solved: np.ndarray, distances: np.ndarray | float = 0) -> np.ndarray:
        """Return the δ that best explains some vectors, given C⁻¹ times them.

        The paths' parameters lie at these `distances` from the means of their priors.
        """
        score = 2 * (hermitian(self._jacobian) @ solved).real
        return self._path_covariance @ (score - distances)

    @cached_property
    def _path_covariance(self) -> np.ndarray:
        return inverse_with_prior(2 * (hermitian(self._jacobian) @ self._solved_jacobian).real)

    def _prior_distances(self) -> np.ndarray:
        """Return how many deviations each δ is from its prior's mean, which only effects have."""
        paths, deviations = self._paths_and_deviations
        effects = self.model.response.effect_columns
        in_deviations = paths / np.where(deviations > 0, deviations, 1)
        distances = np.zeros((*paths.shape[:2], 2 + paths.shape[2]))
        after_gain = distances[..., 2:]
        after_gain[..., effects] = in_deviations[..., effects]
        return distances.reshape(len(paths), -1)

    # THE COVARIANCE C, AND THE JACOBIAN J

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply `vectors` by C⁻¹."""
        subspace = self.model.subspace
        components = subspace.project(vectors)
        solved = self._solve_components(components)
        if not subspace.num_outside:
            return subspace.back(solved)
        # All of a vector is weighed as if it were white, and its inside is then put right.
        precision = 1 / self.level[:, None, None]
        correction = subspace.back(solved - components * precision)
        return vectors * (self.model.weights[:, None] * precision) + correction

    def _information(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``2·Re(vectorsᴴ·C⁻¹·vectors)``, and the components of C⁻¹ times the `vectors`."""
        subspace = self.model.subspace
        components = subspace.project(vectors)
        solved = self._solve_components(components)
        if not subspace.num_outside:
            return 2 * (hermitian(components) @ solved).real, solved
        level = self.level[:, None, None]
        whitened = vectors * subspace.roots[:, None]
        correction = hermitian(components) @ (solved - components * (1 / level))
        return 2 * (correction.real + (hermitian(whitened) @ whitened).real / level), solved

    def _solve_components(self, components: np.ndarray) -> np.ndarray:
        """Multiply `components` (S, r, k) in the subspace by C⁻¹."""
        solved = components * self._flat_precisions[..., None]
        solved[self._learned] = self._learned_covariance.solve(components[self._learned])
        return solved

    @property
    def _flat_precisions_by_mode(self) -> np.ndarray:
        """Return `_flat_precisions` as (S, the ports' components, modes)."""
        subspace = self.model.subspace
        shape = (len(self.noise), len(subspace.atoms), len(subspace.modes))
        return self._flat_precisions.reshape(shape)

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self._jacobian_at(self.model.response)

    @cached_property
    def _solved_jacobian(self) -> np.ndarray:
        return self._solve(self._jacobian)

    @cached_property
    def _paths_and_deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the paths (S, P, D) and their priors' deviations, without unused columns."""
        field = self.field
        paths = np.nan_to_num(field.paths[:, : field.num_paths.max()])
        deviations = np.sqrt(self.model.prior_variances(field.effect_variances))[:, None]
        size = None if field.effect_variances.any() else self.model.response.steady.stop
        return paths[..., :size], deviations[..., :size]

    def _jacobian_at(self, response: Response) -> np.ndarray:
        """Differentiate the paths by each one's log size, its phase and its parameters."""
        if not self.field.gains.any():
            return np.zeros((len(self.noise), len(response), 0), dtype=complex)
        paths, deviations = self._paths_and_deviations
        num_paths = paths.shape[1]
        if paths.shape[2] < response.size:
            response = response.without_effects
        waves = (response(paths) * self.field.gains[:, None, :num_paths])[..., None]
        log_derivatives = response.log_derivatives(paths) * deviations[:, None]
        by_path = np.concatenate([waves, 1j * waves, log_derivatives * waves], axis=3)
        return by_path.reshape(*by_path.shape[:2], num_paths * by_path.shape[3])
