# OFDM: 64 subcarriers of 30 kHz, on 32 ports half a wavelength apart. Each of 8 blocks has 4 ports
# and 14 symbols, one of which has a user's pilot on every fourth subcarrier.
title: Wideband channels with OFDM
snr_db: 10
trials_per_seed: 20
metrics: [nmse_aligned, {metric: rate, options: {min_spacing: 0.5}}]

defaults:
  num_ports: 32
  ports: shuffled
  num_subcarriers: 64
  subcarrier_spacing: 30e3
  pilot_spacing: 4
  num_pilots: 8
  num_snapshots: 104
  power_range: [1, 1]

scenarios:
  cdl_a:  # Profiles A and C have no line of sight, and D has one.
    channel: cdl
    profile: A
    delay_spread: 100e-9
    sweep: &users {num_users: [1, 2]}
    algorithms: &all
      - ls-sweep
      - lmmse
      - sweep-nomp
      - sbl
      - {method: data-aided, label: "data-aided, pilots only", options: {use_data: false}}
      - data-aided
  cdl_c:
    channel: cdl
    profile: C
    delay_spread: 300e-9
    sweep: *users
    algorithms: *all
  cdl_d:
    channel: cdl
    profile: D
    delay_spread: 100e-9
    sweep: *users
    algorithms: *all
  snr:
    channel: cdl
    profile: C
    delay_spread: 300e-9
    num_users: 1
    snr_db: [-10, 0, 10, 20, 30]
    trials_per_seed: 10
    algorithms: *all
  paths:
    num_users: 2
    paths_per_user: 3
    delay_spread: 300e-9
    snr_db: &fewer [0, 10, 20]
    trials_per_seed: 10
    algorithms: [ls-sweep, sweep-nomp, sbl, data-aided, crb-known-symbols]
  dense:  # 32 of 128 ports are visited.
    channel: jakes
    delay_spread: 100e-9
    num_ports: 128
    aperture: 8
    num_blocks: 8
    ports: even
    num_users: 1
    snr_db: *fewer
    trials_per_seed: 10
    algorithms: [lmmse, sbl, data-aided, lmmse-bound, lmmse-known-symbols]
  radio:
    num_users: 2
    paths_per_user: 3
    delay_spread: 300e-9
    frequency_offset: 0.002
    gain_error_db: 1
    phase_error_deg: 30
    block_gain_db: 1
    block_phase_deg: 30
    snr_db: *fewer
    trials_per_seed: 8
    algorithms: [ls-sweep, sbl, data-aided]

figures:
  angle_delay:
    kind: angle_delay
    scenario: cdl_c
    title: Power over angle and delay in CDL-C
    hide: ["data-aided, pilots only"]
  cdl_a:
    scenario: cdl_a
    title: CDL-A channel
    caption: CDL-A with a delay spread of 100 ns, over all ports and subcarriers.
  cdl_c:
    scenario: cdl_c
    title: CDL-C channel
    caption: CDL-C with a delay spread of 300 ns.
  cdl_d:
    scenario: cdl_d
    title: CDL-D channel
    caption: CDL-D, which has a line of sight, with a delay spread of 100 ns.
  snr:
    scenario: snr
    title: One user in a CDL-C channel
    caption: One user in CDL-C with a delay spread of 300 ns.
  paths:
    scenario: paths
    title: Two users with three paths each
    caption: Two users with three paths each, against the bound for known symbols.
  dense:
    scenario: dense
    title: Isotropic scattering on dense ports
    caption: Isotropic scattering on 128 ports over 8 wavelengths, of which 32 are visited.
  radio:
    scenario: radio
    metric: nmse_aligned
    title: OFDM with an imperfect radio
    caption: A few paths, with frequency offsets, unequal RF chains and a gain for each block.
