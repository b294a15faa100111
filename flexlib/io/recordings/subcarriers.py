"""The frequency of each subcarrier of a file, from its variables and from the flags."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from flexlib.frame.checks.order import has_guard_band_inside
from flexlib.io.containers import Variable
from flexlib.support.checks import as_numbers, check_name, check_positive
from flexlib.support.coded_warnings import ModelWarning

# A file's variables, each with the flag that says the same.
VARIABLES = {
    "frequencies": "--frequencies",
    "subcarriers": "--subcarriers",
    "subcarrier_spacing": "--subcarrier-spacing",
}
_WIFI_SPACINGS = (312.5e3, 78.125e3)
# Wi-Fi cards that report this many subcarriers skip some, if only those at the carrier.
_WIFI_LAYOUTS = {
    30: "-28..-2..2,-1..27..2,28",
    52: "-26..-1,1..26",
    56: "-28..-1,1..28",
    114: "-58..-2,2..58",
    242: "-122..-2,2..122",
}


@dataclass(frozen=True)
class Band:
    """What is known of the subcarriers: the keywords of `read_blocks`.

    `frequencies` and `subcarriers` may name a variable of the file.
    """

    frequencies: ArrayLike | None = None
    subcarriers: ArrayLike | None = None
    subcarrier_spacing: float | None = None
    subcarrier_order: str | None = None
    carrier: float | None = None

    @property
    def names(self) -> list[str]:
        """The variables that it may read."""
        named = (self.frequencies, self.subcarriers)
        return [*VARIABLES, *(name for name in named if isinstance(name, str))]

    @property
    def is_known(self) -> bool:
        return any(getattr(self, name) is not None for name in VARIABLES)

    @property
    def count(self) -> int | None:
        listed = self.subcarriers if self.frequencies is None else self.frequencies
        return None if listed is None else np.size(listed)

    @property
    def is_order_assumed(self) -> bool:
        return self.count is None and self.subcarrier_order is None

    def completed(self, file: Path, variables: dict[str, Variable]) -> "Band":
        """With what the file holds. A flag never silently overrules that."""
        found = {}
        for name, flag in VARIABLES.items():
            given = getattr(self, name)
            if isinstance(given, str) and name != "subcarrier_spacing":
                check_name(f"variable of {file.name} for {flag}", given, variables)
            if name in variables and given is not None and str(given) != name:
                raise ValueError(f"{file} holds {name} already. Drop {flag}, or that variable.")
            if (own := given if isinstance(given, str) else name) in variables:
                found[name] = variables[own].whole()
        if "frequencies" in found or self.frequencies is not None:
            for name in ("subcarriers", "subcarrier_spacing", "subcarrier_order"):
                if getattr(self, name) is not None:
                    raise ValueError(
                        f"--{name.replace('_', '-')} has no effect, as the frequencies of {file} "
                        "are listed already. Drop it."
                    )
        if np.size(spacing := found.get("subcarrier_spacing", 0)) != 1:
            raise ValueError(f"{file}: subcarrier_spacing must be one number, in Hz.")
        return replace(
            self,
            frequencies=found.get("frequencies", self.frequencies),
            subcarriers=found.get("subcarriers", self.subcarriers),
            subcarrier_spacing=np.ravel(spacing).tolist()[0] or self.subcarrier_spacing,
        )

    def of(self, count: int) -> np.ndarray:
        """The frequencies of `count` subcarriers in the file's order, in Hz from the carrier."""
        if self.frequencies is not None:
            values = from_carrier(_listed("frequencies", self.frequencies, count), self.carrier)
        elif self.subcarrier_spacing is None:
            raise ValueError(
                "the subcarriers' frequencies are unknown. Give their spacing, as in "
                "--subcarrier-spacing 312.5kHz, or list them with --frequencies."
            )
        else:
            spacing = check_positive("--subcarrier-spacing", self.subcarrier_spacing)
            values = spacing * self._indices(count)
        if count > 1 and (gap := np.median(np.diff(np.sort(values)))) < 1e3:
            warnings.warn(
                f"the subcarriers are only {gap:.4g} Hz apart. If that is another unit, the delays "
                "are wrong by its factor: give Hz, or the unit, as in 30kHz.",
                stacklevel=2,
            )
        return values

    def _indices(self, count: int) -> np.ndarray:
        if self.subcarriers is not None:
            if self.subcarrier_order is not None:
                raise ValueError(
                    "--subcarrier-order has no effect, as the subcarriers are listed. Drop it."
                )
            return _listed("subcarriers", self.subcarriers, count)
        check_name("--subcarrier-order", self.subcarrier_order or "fft", ["ascending", "fft"])
        is_wifi = self.subcarrier_spacing in _WIFI_SPACINGS and count in _WIFI_LAYOUTS
        if is_wifi and self.is_order_assumed:
            warnings.warn(
                f"the {count} subcarriers are taken as evenly spaced, but a Wi-Fi card that "
                f"reports {count} skips some. List them, as in --subcarriers "
                f"{_WIFI_LAYOUTS[count]}; or confirm with --subcarrier-order ascending.",
                stacklevel=3,
            )
        indices = np.arange(count) - count // 2
        return np.fft.ifftshift(indices) if self.subcarrier_order == "fft" else indices


