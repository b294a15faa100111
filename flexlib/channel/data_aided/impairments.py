"""The radio as one linear model: each observation is multiplied by ``exp(X·θ)``.

This is the first factor of equation (1) in docs/data-aided.md. The columns of X come in groups,
and each group has a Gaussian prior that the evidence switches on.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.layout import Layout
from flexlib.fitting.priors import ParameterGroup
from flexlib.fitting.settings import SETTINGS


class GainGroups(NamedTuple):
    """The names of the three groups of θ that make up a gain for each block."""

    amplitude: str
    phase: str
    delay: str


# A block's gain is the receiver's, which all users share, times each user's own.
SHARED_GAINS = GainGroups("block sizes", "block phases", "block delays")
USER_GAINS = GainGroups("user sizes", "user phases", "user delays")
BLOCK_GAINS = (*SHARED_GAINS, *USER_GAINS)
GAINS = ("chains", *BLOCK_GAINS)
# A block's timing error is at most about this share of the window of delays.
_LARGEST_DELAY = 0.25


@dataclass(frozen=True)
class Radio:
    """The radio's impairments in B trials.

    Attributes
    ----------
    known_offsets, known_gains, known_blocks : ndarray, shapes (B, U), (B, M) and (B, U, blocks)
        The frequency offsets, chain gains and block gains that the caller gave; or 0, 1 and 1.
    parameters, variances : ndarray, shape (B, K)
        θ and its prior variances α. Both are 0 in a group that is off.
    log_occam : ndarray, shape (B,)
        What θ costs in log evidence, by equation (6).
    """

    known_offsets: np.ndarray
    known_gains: np.ndarray
    known_blocks: np.ndarray
    parameters: np.ndarray
    variances: np.ndarray
    log_occam: np.ndarray


class _Effect(NamedTuple):
    """A group's `columns` of X, the `largest` deviation of its prior, and its `switch`."""

    columns: np.ndarray
    largest: float
    switch: bool | None


