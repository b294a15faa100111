# Channels from a file, scored by a metric of one's own. Run make_channels.py first.
snr_db: {from: -10, to: 30, step: 10}
seeds: [0, 1]
trials_per_seed: 500
metrics: ["scores.py:peak_error"]

algorithms:
  - lmmse
  - {method: lmmse, label: "lmmse, learned covariance", needs: [covariance]}
  - sbl

scenarios:
  street:
    channel_file: channels.npy
    training_share: 0.5  # The last half of the rows gives the covariance, and no trial.
    aperture: 5
    ports: even
    num_blocks: 4
    num_pilots: 4
    num_users: 1
