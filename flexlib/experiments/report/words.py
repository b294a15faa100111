"""Words for a config's keys and values, which figures, tables and the page share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from numbers import Real
from typing import Any

from flexlib.experiments.report import numerals
from flexlib.simulation.scenario import scenario_keys

# The name and the unit of each parameter.
PARAMETERS = {
    "snr_db": ("SNR", "dB"),
    **{name: (key.label, key.unit) for name, key in scenario_keys().items() if key.label},
}
# The same for options of metrics, where their key does not say it.
_METRIC_OPTIONS = {"metrics.time": ("Time from the middle of the frame", "symbols")}
_UNITS_BY_SUFFIX = {"db": "dB", "deg": "°", "hz": "Hz", "s": "s"}
# These go with each value, under a prefix, as in 100 ns.
_PREFIXED_UNITS = ("s", "Hz")
_ACRONYMS = """ADC AWGN BER BPSK CDF CDL CFO CRB CSI DOA FAS FOC IID LMMSE LS MIMO ML MMSE MRA NMSE
    OFDM OMP PSK QAM QPSK RF RIS RMS RMSE SBL SINR SISO SNR SOC UCA ULA UPA URA"""
# How to write the words that keys have in lower case.
_SPELLINGS = {
    word.lower(): word
    for word in [
        *_ACRONYMS.split(),
        *("ADCs", "DOAs", "LoS", "NLoS", "dB", "Hz", "kHz", "MHz", "GHz"),
        *("Doppler", "Gaussian", "Jakes", "Munich", "Newton", "Rayleigh", "Rician"),
    ]
}


def of_name(name: str) -> str:
    """Return a key such as los_ula as "LoS ULA". Other text is the user's wording, and stays."""
    is_key = re.fullmatch(r"[A-Za-z0-9]+([_-][A-Za-z0-9]+)*", name)
    if not is_key:
        return name
    text = re.sub(r"[A-Za-z0-9]+", lambda match: _spell(match[0]), name).replace("_", " ")
    text = re.sub(r"\bCDL[ -]([a-eA-E])\b", lambda match: f"CDL-{match[1].upper()}", text)
    # A first word such as mmWave keeps its spelling.
    if text.split()[0].islower():
        return text[0].upper() + text[1:]
    return text


def _spell(word: str) -> str:
    """Return one word of a key in its usual spelling, such as "16QAM", "3°" or "28 GHz"."""
    number, letters = re.findall(r"(\d*)(.*)", word)[0]
    if number and letters == "deg":
        return f"{number}°"
    if number and letters in ("db", "hz", "khz", "mhz", "ghz"):
        return f"{number} {_SPELLINGS[letters]}"
    return number + _SPELLINGS.get(letters, letters)


def _name_and_unit(key: str) -> tuple[str, str]:
    """Return the name and unit of a parameter. Those of a method's option are read from its key."""
    if key in PARAMETERS:
        return PARAMETERS[key]
    if key in _METRIC_OPTIONS:
        return _METRIC_OPTIONS[key]
    of_transmitter = re.sub(r"^transmit[._]", "", key)
    if of_transmitter in PARAMETERS:
        name, unit = PARAMETERS[of_transmitter]
        return f"{name} of the transmitter", unit
    key = re.sub(r"^(options\.|metrics\.|option_)", "", key)
    key = re.sub(r"^num_", "number_of_", key)
    stem, _, suffix = key.rpartition("_")
    if stem and suffix in _UNITS_BY_SUFFIX:
        return of_name(stem), _UNITS_BY_SUFFIX[suffix]
    return of_name(key), ""


def has_prefixes(key: str) -> bool:
    """Return whether each value of this parameter carries its unit, as in 100 ns."""
    _, unit = _name_and_unit(key)
    return unit in _PREFIXED_UNITS


def of_axis(key: str) -> str:
    """Return the label of a parameter's axis or column, such as "SNR (dB)"."""
    name, unit = _name_and_unit(key)
    return f"{name} ({unit})" if unit and not has_prefixes(key) else name


def of_measure(label: str) -> str:
    """Return a measure's label in words. A user's metric may have its function's name as label."""
    is_function_name = "_" in label and label.isidentifier()
    if not is_function_name:
        return label.replace("(bits a symbol)", "(bit/s/Hz)")  # The CSV files keep the former.
    name, unit = _name_and_unit(label)
    return f"{name} ({unit})" if unit else name


def of_value(key: str, value: Any) -> str:
    """Return a parameter's value, as it stands under the label that `of_axis` gives."""
    if isinstance(value, list):
        return f"[{', '.join(of_value(key, item) for item in value)}]"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, Real):
        return _spell(str(value))
    if has_prefixes(key):
        _, unit = _name_and_unit(key)
        return numerals.with_prefix(float(value), unit)
    return numerals.short(float(value))


def of_values(key: str, values: list[Any]) -> list[str]:
    """Return values that stand side by side, so that all have a power of ten or none has."""
    are_plain_numbers = not has_prefixes(key) and all(type(v) in (int, float) for v in values)
    if are_plain_numbers and any(map(numerals.needs_power, values)):
        return [numerals.short(value, as_power=True) for value in values]
    return [of_value(key, value) for value in values]


def of_point(point: Mapping[str, Any]) -> str:
    """Return parameters with their values, such as "Separation = 5°, SNR = 10 dB"."""
    parts: list[str] = []
    for key, value in point.items():
        name, _ = _name_and_unit(key)
        if parts:
            name = _in_mid_sentence(name)
        parts.append(f"{name} = {_value_with_unit(key, value)}")
    return ", ".join(parts)


def of_snrs(snrs: Iterable[float], among: Iterable[float]) -> str:
    """Return some SNRs of a study, such as "every SNR" or "−10 to 0 and 20 dB"."""
    chosen = set(snrs)
    all_snrs = sorted(set(among))
    if not chosen:
        return "no SNR"
    if len(chosen) == len(all_snrs) > 1:
        return "every SNR"
    parts = []
    for is_chosen, neighbours in groupby(all_snrs, chosen.__contains__):
        if is_chosen:
            texts = [numerals.short(snr) for snr in neighbours]
            parts += [f"{texts[0]} to {texts[-1]}"] if len(texts) > 2 else texts
    return f"{listed(parts)} dB"


def listed(texts: Sequence[str]) -> str:
    """Return one or more `texts` as in "a, b and c"."""
    *others, last = texts
    return f"{', '.join(others)} and {last}" if others else last


def counted(number: int, noun: str) -> str:
    """Return a text such as "1 trial" or "2,000 trials"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _in_mid_sentence(name: str) -> str:
    """Return the `name` without its first capital, unless it starts with an acronym or a name."""
    first_word = name.split()[0]
    if first_word.istitle() and first_word not in _SPELLINGS.values():
        return name[0].lower() + name[1:]
    return name


def _value_with_unit(key: str, value: Any) -> str:
    """Return a text such as "5°" or "1 wavelength". A word such as "none" gets no unit."""
    _, unit = _name_and_unit(key)
    text = of_value(key, value)
    ends_in_number_or_list = re.search(rf"[\d\]{numerals.SUPERSCRIPTS}]$", text)
    if not unit or has_prefixes(key) or not ends_in_number_or_list:
        return text
    if unit == "°":
        return text + unit
    if text == "1":
        unit = unit.removesuffix("s")
    return f"{text} {unit}"
