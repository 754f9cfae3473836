"""Frames of glasses with a known strain, from a model that is not the simulators'."""

import numpy as np

FRAME_SHAPE = (96, 110)
ORIGIN = (46.3, 56.6)


def gaussian_halo(radius=28.0, sigma=3.0):
    return lambda r: np.exp(-0.5 * ((r - radius) / sigma) ** 2)


def lorentzian_halo(radius=28.0, half_width=3.0):
    return lambda r: 1 / (1 + ((r - radius) / half_width) ** 2)


def halo_frames(
    scan_shape,
    halo=None,
    *,
    strain=(0.0, 0.0, 0.0),
    amount=1.0,
    background=0.3,
    background_moves=False,
    dose=3e6,
    origin=ORIGIN,
    beam_radius=4.0,
    frame_shape=FRAME_SHAPE,
    seed=0,
):
    """Half of the dose is in the direct beam. `dose=None` gives frames without noise.

    `strain` (exx, eyy, exy), `amount` and `background` are numbers or maps. The last two are the
    heights of the halo and of an exponential background at a radius of 28 pixels.
    """
    halo = halo or gaussian_halo()
    exx, eyy, exy, amount, background, x0, y0 = (
        np.broadcast_to(value, scan_shape)[..., None, None].astype(np.float32)
        for value in (*strain, amount, background, *origin)
    )
    x, y = np.indices(frame_shape, np.float32)
    x, y = x - x0, y - y0
    radius = np.hypot(x, y)
    # A stretch in real space shrinks the ring: what is seen at q was at Fq before.
    unstrained = np.hypot((1 + exx) * x + exy * y, exy * x + (1 + eyy) * y)
    diffuse = np.exp((28 - (unstrained if background_moves else radius)) / 18)
    scattered = amount * halo(unstrained) + background * diffuse
    beam = np.clip(beam_radius + 0.5 - radius, 0, 1) / (np.pi * beam_radius**2)
    frames = (scattered / (halo(radius[0, 0]).sum() + 0.3 * diffuse[0, 0].sum()) + beam) / 2
    if dose is None:
        return (frames * 1e6).astype(np.float32)
    return np.random.default_rng(seed).poisson(frames * dose).astype(np.uint32)


def add_disks(frames, where, vectors, height, radius=4.0, origin=ORIGIN, seed=0):
    """Add Bragg disks at complex `vectors`, with `height` electrons per pixel, in place."""
    x, y = np.indices(frames.shape[2:])
    offsets = x - origin[0] + 1j * (y - origin[1])
    image = sum(np.clip(radius + 0.5 - np.abs(offsets - v), 0, 1) for v in vectors) * height
    shape = frames[where].shape
    frames[where] += np.random.default_rng(seed).poisson(image, shape).astype(frames.dtype)


def hexagon(radius, turn_deg=0.0):
    return radius * np.exp(1j * np.radians(turn_deg + 60 * np.arange(6)))


def speckled_frames(count, halo, *, probe_radius=4.0, dose=1e6, seed=0):
    """Coherent patterns of a thin glass: random phases, blurred by the probe, in Friedel pairs."""
    rng = np.random.default_rng(seed)
    q = np.fft.fftfreq(96, 1 / 96)
    radius = np.hypot(q[:, None], q)
    aperture = np.clip(probe_radius + 0.5 - radius, 0, 1) ** 0.5
    atoms = np.fft.fft2(rng.normal(size=(count, 96, 96))) * np.sqrt(halo(radius) + 0.02)
    phase = np.fft.ifft2(atoms).real
    wave = np.fft.fft2(np.fft.ifft2(aperture) * (1 + 0.7j * phase / phase.std()))
    intensity = np.fft.fftshift(np.abs(wave) ** 2, axes=(1, 2))
    return rng.poisson(intensity * dose / intensity[0].sum()).astype(np.uint32)
