"""Runs an estimator of the flexlib that is on the path, which may be that of another commit.

Requests and answers are pickles of plain values, on the standard streams.
"""

import contextlib
import pickle
import sys
import time
import warnings
from typing import Any

import numpy as np

import flexlib


def answer(request: dict[str, Any]) -> dict[str, Any] | None:
    """Estimate the channel (trials, subcarriers, ports, users), or return None on a refusal."""
    positions = request["positions"]
    array = (flexlib.LinearArray if positions.ndim == 1 else flexlib.PlanarArray)(positions)
    blocks = [flexlib.Block(**fields) for fields in request["blocks"]]
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = flexlib.estimate_channel(blocks, array, request["method"], **request["options"])
            seconds = time.process_time() - start
            frequencies = request["frequencies"]
            channel = found.channel[:, None] if frequencies is None else found.at(frequencies)
    except np.linalg.LinAlgError:
        raise
    except ValueError:
        return None
    return {
        "channel": channel,
        "expected_nmse": found.expected_nmse,
        "warnings": found.warnings,
        "unchecked": getattr(found, "unchecked", None),
        "seconds": seconds,
    }


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        while True:
            try:
                found = answer(pickle.load(sys.stdin.buffer))
            except np.linalg.LinAlgError as error:  # Another commit's fault is not ours to mend.
                print(f"The other commit failed on a link: {error}", file=sys.stderr)
                found = None
            pickle.dump(found, sys.stdout.buffer)
            sys.stdout.buffer.flush()
