"""Measured CSI as one block: each packet is a pilot of 1 on every subcarrier."""

import warnings

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.frame.checks.order import breaks_in_the_middle
from flexlib.io.recordings.packets import align, is_too_weak, movement
from flexlib.io.recordings.subcarriers import Band, warn_of_fft_order
from flexlib.support.coded_warnings import ModelWarning


def block_of_csi(
    source: str, csi: np.ndarray, ports: np.ndarray, frequencies: np.ndarray, band: Band
) -> tuple[Block, int, np.ndarray]:
    """From `csi` (P, U, M, K). Also the number of packets, and the antennas, that it keeps."""
    is_filled = np.isfinite(csi) & (csi != 0)
    if not is_filled.any():
        raise ValueError(f"{source} holds nothing but zeros and NaN.")
    packets, users, antennas = (
        is_filled.any(axis=tuple({0, 1, 2, 3} - {axis})) for axis in range(3)
    )
    _note(source, "user(s)", users, "they hold only zeros or NaN")
    _note(source, "antenna(s)", antennas, "they hold only zeros or NaN")
    total, csi = len(csi), csi[np.ix_(packets, users, antennas)]
    is_used = _carrying(csi)
    _note(source, "subcarrier(s)", is_used, "they are zero or NaN, or never change")
    if is_used.sum() < 2:
        raise ValueError(f"{source} has fewer than two subcarriers that hold CSI. Check --axes.")
    csi = csi[..., is_used]
    csi = csi[np.isfinite(csi).all(axis=(1, 2, 3)) & csi.any(axis=(1, 2, 3))]
    if not len(csi):
        raise ValueError(f"each packet of {source} holds NaN. Drop the subcarriers that do.")
    if len(csi) < total:
        _warn(f"{source}: {total - len(csi)} packet(s) are empty or hold NaN, and were left out.")

    count, num_users, size, width = csi.shape
    rows = csi.reshape(count, -1, width)
    if band.is_order_assumed:
        used = frequencies[is_used]
        is_broken = breaks_in_the_middle(used, rows.reshape(-1, width) / np.abs(rows).max(), used)
        warn_of_fft_order(source, band, is_used, is_broken)
    aligned = align(rows, frequencies[is_used])
    _warn_of_disagreement(source, aligned, count, frequencies[is_used])
    received = aligned.reshape(-1, size, width).swapaxes(0, 1).reshape(size, -1)
    block = Block(
        ports=ports[antennas],
        pilots=np.tile(np.repeat(np.eye(num_users), width, axis=1), len(aligned)),
        received_pilots=received,
        pilot_frequencies=np.tile(frequencies[is_used], len(aligned) * num_users),
    )
    return block, len(aligned), antennas


def _carrying(csi: np.ndarray) -> np.ndarray:
    """Cards fill unused subcarriers with zeros, NaN or fixed numbers."""
    is_valid = np.isfinite(csi).all(axis=(1, 2))
    is_used = (is_valid.mean(axis=0) >= 0.5) & csi.any(axis=(0, 1, 2))
    is_changing = (np.abs(np.diff(np.where(np.isfinite(csi), csi, np.nan), axis=0)) > 0).any(
        axis=(0, 1, 2)
    )
    # One packet, or copies of it, changes nowhere.
    return is_used & is_changing if 2 * is_changing.sum() > is_used.sum() else is_used


def _warn_of_disagreement(
    source: str, aligned: np.ndarray, count: int, frequencies: np.ndarray
) -> None:
    if len(aligned) < count:
        _warn(
            f"{source}: {count - len(aligned)} of {count} packets differ far more than the others "
            "from the mean, and were left out. They may be weak or from another sender, or a "
            "chain's phase jumped."
        )
    if is_too_weak(aligned):
        _warn(
            f"{source}: each packet is too noisy to be aligned reliably, so the estimate may hold "
            "noise that passes for paths. Check --axes, or record a stronger signal."
        )
    if (shares := movement(aligned, frequencies)) is not None:
        spread, noise = 10 * np.log10(shares)
        _warn(
            f"{source}: the aligned packets differ by {spread:.0f} dB of the channel's power, and "
            f"noise explains {noise:.0f} dB. The channel moved, or a chain's phase did, and the "
            "estimate is only their mean. Use a shorter run of packets, and check --axes."
        )


def _note(source: str, kind: str, is_kept: np.ndarray, reason: str) -> None:
    if (places := np.flatnonzero(~is_kept)).size:
        runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
        listed = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
        shown = ", ".join(listed[:8]) + "..." * (len(listed) > 8)
        _warn(f"{source}: {places.size} {kind} were left out, as {reason}: {shown} (from 0).")


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=2)
