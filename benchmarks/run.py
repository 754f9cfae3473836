"""Runs the benchmarks: `python benchmarks/run.py [NAME ...]`, on an otherwise idle machine.

Each `bench_NAME.py` has a function `run()` that yields its figures. Peers are installed on
first use.
"""

import argparse
import importlib
import os
import platform
from pathlib import Path


def main() -> None:
    known = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=known, help=", ".join(known))
    names = parser.parse_args().names
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in names:
        print(f"\n{name}", flush=True)
        for figure in importlib.import_module(f"bench_{name}").run():
            print(f"  {figure}", flush=True)


if __name__ == "__main__":
    main()
