"""Signs that each block has a gain of its own, for the methods that do not model that."""

import numpy as np

from flexlib.fitting.levels import Known
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2
from flexlib.support.significance import MODEL_MARGIN, is_significant

BLOCK_GAINS = (
    "the gain or the phase changes from block to block, as a gain control, separate packets or a "
    "drifting oscillator make it. This method takes that for the channel, so its error is above "
    "expected_nmse. Use data-aided, which finds such gains, also with use_data=False."
)


def block_gain_doubts(
    values: np.ndarray,
    weights: np.ndarray,
    channel: np.ndarray,
    sizes: np.ndarray,
    ports: np.ndarray,
    known: Known,
) -> dict[str, np.ndarray]:
    """From least squares in each block, and the `channel` that a method fitted: both (B, n, U).

    The `values` have the precision `weights` (n, U) at unit noise, and belong to `ports` (n,) in
    blocks of these `sizes`. Such gains leave each block a residual along the fitted channel, and no
    more than usual across it. They also make a port differ between its visits.
    """
    noise = MODEL_MARGIN * known.energy / known.dof + SETTINGS.noise_floor
    num_users = values.shape[2]

    def by_block(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms * weights, np.cumsum(sizes) - sizes, axis=1)

    # A factor common to all blocks is only the method's shrinkage.
    total = abs2(channel).sum(axis=1) + np.finfo(float).tiny
    channel = channel * (np.vecdot(channel.mT, values.mT) / total)[:, None]
    rest, energy = values - channel, by_block(abs2(channel)) + np.finfo(float).tiny
    along = (abs2(by_block(channel.conj() * rest)) / energy).sum(axis=1)
    across = by_block(abs2(rest)).sum(axis=1) - along
    is_shown = np.zeros(len(noise), dtype=bool)
    if spare := len(ports) - len(sizes):
        # Users are pooled in units of their own residual, which may differ by far.
        level = np.maximum(MODEL_MARGIN * across / spare, noise[:, None])
        ratio = (along / len(sizes) / level).mean(axis=1)
        is_shown |= is_significant(ratio, len(sizes) * num_users / 2, spare * num_users)
    distinct, index = np.unique(ports, return_inverse=True)
    if repeats := (len(ports) - len(distinct)) * num_users:
        order = np.argsort(index, kind="stable")
        firsts = np.searchsorted(index[order], np.arange(len(distinct)))
        sums, totals = (
            np.add.reduceat(x[..., order, :], firsts, axis=-2) for x in (values * weights, weights)
        )
        means = (sums / totals)[:, index]
        spread = (abs2(values - means) * weights).sum(axis=(1, 2)) / repeats
        is_shown |= is_significant(spread / noise, repeats, known.dof)
    return {BLOCK_GAINS: is_shown}
