# Ports on a plane: 16 × 16, of which 12 blocks on 4 chains see 48.
snr_db: [-10, 0, 10, 20, 30]
seeds: [0, 1]
trials_per_seed: 25
metrics: [nmse_aligned]

defaults:
  grid: [16, 16]
  num_blocks: 12
  num_pilots: 48
  num_snapshots: 1920
  num_users: 2
  ports: even

scenarios:
  paths:  # Three paths for each user, from anywhere within ±60° by ±30°.
    spacing: 0.25
    paths_per_user: 3
    algorithms: [lmmse, sbl, sweep-nomp, data-aided, crb-known-symbols]
  isotropic:
    channel: jakes
    aperture: 2
    algorithms: [nearest-port, lmmse, sbl, data-aided, lmmse-bound, lmmse-known-symbols]
  traced:
    spacing: 0.25
    path_table: traced/paths.csv
    algorithms: [nearest-port, lmmse, sbl, sweep-nomp, data-aided]
  radio:
    spacing: 0.25
    paths_per_user: 3
    snr_db: [0, 10, 20]
    trials_per_seed: 15
    frequency_offset: 0.001
    gain_error_db: 1
    phase_error_deg: 30
    algorithms: [sbl, data-aided]
  directions:  # A fully digital 4 × 4 array.
    grid: [4, 4]
    num_chains: 16
    num_blocks: 1
    num_users: 3
    angles_deg: [-35, 5, 20]
    elevations_deg: [10, -20, 15]
    perturbation_deg: 3
    trials_per_seed: 250
    algorithms: [bartlett, mvdr, soc-newton-music, ml, crb-stochastic]

figures:
  paths:
    scenario: paths
    caption: Two users with three paths each, on a quarter-wavelength grid.
  isotropic:
    scenario: isotropic
    caption: Scattering from all around, on a grid over 2 × 2 wavelengths.
  traced:
    scenario: traced
    caption: Users that were traced with Sionna RT.
  radio:
    scenario: radio
    caption: The same paths, with frequency offsets and unequal RF chains.
    metric: nmse_aligned
  directions:
    scenario: directions
    metric: doa_rmse_deg
    caption: Three sources on 4 × 4 ports. The error is the angle to the true direction.
