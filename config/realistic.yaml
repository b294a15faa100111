# Real radios, one effect at a time and then all at once. Each sweep runs from none to severe.
# docs/scenarios.md defines the levels.
title: Channel estimation with the flaws of real radios
snr_db: 10
seeds: [0, 1]
trials_per_seed: 100
metrics: [nmse_aligned]

defaults:
  ports: shuffled

algorithms: [data-aided]

scenarios:
  frequency_offset:
    <<: &users {min_separation_deg: 3}  # Two users at random angles.
    sweep: {frequency_offset: [0, 1e-5, 1e-4, 1e-3, 1e-2]}
    algorithms: &with_effects_off
      - &soc {method: soc-newton-music, ports: mra}
      - &foc {method: foc-newton-music, ports: mra}
      - ls-sweep
      - method: data-aided
        label: data-aided, effects off
        options: {frequency_offsets: false, chain_gains: false, block_gains: false,
                  near_field: false, doppler: false}
  gain_errors:
    <<: *users
    sweep: {gain_error_db: [0, 0.1, 0.3, 1, 3]}
    algorithms: *with_effects_off
  phase_errors:
    <<: *users
    gain_error_db: 1
    sweep: {phase_error_deg: [0, 1, 3, 10, 30, 90]}
    algorithms: *with_effects_off
  block_jitter:
    <<: *users
    sweep: {block_phase_deg: [0, 1, 3, 10, 30, 100, 360]}
    trials_per_seed: 50
    algorithms: *with_effects_off
  block_gains:
    <<: *users
    sweep: {block_gain_db: [0, 0.3, 1, 3, 10]}
    trials_per_seed: 50
    algorithms: *with_effects_off
  phase_noise:
    <<: *users
    sweep: {phase_noise_deg: [0, 0.1, 0.3, 1, 3]}
    trials_per_seed: 50
    algorithms: *with_effects_off
  near_field:
    <<: *users
    sweep: {distance: [10000, 1000, 300, 100, 50, 20]}
    algorithms: *with_effects_off
  doppler:
    <<: *users
    sweep: {doppler: [0, 1e-5, 1e-4, 1e-3]}
    algorithms: *with_effects_off
  position_errors:
    <<: *users
    sweep: {position_error: [0, 0.003, 0.01, 0.03, 0.1]}
    algorithms: &rivals [*soc, *foc, ls-sweep]
  mutual_coupling:
    <<: *users
    sweep: {coupling: [0, 0.01, 0.03, 0.1, 0.3]}
    algorithms: *rivals
  coloured_noise:
    <<: *users
    sweep: {noise_correlation: [0, 0.3, 0.6, 0.9]}
    algorithms: *rivals
  few_bit_adcs:
    <<: *users
    sweep: {adc_bits: [8, 4, 3, 2, 1]}
    algorithms: *rivals
  offset_against_snr:
    <<: *users
    frequency_offset: 1e-3
    snr_db: [-5, 0, 10, 20]
    trials_per_seed: 250
    algorithms: [*soc, ls-sweep, sweep-nomp]
  offset_16qam:
    <<: *users
    modulation: 16qam
    snr_db: 20
    sweep: {frequency_offset: [0, 1e-3, 1e-2]}
    algorithms: *rivals
  usual_radio:
    <<: [*users, &radio {frequency_offset: 1e-3, gain_error_db: 1, phase_error_deg: 10}]
    distance: 100
    snr_db: [0, 10, 20]
    algorithms: *rivals
  everything:
    <<: [*users, *radio]
    distance: 100
    doppler: 1e-4
    position_error: 0.003
    coupling: 0.03
    noise_correlation: 0.1
    adc_bits: 6
    snr_db: [0, 10, 20]
    trials_per_seed: 50
    algorithms: *rivals
  munich_radio:
    <<: *radio
    path_table: munich/paths_28ghz.csv
    snr_db: [0, 10, 20]
    trials_per_seed: 50
    algorithms: *rivals
  munich_doppler:
    path_table: munich/paths_28ghz.csv
    sweep: {doppler: [0, 1e-5, 1e-4, 3e-4]}
    trials_per_seed: 50
    algorithms: *rivals
  dense_radio:
    <<: &dense {channel: jakes, num_ports: 256, aperture: 10, num_blocks: 10, ports: even}
    gain_error_db: 1
    phase_error_deg: 10
    sweep: {frequency_offset: [0, 1e-3, 1e-2]}
    trials_per_seed: 50
    algorithms: [sbl]
  dense_ideal:
    <<: *dense
    snr_db: [10, 20]
    trials_per_seed: 50
  # Any phase and 1 dB of gain in each block, against the same links without them.
  packets_paths:
    <<: &packets
      snr_db: 15
      trials_per_seed: 25
      sweep: {block_phase_deg: [0, 360], block_gain_db: [0, 1]}
    paths_per_user: 3
  packets_clusters:
    <<: *packets
    channel: clustered
    num_clusters: 2
    spacing: 0.25
  packets_dense:
    <<: *packets
    channel: jakes
    spacing: 0.2
  packets_munich:
    <<: [*packets, &anchored {ports: anchored, num_pilots: 52}]
    path_table: munich/paths_28ghz.csv
  packets_isotropic:
    <<: [*packets, *anchored]
    channel: jakes
  one_chain_jitter:
    num_chains: 1
    num_users: 1
    num_pilots: 80
    paths_per_user: 3
    block_phase_deg: 3
    snr_db: 15
    trials_per_seed: 50
    # With one chain, the blocks' phases look like the ports' own, unless the method is told.
    algorithms:
      - {method: data-aided, label: "data-aided, told of block gains", options: {block_gains: true}}

