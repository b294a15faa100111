"""Users' own recordings, in the formats that they come in.

- `snapshots` opens a file for `estimate_doa`, as a `recording` that stays on disk. `shapes` finds
  the antennas' axis, `stored_values` decodes and screens the numbers, and `sample_times` aligns
  antennas that were not sampled together.
- `blocks` reads a file for `estimate_channel`: as `columns` of symbols, as resource `grids`, or as
  measured `csi`, whose `packets` are aligned. `subcarriers` gives the frequencies, and
  `estimate_file` writes the estimate.
- `raw_samples` and the modules named after CSV and SigMF read those formats.
- The other modules choose a file's variable, read positions and gains, and check a capture.

All readers settle which axis is which with `flexlib.io.axes`.
"""
