"""TOML settings files, as people and their editors save them."""

import codecs
import contextlib
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stream4d.model.errors import InputError
from stream4d.model.settings.layers import names_file, setting_fields

MAX_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp850", "mac-roman")
# Text in another code page hardly ever reads as two kana in a row.
_KANA = re.compile("[\u3041-\u30fc]{2}")
_PATH_NAMES = {"file"} | {
    key.rpartition(".")[2] for key, field in setting_fields() if names_file(field)
}
_TOKEN = re.compile(
    r"""\#[^\n]*
    | (?s:'''.*?''') | '[^'\n]*'
    | (?P<key>(?:[\w-]+|"[\w-]+")[ \t]*=[ \t]*)?
      (?: "{3}(?P<long>(?s:.*?))"{3}
        | "(?P<folder>[^"\n]*\\)"(?=[ \t]*(?:$|[,}\#]))
        | "(?P<short>(?:[^"\\\n]|\\.)*)" )
    """,
    re.VERBOSE | re.MULTILINE,
)
_PATH_LIKE = re.compile(r"^([A-Za-z]:|\\|\.\.?\\)|\.[A-Za-z]\w{1,4}$")
_HINTS = (
    (r"[“”„‘’«»]", "use straight quotes (\" or ') instead of typographic ones"),
    (r"[\u00a0\u2000-\u200b\u202f\u3000]", "it has a special space: type an ordinary one"),
    (r"[−–—]\d", "type a minus sign as a hyphen (-)"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a decimal comma; a pair is written [3, 4]"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[-+]?\.\d", "a number needs a digit before its decimal point"),
    (r"=\s*(\(|\d+\s*[x×]\s*\d)", "write a pair in square brackets, such as [256, 256]"),
    (
        r"=\s*[-+]?[\d.]+\s*[^\d\s.,}\]eE_]",
        'give the number without a unit, or both in quotes, such as "2 nm"',
    ),
    (r"=\s*$", "the value is missing"),
    (r"=\s*(?!true|false)[^\d\s\"'\[{+-]", "put text and paths in quotes"),
    (r"^\s*[\w.]+\s*:", "write key = value"),
)


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The nested values of a settings file, or an `InputError` naming the line and the cause.

    Backslashes in paths are taken as they stand. A relative path is looked for beside the
    settings file first, and then in the working folder.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the settings file {path}: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is too large to be a settings file")
    encoding = _encoding(content)
    try:
        return _parse(content.decode(encoding), path)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not text, or is cut short: save it as UTF-8") from None
    return _parse_legacy(content.removeprefix(codecs.BOM_UTF8), path)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = content[0::2].count(0), content[1::2].count(0)
    if max(even, odd) > len(content) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _parse_legacy(content: bytes, path: Path) -> dict[str, Any]:
    """A code page cannot be told from its bytes, so kana or a file that exists must confirm it."""
    text = content.decode("latin-1")
    with contextlib.suppress(UnicodeDecodeError):
        if _KANA.search(japanese := content.decode("cp932")):
            return _parse(japanese, path)
    lines = _lines(text).split("\n")
    foreign = [number for number, line in enumerate(lines, 1) if not _code(line).isascii()]
    if not foreign:
        return _parse(text, path)
    # Each is parsed afresh: in Shift-JIS, half of a letter can look like a backslash.
    for code_page in _CODE_PAGES:
        try:
            settings = _parse(content.decode(code_page), path)
        except (UnicodeDecodeError, InputError):
            continue
        if all(value.isascii() or _exists(Path(value)) for value in _texts(settings)):
            return settings
    raise InputError(
        f"{path}, line {foreign[0]}: its encoding is a legacy code page, such as Shift-JIS or "
        "Windows-1252, and it names no existing file that would tell which: save it as UTF-8"
    )


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield value


def _lines(text: str) -> str:
    """With one kind of line end, and no byte-order mark or DOS end-of-file mark."""
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")


def _code(line: str) -> str:
    """A line without its comment."""
    return _TOKEN.sub(lambda match: "" if match[0].startswith("#") else match[0], line)


def _parse(text: str, path: Path) -> dict[str, Any]:
    text = _lines(text)
    try:
        settings = tomllib.loads(_TOKEN.sub(_keep_backslashes, text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}, {_explain(error, text)}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a settings file") from None
    for name, section in settings.items():
        if name.lower() != "plugins":
            settings[name] = _locate(name, section, path.parent)
    return settings


def _keep_backslashes(match: re.Match[str]) -> str:
    """Escape the backslashes of a path, lest `\\temp` and `\\new` become a tab and a newline."""
    part = next((name for name in ("long", "folder", "short") if match[name]), None)
    if part is None:
        return match[0]
    text, key = match[part], (match["key"] or "").strip(' \t="').lower()
    if not (key.rpartition(".")[2] in _PATH_NAMES or _PATH_LIKE.search(text)):
        return match[0]
    # Doubled backslashes and \u escapes are what a TOML writer produces.
    escapes = r"\\\\" if re.match(r"[A-Za-z]:\\[^\\]", text) else r"\\\\|\\u[0-9a-fA-F]{4}"
    if "\\" not in re.sub(escapes, "", text):
        return match[0]
    start, end = (at - match.start() for at in match.span(part))
    return match[0][:start] + text.replace("\\", "\\\\") + match[0][end:]


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    cause, _, place = str(error).rpartition(" (at ")
    lines = text.split("\n")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else len(text.rstrip().split("\n"))
    line = _code(lines[number - 1]).strip(" \t")
    if cause.startswith(("Cannot", "Duplicate")):
        hint = "this key or section is given twice"
    else:
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
        hint = next(hints, cause[:1].lower() + cause[1:])
    shown = "".join(letter if letter.isprintable() else " " for letter in line[:80])
    return f"line {number} ({shown}): {hint}"


def _locate(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {name: _locate(name, item, folder) for name, item in value.items()}
    if not isinstance(value, str) or not value:
        return value
    if key.lower().rpartition(".")[2] not in _PATH_NAMES and not value.lower().endswith(".cif"):
        return value
    spellings = [Path(value), Path(value.replace("\\", "/"))]
    candidates = [*(folder / spelling for spelling in spellings), *spellings]
    if value.startswith(("~/", "~\\")):
        candidates.append(Path.home() / Path(*spellings[1].parts[1:]))
    return next((str(candidate) for candidate in candidates if _exists(candidate)), value)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False
