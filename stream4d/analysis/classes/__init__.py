"""Classification of scan positions by their Bragg disks."""

from stream4d.analysis.classes.classification import Classification, classify
from stream4d.analysis.classes.features import BraggFeatures, bragg_features

__all__ = ["BraggFeatures", "Classification", "bragg_features", "classify"]
