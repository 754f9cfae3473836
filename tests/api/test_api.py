import asyncio

import numpy as np
import pytest

import stream4d
from stream4d_sim import Detector, simulate
from support.cubes import assert_same_results, crystal


def test_the_public_names_exist():
    assert all(getattr(stream4d, name).__name__ == name for name in stream4d.__all__)


async def test_the_pipeline_runs_in_the_callers_loop_and_gives_what_analyze_gives(tmp_path):
    cube, seen_half, updates = crystal((8, 9)), asyncio.Event(), []
    camera = stream4d.Camera()

    async def acquire():
        with (
            camera,
            camera.scan((8, 9), cube.shape[2:], cube.dtype, settings={"scan.step": 5}) as scan,
        ):
            scan.send(cube[:4])
            await seen_half.wait()
            for frame in cube[4:].reshape(-1, *cube.shape[2:]):
                scan.send(frame)
            await asyncio.sleep(0)

    async with stream4d.Live(camera.address, tmp_path, scans=1, interval=0.02) as live:
        while not live._pipeline.sequencer.connected:
            await asyncio.sleep(0.01)
        acquiring = asyncio.create_task(acquire())
        async for update in live:
            updates.append(update)
            seen_half.set()
    await acquiring

    first, last = updates[0], updates[-1]
    assert (first.kind, first.frames_received, last.kind, last.frames_lost) == (
        "progress",
        36,
        "finished",
        0,
    )
    np.testing.assert_array_equal(first.products["image_total"][:4], cube[:4].sum(axis=(2, 3)))
    assert np.isnan(first.products["image_total"][4:]).all()
    offline = await asyncio.to_thread(
        stream4d.analyze, cube, tmp_path / "offline.emd", {"scan.step": 5}
    )
    assert offline.stages["strain"].status == "done"
    assert_same_results(stream4d.load(last.path), offline)


def test_one_stage_runs_again_without_touching_the_rest(tmp_path):
    stretch = np.where(np.arange(9) < 3, 0.0, 0.01) * np.ones((6, 1))
    cube, path = (
        crystal((6, 9), strain={"exx": stretch}, frame_shape=(96, 112)),
        tmp_path / "scan.emd",
    )
    with stream4d.analyze(cube, path, {"analyses": ["strain"]}) as before:
        assert np.median(before["strain_exx"][:, :3]) == pytest.approx(-0.01, abs=1e-3)
        origin, seconds = before["origin_x"], before.stages["calibration"].seconds
    with stream4d.rerun(path, "strain", {"strain.reference": [0, 6, 0, 3]}) as after:
        np.testing.assert_allclose(after["strain_exx"].mean(axis=0), stretch[0], atol=1e-3)
        np.testing.assert_array_equal(after["origin_x"], origin)
        np.testing.assert_array_equal(after.datacube[...], cube)
        assert after.stages["calibration"].seconds == seconds
        assert after.settings["strain"]["reference"] == [0, 6, 0, 3]
    content = path.read_bytes()
    with pytest.raises(stream4d.InputError, match="did you mean strain"):
        stream4d.rerun(path, "stain")
    with pytest.raises(stream4d.InputError, match="afresh"):
        stream4d.rerun(path, "strain", {"detector.binning": 2})
    with pytest.raises(stream4d.InputError, match="nothing was changed"):
        stream4d.rerun(path, "ssb")
    assert path.read_bytes() == content


def test_counted_scans_are_analysed_from_their_electrons_alone(tmp_path):
    detector = Detector(splash=0.4, gain=200, dark=100, read_noise=4)
    scan = simulate(
        "atomic", scan_shape=(12, 14), frame_shape=(96, 104), dose=30, detector=detector
    )
    settings = {"counting.enabled": True, "analyses": ["dpc", "ssb"]}
    raw = stream4d.analyze(scan, tmp_path / "raw.emd", settings, report=False)
    sparse = stream4d.analyze(
        scan, tmp_path / "sparse.emd", settings | {"record.raw": False}, report=False
    )
    assert_same_results(raw, sparse)
    assert sparse.datacube[3, 4].sum() == len(sparse.electrons(3, 4)) == sparse["image_total"][3, 4]
    assert sparse["image_total"].mean() == pytest.approx(30, rel=0.2)
    assert sparse.path.stat().st_size < raw.path.stat().st_size / 2


def test_analyze_replaces_no_file_unless_told_to(tmp_path):
    pattern, out = crystal()[0, 0], tmp_path / "one.emd"
    out.write_text("precious")
    with pytest.raises(stream4d.InputError, match="overwrite"):
        stream4d.analyze(pattern, out)
    assert out.read_text() == "precious"
    with stream4d.analyze(pattern, out, overwrite=True) as results:
        assert results.datacube.shape == (1, 1, 64, 72)
        assert not any(stage.status == "failed" for stage in results.stages.values())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["one.emd", "one.html"]
