"""A small specimen, and a camera that scans it again and again."""

import numpy as np

SCAN, FRAME = (16, 20), (24, 28)
POSITIONS = SCAN[0] * SCAN[1]


def specimen(*, shift=(0, 0), width=1.5, origin=(11, 15), dose=1.0, seed=0):
    """Particles that scatter from a disk of radius 4 into the rest of the frame."""
    x, y = np.indices(SCAN)
    centres = np.random.default_rng(5).uniform(-4, 24, (24, 2)) + shift
    mass = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * width**2)) for a, b in centres)
    qx, qy = np.indices(FRAME)
    disk = np.clip(4.5 - np.hypot(qx - origin[0], qy - origin[1]), 0, 1)
    mean = 200 * disk + (0.3 + 4 * mass / width**2)[..., None, None] * (1 - disk)
    return np.random.default_rng(seed).poisson(dose * mean).astype(np.uint16)


class Series:
    """An endless series on a `WireCamera`."""

    def __init__(self, camera, scan_id, **more):
        self.camera, self.scan_id, self.sent = camera, scan_id, 0
        camera.start(scan_id, (*SCAN, *FRAME), **{"frame_count": 0, **more})

    def send(self, frames, batch=70):
        frames = frames.reshape(-1, *FRAME)
        for first in range(0, len(frames), batch):
            self.camera.frames(self.scan_id, self.sent + first, frames[first : first + batch])
        self.sent += len(frames)

    def end(self):
        self.camera.end(self.scan_id)
