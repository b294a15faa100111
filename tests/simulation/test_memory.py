import tracemalloc

import pytest

from flexlib import Scenario, simulate
from flexlib.simulation import memory

SHORT = {"num_snapshots": 40, "num_blocks": 2}


def test_too_many_trials_are_refused_at_once_with_their_size():
    with pytest.raises(ValueError, match=r"need [\d,.]+ GB.*machine has.*flexlib\.evaluate"):
        simulate(Scenario(), 10, num_trials=10**12)


def test_the_limit_is_the_machines_or_the_containers(tmp_path, monkeypatch):
    limit = tmp_path / "memory.max"
    monkeypatch.setattr(memory, "_LIMIT_FILES", [limit])
    limit.write_text("max\n")
    assert len(simulate(Scenario(), 10, num_trials=30).channel) == 30
    limit.write_text("10000000\n")
    assert len(simulate(Scenario(), 10, num_trials=20).channel) == 20
    with pytest.raises(ValueError, match=r"need 14 MB.*has 10 MB, enough for at most 21\."):
        simulate(Scenario(), 10, num_trials=30)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        SHORT,
        {"num_blocks": 10, "phase_noise_deg": 0.1, "frequency_offset": 1e-3, "adc_bits": 4},
        {"num_ports": 1000, "paths_per_user": 10, **SHORT},
        {"channel": "jakes", "grid": [8, 8], **SHORT},
        {"channel": "clustered", "position_error": 0.01, **SHORT},
        {"channel": "cdl", "num_subcarriers": 64, "delay_spread": 1e-7, "num_blocks": 4},
        {"channel": "jakes", "num_subcarriers": 64, "delay_spread": 1e-7},
    ],
)
def test_the_predicted_memory_is_near_the_peak_of_a_draw(keys):
    scenario = Scenario(**keys)

    def peak(num_trials):
        tracemalloc.start()
        try:
            simulate(scenario, 10, num_trials=num_trials)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # Fills the caches.
    per_trial = (peak(40) - peak(20)) / 20
    assert memory.peak_bytes_per_trial(scenario) / per_trial == pytest.approx(1, abs=0.3)
