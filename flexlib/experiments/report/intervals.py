"""A value with its interval, as a sentence has it."""

from flexlib.experiments.analysis.statistics import Interval


def interval_text(interval: Interval, form: str) -> str:
    """Return a text such as "1.4 (1.3 to 1.5)", without an interval that the digits cannot show."""
    value, low, high = (format(number, form) for number in interval)
    return value if low == high else f"{value} ({low} to {high})"


def percent(share: Interval) -> str:
    """Return a text such as "84% (82% to 86%)", with a decimal where the `share` is small."""
    return interval_text(share, ".1%" if abs(share.value) < 0.1 else ".0%")


def above_or_below(excess_db: Interval) -> str:
    """Return a text such as "2.1 (1.9 to 2.3) dB below"."""
    if excess_db.value >= 0:
        return f"{interval_text(excess_db, '.1f')} dB above"
    shortfall_db = Interval(-excess_db.value, -excess_db.high, -excess_db.low)
    return f"{interval_text(shortfall_db, '.1f')} dB below"
