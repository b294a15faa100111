"""The model that an estimate of `data-aided` or `sbl` keeps, and how it is read."""

from dataclasses import dataclass, replace

import numpy as np

from flexlib.arrays.points import nearest_ports
from flexlib.arrays.steering import phasor
from flexlib.channel.result import ChannelMoments
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, group_objects, group_rows


@dataclass(frozen=True, eq=False, slots=True)
class UserModel:
    """One user's channel in one trial, which is one `signature` of a fitted `field`.

    Attributes
    ----------
    factor, offset
        They put the field on the samples' scale: it is multiplied by ``factor·exp(2jπ·offset·t)``.
    added_variances : ndarray, shape (N,)
        What the method's forecast adds to the field's own variance at each port.
    span
        The length of a frame that showed no motion. It is infinite if the channel is known to stand
        still, or if the field has the motion.
    """

    field: FittedField
    signature: int
    factor: complex
    offset: float
    added_variances: np.ndarray
    span: float


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The model of a batch. `users` (..., U) holds a `UserModel` for each user."""

    users: np.ndarray

    @classmethod
    def of(
        cls,
        field: FittedField,
        factors: np.ndarray,
        added_variances: np.ndarray,
        offsets: np.ndarray | float = 0.0,
        span: float = np.inf,
    ) -> "FittedModel":
        """Keep a `field` without its tables, with the other attributes of a `UserModel`.

        `factors` and `offsets` have an entry for each signature, and the result has their shape.
        `added_variances` have N·targets for each.
        """
        small = replace(field, model=field.model.without_tables())
        by_port = added_variances.reshape(factors.size, len(field.model.visited.array), -1)
        added_variances = by_port.mean(axis=2, dtype=np.float32)
        offsets = np.broadcast_to(offsets, factors.shape)
        users = np.empty(factors.shape, dtype=object)
        # The nuisance is large, so only signatures that use the same columns are kept together.
        has_column = np.count_nonzero(field.nuisance, axis=1) > 0
        for signatures in group_rows(has_column):
            part = small.of_signatures(signatures)
            for index, row in enumerate(signatures.tolist()):
                factor = factors.flat[row].item()
                offset = offsets.flat[row].item()
                users.flat[row] = UserModel(part, index, factor, offset, added_variances[row], span)
        return cls(users)

    def moments(self, coordinates: np.ndarray, times: np.ndarray) -> ChannelMoments:
        """Read the channel at `coordinates` (P, d) and `times` (T,), on the samples' scale.

        Trials with fewer knots over frequency than the most are padded with 0.
        """
        users = self.users.ravel().tolist()
        num_knots = max(user.field.model.visited.num_targets for user in users)
        shape = (len(users), len(times), len(coordinates), num_knots)
        mean = np.zeros(shape, dtype=complex)
        variance = np.zeros(shape)
        # The users of one field are read together.
        for _, rows in group_objects(np.array([user.field for user in users], dtype=object)):
            part_mean, part_variance = _read([users[row] for row in rows], coordinates, times)
            knots = slice(part_mean.shape[3])
            mean[rows, ..., knots] = part_mean
            variance[rows, ..., knots] = part_variance
        return ChannelMoments.of_users(mean, variance, self.users.shape)


def _read(
    users: list[UserModel], coordinates: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance (users, T, P, targets) of `users` who share one field."""
    signatures, rows = np.unique([user.signature for user in users], return_inverse=True)
    field = users[0].field.of_signatures(signatures)
    visited = field.model.visited
    centred = coordinates - visited.centre
    shape = (len(signatures), len(times), len(coordinates), visited.num_targets)
    mean, variance = (x.reshape(shape)[rows] for x in field.at(centred, times + field.model.now))

    added_variances = np.array([user.added_variances for user in users])
    variance += added_variances[:, None, nearest_ports(visited.array, coordinates), None]
    power = abs2(field.measurement.values[rows]).mean(axis=1)[:, None, None, None]
    frames_away = _time_beyond_frame(times, -field.model.now, users[0].span)
    variance = _with_unseen_motion(variance, power, frames_away[:, None, None])

    factors = np.array([user.factor for user in users])
    turns = phasor(np.outer([user.offset for user in users], times))
    with np.errstate(over="ignore", under="ignore"):
        variance *= abs2(factors)[:, None, None, None]
    return mean * (factors[:, None] * turns)[..., None, None], variance


def _time_beyond_frame(times: np.ndarray, centre: float, span: float) -> np.ndarray:
    """Return how many spans `times` (T,) lie beyond a frame, and beyond the estimate's time 0."""
    if np.isinf(span):
        return np.zeros(len(times))
    nearest = times.clip(min(centre - span / 2, 0), max(centre + span / 2, 0))
    return np.abs(times - nearest) / span


def _with_unseen_motion(
    variance: np.ndarray, power: np.ndarray, frames_away: np.ndarray
) -> np.ndarray:
    """Let the `variance` of a channel that seemed to stand still grow towards its `power`.

    A frame cannot show motion that changes the channel by less than the estimate's error. Such a
    change grows with the time from the frame.
    """
    change = SETTINGS.unseen_motion * frames_away**2 * variance
    lost_share = -np.expm1(-change / (power + np.finfo(float).tiny))
    return variance + lost_share * (power - variance).clip(0)
