"""The model of one user's channel: specular paths, a diffuse field, and a white part.

It is equation (2) of docs/data-aided.md.
"""

import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from flexlib.arrays.response import Response
from flexlib.arrays.steering import phasor, steer, sum_waves
from flexlib.fitting.doppler import doppler_shifts, longest_lag
from flexlib.fitting.evidence import field_evidence
from flexlib.fitting.paths import PathFitter, Signatures
from flexlib.fitting.priors import scaled_information
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.subspace import DiffuseSubspace, subspace_of
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import abs2, energy, hermitian, take, with_rows


@dataclass(frozen=True)
class Field:
    """A hypothesis for each of S signatures. A signature is what one trial shows of one user.

    Attributes
    ----------
    paths, gains : ndarray, shapes (S, P, D) and (S, P)
        Padded with NaN and 0.
    effect_variances : ndarray, shape (S, E)
        Of the priors of the paths' effects; 0 where one is absent.
    spectrum : ndarray, shape (S, G)
        The diffuse power from each direction, at each Doppler shift. It is flat unless it
        `is_learned` (S,), from this frame or, if it `is_remembered` (S,), from earlier ones.
    profile : ndarray, shape (S, D)
        The share of that power at each delay.
    white, evidence : ndarray, shape (S,)
        The power at a port that no wave explains; the log evidence.
    """

    paths: np.ndarray
    gains: np.ndarray
    effect_variances: np.ndarray
    spectrum: np.ndarray
    profile: np.ndarray
    is_learned: np.ndarray
    is_remembered: np.ndarray
    white: np.ndarray
    evidence: np.ndarray

    @property
    def num_paths(self) -> np.ndarray:
        return np.count_nonzero(self.gains, axis=-1)

    @property
    def nonspecular_power(self) -> np.ndarray:
        """Return the power at a port of the diffuse and white parts, which the paths leave."""
        return self.white + self.spectrum.sum(axis=-1)


@dataclass(frozen=True)
class Measurement:
    """The `values` z (S, n) of the channel, in noise of the variance ``noise / weights``.

    The estimate of `noise` (S,) has `noise_dof` degrees of freedom.
    """

    values: np.ndarray
    noise: np.ndarray
    noise_dof: float


