"""What `data-aided` and `sbl` take from the estimate of an earlier frame."""

from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.fitted_model import FittedModel, UserModel
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.field import FieldModel
from flexlib.fitting.memory import EarlierValues, Memory, most_pairs, remember, snapshot
from flexlib.fitting.spectrum import Remembered
from flexlib.support.batching import abs2, flatten, join_trials, unflatten

# An estimate without a forecast is taken to have this NMSE.
ASSUMED_NMSE = 0.01
# The frame's own delay profile keeps this share, since the receiver's timing may have jumped.
OWN_PROFILE_SHARE = 0.3
# The steps of learning before a frame. Wideband learning restarts on each frame's own grid, so it
# needs more. A frame of many ports finds the directions itself, and needs few.
NUM_STEPS = 8
WIDEBAND_STEPS = 24
MANY_PORTS = 24
STEPS_ON_MANY_PORTS = 2


class Recalled(NamedTuple):
    """The `memory` that the new estimate keeps, and what is `remembered` for its fit.

    Both have the axes (B, U, ...).
    """

    memory: Memory | None = None
    remembered: Remembered | None = None


def recall(prior: ChannelEstimate | None, model: FieldModel) -> Recalled:
    """Add the `prior`'s own frame to its memory, and learn the spectra on the `model`'s grid.

    Learning waits until an estimate is used as a prior. An array too large for a spectrum has no
    memory.
    """
    if prior is None or not len(model.directions):
        return Recalled()
    directions = model.directions
    array = model.visited.array
    num_trials, _, num_users = prior.channel.shape
    signatures = list(np.ndindex(num_trials, num_users))
    max_pairs = most_pairs(len(directions))
    newest = join_trials([_snapshot(prior, array, b, u, max_pairs) for b, u in signatures])
    earlier = flatten(prior.memory) if isinstance(prior.memory, Memory) else None
    memory = remember(newest, earlier, array.coordinates, directions, _num_steps(model))

    spectra = memory.best_spectrum
    profiles = np.array([_profile(_user_model(prior, *index), model) for index in signatures])
    remembered = Remembered(spectra / spectra.sum(axis=1, keepdims=True), profiles)
    shape = (num_trials, num_users)
    return Recalled(unflatten(memory, shape), unflatten(remembered, shape))


def recall_chain_gains(prior: ChannelEstimate | None, num_chains: int) -> np.ndarray | None:
    """Return the `prior`'s chain gains (B, M), or None if it has none for so many chains."""
    gains = None if prior is None else prior.chain_gains
    return gains if gains is not None and gains.shape[1] == num_chains else None


def _num_steps(model: FieldModel) -> int:
    """Return how many steps of learning the new frame is worth."""
    if model.visited.has_delays:
        return WIDEBAND_STEPS
    return NUM_STEPS if len(model.visited.ports) <= MANY_PORTS else STEPS_ON_MANY_PORTS


def _user_model(prior: ChannelEstimate, trial: int, user: int) -> UserModel | None:
    """Return a user's fitted field, if the `prior`'s method has one."""
    return prior.model.users[trial, user] if isinstance(prior.model, FittedModel) else None


def _snapshot(
    prior: ChannelEstimate, array: Array, trial: int, user: int, max_pairs: int
) -> EarlierValues:
    """Return what the `prior`'s frame measured of one user.

    It takes the measurement z, since the estimate already contains the memory. If the channel
    moved, z mixes several times, and other methods keep none. Then the estimate serves.
    """
    fitted = _user_model(prior, trial, user)
    if fitted is not None:
        field = fitted.field
        model = field.model
        best = np.searchsorted(field.signatures, fitted.signature)  # Its first hypothesis.
        dopplers = model.response.parameter(field.hypotheses.paths[best], "doppler")
        if not model.spread and not np.nan_to_num(dopplers).any():
            measured = field.measurement.values[fitted.signature]
            terms = np.stack([measured, np.ones(len(measured))])
            sums, weights = model.sum_by_port((terms * model.weights)[..., None])[..., 0]
            variances = field.measurement.noise[fitted.signature] / weights.real.mean(axis=1)
            values = sums / weights * model.visited.modes.roots
            variances += field.hypotheses.white[best]
            return snapshot(model.visited.ports, values, variances, max_pairs)

    values = prior.channel[trial, :, user, None]
    if prior.response is not None:
        is_target = np.isfinite(prior.response.frequencies[trial])
        values = prior.response.values[trial, is_target, :, user].T
    values = np.nan_to_num(values)  # A trial that failed shows nothing.
    scale = np.abs(values).max() or 1.0
    values = values / scale
    variances = np.full(len(array), ASSUMED_NMSE * abs2(values).mean())
    if prior.port_variances is not None:
        forecast = prior.port_variances[trial, :, user] / scale / scale
        variances = np.where(np.isfinite(forecast), forecast, variances)
    return snapshot(np.arange(len(array)), values, variances, max_pairs)


def _profile(fitted: UserModel | None, model: FieldModel) -> np.ndarray:
    """Return the delay profile (D,) of an earlier fit, moved to the `model`'s window of delays."""
    modes = model.visited.modes
    if fitted is None or not fitted.field.model.visited.has_delays or len(modes) == 1:
        return modes.profile
    field = fitted.field
    earlier = field.hypotheses.profile[np.searchsorted(field.signatures, fitted.signature)]
    earlier_delays = field.model.visited.modes.subcarriers.delays
    delays = modes.subcarriers.delays
    moved = np.interp(delays, earlier_delays, earlier, left=0, right=0)
    moved *= (delays[1] - delays[0]) / (earlier_delays[1] - earlier_delays[0])
    profile = OWN_PROFILE_SHARE * modes.profile + (1 - OWN_PROFILE_SHARE) * moved
    return profile / profile.sum()
