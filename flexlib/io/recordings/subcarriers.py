"""The frequency of each subcarrier of a file, from its variables and from the keywords."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from flexlib.frame.checks.fft_order import has_guard_band_inside
from flexlib.io.containers import Variable
from flexlib.support.checks import as_numbers, check_name, check_positive
from flexlib.support.coded_warnings import ModelWarning, coded, warn

# A file's variables, each with the keyword that says the same.
VARIABLES = {
    "frequencies": "`frequencies`",
    "subcarriers": "`subcarriers`",
    "subcarrier_spacing": "`subcarrier_spacing`",
}
_WIFI_SPACINGS = (312.5e3, 78.125e3)
# Wi-Fi cards that report this many subcarriers skip some, if only those at the carrier.
_WIFI_INDICES = {
    30: "-28..-2..2,-1..27..2,28",
    52: "-26..-1,1..26",
    56: "-28..-1,1..28",
    114: "-58..-2,2..58",
    242: "-122..-2,2..122",
}
# A smaller spacing in Hz was probably meant in kHz or MHz.
_LEAST_LIKELY_SPACING = 1e3
# Frequencies above this, in Hz, are radio frequencies and no offsets from a carrier.
_LOWEST_RADIO_FREQUENCY = 5e8
# Such as freq_hz, subcarrier_index or f_MHz, but not freq_offset.
_NAME_OF_FREQUENCIES = re.compile(r"freq(?!.*offset)|subcarrier|^f(_?[kmg]?hz)?$")


@dataclass(frozen=True)
class SubcarrierKeywords:
    """What is known of the subcarriers: the keywords of `read_blocks`.

    `frequencies` and `subcarriers` may name a variable of the file.
    """

    frequencies: ArrayLike | None = None
    subcarriers: ArrayLike | None = None
    subcarrier_spacing: float | None = None
    subcarrier_order: str | None = None
    carrier: float | None = None

    @property
    def variable_names(self) -> list[str]:
        """Return the names of the file's variables that may describe the subcarriers."""
        lists = (self.frequencies, self.subcarriers)
        return [*VARIABLES, *(name for name in lists if isinstance(name, str))]

    @property
    def is_known(self) -> bool:
        """Tell whether the subcarriers are listed, or have a spacing."""
        return any(getattr(self, name) is not None for name in VARIABLES)

    @property
    def num_listed(self) -> int | None:
        """Return the number of subcarriers, if their frequencies or indices are listed."""
        listed = self.subcarriers if self.frequencies is None else self.frequencies
        return None if listed is None else np.size(listed)

    @property
    def is_order_assumed(self) -> bool:
        """Tell whether the subcarriers are taken as ascending only because nothing says so."""
        return self.num_listed is None and self.subcarrier_order is None

    def with_variables(self, file: Path, variables: dict[str, Variable]) -> "SubcarrierKeywords":
        """Add what the file's `variables` say. A keyword never silently overrules them."""
        stored = self._read_variables(file, variables)
        if "frequencies" in stored or self.frequencies is not None:
            for name in ("subcarriers", "subcarrier_spacing", "subcarrier_order"):
                if getattr(self, name) is not None:
                    raise ValueError(
                        f"`{name}` has no effect, as the frequencies of {file} are listed "
                        "already. Drop it."
                    )
        spacing = self.subcarrier_spacing
        if "subcarrier_spacing" in stored:
            if stored["subcarrier_spacing"].size != 1:
                raise ValueError(f"{file}: subcarrier_spacing must be one number, in Hz.")
            spacing = stored["subcarrier_spacing"].item() or spacing
        return replace(
            self,
            frequencies=stored.get("frequencies", self.frequencies),
            subcarriers=stored.get("subcarriers", self.subcarriers),
            subcarrier_spacing=spacing,
        )

    def _read_variables(self, file: Path, variables: dict[str, Variable]) -> dict[str, np.ndarray]:
        """Read the variable that each keyword names, or else the one of the keyword's own name."""
        stored = {}
        for name, keyword in VARIABLES.items():
            given = getattr(self, name)
            if isinstance(given, str) and name != "subcarrier_spacing":
                check_name(f"variable of {file.name} for {keyword}", given, variables)
            if name in variables and given is not None and str(given) != name:
                raise ValueError(f"{file} holds {name} already. Drop {keyword}, or that variable.")
            variable_name = given if isinstance(given, str) else name
            if variable_name in variables:
                stored[name] = variables[variable_name].whole()
        return stored

    def baseband_frequencies(self, num_subcarriers: int) -> np.ndarray:
        """Return the frequencies (K,) of the file's subcarriers, in Hz from the carrier."""
        if self.frequencies is not None:
            listed = _checked_list("frequencies", self.frequencies, num_subcarriers)
            frequencies = to_baseband(listed, self.carrier)
        elif self.subcarrier_spacing is not None:
            spacing = check_positive("`subcarrier_spacing`", self.subcarrier_spacing)
            frequencies = spacing * self._indices(num_subcarriers)
        else:
            raise ValueError(
                "the subcarriers' frequencies are unknown. Give their spacing in Hz, as in "
                "`subcarrier_spacing=312.5e3`, or list them with `frequencies`."
            )
        _warn_of_small_spacing(frequencies)
        return frequencies

    def _indices(self, num_subcarriers: int) -> np.ndarray:
        """Return how many spacings each subcarrier (K,) lies above the carrier."""
        if self.subcarriers is not None:
            if self.subcarrier_order is not None:
                raise ValueError(
                    "`subcarrier_order` has no effect, as the subcarriers are listed. Drop it."
                )
            return _checked_list("subcarriers", self.subcarriers, num_subcarriers)

        check_name("`subcarrier_order`", self.subcarrier_order or "ascending", ["ascending", "fft"])
        is_wifi = self.subcarrier_spacing in _WIFI_SPACINGS and num_subcarriers in _WIFI_INDICES
        if is_wifi and self.is_order_assumed:
            message = (
                f"the {num_subcarriers} subcarriers are taken as evenly spaced, but a Wi-Fi card "
                f"that reports {num_subcarriers} skips some. List their indices, as in "
                f"`subcarriers` {_WIFI_INDICES[num_subcarriers]} (each range is first..last, or "
                'first..last..step); or confirm with `subcarrier_order="ascending"`.'
            )
            warn(coded("skipped-subcarriers", message))
        ascending = np.arange(num_subcarriers) - num_subcarriers // 2
        return np.fft.ifftshift(ascending) if self.subcarrier_order == "fft" else ascending


