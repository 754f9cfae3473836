"""Installs each peer in its own virtual environment: `python benchmarks/peers.py [NAME ...]`.

The environments live in `.peers`, or in the folder that STREAM4D_PEERS names.
"""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

REQUIREMENTS = {
    "py4dstem": ["py4DSTEM==0.14.18", "numpy<2", "ncempy"],
    "libertem": ["libertem==0.16.0", "libertem-blobfinder", "libertem-live", "flask", "hdf5plugin"],
    "pyxem": ["pyxem==0.21.0", "orix==0.15.0", "diffsims==0.7.0"],
    "stempy": ["stempy"],
    "tickit": ["tickit-devices==0.4.1", "cbor2<6"],
}


def _folder(name: str) -> Path:
    return Path(os.environ.get("STREAM4D_PEERS", Path(__file__).parents[1] / ".peers")) / name


def _python(name: str) -> Path:
    return _folder(name) / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def is_installed(name: str) -> bool:
    stamp = _folder(name) / "requirements.txt"
    return stamp.exists() and stamp.read_text().split() == REQUIREMENTS[name]


def peer_python(name: str) -> Path:
    """The interpreter of a peer's environment, which is installed if need be."""
    if not is_installed(name):
        print(f"Installing {name} in {_folder(name)}", file=sys.stderr)
        venv.create(_folder(name), clear=True, with_pip=True)
        install = [str(_python(name)), "-m", "pip", "install", "--quiet", "--no-compile"]
        subprocess.run([*install, *REQUIREMENTS[name]], check=True)
        (_folder(name) / "requirements.txt").write_text("\n".join(REQUIREMENTS[name]))
    return _python(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(REQUIREMENTS))
    parser.add_argument("--where", metavar="NAME", help="print its interpreter; install nothing")
    arguments = parser.parse_args()
    if arguments.where:
        print(_python(arguments.where))
        sys.exit(0 if is_installed(arguments.where) else 1)
    for name in arguments.names:
        peer_python(name)


if __name__ == "__main__":
    main()
