"""Fresh fits with other chain gains, where no local step could lead there."""

import numpy as np

from flexlib.channel.acquisition import PHASE_PRICE
from flexlib.channel.state import State
from flexlib.support.batching import abs2

_SLIGHTLY_UNEQUAL = 0.3


def try_chain_phases(state: State, trials: np.ndarray) -> None:
    """Multipath can look like them, so they must also beat the full fit without."""
    field = state.field.take(state.rows(trials))
    is_plain = field.is_sparse & ~field.has_remainder & ((field.gains != 0).sum(axis=1) == 1)
    is_plain &= abs2(field.fitted).mean(axis=1) > state.variances[trials].ravel()
    if not (trials := trials[~is_plain.reshape(len(trials), -1).all(axis=1)]).size:
        return  # One strong path explains each user, so there is nothing to gain.
    radio, values = state.radio, state.values(trials).reshape(state.seen[trials].shape)
    with state.watch.stage("extraction"):
        phases = state.acquisition.gains(values / np.sqrt(state.variances[trials, :, None]))
    is_new = (phases != 1).any(axis=1)
    won = _contest(state, trials[is_new], phases[is_new], PHASE_PRICE * phases.shape[1])
    radio.fits_gains[won] = True


def try_equal_chains(state: State, trials: np.ndarray) -> None:
    """Paths that are too close to split look like slightly unequal chains."""
    radio = state.radio
    spread = np.abs(radio.gains[trials] / radio.gains[trials, :1] - 1).max(axis=1)
    trials = trials[radio.fits_gains[trials] & (spread < _SLIGHTLY_UNEQUAL)]
    # Each gain costs the log of how much more finely the data fix it than it is known before.
    energy = (abs2(state.seen[trials]) @ state.model.weights / state.variances[trials]).sum(axis=1)
    size = radio.gains.shape[1]
    price = (size - 1) * np.log1p(_SLIGHTLY_UNEQUAL**2 * energy / size)
    won = _contest(state, trials, np.ones(radio.gains[trials].shape), -price)
    radio.fits_gains[won] = False


def _contest(
    state: State, trials: np.ndarray, gains: np.ndarray, price: np.ndarray | float
) -> np.ndarray:
    """Fit afresh with other chain `gains`. Returns the trials where they earn their `price`."""
    if not trials.size:
        return trials
    rows, held = state.rows(trials), state.radio.gains[trials]
    before, state.radio.gains[trials] = state.field.take(rows), gains
    state.search(trials)
    gain = (state.field.evidence[rows] - before.evidence).reshape(len(trials), -1).sum(axis=1)
    loses = gain < price
    state.field.put(state.rows(trials[loses]), before.take(loses.repeat(state.layout.num_users)))
    state.radio.gains[trials[loses]] = held[loses]
    return trials[~loses]
