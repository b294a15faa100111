"""The simulator, which turns a scenario and a seed into the truth and its observations.

- `keys.py` has the table of a scenario's keys, and `scenario.py` checks them against each other.
  `array_keys.py` checks those of an array, and `transmitter.py` those of a link with two ends.
- `frame_layout.py` says where a frame's pilots and data lie.
- `channel_models.py` says what a channel model declares, and `channels/` has one file for each.
  `taps.py` gives their paths delays.
- `truth.py` sums the paths to the true channel at the ports, and `rays.py` anywhere else.
  `earlier_frames.py` takes the paths back in time, and `impairments.py` has the radio's errors.
- `reception.py` sends the symbols of one block through both. `both_ends.py` sends the whole frame
  of a link with two ends. `result.py` holds what either gives.
- `trials.py` draws batches of trials from the `random_streams.py`, and `training.py` draws channels
  that no trial uses. `memory.py` refuses more trials than fit in memory.
"""
