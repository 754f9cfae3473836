"""Dynamical patterns of grains at random orientations, sharing no code with the analysis.

An orientation takes vectors from the crystal's Cartesian axes to scan axes. The beam runs along +z.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import gemmi
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from scipy.special import erfc

VOLTAGE_KV = 200
WAVE_NUMBER = np.sqrt(VOLTAGE_KV * 1e3 * (1 + 0.97848e-3 * VOLTAGE_KV)) / 12.2643
SHAPE = (140, 152)
FCC = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
HCP = [(1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)]


def hexagonal(a, c):
    return np.array([[a, 0, 0], [-a / 2, a * 3**0.5 / 2, 0], [0, 0, c]])


# Rows a, b and c in Å, and the sites of each element.
CRYSTALS = {
    "Cu": (3.615 * np.eye(3), {"Cu": FCC}),
    "Al": (4.05 * np.eye(3), {"Al": FCC}),
    "austenite": (3.59 * np.eye(3), {"Fe": FCC}),
    "ferrite": (2.866 * np.eye(3), {"Fe": [(0, 0, 0), (0.5, 0.5, 0.5)]}),
    "Si": (5.431 * np.eye(3), {"Si": np.r_[FCC, FCC + 0.25]}),
    "SrTiO3": (3.905 * np.eye(3), {"Sr": FCC[:1], "Ti": FCC[:1] + 0.5, "O": FCC[1:]}),
    "Ti": (hexagonal(2.951, 4.684), {"Ti": HCP}),
    "Mg": (hexagonal(3.209, 5.211), {"Mg": HCP}),
}


@cache
def _potential(name, q_max=1.5):
    cell, atoms = CRYSTALS[name]
    n = int(2 * q_max * np.linalg.norm(cell, axis=1).max()) + 1
    hkl = np.indices([2 * n + 1] * 3).reshape(3, -1).T - n
    g = hkl @ np.linalg.inv(cell).T
    s2, u = (g**2).sum(axis=1) / 4, 0
    for element, sites in atoms.items():
        table = gemmi.Element(element).c4322
        factor = np.exp(-np.outer(s2, table.b)) @ table.a * np.exp(-0.45 * s2)
        u = u + factor * np.exp(2j * np.pi * hkl @ np.transpose(sites)).sum(axis=1)
    u *= (1 + VOLTAGE_KV / 511) / (np.pi * abs(np.linalg.det(cell)))
    # A reflection that a glide plane forbids is still a beam.
    sites = np.concatenate([np.array(own, float) for own in atoms.values()])
    shifts = [t for t in sites - sites[0] if all(_maps(own, t) for own in atoms.values())]
    kept = (s2 < q_max**2 / 4) & (abs(np.exp(2j * np.pi * hkl @ np.transpose(shifts)).sum(1)) > 0.1)
    return hkl[kept], g[kept], u.reshape([2 * n + 1] * 3), n


def _maps(sites, shift):
    apart = (np.array(sites)[:, None] + shift - sites + 0.5) % 1 - 0.5
    return (abs(apart).max(axis=2) < 1e-6).any(axis=1).all()


def beams(name, orientation, thickness, cone, s_max=0.05):
    """Places (n, 2) in Å⁻¹ and shares of the beam (thicknesses, n), round a cone of radians."""
    hkl, g, u, n = _potential(name)
    g = g @ orientation.T
    error = -g[:, 2] - (g**2).sum(axis=1) / (2 * WAVE_NUMBER)
    near = abs(error) < s_max
    g, hkl, error = g[near], hkl[near], error[near]
    coupling = u[tuple(np.moveaxis(hkl[:, None] - hkl + n, 2, 0))] * (1 - np.eye(len(g)))
    around = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    errors = error - cone * np.column_stack([np.cos(around), np.sin(around)]) @ g[:, :2].T
    values, waves = np.linalg.eigh(coupling / (2 * WAVE_NUMBER) + errors[:, None] * np.eye(len(g)))
    start = waves[:, np.flatnonzero(~hkl.any(axis=1))[0]].conj()
    phases = np.exp(2j * np.pi * np.multiply.outer(np.atleast_1d(thickness), values))
    return g[:, :2], (abs(np.einsum("tgj,ztj->ztg", waves, phases * start)) ** 2).mean(axis=1)


@dataclass(frozen=True)
class Camera:
    """`pixel` is in Å⁻¹, `radius` in pixels and `precession` in radians."""

    pixel: float = 0.018
    radius: float = 2.5
    precession: float = 0.0
    dose: float = 3e5
    s_max: float = 0.05

    @classmethod
    def at_random(cls, rng):
        dose = np.exp(rng.uniform(np.log(5e4), np.log(1e6)))
        precession, s_max = rng.choice([0, 0.012]), rng.choice([0.05, 0.09])
        return cls(rng.uniform(0.016, 0.021), rng.uniform(1.5, 4), precession, dose, s_max)

    def spots(self, name, orientation, thickness):
        """Places in pixels about the origin, and electrons (thicknesses, n)."""
        cone = self.precession or 0.7 * self.radius * self.pixel / WAVE_NUMBER
        places, shares = beams(name, orientation, thickness, cone, self.s_max)
        return places / self.pixel, 0.7 * self.dose * shares

    def haze(self, distance):
        return self.dose * (0.12 / (np.pi * 25**2 * (1 + (distance / 25) ** 2) ** 2) + 1e-6)

    def detect(self, places, electrons, rng, strays=0.3):
        """Rows of x, y and intensity as a disk finder would give them, strongest first."""
        stray = rng.uniform(-0.5, 0.5, (rng.poisson(strays), 2)) * SHAPE
        places = np.concatenate([places, stray])
        floor = np.sqrt(self.haze(np.hypot(*places.T)) * np.pi * (self.radius + 1) ** 2 + 3)
        electrons = np.append(electrons, 7 * floor[len(electrons) :])
        noise = np.sqrt(electrons + floor**2)
        found = electrons + rng.normal(0, noise)
        scatter = np.hypot(0.05, 0.8 * self.radius * noise / np.maximum(found, 1))
        rows = np.column_stack([rng.normal(places, scatter[:, None]), found])
        rows = rows[(found > 6 * floor) & (abs(places) < np.divide(SHAPE, 2) - 2).all(axis=1)]
        return rows[np.argsort(-rows[:, 2])]

    def frame(self, places, electrons, origin, rng):
        """Counts, with a plasmon blur round each disk and a thermal haze."""
        x, y = np.indices(SHAPE) - np.reshape(origin, (2, 1, 1))
        light = np.zeros(SHAPE)
        for (cx, cy), count in zip(places, electrons, strict=True):
            box = tuple(
                slice(max(int(c + o - self.radius - 4), 0), max(int(c + o + self.radius + 5), 0))
                for c, o in zip((cx, cy), origin, strict=True)
            )
            edge = erfc((np.hypot(x[box] - cx, y[box] - cy) - self.radius) / 0.8) / 2
            light[box] += count * edge / (np.pi * self.radius**2)
        light += 0.25 * gaussian_filter(light, 3) + self.haze(np.hypot(x, y))
        return rng.poisson(light).astype(np.uint32)


def random_disks(names, count, camera, rng, layers=1):
    """Each pattern's disks, then the phases (count, layers) and orientations of its grains."""
    phases = rng.integers(len(names), size=(count, layers))
    turns = Rotation.random(count * layers, rng).as_matrix().reshape(count, layers, 3, 3)
    disks = []
    for own_phases, own_turns in zip(phases, turns, strict=True):
        grains = [
            camera.spots(names[phase], turn, rng.uniform(150, 700) / layers)
            for phase, turn in zip(own_phases, own_turns, strict=True)
        ]
        places, electrons = (np.concatenate([g[0] for g in grains]), [g[1][0] for g in grains])
        rows = camera.detect(places, np.concatenate(electrons) / layers, rng)
        # Disks that overlap are found as one.
        apart = np.linalg.norm(rows[:, None, :2] - rows[:, :2], axis=2)
        disks.append(rows[~np.tril(apart < 1.4 * camera.radius, -1).any(axis=1)])
    return disks, phases, turns


