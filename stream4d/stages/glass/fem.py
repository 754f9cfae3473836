"""The stage of fluctuation electron microscopy."""

import numpy as np

from stream4d.model.data import Curve
from stream4d.model.findings import Halos
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

_CURVES = ("fem_mean", "fem_median", "fem_azimuthal", "fem_shot")


class FemStage(Stage):
    """The normalised variances of the main glass, on the rings where they can be measured."""

    name = "fem"
    rests_on = ("mask", "noise", "origin")
    needs = ("halo",)

    def run(self, scan: Scan) -> StageOutput:
        halo, positions = scan.findings(Halos), int((scan["halo_labels"] == 0).sum())
        if positions < 2:
            raise Skip("a variance across positions needs more than one: see scan.shape")
        variances = scan["halo_variances"]
        measured = np.flatnonzero(np.isfinite(variances[:2]).all(axis=0))
        if not measured.size:
            raise Skip("shot noise hides the variance on every ring: scan.binning sums frames")
        if not scan.calibration.q_pixel_size:
            scan.warn("fem_q is in pixels: set calibration.q_pixel_size")
        if halo.glasses > 1:
            scan.warn("there are several glasses: the curves are those of halo_labels 0")
        # The longest run without a gap, so that the axis is even and every value a number.
        rings = max(np.split(measured, np.flatnonzero(np.diff(measured) > 1) + 1), key=len)
        units = "Å⁻¹" if scan.calibration.q_pixel_size else "pixels"
        return StageOutput(
            {
                "fem_q": Curve(scan["halo_q"][rings], units),
                **{
                    n: Curve(v[rings], axis="fem_q")
                    for n, v in zip(_CURVES, variances, strict=True)
                },
            },
            {"positions": positions, "counts_per_electron": halo.counts_per_electron},
        )
