"""Published set-ups with movable antennas at both ends, as keywords of `flexlib.Scenario`."""

from typing import Any

Keywords = dict[str, Any]

HALF_SPACE: Keywords = {
    "angle_range_deg": [-90, 90],
    "elevation_range_deg": [-90, 90],
    "power_range": [1, 1],
}
FIVE_PATHS: Keywords = HALF_SPACE | {"path_variances": [4, 1, 1, 1, 1]}
THREE_BY_THREE: Keywords = HALF_SPACE | {"path_variances": [[2, 1, 1], [1, 2, 1], [1, 1, 2]]}


def both_ends(**end: Any) -> Keywords:
    """Return the keywords that give the receiver and the transmitter the same keys."""
    return end | {"transmit": end}


def squares(side: float, spacing: float, num_chains: int = 1) -> Keywords:
    """Return the keywords of a square grid at each end."""
    count = round(side / spacing) + 1
    return both_ends(grid=[count, count], spacing=spacing, num_chains=num_chains)


def _square_with_fine_edge() -> list[list[float]]:
    """Return 256 positions along the edge of a square of side 4, and a 0.25 grid within."""
    return [
        [column / 16, row / 16]
        for row in range(65)
        for column in range(65)
        if {row, column} & {0, 64} or row % 4 == column % 4 == 0
    ]


CAPACITY = FIVE_PATHS | squares(3, 0.125) | {"ports": "random", "num_blocks": 128}
FIVE_PATHS_RANDOM = FIVE_PATHS | squares(4, 0.25) | {"ports": "random", "num_blocks": 128}
THREE_BY_THREE_RANDOM = THREE_BY_THREE | squares(4, 0.25) | {"ports": "random", "num_blocks": 517}
STRCS = (
    THREE_BY_THREE
    | both_ends(positions=_square_with_fine_edge(), num_chains=1)
    | {"ports": "edges", "num_blocks": 517}
)
TENSOR = THREE_BY_THREE | squares(7.8, 0.2, num_chains=4) | {"ports": "corners"}
