"""Settings files as people save them."""

import pytest
import tomli_w

from stream4d.formats.settings_file import read_settings
from stream4d.model.errors import InputError

TEXT = '# 5 µm, "Zoë\'s" sample\n[scan]\nstep = 0.5  # Å\nshape = [3, 5]\n'


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "settings.toml").write_bytes(text.encode(encoding))
        return read_settings(tmp_path / "settings.toml")

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"],
)
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(TEXT.replace("\n", newline), encoding) == {"scan": {"step": 0.5, "shape": [3, 5]}}


@pytest.mark.parametrize(
    ("name", "encoding"), [("référence", "cp1252"), ("тёмный", "cp1251"), ("表示", "cp932")]
)
def test_a_file_that_exists_settles_the_code_page(read, tmp_path, name, encoding):
    text = f"[detector]\ndark = '{name}.npy'\n"
    with pytest.raises(InputError, match=r"line 2.*code page.*UTF-8"):
        read(text, encoding)
    (tmp_path / f"{name}.npy").touch()
    assert read(text, encoding) == {"detector": {"dark": str(tmp_path / f"{name}.npy")}}


@pytest.mark.parametrize(
    "path",
    [
        r"C:\temp\new\beam.npy",
        r"C:\Users\rita\dark.npy",
        r"D:\u1234\f.npy",
        r"\\nas\team\ref.npy",
        r"refs\tuesday",
        "D:\\tests\\run.zarr\\",
    ],
)
def test_windows_paths_are_taken_as_written(read, path):
    expected = {"detector": {"dark": path}}
    for text in (
        f'[detector]\ndark = "{path}" # "C:\\x"',
        f'detector.dark="{path}"',
        f'detector = {{ dark = "{path}" }}',
        f"detector.dark = '{path}'",
        f'detector.dark = """{path}"""',
        tomli_w.dumps(expected),
    ):
        assert read(text) == expected, text


def test_escapes_in_other_text_keep_their_meaning(read):
    assert read(r'plugins.mine.title = "a\tb \"c\""')["plugins"]["mine"]["title"] == 'a\tb "c"'
    assert read(r'probe.file = "caf\u00e9.npy"')["probe"]["file"] == "café.npy"


def test_relative_paths_are_found_beside_the_file(read, tmp_path):
    (tmp_path / "refs").mkdir()
    (tmp_path / "refs" / "ring.npy").touch()
    found = read(r'detectors.ring = {shape = "mask", file = "refs\ring.npy"}')
    assert found["detectors"]["ring"]["file"] == str(tmp_path / "refs" / "ring.npy")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("step = 0,5", "decimal comma"),
        ("ring = {inner = 2,5, outer = 4}", "decimal comma"),
        ("step = 0.5 nm", "without a unit"),
        ("step = .5", "digit before"),
        ("step = −5", "hyphen"),
        ("step\u00a0= 5", "special space"),
        ("step =", "missing"),
        ("step: 5", "key = value"),
        ("flip = True", "lower case"),
        ("file = “a.npy”", "straight quotes"),
        (r"file = C:\a.npy", "in quotes"),
        ("offset = 2", "twice"),
        ("shape = [3, 5", "unclosed array"),
    ],
)
def test_mistakes_name_their_line_and_cause(read, line, cause):
    with pytest.raises(InputError, match=rf"settings\.toml, line 3 .*{cause}"):
        read(f"[scan]\r\noffset = 1\r\n{line}\r\n")


def test_what_is_no_settings_file(read, tmp_path):
    for path in (tmp_path, tmp_path / "absent.toml"):
        with pytest.raises(InputError, match="cannot read the settings file"):
            read_settings(path)
    with pytest.raises(InputError, match="line 1"):
        read("\x89HDF\r\n\x1a\n", "latin-1")
    assert read("") == {}


def test_shift_jis_is_read_or_named(read):
    text = '# 設定ファイル\n[plugins.mine]\ntitle = "試料表"\n'  # 表 ends in a backslash's byte
    assert read(text, "cp932") == {"plugins": {"mine": {"title": "試料表"}}}
    for unclear in (text.replace("ファイル", ""), "[scan]\n\n\u3000step = 2\n"):
        with pytest.raises(InputError, match=r"line 3.*Shift-JIS.*UTF-8"):
            read(unclear, "cp932")
