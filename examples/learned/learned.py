"""A small learned estimator: ridge regression predicts the angular spectrum, and LMMSE uses it."""

from dataclasses import replace

import numpy as np

import flexlib
from flexlib import Block, LinearArray, Scenario

ANGLES_DEG = np.linspace(-90, 90, 129)


def features(seen: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """The beam powers of (draws, visited ports), their roots, and a constant."""
    powers = np.abs(seen @ waves.conj()) ** 2 / len(waves) ** 2
    return np.hstack([powers, np.sqrt(powers), np.ones((len(seen), 1))])


def fit(
    array: LinearArray, scenario: Scenario, noise_variance: float, draws: int = 3000
) -> np.ndarray:
    """Runs once for each SNR. It trains on clustered channels, whatever it is tested on."""
    clustered = replace(scenario, channel="clustered", model_keys=())
    channels = flexlib.training_channels(clustered, draws)[..., 0]
    ports, waves = np.ravel(scenario.port_plan), array.steering(ANGLES_DEG)
    noise = np.random.default_rng(0).normal(size=(draws, len(ports), 2)) @ [1, 1j]
    deviation = np.sqrt(noise_variance * len(scenario.port_plan) / scenario.num_pilots / 2)
    inputs = features(channels[:, ports] + deviation * noise, waves[ports])
    spectra = np.abs(channels @ waves.conj()) ** 2
    spectra *= np.mean(np.abs(channels) ** 2) / spectra.sum(axis=1).mean()
    return np.linalg.solve(inputs.T @ inputs + 0.1 * np.eye(inputs.shape[1]), inputs.T @ spectra)


def learned(
    blocks: list[Block], array: LinearArray, model: np.ndarray, noise_variance: float
) -> np.ndarray:
    ports, waves = np.concatenate([block.ports for block in blocks]), array.steering(ANGLES_DEG)
    seen = np.vstack([block.received_pilots @ np.linalg.pinv(block.pilots) for block in blocks])
    spectrum = np.maximum(features(seen.T, waves[ports]) @ model, 1e-5)[0]
    cross = waves * spectrum @ waves[ports].conj().T
    noise = noise_variance / blocks[0].pilots.shape[1] * np.eye(len(ports))
    return cross @ np.linalg.solve(cross[ports] + noise, seen)
