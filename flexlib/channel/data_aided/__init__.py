"""The estimator `data-aided`: semi-blind EM on a specular-plus-diffuse channel.

docs/data-aided.md states the model, and the docstrings here cite its equations by their numbers.
Read the modules in this order:

- `method` is the entry, with its `options`. `layout` and `frame` arrange the blocks.
- `model` holds the state of the estimate and the objective, and `impairments` the radio.
- `em` is the loop. Its E step is `expectation`, with `detection`. Its M step fits the fields of
  `flexlib.fitting`, and the radio in `radio_update`.
- `starts` chooses where the loop begins, and keeps the best fit.
- `motion` fits the trials that move again, with `doppler_spread`, `drift` and `time_nodes`.
- `forecast`, `diagnostics` and `findings` turn that fit into the result.
- `both_ends` is the shorter loop for a transmitter whose antennas move too.

The *radio* is all that multiplies the channel without being part of it: offsets, and the gains of
chains and blocks. The *nodes* are the few frequencies and times that fix a block's channel.
Shapes use B for trials, U for users, M for RF chains, N for ports and n for observations.
"""
