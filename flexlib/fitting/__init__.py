"""Fitting one user's channel to its measured values: paths, spectra and their evidence.

A *signature* is what one trial shows of one user: n values, at the visited ports and the nodes of
the band. Arrays have a leading axis of S signatures. Read the modules in this order:

- `field` is the model, and `visited` says where it was observed.
- `paths`, `pursuit` and `nomp` find the specular paths.
- `subspace`, `covariance` and `spectrum` hold the diffuse part.
- `doppler` and `spread` let it move, and `memory` carries its spectrum from frame to frame.
- `evidence` and `priors` score a hypothesis, and `selection` keeps the best.
- `posterior` and `fitted_field` read the channel and its variance from them.
- `visited_pairs`, `pair_fitter` and `pair_posterior` are their forms for two moving ends.
  `pair_pursuit` finds the directions that paths share, and `pair_ambiguity` judges the plan.
- `gaussian` and `levels` are the linear estimator for a known covariance.
"""
