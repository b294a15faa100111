"""What a multi-user uplink achieves on a given channel.

- `combining`: the MMSE combiner, and the SINR and sum rate after it.
- `port_selection`: the capacity that a port adds, and the greedy choice of ports.
- `placement`: `place_antennas`, which reads a channel through a `field`.
- `objectives`, `spacing`: what a placement is chosen for, and which placements are allowed.
- `placement_search`, `between_ports`: the search among the ports, and between them.
- `both_ends`: those searches at the receiver and at the transmitter in turn.

All but `placement` and `field` take channels in units of the noise: divide a channel by the noise's
standard deviation first. Each user sends symbols of power 1.
"""
