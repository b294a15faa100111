"""The Gaussian posterior of a field, with the paths linearised about their estimate."""

from functools import cached_property

import numpy as np

from flexlib.arrays.response import Response
from flexlib.fitting.band import kronecker
from flexlib.fitting.covariance import covariance_of
from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.priors import inverse_with_prior
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian, take

_TINY = 1e-100


class Posterior:
    """For ``z = paths + J·δ + e``, where δ is real and standard normal, and e has the covariance C.

    J holds the paths' derivatives in units of their priors. C is that of the diffuse field, the
    white part and the noise. Vectors are (S, n, k), in the units of the observations.
    """

    def __init__(self, model: FieldModel, field: Field, seen: Measurement) -> None:
        self.model, self.field, self.noise, band = model, field, seen.noise, model.band
        self._seen = seen
        self.level, self.power = seen.noise + field.white, field.spectrum.sum(axis=1)
        # Isotropic scattering is diagonal in the band's basis.
        self._diagonal = 1 / (self.power[:, None] * band.strengths + self.level[:, None])
        self._learned = rows = np.flatnonzero(field.is_learned)
        self._covariance = covariance_of(
            band, field.spectrum[rows], field.profile[rows], self.level[rows]
        )
        self._residual = (seen.values - model.response.field(field.paths, field.gains))[..., None]
        self._weighed_residual = self._weigh(self._residual)[..., 0]
        self.fitted = seen.values - self._weighed_residual * seen.noise[:, None] / model.weights
        self.misfit = np.vecdot(self._residual[..., 0], self._weighed_residual).real
        # Of all that disturbs a beam.
        self.noise_share = seen.noise / (self.level + self.power * band.beam_gain)

    def of_rows(self, is_kept: np.ndarray) -> "Posterior":
        """Return the posterior of the signatures that `is_kept` (S,) marks."""
        if is_kept.all():
            return self
        return Posterior(self.model, take(self.field, is_kept), take(self._seen, is_kept))

    def _weigh(self, vectors: np.ndarray) -> np.ndarray:
        """C⁻¹ times the `vectors`."""
        band = self.model.band
        components = band.project(vectors)
        if not band.num_outside:
            return band.back(self._solve(components))
        precision = 1 / self.level[:, None, None]
        inside = band.back(self._solve(components) - components * precision)
        return vectors * (self.model.weights[:, None] * precision) + inside

    def _information(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``2·Re(vectorsᴴ·C⁻¹·vectors)``, and C⁻¹ times the `vectors` in the band's basis."""
        band, level = self.model.band, self.level[:, None, None]
        components = band.project(vectors)
        solved = self._solve(components)
        if not band.num_outside:
            return 2 * (hermitian(components) @ solved).real, solved
        whitened = vectors * band.roots[:, None]
        inside = hermitian(components) @ (solved - components * (1 / level))
        return 2 * (inside.real + (hermitian(whitened) @ whitened).real / level), solved

    @cached_property
    def leverages(self) -> np.ndarray:
        """(S, n): the degrees of freedom that the remainder takes from each observation."""
        basis, level, count = (
            self.model.band.basis,
            self.level[:, None],
            self.model.visited.num_nodes,
        )
        inside = self._by_modes.sum(axis=2) @ abs2(basis).T
        inside[self._learned] = np.vecdot(basis, basis @ self._covariance.summed_inverse(0)).real
        outside = (1 - abs2(basis).sum(axis=1)) / level
        return (1 - self.noise[:, None] * (inside / count + outside)).repeat(count, axis=1)

    @property
    def _by_modes(self) -> np.ndarray:
        """`_diagonal` as (S, the ports' components, modes)."""
        return self._diagonal.reshape(
            len(self.noise), len(self.model.band.atoms), self.model.visited.num_nodes
        )

    def gain_slope(self) -> np.ndarray:
        """Differentiate the log evidence by each observation's complex log gain.

        Returns t, (S, n). Log gains ψ, which multiply the field, add ``Re(ψᴴ·t)`` to first order.
        The paths and the remainder's power are fitted anew as the gains change.
        """
        weighed = self._weighed_residual[..., None]
        steps = self._path_steps(weighed, self._prior_distances()[..., None])
        weighed = weighed - self._weighed_slopes @ steps
        return self._at_free_power(2 * self.fitted.conj()[..., None] * weighed)[..., 0]

    def gain_curvature(self, log_gains: np.ndarray) -> np.ndarray:
        """Multiply `log_gains` (S, n, k) by the Fisher information F of such gains.

        Log gains ψ add ``−½·Re(ψᴴ·F·ψ)`` to the log evidence, to second order.
        """
        # The remainder's power is free, so a gain that only shrinks the remainder explains nothing.
        log_gains = log_gains - self._leverage_shares.mT @ log_gains.real
        weighed = self._weigh(self.fitted[..., None] * log_gains)
        if self._slopes.size:
            weighed -= self._weighed_slopes @ self._path_steps(weighed)
        terms = 2 * self.fitted.conj()[..., None] * weighed
        # A gain's size also shows in the remainder's power, wherever that has degrees of freedom.
        terms.real += 2 * self.leverages[..., None] * log_gains.real
        return self._at_free_power(terms)

    def _at_free_power(self, terms: np.ndarray) -> np.ndarray:
        """Take from `terms` (S, n, k) what a change of the remainder's power absorbs."""
        return terms - self._leverage_shares * terms.real.sum(axis=1, keepdims=True)

    @cached_property
    def _leverage_shares(self) -> np.ndarray:
        leverages = self.leverages[..., None] + SETTINGS.noise_floor
        return leverages / leverages.sum(axis=1, keepdims=True)

    def _path_steps(self, weighed: np.ndarray, distances: np.ndarray | float = 0) -> np.ndarray:
        """Return the δ that best explains some vectors, given C⁻¹ times them.

        The paths' parameters lie at these `distances` from the means of their priors.
        """
        score = 2 * (hermitian(self._slopes) @ weighed).real
        return self._path_covariance @ (score - distances)

    @cached_property
    def _path_covariance(self) -> np.ndarray:
        return inverse_with_prior(2 * (hermitian(self._slopes) @ self._weighed_slopes).real)

    @cached_property
    def _weighed_slopes(self) -> np.ndarray:
        return self._weigh(self._slopes)

    def at_all_ports(
        self, nuisance: np.ndarray | None = None, turns: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance (S, N) of the channel; with frequencies, (S, N·targets).

        `nuisance` (S, n, k) are further columns of J, which are no part of the channel. Each
        multiplies the wanted channel by 1 + δ·turn, for `turns` (S, k).
        """
        model, field = self.model, self.field
        response = model.response_at(model.visited.coordinates)
        slopes = (
            self._slopes if nuisance is None else np.concatenate([self._slopes, nuisance], axis=2)
        )
        vectors = np.concatenate([self._residual, slopes], axis=2)
        information, solved = self._information(vectors)
        carried, variances = self._interpolate(vectors, solved)
        specular = response.field(field.paths, field.gains)
        mean, unexplained = specular + carried[..., 0], -carried[..., 1:]
        unexplained[..., : self._slopes.shape[2]] += self._slopes_at(response)
        if turns is not None:
            unexplained[..., self._slopes.shape[2] :] += mean[..., None] * turns[:, None]
        covariance = inverse_with_prior(information[:, 1:, 1:])
        of_paths = np.vecdot(unexplained, unexplained @ covariance).real
        # Far from the visited ports a path's phase is Gaussian, and its mean fades.
        power = abs2(mean).mean(axis=1, keepdims=True) + _TINY
        lost = -np.expm1(-of_paths / power)
        is_visited = np.bincount(model.ports, minlength=len(model.visited.array)) > 0
        is_visited = is_visited.repeat(model.visited.num_targets)
        return mean * np.where(is_visited, 1, np.sqrt(1 - lost)), variances + lost * power

    def _interpolate(
        self, vectors: np.ndarray, solved: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the remainder makes of `vectors` at all ports, and its variance there."""
        model, field, band = self.model, self.field, self.model.band
        modes, count, power = band.modes, model.visited.num_nodes, self.power[:, None]

        def carry(cross: np.ndarray, profile: np.ndarray | None, own: np.ndarray) -> np.ndarray:
            return kronecker(cross, modes.cross_covariance(profile), own)

        carried = carry(model.isotropic_cross, None, solved * power[..., None])
        seen = self._by_modes @ modes.strengths**2 / count
        variances = power - power**2 * (seen @ abs2(model.isotropic_cross).T)
        inverses, traces = self._covariance.summed_inverse(2) / count, self._covariance.trace()
        for row, inverse, trace in zip(self._learned, inverses, traces, strict=True):
            cross = band.cross_covariance(field.spectrum[row], model.visited.coordinates)
            carried[row] = carry(cross, field.profile[row], solved[row, None])
            own = (power[row] - np.vecdot(cross, cross @ inverse).real).clip(0)
            # Learning thins out even a flat spectrum, and then promises too much. So beyond half of
            # a flat one's degrees of freedom, the variance moves towards that one's.
            both = np.array([trace, self._diagonal[row].sum()])
            taken, by_flat = len(band.strengths) - self.level[row] * both
            share = np.clip(2 * taken / max(by_flat, _TINY) - 1, 0, 1) ** 2
            variances[row] = own ** (1 - share) * np.maximum(variances[row], own) ** share
        variances = variances.clip(0)
        ports = model.visited.ports
        white, at_visited = self._white_part(vectors, variances[:, ports])
        by_port = carried.reshape(len(carried), len(model.visited.array), -1, carried.shape[2])
        by_port[:, ports] += white
        variances += field.white[:, None]
        variances[:, ports] = at_visited
        return by_port.reshape(carried.shape), variances.repeat(model.visited.num_targets, axis=1)

    def _white_part(
        self, vectors: np.ndarray, diffuse_variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the white part at the visited ports, from what the waves leave of `vectors`.

        It is what ports that differ in gain and phase add to the waves, so it has their delays. For
        the white power ω and a mode of the strength λ, a port keeps the share
        ``ω·λ / (ω·λ + noise)`` of that residual. Returns the estimate (S, ports, targets, k), and
        the squared error (S, ports) of the whole remainder, given that of its diffuse part.
        """
        model, modes = self.model, self.model.band.modes
        white, noise = self.field.white[:, None], self.noise[:, None]
        port_weights = model.sum_by_port(model.weights[None, :, None])[0]
        # C⁻¹ times a vector is its residual over the level of the white part and the noise.
        residual = model.sum_by_port(self._weigh(vectors)) / port_weights
        residual *= self.level[:, None, None, None]
        strengths = modes.strengths
        wiener_gains = white / (white * strengths + noise)
        shares = wiener_gains * strengths
        to_targets = modes.cross_covariance() * wiener_gains[:, None]
        estimate = (to_targets @ modes.analysis)[:, None] @ residual
        diffuse_error_share = np.mean(strengths * (1 - shares) ** 2, axis=1, keepdims=True)
        kept_noise = shares.mean(axis=1, keepdims=True) * noise / port_weights.mean(axis=(1, 2))
        return estimate, diffuse_error_share * diffuse_variances + kept_noise

    def _solve(self, components: np.ndarray) -> np.ndarray:
        solved = components * self._diagonal[..., None]
        solved[self._learned] = self._covariance.solve(components[self._learned])
        return solved

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self._slopes_at(self.model.response)

    @cached_property
    def _paths(self) -> tuple[np.ndarray, np.ndarray]:
        """Without the padding that all share, and their priors' deviations: both (S, P, D)."""
        field = self.field
        paths = np.nan_to_num(field.paths[:, : field.num_paths.max()])
        deviations = np.sqrt(self.model.prior_variances(field.effect_variances))[:, None]
        size = None if field.effect_variances.any() else self.model.response.steady.stop
        return paths[..., :size], deviations[..., :size]

    def _slopes_at(self, response: Response) -> np.ndarray:
        """J: by each path's gain, in size and phase, and by its parameters."""
        if not self.field.gains.any():
            return np.zeros((len(self.noise), len(response), 0), dtype=complex)
        paths, deviations = self._paths
        if paths.shape[2] < response.size:
            response = response.without_effects
        waves = (response(paths) * self.field.gains[:, None, : paths.shape[1]])[..., None]
        rates = response.rates(paths) * deviations[:, None]
        slopes = np.concatenate([waves, 1j * waves, rates * waves], axis=3)
        return slopes.reshape(*slopes.shape[:2], paths.shape[1] * slopes.shape[3])

    def _prior_distances(self) -> np.ndarray:
        """How far each parameter is from its prior's mean, in deviations. Only effects have one."""
        (paths, deviations), effects = self._paths, self.model.response.effect_columns
        distances = np.zeros((*paths.shape[:2], 2 + paths.shape[2]))
        scales = np.where(deviations > 0, deviations, 1)
        distances[..., 2:][..., effects] = (paths / scales)[..., effects]
        return distances.reshape(len(paths), -1)
