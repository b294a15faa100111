"""Decode 5G NR uplink slots in Sionna PHY 2.2, with flexlib as the receiver's channel estimator."""

import numpy as np
import torch  # type: ignore[import-not-found]
from sionna.phy import config  # type: ignore[import-not-found]
from sionna.phy.channel import OFDMChannel  # type: ignore[import-not-found]
from sionna.phy.channel.tr38901 import CDL, AntennaArray  # type: ignore[import-not-found]
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter  # type: ignore[import-not-found]
from sionna.phy.ofdm import ResourceGrid  # type: ignore[import-not-found]

import flexlib


class DataAidedEstimator:
    """A channel estimator for `PUSCHReceiver`, for one receiver and users with one antenna each."""

    def __init__(self, grid: ResourceGrid, array: flexlib.LinearArray, modulation: str) -> None:
        self.array = array
        self.modulation = modulation
        self.frequencies = grid.subcarrier_spacing * (np.arange(grid.fft_size) - grid.fft_size // 2)
        self.times = np.arange(grid.num_ofdm_symbols) - (grid.num_ofdm_symbols - 1) / 2
        is_reserved = grid.pilot_pattern.mask[:, 0].numpy().astype(bool)
        self.pilots = np.full(is_reserved.shape, np.nan, dtype=complex)
        self.pilots[is_reserved] = grid.pilot_pattern.pilots.numpy().ravel()

    def __call__(self, received: torch.Tensor, _noise: object) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the channel on every element, and its error variance. flexlib finds the noise."""
        block = flexlib.Block.from_grid(
            ports=range(len(self.array)),
            received=received[:, 0].numpy(),
            pilots=self.pilots,
            frequencies=self.frequencies,
            times=self.times,
        )
        csi = flexlib.estimate_channel(block, self.array, "data-aided", modulation=self.modulation)
        channel = csi.at(self.frequencies, times=self.times)
        variances = csi.variances_at(self.frequencies, times=self.times)
        return for_sionna(channel, received.dtype), for_sionna(variances, received.real.dtype)


def for_sionna(values: np.ndarray, dtype: torch.dtype) -> torch.Tensor:
    """Arrange `values` as slot, receiver, antenna, user, stream, symbol and subcarrier."""
    return torch.tensor(np.einsum("bsknu->bnusk", values)[:, None, :, :, None], dtype=dtype)


def main() -> None:
    config.seed = 0
    num_antennas = 8
    carrier = 3.5e9
    noise_variance = 1.0

    pusch = PUSCHConfig()
    pusch.carrier.subcarrier_spacing = 30
    pusch.tb.mcs_index = 14  # 16-QAM
    transmitter = PUSCHTransmitter(pusch)
    grid = transmitter.resource_grid

    handset = AntennaArray(1, 1, "single", "V", "omni", carrier)
    station = AntennaArray(1, num_antennas, "single", "V", "omni", carrier)
    model = CDL("C", 100e-9, carrier, handset, station, "uplink")
    sent, bits = transmitter(16)
    received = OFDMChannel(model, grid, normalize_channel=True)(sent, noise_variance)

    ours = DataAidedEstimator(grid, flexlib.LinearArray.uniform(num_antennas), "16qam")
    for name, estimator in {"Sionna's least squares": None, "flexlib": ours}.items():
        decoded = PUSCHReceiver(transmitter, channel_estimator=estimator)(received, noise_variance)
        num_wrong = int((decoded != bits).any(dim=-1).sum())
        print(f"{name}: {num_wrong} of {len(bits)} transport blocks are wrong")


if __name__ == "__main__":
    main()
