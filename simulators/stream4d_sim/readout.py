"""From expected electrons to the frames that a camera sends."""

from typing import Any

import numpy as np

from stream4d_sim.detector import Detector
from stream4d_sim.kernels import draw_poisson, draw_splashes

HOT_VALUE = 65535
XRAY_HEIGHTS = (20.0, 60.0)
# Log-normal spread of the energy that one electron leaves.
SPLASH_SPREAD = 0.3
ARM_ANGLE = 1.1
_FIXED, _HITS, _NOISE = range(3)


def beamstop_mask(frame_shape: tuple[int, int], centre: np.ndarray, radius: float) -> np.ndarray:
    """True under a round stop and the arm that holds it."""
    x, y = np.indices(frame_shape) - centre[:, None, None]
    along = x * np.cos(ARM_ANGLE) + y * np.sin(ARM_ANGLE)
    across = y * np.cos(ARM_ANGLE) - x * np.sin(ARM_ANGLE)
    return (np.hypot(x, y) < radius) | ((along > 0) & (np.abs(across) < 0.6 * radius))


class Readout:
    """One camera: its fixed patterns, and noise that depends only on a frame's index."""

    def __init__(
        self, detector: Detector, frame_shape: tuple[int, int], beam: np.ndarray, seed: int
    ) -> None:
        self.detector, self.seed = detector, seed
        self.dtype: np.dtype[Any] = np.dtype(detector.dtype).newbyteorder("=")
        rng = np.random.default_rng([seed, _FIXED])
        self._key = rng.integers(2**64, dtype=np.uint64)
        self.beamstop = beamstop_mask(frame_shape, beam, detector.beamstop)
        response = np.exp(detector.gain_variation * rng.standard_normal(frame_shape))
        self.response = (response / response.mean()).astype(np.float32)
        self.dark = (
            detector.dark
            + detector.dark_variation * rng.standard_normal(frame_shape)
            + detector.streaks[0] * rng.standard_normal((frame_shape[0], 1))
            + detector.streaks[1] * rng.standard_normal(frame_shape[1])
        ).astype(np.float32)
        self.hot = np.zeros(frame_shape, bool)
        count = min(detector.hot_pixels, self.hot.size)
        self.hot.flat[rng.choice(self.hot.size, count, replace=False)] = True

    def arrivals(self, expected: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Turn float32 expected electrons, in place, into those that reach each pixel."""
        if self.detector.beamstop:
            expected *= ~self.beamstop
        if self.detector.shot_noise:
            draw_poisson(expected.reshape(len(expected), -1), self._key, indices)
        return expected

    def hits(self, arrivals: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
        """(n, 2) coordinates of one frame's electrons, and their relative heights."""
        rng = np.random.default_rng([self.seed, _HITS, index])
        pixels = np.repeat(np.argwhere(arrivals), arrivals[arrivals != 0].astype(int), axis=0)
        heights = rng.lognormal(-(SPLASH_SPREAD**2) / 2, SPLASH_SPREAD, len(pixels))
        return pixels + rng.uniform(-0.5, 0.5, pixels.shape), heights

    def digitise(self, arrivals: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
        """Write the camera's frames to `out`, using `arrivals` as scratch space."""
        detector, signal = self.detector, arrivals
        if detector.splash or detector.xrays or detector.read_noise:
            for frame, index in zip(signal, indices.tolist(), strict=True):
                self._add_analogue_noise(frame, index)
        if detector.gain != 1 or detector.gain_variation:
            signal *= self.response * np.float32(detector.gain)
        if self.dark.any():
            signal += self.dark
        largest = float(np.finfo(self.dtype).max) if self.dtype.kind == "f" else None
        if largest is None:
            limits = np.iinfo(self.dtype)
            # Wide integers' largest value rounds upwards in float32, and would wrap.
            largest = limits.max if limits.bits <= 16 else limits.max * (1 - 2**-23)
            np.clip(np.rint(signal, out=signal), limits.min, largest, out=signal)
        elif self.dtype.itemsize < 4:
            np.clip(signal, -largest, largest, out=signal)
        out[:] = signal
        if detector.hot_pixels:
            out[:, self.hot] = min(HOT_VALUE, largest)

    def _add_analogue_noise(self, frame: np.ndarray, index: int) -> None:
        """Splashes, X-rays and read noise, in electrons."""
        detector = self.detector
        if detector.splash:
            hits, heights = self.hits(frame, index)
            frame[:] = 0
            draw_splashes(frame, hits, heights, float(detector.splash))
        rng = np.random.default_rng([self.seed, _NOISE, index])
        pixels = rng.integers(frame.size, size=rng.poisson(detector.xrays))
        frame.flat[pixels] += rng.uniform(*XRAY_HEIGHTS, len(pixels))
        if detector.read_noise:
            # Read noise is added after the gain, so it is divided by what will multiply it.
            noise = rng.standard_normal(frame.shape, np.float32)
            frame += noise * np.float32(detector.read_noise / detector.gain) / self.response
