"""From expected electrons to the frames that a camera sends."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from stream4d_sim.detector import Detector
from stream4d_sim.kernels import draw_poisson, draw_splashes

HOT_VALUE = 65535
XRAY_HEIGHTS = (20.0, 60.0)
TRACK_LENGTHS, TRACK_HEIGHTS = (5, 30), (20.0, 200.0)
# Log-normal spread of the energy that one electron leaves.
SPLASH_SPREAD = 0.3
ARM_ANGLE = 1.1
_FIXED, _HITS, _NOISE, _TRACKS = range(4)


def beamstop_mask(frame_shape: tuple[int, int], centre: np.ndarray, radius: float) -> np.ndarray:
    """True under a round stop and the arm that holds it."""
    x, y = np.indices(frame_shape) - centre[:, None, None]
    along = x * np.cos(ARM_ANGLE) + y * np.sin(ARM_ANGLE)
    across = y * np.cos(ARM_ANGLE) - x * np.sin(ARM_ANGLE)
    return (np.hypot(x, y) < radius) | ((along > 0) & (np.abs(across) < 0.6 * radius))


def blank_mask(frame_shape: tuple[int, int], cross: int, border: int) -> np.ndarray:
    """True on a cross through the middle and on a border, of these widths."""
    rows, cols = (
        (np.minimum(line, size - 1 - line) < border) | (np.abs(line + 0.75 - size / 2) < cross / 2)
        for size, line in ((size, np.arange(size)) for size in frame_shape)
    )
    return np.asarray(rows[:, None] | cols)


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
        self.blank = blank_mask(frame_shape, detector.blank_cross, detector.blank_border)
        x, y = np.indices(frame_shape) - (np.array(frame_shape)[:, None, None] - 1) / 2
        self.aperture = np.hypot(x, y) > (detector.aperture or np.inf)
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
        if self.detector.aperture:
            expected *= ~self.aperture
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
        analogue = detector.splash, detector.xrays, detector.read_noise, detector.cosmic_rays
        if any(analogue) or detector.blur or detector.blur_tail:
            for frame, index in zip(signal, indices.tolist(), strict=True):
                self._add_analogue_noise(frame, index)
        if detector.gain != 1 or detector.gain_variation:
            signal *= self.response * np.float32(detector.gain)
        if self.dark.any():
            signal += self.dark
        if detector.saturation is not None:
            np.minimum(signal, detector.saturation, out=signal)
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
        if detector.blank_cross or detector.blank_border:
            out[:, self.blank] = 0

    def _add_analogue_noise(self, frame: np.ndarray, index: int) -> None:
        """Splashes, tracks, blur, X-rays and read noise, in electrons."""
        detector = self.detector
        if detector.splash:
            hits, heights = self.hits(frame, index)
            frame[:] = 0
            draw_splashes(frame, hits, heights, float(detector.splash))
        if detector.cosmic_rays:
            self._add_tracks(frame, index)
        if detector.blur or detector.blur_tail:
            tail = detector.blur_tail * gaussian_filter(frame, detector.blur_tail_width)
            frame[:] = (1 - detector.blur_tail) * gaussian_filter(frame, detector.blur) + tail
        rng = np.random.default_rng([self.seed, _NOISE, index])
        pixels = rng.integers(frame.size, size=rng.poisson(detector.xrays))
        frame.flat[pixels] += rng.uniform(*XRAY_HEIGHTS, len(pixels))
        if detector.read_noise:
            # Read noise is added after the gain, so it is divided by what will multiply it.
            noise = rng.standard_normal(frame.shape, np.float32)
            frame += noise * np.float32(detector.read_noise / detector.gain) / self.response

    def _add_tracks(self, frame: np.ndarray, index: int) -> None:
        rng = np.random.default_rng([self.seed, _TRACKS, index])
        for _ in range(rng.poisson(self.detector.cosmic_rays)):
            steps, angle = np.arange(rng.integers(*TRACK_LENGTHS)), rng.uniform(0, 2 * np.pi)
            track = rng.uniform(0, frame.shape) + np.outer(steps, [np.cos(angle), np.sin(angle)])
            rows, cols = track[((track >= 0) & (track < frame.shape)).all(axis=1)].astype(int).T
            frame[rows, cols] += rng.uniform(*TRACK_HEIGHTS, len(rows)).round()
