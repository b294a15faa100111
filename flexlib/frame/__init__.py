"""A frame is the list of blocks of pilots and data from which one channel is estimated.

blocks.py           `Block`, and the functions that copy, cut and batch blocks
columns.py          the checks of `Block`'s arguments, and the step from a resource grid to columns
modulation.py       the alphabets of the data symbols
pilot_pattern.py    the delays that a pattern of OFDM pilots can tell apart
checks/             the search for faults in the received samples
"""
