"""From raw frames to corrected or counted ones: settled once per scan, applied to every batch."""

from stream4d.analysis.correction.frames import bin_frames, binned_dtype, prepare
from stream4d.analysis.correction.plan import plan_correction, same_correction
from stream4d.analysis.correction.thresholds import counting_histogram

__all__ = [
    "bin_frames",
    "binned_dtype",
    "counting_histogram",
    "plan_correction",
    "prepare",
    "same_correction",
]
