"""Time and memory of `flexlib doa` on recordings of 2 GB."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import run_script
from flexlib import Scenario, simulate

_LENGTH, _REPEATS = 2**16, 1024


def main() -> None:
    data = simulate(Scenario(angles_deg=[-20, 30], num_snapshots=_LENGTH), 10).blocks[0].data
    assert data is not None
    piece = data[0].astype("<c8")
    with tempfile.TemporaryDirectory() as scratch:
        rows, meta = Path(scratch, "rows.npy"), Path(scratch, "a.sigmf-meta")
        mapped = np.lib.format.open_memmap(rows, "w+", piece.dtype, (4, _LENGTH * _REPEATS))
        with meta.with_suffix(".sigmf-data").open("wb") as file:
            for start in range(0, mapped.shape[1], _LENGTH):
                mapped[:, start : start + _LENGTH] = piece
                file.write(piece.T.tobytes())
        mapped.flush()
        header = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:version": "1.2.0"}
        meta.write_text(json.dumps({"global": header, "captures": [], "annotations": []}))
        for path in (rows, meta):
            for method in ("soc-newton-music", "foc-newton-music"):
                flags = ["doa", path, "--sources", 2, "--method", method]
                seconds, megabytes = run_script(Path(sys.executable).with_name("flexlib"), *flags)
                print(f"{path.suffix}, {method}: {seconds:.0f} s, {megabytes:.0f} MB (target 500)")
