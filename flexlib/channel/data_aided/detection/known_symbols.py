"""Snapshots in which only some users, the senders, send data, and the others' symbols are known."""

from collections.abc import Callable

import numpy as np

from flexlib.channel.data_aided.detection.sums import Detection, Snapshots, SymbolSums, outer_sums
from flexlib.support.batching import abs2


def sums_with_known(
    given: Snapshots,
    known: np.ndarray,
    senders: np.ndarray,
    detect: Callable[[Snapshots], Detection],
) -> SymbolSums:
    """Subtract the `known` symbols, `detect` the `senders` (S,), and return the sums of all users.

    `known` (B, U, T) holds the other users' symbols, and 0 for the senders.
    """
    remaining = given._replace(channel=given.channel[..., senders])
    if given.rotations is not None:
        known = known * given.rotations
        remaining = remaining._replace(rotations=given.rotations[:, senders])
    remaining = remaining._replace(y=given.y - given.channel @ known)
    energy_removed = (abs2(given.y) - abs2(remaining.y)).sum(axis=(1, 2))
    detection = detect(remaining)
    of_senders = detection.sums

    known = known * detection.is_kept
    means = known.copy()
    means[:, senders] = detection.means()
    soft_gram = outer_sums(means, means)
    # Only the senders' symbols are uncertain.
    gram = soft_gram.copy()
    gram[:, senders[:, None], senders] += of_senders.gram - of_senders.soft_gram
    drift = outer_sums(given.y - given.channel @ means, known * given.lags[:, None])
    drift[..., senders] = of_senders.drift
    return SymbolSums(
        cross=outer_sums(given.y, means),
        gram=gram,
        soft_gram=soft_gram,
        drift=drift,
        log_ratio=of_senders.log_ratio + energy_removed / given.noise[:, 0, 0],
        count=of_senders.count,
        lost=outer_sums(given.y * np.logical_not(detection.is_kept), given.y),
    )
