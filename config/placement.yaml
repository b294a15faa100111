# Where to put the antennas: what moving gains, what the search for the place costs, and slow FAMA.
title: Where to put the antennas, and what moving them gains
snr_db: 10
trials_per_seed: 100
metrics:
  - {metric: rate, options: {min_spacing: 0.5}}
  - {metric: rate, label: Fixed array, options: {ports: centred}}
  - {metric: net_rate, options: {min_spacing: 0.5, coherence_symbols: 500, switch_symbols: 2}}
  - {metric: outage, options: {min_spacing: 0.5, user: 0}}

defaults:
  channel: jakes
  power_range: [1, 1]
  num_users: 2

scenarios:
  region:  # Four antennas on a line, which visit 32 of its ports.
    num_ports: 97
    num_blocks: 8
    num_pilots: 16
    num_snapshots: 160
    ports: even
    sweep: {aperture: [1.5, 2, 3, 4, 6, 12]}
    algorithms: [nearest-port, lmmse, data-aided]
  visits:  # The pilots are the same in all, so that more blocks cost only their switches.
    snr_db: 5
    num_ports: 96
    aperture: 8
    num_pilots: 48
    num_snapshots: 48
    ports: even
    sweep: {num_blocks: [1, 2, 4, 6, 8, 12, 24]}
    algorithms: [nearest-port, lmmse, data-aided]
  fama:  # One chain, which visits 20 of 100 ports, and hardly any noise.
    snr_db: 30
    num_ports: 100
    aperture: 5
    num_chains: 1
    num_blocks: 20
    num_pilots: 160
    ports: even
    trials_per_seed: 2000
    sweep: {num_users: [3, 4, 5, 6, 8]}
    algorithms: [nearest-port, lmmse]
  plane:
    snr_db: [-10, 0, 10]
    grid: [24, 24]
    aperture: 2
    num_users: 1
    num_blocks: 8
    num_pilots: 8
    num_snapshots: 160
    ports: even
    trials_per_seed: 30
    algorithms: [lmmse, data-aided]

figures:
  region:
    scenario: region
    metric: rate
    baseline: Fixed array
    title: The gain from moving
    caption: >-
      Four antennas, placed from each estimate, serve two users. The fixed array is centred, has
      gaps of half a wavelength, and knows its channel.
  visits:
    scenario: visits
    metric: net_rate
    title: How many ports to visit
    caption: Each block visits four ports. The channel lasts 500 symbols, and a switch takes 2.
  fama:
    scenario: fama
    metric: outage
    title: Slow FAMA
    caption: A user with one antenna takes the port of its best SINR, while the others interfere.
  plane:
    scenario: plane
    kind: placement
    metric: rate
    title: One trial on a plane
  plane_rate:
    scenario: plane
    metric: rate
    baseline: Fixed array
    title: The gain from moving on a plane
