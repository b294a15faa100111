"""Every built-in method that a study can list."""

from collections import ChainMap
from collections.abc import Mapping

from flexlib.channel.methods import CHANNEL_METHODS
from flexlib.doa.methods import DOA_METHODS
from flexlib.support.method import Method
from flexlib.support.registry import Registry

# A study lists bounds among its algorithms, so that they are taken on the same trials.
BOUNDS: Registry[Method] = Registry(
    "bound",
    {
        "crb-stochastic": "flexlib.experiments.study.cramer_rao:STOCHASTIC",
        "crb-deterministic": "flexlib.experiments.study.cramer_rao:DETERMINISTIC",
        "crb-uncorrelated": "flexlib.experiments.study.cramer_rao:UNCORRELATED",
        "crb-known-symbols": "flexlib.experiments.study.cramer_rao:KNOWN_SYMBOLS",
        "lmmse-bound": "flexlib.experiments.study.linear_bounds:PILOTS",
        "lmmse-known-symbols": "flexlib.experiments.study.linear_bounds:KNOWN_SYMBOLS",
    },
)
_TABLES = (BOUNDS, CHANNEL_METHODS, DOA_METHODS)
# Each name's entry, which is imported when it is first looked up.
METHODS: Mapping[str, Method] = ChainMap(*_TABLES)  # type: ignore[arg-type]
# Each name's MODULE:ATTRIBUTE, from which fingerprints follow the imports.
REFERENCES = ChainMap(*(table.references for table in _TABLES))
