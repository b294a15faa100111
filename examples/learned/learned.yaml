# A learned estimator beside lmmse and sbl: on the model it was trained on, and on another.
snr_db: {from: -5, to: 25, step: 10}
seeds: [0, 1]
trials_per_seed: 200

defaults:
  {num_ports: 128, aperture: 10, ports: even, num_blocks: 10, num_pilots: 10, num_snapshots: 10, num_users: 1, power_range: [1, 1]}

algorithms:
  - lmmse
  - sbl
  - method: learned.py:learned
    kind: channel
    like: sbl
    train: fit  # Its result is the method's keyword `model`.
    needs: [scenario, noise_variance]

scenarios:
  clustered: {channel: clustered}
  isotropic: {channel: jakes}
