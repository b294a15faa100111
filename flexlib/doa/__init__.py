"""Direction finding: estimators that turn the moments of snapshots into angles.

Start at `estimate.py`, which looks a method up in `methods.py`. Each built-in method is a
`Pipeline` of three steps, which `pipeline.py` runs within the `limits.py` of the method:

1. Moments. `snapshots.py` is the interface to the data, and `moments.py` sums their products.
2. A decomposition, mostly into the signal subspace of `subspace.py`. `counting.py` finds its size.
3. An extraction, mostly by the searches of `search.py`, which refines with `newton.py`.

The paper's methods are in `soc_music.py` and `foc_music.py`, and their costs in `operations.py`.
The others are in `beamformers.py`, `likelihood.py` and `separation.py`, and for ports on a
`lattice.py` in `lattice_music.py` and `esprit.py`. All return the `DoaEstimate` of `result.py`,
with the warnings of `sample_checks.py` and `fit_checks.py`. `chain_gains.py` calibrates a receiver.
`pooling.py` averages the moments of several frames.
"""
