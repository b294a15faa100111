snr_db: [0, 20]
trials_per_seed: 4
defaults: {num_snapshots: 200, num_ports: 12}
algorithms:
  - soc-newton-music
  - ls-sweep
  - {method: "mine.py:first_port", kind: channel, options: {scale: 0.5}}
scenarios:
  pair:
    angles_deg: [-25, 20]
    perturbation_deg: 0.5
    snr_db: 10
    sweep: {phase_error_deg: [0, 3]}
    algorithms: [foc-newton-music]
  traced: {path_table: paths.csv}
