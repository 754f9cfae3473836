"""Fixtures for what may be absent: the shared data, Chromium and the peers."""

import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def session_home(tmp_path_factory):
    """Keeps presets and last settings out of the user's own folder."""
    os.environ["STREAM4D_HOME"] = str(tmp_path_factory.mktemp("home"))


@pytest.fixture(autouse=True)
def home(session_home, monkeypatch):
    """And no test is offered the settings of another."""
    folder = Path(os.environ["STREAM4D_HOME"]) / uuid.uuid4().hex
    monkeypatch.setenv("STREAM4D_HOME", str(folder))
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return forbid_skip((yield))


def forbid_skip(report):
    """CI has everything, so there a skip is a failure. Only tests of POSIX skip, on Windows."""
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        reason = str(report.longrepr[-1])
        if not (os.name == "nt" and ("POSIX" in reason or "NTFS" in reason)):
            report.outcome, report.longrepr = "failed", f"nothing may skip in CI. {reason}"
    return report


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("STREAM4D_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no test data in {folder}: set STREAM4D_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def chromium():
    names = [os.environ.get("STREAM4D_CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("Chromium is not on PATH: install it or set STREAM4D_CHROMIUM")
    return path


@pytest.fixture(scope="session")
def peer_python():
    """Maps a peer's name to the interpreter of its own environment."""

    def find(name):
        asked = subprocess.run(
            [sys.executable, ROOT / "benchmarks" / "peers.py", "--where", name],
            capture_output=True,
            text=True,
        )
        if asked.returncode:
            pytest.skip(f"{name} is not installed: run python benchmarks/peers.py {name}")
        return Path(asked.stdout.strip())

    return find


@pytest.fixture
def extensions():
    """Forgets the operators and stages that a test registers."""
    from stream4d.model import plugins

    yield
    plugins.registered.clear()
