"""Vendors' files, written here from public descriptions. None came from an instrument."""

import json
import pickle
import struct
import zipfile

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
from rsciio import tia, topspin

from stream4d.model.errors import InputError
from support.beams import CALIBRATION, STEPS, assert_holds, beam_scan, calibration, opened, said

CUBE = beam_scan()
STACK = CUBE.reshape(60, 40, 48)


def nion(path, array=CUBE, steps=STEPS, **more):
    properties = {
        "collection_dimension_count": 2,
        "datum_dimension_count": 2,
        "dimensional_calibrations": [{"scale": scale, "units": unit} for scale, unit in steps],
        "metadata": {"instrument": {"high_tension": 200e3}},
    }
    if path.suffix == ".ndata":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("metadata.json", json.dumps(properties | more))
            with archive.open("data.npy", "w") as file:
                np.save(file, array)
    else:
        with h5py.File(path, "w") as file:
            file["data"] = array
            file["data"].attrs["properties"] = json.dumps(properties | more)
    return path


def dm5(path):
    with h5py.File(path, "w") as file:
        file["ImageList/[0]/ImageData/Data"] = np.zeros((8, 8), "u4")
        file.create_group("Thumbnails/[0]").attrs["ImageIndex"] = 0
        image = file.create_group("ImageList/[1]")
        image["ImageData/Data"] = CUBE
        image.create_group("ImageTags/Microscope Info").attrs["Voltage"] = 200e3
        steps = [(0.002, b"\xb5m"), (0.001, "µm".encode()), *[(0.1, b"1/nm")] * 2]
        for at, (scale, unit) in enumerate(steps[::-1]):
            axis = image.create_group(f"ImageData/Calibrations/Dimension/[{at}]")
            axis.attrs.update(Scale=scale, Units=np.bytes_(unit))