def _listed(name: str, given: ArrayLike, count: int) -> np.ndarray:
    values = np.atleast_1d(as_numbers(name, given).squeeze())
    if values.shape != (count,):
        raise ValueError(
            f"the samples have {count} subcarriers, and {name} has the shape {values.shape}. Give "
            "one number for each, or check --axes."
        )
    if values.imag.any() or not np.isfinite(values).all() or len(np.unique(values)) < count:
        raise ValueError(f"{name} must be real and finite numbers, and none may be repeated.")
    return values.real.astype(float)


def from_carrier(frequencies: np.ndarray, carrier: float | None) -> np.ndarray:
    """Radio frequencies, as a network analyser saves them, less the carrier. Others stay."""
    low, high = frequencies.real.min(), frequencies.real.max()
    if carrier is not None and abs((low + high) / 2 - carrier) < carrier / 2 and low > 0:
        return frequencies.astype(np.result_type(frequencies, float)) - carrier
    # An offset may be as large as the band is wide, if the carrier is at its edge.
    if low > 5e8 + (high - low) or (low > 5e8 and carrier is None):
        raise ValueError(
            f"the frequencies run from {low:.6g} to {high:.6g} Hz, so they do not count from the "
            f"carrier. Subtract it, or give it, as in --carrier {(low + high) / 2e9:.9g}GHz."
        )
    return frequencies


def warn_of_fft_order(
    source: str, band: Band, is_used: np.ndarray, is_broken: bool = False
) -> None:
    """Warn if no order is stated, and the band seems to end in the middle of the subcarriers.

    It does if those in use (K,) have a guard band there, or if the channel `is_broken` there.
    """
    if band.is_order_assumed and (is_broken or has_guard_band_inside(is_used)):
        warnings.warn(
            f"{source} is read with ascending subcarriers, but its band seems to end in the "
            "middle. If it starts at the carrier, add --subcarrier-order fft; else confirm with "
            "--subcarrier-order ascending.",
            ModelWarning,
            stacklevel=2,
        )


def warn_of_unused(file: Path, variables: dict[str, Variable], used: list[str], mend: str) -> None:
    """Of variables that look like frequencies. `mend` may hold {name}."""
    for name, variable in variables.items():
        is_alike = re.search(r"freq(?!.*offset)|subcarrier|^f(_?[kmg]?hz)?$", name.lower())
        is_list = max(variable.shape, default=1) > 1 or name in VARIABLES
        if is_alike and is_list and "." not in name and name not in used:
            warnings.warn(
                f"{file} has a variable {name}, which is not used. {mend.format(name=name)}",
                stacklevel=2,
            )
