"""Windows' shells leave wildcards to the program, and brackets are allowed in its file names."""

import json

import numpy as np

from support.streams import run


def test_a_name_that_exists_is_taken_as_written(tmp_path):
    np.save(tmp_path / "scan[1].npy", np.ones((2, 3, 4, 5)))
    np.save(tmp_path / "scan1.npy", np.ones((6, 7, 4, 5)))
    assert json.loads(run("info", "scan[1].npy", "--json", cwd=tmp_path))["scan_shape"] == [2, 3]
