"""Files that hold several scans, one after another."""

from stream4d.formats.readers.contents import Contents, Request
from stream4d.formats.readers.views import Window
from stream4d.model.errors import InputError
from stream4d.model.layout import Layout


class Series(InputError):
    """A file holds `count` scans, and none of them was chosen."""

    count = 0


def chosen_index(count: int, request: Request) -> int:
    index = request.settings.file.index
    if index == "all" or (index is None and count > 1):
        series = Series(
            f"it holds a series of {count:,} scans: choose one with file.index, from 0 to "
            f"{count - 1}, or give the analyze command a folder as --out for them all"
        )
        series.count = count
        raise series
    if (index or 0) >= count:
        held = "one scan" if count == 1 else f"{count:,} scans, counted from 0"
        advice = ". If it is a stack of several, set scan.shape" if count == 1 else ""
        raise InputError(f"file.index={index} is not there: it holds {held}{advice}")
    return index or 0


def cut_from_stack(contents: Contents, request: Request) -> None:
    """Take the scan that `file.index` names, where scans of a known shape follow each other."""
    if request.settings.file.index is None:
        return
    given = request.settings.scan
    described = {"shape": contents.scan_shape, **contents.clues.settings.get("scan", {})}
    update = {
        name: value for name, value in described.items() if name not in given.model_fields_set
    }
    scan = given.model_copy(update=update)
    total = contents.frames.count
    length = Layout.of(scan).stream_count if scan.shape else total
    # The last scan may lack its last flyback, or if that is allowed, more.
    lacking = length - 1 if request.settings.file.allow_short else scan.flyback
    count = max(1, (total + lacking) // length)
    first = chosen_index(count, request) * length
    if count > 1:
        contents.frames = Window(contents.frames, first, length)
        if contents.missing is not None:
            inside = (contents.missing >= first) & (contents.missing < first + length)
            contents.missing = contents.missing[inside] - first
        if total > count * length:
            contents.clues.warn(
                f"{total - count * length:,} frames are left over after the file's {count:,} "
                "scans: check scan.shape and scan.flyback"
            )
