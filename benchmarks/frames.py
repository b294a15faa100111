"""Earlier frames: the error and the time with a prior, without one, and with a stale one.

One user at 10 dB sends 204 symbols a block. Each frame has new random ports and new gains, and the
directions walk by 0.02° a frame. The last of 19 frames is scored.
"""

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from flexlib import Block, ChannelEstimate, LinearArray, estimate_channel

NUM_FRAMES = 19
NUM_CHAINS = 4
NUM_PILOTS = 4
NUM_DATA = 200
NOISE_VARIANCE = 0.1
DRIFT_DEG = 0.02


class Row(NamedTuple):
    """A channel of clusters, the ports in a frame, and the NMSE in dB that is the target."""

    array: LinearArray
    num_clusters: int
    num_rays: int
    width_deg: float
    num_visited: int
    target_db: float


ROWS = {
    "three paths, 4 of 40 ports": Row(LinearArray.uniform(40), 3, 1, 0, 4, -25),
    "three paths, 8 of 40 ports": Row(LinearArray.uniform(40), 3, 1, 0, 8, -29),
    "two clusters, 8 of 96 ports": Row(LinearArray(np.linspace(0, 12, 96)), 2, 20, 4, 8, -22),
}


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def sequence(row: Row, rng: np.random.Generator) -> Iterator[tuple[list[Block], np.ndarray]]:
    """Yield the blocks and the true channel (N, 1) of one frame after another."""
    shape = (row.num_clusters, row.num_rays)
    angles = rng.uniform(-60, 60, (shape[0], 1)) + row.width_deg * rng.uniform(-0.5, 0.5, shape)
    while True:
        angles = angles + DRIFT_DEG * rng.normal(size=(shape[0], 1))
        channel = row.array.steering(angles.ravel()) @ gaussian(rng, angles.size, 1)
        channel /= np.sqrt(np.mean(np.abs(channel) ** 2))
        blocks = []
        for ports in rng.permutation(len(row.array))[: row.num_visited].reshape(-1, NUM_CHAINS):
            data = np.exp(0.5j * np.pi * (rng.integers(4, size=NUM_DATA) + 0.5))
            received = channel[ports] * np.r_[np.ones(NUM_PILOTS), data]
            received += np.sqrt(NOISE_VARIANCE) * gaussian(rng, *received.shape)
            pilots, samples = np.split(received, [NUM_PILOTS], axis=1)
            blocks.append(
                Block(ports=ports, pilots=np.ones(NUM_PILOTS), received_pilots=pilots, data=samples)
            )
        yield blocks, channel


def measure(row: Row, method: str, num_trials: int, seed: int) -> dict[str, np.ndarray]:
    """Return each trial's NMSE, forecast and CPU seconds (trials, 3), for each kind of prior."""
    options: dict[str, Any] = {"modulation": "qpsk"} if method == "data-aided" else {}
    results: dict[str, list[list[float]]] = {"alone": [], "with a prior": [], "stale prior": []}
    stale: ChannelEstimate | None = None
    # Each trial's stale prior is that of the trial before, so the first is not scored.
    for trial in range(num_trials + 1):
        frames = sequence(row, np.random.default_rng([seed, trial]))
        prior = None
        for _ in range(NUM_FRAMES - 1):
            prior = estimate_channel(next(frames)[0], row.array, method, prior=prior, **options)
        blocks, channel = next(frames)
        for name, given in zip(results, [None, prior, stale], strict=True):
            start = time.process_time()
            estimate = estimate_channel(blocks, row.array, method, prior=given, **options)
            seconds = time.process_time() - start
            nmse = np.mean(np.abs(estimate.channel - channel) ** 2)
            assert estimate.expected_nmse is not None
            results[name].append([nmse, float(estimate.expected_nmse), seconds])
        stale = prior
    return {name: np.array(values[1:]) for name, values in results.items()}


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args(arguments)
    warnings.simplefilter("ignore")
    print("| Channel | Method | Prior | Median NMSE, dB | Mean | Median forecast | Mean ms |")
    print("|---|---|---|---|---|---|---|")
    for title, row in ROWS.items():
        for method in ("data-aided", "sbl"):
            for name, values in measure(row, method, flags.trials, flags.seed).items():
                median, forecast = 10 * np.log10(np.median(values[:, :2], axis=0))
                mean, _, seconds = values.mean(axis=0)
                has_target = (method, name) == ("data-aided", "with a prior")
                target = f" (target {row.target_db})" if has_target else ""
                print(
                    f"| {title} | {method} | {name} | {median:.1f}{target} | "
                    f"{10 * np.log10(mean):.1f} | {forecast:.1f} | {1e3 * seconds:.1f} |"
                )
