import json
import tarfile
from pathlib import Path

import pytest

RELEASE = Path(__file__).parent / "release"


@pytest.fixture(scope="session")
def interface():
    return json.loads((RELEASE / "interface.json").read_text(encoding="utf-8"))


@pytest.fixture
def unpacked(tmp_path):
    """Maps the name of an archive of the release's to a folder that holds a copy."""

    def unpack(name):
        with tarfile.open(RELEASE / f"{name}.tar.xz") as archive:
            archive.extractall(tmp_path / name, filter="data")
        return tmp_path / name

    return unpack
