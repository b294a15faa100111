"""The radio as one linear model: each observation is multiplied by ``exp(X·θ)``.

The columns of X come in groups, and each group has a Gaussian prior that the evidence switches on.
"""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.frame import Layout
from flexlib.fitting.priors import Group, choose_variances, posterior_covariance, scaled_information
from flexlib.fitting.settings import SETTINGS


@dataclass(frozen=True)
class Radio:
    """Of B trials.

    Attributes
    ----------
    known_offsets, known_gains : ndarray, shapes (B, U) and (B, M)
        What the caller gave, or 0 and 1.
    parameters, variances : ndarray, shape (B, K)
        θ and its prior variances. Both are 0 in a group that is off.
    occam : ndarray, shape (B,)
        What θ costs in log evidence.
    """

    known_offsets: np.ndarray
    known_gains: np.ndarray
    parameters: np.ndarray
    variances: np.ndarray
    occam: np.ndarray


class RadioModel:
    """`design` (U, n, K) is X for each user, and `groups` names the parts of θ that are sought."""

    def __init__(self, layout: Layout, offsets: bool | None, gains: bool | None) -> None:
        self.layout, size, users = layout, layout.sizes.max(), np.eye(layout.num_users)
        # A factor common to all chains belongs to the channel, so the log gains sum to 0.
        centred = np.linalg.qr(np.eye(size)[:, 1:] - 1 / size)[0]
        self._log_gains = np.hstack([centred, 1j * centred])
        by_chain = np.tile(self._log_gains[layout.chains], (len(users), 1, 1))
        by_time = 2j * np.pi * layout.times[:, None] * users[:, None]
        effects = {
            "offsets": (by_time, SETTINGS.max_offset, offsets),
            "chains": (by_chain, SETTINGS.max_chain_gain, gains),
        }
        self.design = np.zeros((len(users), len(layout.ports), 0), dtype=complex)
        self.groups: dict[str, Group] = {}
        for name, (columns, largest, switch) in effects.items():
            if switch is not False and columns.size:
                places = self.design.shape[2] + np.arange(columns.shape[2])
                self.groups[name] = Group(places, largest, switch)
                self.design = np.concatenate([self.design, columns], axis=2)

    def ideal(self, known_offsets: np.ndarray, known_gains: np.ndarray) -> Radio:
        zeros = np.zeros((len(known_gains), self.design.shape[2]))
        return Radio(known_offsets, known_gains, zeros, zeros, np.zeros(len(zeros)))

    def started(self, radio: Radio, name: str, values: np.ndarray) -> Radio:
        """With a group at `values`, and under its widest prior where they are not all 0."""
        if name not in self.groups:
            return radio
        parameters, variances = radio.parameters.copy(), radio.variances.copy()
        columns, largest, _ = self.groups[name]
        parameters[:, columns] = values
        variances[:, columns] = largest**2 * values.any(axis=1, keepdims=True)
        return Radio(radio.known_offsets, radio.known_gains, parameters, variances, radio.occam)

    def without(self, radio: Radio, name: str) -> Radio:
        return self.started(radio, name, np.zeros((len(radio.occam), 1)))

    def with_chain_phases(self, radio: Radio, phases: np.ndarray) -> Radio:
        return self.started(radio, "chains", phases @ self._log_gains.imag)

    def is_on(self, radio: Radio, name: str) -> np.ndarray:
        return self._part(radio.variances, name, 1)[:, 0] > 0

    def _part(self, values: np.ndarray, name: str, size: int) -> np.ndarray:
        """A group's `size` columns of `values` (..., K); zeros if it is not sought."""
        if name not in self.groups:
            return np.zeros((*values.shape[:-1], size))
        return values[..., self.groups[name].columns]

    def offsets(self, radio: Radio) -> np.ndarray:
        """(B, U), in cycles a symbol."""
        return radio.known_offsets + self._part(radio.parameters, "offsets", self.layout.num_users)

    def chain_gains(self, radio: Radio) -> np.ndarray:
        own = self._part(radio.parameters, "chains", self._log_gains.shape[1])
        return radio.known_gains * np.exp(own @ self._log_gains.T)

    def factors(self, radio: Radio) -> np.ndarray:
        """(B, U or 1, n): what multiplies the channel in each observation."""
        factors = radio.known_gains[:, None, self.layout.chains]
        if radio.known_offsets.any():
            factors = factors * phasor(radio.known_offsets[..., None] * self.layout.times)
        if radio.parameters.any():
            factors = factors * np.exp(np.matvec(self.design, radio.parameters[:, None]))
        return factors

    def on_offsets(self, values: np.ndarray) -> np.ndarray:
        """(B, K) with `values` (B, U) in the offsets' columns."""
        placed = np.zeros((len(values), self.design.shape[2]))
        if "offsets" in self.groups:
            placed[:, self.groups["offsets"].columns] = values
        return placed

    def updated(self, radio: Radio, information: np.ndarray, score: np.ndarray) -> Radio:
        """New priors and a Gauss-Newton step, for a likelihood ``θ·score − ½ θ·information·θ``."""
        variances = choose_variances(
            information, score, radio.variances, self.groups.values(), SETTINGS.effect_penalty
        )
        step = np.matvec(posterior_covariance(information, variances), score) - radio.parameters
        radians = np.abs(np.matvec(self.design, step[:, None])).max(axis=(1, 2))[:, None]
        step /= np.maximum(radians / (2 * np.pi * SETTINGS.largest_step), 1)
        parameters = (radio.parameters + step) * (variances > 0)
        spread = np.eye(len(score.T)) + scaled_information(information, variances)
        distance = (parameters**2 / np.where(variances > 0, variances, 1)).sum(axis=1)
        num_on = sum(variances[:, group.columns[0]] > 0 for group in self.groups.values())
        occam = (distance + np.linalg.slogdet(spread)[1]) / 2 + SETTINGS.effect_penalty * num_on
        return Radio(radio.known_offsets, radio.known_gains, parameters, variances, occam)
