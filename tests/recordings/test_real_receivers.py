"""What a radio adds to its samples, and calibration."""

import numpy as np
import pytest
import scipy.signal
from signals import QPSK, ULA, gaussian, noisy_snapshots, steering

from flexlib import LinearArray, ModelWarning, estimate_doa, open_recording

ANGLES = [-31.0, 25.0]
RIGHT = pytest.approx(ANGLES, abs=0.3)
EIGHT = LinearArray.uniform(8)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.mark.parametrize("offset", [1.5 - 1j, 2048 + 2048j, [[2], [-1j], [1], [0]]])
def test_a_constant_is_named_and_the_flag_removes_it(rng, found, offset):
    y = noisy_snapshots(rng, ULA, ANGLES) + offset
    np.save("y.npy", y)
    assert "--remove-dc" in found("y.npy")[1]
    angles, remarks = found("y.npy --remove-dc")
    assert angles == RIGHT and "DC" not in remarks
    with pytest.warns(UserWarning) as caught:
        estimate_doa(y, ULA, 2)
    assert any("DC offset" in str(one.message) for one in caught)
    assert estimate_doa(open_recording("y.npy", remove_dc=True), ULA, 2).angles_deg == RIGHT


def test_a_dead_antenna_is_left_out(rng, found):
    np.save("y.npy", noisy_snapshots(rng, EIGHT, ANGLES) * (np.arange(8) != 2)[:, None])
    angles, remarks = found("y.npy")
    assert angles == RIGHT and "antenna" in remarks and "2, counting from 0" in remarks


def test_clipping_late_in_a_long_file_is_named(rng, found):
    y = noisy_snapshots(rng, ULA, ANGLES, length=60_000)
    y[1, 50_000:] = (9 * y[1, 50_000:]).view(float).clip(-4, 4).view(complex)
    np.save("y.npy", y)
    assert "1, counting from 0, clip" in found("y.npy")[1]


def test_a_burst_late_in_the_file_is_found(rng, found):
    y = 0.1 * gaussian(rng, 4, 100_000)
    y[:, -5000:] = noisy_snapshots(rng, ULA, ANGLES, length=5000)
    np.save("y.npy", y)
    angles, remarks = found("y.npy", "auto")
    assert angles == RIGHT and "warning" not in remarks


@pytest.mark.parametrize("oversampling", [1, 8])
@pytest.mark.parametrize("seed", range(3))
def test_the_count_survives_unequal_gains_and_filtered_noise(seed, oversampling):
    rng = np.random.default_rng(seed)
    y = noisy_snapshots(rng, EIGHT, ANGLES, length=1000, noise=0.3)
    y = scipy.signal.resample(y, 1000 * oversampling, axis=1)
    y *= 10 ** (0.5 * rng.standard_normal((8, 1)) / 20)
    assert estimate_doa(y, EIGHT, "auto").angles_deg == RIGHT


@pytest.mark.filterwarnings("ignore:.*far weaker")
def test_a_batch_warns_once_of_coherent_sources_and_the_advice_works(rng):
    y = noisy_snapshots(rng, EIGHT, ANGLES, trials=(5,))
    y[:3] = steering(EIGHT, ANGLES).sum(axis=1)[:, None] * rng.choice(QPSK, (3, 1, 500))
    y[:3] += 0.1 * gaussian(rng, 3, 8, 500)
    with pytest.warns(UserWarning) as caught:
        estimate_doa(y, EIGHT, 2)
    (message,) = [str(one.message) for one in caught if "independent" in str(one.message)]
    assert "3 of 5" in message and "smoothed-music" in message
    assert estimate_doa(y, EIGHT, 2, "smoothed-music").angles_deg[0] == RIGHT


def test_python_checks_for_real_samples_too(rng):
    y = noisy_snapshots(rng, ULA, [25]).real
    with pytest.warns(ModelWarning, match="mirror"):
        estimate_doa(y, ULA, 2)
    np.save("y.npy", y)
    with pytest.raises(ValueError, match="mirror"):
        open_recording("y.npy")


@pytest.mark.parametrize(
    ("angle", "flags", "output"),
    [
        (17, "--angle 17", "g.npy"),
        (0, "--reference", "g.csv"),
        (-40, "--angle -40", "g.mat"),
    ],
)
def test_calibration_finds_a_later_source_within_a_tenth_of_a_degree(
    rng, run, found, angle, flags, output
):
    gains = 10 ** (rng.standard_normal((4, 1)) / 20) * np.exp(2j * np.pi * rng.random((4, 1)))
    np.save("known.npy", gains * noisy_snapshots(rng, ULA, [angle], length=2000))
    np.save("later.npy", gains * noisy_snapshots(rng, ULA, [33], length=2000))
    assert "flexlib calibrate" in found("later.npy", 1)[1]
    run(f"calibrate known.npy {flags} --output {output}")
    angles, remarks = found(f"later.npy --calibration {output}", 1)
    assert angles == pytest.approx([33], abs=0.1) and "warning" not in remarks


def test_calibration_on_two_sources_warns(rng, run):
    np.save("y.npy", noisy_snapshots(rng, ULA, ANGLES))
    assert "single" in run("calibrate y.npy --angle 25").err
