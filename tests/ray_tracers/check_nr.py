"""Compare `data-aided` with Sionna's estimators in Sionna's 5G NR uplink: `make test-nr`.

It runs in a Python that has Sionna PHY, with the repository and its examples on the path.
"""

import argparse
import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
import torch
from nr_uplink import DataAidedEstimator
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.nr import (
    PUSCHConfig,
    PUSCHLMMSEChannelEstimator,
    PUSCHLSChannelEstimator,
    PUSCHReceiver,
    PUSCHTransmitter,
)

import flexlib

CARRIER = 3.5e9
DELAY_SPREAD = 100e-9
NUM_ANTENNAS = 8
NUM_RESOURCE_BLOCKS = 4
NUM_COVARIANCE_DRAWS = 1000
# An entry of the MCS table 2 for each modulation, and the SNRs in dB for one user and for two.
# They lie where perfect knowledge begins to decode, since only there do block errors differ.
MODULATIONS = {
    "qpsk": (3, [-8, -8]),
    "16qam": (8, [-2, 1]),
    "64qam": (15, [5, 8]),
    "256qam": (23, [12, 15]),
}
TOLD = {
    "LS": "the pilots and the noise variance; it interpolates linearly",
    "LMMSE": "also the channel model's covariances over frequency, time and antennas",
    "flexlib": "the pilots, the modulation and the antennas' positions",
    "perfect": "the channel",
}


class Link(NamedTuple):
    """One row of the table. Two users share a CDM group, so only a cover code parts their DMRS."""

    speed: float
    dmrs_type: int
    num_users: int
    modulation: str

    @property
    def snr_db(self) -> float:
        return MODULATIONS[self.modulation][1][self.num_users - 1]


class Scores(NamedTuple):
    """Each estimator's results on a link, and flexlib's warnings."""

    nmse_db: dict[str, float]
    block_errors: dict[str, int]
    warnings: list[str]


def pusch_config(link: Link, user: int) -> PUSCHConfig:
    pusch = PUSCHConfig()
    pusch.carrier.subcarrier_spacing = 30
    pusch.carrier.n_size_grid = NUM_RESOURCE_BLOCKS
    pusch.n_rnti = user + 1
    pusch.dmrs.config_type = link.dmrs_type
    pusch.dmrs.additional_position = 1
    pusch.dmrs.dmrs_port_set = [user]
    pusch.tb.mcs_table = 2
    pusch.tb.mcs_index = MODULATIONS[link.modulation][0]
    return pusch


def channel_source(transmitter: PUSCHTransmitter, speed: float) -> GenerateOFDMChannel:
    """Return a source of one user's CDL-C channels, each of unit power."""
    handset = AntennaArray(1, 1, "single", "V", "omni", CARRIER)
    station = AntennaArray(1, NUM_ANTENNAS, "single", "V", "omni", CARRIER)
    model = CDL(
        "C", DELAY_SPREAD, CARRIER, handset, station, "uplink", min_speed=speed, max_speed=speed
    )
    return GenerateOFDMChannel(model, transmitter.resource_grid, normalize_channel=True)


