"""The radio as one linear model: each observation is multiplied by ``exp(X·θ)``.

The columns of X come in groups, and each group has a Gaussian prior that the evidence switches on.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.layout import Layout
from flexlib.fitting.priors import Group
from flexlib.fitting.settings import SETTINGS

# A block's gain is the receiver's, which all users share, times each user's own.
SHARED_GAINS = ("block sizes", "block phases", "block delays")
OWN_GAINS = ("user sizes", "user phases", "user delays")
BLOCK_GAINS = SHARED_GAINS + OWN_GAINS


@dataclass(frozen=True)
class Radio:
    """Of B trials.

    Attributes
    ----------
    known_offsets, known_gains, known_blocks : ndarray, shapes (B, U), (B, M) and (B, U, blocks)
        What the caller gave, or 0, 1 and 1.
    parameters, variances : ndarray, shape (B, K)
        θ and its prior variances. Both are 0 in a group that is off.
    occam : ndarray, shape (B,)
        What θ costs in log evidence.
    """

    known_offsets: np.ndarray
    known_gains: np.ndarray
    known_blocks: np.ndarray
    parameters: np.ndarray
    variances: np.ndarray
    occam: np.ndarray


@lru_cache(maxsize=8)
def _centred(size: int) -> np.ndarray:
    """A basis of log gains that sum to 0, since a factor common to all belongs to the channel."""
    return np.linalg.qr(np.eye(size)[:, 1:] - 1 / size)[0]


class RadioModel:
    """`design` (U, n, K) is X for each user, and `groups` names the parts of θ that are sought."""

    def __init__(
        self, layout: Layout, offsets: bool | None, gains: bool | None, blocks: bool | None = False
    ) -> None:
        self.layout, users = layout, np.eye(layout.num_users)
        self._log_gains = np.kron([1, 1j], _centred(layout.sizes.max()))
        by_time = 2j * np.pi * layout.times[:, None] * users[:, None]
        effects = {
            "offsets": (by_time, SETTINGS.max_offset, offsets),
            "chains": (self._log_gains[layout.chains], SETTINGS.max_chain_gain, gains),
        }
        if blocks is not False:
            by_block = _centred(len(layout.sizes))[layout.blocks]
            owners = {SHARED_GAINS: by_block}
            if len(layout.sizes) < len(users) * len(layout.sizes) <= SETTINGS.max_block_gains:
                owners[OWN_GAINS] = np.kron(users[:, None], by_block)
            for names, columns in owners.items():
                switch: bool | None = blocks if names == SHARED_GAINS else None
                effects[names[0]] = (columns, SETTINGS.max_chain_gain, switch)
                effects[names[1]] = (1j * columns, SETTINGS.max_block_phase, switch)
                if layout.subcarriers.has_delays:
                    slopes = -2j * np.pi * layout.frequencies[:, None] * columns
                    effects[names[2]] = (slopes, np.ptp(layout.subcarriers.window) / 4, None)
        self.expects_block_gains = blocks is True
        parts = [np.zeros((len(users), len(layout.ports), 0), dtype=complex)]
        self.groups: dict[str, Group] = {}
        for name, (columns, largest, switch) in effects.items():
            if switch is not False and columns.size:
                first = sum(part.shape[2] for part in parts)
                self.groups[name] = Group(first + np.arange(columns.shape[-1]), largest, switch)
                parts.append(np.broadcast_to(columns, (*parts[0].shape[:2], columns.shape[-1])))
        self.design = np.concatenate(parts, axis=2)

    @cached_property
    def coherent(self) -> "RadioModel":
        """Without block gains, which are many and come last in θ."""
        model = copy.copy(self)
        model.groups = {k: v for k, v in self.groups.items() if k not in BLOCK_GAINS}
        model.design = self.design[..., : sum(len(g.columns) for g in model.groups.values())].copy()
        return model

    def ideal(self, offsets: np.ndarray, gains: np.ndarray, blocks: np.ndarray) -> Radio:
        zeros = np.zeros((len(gains), self.design.shape[2]))
        return Radio(offsets, gains, blocks, zeros, zeros, np.zeros(len(zeros)))

    def widened(self, radio: Radio) -> Radio:
        """A radio of the `coherent` model as one of this, with the further groups off."""
        gap = [(0, 0), (0, self.design.shape[2] - radio.parameters.shape[1])]
        return replace(
            radio, parameters=np.pad(radio.parameters, gap), variances=np.pad(radio.variances, gap)
        )

    def started(self, radio: Radio, name: str, values: np.ndarray) -> Radio:
        """With a group at `values`, and under its widest prior where they are not all 0."""
        if name not in self.groups:
            return radio
        parameters, variances = radio.parameters.copy(), radio.variances.copy()
        columns, largest, _ = self.groups[name]
        parameters[:, columns] = values
        variances[:, columns] = largest**2 * values.any(axis=1, keepdims=True)
        return replace(radio, parameters=parameters, variances=variances)

    def started_near(self, radio: Radio, name: str, log_gains: np.ndarray) -> Radio:
        """With the group's values that come nearest to `log_gains` (B, U or 1, n)."""
        if name not in self.groups:
            return radio
        columns = self.design[..., self.groups[name].columns]
        columns = columns.reshape(-1, columns.shape[2])
        wanted = np.broadcast_to(log_gains, (len(log_gains), *self.design.shape[:2]))
        overlaps = (wanted.reshape(len(wanted), -1) @ columns.conj()).real
        return self.started(
            radio, name, overlaps @ np.linalg.inv((columns.conj().T @ columns).real)
        )

    def with_chain_phases(self, radio: Radio, phases: np.ndarray) -> Radio:
        return self.started(radio, "chains", phases @ self._log_gains.imag)

    def without(self, radio: Radio, name: str) -> Radio:
        return self.started(radio, name, np.zeros((len(radio.occam), 1)))

    def variance(self, radio: Radio, name: str) -> np.ndarray:
        """(B,): of a group's prior; 0 if it is off."""
        return self._part(radio.variances, name, 1)[:, 0]

    def is_on(self, radio: Radio, *names: str) -> np.ndarray:
        return np.any([self.variance(radio, name) for name in names], axis=0)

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

    def block_gains(self, radio: Radio) -> np.ndarray:
        """(B, U, blocks), in the middle of the band."""
        sizes, phases = (self._by_block(radio, kind) for kind in (0, 1))
        return radio.known_blocks * np.exp(sizes + 1j * phases)

    def block_delays(self, radio: Radio) -> np.ndarray:
        return self._by_block(radio, 2)

    def _by_block(self, radio: Radio, kind: int) -> np.ndarray:
        basis, num_users = _centred(len(self.layout.sizes)).T, self.layout.num_users
        shared = self._part(radio.parameters, SHARED_GAINS[kind], len(basis))
        own = self._part(radio.parameters, OWN_GAINS[kind], num_users * len(basis))
        return (shared[:, None] + own.reshape(len(own), num_users, len(basis))) @ basis

    def factors(self, radio: Radio) -> np.ndarray:
        """(B, U, n): what multiplies the channel in each observation."""
        layout = self.layout
        factors = radio.known_gains[:, None, layout.chains] * radio.known_blocks[..., layout.blocks]
        if radio.known_offsets.any():
            factors = factors * phasor(radio.known_offsets[..., None] * layout.times)
        if radio.parameters.any():
            factors = factors * np.exp(np.matvec(self.design, radio.parameters[:, None]))
        return factors

    def on_offsets(self, values: np.ndarray) -> np.ndarray:
        """(B, K) with `values` (B, U) in the offsets' columns."""
        placed = np.zeros((len(values), self.design.shape[2]))
        if "offsets" in self.groups:
            placed[:, self.groups["offsets"].columns] = values
        return placed
