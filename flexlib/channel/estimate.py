"""The public entry point for channel estimation."""

from collections.abc import Sequence
from typing import Any

from flexlib.arrays.geometry import Array
from flexlib.channel.earlier import checked_prior
from flexlib.channel.methods import CHANNEL_METHODS, PER_TRIAL_OPTIONS
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.screened import run_screened
from flexlib.doa.methods import DOA_METHODS
from flexlib.frame.blocks import Block, as_batch
from flexlib.support.batching import unflatten
from flexlib.support.checks import check_name, per_trial
from flexlib.support.coded_warnings import issue_warnings


def estimate_channel(
    blocks: Block | Sequence[Block],
    array: Array,
    method: str = "soc-newton-music",
    *,
    prior: ChannelEstimate | None = None,
    transmit_array: Array | None = None,
    **options: Any,
) -> ChannelEstimate:
    """Reconstruct every user's channel at all ports of `array`.

    Parameters
    ----------
    blocks : sequence of Block
        One block, or several for a sweep or for hopping. They are one frame.
    array : LinearArray, PlanarArray or SpatialArray
        The full array of N ports, which the blocks' `ports` index.
    method : str
        A name from ``flexlib methods``. A DOA method senses angles from the data. The pilots
        then decide which user owns each path, and its gain. A user with no path gets zeros.
    prior : ChannelEstimate, optional
        The result for an earlier frame of the same array and users, on any ports. It has the same
        trials as the blocks, or serves them all if it has no axis of trials. DOA methods reuse its
        angles. "data-aided" and "sbl" carry over what changes slowly. The gains are found anew.
    transmit_array : LinearArray or PlanarArray, optional
        The array of Q ports that the blocks' `transmit_ports` index, if the antennas of one
        transmitter move too. The channel is then (..., N, Q). docs/both-ends.md has the methods
        and the limits.
    **options
        The method's options. DOA methods also take ``num_sources``, the number of paths of all
        users together; the default is one for each user.

    Raises
    ------
    ValueError
        If the blocks disagree with each other or with `array`, if the method cannot work on
        them, for an unknown method or option, or for a `prior` that does not suit the blocks.

    Warns
    -----
    ModelWarning
        With the likely cause and a remedy. A chain, symbol or subcarrier that is dead or far off
        the rest is named, and left out if the method can do without it. A phase that changes
        between pilot symbols is named, and so are subcarriers in an FFT's order.

        Every method notices ports of a plane that lie on one line. It also notices slipped pilots,
        if a block has more pilots and more chains than users.
        The fourth-order methods notice BPSK and Gaussian symbols.

        "data-aided", "sbl" and "sweep-nomp" notice ports in the wrong order, as does "lmmse" on
        dense ports. The first three also warn of too few ports for the multipath: an expected error
        at the other ports above −6 dB, or −13 dB for "sweep-nomp". "sbl", "sweep-nomp" and "lmmse"
        notice block gains, which they do not model, and so does "ls-sweep" if ports repeat.
        "lmmse" notices a power that is far from the one it assumes.

        "data-aided" also notices a frequency offset that is unsure or in blocks without times, the
        wrong alphabet, scale or rotation, an SNR too low for detection, an interferer, correlated
        noise, clipping, mutual coupling, a phase that wanders by over 6° within the blocks, block
        gains that cannot be found, and an estimate that still moves at ``max_iterations``. Where
        the data do not fit, it tells distortion, and a phase for each OFDM symbol, from the rest.

    Notes
    -----
    With OFDM, trials run one at a time. Pilots may be combs, whole symbols or, except for
    "ls-sweep", codes across subcarriers. They may differ between users and blocks.

    Pilots Δ Hz apart tell delays apart within 1/Δ; docs/ofdm.md has other patterns, and the limits.
    The middle of the channel's delays is taken to lie between −0.4/Δ and 0.6/Δ. There is a warning
    if it is before −0.25/Δ or after 0.5/Δ, or if the delays fill nearly the whole range. Single
    echoes beyond it pass for earlier ones, and "data-aided" warns if the data do not fit those.

    References
    ----------
    Cao et al., arXiv:2604.27626, Section II-C.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> import numpy as np
    >>> array, ports = LinearArray.uniform(40), [0, 1, 4, 6]
    >>> channel = array.steering([30, -10]) * [1, 2j]
    >>> symbols = np.random.default_rng(0).choice([1, 1j, -1, -1j], size=(2, 100))
    >>> pilots = np.array([[1, 1], [1, -1]])
    >>> block = Block(ports=ports, data=channel[ports] @ symbols, pilots=pilots,
    ...               received_pilots=channel[ports] @ pilots)
    >>> np.allclose(estimate_channel([block], array).channel, channel)
    True
    """
    check_name("method", method, [*DOA_METHODS, *CHANNEL_METHODS])
    entry = DOA_METHODS[method] if method in DOA_METHODS else CHANNEL_METHODS[method]
    entry.check_options(options, also=entry.needs)
    batch, trials_shape = as_batch(blocks, array)
    for name in PER_TRIAL_OPTIONS:
        if options.get(name) is not None:
            options[name] = per_trial(name, options[name], trials_shape)
    if transmit_array is not None or batch[0].transmit_ports is not None:
        options |= {"transmit_array": transmit_array, "prior": prior}
    elif prior is not None:
        options["prior"] = checked_prior(prior, array, len(batch[0].pilots), trials_shape)
    estimate = run_screened(entry, batch, array, options)
    issue_warnings(estimate.warnings)
    return unflatten(estimate, trials_shape)