@dataclass(frozen=True, eq=False)
class FieldModel:
    """The model of n observations at `ports`, which may repeat, with `weights` whose mean is 1.

    Each of the `ports` is observed at every node of the `visited` ports' frequencies.

    They were made at `times`, on a clock that shows `now` at the blocks' time 0. `effects` has a
    switch for each effect of the paths: True, False, or None if the evidence decides. The diffuse
    field has Doppler shifts up to the `spread`. Without `has_diffuse`, all that the paths leave is
    white.
    """

    visited: VisitedPorts
    ports: np.ndarray
    weights: np.ndarray
    effects: dict[str, bool | None]
    times: np.ndarray | float = 0.0
    now: float = 0.0
    has_diffuse: bool = True
    spread: float = 0.0

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickle only the fields, and none of the tables that were computed from them."""
        return FieldModel, tuple(getattr(self, field.name) for field in fields(self))

    def without_tables(self) -> "FieldModel":
        """Return the same model, which computes its large tables again when it needs them."""
        return replace(self, visited=copy.copy(self.visited))

    @cached_property
    def response(self) -> Response:
        """Return a path's response (3) at the observations."""
        coordinates = self.visited.coordinates[self.ports]
        effects = tuple(self.effects)
        return self.visited.response(coordinates, self.visited.nodes, self.times, effects)

    @cached_property
    def dopplers(self) -> np.ndarray:
        """Return the diffuse field's Doppler shifts (D,), which are just 0 if it stands still."""
        return doppler_shifts(self.spread, np.ptp(self.times))

    @cached_property
    def directions(self) -> np.ndarray:
        """Return the diffuse field's directions (G, d), which are none if it would be too large."""
        values_per_direction = len(self.ports) * len(self.dopplers)
        directions = self.visited.directions(values_per_direction, self.visited.search_deg)
        return directions if self.has_diffuse else directions[:0]

    @cached_property
    def waves(self) -> np.ndarray:
        """Return the steering vectors (ports, G) of those `directions`, at no Doppler shift."""
        return steer(self.response.coordinates, self.directions)

    @cached_property
    def subspace(self) -> DiffuseSubspace:
        """Return the subspace that a diffuse field spans at the observations."""
        subspace = subspace_of(self.response.coordinates, self.port_weights, self.directions)
        if self.spread and len(self.directions):
            subspace = subspace.moving(self.response.times, self.dopplers)
        return subspace.over(self.visited.modes)

    @cached_property
    def narrowband(self) -> "FieldModel":
        """Return the model of one mode of the delays."""
        visited = self.visited
        if not visited.has_delays:
            return self
        visited = VisitedPorts(visited.array, visited.ports, visited.search_deg, visited.max_paths)
        return replace(self, visited=visited, weights=self.port_weights)

    @property
    def port_weights(self) -> np.ndarray:
        """Return the mean weight over frequency of each of the `ports`."""
        return self.weights.reshape(len(self.ports), -1).mean(axis=1)

    def sum_by_port(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` (S, n, k) over the visits of each port, to (S, visited ports, nodes, k)."""
        order = np.argsort(self.ports, kind="stable")
        first_visits = np.searchsorted(self.ports[order], self.visited.ports)
        by_visit = values.reshape(len(values), len(self.ports), -1, values.shape[2])
        return np.add.reduceat(by_visit[:, order], first_visits, axis=1)

    def strongest_modes(self, values: np.ndarray, count: int = 1) -> np.ndarray:
        """Reduce `values` (B, U, n) to `count` strongest modes, as (B, U·count, ports).

        They are the principal components over frequency, which no gain of a port's changes. They
        suit the `narrowband` model, and have the same noise.
        """
        modes = self.visited.modes
        if len(modes) == 1:
            return values
        grid = values.reshape(*values.shape[:2], len(self.ports), -1) * modes.roots
        over_ports, singular_values, _ = np.linalg.svd(grid, full_matrices=False)
        components = (over_ports * singular_values[:, :, None])[..., :count]
        return components.mT.reshape(len(values), -1, len(self.ports))

    @cached_property
    def fitter(self) -> PathFitter:
        return self.visited.fitter(self.response, SETTINGS.statistical_fit)

    def cross_covariance(
        self, spectrum: np.ndarray, coordinates: np.ndarray, time: float
    ) -> np.ndarray:
        """Return the covariance (P, q) of the diffuse field at P points with its components.

        The field has this `spectrum` (G·D,). The points have `coordinates` (P, d), at one `time`.
        """
        gains = self.subspace.atoms.conj() * spectrum
        if self.spread:
            by_shift = gains.reshape(len(gains), len(self.directions), len(self.dopplers))
            gains = by_shift @ phasor(self.dopplers * time)
        cross = sum_waves(coordinates, self.directions, gains).T
        return cross * self.fading(coordinates, time)[:, None]

    def isotropic_cross(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        """Return the `cross_covariance` of a flat spectrum of unit power."""
        if coordinates is self.visited.coordinates and time == self.now:
            return self._isotropic_cross_at_ports
        return self.cross_covariance(self.subspace.flat(np.ones(1))[0], coordinates, time)

    @cached_property
    def _isotropic_cross_at_ports(self) -> np.ndarray:
        flat = self.subspace.flat(np.ones(1))[0]
        return self.cross_covariance(flat, self.visited.coordinates, self.now)

    def fading(self, coordinates: np.ndarray, time: float) -> np.ndarray:
        """Return how far (P,), from 1 to 0, the diffuse field holds at `coordinates` and a `time`.

        Its waves lie on a grid, so their sum would repeat far from the observations. It is faded
        out before it does, beyond a margin around the array and beyond the shifts' longest lag.
        """
        radius = np.linalg.norm(self.visited.coordinates, axis=1).max()
        margin = radius / 2 + 1
        fading = _cosine_ramp((np.linalg.norm(coordinates, axis=1) - radius) / margin - 1)
        if self.spread:
            lag = np.abs(time - self.response.times).max()
            cycles_beyond = self.spread * (lag - longest_lag(self.spread, len(self.dopplers)))
            fading *= _cosine_ramp(4 * cycles_beyond)
        return fading

    def correlation_with(self, time: float) -> np.ndarray:
        """Return the correlation (n,) of a port's channel at a `time` with that when observed."""
        lags = time - self.response.times
        correlation = np.cos(2 * np.pi * lags * self.dopplers).mean(axis=1)
        correlation *= self.fading(self.response.coordinates, time)
        return correlation.repeat(self.visited.num_nodes)

    def response_at(self, coordinates: np.ndarray, time: float | None = None) -> Response:
        """Return a path's response at `coordinates`, the target frequencies and a `time` or now."""
        time = self.now if time is None else time
        return self.visited.response(coordinates, self.visited.targets, time, self.response.effects)

    def may_hide_gains(self, field: Field, power: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Flag the hypotheses that may have taken up gains of ports, chains or blocks.

        A few paths that leave only `noise` have not. Nor has a field on dense ports that stays in
        the waves' subspace, unless those waves are far stronger than the `power` they add up to.
        """
        num_spare = len(self.visited.ports) - self.subspace.num_directions_seen
        are_dense = self.subspace.is_oversampled and num_spare > SETTINGS.spare_dimensions
        is_made_of_waves = are_dense & (field.nonspecular_power < SETTINGS.superdirective * power)
        unexplained = np.where(is_made_of_waves, field.white, field.nonspecular_power)
        is_above_noise = unexplained * len(self.weights) > noise
        return is_above_noise | (field.num_paths > SETTINGS.start_paths)

    def prior_variances(self, effect_variances: np.ndarray) -> np.ndarray:
        """Return the prior variance (S, D) of each parameter of a path.

        A direction or a delay has a uniform prior. It counts as a Gaussian as dense at its peak.
        """
        grid = self.visited.grid
        widths = [grid.volume ** (1 / grid.dimensions)] * self.response.direction.stop
        if self.visited.has_delays:
            widths.append(np.ptp(self.visited.modes.subcarriers.window))
        uniform = np.tile(np.square(widths) / (2 * np.pi), (len(effect_variances), 1))
        return np.hstack([uniform, effect_variances])

    def signatures(self, measurement: Measurement, effect_variances: np.ndarray) -> Signatures:
        """Return the `measurement` in the form that the path fitter takes."""
        precision = self.weights / measurement.noise[:, None]
        return Signatures(measurement.values, precision, effect_variances)

    def empty(self, count: int) -> Field:
        """Return `count` hypotheses of no channel, which any other beats."""
        shape = (count, self.visited.max_paths)
        return Field(
            paths=np.full((*shape, self.response.size), np.nan),
            gains=np.zeros(shape, dtype=complex),
            effect_variances=np.zeros((count, len(self.effects))),
            spectrum=np.zeros((count, len(self.subspace.directions))),
            profile=self.subspace.first_profile(count),
            is_learned=np.zeros(count, dtype=bool),
            is_remembered=np.zeros(count, dtype=bool),
            white=np.zeros(count),
            evidence=np.full(count, -np.inf),
        )

    def log_prior(self, num_paths: int, effect_variances: np.ndarray) -> np.ndarray:
        """Return the log prior (S,) of so many paths with these effects."""
        penalty = SETTINGS.path_penalty * num_paths if num_paths else SETTINGS.diffuse_penalty
        if not self.visited.are_many and not self.visited.has_delays:
            penalty += SETTINGS.few_ports_penalty * abs(num_paths - 1)
        num_effects = np.count_nonzero(effect_variances, axis=1)
        return -penalty - SETTINGS.effect_penalty * num_effects

    def specular(
        self, measurement: Measurement, effect_variances: np.ndarray, paths: np.ndarray
    ) -> Field:
        """Return the hypothesis of these `paths` (S, P, D), with its evidence (5).

        It has their least-squares gains, and diffuse and white powers that suit what they leave.
        """
        num_paths = paths.shape[1]
        noise = measurement.noise
        fit = self.fitter.solve(self.signatures(measurement, effect_variances), paths)
        information = self.path_information(fit, paths, effect_variances)
        power = np.maximum(abs2(measurement.values).mean(axis=1) / noise, 1)
        residual = fit.residual / self.subspace.roots
        evidence, diffuse, white = field_evidence(
            self.subspace, residual, power, information, measurement.noise_dof
        )
        prior_distance = fit.cost - energy(fit.residual)
        evidence += self.log_prior(num_paths, effect_variances) - prior_distance
        field = self.empty(len(paths))
        field.paths[:, :num_paths] = paths
        field.gains[:, :num_paths] = fit.gains
        return replace(
            field,
            effect_variances=effect_variances,
            spectrum=self.subspace.flat(diffuse * noise),
            white=white * noise,
            evidence=evidence,
        )

    def path_information(
        self, fit: Any, paths: np.ndarray, effect_variances: np.ndarray
    ) -> np.ndarray:
        """Return the eigenvalues of J in (5): the paths' Fisher information over their priors'."""
        response = self.response if effect_variances.any() else self.fitter.plane_waves
        derivatives = response.log_derivatives(paths)
        variances = self.prior_variances(effect_variances)[:, : derivatives.shape[-1]]
        hessian = 2 * self.fitter.free_equations(fit, paths, derivatives)[0]
        in_prior_units = scaled_information(hessian, np.tile(variances, paths.shape[1]))
        of_parameters = np.linalg.eigvalsh(in_prior_units)
        # A complex gain is two real parameters, with a prior as wide as the gain is large.
        waves = fit.atoms * fit.gains[:, None]
        of_gains = np.linalg.eigvalsh(hermitian(waves) @ waves)
        return np.hstack([of_gains, of_gains, of_parameters]).clip(0)

    def refine(self, field: Field, measurement: Measurement) -> Field:
        """Fit the same hypotheses to new values by equation (11). A learned spectrum stays."""
        num_paths = field.num_paths
        for count in np.unique(num_paths[~field.is_learned]):
            rows = np.flatnonzero((num_paths == count) & ~field.is_learned)
            of_rows = take(measurement, rows)
            variances = field.effect_variances[rows]
            paths = field.paths[rows, :count]
            if count:
                signatures = self.signatures(of_rows, variances)
                paths = self.fitter.refine(signatures, paths, SETTINGS.tracking_steps)[0]
            field = with_rows(field, rows, self.specular(of_rows, variances, paths))
        return field


def _cosine_ramp(position: np.ndarray) -> np.ndarray:
    """Fall from 1 to 0 as `position` goes from 0 to 1."""
    return np.cos(np.pi / 2 * np.clip(position, 0, 1))
