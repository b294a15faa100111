"""An adaptive choice of ports: look where the best port may be."""

from typing import Any

import numpy as np

from flexlib import LinearArray


def optimistic(
    probe: Any, array: LinearArray, noise_variance: float, boldness: float = 2
) -> np.ndarray:
    """Each next port has the highest gain that the posterior under isotropic scattering allows."""
    covariance, mean = (
        array.isotropic_covariance(),
        np.zeros((len(array), probe.num_users), complex),
    )
    for _ in range(probe.num_blocks):
        ports: list[int] = []
        planned = covariance
        for _ in range(probe.num_chains):
            hope = np.abs(mean).max(axis=1) + boldness * np.sqrt(planned.diagonal().clip(0))
            hope[ports] = -1
            ports.append(int(hope.argmax()))
            column = planned[ports[-1]]
            planned = planned - np.outer(column, column) / (column[ports[-1]] + noise_variance)
        block = probe(ports)
        seen = block.received_pilots @ np.linalg.pinv(block.pilots)
        noise = noise_variance / block.pilots.shape[1] * np.eye(len(ports))
        gain = np.linalg.solve(covariance[np.ix_(ports, ports)] + noise, covariance[ports]).T
        mean, covariance = mean + gain @ (seen - mean[ports]), covariance - gain @ covariance[ports]
    return mean
