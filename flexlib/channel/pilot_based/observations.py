"""The pilots as values at the visited ports, and the way from an estimate back to a result."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.block_checks import block_gain_warnings
from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.channel.pilot_based.revisits import RELIABLE_DOF, revisit_noise
from flexlib.channel.pilot_based.visits import cut_into_visits, visit_times, with_own_ports
from flexlib.channel.result import channel_fields, rescaled_power
from flexlib.channel.sounding import Sounding, sound
from flexlib.fitting.delay_modes import ONE_MODE
from flexlib.fitting.gaussian import GaussianChannel, Motion
from flexlib.fitting.levels import KNOWN_NOISE_DOF, NoiseSamples
from flexlib.frame.blocks import Block, is_wideband, normalised, visited_ports
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.batching import hermitian
from flexlib.support.coded_warnings import list_warnings


class _ChainValues(NamedTuple):
    """Least squares for each chain in each block, beside a method's fit.

    `values` are (B, chains, U), and `covariance` (chains, U, U) is theirs at unit noise.
    `fitted` (B, ports, U) is the method's channel at the visited ports.
    """

    values: np.ndarray
    covariance: np.ndarray
    fitted: np.ndarray


class Observations:
    """Least squares at the visited `ports`, at each node of the delays' `modes`.

    A narrowband frame has one node. A wideband frame holds one trial. For a moving channel the
    values are taken `by_visit`: a port then stands in `ports` once for each of its visits.

    Attributes
    ----------
    blocks, scale : list of Block, and ndarray of shape (B,)
        The blocks, with their received pilots divided by the scale. All below is in those units.
    values, precision : ndarray, shape (B, n, U)
        The estimate at each port and node, and its precision at unit noise variance.
    times, leakage : ndarray, shapes (ports, U) and (ports, U, U)
        As in `VisitTimes`. They are 0 unless the values are by visit.
    chain_ports : ndarray, shape (chains,)
        For each chain in each block, the index of its port among the `ports`.
    sounding : Sounding or None
        The pilots' interpolation over frequency, if the frame is wideband.
    spare : NoiseSamples
        What shows the noise. If no pilot is spare, that is how a port's visits differ. With too
        few of those, it has no degrees of freedom.
    known_noise : NoiseSamples
        The same with any few revisits, for a fit that also takes the noise from the `values`.
    gap_errors : ndarray, shape (U,)
        The squared error that gaps between the pilots add to an estimate from a delay profile.
    warning_flags : dict
        The warnings about the pilots, whatever the method.
    """

    def __init__(self, blocks: list[Block], by_visit: bool = False) -> None:
        """Scale the pilots of `blocks` that have one axis of trials, and solve least squares."""
        self.blocks, self.scale = normalised(blocks)
        self.num_trials = len(self.scale)
        self.num_users = len(blocks[0].pilots)
        if by_visit:
            visits = cut_into_visits(self.blocks)
            self.blocks = with_own_ports(visits)
            self.ports = np.concatenate([visit.ports for visit in visits])
            self.chain_ports = np.arange(len(self.ports))
            self.times, self.leakage = visit_times(visits)
        else:
            self.ports = visited_ports(blocks)
            all_ports = np.concatenate([block.ports for block in blocks])
            self.chain_ports = np.searchsorted(self.ports, all_ports)
            self.times = np.zeros((len(self.ports), self.num_users))
            self.leakage = np.zeros((*self.times.shape, self.num_users))

        # Over frequency the pilots have gaps, which only a learned delay profile can fill.
        # On one frequency least squares is exact, and takes all trials at once.
        self.sounding = sound(self.blocks) if is_wideband(blocks) else None
        if self.sounding is None:
            sums = PortSums.of_pilots(self.blocks)
            self.modes = ONE_MODE
            self.spare = self.known_noise = spare_pilots(self.blocks)
            if not self.spare.dof and len(self.chain_ports) > len(self.ports):
                self.known_noise = self._revisit_noise()
            if self.known_noise.dof >= RELIABLE_DOF:
                self.spare = self.known_noise
            self.gap_errors = np.zeros(self.num_users)
            self.warning_flags = pilot_warnings(self.blocks)
        else:
            sounding = self.sounding
            sums = self._sum_by_port(sounding)
            self.modes = sounding.modes
            self.spare = NoiseSamples(np.array([sounding.noise * sounding.dof]), sounding.dof)
            self.known_noise = self.spare
            if self.modes.subcarriers.has_delays:
                # Values that were interpolated over frequency hold too little noise to show its
                # level, so they must not move the sounding's. Those on one frequency hold it all.
                energy = np.array([KNOWN_NOISE_DOF * sounding.noise])
                self.known_noise = NoiseSamples(energy, KNOWN_NOISE_DOF)
            self.gap_errors = sounding.gap_errors
            self.warning_flags = sounding.warning_flags
        self.subcarriers = self.modes.subcarriers
        self.values, self.precision = sums.solve()

    @property
    def _block_sizes(self) -> np.ndarray:
        return np.array([len(block.ports) for block in self.blocks])

    def _revisit_noise(self) -> NoiseSamples:
        """Return the noise that shows between the visits of each port."""
        values, covariance = self._solve_each_block()
        return revisit_noise(values, _precisions(covariance), self.chain_ports, self._block_sizes)

    def _sum_by_port(self, sounding: Sounding) -> PortSums:
        """Return the normal equations at each port and node, summed over a port's visits."""
        is_at_port = np.eye(len(self.ports))[self.chain_ports]
        node_weights = sounding.modes.roots**2
        chain_cross = sounding.values @ sounding.gram
        cross = np.einsum("np,nru,r->pru", is_at_port, chain_cross, node_weights)
        gram = np.einsum("np,nuv,r->pruv", is_at_port, sounding.gram, node_weights)
        return PortSums(self.ports, np.vstack(cross)[None], np.vstack(gram)[None])

    def port_weights(self, user: int) -> np.ndarray:
        """Return the precision (ports,) of a user's values at each port, at unit noise."""
        return self.precision[0, :, user].reshape(len(self.ports), -1).mean(axis=1)

    def gaussian_models(
        self, array: Array, covariance: np.ndarray | None, doppler: float = 0.0
    ) -> Iterator[GaussianChannel]:
        """Yield each user's channel of this covariance and `doppler`, as the pilots see it.

        A model takes an eigendecomposition, so users who are observed alike share one.
        """
        for user in range(self.num_users):
            weights = self.port_weights(user)
            is_shared = user > 0 and np.allclose(weights, self.port_weights(user - 1))
            motion = None
            if doppler:
                motion = Motion(doppler, self.times[:, user], self.leakage[:, user])
                is_shared = is_shared and self._has_same_timing
            if not is_shared:
                model = GaussianChannel(array, covariance, self.ports, weights, self.modes, motion)
            yield model

    @property
    def _has_same_timing(self) -> bool:
        """Tell whether all users' values have the same times, and no leakage."""
        return np.allclose(self.times, self.times[:, :1], rtol=0) and np.allclose(self.leakage, 0)

    def empty_estimate(self, num_ports: int) -> tuple[np.ndarray, np.ndarray]:
        """Allocate a channel and its variances, as `result_fields` takes them."""
        shape = (self.num_trials, num_ports * len(self.subcarriers.targets), self.num_users)
        return np.empty(shape, dtype=complex), np.empty(shape)

    def result_fields(
        self,
        channel: np.ndarray,
        variances: np.ndarray,
        noise: np.ndarray,
        warning_flags: dict[str, Any],
        *,
        shrunk: bool,
    ) -> dict[str, Any]:
        """Return the fields of a `ChannelEstimate`, on the scale of the received samples.

        `channel` and its `variances` are (B, N·targets, U), and the `noise` variance is (B,). The
        method's `warning_flags` follow those of the pilots. A posterior mean is `shrunk`.
        """
        factors = self.scale[:, None, None]
        fields = channel_fields(self.subcarriers, channel, variances, factors, shrunk)
        fields["noise_variance"] = rescaled_power(noise, self.scale)
        fields["warnings"] = list_warnings(self.num_trials, self.warning_flags | warning_flags)
        return fields

    def block_gain_warnings(
        self, fitted: np.ndarray, noise: np.ndarray, dof: float
    ) -> dict[str, Any]:
        """Flag the trials in which each block seems to have a gain of its own.

        `fitted` (B, n, U) is the method's fit of the `values`. The estimate of the `noise` variance
        (B,) has `dof` degrees of freedom.
        """
        if len(self.blocks) < 2:
            return {}
        # The test takes one value from a chain, so several nodes must first be combined.
        if self.sounding is None:
            chains = _ChainValues(*self._solve_each_block(), fitted)
        else:
            chains = self._strongest_mode_chain_values(self.sounding, fitted)
        return block_gain_warnings(
            chains.values,
            _precisions(chains.covariance),
            chains.fitted[:, self.chain_ports],
            self._block_sizes,
            self.chain_ports,
            NoiseSamples(noise * dof, dof),
        )

    def _solve_each_block(self) -> tuple[np.ndarray, np.ndarray]:
        """Return least squares in each block alone, and its covariance, as in `_ChainValues`."""
        values = []
        covariances = []
        for block in self.blocks:
            inverse_gram = np.linalg.inv(block.pilots @ hermitian(block.pilots))
            values.append(block.received_pilots @ (hermitian(block.pilots) @ inverse_gram))
            covariances += [inverse_gram] * len(block.ports)
        return np.hstack(values), np.array(covariances)

    def _strongest_mode_chain_values(self, sounding: Sounding, fitted: np.ndarray) -> _ChainValues:
        """Project each user's values and fit on the fit's strongest mode over frequency."""
        roots = sounding.modes.roots
        whitened_fit = fitted[0].T.reshape(self.num_users, len(self.ports), -1) * roots
        strongest = np.linalg.svd(whitened_fit, full_matrices=False).Vh[:, 0].conj()
        values = np.einsum("nru,ur->nu", sounding.values, strongest * roots)
        fitted_mode = np.matvec(whitened_fit, strongest).T
        return _ChainValues(values[None], np.linalg.inv(sounding.gram), fitted_mode[None])


def _precisions(covariance: np.ndarray) -> np.ndarray:
    """Return one over the diagonal (n, U) of each `covariance` (n, U, U)."""
    return 1 / np.einsum("nuu->nu", covariance).real
