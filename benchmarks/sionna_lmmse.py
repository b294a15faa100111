"""Sionna's LMMSE estimator on one user's frames, from a file to a file. wideband.py runs it."""

import sys
import time
from pathlib import Path

import numpy as np


def main(source: str, target: str) -> None:
    import torch  # type: ignore[import-not-found]
    from sionna.phy import ofdm  # type: ignore[import-not-found]

    torch.set_num_threads(1)
    given = np.load(source)
    pilots, received = given["pilots"], torch.tensor(given["received"], dtype=torch.complex64)
    is_pilot = pilots != 0
    # The channel is still, so one OFDM symbol gives the same estimate as a slot, and sooner.
    pattern = ofdm.PilotPattern(is_pilot[None, None, None], pilots[is_pilot][None, None])
    grid = ofdm.ResourceGrid(1, len(pilots), float(given["spacing"]), pilot_pattern=pattern)
    covariances = (np.ones((1, 1)), given["over_frequency"], given["over_space"])
    estimator = ofdm.LMMSEChannelEstimator(
        grid, *(torch.tensor(c, dtype=torch.complex64) for c in covariances), order="t-f-s"
    )
    noise, channels, seconds = torch.tensor(float(given["noise"])), [], []
    for frame in received:
        start = time.process_time()
        channel, _ = estimator(frame[None, None, :, None], noise)
        seconds.append(time.process_time() - start)
        channels.append(channel.reshape(frame.shape).numpy().T)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    np.savez(target, channels=channels, seconds=np.median(seconds), megabytes=peak * 1024 / 1e6)


if __name__ == "__main__":
    main(*sys.argv[1:])
