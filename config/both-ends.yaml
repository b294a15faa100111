# Antennas that move at both ends: how well their channel is estimated, and what placing them gains.
title: Antennas that move at both ends of a link
snr_db: 20
trials_per_seed: 20

defaults:  # One antenna at each end measures random pairs of ports, with one pilot a pair.
  grid: [17, 17]
  aperture: 4
  num_chains: 1
  transmit: {grid: [17, 17], aperture: 4}
  ports: random
  angle_range_deg: [-90, 90]
  elevation_range_deg: [-90, 90]
  power_range: [1, 1]
  path_variances: [4, 1, 1, 1, 1]

scenarios:
  pairs:  # Three directions at each end, with a path from each to each.
    path_variances: [[2, 1, 1], [1, 2, 1], [1, 1, 2]]
    sweep: {num_blocks: [64, 128, 256]}
    algorithms: &methods
      - sweep-nomp
      - omp
      - {method: strcs, ports: edges}
      - crb-known-symbols
  noise:
    snr_db: [0, 10, 20]
    num_blocks: 128
    algorithms: *methods
  data:  # Each pair also carries 15 data symbols.
    snr_db: [0, 10, 20]
    num_blocks: 64
    num_snapshots: 960
    algorithms: [sweep-nomp, data-aided, crb-known-symbols]
  region:  # At each of these sides, some ports lie half a wavelength apart.
    snr_db: 25
    grid: [13, 13]
    transmit: {grid: [13, 13]}
    num_blocks: 128
    sweep: {aperture: [0.5, 1, 1.5, 3], transmit.aperture: [0.5, 3]}
    algorithms: [sweep-nomp]

metrics:
  - {metric: capacity, options: {num_antennas: 4, num_transmit_antennas: 4}}
  - metric: capacity
    label: Fixed arrays
    options: {num_antennas: 4, num_transmit_antennas: 4, ports: centred}

figures:
  pairs:
    scenario: pairs
    metric: nmse_mean_db
    title: Three directions at each end
    caption: >-
      Each block measures one pair of ports. strcs sweeps the edge of each square in turn, and
      spends any further pairs at scattered ports. The others and the bound have random pairs.
  noise:
    scenario: noise
    metric: nmse_mean_db
    title: Five paths, from 128 pairs
    caption: strcs has its own plan, and the bound is that of the random pairs.
  data:
    scenario: data
    metric: nmse_mean_db
    title: With data on each of 64 pairs
    caption: sweep-nomp uses only the pilots. The bound knows the data symbols too.
  region:
    scenario: region
    metric: capacity
    baseline: Fixed arrays
    ylim: [18, 32]
    title: The gain from moving both ends
    caption: >-
      Four antennas at each end are placed from 128 measured pairs. The aperture is the side of an
      end's square, and at 0.5 the antennas have no room to move. The fixed arrays are centred
      squares of that side, and know their channel.
