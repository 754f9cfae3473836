"""Crystal structures from CIF files."""

from collections import Counter

import pytest

from stream4d.formats.cif import read_crystals
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import validate

SILICON = """data_silicon
_publ_author_name 'Ångström'
_cell_length_a 5.4310(2)
_cell_length_b 5.431
_cell_length_c 5.431
_symmetry_space_group_name_H-M 'F d -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Si1 0 0 0
"""
TITANIUM = """data_titanium
_cell_length_a 2.951
_cell_length_b 2.951
_cell_length_c 4.684
_cell_angle_gamma 120
_space_group_IT_number 194
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Ti1 0.333 0.667 0.25
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "one.cif").write_bytes(text.encode(encoding))
    return read_crystals({"mine": tmp_path / "one.cif"})["mine"]


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16"])
@pytest.mark.parametrize("site", ["0 0 0", "0.125 0.125 0.125"])
def test_either_origin_and_any_encoding_give_the_eight_atoms_of_silicon(tmp_path, site, encoding):
    crystal = read(tmp_path, SILICON.replace("0 0 0", site), encoding)
    assert crystal.cell == (5.431, 5.431, 5.431, 90, 90, 90)
    assert Counter(atom.element for atom in crystal.atoms) == {"Si": 8}


def test_rounded_coordinates_do_not_multiply_atoms(tmp_path):
    places = sorted(atom.position for atom in read(tmp_path, TITANIUM).atoms)
    assert places == [pytest.approx(p) for p in [(1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no unit cell"),
        ("<html>Not found</html>", "line 1"),
        (SILICON.split("loop_")[0], "no atoms"),
        (SILICON.replace("5.4310(2)", "0.5431"), "edges"),
        (SILICON.replace("F d -3 m", "Q 7"), "no space group 'Q 7'"),
        (SILICON.replace("Si1", "Qq1"), "Qq1"),
        (SILICON.replace("0 0 0", "0 ? 0"), "not a number"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_is_refused_with_the_setting_and_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"crystals\.mine: .*one\.cif.*{cause}"):
        read(tmp_path, text)


def test_a_missing_file_and_an_unknown_name_are_refused(tmp_path):
    with pytest.raises(InputError, match="there is no file"):
        read_crystals({"mine": tmp_path / "absent.cif"})
    with pytest.raises(InputError, match=r"crystals\.mine.*CIF file or one of .*austenite"):
        validate({"crystals": {"mine": "unobtainium"}})
