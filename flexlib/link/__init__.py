"""What a multi-user uplink achieves on a given channel.

- `combining`: the MMSE combiner, and the SINR and sum rate after it.
- `port_selection`: the capacity that a port adds, and the choice of ports for the RF chains.

Everything here takes plain arrays of channels, in units of the noise: divide a channel by the
noise's standard deviation first. Each user sends symbols of power 1.
"""
