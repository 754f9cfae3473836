"""The reflections that each position shows, from which strain and classes find the same grains."""

from stream4d.analysis.classes import BraggFeatures, bragg_features
from stream4d.stages.scan import Scan


def reflections_of(scan: Scan) -> BraggFeatures:
    """For a scan that has peaks."""
    assert scan.peaks is not None
    beam = scan.setup.beam
    return bragg_features(
        scan.peaks,
        origin=(scan["origin_x"], scan["origin_y"]) if "origin_x" in scan else beam.origin,
        beam_radius=max(beam.radius or 0.0, 2.0),
        kind=scan.settings.classes.features,
    )
