# What the paper leaves to future work, one effect at a time. Each sweep runs from mild to severe.
# docs/realistic.md defines the levels.
snr_db: 10
seeds: [0]
trials_per_seed: 300

defaults:
  ports: mra

algorithms:
  - soc-music
  - soc-newton-music
  - foc-music
  - foc-newton-music
  - foc-music-sum
  - ls-sweep
  - data-aided
  - {method: data-aided, label: "data-aided, hopping", ports: hopping}

scenarios:
  gain_errors:
    <<: &users {angles_deg: [-25, 20], perturbation_deg: 0.5}  # Far apart: all start ahead.
    sweep: {gain_error_db: [0, 0.03, 0.1, 0.3, 1, 3]}
  phase_errors:
    <<: *users
    sweep: {phase_error_deg: [0, 0.3, 1, 3, 10, 30]}
  position_errors:
    <<: *users
    sweep: {position_error: [0, 0.001, 0.003, 0.01, 0.03, 0.1]}
  mutual_coupling:
    <<: *users
    sweep: {coupling: [0, 0.01, 0.03, 0.1, 0.3, 0.6]}
  coloured_noise:
    <<: *users
    sweep: {noise_correlation: [0, 0.1, 0.3, 0.6, 0.9]}
  few_bit_adcs:
    <<: *users
    sweep: {adc_bits: [8, 4, 3, 2, 1]}
  near_field:
    <<: *users
    sweep: {distance: [100000, 10000, 3000, 1000, 300, 100]}
  doppler:
    <<: *users
    sweep: {doppler: [0, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3]}
  frequency_offset:
    <<: *users
    sweep: {frequency_offset: [0, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3]}
  munich:
    path_table: munich/paths_28ghz.csv
    snr_db: [0, 10, 20, 30]

figures:
  gain_errors:
    scenario: gain_errors
    caption: Each RF chain has its own gain error.
  phase_errors:
    scenario: phase_errors
    caption: Each RF chain has its own phase error.
  position_errors:
    scenario: position_errors
    caption: Each port is off its nominal place.
  mutual_coupling:
    scenario: mutual_coupling
    caption: The active ports leak into each other.
  coloured_noise:
    scenario: coloured_noise
    caption: Noise is correlated between the RF chains.
  few_bit_adcs:
    scenario: few_bit_adcs
    caption: Each RF chain is quantised.
  near_field:
    scenario: near_field
    caption: Wavefronts are spherical. The Rayleigh distance of the array is 760 wavelengths.
  doppler:
    scenario: doppler
    caption: Each path rotates during the frame. A sweep takes 40 symbols, the others 2040.
  frequency_offset:
    scenario: frequency_offset
    caption: Each user's carrier is off. A sweep takes 40 symbols, the others 2040.
  munich:
    scenario: munich
    caption: Two ray-traced users with about 12 paths each. Paths © OpenStreetMap contributors, ODbL.
