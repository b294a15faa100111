"""The channel models, one in each file, which `channel_models.CHANNEL_MODELS` lists.

`paths.py` has a few plane waves, and `jakes.py` isotropic scattering; `rician.py` adds the two.
`clustered.py` and `cdl.py` have clusters of rays. `correlated.py` draws from a covariance.
`path_table.py`, `channel_file.py` and `function.py` take a user's own paths, matrices and code.
"""