class RadioModel:
    """The design X of the radio's log gains, for the observations of a `layout`.

    The switches `offsets`, `gains` (of the chains) and `blocks` are True for an effect that is
    present, False for one that is not sought, and None if the evidence decides.

    Attributes
    ----------
    design : ndarray, shape (U, n, K)
        X for each user.
    groups : dict
        The parts of θ that are sought, by name.
    """

    def __init__(
        self, layout: Layout, offsets: bool | None, gains: bool | None, blocks: bool | None = False
    ) -> None:
        """Set the columns of each effect that is sought side by side, as one group of θ each."""
        self.layout = layout
        self.switches = (offsets, gains, blocks)
        self.expects_block_gains = blocks is True
        # Gains that the caller vouches for get back the penalties of their size and their phase.
        self.log_odds_of_block_gains = 2 * SETTINGS.effect_penalty * self.expects_block_gains
        # A chain's log gain has a real and an imaginary part.
        self._chain_basis = np.kron([1, 1j], _zero_sum_basis(layout.num_chains))
        rotations = 2j * np.pi * layout.times[:, None] * np.eye(layout.num_users)[:, None]
        effects = {
            "offsets": _Effect(rotations, SETTINGS.max_offset, offsets),
            "chains": _Effect(self._chain_basis[layout.chains], SETTINGS.max_chain_gain, gains),
        }
        if blocks is not False:
            effects |= _block_effects(layout, blocks)

        shape = (layout.num_users, len(layout.ports))
        parts = [np.zeros((*shape, 0), dtype=complex)]
        self.groups: dict[str, ParameterGroup] = {}
        for name, (columns, largest, switch) in effects.items():
            if switch is not False and columns.size:
                first = sum(part.shape[2] for part in parts)
                self.groups[name] = ParameterGroup(
                    first + np.arange(columns.shape[-1]), largest, switch
                )
                parts.append(np.broadcast_to(columns, (*shape, columns.shape[-1])))
        self.design = np.concatenate(parts, axis=2)

    @cached_property
    def coherent(self) -> "RadioModel":
        """Return the model without block gains, which are many and come last in θ."""
        model = copy.copy(self)
        model.groups = {k: group for k, group in self.groups.items() if k not in BLOCK_GAINS}
        num_columns = sum(len(group.columns) for group in model.groups.values())
        model.design = self.design[..., :num_columns].copy()
        return model

    def ideal(self, offsets: np.ndarray, gains: np.ndarray, blocks: np.ndarray) -> Radio:
        """Return a radio that has only these known impairments, with every group off."""
        zeros = np.zeros((len(gains), self.design.shape[2]))
        return Radio(offsets, gains, blocks, zeros, zeros, np.zeros(len(zeros)))

    def widened(self, radio: Radio) -> Radio:
        """Turn a radio of the `coherent` model into one of this, with the further groups off."""
        gap = [(0, 0), (0, self.design.shape[2] - radio.parameters.shape[1])]
        return replace(
            radio, parameters=np.pad(radio.parameters, gap), variances=np.pad(radio.variances, gap)
        )

    def started(self, radio: Radio, name: str, values: np.ndarray) -> Radio:
        """Set a group to `values` (B, k) under its widest prior, or off where they are all 0."""
        if name not in self.groups:
            return radio
        group = self.groups[name]
        parameters = radio.parameters.copy()
        parameters[:, group.columns] = values
        variances = radio.variances.copy()
        is_on = values.any(axis=1, keepdims=True)
        variances[:, group.columns] = np.where(is_on, group.largest**2, 0)
        return replace(radio, parameters=parameters, variances=variances)

    def started_near(self, radio: Radio, name: str, log_gains: np.ndarray) -> Radio:
        """Set a group to its least-squares fit of the `log_gains` (B, U or 1, n)."""
        if name not in self.groups:
            return radio
        columns = self.design[..., self.groups[name].columns]
        columns = columns.reshape(-1, columns.shape[2])
        wanted = np.broadcast_to(log_gains, (len(log_gains), *self.design.shape[:2]))
        overlaps = (wanted.reshape(len(wanted), -1) @ columns.conj()).real
        gram = (columns.conj().T @ columns).real
        return self.started(radio, name, overlaps @ np.linalg.inv(gram))

    def with_chain_phases(self, radio: Radio, phases: np.ndarray) -> Radio:
        """Set the chains' gains to these `phases` (B, M), at equal sizes."""
        return self.started(radio, "chains", phases @ self._chain_basis.imag)

    def without(self, radio: Radio, name: str) -> Radio:
        """Switch a group off."""
        return self.started(radio, name, np.zeros((len(radio.parameters), 1)))

    def variance(self, radio: Radio, name: str) -> np.ndarray:
        """Return the variance α (B,) of a group's prior, which is 0 where it is off."""
        return self._of_group(radio.variances, name, 1)[:, 0]

    def is_on(self, radio: Radio, *names: str) -> np.ndarray:
        """Flag the trials (B,) in which any of these groups is on."""
        return np.any([self.variance(radio, name) for name in names], axis=0)

    def has_further_gains(self, radio: Radio, other: Radio) -> np.ndarray:
        """Flag the trials (B,) in which `radio` has a group of `GAINS` on that `other` lacks."""
        return np.any(
            [self.is_on(radio, name) & ~self.is_on(other, name) for name in GAINS], axis=0
        )

    def offsets(self, radio: Radio) -> np.ndarray:
        """Return each user's frequency offset (B, U), in cycles a symbol."""
        fitted = self._of_group(radio.parameters, "offsets", self.layout.num_users)
        return radio.known_offsets + fitted

    def chain_gains(self, radio: Radio) -> np.ndarray:
        """Return each chain's complex gain (B, M)."""
        fitted = self._of_group(radio.parameters, "chains", self._chain_basis.shape[1])
        return radio.known_gains * np.exp(fitted @ self._chain_basis.T)

    def block_gains(self, radio: Radio) -> np.ndarray:
        """Return each block's complex gain (B, U, blocks), in the middle of the band."""
        log_sizes = self._by_block(radio, SHARED_GAINS.amplitude, USER_GAINS.amplitude)
        phases = self._by_block(radio, SHARED_GAINS.phase, USER_GAINS.phase)
        return radio.known_blocks * np.exp(log_sizes + 1j * phases)

    def block_delays(self, radio: Radio) -> np.ndarray:
        """Return each block's timing error (B, U, blocks), in seconds."""
        return self._by_block(radio, SHARED_GAINS.delay, USER_GAINS.delay)

    def factors(self, radio: Radio) -> np.ndarray:
        """Return what multiplies the channel in each observation (B, U, n), known or fitted."""
        layout = self.layout
        factors = radio.known_gains[:, None, layout.chains] * radio.known_blocks[..., layout.blocks]
        if radio.known_offsets.any():
            factors = factors * phasor(radio.known_offsets[..., None] * layout.times)
        if radio.parameters.any():
            factors = factors * np.exp(np.matvec(self.design, radio.parameters[:, None]))
        return factors

    def on_offsets(self, values: np.ndarray) -> np.ndarray:
        """Place `values` (B, U) in the offsets' columns of an array (B, K) of zeros."""
        placed = np.zeros((len(values), self.design.shape[2]))
        if "offsets" in self.groups:
            placed[:, self.groups["offsets"].columns] = values
        return placed

    def _of_group(self, values: np.ndarray, name: str, size: int) -> np.ndarray:
        """Return a group's columns of `values` (..., K), or `size` zeros if it is not sought."""
        if name not in self.groups:
            return np.zeros((*values.shape[:-1], size))
        return values[..., self.groups[name].columns]

    def _by_block(self, radio: Radio, shared_name: str, user_name: str) -> np.ndarray:
        """Return the sum (B, U, blocks) of a group that all users share and of each user's own."""
        basis = _zero_sum_basis(self.layout.num_blocks).T
        shape = (len(radio.parameters), self.layout.num_users, len(basis))
        shared = self._of_group(radio.parameters, shared_name, len(basis))
        of_users = self._of_group(radio.parameters, user_name, shape[1] * shape[2])
        return (shared[:, None] + of_users.reshape(shape)) @ basis


