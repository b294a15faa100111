"""What the methods that use pilots alone start from, with or without frequencies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.block_checks import block_gain_doubts
from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.channel.result import channel_fields, rescaled_power
from flexlib.channel.sounding import sound
from flexlib.fitting.delay_modes import ONE_MODE
from flexlib.fitting.gaussian import GaussianChannel
from flexlib.fitting.levels import Known
from flexlib.frame.blocks import Block, is_wideband, normalised, visited_ports
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.batching import hermitian
from flexlib.support.coded_warnings import list_warnings


class Observations:
    """Least squares at the n visited `ports`, for `blocks` whose pilots are divided by `scale`.

    `values` and `precision` are (B, n, U), the latter at unit noise. With frequencies there is one
    trial, and each port has a row for each node of the `modes`. `spare` is what shows the noise.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks, self.scale = normalised(blocks)
        self.ports, self.num_users = visited_ports(blocks), len(blocks[0].pilots)
        self._owners = np.searchsorted(self.ports, np.concatenate([b.ports for b in blocks]))
        self.sounding = sounding = sound(self.blocks) if is_wideband(blocks) else None
        self.modes = ONE_MODE if sounding is None else sounding.modes
        self.subcarriers = self.modes.subcarriers
        if sounding is None:
            sums, self.spare = PortSums.of_pilots(self.blocks), spare_pilots(self.blocks)
        else:
            members, weights = np.eye(len(self.ports))[self._owners], sounding.modes.roots**2
            cross = np.einsum("np,nru,r->pru", members, sounding.values @ sounding.gram, weights)
            gram = np.einsum("np,nuv,r->pruv", members, sounding.gram, weights)
            sums = PortSums(self.ports, np.vstack(cross)[None], np.vstack(gram)[None])
            self.spare = Known(np.array([sounding.noise * sounding.dof]), sounding.dof)
        self.values, self.precision = sums.solve()

    def port_weights(self, user: int) -> np.ndarray:
        """Return the precision (n,) of a user's values at each port, at unit noise."""
        return self.precision[0, :, user].reshape(len(self.ports), -1).mean(axis=1)

    def gaussian_models(
        self, array: Array, covariance: np.ndarray | None
    ) -> Iterator[GaussianChannel]:
        """Yield each user's channel of this covariance, as the pilots see it."""
        for user in range(self.num_users):
            weights = self.port_weights(user)
            if not user or not np.allclose(weights, self.port_weights(user - 1)):
                model = GaussianChannel(array, covariance, self.ports, weights, self.modes)
            yield model

    def for_results(self, num_ports: int) -> tuple[np.ndarray, np.ndarray]:
        """Empty arrays for the channel and its variances, as `fields` takes them."""
        size = num_ports * len(self.subcarriers.targets)
        shape = (len(self.scale), size, self.num_users)
        return np.empty(shape, dtype=complex), np.empty(shape)

    def fields(
        self,
        channel: np.ndarray,
        variances: np.ndarray,
        noise: np.ndarray,
        doubts: dict[str, Any],
        shrunk: bool = True,
    ) -> dict[str, Any]:
        """Of a ChannelEstimate, on the scale of the samples, and with the pilots' own doubts."""
        own = self.sounding.warning_flags if self.sounding else pilot_warnings(self.blocks)
        # Paths bridge the gaps between pilots, and straight lines have a forecast of their own.
        if self.sounding is not None and shrunk:
            variances = variances + self.sounding.gap_errors
        factors = self.scale[:, None, None]
        return channel_fields(self.subcarriers, channel, variances, factors, shrunk) | {
            "noise_variance": rescaled_power(noise, self.scale),
            "warnings": list_warnings(len(self.scale), own | doubts),
        }

    def block_gain_doubts(
        self, fitted: np.ndarray, noise: np.ndarray, dof: float
    ) -> dict[str, Any]:
        """From the method's fit of the `values`. With frequencies, in its strongest mode."""
        if len(self.blocks) < 2:
            return {}
        sizes = np.array([len(block.ports) for block in self.blocks])
        if self.sounding is None:
            inverses = [np.linalg.inv(b.pilots @ hermitian(b.pilots)) for b in self.blocks]
            pairs = zip(self.blocks, inverses, strict=True)
            values = np.hstack([b.received_pilots @ (hermitian(b.pilots) @ x) for b, x in pairs])
            inverse = np.repeat(inverses, sizes, axis=0)
        else:
            roots, inverse = self.sounding.modes.roots, np.linalg.inv(self.sounding.gram)
            grids = fitted[0].T.reshape(self.num_users, len(self.ports), -1) * roots
            strongest = np.linalg.svd(grids, full_matrices=False)[2][:, 0].conj()
            values = np.einsum("nru,ur->nu", self.sounding.values, strongest * roots)[None]
            fitted = np.matvec(grids, strongest).T[None]
        weights = 1 / np.einsum("nuu->nu", inverse).real
        return block_gain_doubts(
            values, weights, fitted[:, self._owners], sizes, self._owners, Known(noise * dof, dof)
        )
