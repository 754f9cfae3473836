"""Small files that are saved again and again, and results parked in folders."""

import threading

import numpy as np
import psutil

from stream4d.formats.disk import overwrite, replace_promptly
from stream4d.formats.results_folder import StoredResults, save_results
from stream4d.model.data import DiffractionSlice, RealSlice


def test_a_replaced_file_is_let_go_of(tmp_path):
    for number in range(20):
        (tmp_path / "draft").write_text(str(number))
        replace_promptly(tmp_path / "draft", tmp_path / "note")
        assert (tmp_path / "note").read_text() == str(number)
    for thread in threading.enumerate():
        if thread.name == "release":
            thread.join()
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


def test_overwriting_makes_the_file_and_never_empties_it(tmp_path):
    overwrite(tmp_path / "progress", b"first")
    overwrite(tmp_path / "progress", b"la")
    assert (tmp_path / "progress").read_bytes() == b"larst"


def test_later_folders_prevail_and_only_what_is_asked_for_is_read(tmp_path):
    ones = np.ones((2, 3))
    save_results(tmp_path / "a", {"kept": RealSlice(ones, "nm"), "redone": RealSlice(ones)})
    save_results(tmp_path / "b", {"redone": DiffractionSlice(2 * ones)})
    results = StoredResults(tmp_path / "a", tmp_path / "b")
    assert results["kept"].units == "nm"
    for file in (tmp_path / "a").glob("*.npy"):
        file.unlink()
    assert list(results) == ["kept", "redone"]
    assert isinstance(results["redone"], DiffractionSlice)
    np.testing.assert_array_equal(results["redone"].data, 2 * ones)
    np.testing.assert_array_equal(results["kept"].data, ones)
