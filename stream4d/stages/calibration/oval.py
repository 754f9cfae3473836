"""The bright-field disk's edge, for its radius and ellipse, and for the `beam_shift` stage."""

import numpy as np

from stream4d.analysis.disk_edge import MIN_RADIUS, DiskEdge, fit_disk_edge
from stream4d.analysis.probe.fresnel import geometric_radius
from stream4d.analysis.sampling import spread_mask
from stream4d.model.survey import SCATTERING
from stream4d.stages.scan import Scan

SAMPLE_PIXELS, SAMPLE_FRAMES = 2**22, (32, 512)
"""What is read to find the edge: enough for a small share of a pixel at a low dose."""
REACH = 4.0
"""Radii about the origin that are read: room for an oval disk, and for its background."""
STILL_PX = 1.0
"""Descan below this leaves the mean pattern's disk in shape."""


def measure_edge(
    scan: Scan, origins: np.ndarray, radius: float | None, hidden: np.ndarray
) -> DiskEdge | None:
    """None unless the direct beam is a plain, resolved disk. `origins` is (2, rows, columns)."""
    if radius is None or radius < MIN_RADIUS:
        return None
    if scan.frames is None:
        if np.ptp(origins, axis=(1, 2)).max() > STILL_PX:
            return None
        return fit_disk_edge(scan["dp_mean"][None], origins.mean(axis=(1, 2))[None], radius, hidden)
    where = spread_mask(scan.usable, int(np.clip(SAMPLE_PIXELS // hidden.size, *SAMPLE_FRAMES)))
    centers, reach = origins[:, where].T, REACH * radius
    corner = np.maximum(centers.min(axis=0) - reach, 0).astype(int)
    box = tuple(map(slice, corner, np.ceil(centers.max(axis=0) + reach).astype(int)))
    crops = scan.map_frames(lambda batch: batch.frames[:, *box].copy(), where)
    return fit_disk_edge(np.concatenate(list(crops)), centers - corner, radius, hidden[box])


def bright_field_shape(
    scan: Scan, origins: np.ndarray, hidden: np.ndarray
) -> tuple[float | None, DiskEdge | None]:
    """The aperture's radius in pixels, and the disk's edge if that is significantly oval.

    Beside a crystal or a glass an oval beam is no evidence: its aperture may be what is oval.
    """
    radius, specimen = scan.setup.beam.radius, scan.setup.survey.specimen
    if radius is None or (specimen.content in SCATTERING and not specimen.converged):
        return radius, None
    edge = measure_edge(scan, origins, radius, hidden)
    oval = edge if edge is not None and edge.is_oval else None
    if scan.settings.probe.radius is None:
        x, y = origins[:, scan.usable].mean(axis=1)
        radius = geometric_radius(scan["dp_mean"], (x, y), oval.radius if oval else radius, hidden)
    return radius, oval
