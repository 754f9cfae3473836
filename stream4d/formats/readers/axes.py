"""Which axis of a file is which, decided here for every format.

`file.axes` comes first, then the axes' units, the format's convention, and last the data.
"""

import math
from collections.abc import Sequence

import numpy as np

from stream4d.formats.readers.beam_search import MIN_SIDE, Verdict, find_beam, glance, in_fft_order
from stream4d.formats.readers.contents import Contents, Request, Stored, size_text
from stream4d.formats.readers.series import chosen_index, cut_from_stack
from stream4d.formats.readers.sliced import Sliced
from stream4d.formats.readers.views import Centred, FramesAsArray, Window
from stream4d.model.errors import InputError
from stream4d.model.units import unit_kind

_USUAL_ORDER = ("t", "n", "x", "y", "qx", "qy")
_LONGEST_FRAME_SIDE = 8192
"""A longer last axis counts frames, and only its start is searched for the beam."""


def arrange(contents: Contents, request: Request) -> None:
    """Make the contents one scan of centred patterns, calibrated by its axes."""
    if given := request.settings.file.axes:
        names: Sequence[str] = given.split(",")
        _fit_shape(contents, names)
    else:
        names = _decide(contents, request)
    if names:
        _reorder(contents, names, request)
        _calibrate(contents, names)
    if "t" not in names:
        cut_from_stack(contents, request)
    _centre(contents, request)


def _fit_shape(contents: Contents, names: Sequence[str]) -> None:
    """A camera's stack has two scan axes too, if its file gives the scan's shape."""
    count, frame = contents.frames.count, contents.frames.frame_shape
    if len(names) == len(contents.shape):
        return
    shape = contents.shape or (count, *frame)
    shapes: dict[int, tuple[int, ...]] = {len(shape): shape}
    if max(shapes) < 4 and contents.scan_shape and math.prod(contents.scan_shape) == count:
        shapes[4] = (*contents.scan_shape, *frame)
    if len(names) not in shapes:
        shape = shapes[max(shapes)]
        raise InputError(
            f"file.axes names {len(names)} axes, but the array is {size_text(shape)}: "
            f"write, for example, file.axes={','.join(_names(len(shape), [-2, -1]))}"
        )
    contents.shape, contents.stored, contents.steps = shapes[len(names)], None, ()


def _names(count: int, detector: Sequence[int], series: int = 0) -> list[str]:
    """Names for an array whose `detector` axes are known. The others keep their order."""
    names = dict(zip((axis % count for axis in detector), ("qx", "qy"), strict=True))
    if count == 5:
        names[series if series not in names else min({*range(5)} - {*names})] = "t"
    others = iter("n" if count == 3 else "xy")
    return [names.get(axis) or next(others) for axis in range(count)]


def _decide(contents: Contents, request: Request) -> Sequence[str]:
    count = len(contents.shape)
    if not count:
        return ()
    kinds = [unit_kind(unit)[0] for _, unit in contents.steps] or ["none"] * count
    last = [count - 2, count - 1]
    detector, reason = _detector_by_units(kinds), "their units show it"
    if contents.names and detector in ([], last):
        return contents.names
    if not detector and contents.any_order and count > 2 and not request.role:
        detector, reason = _detector_by_data(contents), "they hold the beam"
        if not detector and kinds == ["none", "none", "length", "length"]:
            detector, reason = [0, 1], "the others are in units of length"
    detector = detector or last
    lengths = [axis for axis, kind in enumerate(kinds) if kind == "length"]
    outermost = contents.stored.axes.index(min(contents.stored.axes)) if contents.stored else 0
    not_scanned = [axis for axis in range(count) if axis not in detector + lengths]
    names = _names(count, detector, not_scanned[0] if len(not_scanned) == 1 else outermost)
    if contents.reverses and names == ["qx", "qy", "x", "y"]:
        names = ["qy", "qx", "y", "x"]
    if "n" in names and lengths == [names.index("n")] and contents.scan_shape is None:
        names[lengths[0]] = "y"
    if detector != last:
        contents.clues.warn(
            f"of the array's {size_text(contents.shape)}, the axes of "
            f"{size_text([contents.shape[axis] for axis in detector])} are taken as the "
            f"detector's, as {reason}: it is read as file.axes={','.join(names)}"
        )
    return names


