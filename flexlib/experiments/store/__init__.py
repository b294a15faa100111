"""The folder in which a study keeps its results.

- `folder` is that folder, `locks` says who may write to it, and `loading` reads it for users.
- `records` writes and reads a cell's file, with the `columns` and the `machine` that made it.
  `retyping` and `format_1` deal with cells that earlier runs and releases wrote.
- `fingerprints` names a cell by all that it depends on. `imports` and `syntax` find that in the
  source, and `loaded` and `watching` in what a job really reads.
"""
