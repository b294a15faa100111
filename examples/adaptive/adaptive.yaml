# Ports that are chosen as the frame goes on, beside fixed plans with the same budget.
snr_db: {from: -5, to: 15, step: 5}
seeds: [0, 1]
trials_per_seed: 200
metrics: [selection_loss_db, {metric: rate, options: {min_spacing: 0.5}}]

algorithms:
  - {method: lmmse, label: even, ports: even}
  - {method: lmmse, label: greedy, ports: greedy}
  - {method: "adaptive.py:optimistic", kind: adaptive, like: lmmse, needs: [noise_variance]}

scenarios:
  isotropic:
    {channel: jakes, num_ports: 128, aperture: 10, num_blocks: 8, num_pilots: 8, num_snapshots: 8, num_users: 1, power_range: [1, 1]}
