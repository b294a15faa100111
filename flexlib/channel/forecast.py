"""The error that data-aided expects of its own estimate."""

from functools import lru_cache

import numpy as np

from flexlib.channel.acquisition import UNSURE_OFFSET
from flexlib.channel.state import State
from flexlib.fitting.effects import DOPPLER
from flexlib.fitting.uncertainty import Linearised
from flexlib.support.batching import abs2, hermitian

_MAX_GROUPS = 16


@lru_cache(maxsize=8)
def _phase_table(points: bytes) -> tuple[np.ndarray, np.ndarray]:
    """For one user over many SNRs: ``|E s|²``, and a symbol's worth for the phase, in pilots."""
    values = np.frombuffer(points, dtype=complex)
    sent = values[:: -(-len(values) // 16)] if len(values) > 64 else values
    nodes, weights = np.polynomial.hermite.hermgauss(6)
    noise, mass = (nodes[:, None] + 1j * nodes).ravel(), np.outer(weights, weights).ravel() / np.pi
    sure, phase = [0.0], [0.0]
    for snr in 10 ** np.arange(-1, 3.6, 0.2):
        y = sent[:, None] + noise / np.sqrt(snr)
        logits = -snr * abs2(y[..., None] - values)
        odds = np.exp(logits - logits.max(axis=2, keepdims=True))
        soft = odds @ values / odds.sum(axis=2)
        sure.append((abs2(soft) @ mass).mean() / abs2(sent).mean())
        phase.append(2 * snr * ((y * soft.conj()).imag ** 2 @ mass).mean() / abs2(sent).mean())
    return np.maximum.accumulate(sure), np.minimum(phase, sure)


def phase_shares(points: np.ndarray | None, shares: np.ndarray) -> np.ndarray:
    """A doubtful symbol says far less of the phase than of the rest, and a Gaussian one nothing."""
    if points is None:
        return np.zeros(shares.shape)
    return np.interp(shares, *_phase_table(points.tobytes()))


def expected_errors(state: State) -> np.ndarray:
    """Each signature's mean squared error at a port (S,)."""
    field, model, radio = state.field, state.model, state.radio
    trials = np.arange(len(state.noise))
    fit = Linearised(model, field, state.variances.ravel())
    errors = fit.errors().mean(axis=1)
    if (rows := np.flatnonzero(~field.is_sparse)).size and not model.visited.covers_all:
        hidden = model.band.learned_errors(
            field.spectrum[rows], fit.level[rows], model.targets.coordinates
        )
        errors[rows] = np.maximum(errors[rows], hidden)
    shares = (
        phase_shares(state.detector.points, state.block_shares)
        if state.frame.data
        else state.block_shares
    )

    vectors = radio.directions(field)
    precision = np.ones((len(errors), vectors.shape[2]))
    precision[:, 0] = state.offset_information(trials, shares).ravel() + state.layout.span**2
    is_fitted = np.ones(precision.shape, dtype=bool)
    is_fitted[:, 0] = radio.fits_offset.ravel()
    is_fitted[:, 1:] = radio.fits_gains.repeat(state.layout.num_users)[:, None]
    vectors = vectors * is_fitted[:, None]
    if (shares < 0.7 * state.block_shares).any():
        weak, weak_precision = _weak_directions(state, shares)
        vectors = np.concatenate([vectors, weak], axis=2)
        precision = np.hstack([precision, weak_precision])
    if vectors.any():
        information = 2 * (hermitian(vectors) @ fit.leftover(vectors)).real
        np.einsum("sii->si", information)[:] += precision
        effects = fit.effect(vectors)
        # An error in the offset also turns the whole channel, on its way to the time that is
        # wanted.
        here = fit.effect(field.fitted[..., None])[..., 0] if model.now else 0
        effects[..., 0] -= 2j * np.pi * model.now * is_fitted[:, :1] * here
        errors += np.vecdot(effects, effects @ np.linalg.inv(information)).real.mean(axis=1)
    # A wrong offset turns the whole channel. Where that is likely, a warning takes over.
    doubt = np.minimum(state.offset_doubt, UNSURE_OFFSET) * radio.fits_offset
    errors += doubt.ravel() * abs2(field.fitted).mean(axis=1)
    return errors + _unfollowed_motion(state) + _slight_misfit(state)


def _slight_misfit(state: State) -> np.ndarray:
    """What stands out of the noise, but too little for the fit to take it up."""
    field, noise, size = state.field, state.variances.ravel(), len(state.layout.ports)
    cost = (
        abs2(state.values(np.arange(len(state.noise))) - field.fitted) @ state.model.weights / noise
    )
    spare = np.maximum(
        size - state.model.fitter.freedom_per_path * (field.gains != 0).sum(axis=1), 0.5
    )
    beyond_chance = np.maximum(cost - spare - 2 * np.sqrt(spare), 0)
    return ~field.has_remainder * beyond_chance * noise / size


def _weak_directions(state: State, phase_shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Changes (S, n, k) that doubtful symbols can mimic, and the precision that they lack (S, k).

    Within a block they are a turn of the user's phase, and a mixing with the other users.
    """
    layout, num_users = state.layout, state.layout.num_users
    fitted = state.field.fitted.reshape(len(state.noise), num_users, -1)
    groups = np.eye(min(len(layout.sizes), _MAX_GROUPS))[
        np.arange(len(layout.sizes)) * min(len(layout.sizes), _MAX_GROUPS) // len(layout.sizes)
    ]
    pilots, lengths = layout.pilot_energy.T, layout.lengths
    assumed = (pilots + lengths) * state.shares[..., None]
    vectors, precisions = [], []
    for shift in range(num_users):
        other = np.roll(fitted, -shift, axis=1)
        # Two users' mixing is seen if either's symbols are.
        share = np.maximum(phase_shares, np.roll(phase_shares, -shift, axis=1))
        energy = 2 * layout.by_block(abs2(other)) / state.noise[:, None, None]
        real, claimed = (
            (energy * worth) @ groups + 1 for worth in (pilots + lengths * share, assumed)
        )
        variance = np.maximum(1 / real - 1 / claimed, 1e-30)
        if shift:  # The pair shares one rotation, of which the stronger user bears less.
            mine = 2 * layout.by_block(abs2(fitted)) / state.noise[:, None, None] @ groups
            variance *= (energy @ groups) / (energy @ groups + mine + 1e-300)
        for turn in (1j, 1) if shift else (1j,):
            vectors.append(turn * other[..., None] * groups[layout.blocks])
            precisions.append(1 / (variance + 1e-30))
    joined = np.concatenate(vectors, axis=3)
    return joined.reshape(-1, *joined.shape[2:]), np.concatenate(precisions, axis=2).reshape(
        len(joined) * num_users, -1
    )


def _unfollowed_motion(state: State) -> np.ndarray:
    """Where paths have Doppler shifts, what they leave moves too, and is not followed."""
    field = state.field
    powers = abs2(field.gains)
    is_sure = powers > 0.03 * powers.max(axis=1, keepdims=True)
    dopplers = (np.nan_to_num(field.paths[..., DOPPLER]) * is_sure).reshape(len(state.noise), -1)
    # One user's motion makes another's likely.
    spread = (dopplers**2).sum(axis=1) / np.maximum((dopplers != 0).sum(axis=1), 1)
    spread = spread.repeat(state.layout.num_users) * (
        not state.model.band.is_oversampled or field.is_sparse
    )
    lever = np.mean((state.layout.times - state.model.now) ** 2)
    return field.remainder * np.minimum(4 * np.pi**2 * spread * lever, 2)