@cache
def rotations_of(name):
    if name in ("Ti", "Mg"):
        about_c = Rotation.from_euler("z", np.arange(6)[:, None] * 60, degrees=True).as_matrix()
        return np.concatenate([about_c, about_c @ np.diag([1, -1, -1])])
    signs = itertools.product((1, -1), repeat=3)
    turns = [p * np.array(s) for s in signs for p in itertools.permutations(np.eye(3))]
    return np.array([turn for turn in turns if np.linalg.det(turn) > 0])


def errors_deg(found, true, rotations, half_turn=True):
    """Misorientations, by default with a half turn about the beam aside. 180 where NaN."""
    both = [found, np.diag([-1, -1, 1]) @ found] if half_turn else [found]
    traces = np.einsum("h...ji,...jk,sik->hs...", both, true, rotations).max(axis=(0, 1))
    return np.nan_to_num(np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1))), nan=180)


def beam_errors_deg(found, true, rotations):
    """Angles between beam directions (..., 3) in the crystal, as an IPF map tells them apart."""
    cosines = abs(np.einsum("...i,sij,...j->s...", found, rotations, true)).max(axis=0)
    return np.nan_to_num(np.degrees(np.arccos(np.minimum(cosines, 1))), nan=180)


def from_euler(euler):
    """Orientations (..., 3, 3) from Bunge angles (3, ...), by the textbook's matrix."""
    (c1, c, c2), (s1, s, s2) = np.cos(euler), np.sin(euler)
    to_crystal = [
        [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s],
        [-c1 * s2 - s1 * c2 * c, -s1 * s2 + c1 * c2 * c, c2 * s],
        [s1 * s, -c1 * s, c],
    ]
    return np.moveaxis(np.array(to_crystal, float), (0, 1), (-1, -2))


def as_disks(patterns, radius):
    """Rows from `Camera.detect` as the analysis takes them, and the pixels that it can see."""
    from stream4d.analysis.orientation.disks import diffracted_disks, visible_pixels
    from stream4d.model.batch import Points
    from stream4d.model.data import PEAK_DTYPE

    origin = np.divide(SHAPE, 2)
    rows = (np.concatenate(patterns) + np.append(origin, 0)).astype(np.float32)
    peaks = Points(rows.view(PEAK_DTYPE).ravel(), np.array([len(own) for own in patterns]))
    disks = diffracted_disks(peaks, np.tile(origin, (len(patterns), 1)), radius)
    return disks, visible_pixels(np.zeros(SHAPE, bool), origin, radius)
