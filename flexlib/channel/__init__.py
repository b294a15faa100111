"""Estimators that turn blocks of pilots and data into the channel at every port.

- `estimate` is the public entry. `screened` checks the frame, `methods` lists the methods and runs
  one, and `result` is what they return, with OFDM as a `frequency_response`.
- `earlier` checks the estimate of an earlier frame. A DOA method keeps a `path_model`, and `reuse`
  holds what it carries into the next frame.
- The methods are in `pilot_based`, in `data_aided`, and for those that sense directions first, in
  `sensing`.
- They start from `least_squares` and `pilot_noise`. With OFDM, `delay_window` finds the range of
  the delays, and `sounding` interpolates the pilots over frequency.
- If the antennas move at both ends, `two_ends` checks the link, and `pairs` is its least squares.
- `field_checks` and `block_checks` hold the warnings that several methods share.
"""
