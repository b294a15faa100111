"""From a config to finished cells.

- Planning: `planner` and `expansion` turn a config into series, with `resolving` and
  `series`. `changes` says what a new plan does to a store.
- `costs` predicts the time of a trial, and `resources` what a job asks of a cluster.
- A `job` runs `batches` of trials through `scoring`. It saves its progress in `checkpoints`, and
  `keeping` takes over cells that older code made.
- `evaluate` runs the same batches without a store. `progress` and `status` show how far a run is.
"""
