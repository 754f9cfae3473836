"""What the tests of defocused scans share."""

import numpy as np
from scipy import ndimage

CRYO_OPTICS = {"beam.voltage_kv": 300, "beam.semiangle_mrad": 1.03, "scan.step": 31.25}


def cryo_frames(data):
    with np.load(data / "recorded_scans" / "cryo_particles.npz") as stored:
        return stored["frames"]


def true_phase(truth, shape):
    """The `defocused` specimen's phase, less its mean, on a grid of this shape over the scan."""
    fine = truth["phase_fine"]
    places = np.indices(shape) * np.divide(fine.shape, shape)[:, None, None]
    phase = ndimage.map_coordinates(fine, places, mode="nearest")
    return phase - phase.mean()


def ring_mean(scan, stage, low, high):
    """The stage's Fourier ring correlation between two frequencies in Å⁻¹."""
    q = scan[f"{stage}_frc_q"]
    return scan[f"{stage}_frc"][(q > low) & (q < high)].mean()
