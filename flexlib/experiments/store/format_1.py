"""Reading what release 1 stored. Its files are never changed.

A cell of format 1 differs only in having fewer columns and less metadata. Its plan lacks what the
methods of that release were told, which is therefore fixed here.
"""

from typing import Any

_WITHOUT_DATA = ("ls-sweep", "sweep-nomp")
_NEEDS = {"data-aided": ["modulation"]}
_NOT_COLUMNS = (
    *("positions", "ports", "power_range", "angles_deg", "path_weights"),
    *("angle_range_deg", "path_table"),
)


def upgraded_algorithm(old: dict[str, Any]) -> dict[str, Any]:
    """Add to an algorithm's fields what release 1 told its method."""
    needs = ["num_sources"] if old["kind"] == "doa" else _NEEDS.get(old["method"], [])
    return {"needs": needs, "uses_data": old["method"] not in _WITHOUT_DATA, **old}


def upgraded_plan(old: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a plan of format 1 as today's `Plan` takes them."""
    series = [_upgraded_series(one, old["trial_code"]) for one in old["series"]]
    kept = {name: value for name, value in old.items() if name != "trial_code"}
    return {**kept, "series": series, "flexlib_version": "0.1.0"}


def _upgraded_series(old: dict[str, Any], code: str) -> dict[str, Any]:
    parameters = old["parameters"]
    return {
        **old,
        "algorithm": upgraded_algorithm(old["algorithm"]),
        "port_switches": len(parameters["ports"]) - 1,
        "scores_angles": not parameters["path_table"],
        "seconds_per_trial": old["seconds_per_trial"] or 0.0,
        "constants": {k: value for k, value in parameters.items() if k not in _NOT_COLUMNS},
        "code": code,
    }
