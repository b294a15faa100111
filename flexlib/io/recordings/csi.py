"""Measured CSI as one block: each packet is a pilot of 1 on every subcarrier.

The shapes count P packets, U users (transmit antennas), M antennas and K subcarriers.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from flexlib.doa.sample_checks import REAL_SAMPLES
from flexlib.frame.blocks import Block
from flexlib.frame.checks.fft_order import breaks_in_the_middle
from flexlib.io.axes import (
    AxisNames,
    arrange,
    axes_keyword,
    describe_shape,
    long_axes,
    misfit,
    only_choice,
    those_that_fit,
)
from flexlib.io.recordings.packets import align_packets, is_too_noisy_to_align, unexplained_spread
from flexlib.io.recordings.stored_values import find_iq_axis, iq_to_complex
from flexlib.io.recordings.subcarriers import SubcarrierKeywords, warn_of_fft_order
from flexlib.support.coded_warnings import ModelWarning, coded, warn

_WANTED_ORDER = ("packets", "users", "antennas", "subcarriers")
_USUAL_ORDER = ("packets", "subcarriers", "antennas")
CSI_AXES = AxisNames(
    (*_WANTED_ORDER, "iq"), required=("subcarriers",), droppable=("packets", "users")
)
_MOST_RANGES_LISTED = 8


class CsiBlock(NamedTuple):
    """The block of a file of CSI, how many packets it keeps, and which antennas (M,)."""

    block: Block
    num_packets: int
    is_live: np.ndarray


def arrange_csi(
    values: np.ndarray,
    source: str,
    axes: str | Sequence[str] | None,
    lengths: dict[str, int | None],
) -> np.ndarray:
    """Return a file's `values` as complex CSI (P, U, M, K).

    Unless `axes` states their order, it is inferred from the known `lengths` of named axes.
    """
    if not values.size:
        raise ValueError(f"{source} is empty: its shape is {values.shape}.")
    order = None if axes is None else list(CSI_AXES.parse(axes))
    if order is not None and "iq" in order:
        positions = CSI_AXES.locate(source, values.shape, order)
        order.remove("iq")
        pairs = arrange(values, positions, [*order, "iq"])
        if pairs.shape[-1] != 2 or np.iscomplexobj(pairs):
            raise ValueError(f"{source}: the axis iq must hold two real numbers. Check `axes`.")
        values = iq_to_complex(pairs)
    elif np.isrealobj(values):
        iq_axis = find_iq_axis(values.shape)
        are_all_axes_named = order is not None and len(order) == values.ndim
        if iq_axis is None or are_all_axes_named:
            raise ValueError(f"{source} holds {REAL_SAMPLES}")
        values = iq_to_complex(np.moveaxis(values, iq_axis, -1))

    if order is None:
        order = list(_infer_order(source, values.shape, lengths))
    positions = CSI_AXES.locate(source, values.shape, order)
    return arrange(values, positions, _WANTED_ORDER).astype(complex)


def _infer_order(
    source: str, shape: tuple[int, ...], lengths: dict[str, int | None]
) -> tuple[str, ...]:
    """Return the usual order if the shape bears it out, or else the only one that fits."""
    subject = describe_shape(source, shape)
    sizes = [shape[axis] for axis in long_axes(shape)]
    if len(sizes) not in (2, 3):
        example = ["subcarriers"] if len(sizes) < 2 else [*_USUAL_ORDER, "users"]
        raise misfit(
            subject,
            "CSI as packets × subcarriers × antennas",
            f"Name its axes, as in {axes_keyword(example)}. Each transmit antenna is a user.",
        )

    usual_order = _USUAL_ORDER[-len(sizes) :]
    locate = partial(CSI_AXES.locate, source, shape, lengths=lengths)
    fitting = those_that_fit(itertools.permutations(usual_order), locate)
    if not fitting:
        raise misfit(
            subject,
            " and ".join(f"{length} {name}" for name, length in lengths.items() if length),
            "Check the geometry and the list of subcarriers. If the antennas are only some of the "
            "ports, name them with `ports`.",
        )

    # The antennas are plainly last if that axis is the shortest, or alone has their known number.
    is_last_shortest = sizes[-1] < min(sizes[:-1])
    is_last_unique = lengths.get("antennas") is not None and sizes[-1] not in sizes[:-1]
    if usual_order in fitting and (is_last_shortest or is_last_unique):
        return usual_order
    fewest_antennas_first = sorted(fitting, key=lambda order: sizes[order.index("antennas")])
    return only_choice(subject, {axes_keyword(order): order for order in fewest_antennas_first[:2]})


def block_of_csi(
    source: str,
    csi: np.ndarray,
    ports: np.ndarray,
    frequencies: np.ndarray,
    band: SubcarrierKeywords,
) -> CsiBlock:
    """Clean and align the packets of `csi` (P, U, M, K), and make one block of them.

    `ports` (M,) and `frequencies` (K,) are those of the file, before anything is left out.
    """
    num_stored_packets = len(csi)
    csi, is_live = _drop_empty_parts(source, csi)
    is_used = _find_used_subcarriers(source, csi)
    csi = _drop_incomplete_packets(source, csi[..., is_used], num_stored_packets)
    frequencies = frequencies[is_used]

    # All users of a packet share its gain and timing, so each is just further rows.
    num_packets, num_users, num_antennas, num_subcarriers = csi.shape
    packets = csi.reshape(num_packets, -1, num_subcarriers)
    if band.is_order_assumed:
        responses = packets.reshape(-1, num_subcarriers) / np.abs(packets).max()
        is_broken = breaks_in_the_middle(frequencies, responses, frequencies)
        warn_of_fft_order(source, band, is_used, is_broken)
    aligned = align_packets(packets, frequencies)
    _warn_of_disagreement(source, aligned, num_packets, frequencies)

    # The block's symbols run over packets, then users, and fastest over subcarriers.
    by_antenna = aligned.reshape(-1, num_antennas, num_subcarriers).swapaxes(0, 1)
    pilots_of_packet = np.repeat(np.eye(num_users), num_subcarriers, axis=1)
    block = Block(
        ports=ports[is_live],
        pilots=np.tile(pilots_of_packet, len(aligned)),
        received_pilots=by_antenna.reshape(num_antennas, -1),
        pilot_frequencies=np.tile(frequencies, len(aligned) * num_users),
    )
    return CsiBlock(block, len(aligned), is_live)


def _drop_empty_parts(source: str, csi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the packets, users and antennas that hold only zeros or NaN.

    Returns the remaining CSI, and which antennas (M,) it keeps.
    """
    is_filled = np.isfinite(csi) & (csi != 0)
    if not is_filled.any():
        raise ValueError(f"{source} holds nothing but zeros and NaN.")
    is_filled_packet = is_filled.any(axis=(1, 2, 3))
    is_filled_user = is_filled.any(axis=(0, 2, 3))
    is_filled_antenna = is_filled.any(axis=(0, 1, 3))
    reason = "they hold only zeros or NaN"
    if not is_filled_user.all():
        message = _describe_left_out(source, "user(s)", is_filled_user, reason)
        warn(coded("silent-user", message), ModelWarning)
    if not is_filled_antenna.all():
        message = _describe_left_out(source, "antenna(s)", is_filled_antenna, reason)
        warn(coded("dead-chain", message), ModelWarning)
    return csi[np.ix_(is_filled_packet, is_filled_user, is_filled_antenna)], is_filled_antenna


