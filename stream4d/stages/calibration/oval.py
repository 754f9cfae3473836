"""The bright-field disk's edge, for the ellipse and for the `beam_shift` stage."""

import numpy as np

from stream4d.analysis.disk_edge import MIN_RADIUS, DiskEdge, fit_disk_edge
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


def oval_bright_field(
    scan: Scan, origins: np.ndarray, radius: float | None, hidden: np.ndarray
) -> DiskEdge | None:
    """The disk's edge, if it is significantly oval and the pattern holds nothing else to go by.

    Beside a crystal or a glass an oval beam is no evidence: its aperture may be what is oval.
    """
    specimen = scan.setup.survey.specimen
    if specimen.content in SCATTERING and not specimen.converged:
        return None
    edge = measure_edge(scan, origins, radius, hidden)
    return edge if edge is not None and edge.is_oval else None
