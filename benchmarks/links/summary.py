"""What the trials of the random links add up to."""

import numpy as np
import pandas as pd

# A silent trial is this much worse than its forecast, with no warning.
SILENT_DB = 10
# A good trial has no effect that the method does not model, a low error, and a sound forecast.
GOOD_NMSE_DB, GOOD_FORECAST_DB = -15, 5
WORSE_DB = 2
# An estimate that is least squares but for rounding ties with it.
_ROUNDING_DB = 1e-6


def db(values: pd.Series) -> pd.Series:
    return 10 * np.log10(values)


def link_errors(trials: pd.DataFrame) -> pd.DataFrame:
    """Each link's mean NMSE and its limit, in dB."""
    return db(trials.groupby("link")[["nmse", "limit", "forecast"]].mean())


def is_silent(trials: pd.DataFrame) -> pd.Series:
    return (db(trials.nmse / trials.forecast) > SILENT_DB) & (trials.warning == "")


def is_good(trials: pd.DataFrame) -> pd.Series:
    is_foreseen = ~(db(trials.nmse / trials.forecast) > GOOD_FORECAST_DB)
    return trials.is_modelled & (db(trials.nmse) < GOOD_NMSE_DB) & is_foreseen


def is_worse_than_least_squares(trials: pd.DataFrame, margin_db: float = _ROUNDING_DB) -> pd.Series:
    """Flag the trials that lose to least squares at the visited ports. An error of NaN loses."""
    return ~(db(trials.nmse_visited / trials.ls_nmse_visited) <= margin_db)


def worse_than_least_squares(trials: pd.DataFrame) -> pd.Series:
    """Count such trials for each link that has any, the link with the most first."""
    return trials.link[is_worse_than_least_squares(trials)].value_counts()


def figures(trials: pd.DataFrame) -> pd.Series:
    """Sum up the trials of one version."""
    links = link_errors(trials)
    excess = links.nmse - links.limit
    is_checked = trials.get("unchecked", pd.Series("", trials.index)).fillna("") == ""
    return pd.Series(
        {
            "links": len(links),
            "dB above the limit, median": excess.median(),
            "dB above the limit, mean": excess.mean(),
            "dB above the limit, 90th percentile": excess.quantile(0.9),
            "dB above the limit, 99th percentile": excess.quantile(0.99),
            "dB above the forecast, median": (links.nmse - links.forecast).dropna().median(),
            "silent trials, %": 100 * is_silent(trials).mean(),
            "good trials with a warning, %": 100 * (trials.warning[is_good(trials)] != "").mean(),
            "worse than least squares, %": 100 * is_worse_than_least_squares(trials).mean(),
            "over 1 dB worse than it, %": 100 * is_worse_than_least_squares(trials, 1).mean(),
            "ms a trial, mean": 1e3 * trials.seconds.mean(),
            "ms a trial, median": 1e3 * trials.seconds.median(),
            "silent, with nothing unchecked, %": 100 * (is_silent(trials) & is_checked).mean(),
            "silent, if the radio cannot hide, %": 100 * is_silent(trials)[~trials.can_hide].mean(),
        }
    )


def losses(trials: pd.DataFrame, reference: pd.DataFrame) -> pd.Series:
    """By how many dB each link is worse than in the `reference`, the worst first."""
    change = link_errors(trials).nmse - link_errors(reference).nmse
    return change.dropna().sort_values(ascending=False)
