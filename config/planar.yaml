# Ports on a plane: 16 × 16, of which 12 blocks on 4 chains see 48. Then a circle and a volume.
title: Ports on a plane, on a circle and in a volume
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
  circle:  # Seven level antennas, all active. The sources stand above them, one of them behind.
    <<: &circle {grid: null, circle: 0.5, num_ports: 7, num_chains: 7, num_blocks: 1, num_users: 3}
    angles_deg: [-70, 40, 180]
    elevations_deg: [20, 45, 30]
    perturbation_deg: 3
    trials_per_seed: 100
    algorithms: [soc-newton-music, ml, crb-stochastic]
  horizon:  # The same with sources on the horizon, which the methods are told.
    <<: *circle
    angles_deg: [-70, 40, 180]
    elevations_deg: [0, 0, 0]
    trials_per_seed: 100
    algorithms:
      - {method: soc-newton-music, options: {search_deg: horizon}}
      - {method: ml, options: {search_deg: horizon}}
      - crb-stochastic
  volume:  # 150 ports, drawn evenly in a cube of 2.5 wavelengths. Paths come from all around.
    grid: null
    paths_per_user: 3
    angle_range_deg: [-180, 180]
    elevation_range_deg: [-60, 60]
    snr_db: [0, 10, 20]
    algorithms: [lmmse, sbl, sweep-nomp, data-aided, crb-known-symbols]
    positions: [
      [1.59, 0.67, 0.10], [0.04, 2.03, 2.28], [1.52, 1.82, 1.36], [2.34, 2.04, 0.01],
      [2.14, 0.08, 1.82], [0.44, 2.16, 1.35], [0.75, 1.06, 0.07], [0.31, 1.68, 1.62],
      [1.54, 0.96, 2.49], [2.45, 1.71, 1.63], [1.72, 0.97, 0.34], [1.80, 1.31, 0.78],
      [1.21, 2.22, 2.34], [0.89, 1.43, 0.80], [1.49, 0.84, 0.98], [2.23, 0.57, 1.56],
      [0.21, 2.08, 1.97], [0.60, 2.19, 0.15], [0.84, 0.38, 1.13], [1.99, 0.58, 0.13],
      [1.01, 0.50, 0.23], [1.45, 0.75, 1.68], [0.50, 2.36, 0.91], [0.26, 1.57, 2.32],
      [1.10, 2.39, 1.25], [1.06, 1.55, 2.49], [2.37, 1.15, 1.89], [1.24, 1.32, 1.96],
      [1.04, 1.84, 1.78], [2.33, 0.29, 1.82], [2.32, 2.42, 0.04], [2.16, 2.45, 2.39],
      [0.37, 2.43, 2.22], [2.06, 1.20, 0.58], [2.00, 2.31, 0.67], [1.35, 1.11, 2.33],
      [0.10, 1.83, 1.54], [0.07, 1.80, 0.04], [1.89, 1.28, 2.32], [0.17, 2.10, 0.17],
      [0.86, 1.08, 2.42], [1.41, 0.65, 0.60], [2.22, 0.56, 0.31], [0.72, 1.47, 1.39],
      [2.02, 1.40, 0.72], [1.03, 2.05, 1.57], [2.40, 0.92, 1.38], [1.48, 2.12, 0.36],
      [1.02, 2.27, 0.11], [2.06, 1.04, 2.07], [0.02, 0.91, 0.20], [1.63, 0.68, 1.76],
      [2.36, 0.32, 2.16], [0.15, 0.95, 1.07], [1.22, 2.44, 1.94], [0.77, 0.67, 2.16],
      [2.20, 1.28, 0.86], [2.49, 0.79, 0.46], [2.20, 2.03, 1.67], [2.40, 2.31, 1.87],
      [2.15, 0.62, 0.35], [1.68, 1.79, 0.42], [0.99, 2.28, 1.40], [1.45, 0.49, 1.32],
      [1.31, 0.22, 2.45], [1.43, 0.02, 1.93], [2.45, 1.47, 0.80], [0.47, 1.68, 0.49],
      [1.44, 1.51, 2.41], [0.18, 1.25, 1.86], [0.44, 0.97, 0.16], [1.81, 0.22, 0.99],
      [2.18, 1.18, 2.28], [1.91, 2.29, 0.32], [0.18, 0.18, 2.17], [1.59, 1.24, 0.41],
      [1.68, 0.80, 1.78], [1.15, 1.27, 1.97], [0.23, 1.45, 0.49], [2.02, 1.22, 2.47],
      [0.46, 2.41, 2.00], [1.20, 2.03, 1.51], [1.64, 2.28, 0.16], [2.09, 0.95, 0.81],
      [2.49, 1.95, 1.21], [1.06, 2.19, 0.22], [1.77, 1.97, 2.00], [0.81, 1.99, 0.56],
      [0.91, 1.04, 1.35], [0.28, 1.02, 0.00], [1.86, 2.13, 0.35], [1.76, 2.05, 2.45],
      [2.11, 1.06, 2.45], [2.43, 1.26, 1.88], [2.28, 1.19, 2.16], [1.75, 0.73, 1.92],
      [1.43, 0.23, 0.98], [0.18, 1.19, 1.07], [1.06, 1.47, 0.31], [2.33, 1.71, 2.06],
      [2.24, 1.46, 0.10], [1.78, 1.42, 2.06], [1.33, 2.03, 2.49], [0.88, 0.43, 0.98],
      [1.88, 1.10, 1.47], [0.32, 1.82, 0.70], [0.48, 2.16, 1.41], [1.21, 2.25, 0.22],
      [1.74, 0.82, 0.44], [1.69, 0.91, 0.82], [2.36, 0.50, 1.28], [0.06, 0.41, 2.21],
      [1.97, 1.39, 0.56], [1.39, 0.03, 1.78], [1.79, 1.62, 1.53], [0.18, 0.62, 1.44],
      [0.99, 2.48, 2.31], [0.38, 1.47, 1.74], [0.34, 0.78, 1.79], [2.25, 0.85, 0.60],
      [2.05, 1.46, 1.19], [0.64, 0.18, 0.04], [1.45, 0.48, 2.44], [0.27, 1.13, 0.99],
      [0.58, 1.87, 1.61], [1.81, 0.21, 0.88], [1.30, 1.07, 0.10], [0.49, 2.36, 0.41],
      [2.13, 2.06, 0.98], [1.17, 2.06, 1.70], [2.09, 1.89, 1.73], [2.28, 2.06, 0.45],
      [1.87, 0.22, 1.06], [0.99, 0.51, 2.34], [0.24, 0.01, 0.81], [2.48, 0.66, 2.08],
      [0.43, 1.47, 2.40], [1.79, 2.45, 1.44], [2.46, 2.09, 1.95], [2.22, 1.58, 0.89],
      [1.32, 0.57, 1.94], [0.43, 1.44, 1.34], [1.68, 1.90, 0.27], [1.56, 1.03, 1.54],
      [1.73, 1.46, 1.83], [1.30, 1.16, 0.72], [0.57, 1.74, 1.74], [0.49, 2.43, 1.68],
      [1.33, 2.10, 1.22], [1.19, 0.65, 0.39]]

figures:
  paths:
    scenario: paths
    title: Few paths on a planar array
    caption: Two users with three paths each, on a quarter-wavelength grid.
  isotropic:
    scenario: isotropic
    title: Isotropic scattering on a planar array
    caption: Scattering from all around, on a grid over 2 × 2 wavelengths.
  traced:
    scenario: traced
    title: Ray-traced users on a planar array
    caption: Users that were traced with Sionna RT.
  radio:
    scenario: radio
    title: Frequency offsets and unequal RF chains
    caption: The same paths, with frequency offsets and unequal RF chains.
    metric: nmse_aligned
  directions:
    scenario: directions
    metric: doa_rmse_deg
    title: Three sources on 4 × 4 ports
    caption: Three sources on 4 × 4 ports. The error is the angle to the true direction.
  circle:
    scenario: circle
    metric: doa_rmse_deg
    title: Three sources above a circular array
    caption: Three sources above a level circle of 7 antennas.
  volume:
    scenario: volume
    title: Ports in a cube
    caption: Two users with three paths each, at 48 of 150 ports in a cube.
