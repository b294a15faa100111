"""Words for a config's keys and values, which figures, tables and the page share."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from flexlib.experiments.report import numerals
from flexlib.simulation.scenario import scenario_keys

# The name and the unit of each parameter.
PARAMETERS = {
    "snr_db": ("SNR", "dB"),
    **{name: (key.label, key.unit) for name, key in scenario_keys().items() if key.label},
}
_UNITS_BY_SUFFIX = {"db": "dB", "deg": "°", "hz": "Hz", "s": "s"}
# These go with each value, under a prefix, as in 100 ns.
_PREFIXED_UNITS = ("s", "Hz")
_CAPITALS = """ADC AWGN BER BPSK CDF CDL CFO CRB CSI DOA FAS FOC IID LMMSE LS MIMO ML MMSE MRA NMSE
    OFDM OMP PSK QAM QPSK RF RIS RMS RMSE SBL SINR SISO SNR SOC UCA ULA UPA URA"""
_SPELLINGS = {
    word.lower(): word
    for word in [
        *_CAPITALS.split(),
        *("ADCs", "DOAs", "LoS", "NLoS", "dB", "Hz", "kHz", "MHz", "GHz"),
        *("Doppler", "Gaussian", "Jakes", "Munich", "Newton", "Rayleigh", "Rician"),
    ]
}


def of_name(name: str) -> str:
    """A key such as los_ula as "LoS ULA". Any other text is the user's own wording, and stays."""
    if not re.fullmatch(r"[A-Za-z0-9]+([_-][A-Za-z0-9]+)*", name):
        return name
    text = re.sub(r"[A-Za-z0-9]+", lambda word: _spelled(word[0]), name).replace("_", " ")
    text = re.sub(r"\bCDL[ -]([a-eA-E])\b", lambda found: f"CDL-{found[1].upper()}", text)
    return text[0].upper() + text[1:] if text.split()[0].islower() else text


def _spelled(word: str) -> str:
    count, rest = re.findall(r"(\d*)(.*)", word)[0]
    if count and rest == "deg":
        return f"{count}°"
    if count and rest in ("db", "hz", "khz", "mhz", "ghz"):
        return f"{count} {_SPELLINGS[rest]}"
    return count + _SPELLINGS.get(rest, rest)


def _name_and_unit(key: str) -> tuple[str, str]:
    """A method's option has its words from its own name."""
    if key in PARAMETERS:
        return PARAMETERS[key]
    key = re.sub(r"^num_", "number_of_", re.sub(r"^(options\.|option_)", "", key))
    stem, _, suffix = key.rpartition("_")
    if stem and suffix in _UNITS_BY_SUFFIX:
        return of_name(stem), _UNITS_BY_SUFFIX[suffix]
    return of_name(key), ""


def of_axis(key: str) -> str:
    name, unit = _name_and_unit(key)
    return f"{name} ({unit})" if unit and not has_prefixes(key) else name


def of_measure(label: str) -> str:
    """An own metric is named after its function, unless it has a label."""
    if "_" not in label or not label.isidentifier():
        return label.replace("(bits a symbol)", "(bit/s/Hz)")  # The CSV files keep the former.
    name, unit = _name_and_unit(label)
    return f"{name} ({unit})" if unit else name


def has_prefixes(key: str) -> bool:
    return _name_and_unit(key)[1] in _PREFIXED_UNITS


def of_value(key: str, value: Any) -> str:
    """As it stands under the words of its axis."""
    if isinstance(value, list):
        return f"[{', '.join(of_value(key, item) for item in value)}]"
    if isinstance(value, bool) or not isinstance(value, Real):
        text = str(value)
        return text.lower() if value is None or isinstance(value, bool) else _spelled(text)
    if has_prefixes(key):
        return numerals.with_prefix(float(value), _name_and_unit(key)[1])
    return numerals.short(float(value))


def of_values(key: str, values: list[Any]) -> list[str]:
    """Side by side, where all are powers of ten or none."""
    are_plain = not has_prefixes(key) and all(type(value) in (int, float) for value in values)
    if are_plain and any(map(numerals.needs_power, values)):
        return [numerals.short(value, as_power=True) for value in values]
    return [of_value(key, value) for value in values]


def of_point(point: Mapping[str, Any]) -> str:
    """Such as "Separation = 5°, SNR = 10 dB"."""
    parts: list[str] = []
    for key, value in point.items():
        (name, unit), text = _name_and_unit(key), of_value(key, value)
        if unit and not has_prefixes(key) and re.search(r"[\d\]⁰¹²³⁴-⁹]$", text):
            unit = unit.removesuffix("s") if text == "1" else unit
            text += unit if unit == "°" else f" {unit}"
        first = name.split()[0]
        if parts and first.istitle() and first not in _SPELLINGS.values():
            name = name[0].lower() + name[1:]
        parts.append(f"{name} = {text}")
    return ", ".join(parts)
