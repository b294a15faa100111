# flexlib's estimators and the classical baselines, beside the paper's. Within a scenario all see
# the same trials, with 4 RF chains, 40 pilots and 2000 data symbols unless that is what is swept.
title: flexlib's estimators beside the paper's and the classical ones
snr_db: [-10, -5, 0, 5, 10, 15, 20, 25, 30]
seeds: [0, 1]
trials_per_seed: 500
metrics: [rate]

scenarios:
  los_ula:
    ports: ula
    angles_deg: [-25, -20]
    perturbation_deg: 0.5
    algorithms:
      - soc-music
      - soc-newton-music
      - foc-music
      - foc-newton-music
      - foc-music-sum
      - root-music
      - esprit
      - smoothed-music
      - coarray-music
      - foc-separation
      - ls-sweep
      - sweep-nomp
      - data-aided
      - &pilots {method: data-aided, label: "data-aided, pilots only", options: {use_data: false}}
      - crb-stochastic
      - crb-deterministic
      - crb-uncorrelated
      - crb-known-symbols
  los_mra:
    ports: mra
    angles_deg: [-25, -20]
    perturbation_deg: 0.5
    algorithms:
      - soc-music
      - soc-newton-music
      - foc-newton-music
      - foc-music-sum
      - root-music
      - coarray-music
      - foc-separation
      - ls-sweep
      - sweep-nomp
      - data-aided
      - *pilots
      - crb-stochastic
      - crb-known-symbols
  coherent:
    ports: mra
    angles_deg: [[-45, 0], 40]
    path_weights: [[1, 0.9], 1]
    perturbation_deg: 0.5
    algorithms:
      - soc-newton-music
      - foc-newton-music
      - foc-music-sum
      - foc-separation
      - ls-sweep
      - sweep-nomp
      - data-aided
      - *pilots
      - crb-known-symbols
  underdetermined:  # Four pilots a port set cannot tell six users apart, so no sweep can run.
    ports: mra
    angles_deg: [-55, -32, -10, 10, 32, 55]
    perturbation_deg: 0.5
    snr_db: [-10, 0, 10, 20, 30]
    trials_per_seed: 400
    algorithms:
      - foc-newton-music
      - foc-music-sum
      - coarray-music
      - data-aided
      - *pilots
      - crb-uncorrelated
      - crb-known-symbols
  port_choice:
    ports: mra
    min_separation_deg: 3
    trials_per_seed: 1000
    snr_db: [-10, -5, 0, 5, 10, 20, 30]
    algorithms:
      - soc-newton-music
      - foc-newton-music
      - ls-sweep
      - sweep-nomp
      - data-aided
      - &optimal {method: data-aided, label: "data-aided, optimal ports", ports: optimal}
      - &hopping {method: data-aided, label: "data-aided, hopping", ports: hopping}
      - {method: crb-known-symbols, label: "bound, optimal ports", ports: optimal}
      - &shuffled {method: data-aided, label: "data-aided, shuffled", ports: shuffled}
      - &hopping_bound {method: crb-known-symbols, label: "bound, hopping", ports: hopping}
  munich:
    ports: mra
    path_table: munich/paths_28ghz.csv
    snr_db: [-10, 0, 10, 20, 30]
    trials_per_seed: 200
    algorithms: [soc-newton-music, foc-newton-music, ls-sweep, sweep-nomp, data-aided, *hopping, *shuffled]
  pilots:
    ports: mra
    min_separation_deg: 20
    snr_db: 10
    trials_per_seed: 250
    sweep: {num_pilots: [20, 40, 80, 160, 320]}
    algorithms: &budget
      - soc-newton-music
      - foc-newton-music
      - ls-sweep
      - sweep-nomp
      - data-aided
      - *hopping
      - *hopping_bound
  aperture:
    ports: mra
    min_separation_deg: 20
    snr_db: 10
    trials_per_seed: 250
    sweep: {num_ports: [8, 16, 20, 40, 80]}
    algorithms: *budget

figures:
  los_ula_doa:
    scenario: los_ula
    metric: doa_rmse_deg
    title: Two users 5° apart, ULA
    hide: [soc-music, foc-music, foc-music-sum, sweep-nomp, "data-aided, pilots only"]
    caption: Two users 5° apart on the ULA. Only the known-symbol bound holds for methods that use the alphabet.
  los_ula_nmse:
    scenario: los_ula
    title: Channel from the ULA
    hide: [soc-music, foc-music, root-music, esprit, smoothed-music, crb-deterministic, crb-uncorrelated]
    caption: The channel at 40 ports, from the ULA. The sweeps visit every port.
  los_mra_doa:
    scenario: los_mra
    metric: doa_rmse_deg
    title: Two users 5° apart, MRA
    hide: [soc-music, sweep-nomp, "data-aided, pilots only"]
    caption: Two users 5° apart on the MRA.
  los_mra_nmse:
    scenario: los_mra
    title: Channel from the MRA
    hide: [soc-music, root-music]
    caption: The channel at 40 ports, from the MRA.
  coherent_median:
    scenario: coherent
    metric: doa_median_deg
    title: Coherent paths
    caption: Two coherent paths and an independent source. The sweep visits every port.
  coherent_doa:
    scenario: coherent
    metric: doa_rmse_deg
    title: Coherent paths
    caption: The same as an RMSE, which the rare trials dominate where another pair of paths fits as well.
  underdetermined_median:
    scenario: underdetermined
    metric: doa_median_deg
    title: Six users on four ports
    caption: Six users on four ports.
  underdetermined_doa:
    scenario: underdetermined
    metric: doa_rmse_deg
    title: Six users on four ports
    caption: The same as an RMSE, with the bounds.
  port_choice_nmse:
    scenario: port_choice
    title: Choice of ports
    caption: Two users at random angles at least 3° apart. Where no ports are named, they are the MRA.
  munich_nmse:
    scenario: munich
    title: Ray-traced users in Munich
    caption: Two ray-traced users with about 12 paths each. Paths © OpenStreetMap contributors, ODbL.
  nmse_against_pilots:
    scenario: pilots
    title: Length of the pilots
    theory: true
    caption: More pilots help only the methods whose error comes from the pilots.
  nmse_against_ports:
    scenario: aperture
    title: Size of the array
    theory: true
    caption: >-
      The paper predicts a gain of N/K over least squares, so a flat curve. From fixed ports the
      error instead grows with the square of the distance extrapolated.
  rate:
    scenario: munich
    metric: rate
    title: Ray-traced users in Munich
    caption: >-
      What the link carries on the four ports and the combiner that the estimate picks. Paths ©
      OpenStreetMap contributors, ODbL.