def _detector_by_units(kinds: Sequence[str]) -> list[int]:
    """Angles may be a scan of tilts, so they count only beside lengths."""
    wanted = ("reciprocal", "angle") if "length" in kinds else ("reciprocal",)
    detector = [axis for axis, kind in enumerate(kinds) if kind in wanted]
    if len(detector) == 2:
        return detector
    scanned = len(kinds) > 2 and kinds[-3] == "length" and "length" not in kinds[-2:]
    return [len(kinds) - 2, len(kinds) - 1] if scanned else []


def _detector_by_data(contents: Contents) -> list[int]:
    """The array is searched in the order in which it is stored, which is quick to read."""
    count, stored = len(contents.shape), contents.stored
    axes = list(range(count))
    if stored:
        axes.sort(key=lambda axis: stored.axes[axis])
    backwards, axes = axes[0] != 0, axes[-4:]
    shape = [contents.shape[axis] for axis in axes]
    if min(shape[:2]) < MIN_SIDE and not backwards:
        return []
    frames, places = contents.frames, sorted(stored.axes) if stored else []
    if stored and count == 3 and shape[-1] > _LONGEST_FRAME_SIDE:
        index = [slice(None)] * len(stored.array.shape)
        index[places[-1]] = slice(0, MIN_SIDE)
        frames = Sliced(stored.array[tuple(index)], places, None)
    elif stored and backwards:
        frames = Sliced(stored.array, places[-4:], stored.chunks, dict.fromkeys(places[:-4], 0))
    elif frames.count < math.prod(shape[:-2]):
        return []
    verdict: Verdict = find_beam(frames, shape[:-2])
    if verdict in ("last", "first"):
        return sorted(axes[-2:] if verdict == "last" else axes[:2])
    if verdict == "perhaps first" or (backwards and min(shape[-2:]) >= MIN_SIDE):
        other = _names(count, sorted(axes[-2:] if backwards else axes[:2]))
        contents.clues.warn(
            f"it is not clear which axes of the array's {size_text(contents.shape)} are the "
            f"detector's, and the last two are taken: if that is wrong, set "
            f"file.axes={','.join(other)}"
        )
    return []


def _reorder(contents: Contents, names: Sequence[str], request: Request) -> None:
    order = sorted(range(len(names)), key=lambda axis: _USUAL_ORDER.index(names[axis]))
    sizes = dict(zip(names, contents.shape, strict=True))
    index = chosen_index(sizes["t"], request) if "t" in sizes else 0
    if order != sorted(order) or ("t" in sizes and isinstance(contents.frames, Sliced)):
        stored = contents.stored or _frame_by_frame(contents)
        axes = [stored.axes[axis] for axis in order]
        picked = {axes.pop(0): index} if "t" in sizes else {}
        contents.frames = Sliced(stored.array, axes, stored.chunks, picked)
        if names[-2:] == ["qy", "qx"]:
            contents.references = {name: image.T for name, image in contents.references.items()}
    elif "t" in sizes:
        length = math.prod(contents.shape[1:-2])
        contents.frames = Window(contents.frames, index * length, length)
    if "x" in sizes or "y" in sizes:
        contents.scan_shape = sizes.get("x", 1), sizes.get("y", 1)
    elif len(names) > 3 or (len(names) == 3 and names[0] != "n"):
        contents.scan_shape = None


def _frame_by_frame(contents: Contents) -> Stored:
    if contents.frames.count != math.prod(contents.shape[:-2]) or (
        contents.missing is not None and contents.missing.size
    ):
        raise InputError("some of its frames are missing, so file.axes cannot reorder them")
    return Stored(FramesAsArray(contents.frames, contents.shape), range(len(contents.shape)))


def _calibrate(contents: Contents, names: Sequence[str]) -> None:
    if not contents.steps:
        return
    steps = dict(zip(names, contents.steps, strict=True))
    scanned = [name for name in "xy" if name in names and contents.shape[names.index(name)] > 1]
    contents.clues.step([steps[name] for name in scanned])
    contents.clues.pixel_size([steps["qx"], steps["qy"]])


def _centre(contents: Contents, request: Request) -> None:
    wanted = request.settings.file.fft_order
    if wanted == "auto":
        # A mask or a dark has no beam to tell by.
        judged = contents.any_order and request.role in ("", "probe") and contents.frames.count
        wanted = bool(judged) and in_fft_order(np.add(*glance(contents.frames)))
        if wanted:
            contents.clues.warn(
                "the beam lies in the patterns' corners, as in FFT order, so they are centred. "
                "file.fft_order=false leaves them; file.fft_order=true centres a mask or gain too"
            )
    if wanted:
        contents.frames = Centred(contents.frames)
