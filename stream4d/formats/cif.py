"""Crystal structures from CIF files."""

import math
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.model.crystal import Atom, Crystal, built_in
from stream4d.model.errors import InputError

_LARGEST_BYTES = 2**26
# Å: no crystal has a shorter edge, and spots of a longer one cannot be told apart.
_EDGES = (1.5, 100.0)
# Å: images of an atom that lie closer are that atom, at coordinates that were rounded.
_SAME_SITE = 0.3
_OPERATION_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")


def read_crystals(structures: dict[str, str | Path]) -> dict[str, Crystal]:
    """The crystals that the setting `crystals` names, in its order."""
    crystals = {}
    for name, structure in structures.items():
        try:
            crystals[name] = (
                read_cif(structure) if isinstance(structure, Path) else built_in(structure)
            )
        except InputError as error:
            raise InputError(f"crystals.{name}: {error}") from None
    return crystals


def read_cif(path: Path) -> Crystal:
    """The first structure in a CIF file, with every atom of its cell."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_BYTES)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    try:
        return _parse(data)
    except (ValueError, RuntimeError) as error:
        reason = re.sub(r"^(?:string|data):(\d+)\S*", r"line \1:", str(error))
        raise InputError(f"{path} is not a CIF file of a structure: {reason}") from None


@lru_cache(maxsize=16)
def _parse(data: bytes) -> Crystal:
    import gemmi

    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    # Authors' names come in any encoding, and are not needed.
    text = data.decode(encoding, "replace").encode("ascii", "replace").decode()
    blocks = [
        block
        for block in gemmi.cif.read_string("\n".join(text.splitlines()) + "\n")
        if block.find_value("_cell_length_a")
    ]
    if not blocks:
        raise ValueError("it has no unit cell (_cell_length_a)")
    block = next((b for b in blocks if b.find_values("_atom_site_fract_x")), None)
    if block is None:
        raise ValueError("it has no atoms (_atom_site_fract_x)")
    cell = _cell(block)
    structure = gemmi.make_small_structure_from_block(block)
    operations = _operations(block, structure, cell)
    edges = np.array(gemmi.UnitCell(*cell).orth.mat.tolist())
    if not all(
        math.isfinite(gemmi.cif.as_number(value))
        for axis in "xyz"
        for value in block.find_values(f"_atom_site_fract_{axis}") or ["?"]
    ):
        raise ValueError("the position of an atom is not a number")
    atoms = []
    for site in structure.sites:
        if not site.element.atomic_number or site.element.c4322 is None:
            raise ValueError(f"the element of the atom {site.label} is not known")
        images = np.array([op.apply_to_xyz(site.fract.tolist()) for op in operations]) % 1
        apart = (images[:, None] - images + 0.5) % 1 - 0.5
        same = np.linalg.norm(apart @ edges.T, axis=2) < _SAME_SITE
        for first in np.unique(same.argmax(axis=1)):
            x, y, z = (images[first] - apart[first, same[first]].mean(axis=0)).tolist()
            atoms.append(Atom(site.element.name, (x, y, z), site.occ))
    if not any(atom.occupancy > 0 for atom in atoms):
        raise ValueError("it has no atoms with a label and an occupancy above zero")
    return Crystal(cell, tuple(atoms))


def _cell(block: Any) -> tuple[float, ...]:
    import gemmi

    edges = [block.find_value(f"_cell_length_{axis}") or "?" for axis in "abc"]
    angles = [block.find_value(f"_cell_angle_{a}") or "90" for a in ("alpha", "beta", "gamma")]
    cell = tuple(map(gemmi.cif.as_number, edges + angles))
    if not all(_EDGES[0] <= edge <= _EDGES[1] for edge in cell[:3]):
        raise ValueError(
            f"its cell's edges are {', '.join(edges)}, and must be numbers from {_EDGES[0]:g} "
            f"to {_EDGES[1]:g} Å"
        )
    if not all(0 < angle < 180 for angle in cell[3:]) or not gemmi.UnitCell(*cell).volume > 1:
        raise ValueError(f"no cell has the angles {', '.join(angles)}")
    return cell


def _operations(block: Any, structure: Any, cell: tuple[float, ...]) -> list[Any]:
    """Listed operations fix the origin and the setting, so they come before the group's name."""
    import gemmi

    def value(*tags: str) -> str:
        return next((gemmi.cif.as_string(v) for v in map(block.find_value, tags) if v), "")

    for tag in _OPERATION_TAGS:
        if listed := block.find_values(tag):
            return [gemmi.Op(gemmi.cif.as_string(text)) for text in listed]
    if hall := value("_space_group_name_Hall", "_symmetry_space_group_name_Hall"):
        return list(gemmi.symops_from_hall(hall))
    name = structure.spacegroup_hm or value("_space_group_IT_number", "_symmetry_Int_Tables_number")
    if not name:
        raise ValueError("it names no space group (_space_group_name_H-M_alt)")
    group = gemmi.find_spacegroup_by_name(name, cell[3], cell[5])
    if group is None:
        raise ValueError(f"there is no space group {name!r}")
    if group.ext == "1" and ":" not in name:
        return _likelier_origin(group, structure, cell)
    return list(group.operations())


def _likelier_origin(group: Any, structure: Any, cell: tuple[float, ...]) -> list[Any]:
    """Of a group's two origins, the wrong one moves atoms off special positions: more atoms."""
    import gemmi

    def count(operations: list[Any]) -> int:
        return sum(
            len({tuple(np.round(op.apply_to_xyz(site.fract.tolist()), 3) % 1) for op in operations})
            for site in structure.sites
        )

    second = gemmi.find_spacegroup_by_name(f"{group.hm}:2", cell[3], cell[5])
    return min(list(second.operations()), list(group.operations()), key=count)
