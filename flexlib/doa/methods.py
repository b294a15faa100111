"""The table of DOA methods."""

from flexlib.support.method import Method
from flexlib.support.registry import Registry

DOA_METHODS: Registry[Method] = Registry(
    "DOA method",
    {
        "soc-music": "flexlib.doa.soc_music:GRID",
        "soc-newton-music": "flexlib.doa.soc_music:NEWTON",
        "foc-music": "flexlib.doa.foc_music:GRID",
        "foc-newton-music": "flexlib.doa.foc_music:NEWTON",
        "foc-music-sum": "flexlib.doa.foc_music:SUM",
        "root-music": "flexlib.doa.lattice_music:ROOT",
        "esprit": "flexlib.doa.esprit:METHOD",
        "smoothed-music": "flexlib.doa.lattice_music:SMOOTHED",
        "coarray-music": "flexlib.doa.lattice_music:COARRAY",
        "foc-separation": "flexlib.doa.separation:METHOD",
        "bartlett": "flexlib.doa.beamformers:BARTLETT",
        "mvdr": "flexlib.doa.beamformers:MVDR",
        "ml": "flexlib.doa.likelihood:METHOD",
    },
)
