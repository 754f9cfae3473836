"""Electron scattering factors of a compound, given by its atomic fractions."""

import numpy as np


def scattering_factors(fractions: dict[str, float], q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """⟨f²⟩ and ⟨f⟩² in Å², at q = 1/d in Å⁻¹ (up to 4), from gemmi's electron tables."""
    import gemmi

    tables = [gemmi.Element(element).c4322 for element in fractions]
    factors = np.array([np.exp(-np.outer(q**2 / 4, table.b)) @ table.a for table in tables])
    shares = np.array(list(fractions.values()))
    return shares @ factors**2, (shares @ factors) ** 2


def shortest_bond(fractions: dict[str, float]) -> float:
    """Å, from covalent radii: the largest common atom bonded to the smallest, hydrogen aside."""
    import gemmi

    common = [e for e, share in fractions.items() if share > 0.2 / len(fractions) and e != "H"]
    radii = [gemmi.Element(element).covalent_r for element in common or fractions]
    return float(min(radii) + max(radii))