def _find_used_subcarriers(source: str, csi: np.ndarray) -> np.ndarray:
    """Flag the subcarriers (K,) with CSI. Cards fill the rest with zeros, NaN or fixed numbers."""
    is_finite_in_packet = np.isfinite(csi).all(axis=(1, 2))
    is_mostly_finite = is_finite_in_packet.mean(axis=0) >= 0.5
    is_used = is_mostly_finite & csi.any(axis=(0, 1, 2))

    steps = np.diff(np.where(np.isfinite(csi), csi, np.nan), axis=0)
    is_changing = (np.abs(steps) > 0).any(axis=(0, 1, 2))
    # One packet, or copies of it, changes nowhere. So this counts only if most subcarriers change.
    if 2 * is_changing.sum() > is_used.sum():
        is_used = is_used & is_changing

    if not is_used.all():
        reason = "they are zero or NaN, or never change"
        message = _describe_left_out(source, "subcarrier(s)", is_used, reason)
        warn(coded("unused-subcarrier", message), ModelWarning)
    if is_used.sum() < 2:
        raise ValueError(f"{source} has fewer than two subcarriers that hold CSI. Check `axes`.")
    return is_used


def _drop_incomplete_packets(source: str, csi: np.ndarray, num_stored_packets: int) -> np.ndarray:
    """Drop the packets that hold NaN or only zeros, and warn of all that the file has lost."""
    is_complete = np.isfinite(csi).all(axis=(1, 2, 3)) & csi.any(axis=(1, 2, 3))
    csi = csi[is_complete]
    if not len(csi):
        raise ValueError(f"each packet of {source} holds NaN. Drop the subcarriers that do.")
    num_left_out = num_stored_packets - len(csi)
    if num_left_out:
        message = f"{source}: {num_left_out} packet(s) are empty or hold NaN, and were left out."
        warn(coded("missing-samples", message), ModelWarning)
    return csi


def _warn_of_disagreement(
    source: str, aligned: np.ndarray, num_packets: int, frequencies: np.ndarray
) -> None:
    """Warn if some of the `num_packets` were outliers, or if the `aligned` ones still differ."""
    if len(aligned) < num_packets:
        message = (
            f"{source}: {num_packets - len(aligned)} of {num_packets} packets differ far more "
            "than the others from the mean, and were left out. They may be weak or from another "
            "sender, or a chain's phase jumped."
        )
        warn(coded("outlying-packet", message), ModelWarning)
    if is_too_noisy_to_align(aligned):
        message = (
            f"{source}: each packet is too noisy to be aligned reliably, so the estimate may hold "
            "noise that passes for paths. Check `axes`, or record a stronger signal."
        )
        warn(coded("noisy-packets", message), ModelWarning)
    shares = unexplained_spread(aligned, frequencies)
    if shares is not None:
        spread_db, noise_db = 10 * np.log10(shares)
        message = (
            f"{source}: the aligned packets differ by {spread_db:.0f} dB of the channel's power, "
            f"and noise explains {noise_db:.0f} dB. The channel moved, or a chain's phase did, and "
            "the estimate is only their mean. Use a shorter run of packets, and check `axes`."
        )
        warn(coded("moving-channel", message), ModelWarning)


def _describe_left_out(source: str, kind: str, is_kept: np.ndarray, reason: str) -> str:
    """Say which indices along an axis were left out, as ranges such as "0 to 2, 16"."""
    indices = np.flatnonzero(~is_kept)
    run_starts = np.flatnonzero(np.diff(indices) > 1) + 1
    runs = np.split(indices, run_starts)
    ranges = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    listed = ", ".join(ranges[:_MOST_RANGES_LISTED])
    if len(ranges) > _MOST_RANGES_LISTED:
        listed += "..."
    return f"{source}: {indices.size} {kind} were left out, as {reason}: {listed} (from 0)."
