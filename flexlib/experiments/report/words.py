"""Words for a config's keys and values, which figures, tables and the page share."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from flexlib.experiments.report import numerals

# The name and the unit of each parameter.
PARAMETERS = {
    "snr_db": ("SNR", "dB"),
    "num_ports": ("Number of ports", ""),
    "spacing": ("Port spacing", "wavelengths"),
    "aperture": ("Aperture", "wavelengths"),
    "positions": ("Port positions", "wavelengths"),
    "grid": ("Grid of ports", ""),
    "circle": ("Radius of the circle", "wavelengths"),
    "num_chains": ("Number of RF chains", ""),
    "ports": ("Ports", ""),
    "num_blocks": ("Number of blocks", ""),
    "num_snapshots": ("Number of data symbols", ""),
    "num_pilots": ("Number of pilots", ""),
    "modulation": ("Modulation", ""),
    "power_range": ("Range of the users' powers", ""),
    "num_subcarriers": ("Number of subcarriers", ""),
    "subcarrier_spacing": ("Subcarrier spacing", "Hz"),
    "pilot_spacing": ("Pilot spacing", "subcarriers"),
    "channel": ("Channel model", ""),
    "num_users": ("Number of users", ""),
    "angles_deg": ("Angles", "°"),
    "path_weights": ("Path weights", ""),
    "perturbation_deg": ("Angle perturbation", "°"),
    "separation_deg": ("Separation", "°"),
    "center_deg": ("Central angle", "°"),
    "paths_per_user": ("Paths per user", ""),
    "angle_range_deg": ("Range of angles", "°"),
    "min_separation_deg": ("Least separation", "°"),
    "elevations_deg": ("Elevations", "°"),
    "elevation_range_deg": ("Range of elevations", "°"),
    "path_table": ("Path table", ""),
    "delays": ("Path delays", "s"),
    "delay_spread": ("Delay spread", "s"),
    "gain_error_db": ("RMS gain error", "dB"),
    "phase_error_deg": ("RMS phase error", "°"),
    "position_error": ("RMS position error", "wavelengths"),
    "coupling": ("Coupling at half a wavelength", ""),
    "noise_correlation": ("Noise correlation of neighbouring chains", ""),
    "adc_bits": ("ADC resolution", "bits"),
    "distance": ("Distance", "wavelengths"),
    "doppler": ("Largest Doppler shift", "cycles/symbol"),
    "frequency_offset": ("Largest frequency offset", "cycles/symbol"),
    "block_phase_deg": ("RMS phase jitter of a block", "°"),
    "block_gain_db": ("RMS gain of a block", "dB"),
    "phase_noise_deg": ("RMS phase step per symbol", "°"),
    "block_delay": ("Timing error of a block", "s"),
    "port_gain_db": ("RMS gain of a port", "dB"),
    "port_phase_deg": ("RMS phase of a port", "°"),
    "taper_db": ("Fall in power along the array", "dB"),
    "num_clusters": ("Number of clusters", ""),
    "rays_per_cluster": ("Rays per cluster", ""),
    "ray_spread_deg": ("Angular spread of a cluster", "°"),
    "k_factor_db": ("Rician factor", "dB"),
    "profile": ("CDL profile", ""),
    "channel_file": ("Channel file", ""),
    "channel_variable": ("Variable of the channel file", ""),
    "channel_axes": ("Axes of the channel file", ""),
    "training_share": ("Share of the channels for training", ""),
    "channel_options": ("Options of the channel", ""),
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
