# Dense ports in rich scattering. The benchmark is that of Zhang, Zhu, Dai and Heath,
# arXiv:2312.06551: 256 ports over 10 wavelengths, of which 10 blocks on 4 chains see 40.
title: Dense ports in rich scattering
snr_db: [-10, -5, 0, 5, 10, 15, 20, 25, 30]
seeds: [0, 1]
trials_per_seed: 50
metrics: [{metric: rate, options: {min_spacing: 0.5}}]

defaults:
  num_ports: 256
  aperture: 10
  num_blocks: 10
  num_users: 1
  num_pilots: 40
  power_range: [1, 1]
  channel: clustered

scenarios:
  benchmark:  # One pilot a block, and no data.
    num_pilots: 10
    trials_per_seed: 500
    algorithms: &pilots_only
      - lmmse
      - nearest-port
      - {method: omp, options: {num_atoms: 18}}  # As published.
      - sbl
  blocks:
    snr_db: 20
    num_pilots: 60  # The same in all, so more blocks have fewer each.
    trials_per_seed: 150
    sweep: {num_blocks: [2, 4, 5, 6, 10, 15, 20]}
    algorithms: *pilots_only
  with_data:  # The benchmark, with 200 QPSK symbols in each block.
    num_pilots: 10
    trials_per_seed: 75
    algorithms: &with_data
      - {method: soc-newton-music, ports: [0, 13, 51, 76]}  # Near the paper's sparse array.
      - sweep-nomp
      - &lmmse {method: lmmse, ports: even}
      - sbl
      - data-aided
      - lmmse-bound
      - lmmse-known-symbols
  isotropic:
    channel: jakes
    snr_db: &fewer [-10, 0, 10, 20, 30]
    algorithms: *with_data
  rician:
    channel: rician
    k_factor_db: 10
    snr_db: *fewer
    algorithms: *with_data
  two_clusters:
    num_clusters: 2
    snr_db: *fewer
    algorithms: *with_data
  users:
    channel: jakes
    snr_db: [10, 20]
    trials_per_seed: 25
    sweep: {num_users: [1, 2, 3, 4]}
    algorithms: &interpolators [*lmmse, sbl, data-aided, lmmse-known-symbols]
  aperture:
    snr_db: 20
    sweep: {aperture: [1.5, 2, 5, 10, 15, 20, 30]}
    algorithms: *interpolators

figures:
  benchmark:
    scenario: benchmark
    metric: nmse_mean_db
    title: Clustered channel, pilots only
    caption: The published benchmark. lmmse is told the noise and the mean power, and sbl nothing.
  blocks:
    scenario: blocks
    metric: nmse_mean_db
    title: Clustered channel, pilots only
    caption: The benchmark's channel against the number of blocks, which share 60 pilots.
  with_data:
    scenario: with_data
    title: Clustered channel, with data symbols
    caption: >-
      The benchmark with 200 data symbols in each block. The paper's method, soc-newton-music,
      stays on four ports and seeks one path.
  isotropic:
    scenario: isotropic
    title: Isotropic scattering
    caption: Isotropic scattering, with 4 pilots and 200 data symbols a block.
  rician:
    scenario: rician
    title: Rician fading
    caption: A line of sight that is 10 dB above the scattering.
  two_clusters:
    scenario: two_clusters
    title: Two narrow clusters
    caption: Two narrow clusters, where a learned spectrum beats any fixed covariance.
  users:
    scenario: users
    title: Several users in isotropic scattering
    caption: Several users in isotropic scattering, on 4 RF chains.
  aperture:
    scenario: aperture
    title: Size of the aperture
    caption: From 20 wavelengths on, the 40 visited ports are over half a wavelength apart.
  rate:
    scenario: with_data
    metric: rate
    title: Clustered channel, with data symbols
    caption: What the link carries on the four ports and the combiner that the estimate picks.
