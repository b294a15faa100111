"""From a study's records to a figure of your own. Usage: custom_figure.py STORE PICTURE"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import flexlib

store, picture = sys.argv[1:]
trials = flexlib.load_trials(store, scenario="los_mra")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
flexlib.plot_curves(trials, "nmse", ax=left)

duel = flexlib.compare(trials, "ls-sweep", "foc-newton-music")
gain, low, high = (10 * np.log10(duel[name]) for name in ("ratio", "ratio_low", "ratio_high"))
right.errorbar(duel["snr_db"], gain, yerr=[gain - low, high - gain], marker="o", capsize=3)
right.axhline(0, color="grey", linewidth=0.8)
right.set(xlabel="SNR (dB)", ylabel="Gain over ls-sweep (dB)", title="foc-newton-music")
figure.savefig(picture)
