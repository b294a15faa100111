# Users who move, estimates that are used later, and what earlier frames are worth.
title: Moving users, ageing estimates and earlier frames
snr_db: 10
seeds: [0, 1]
trials_per_seed: 20
metrics: [nmse_at, expected_nmse_at]

defaults:
  num_users: 1
  power_range: [1, 1]

scenarios:
  speed:  # In isotropic scattering, 8 blocks of 255 symbols visit half of the ports.
    <<: &rich_scattering
      channel: jakes
      num_ports: 64
      aperture: 4
      num_blocks: 8
    sweep: {doppler: [0, 1e-5, 3e-5, 1e-4, 3e-4]}
    algorithms:
      - data-aided
      - &held_still {method: data-aided, label: "data-aided, held still", options: {doppler: false}}
      - sbl  # Its frame is only as long as its pilots, so the channel has little time to move.
  moving_paths:
    ports: shuffled
    paths_per_user: 3
    sweep: {doppler: [0, 3e-5, 1e-4, 3e-4, 1e-3]}
    algorithms: &moving_and_still [data-aided, *held_still]
  horizon:  # The frame ends at 1020.
    <<: *rich_scattering
    doppler: 1e-4
    sweep: {metrics.time: [0, 500, 1000, 1500, 2000, 3000]}
    algorithms: *moving_and_still
  frames_of_paths:  # Each frame is one block of 204 symbols, on four new ports.
    paths_per_user: 3
    num_blocks: 1
    num_snapshots: 200
    num_pilots: 4
    <<: &sequence
      ports: random
      angle_drift_deg: 0.02
      trials_per_seed: 15
      sweep: {num_frames: [1, 2, 4, 8, 18]}
      algorithms:
        - data-aided
        - {method: data-aided, label: "data-aided, reusing", reuse: true}
  frames_of_clusters:  # Two clusters 4° wide, and two such blocks.
    channel: clustered
    num_clusters: 2
    ray_spread_deg: 2
    num_ports: 96
    aperture: 12
    num_blocks: 2
    num_snapshots: 400
    num_pilots: 8
    <<: *sequence

figures:
  speed:
    scenario: speed
    title: Motion in rich scattering
    caption: The error in the middle of the frame, on 32 of 64 ports over 4 wavelengths.
  moving_paths:
    scenario: moving_paths
    metric: nmse_mean_db
    title: Three moving paths
    caption: Each path has a Doppler shift of its own, and the frame visits all 40 ports.
  horizon:
    scenario: horizon
    metric: nmse_at
    title: Ahead of the frame
    caption: >-
      The error against the time at which the estimate is used, at a largest Doppler shift of 1e-4.
      The frame ends at 1020. The estimate that is held still goes stale.
  horizon_forecast:
    scenario: horizon
    metric: expected_nmse_at
    title: Ahead of the frame, as forecast
    caption: What each method expects its error to be at those times.
  frames_of_paths:
    scenario: frames_of_paths
    metric: nmse_mean_db
    title: Earlier frames, three paths
    caption: Each frame has new gains, and sees 4 new ports of 40. Directions walk by 0.02° a frame.
  frames_of_clusters:
    scenario: frames_of_clusters
    metric: nmse_mean_db
    title: Earlier frames, two clusters
    caption: Each frame has new gains, and sees 8 new ports of 96 over 12 wavelengths.
