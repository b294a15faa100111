"""The true channel over frequency."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.subcarriers import delay_waves


@dataclass(frozen=True, eq=False)
class TrueResponse:
    """The `values` (..., K, N, U) at the subcarriers' `frequencies`.

    The `taps` (..., U, L, N) at the delays `seconds` (..., U, L) give it at any other. Channels
    that are given as matrices have none.
    """

    frequencies: np.ndarray
    values: np.ndarray
    taps: np.ndarray | None = None
    seconds: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = False  # `at` hands it out.

    @classmethod
    def of_taps(
        cls, frequencies: np.ndarray, taps: np.ndarray, seconds: np.ndarray
    ) -> "TrueResponse":
        return cls(frequencies, _summed(frequencies, taps, seconds), taps, seconds)

    def __getitem__(self, trials: int | slice) -> "TrueResponse":
        if self.taps is None or self.seconds is None:
            return TrueResponse(self.frequencies, self.values[trials])
        return TrueResponse(
            self.frequencies, self.values[trials], self.taps[trials], self.seconds[trials]
        )

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        if np.array_equal(frequencies, self.frequencies):
            return self.values
        if self.taps is not None and self.seconds is not None:
            return _summed(frequencies, self.taps, self.seconds)
        first, second, last = self.frequencies[[0, 1, -1]]
        places = (frequencies - first) / (second - first)
        nearest = places.round().clip(0, len(self.frequencies) - 1)
        if (missing := frequencies[np.abs(places - nearest) > 1e-6]).size:
            raise ValueError(
                f"this channel is given only at its subcarriers, every {second - first:g} Hz from "
                f"{first:g} to {last:g} Hz, and not at {missing[0]:g} Hz. Ask for some of "
                "simulation.frequencies."
            )
        return self.values[..., nearest.astype(int), :, :]


def _summed(frequencies: np.ndarray, taps: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    *trials, num_users, _, num_ports = taps.shape
    values = np.empty((*trials, len(frequencies), num_ports, num_users), dtype=complex)
    for *trial, user in np.ndindex(*trials, num_users):
        own = (*trial, user)
        values[tuple(trial)][..., user] = delay_waves(frequencies, seconds[own]) @ taps[own]
    return values
