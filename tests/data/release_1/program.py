"""A user's program, written against release 1 (commit 709b584). Never edit it.

It prints JSON. expected.json is what it printed with that release.
"""

import dataclasses
import json
from pathlib import Path

import numpy as np

import flexlib
from flexlib import theory

out = {}
array = flexlib.LinearArray.uniform(40, spacing=0.5)
for kind in ("ula", "mra", "nested", "coprime", "optimal"):
    out[kind] = flexlib.choose_ports(array, 4, kind, max_sidelobe=0.9)
out["plans"] = [flexlib.sweep_plan(array, 3), flexlib.hopping_plan(array, 3)]
out["geometry"] = [array.aperture, array.select([0, 1, 4, 6]).degrees_of_freedom("sum")]

base = flexlib.Scenario(angles_deg=[-25, 20], perturbation_deg=1, ports="mra", num_snapshots=300)
scenarios = {
    "fixed": base,
    "copied": flexlib.Scenario(**dataclasses.asdict(base)),
    "coherent": flexlib.Scenario(angles_deg=[[-45, 0], 40], path_weights=[[1, 0.9], 1]),
    "random": flexlib.Scenario(num_users=3, paths_per_user=2, min_separation_deg=5),
    "spaced": flexlib.Scenario(separation_deg=7, center_deg=3, modulation="16qam"),
    "table": flexlib.Scenario(path_table=Path(__file__).with_name("paths.csv"), ports="hopping"),
    "radio": dataclasses.replace(
        base, gain_error_db=1, phase_error_deg=5, coupling=0.1, noise_correlation=0.3, adc_bits=6
    ),
    "moving": dataclasses.replace(
        base, ports="sweep", position_error=0.01, distance=80, doppler=1e-4, frequency_offset=1e-3
    ),
}
for name, scenario in scenarios.items():
    link = flexlib.simulate(scenario, snr_db=10, num_trials=3, seed=5)
    last = link.blocks[-1]
    samples = [link.channel[2, -1], last.data[2, :, -1], last.received_pilots[2, :, 0]]
    out[name] = [*np.concatenate(samples).view(float), *link.noise_variance, scenario.num_paths]

link = flexlib.simulate(base, 20, num_trials=2)
block = link.blocks[0]
for method in ("soc-music", "foc-newton-music", "root-music", "coarray-music", "foc-separation"):
    doa = flexlib.estimate_doa(block.data, array.select(block.ports), 2, method=method)
    out[method] = [*doa.angles_deg.ravel(), *flexlib.doa_error(doa.angles_deg, link.angles_deg)]
csi = flexlib.estimate_channel([block[0]], array)
out["channel"] = [
    *csi.users,
    *csi.doa.num_sources.ravel(),
    flexlib.nmse(csi.channel, link.channel[0]),
]
for method, options in [("data-aided", {"modulation": "qpsk", "max_paths": 2}), ("sweep-nomp", {})]:
    csi = flexlib.estimate_channel(link.blocks, array, method, **options)
    out[method] = list(csi.angles_deg.round().ravel())
bound = theory.cramer_rao(
    "stochastic", array, [-25, 20], [1, 1], 0.1, num_snapshots=300, ports=[0, 1, 4]
)
out["theory"] = [
    *bound.angles_deg,
    theory.ls_sweep_nmse(10, 40, 4, 40),
    theory.operation_counts(4, 4, 2000, 361, 200)["extraction"],
]
print(json.dumps({name: np.ravel(values).astype(float).tolist() for name, values in out.items()}))