figures:
  frequency_offset:
    scenario: frequency_offset
    title: Carrier frequency offsets
    caption: Each user's carrier is off. ls-sweep's frame lasts 40 symbols, and the others' 2040.
  gain_errors:
    scenario: gain_errors
    metric: nmse_aligned
    title: Gain errors of the RF chains
    caption: Each RF chain has its own gain error.
  phase_errors:
    scenario: phase_errors
    metric: nmse_aligned
    title: Phase errors of the RF chains
    caption: Each RF chain has its own phase error, and a gain error of 1 dB.
  block_jitter:
    scenario: block_jitter
    metric: nmse_aligned
    title: Phase jitter between blocks
    caption: The receiver has another phase in each block. The paper's methods have only one block.
  block_gains:
    scenario: block_gains
    metric: nmse_aligned
    title: Gain changes between blocks
    caption: The receiver has another gain in each block, which scales the noise too.
  phase_noise:
    scenario: phase_noise
    metric: nmse_aligned
    title: Phase noise
    caption: The receiver's phase takes a random step at each symbol.
  near_field:
    scenario: near_field
    title: Users in the near field
    caption: Wavefronts are spherical. The Rayleigh distance of the array is 760 wavelengths.
  doppler:
    scenario: doppler
    title: Moving users
    caption: Each path turns during the frame.
  position_errors:
    scenario: position_errors
    title: Errors in the ports' positions
    caption: Each port is off its nominal place.
  mutual_coupling:
    scenario: mutual_coupling
    title: Mutual coupling
    caption: The active ports leak into each other.
  coloured_noise:
    scenario: coloured_noise
    title: Correlated noise
    caption: Noise is correlated between the RF chains.
  few_bit_adcs:
    scenario: few_bit_adcs
    title: Low-resolution ADCs
    caption: Each RF chain is quantised.
  offset_against_snr:
    scenario: offset_against_snr
    title: Carrier frequency offsets
    caption: Offsets of up to 0.001 cycles a symbol.
  offset_16qam:
    scenario: offset_16qam
    title: Carrier frequency offsets with 16QAM
    caption: Offsets with 16QAM data.
  usual_radio:
    scenario: usual_radio
    metric: nmse_aligned
    title: A typical radio
    caption: Offsets, unequal chains and users 100 wavelengths away.
  everything:
    scenario: everything
    metric: nmse_aligned
    title: All impairments at once
    caption: Every effect at once.
  munich_radio:
    scenario: munich_radio
    metric: nmse_aligned
    title: Ray-traced users, with a typical radio
    caption: Ray-traced users, with offsets and unequal chains. Paths © OpenStreetMap contributors, ODbL.
  munich_doppler:
    scenario: munich_doppler
    title: Ray-traced users in motion
    caption: Ray-traced users whose paths move. Paths © OpenStreetMap contributors, ODbL.
  dense_radio:
    scenario: dense_radio
    metric: nmse_aligned
    title: Dense ports, with unequal RF chains
    caption: Isotropic scattering on 256 dense ports, with unequal chains.
  dense_ideal:
    scenario: dense_ideal
    metric: nmse_aligned
    title: Dense ports, with an ideal radio
    caption: The same with an ideal radio.
