"""Numbers as a reader wants them, in Unicode. `escaping` typesets them for each format."""

import math
from collections.abc import Iterable

# The characters of an exponent, raised and on the baseline, in the same order.
SUPERSCRIPTS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
BASELINE_CHARACTERS = "−0123456789"
NO_VALUE = "–"

_TO_SUPERSCRIPTS = str.maketrans(BASELINE_CHARACTERS, SUPERSCRIPTS)
_SI_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
# A column that needs more than these is written with powers of ten.
_MAX_DECIMALS = 4
_MAX_DIGITS = 7
# So is a single number outside this range.
_MIN_PLAIN = 1e-3
_MAX_PLAIN = 1e6


def decimals_for(values: Iterable[float]) -> int | None:
    """Return the decimals that show three digits of the largest value and two of the smallest.

    Returns None if the values are better written with powers of ten.
    """
    magnitudes = [abs(value) for value in values if math.isfinite(value) and value != 0]
    if not magnitudes:
        return 0
    if max(magnitudes) >= 10**_MAX_DIGITS:
        return None
    if all(magnitude == round(magnitude) for magnitude in magnitudes):
        return 0

    largest_exponent = _exponent(f"{max(magnitudes):.2e}")
    smallest_exponent = _exponent(f"{min(magnitudes):.2e}")
    decimals = max(2 - largest_exponent, 1 - smallest_exponent, 0)
    num_digits = largest_exponent + 1 + decimals
    return decimals if decimals <= _MAX_DECIMALS and num_digits <= _MAX_DIGITS else None


def in_column(value: float, decimals: int | None) -> str:
    """Return the `value` with so many `decimals`, or for None as three digits and a power of 10."""
    if math.isnan(value):
        return NO_VALUE
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if decimals is not None:
        return _with_minus_sign(f"{value:z.{decimals}f}")
    if value == 0:
        return "0"
    mantissa, _, exponent = f"{value:.2e}".partition("e")
    return _times_ten(mantissa, int(exponent))


def needs_power(value: float) -> bool:
    """Return whether the `value` is too small or too large to read without a power of ten."""
    return value != 0 and not _MIN_PLAIN <= abs(value) < _MAX_PLAIN


def short(value: float, as_power: bool = False) -> str:
    """Return the `value` with just the digits that it has, as for a parameter or a tick."""
    if value == 0 or not math.isfinite(value):
        return in_column(value, decimals=0)
    if not (as_power or needs_power(value)):
        return _with_minus_sign(f"{value:.10g}")
    mantissa, _, exponent = f"{value:.9e}".partition("e")
    return _times_ten(f"{float(mantissa):.10g}", int(exponent)).removeprefix("1×")


def with_prefix(value: float, unit: str) -> str:
    """Return the `value` with its `unit` under an SI prefix, such as "300 ns"."""
    exponent = _exponent(f"{value:.9e}") if math.isfinite(value) else 0
    prefix_exponent = exponent // 3 * 3
    prefix_exponent = min(max(prefix_exponent, min(_SI_PREFIXES)), max(_SI_PREFIXES))
    return f"{short(value / 10.0**prefix_exponent)} {_SI_PREFIXES[prefix_exponent]}{unit}"


def _exponent(scientific: str) -> int:
    """Return the exponent of a text such as "1.00e-03". Unlike a logarithm, it follows rounding."""
    return int(scientific.partition("e")[2])


def _times_ten(mantissa: str, exponent: int) -> str:
    """Return a text such as "2.91×10⁻⁵"."""
    superscript = _with_minus_sign(str(exponent)).translate(_TO_SUPERSCRIPTS)
    return f"{_with_minus_sign(mantissa)}×10{superscript}"


def _with_minus_sign(text: str) -> str:
    return text.replace("-", "−")
