"""How the archives here were made. It runs on release dd87072 only: see README.md."""

import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import psutil

import stream4d
from promises.contents import contents
from stream4d.formats.workspace import Workspace
from stream4d_sim import Detector, simulate
from support.streams import WireCamera, live, wait_for

HERE = Path(__file__).parent
RING = {"shape": "annulus", "inner": 8, "outer": 20}
SPLASHES = Detector(gain=60, dark=100, read_noise=1, splash=0.5, references=True)


def crystal(**options):
    defaults = {"scan_shape": (6, 8), "frame_shape": (72, 80), "dose": 1e5, "vacuum": False}
    return simulate("crystal", **defaults | options)


def finished_scans():
    descan = Detector(descan=((0.4, 0), (0, 0.3)), hot_pixels=2)
    yield "crystal", crystal(detector=descan), {"detectors.ring": RING}
    glass = simulate("glass", scan_shape=(4, 5), frame_shape=(112, 120), dose=1e6)
    yield "glass", glass, glass.suggested_settings
    optics = {"defocus": 60, "voltage_kv": 80, "dose": 1e5, "detector": Detector(rotation_deg=25)}
    yield "atomic", simulate("atomic", scan_shape=(22, 24), frame_shape=(28, 32), **optics), {}
    sparse = crystal(scan_shape=(5, 6), dose=60, frames_per_position=4, detector=SPLASHES)
    yield "counted", sparse, {"counting.enabled": True, "record.raw": False}
    large = crystal(scan_shape=(8, 10), frame_shape=(100, 108), dose=2e4, background=0.02)
    reduction = {"scan.binning": 2, "detector.binning": 2, "detector.crop": [2, 98, 2, 106]}
    yield "binned", large, reduction


def works(action, *arguments):
    try:
        action(*arguments).close()
    except stream4d.InputError as error:
        print("  refused:", error)
        return False
    return True


def finish(folder, scan, settings):
    with stream4d.analyze(scan, folder / "scan.emd", settings, report=False) as results:
        expected = contents(results)
        done = [name for name, stage in results.stages.items() if stage.status == "done"]
        operators = {"images": "image_total", "disks": "peaks", "electrons": "electrons"}
        done += [name for name, result in operators.items() if result in results]
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copy(folder / "scan.emd", scratch)
        can = {
            "analyze": works(stream4d.analyze, copy, Path(scratch, "again.emd")),
            "rerun": [name for name in done if works(stream4d.rerun, copy, name)],
        }
    print(" ", can)
    (folder / "expected.json").write_text(json.dumps({"contents": expected, "can": can}, indent=1))


def interrupt(folder, has_come, *arguments, count=None, offset=0, flyback=0):
    """Stream `count` frames of a crystal, and kill `live` and its helper once `has_come`."""
    cube, out = crystal(dose=3e4).datacube(), folder / "out"
    junk = np.full((1, *cube.shape[2:]), 7, cube.dtype)
    stream = np.concatenate(
        [junk] * offset + [part for row in cube for part in (row, *[junk] * flyback)]
    )
    places = np.arange(cube.shape[0])[:, None] * (cube.shape[1] + flyback) + offset
    sent = places + np.arange(cube.shape[1]) < (count or len(stream))
    np.savez(folder / "sent.npz", cube=cube, sent=sent)
    settings = {"scan": {"step": 20, "offset": offset, "flyback": flyback, "timeout": 600}}
    mask = np.zeros(cube.shape[2:], "u1")
    mask[3, 5] = 1
    described = {
        "settings": settings,
        "references": {"mask": {"shape": mask.shape, "dtype": "u1", "data": mask.tobytes()}},
        "metadata": {"sample": {"name": "silicon"}},
    }
    with WireCamera() as camera, live(camera.address, out, *arguments, analyses="auto") as command:
        camera.start("kept", cube.shape, **described)
        camera.frames("kept", 0, stream[:count])
        workspace = Workspace(wait_for(lambda: next(out.glob("*.partial/plan"), None)).parent)
        process = psutil.Process(command.process.pid)
        family = [process, *process.children(recursive=True)]
        wait_for(lambda: has_come(workspace, sent.sum()))
        for member in family:
            member.kill()
        psutil.wait_procs(family, timeout=2)
    assert workspace.holds_scan()
    print(" ", sorted(path.name for path in [*out.iterdir(), *workspace.folder.iterdir()]))


def is_recorded(workspace, count):
    return workspace.journal.filled(count).all() and workspace.load("stats")


def is_checkpointed(workspace, count):
    path = workspace.folder / "products.npz"
    return path.exists() and np.load(path)["disks:done"].sum() == count


def is_among_stages(workspace, count):
    return "calibration" in workspace.load("outcomes")


def is_being_written(workspace, count):
    return workspace.file.stat().st_size > workspace.skeleton.size


def is_named(workspace, count):
    return workspace.target.exists()


def makers():
    for name, scan, settings in finished_scans():
        yield name, finish, (scan, settings), {}
    yield "acquiring", interrupt, (is_recorded,), {"count": 36, "offset": 2, "flyback": 1}
    yield "unrecorded", interrupt, (is_checkpointed, "--set", "record.raw=false"), {"count": 40}
    yield "staging", interrupt, (is_among_stages,), {}
    yield "writing", interrupt, (is_being_written,), {}
    yield "named", interrupt, (is_named,), {}


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    for name, make, arguments, options in makers():
        if name in sys.argv[1:]:
            print(name)
            with tempfile.TemporaryDirectory() as scratch:
                make(Path(scratch), *arguments, **options)
                with tarfile.open(HERE / f"{name}.tar.xz", "x:xz") as archive:
                    archive.add(scratch, ".", filter=anonymous)
