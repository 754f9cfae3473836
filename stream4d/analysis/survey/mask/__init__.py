"""The detector's mask: pixels that cannot see the pattern, and hits that are not part of it."""

from stream4d.analysis.survey.mask.finder import DetectorMask, find_mask
from stream4d.analysis.survey.mask.tracks import without_tracks
from stream4d.analysis.survey.mask.view import Shadow

__all__ = ["DetectorMask", "Shadow", "find_mask", "without_tracks"]
