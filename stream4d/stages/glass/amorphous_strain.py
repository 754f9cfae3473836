"""The stage that maps the strain of a glass."""

import numpy as np

from stream4d.analysis.glass import ellipse_strain
from stream4d.model.data import RealSlice
from stream4d.model.findings import Halos
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

_COMPONENTS = ("exx", "eyy", "exy", "dilation", "error")


class AmorphousStrainStage(Stage):
    """Each position's halo against the reference of its own glass, in scan axes."""

    name = "amorphous_strain"
    rests_on = ("mask", "origin")
    needs = ("halo",)

    def run(self, scan: Scan) -> StageOutput:
        if "halo_ellipses" not in scan:
            raise Skip("no ring was found to fit, whatever `analyses` says")
        ellipses = np.moveaxis(scan["halo_ellipses"], 0, -1)
        labels = np.where(np.isfinite(ellipses[..., 0]), scan["halo_labels"], -1)
        if labels.max() < 0:
            raise Skip("the halo is too faint to fit in single frames: scan.binning sums them")
        region = self._region(scan)
        maps = {name: np.full(labels.shape, np.nan, np.float32) for name in _COMPONENTS}
        for label in np.unique(labels[labels >= 0]):
            own = labels == label
            reference = region[own]
            if not reference.any():
                scan.warn(f"strain.reference holds no halo of glass {label}: its median is used")
            strain = ellipse_strain(ellipses[own], reference=reference if reference.any() else None)
            for name, values in strain.items():
                maps[name][own] = values
        if scan.calibration.rotation_deg is None:
            scan.warn("scan axes are taken to be the detector's: set calibration.rotation_deg")
        if not scan.findings(Halos).glasses:
            scan.warn("the ring that was fitted does not look amorphous")
        return StageOutput(
            {f"amorphous_{name}": RealSlice(values) for name, values in maps.items()},
            {"median_error": float(np.nanmedian(maps["error"]))},
        )

    @staticmethod
    def _region(scan: Scan) -> np.ndarray:
        rows, cols = scan.setup.scan_shape
        row0, row1, col0, col1 = scan.settings.strain.reference or (0, rows, 0, cols)
        region = np.zeros((rows, cols), bool)
        region[row0:row1, col0:col1] = True
        return region
