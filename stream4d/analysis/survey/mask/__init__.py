"""The detector's mask: pixels that cannot see the pattern, and hits that are not part of it."""

from stream4d.analysis.survey.mask.finder import Shadows, find_mask
from stream4d.analysis.survey.mask.tracks import without_tracks
from stream4d.analysis.survey.mask.view import Shadow

__all__ = ["Shadow", "Shadows", "find_mask", "without_tracks"]
