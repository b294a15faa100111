"""Draw which ports a frame visits, and when. Usage: draw_frame.py PICTURE"""

import sys

from matplotlib.figure import Figure

import flexlib

scenario = flexlib.Scenario(num_ports=24, num_blocks=4, num_pilots=32, num_snapshots=200)
figure = Figure(figsize=(6, 3), layout="constrained")
ax = figure.subplots()
for block in flexlib.simulate(scenario, snr_db=10).blocks:
    kinds = {
        "data: unknown": (block.data_times, "#56B4E9"),
        "pilots: known": (block.pilot_times, "#D55E00"),
    }
    for label, (times, color) in kinds.items():
        assert times is not None
        ax.barh(
            block.ports, times[-1] - times[0] + 1, left=times[0] - 0.5, color=color, label=label
        )
    assert block.data_times is not None
    ax.axvline(block.data_times[-1] + 0.5, color="0.6", lw=0.6)
ax.set(xlabel="Time (symbols)", ylabel="Port", title="A frame of 4 blocks: 4 RF chains on 24 ports")
ax.margins(x=0)
handles, labels = ax.get_legend_handles_labels()
figure.legend(handles[:2], labels[:2], loc="outside lower center", ncols=2, frameon=False)
figure.savefig(sys.argv[1], dpi=150)