def ser(path, valid=60, version=0x220):
    pointer = "Q" if version == 0x220 else "I"
    dimensions = b"".join(
        struct.pack("<IddiI8sI6s", size, 0, step, 0, 8, b"Position", 6, b"meters")
        for size, step in ((10, 1e-9), (6, -2e-9))
    )
    head = struct.pack("<3H4I", 0x4949, 0x197, version, 0x4122, 0x4142, 60, valid)
    table = len(head) + struct.calcsize(f"<{pointer}I") + len(dimensions)
    records = [
        struct.pack("<ddiddiHii", 0, 1e8, 0, 0, 1e8, 0, 2, 48, 40)
        + frame[::-1].tobytes()
        + struct.pack("<HHIdd", 0x4142, 0, 0, at % 10 * 1e-9, at // 10 * -2e-9)
        for at, frame in enumerate(STACK[:valid])
    ]
    starts = table + 120 * struct.calcsize(pointer) + len(records[0]) * np.arange(60)
    tables = struct.pack(f"<120{pointer}", *starts, *(starts + len(records[0]) - 24))
    path.write_bytes(
        head + struct.pack(f"<{pointer}I", table, 2) + dimensions + tables + b"".join(records)
    )
    label = b"<Label>High tension</Label><Value>200</Value><Unit>kV</Unit>"
    path.with_name("a.emi").write_bytes(b"\0\1" + label)
    return path


def app5(path, count=60, unit="1/nm"):
    guid = "00000000-0000-0000-0000-000000000000"
    axis = f"<A><Offset>0</Offset><Scale>0.1</Scale><Unit><N/><T>{unit}</T></Unit></A>"
    with h5py.File(path, "w") as file:
        file["Metadata"] = np.bytes_('<M><Id Serializer="String">a</Id></M>')
        for at, frame in enumerate(STACK[:count]):
            place = f"<Value><X>{at % 10 * 1e-9}</X><Y>{at // 10 * 2e-9}</Y></Value>"
            text = f"<M><C>{axis}{axis}</C><Data><Item><Name/>{place}</Item></Data></M>"
            file[f"{guid}/{at}/Data"], file[f"{guid}/{at}/Metadata"] = frame, np.bytes_(text)
    return path


WRITERS = {
    "nion.h5": nion,
    "a.ndata": nion,
    "a.dm5": dm5,
    "a_1.ser": ser,
    "a_2.ser": lambda path: ser(path, version=0x210),
    "a.app5": app5,
    "a.mat": lambda path: scipy.io.savemat(
        path, {"dp": CUBE, "scan_step": [20, 10], "q_pixel_size": 0.01, "voltage_kv": 200}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_frames_and_calibration_are_read_and_damage_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    content = path.read_bytes()
    scan = opened(path)
    assert_holds(scan, CUBE)
    assert_holds(pickle.loads(pickle.dumps(scan)), CUBE)
    assert len(pickle.dumps(scan)) < CUBE.nbytes / 10
    assert calibration(scan) == pytest.approx(CALIBRATION) and not said(scan)
    assert name == "a.app5" or scan.start.settings["beam"] == {"voltage_kv": 200}
    for at, damaged in enumerate([content[:20], content[: len(content) // 2], b"no scan" * 500]):
        (other := tmp_path / f"{at}{name}").write_bytes(damaged)
        with pytest.raises(InputError, match=r"^cannot read [^\n]*$"):
            opened(other)


def test_rosettasciio_reads_the_same_frames(tmp_path):
    (series,) = tia.file_reader(str(ser(tmp_path / "a_1.ser")))
    (scan,) = topspin.file_reader(str(app5(tmp_path / "a.app5")), show_progressbar=False)
    np.testing.assert_array_equal([series["data"], scan["data"]], [CUBE, CUBE])
    assert_holds(opened(tmp_path / "a.emi"), CUBE)


@pytest.mark.parametrize("name", ["a_1.ser", "a.app5"])
def test_a_stopped_scan_is_read_on_request(tmp_path, name):
    path = WRITERS[name](tmp_path / name, 45)
    with pytest.raises(InputError, match=r"cut short.*file\.allow_short"):
        opened(path)
    start = opened(path, {"file.allow_short": True}).start
    assert (start.frame_count, start.scan_shape[1]) == (45, 10)


def test_a_nion_sequence_of_line_scans_with_angles(tmp_path):
    steps = [(1.0, ""), STEPS[1], *[(2.5079e-4, "rad")] * 2]
    path = nion(tmp_path / "a.h5", CUBE, steps, is_sequence=True, collection_dimension_count=1)
    assert_holds(scan := opened(path, {"file.index": 2}), CUBE[2:3])
    assert calibration(scan) == pytest.approx([10, 10, 0.01], rel=1e-4)
    with pytest.raises(InputError, match="spectrum"):
        opened(nion(tmp_path / "b.h5", STACK, steps[1:], datum_dimension_count=1))


@pytest.mark.parametrize("layout", ["nxmx", "linked"])
@pytest.mark.parametrize("channels", [1, 2])
def test_a_choice_of_dectris_threshold(tmp_path, layout, channels):
    frames = np.stack([STACK, STACK // 2][:channels], 1).astype("u4")
    part, master = tmp_path / "a_data_000001.h5", tmp_path / "a_master.h5"
    with h5py.File(part, "w") as file:
        options = {"chunks": (1, 1, 40, 48), **hdf5plugin.Bitshuffle()}
        file.create_dataset("entry/data/data", data=frames, **options)
    assert "a_master.h5" in said(opened(part))
    with h5py.File(master, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        if layout == "nxmx":
            virtual = h5py.VirtualLayout(frames.shape, "u4")
            virtual[:] = h5py.VirtualSource(part.name, "entry/data/data", frames.shape)
            file.create_virtual_dataset("entry/data/data", virtual)
            file["entry/definition"], file["entry/instrument/beam/incident_energy"] = "NXmx", 2e5
        else:
            file["entry/data/data_000001"] = h5py.ExternalLink(part.name, "entry/data/data")
            detector["detectorSpecific/photon_energy"] = 2e5
        for at in range(channels):
            detector[f"threshold_{at + 1}_channel/pixel_mask"] = np.eye(40, 48, at, "u4")
    for at in range(channels):
        for channel in (at, f"threshold_{at + 1}"):
            scan = opened(master, {"detector.channel": channel})
            np.testing.assert_array_equal(scan.read(0, 60), frames[:, at])
            np.testing.assert_array_equal(scan.start.references["mask"], np.eye(40, 48, at))
    assert scan.start.settings == {"beam": {"voltage_kv": 200}}
    assert ("detector.channel" in said(opened(master))) == (channels > 1)
    with pytest.raises(InputError, match=r"detector\.channel=2 .* threshold_1"):
        opened(master, {"detector.channel": 2})
    with pytest.raises(InputError, match=r"open a_master\.h5"):
        opened(part)


@pytest.mark.parametrize("rows", [128, 130])
@pytest.mark.parametrize("name", ["scan_x6_y4.raw", "sample.raw", "sample"])
def test_empad_frames_under_any_name(tmp_path, name, rows):
    cube = beam_scan((4, 6), (rows, 128)).astype("<f4")
    cube.tofile(tmp_path / name)
    scan = opened(tmp_path / name, {"scan.shape": [4, 6]})
    np.testing.assert_array_equal(scan.read(0, 24), cube[:, :, :128].reshape(24, 128, 128))
    assert ("EMPAD" in said(scan)) == name.startswith("sample")


def test_other_raw_files_of_an_empads_size_are_refused(tmp_path):
    beam_scan((2, 3), (128, 256)).tofile(tmp_path / "integers.raw")
    with pytest.raises(InputError, match=r"file\.shape and file\.dtype"):
        opened(tmp_path / "integers.raw", {"scan.shape": [2, 3]})
    beam_scan((2, 3), (256, 256)).astype("<f4").tofile(tmp_path / "larger.raw")
    with pytest.raises(InputError, match=r"file\.shape and file\.dtype"):
        opened(tmp_path / "larger.raw")


@pytest.mark.parametrize(
    ("version", "imod", "value"),
    [
        (20140, (0, 0), -3),
        (0, (0, 0), 253),
        (0, (1146047817, 1), -3),
        (20140, (1146047817, 0), 253),
    ],
)
def test_the_sign_of_mrc_bytes(tmp_path, version, imod, value):
    header = np.zeros(256, "<i4")
    header[[0, 1, 2, 27, 38, 39]] = 48, 40, 1, version, *imod
    (tmp_path / "a.mrc").write_bytes(header.tobytes() + b"\xfd" * 40 * 48)
    assert (opened(tmp_path / "a.mrc").read(0, 1) == value).all()
