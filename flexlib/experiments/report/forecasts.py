"""What the methods forecast of their own error, beside the actual one."""

import pandas as pd

from flexlib.simulation.keys import Trait, keys_with

# A point counts as warned of from this share of its trials.
_MIN_WARNED_SHARE = 0.05
# The figure shades the forecasts that are within a factor of 2 of the actual error.
BAND_DB = 3
CAPTION = (
    "Each point's mean expected NMSE against its actual mean NMSE; with errors of gain or phase, "
    "the aligned one, where the study has it. Hollow marks had a warning in "
    f"{_MIN_WARNED_SHARE:.0%} of their trials or more. The band is ±{BAND_DB} dB."
)


def forecast_points(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the summary's rows that have a forecast, with two more columns.

    ``real`` is the NMSE that the forecast is meant for, and ``warned`` flags frequent warnings.
    """
    rows = summary.dropna(subset="expected_nmse")
    # No receiver can know the common factor that these errors leave, so no forecast includes it.
    has_unknown_factor = (rows.filter(keys_with(Trait.COMMON_FACTOR)) > 0).any(axis=1)
    actual_nmse = rows["nmse"].mask(has_unknown_factor, rows.get("nmse_aligned"))
    is_warned = rows["warning_rate"] >= _MIN_WARNED_SHARE
    return rows.assign(real=actual_nmse.astype(float), warned=is_warned).dropna(subset="real")
