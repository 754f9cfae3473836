"""Radial profiles of glasses by the Debye sum over an atomic model."""

from dataclasses import dataclass

import gemmi
import numpy as np

FCC = np.array([[0, 0, 0], [0, 2, 2], [2, 0, 2], [2, 2, 0]]) / 4
DIAMOND = np.vstack([FCC, FCC + 0.25])
BRIDGES = np.vstack([FCC + 0.125 + half / 2 for half in FCC])


def electron_factor(element, q):
    """By the Mott–Bethe formula from the X-ray table, which is not the one that stream4d uses."""
    table, s2 = gemmi.Element(element).it92, np.maximum(q, 1e-3)[:, None] ** 2 / 4
    return 0.023934 * (-np.expm1(-s2 * table.b) / s2) @ table.a


@dataclass(frozen=True)
class Network:
    """A cubic crystal whose order fades with distance, so that only its first shells are left."""

    formula: str
    cell: float
    sites: dict
    first_shell: float

    @property
    def density(self):
        return sum(map(len, self.sites.values())) / self.cell**3

    def profile(self, q):
        """The intensity per atom."""
        shifts = np.mgrid[-5:6, -5:6, -5:6].reshape(3, 1, -1).T
        r = np.arange(0.005, 14, 0.01)
        waves = np.sinc(2 * np.outer(q, r)) * 0.01
        total = 0.0
        for first, own in self.sites.items():
            inner = electron_factor(first, q)
            for second, others in self.sites.items():
                d = self.cell * np.linalg.norm(others + shifts - own[0], axis=-1).ravel()
                d, atoms = np.unique(d[(d > 0) & (d < 18)].round(4), return_counts=True)
                sigma = np.minimum(0.06 + 0.17 * np.maximum(d - self.first_shell, 0), 1.0)
                shells = np.exp(-0.5 * ((r[:, None] - d) / sigma) ** 2) @ (atoms / sigma / 2.5066)
                excess = shells - 4 * np.pi * r**2 * len(others) / self.cell**3
                inner = inner + electron_factor(second, q) * (
                    waves @ (excess * np.exp(-((r / 7) ** 4)))
                )
            total = total + len(own) * electron_factor(first, q) * inner
        return np.maximum(total, 0) / sum(map(len, self.sites.values()))


SILICON = Network("Si", 5.431, {"Si": DIAMOND}, 2.352)
SILICA = Network("SiO2", 7.436, {"Si": DIAMOND, "O": BRIDGES}, 1.61)
CARBON = Network("C", 3.567, {"C": DIAMOND}, 1.545)
NICKEL = Network("Ni", 3.52, {"Ni": FCC}, 2.489)


def paracrystalline_silicon(q):
    """The intensity per atom where order reaches 16 Å, so that the first halo is sharp."""
    r, shifts = np.arange(0.005, 40, 0.01), np.mgrid[-7:8, -7:8, -7:8].reshape(3, 1, -1).T
    d = 5.431 * np.linalg.norm(DIAMOND + shifts, axis=-1).ravel()
    d, atoms = np.unique(d[(d > 0) & (d < 36)].round(4), return_counts=True)
    sigma = 0.07 + 0.1 * np.sqrt(d - 2.35)
    shells = np.exp(-0.5 * ((r[:, None] - d) / sigma) ** 2) @ (atoms / sigma / 2.5066)
    excess = (shells - 4 * np.pi * r**2 * 0.05) * np.exp(-((r / 16) ** 2))
    return electron_factor("Si", q) ** 2 * (1 + 0.01 * np.sinc(2 * np.outer(q, r)) @ excess).clip(0)
