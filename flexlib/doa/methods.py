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
        "root-music": "flexlib.doa.root_music:METHOD",
        "esprit": "flexlib.doa.esprit:METHOD",
        "smoothed-music": "flexlib.doa.smoothed_music:METHOD",
        "coarray-music": "flexlib.doa.coarray_music:METHOD",
        "foc-separation": "flexlib.doa.separation:METHOD",
        "bartlett": "flexlib.doa.beamformers:BARTLETT",
        "mvdr": "flexlib.doa.beamformers:MVDR",
        "ml": "flexlib.doa.likelihood:METHOD",
    },
)
