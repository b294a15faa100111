# The simulations of Cao et al., arXiv:2604.27626, Section VI. docs/studies.md explains the keys.
title: Sensing-assisted channel estimation for flexible antennas, reproduced
snr_db: [-10, -5, 0, 5, 10, 15, 20, 25, 30]
seeds: [0, 1]
trials_per_seed: 1000
claims: true  # Judge the paper's claims, in tables/claims.csv and the report.

defaults:
  num_ports: 40
  num_chains: 4
  num_snapshots: 2000
  num_pilots: 40
  modulation: qpsk
  power_range: [1, 10]

scenarios:
  los_ula:
    ports: ula
    angles_deg: [-25, -20]
    perturbation_deg: 0.5
    algorithms: [soc-music, soc-newton-music, ls-sweep]
  los_mra:
    ports: mra
    angles_deg: [-25, -20]
    perturbation_deg: 0.5
    algorithms: [foc-music, foc-newton-music, foc-music-sum, ls-sweep]
  coherent:
    ports: mra
    angles_deg: [[-45, 0], 40]  # The first user has two paths.
    path_weights: [[1, 0.9], 1]
    perturbation_deg: 0.5
    algorithms: [soc-music, soc-newton-music, foc-music, foc-newton-music, foc-music-sum]
  underdetermined:
    ports: mra
    angles_deg: [-55, -32, -10, 10, 32, 55]
    perturbation_deg: 0.5
    algorithms: [foc-music, foc-newton-music, foc-music-sum]
  random_20deg:
    ports: ula
    num_users: 2
    angle_range_deg: [-60, 60]
    min_separation_deg: 20
    algorithms: [soc-music, soc-newton-music, foc-music, foc-newton-music, foc-music-sum]
  random_3deg:
    ports: ula
    num_users: 2
    angle_range_deg: [-60, 60]
    min_separation_deg: 3
    algorithms: [soc-music, soc-newton-music, foc-music, foc-newton-music, foc-music-sum]
  # Section II-C says that angles can be reused, and has no simulation of that.
  pooled:  # The users of los_ula, in four frames with new gains.
    ports: ula
    angles_deg: [-25, -20]
    perturbation_deg: 0.5
    num_frames: 4
    snr_db: [10, 30]
    trials_per_seed: 50
    algorithms:
      - soc-newton-music
      - &reusing {method: soc-newton-music, label: soc-newton-music-reused, reuse: true}
  reconfigured:  # The angles are found on four random ports. Four others then get only pilots.
    ports: random
    num_blocks: 1
    angles_deg: [-25, -20]
    perturbation_deg: 0.5
    num_frames: 2
    num_data_frames: 1
    snr_db: [10, 30]
    trials_per_seed: 50
    algorithms:
      - <<: *reusing
        options: {search_deg: [-30, -15]}  # Random ports may lie on a lattice, which has aliases.

# Numbered as in the paper, which lacks the last two.
figures:
  fig3:
    kind: arrays
    caption: Four of nine ports, chosen as a uniform and as a minimum-redundancy array.
  fig5:
    kind: spectrum
    caption: >-
      SOC-MUSIC on five ports, for one trial at 10 dB. It finds the independent source, and has only
      low, broad bumps near the two coherent paths.
  fig6:
    kind: coarrays
    caption: The difference co-arrays of the two arrays.
  fig7a:
    scenario: los_ula
    metric: doa_error_deg
    title: Two users 5° apart, ULA
    caption: Two users 5° apart, on the ULA.
  fig7b:
    scenario: los_mra
    metric: doa_error_deg
    title: Two users 5° apart, MRA
    caption: Two users 5° apart, on the MRA.
  fig8a:
    scenario: los_ula
    metric: nmse
    title: Channel from the ULA
    theory: true
    caption: The channel at all 40 ports, reconstructed from the ULA.
  fig8b:
    scenario: los_mra
    metric: nmse
    title: Channel from the MRA
    theory: true
    caption: The channel at all 40 ports, reconstructed from the MRA.
  fig8a_active:
    scenario: los_ula
    metric: nmse_active
    title: Channel from the ULA, at the active ports
    theory: true
    caption: Figure 8a again, scored only at the ports that each method listened on.
  fig9a:
    scenario: coherent
    metric: doa_error_deg
    title: Coherent paths
    caption: Two coherent paths and one independent source, on the MRA.
  fig9b:
    scenario: underdetermined
    metric: doa_error_deg
    title: Six sources on four ports
    caption: Six sources on four ports.
  fig10a:
    scenario: random_20deg
    metric: doa_error_deg
    title: Random angles at least 20° apart
    caption: Two users at random angles at least 20° apart, on the ULA.
  fig10b:
    scenario: random_3deg
    metric: doa_error_deg
    title: Random angles at least 3° apart
    caption: Two users at random angles at least 3° apart, on the ULA.
  pooled:
    scenario: pooled
    metric: doa_error_deg
    title: The data of four frames
    caption: The users of Figure 7a, with the statistics of three earlier frames pooled in.
  reconfigured:
    scenario: reconfigured
    metric: nmse_active
    title: Angles from other ports
    theory: true
    caption: The channel at four new ports, from their pilots and the angles of an earlier frame.
