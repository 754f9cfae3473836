"""Settings of the recording."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat

from stream4d.model.encoded import Compression
from stream4d.model.settings.base import Section

_LONGEST_NAME_BYTES = 120
"""Leaves room for the time and the suffixes within a file system's 255."""
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


def plain_name(name: str) -> str:
    """The name, if it is that of a file in a folder on every system; else a ValueError."""
    if not name.isprintable() or set(name) & set('/\\:*?"<>|'):
        raise ValueError('a name is not a path, and has none of / \\ : * ? " < > |')
    if not name or name != name.strip(". "):
        raise ValueError("a name is not empty, and has no dot or space at either end")
    if len(name.encode()) > _LONGEST_NAME_BYTES:
        raise ValueError(f"a name has at most {_LONGEST_NAME_BYTES} plain letters")
    if _DEVICES.fullmatch(name):
        raise ValueError("Windows keeps that name for a device")
    return name


# `--set record.name=42` gives a number.
_Text = Annotated[str, BeforeValidator(lambda v: str(v) if type(v) in (int, float) else v)]


class RecordSettings(Section):
    raw: bool = True
    """Keep the raw frames. Without them, a counted scan keeps its electrons."""
    compression: Compression = "auto"
    """`auto`: lossless deflate, which any HDF5 reads. `bslz4`: a DECTRIS camera's own bytes.
    `none`: contiguous."""
    link: bool = False
    """`analyze` only: leave the frames in the input file, and read them there when needed."""
    name: Annotated[_Text, AfterValidator(plain_name)] = "scan"
    """The start of each live scan's file name. The date and time follow."""
    sample: _Text | None = Field(default=None, max_length=200)
    """The specimen's name, kept in the file's metadata and shown in the list of scans."""
    note: _Text | None = Field(default=None, max_length=4000)
    """A remark, likewise."""
    preview_mb: NonNegativeFloat = 1024.0
    """MB of memory in which a preview holds its last whole pass and the one being scanned, for
    "Keep this pass". A pass of more than half this cannot be kept."""

    @property
    def keeps_frames(self) -> bool:
        """Whether the finished file holds the frames itself."""
        return self.raw and not self.link


def labelled(
    metadata: Mapping[str, Any], record: RecordSettings, before: RecordSettings | None = None
) -> dict[str, Any]:
    """The metadata with the settings' sample and note, in place of any that `before` gave."""
    groups = dict(metadata)
    for setting, group, key in (("sample", "sample", "name"), ("note", "comments", "note")):
        if text := getattr(record, setting):
            groups[group] = {**groups.get(group, {}), key: text}
        elif before and getattr(before, setting):
            groups[group] = {k: v for k, v in groups.get(group, {}).items() if k != key}
    return groups
