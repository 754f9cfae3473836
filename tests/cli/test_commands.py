"""The commands, as a user runs them."""

import json
import logging
import shutil
import subprocess
import sys

import numpy as np
import pytest

import stream4d
from stream4d.cli import main
from stream4d_sim import Faults, simulate
from stream4d_sim.senders import Schedule
from support.cubes import crystal, numbered
from support.streams import Command, Served, files, free_address, leftovers, live, run


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, in an empty folder. Gives its status and output."""
    log = logging.getLogger("stream4d")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STREAM4D_DEBUG", raising=False)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["stream4d", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        return exit_.value.code, "".join(capsys.readouterr())

    return call


def test_help_loads_nothing_heavy():
    script = "import sys, stream4d.cli; print({'numpy', 'pydantic', 'bokeh'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
    output = run("--help")
    assert all(name in output for name in ("demo", "live", "replay", "simulate", "recover", "view"))


def test_the_demo_ends_in_a_strain_map_and_a_report(tmp_path):
    output = run(
        "demo", "--once", "--no-browser", "--port", 0, "--set", "scan.shape=[20, 24]", cwd=tmp_path
    )
    (path,) = files(tmp_path / "stream4d-demo")
    results = stream4d.load(path)
    assert "http://127.0.0.1:" in output
    assert (results.stats["frames_received"], results.stages["strain"].status) == (480, "done")
    assert not any(stage.status == "failed" for stage in results.stages.values())
    assert path.with_suffix(".html").stat().st_size > 10_000


def test_real_recordings_run_through_replay_and_live(data, tmp_path):
    names = ["crystalline/test1.blo", "crystalline/dd020.dm3", "merlin/scan4x2/001_4x2_6bit.mib"]
    expected, address = json.loads((data / "expected.json").read_text()), free_address()
    with live(address, tmp_path, "--scans", 3, analyses="auto") as receiver:
        for name in names:
            run("replay", data / name, "--bind", address)
        receiver.finish()
    scans = [stream4d.load(path) for path in files(tmp_path)]
    for name, results in zip(names, scans, strict=True):
        assert results.datacube[...].sum(dtype=np.int64) == expected[name]["sum"]
        assert not any(stage.status == "failed" for stage in results.stages.values())
    assert scans[0].scan_shape == (3, 2)
    assert 15 <= len(scans[1].peaks(0, 0)) <= 40
    assert leftovers(tmp_path) == []


def test_a_faulty_stream_ends_in_a_file_that_says_exactly_what_is_missing(tmp_path):
    faults = ["drop=0.1", "repeat=0.1", "reorder=0.2", "junk=7", "no_end", "seed=4"]
    address, shape = (
        free_address(),
        ["--set", "scan.shape=[9, 11]", "--option", "frame_shape=[40, 48]"],
    )
    with live(f"sub+{address}", tmp_path, "--scans", 1, "--set", "scan.timeout=2") as receiver:
        stream = ["--bind", address, "--protocol", "native-pub", *(f"--fault={f}" for f in faults)]
        with Command("simulate", "twins", *stream, *shape) as camera:
            camera.finish()
        receiver.finish()
    results, sent = stream4d.load(*files(tmp_path)), Schedule(Faults.parse(faults), 99).indices()
    valid = results["valid"]
    assert np.flatnonzero(valid).tolist() == sorted(set(sent))
    assert results.stats["frames_repeated"] == len(sent) - len(set(sent)) > 0
    assert results.stats["messages_rejected"] == 7
    truth = simulate("twins", scan_shape=(9, 11), frame_shape=(40, 48)).datacube()
    np.testing.assert_array_equal(results.datacube[...][valid], truth[valid])

    with Served(address, tmp_path / "again", {"analyses": []}) as served:
        run("replay", results.path, "--bind", address)
        np.testing.assert_array_equal(served.next_file()["valid"], valid)


def test_simulate_saves_a_file_that_info_describes(command):
    small = ["--set", "scan.shape=[3, 4]", "--option", "frame_shape=[32, 40]"]
    for name in ("scan.npy", "scan.emd"):
        assert command("simulate", "vacuum", "--out", name, *small)[0] == 0
        facts = json.loads(command("info", name, "--json")[1])
        assert (facts["scan_shape"], facts["frame_shape"]) == ([3, 4], [32, 40])
    np.testing.assert_array_equal(stream4d.load("scan.emd").datacube[...], np.load("scan.npy"))
    assert "frames_lost: 0" in command("info", "scan.emd")[1]
    assert command("export", "scan.emd", "image_bf", "--out", "bf.tif")[0] == 0
    assert command("export", "scan.emd", "image_bf", "--out", "bf.tif")[0] == 2


def test_a_batch_skips_what_is_done_and_goes_on_past_a_bad_file(command, tmp_path):
    (folder := tmp_path / "in").mkdir()
    np.save(folder / "a.npy", crystal())
    np.save(folder / "c.npy", crystal((2, 3)))
    (folder / "b.npy").write_bytes((folder / "a.npy").read_bytes()[:5000])
    (folder / "notes.txt").write_text("not a scan")
    arguments = ["analyze", "in", "--out", "in", "--set", "analyses=[]"]
    status, output = command(*arguments)
    assert (status, "2 analysed, 0 skipped, 1 failed" in output, "b.npy" in output) == (
        2,
        True,
        True,
    )
    shutil.copy(folder / "c.npy", folder / "b.npy")
    status, output = command(*arguments)
    assert (status, "1 analysed, 2 skipped, 0 failed" in output) == (0, True)
    assert [path.name for path in files(folder)] == ["a.emd", "b.emd", "c.emd"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("analyze gone.npy --out a.emd", "gone.npy"),
        ("analyze empty.npy --out a.emd", "empty"),
        ("analyze stack.npy --out a.emd --set scan.shape=[3,4]", "15 frames came where 12"),
        ("analyze stack.npy --out a.emd --set scan.flybak=1", "did you mean scan.flyback"),
        ("analyze stack.npy --out a.emd --set scan.flyback", "KEY=VALUE"),
        ("analyze stack.npy --out a.emd --set analyses=['stain']", "did you mean strain"),
        ("analyze stack.npy --out a.emd --set detector.dark=square.npy", "9×9"),
        ("analyze stack.npy --out a.emd --set detector.crop=[0,9,0,9]", "detector.crop"),
        ("analyze stack.npy --out a.emd --config gone.toml", "gone.toml"),
        ("analyze stack.npy --out stack.npy --overwrite", "never changed"),
        ("analyze stack.npy --out empty.npy", "--overwrite"),
        ("analyze stack.npy --out empty.npy/a.emd", "cannot write"),
        ("live tcp://127.0.0.1:1 --out empty.npy/out", "cannot write"),
        ("live tcp://127.0.0.1:1 --out out --set detector.gain=gone.npy", "detector.gain"),
        ("live udp://127.0.0.1:1 --out out", "udp"),
        ("replay stack.npy --bind nowhere --set scan.shape=[3,5]", "nowhere"),
        ("simulate cheese --out a.npy", "crystal"),
        ("simulate gold", "--bind or --out"),
        ("recover gone", "gone"),
        ("view stack.npy", "stack.npy"),
        ("info empty.npy", "empty"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_touches_nothing(
    command, tmp_path, arguments, cause
):
    np.save("stack.npy", numbered(15))
    np.save("square.npy", np.ones((9, 9)))
    (tmp_path / "empty.npy").touch()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, output = command(*arguments.split())
    assert (status, len(output.splitlines())) == (2, 1), output
    assert cause in output
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