def _checked_list(name: str, given: ArrayLike, num_subcarriers: int) -> np.ndarray:
    """Return a list of frequencies or indices as floats (K,), if it has one for each subcarrier."""
    values = np.atleast_1d(as_numbers(name, given).squeeze())
    if values.shape != (num_subcarriers,):
        raise ValueError(
            f"the samples have {num_subcarriers} subcarriers, and {name} has the shape "
            f"{values.shape}. Give one number for each, or check `axes`."
        )
    has_repeats = len(np.unique(values)) < num_subcarriers
    if values.imag.any() or not np.isfinite(values).all() or has_repeats:
        raise ValueError(f"{name} must be real and finite numbers, and none may be repeated.")
    return values.real.astype(float)


def to_baseband(frequencies: np.ndarray, carrier: float | None) -> np.ndarray:
    """Subtract the `carrier` from radio frequencies, as a network analyser saves them.

    Frequencies that count from the carrier already stay as they are.
    """
    low = frequencies.real.min()
    high = frequencies.real.max()
    centre = (low + high) / 2
    if carrier is not None and low > 0 and abs(centre - carrier) < carrier / 2:
        return frequencies.astype(np.result_type(frequencies, float)) - carrier

    largest_offset = _LOWEST_RADIO_FREQUENCY
    if carrier is not None:
        # An offset may be as large as the band is wide, if the carrier is at its edge.
        largest_offset += high - low
    if low > largest_offset:
        raise ValueError(
            f"the frequencies run from {low:.6g} to {high:.6g} Hz, so they do not count from the "
            f"carrier. Subtract it, or give it, as in `carrier={centre / 1e9:.9g}e9`."
        )
    return frequencies


def _warn_of_small_spacing(frequencies: np.ndarray) -> None:
    """Warn of `frequencies` that lie so close that they are probably not in Hz."""
    if len(frequencies) < 2:
        return
    gap = np.median(np.diff(np.sort(frequencies)))
    if gap < _LEAST_LIKELY_SPACING:
        message = (
            f"the subcarriers are only {gap:.4g} Hz apart. If that is another unit, the delays "
            "are wrong by its factor: give Hz, as in 30e3 for 30 kHz."
        )
        warn(coded("frequency-unit", message))


def warn_of_fft_order(
    source: str, band: SubcarrierKeywords, is_used: np.ndarray, is_broken: bool = False
) -> None:
    """Warn if no order is stated, and the band seems to end in the middle of the subcarriers.

    It does if those in use (K,) have a guard band there, or if the channel `is_broken` there.
    """
    if band.is_order_assumed and (is_broken or has_guard_band_inside(is_used)):
        message = (
            f"{source} is read with ascending subcarriers, but its band seems to end in the "
            'middle. If it starts at the carrier, add `subcarrier_order="fft"`; else confirm with '
            '`subcarrier_order="ascending"`.'
        )
        warn(coded("fft-order", message), ModelWarning)


def warn_of_unused_frequencies(
    file: Path, variables: dict[str, Variable], used: list[str], advice: str
) -> None:
    """Warn of variables that look like frequencies, and are not among those `used`.

    `advice` may hold {name}, which stands for the variable's.
    """
    for name, variable in variables.items():
        # A struct's field is listed under its own name too, and is warned of there.
        if name in used or "." in name:
            continue
        is_list = max(variable.shape, default=1) > 1
        if _NAME_OF_FREQUENCIES.search(name.lower()) and (is_list or name in VARIABLES):
            message = f"{file} has a variable {name}, which is not used. {advice.format(name=name)}"
            warn(coded("unused-variable", message))
