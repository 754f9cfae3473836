"""A crystal structure, and the built-in ones."""

from dataclasses import dataclass
from typing import NamedTuple

from stream4d.model.standards import STANDARDS

Position = tuple[float, float, float]


class Atom(NamedTuple):
    """`position` is in fractions of the cell's edges."""

    element: str
    position: Position
    occupancy: float = 1.0


@dataclass(frozen=True)
class Crystal:
    """`cell` is a, b, c in Å and α, β, γ in degrees. `atoms` are all those in the cell."""

    cell: tuple[float, ...]
    atoms: tuple[Atom, ...]


_CORNER: tuple[Position, ...] = ((0, 0, 0),)
_FACES: tuple[Position, ...] = ((0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0))
_FCC = _CORNER + _FACES
_HCP: tuple[Position, ...] = ((1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75))


def _moved(sites: tuple[Position, ...], x: float, y: float, z: float) -> tuple[Position, ...]:
    return tuple(((a + x) % 1, (b + y) % 1, (c + z) % 1) for a, b, c in sites)


_TETRAHEDRAL = _moved(_FCC, 0.25, 0.25, 0.25)
# The sites of each element of a prototype, in the order of its formula.
_PROTOTYPES: dict[str, tuple[tuple[Position, ...], ...]] = {
    "fcc": (_FCC,),
    "bcc": (((0, 0, 0), (0.5, 0.5, 0.5)),),
    "diamond": (_FCC + _TETRAHEDRAL,),
    "zincblende": (_FCC, _TETRAHEDRAL),
    "rock salt": (_FCC, _moved(_FCC, 0.5, 0.5, 0.5)),
    "fluorite": (_FCC, _TETRAHEDRAL + _moved(_FCC, 0.75, 0.75, 0.75)),
    "perovskite": (_CORNER, ((0.5, 0.5, 0.5),), _FACES),
    "hcp": (_HCP,),
    "wurtzite": (_HCP, _moved(_HCP, 0, 0, 0.38)),
}
# Prototype, elements, a and, if hexagonal, c: in Å at room temperature.
_STRUCTURES: dict[str, tuple[str, str, float, float | None]] = {
    **{
        name: (lattice, name, a, None)
        for name, (lattice, a) in STANDARDS.items()
        if len(name) <= 2 and lattice in _PROTOTYPES
    },
    "austenite": ("fcc", "Fe", 3.59, None),
    "ferrite": ("bcc", "Fe", 2.8665, None),
    "Pb": ("fcc", "Pb", 4.9508, None),
    "Cr": ("bcc", "Cr", 2.8848, None),
    "V": ("bcc", "V", 3.024, None),
    "Nb": ("bcc", "Nb", 3.3004, None),
    "Ta": ("bcc", "Ta", 3.3013, None),
    "beta-Ti": ("bcc", "Ti", 3.283, None),
    "Ti": ("hcp", "Ti", 2.9508, 4.6855),
    "Zr": ("hcp", "Zr", 3.232, 5.147),
    "Mg": ("hcp", "Mg", 3.2094, 5.2108),
    "Zn": ("hcp", "Zn", 2.6649, 4.9468),
    "Co": ("hcp", "Co", 2.5071, 4.0695),
    "diamond": ("diamond", "C", 3.567, None),
    "GaAs": ("zincblende", "Ga As", 5.6533, None),
    "GaP": ("zincblende", "Ga P", 5.4505, None),
    "InP": ("zincblende", "In P", 5.8687, None),
    "InAs": ("zincblende", "In As", 6.0583, None),
    "CdTe": ("zincblende", "Cd Te", 6.482, None),
    "3C-SiC": ("zincblende", "Si C", 4.3596, None),
    "GaN": ("wurtzite", "Ga N", 3.189, 5.185),
    "AlN": ("wurtzite", "Al N", 3.112, 4.982),
    "ZnO": ("wurtzite", "Zn O", 3.2495, 5.2069),
    "MgO": ("rock salt", "Mg O", STANDARDS["MgO"][1], None),
    "NiO": ("rock salt", "Ni O", STANDARDS["NiO"][1], None),
    "TiN": ("rock salt", "Ti N", 4.242, None),
    "CeO2": ("fluorite", "Ce O", STANDARDS["CeO2"][1], None),
    "SrTiO3": ("perovskite", "Sr Ti O", 3.905, None),
}
BUILT_IN = tuple(_STRUCTURES)
_ALIASES = {
    "gold": "Au",
    "silver": "Ag",
    "aluminium": "Al",
    "aluminum": "Al",
    "copper": "Cu",
    "nickel": "Ni",
    "silicon": "Si",
    "titanium": "Ti",
}


def built_in_name(name: str) -> str | None:
    """The usual spelling of a built-in structure's name, given in any case; None if it is none."""
    return ({key.lower(): key for key in BUILT_IN} | _ALIASES).get(name.lower())


def built_in(name: str) -> Crystal:
    """The structure of one of `BUILT_IN`."""
    prototype, elements, a, c = _STRUCTURES[name]
    sites = zip(elements.split(), _PROTOTYPES[prototype], strict=True)
    return Crystal(
        (a, a, c, 90, 90, 120) if c else (a, a, a, 90, 90, 90),
        tuple(Atom(element, position) for element, own in sites for position in own),
    )
