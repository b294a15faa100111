"""A path's response at the ports, as a function of a few real parameters."""

import numpy as np


class Response:
    """Plane waves at `coordinates` (n, d). The parameters are the d direction cosines.

    Parameters come as (..., P, size) for P paths. An effect is a further parameter: a subclass
    extends `size`, `spans`, `__call__` and `rates`, and the fitter needs no change.
    """

    def __init__(self, coordinates: np.ndarray) -> None:
        self.coordinates = coordinates
        self.size = coordinates.shape[1]
        # The cycles of phase across the ports that one unit of each parameter makes.
        self.spans = np.ptp(coordinates, axis=0)

    def __len__(self) -> int:
        return len(self.coordinates)

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        """The responses (..., n, P)."""
        directions = parameters[..., : self.coordinates.shape[1]]
        return np.exp(2j * np.pi * self.coordinates @ directions.swapaxes(-1, -2))

    def rates(self, parameters: np.ndarray) -> np.ndarray:
        """The derivatives of the responses' logarithms, broadcastable to (..., n, P, size)."""
        return 2j * np.pi * self.coordinates[:, None]

    def field(self, parameters: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The sum (..., n) of paths that are padded with gains of 0."""
        total = np.zeros((*gains.shape[:-1], len(self)), dtype=complex)
        for path in np.flatnonzero(gains.reshape(-1, gains.shape[-1]).any(axis=0)):
            real = gains[..., path] != 0
            own = self(parameters[..., path, None, :][real])[..., 0]
            total[real] += own * gains[..., path, None][real]
        return total