def covariances(source: GenerateOFDMChannel) -> list[torch.Tensor]:
    """Measure the covariances over time, frequency and antennas, on draws of their own."""
    draws = torch.cat([source(50) for _ in range(NUM_COVARIANCE_DRAWS // 50)])[:, 0, :, 0, 0]
    matrices = []
    for axis in (2, 3, 1):
        rows = draws.movedim(axis, 0).flatten(1)
        matrices.append(rows @ rows.conj().T / rows.shape[1])
    return matrices


def score(link: Link, num_slots: int, known_covariances: dict[float, list[torch.Tensor]]) -> Scores:
    """Send the same slots through Sionna's receiver with each estimator."""
    users = [pusch_config(link, user) for user in range(link.num_users)]
    transmitter = PUSCHTransmitter(users)
    grid = transmitter.resource_grid
    source = channel_source(transmitter, link.speed)
    if link.speed not in known_covariances:
        known_covariances[link.speed] = covariances(source)

    config.seed = 1  # So that a row is the same whichever others run.
    noise = torch.tensor(10 ** (-link.snr_db / 10))
    sent, bits = transmitter(num_slots)
    channel = torch.cat([source(num_slots) for _ in users], dim=3)
    received = ApplyOFDMChannel()(sent, channel, noise)

    dmrs = users[0].dmrs
    pattern = (grid, dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data)
    estimators = {
        "LS": PUSCHLSChannelEstimator(*pattern, interpolation_type="lin"),
        "LMMSE": PUSCHLMMSEChannelEstimator(*pattern, *known_covariances[link.speed], "t-f-s"),
        "flexlib": DataAidedEstimator(
            grid, flexlib.LinearArray.uniform(NUM_ANTENNAS), link.modulation
        ),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimates = {name: estimator(received, noise) for name, estimator in estimators.items()}
    messages = [str(one.message) for one in caught if one.category is flexlib.ModelWarning]
    # The channels have unit power.
    nmse_db = {
        name: float(10 * torch.log10((found - channel).abs().square().mean()))
        for name, (found, _) in estimates.items()
    }

    estimates["perfect"] = (channel, torch.zeros(1))
    block_errors = {}
    for name, estimate in estimates.items():
        receiver = PUSCHReceiver(transmitter, channel_estimator=lambda *_, fixed=estimate: fixed)
        block_errors[name] = int((receiver(received, noise) != bits).any(dim=-1).sum())
    return Scores(nmse_db, block_errors, messages)


def shortfalls(results: dict[Link, Scores]) -> list[str]:
    """List where flexlib is behind.

    A row has too few blocks for a small difference to mean anything, so their errors are summed
    for each speed.
    """
    found = []
    for speed, rival in itertools.product({link.speed for link in results}, ("LS", "LMMSE")):
        rows = {link: scores for link, scores in results.items() if link.speed == speed}
        totals = {name: sum(scores.block_errors[name] for scores in rows.values()) for name in TOLD}
        if totals["flexlib"] > totals[rival]:
            found.append(f"flexlib has more block errors than {rival} at {speed:g} m/s.")
        for link, scores in rows.items():
            if not scores.nmse_db["flexlib"] <= scores.nmse_db[rival]:
                found.append(f"flexlib has a higher NMSE than {rival} on {link}.")
    return found


def print_row(settings: list[object], nmse: list[object], errors: list[object]) -> None:
    groups = ("".join(f"{cell!s:>8}" for cell in cells) for cells in (settings, nmse, errors))
    print(" |".join(groups), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speeds", type=float, nargs="+", default=[0], help="in m/s")
    parser.add_argument("--slots", type=int, default=16, help="for each row")
    options = parser.parse_args()
    config.seed = 0

    for name, told in TOLD.items():
        print(f"{name} is told {told}.")
    print(f"\n{'':40} |{'NMSE in dB':>24} |{f'Wrong blocks, of {options.slots} a user':>32}")
    print_row(["m/s", "DMRS", "users", "symbols", "SNR dB"], list(TOLD)[:3], list(TOLD))
    results: dict[Link, Scores] = {}
    known_covariances: dict[float, list[torch.Tensor]] = {}
    for settings in itertools.product(options.speeds, (1, 2), (1, 2), MODULATIONS):
        link = Link(*settings)
        results[link] = scores = score(link, options.slots, known_covariances)
        nmse = [f"{value:.1f}" for value in scores.nmse_db.values()]
        print_row(
            [f"{link.speed:g}", *link[1:], link.snr_db], nmse, list(scores.block_errors.values())
        )
        for message in scores.warnings:
            print(f"    flexlib warns: {message}")
    totals = np.sum([list(scores.block_errors.values()) for scores in results.values()], axis=0)
    print_row(["", "", "", "", "all"], ["", "", ""], list(totals))
    if found := shortfalls(results):
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
