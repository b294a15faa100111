# A small study that shows an installation works. It has too few trials to cite.
title: A quick check of the installation
snr_db: [0, 10, 20]
seeds: [0, 1]
trials_per_seed: 50

scenarios:
  los_mra:
    ports: mra
    angles_deg: [-25, -20]
    perturbation_deg: 0.5
    algorithms: [soc-music, soc-newton-music, foc-newton-music, ls-sweep]