def _block_effects(layout: Layout, switch: bool | None) -> dict[str, _Effect]:
    """Return the groups of the blocks' gains: the receiver's, and each user's if they are few."""
    by_block = _zero_sum_basis(layout.num_blocks)[layout.blocks]
    effects = _gain_effects(layout, SHARED_GAINS, by_block, switch)
    if layout.num_users > 1 and layout.num_users * layout.num_blocks <= SETTINGS.max_block_gains:
        by_user_and_block = np.kron(np.eye(layout.num_users)[:, None], by_block)
        effects |= _gain_effects(layout, USER_GAINS, by_user_and_block, None)
    return effects


def _gain_effects(
    layout: Layout, names: GainGroups, columns: np.ndarray, switch: bool | None
) -> dict[str, _Effect]:
    """Return the size, the phase and, over frequency, the delay of a gain for each column."""
    effects = {
        names.amplitude: _Effect(columns, SETTINGS.max_chain_gain, switch),
        names.phase: _Effect(1j * columns, SETTINGS.max_block_phase, switch),
    }
    if layout.subcarriers.has_delays:
        phase_slopes = -2j * np.pi * layout.frequencies[:, None] * columns
        largest_delay = _LARGEST_DELAY * np.ptp(layout.subcarriers.window)
        effects[names.delay] = _Effect(phase_slopes, largest_delay, None)
    return effects


@lru_cache(maxsize=8)
def _zero_sum_basis(size: int) -> np.ndarray:
    """Return an orthonormal basis of log gains that sum to 0. A common factor is the channel's."""
    return np.linalg.qr(np.eye(size)[:, 1:] - 1 / size)[0]
