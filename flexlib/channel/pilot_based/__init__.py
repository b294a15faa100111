"""Estimators that use the pilots alone, one in each file.

- `ls_sweep` and `nearest_port` are least squares, with no model of the channel.
- `lmmse` interpolates under a given covariance, and `sbl` under one that it learns.
- `sweep_nomp` fits a few paths, and `omp` a few columns of the DFT.
- If both ends move, those two run `pair_nomp` and `joint_omp`. `strcs` senses one end at a time.

`observations` is the first and the last step of those that take OFDM and forecast their error.
`misfit` raises the forecast of `lmmse` and `sbl` where the pilots contradict their covariance.
Where no pilot is spare, `revisits` finds the noise from ports that are visited again.
For a moving channel, `visits` cuts the pilots by time, and `doppler_choice` picks the shift.
`gaussian_model` and `pursued_model` are what estimates of `lmmse` and `sweep_nomp` keep.

Shapes use B for trials, U for users, N for ports, n for observations and r for the nodes over
frequency. A signature is one user's values in one trial, and S counts them.
"""
