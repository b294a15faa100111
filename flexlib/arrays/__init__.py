"""Where the ports are, and which of them the RF chains visit.

- `geometry`: directions, and what all arrays share.
- `linear`, `planar`, `spatial`: the three kinds of array.
- `points`: the positions and times at which a channel is read.
- `steering`: the phase of a plane wave at a port. `response` adds a path's further parameters, and
  `subcarriers` its delay.
- `domains`: the directions that an array searches, and their grids.
- `port_sets`: one set of ports, by a pattern or by the search in `optimal_ports`.
- `port_plans`: several sets, one for each block of a frame.
"""
