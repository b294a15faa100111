"""The memory that simulated trials take, against the memory that this machine has."""

import os
from contextlib import suppress
from pathlib import Path

from flexlib.simulation.scenario import RAYS_AT_ONCE, Scenario
from flexlib.simulation.truth import sums_rays_by_rows
from flexlib.support.checks import format_bytes

_BYTES_PER_COMPLEX = 16
# A trial's random generator, and its smallest arrays.
_BYTES_PER_TRIAL = 1000
# A container's limit on memory, under versions 2 and 1 of Linux's control groups.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits_in_memory(scenario: Scenario, num_trials: int) -> None:
    """Refuse to draw more trials at once than this machine's memory holds."""
    available = machine_memory()
    trial_bytes = scenario.num_frames * peak_bytes_per_trial(scenario)
    if available is None or num_trials * trial_bytes <= available:
        return
    raise ValueError(
        f"{num_trials:,} trials at once would need {format_bytes(num_trials * trial_bytes)}, and "
        f"this machine has {format_bytes(available)}, enough for at most "
        f"{available // trial_bytes:,}. Lower num_trials, or use flexlib.evaluate, which runs any "
        "number of trials in batches."
    )


def machine_memory() -> int | None:
    """Return the bytes of memory of this machine or container, or None if it does not say."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _LIMIT_FILES:
        with suppress(ValueError, OSError):  # Without a limit, it is absent or says "max".
            limits.append(int(Path(file).read_text(encoding="ascii")))
    return min((limit for limit in limits if limit > 0), default=None)


def peak_bytes_per_trial(scenario: Scenario) -> int:
    """Return about how much memory each trial adds at the peak of the draw of one frame."""
    num_elements = (scenario.num_snapshots + scenario.num_pilots) * scenario.num_subcarriers
    # Each chain has a signal, its noise and their sum. Each user has symbols.
    arrays_per_chain = 3
    if scenario.is_wideband:  # The noise is copied to the grid, and the samples from it.
        arrays_per_chain += 1
    if scenario.block_gain_db or scenario.block_phase_deg or scenario.phase_noise_deg:
        arrays_per_chain += 1
    frame = (arrays_per_chain * scenario.num_chains + scenario.num_streams) * num_elements

    channel = scenario.num_ports * scenario.num_columns * (scenario.num_subcarriers + 1)
    num_rays = scenario.model.num_rays(scenario) if scenario.model.has_paths else 0
    # Each ray has a gain, a direction, a Doppler shift and a gain for each user.
    rays = num_rays * (3 + scenario.num_users)
    steering = 0
    if not sums_rays_by_rows(scenario, num_rays):
        steering = 2 * scenario.num_ports * min(num_rays, RAYS_AT_ONCE)
    taps = 0
    if scenario.is_wideband and scenario.model.has_paths:
        num_taps = scenario.model.num_taps(scenario)
        taps = num_taps * (num_rays + scenario.num_ports * scenario.num_users)
        steering = 2 * scenario.num_ports * min(num_rays // scenario.num_users, RAYS_AT_ONCE)
    # The steering vectors are freed before the frame is complete.
    values = max(frame, steering) + channel + rays + taps
    return _BYTES_PER_TRIAL + _BYTES_PER_COMPLEX * values
