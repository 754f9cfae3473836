"""The stage that gives the radial distribution function."""

import numpy as np

from stream4d.analysis.glass import RadialDistribution, radial_distribution
from stream4d.model.data import Curve, PointList, Result
from stream4d.model.errors import InputError
from stream4d.model.findings import Halos
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

# Å⁻¹. Below the first there is no RDF; below the second, its shells run into each other.
_LEAST_RANGE, _GOOD_RANGE = 0.9, 1.3
# Å⁻¹. Silicon, germanium and the oxides have their first halo below this.
_LATE_START = 0.36


class RdfStage(Stage):
    """S(q), G(r), g(r) and the shells of the main glass."""

    name = "rdf"
    rests_on = ("mask", "noise", "origin")
    needs = ("halo",)

    def run(self, scan: Scan) -> StageOutput:
        settings, q = scan.settings.rdf, scan["halo_q"]
        if not scan.calibration.q_pixel_size:
            also = "" if settings.composition else " and rdf.composition"
            raise Skip(
                "without a pixel size only the radial profile, halo_profile, can be given: "
                f"set calibration.q_pixel_size{also}"
            )
        if q[-1] < _LEAST_RANGE and not scan.requested:
            raise Skip(
                f'the frames end at {q[-1]:.2f} Å⁻¹, too soon for an RDF: analyses=["rdf"] insists'
            )
        try:
            rdf = radial_distribution(
                q,
                scan["halo_profile"][0],
                composition=settings.composition,
                density=settings.density,
                q_range=settings.q_range,
                noise=scan["halo_profile_error"][0],
            )
        except InputError as error:
            raise Skip(f"{error}: see rdf.q_range and calibration.q_pixel_size") from None
        _warn(scan, rdf)
        values = {"q_max_per_A": float(rdf.q[-1])}
        if rdf.density:
            values["density_per_A3"] = rdf.density
        for order, shell in zip(("first", "second"), rdf.shells, strict=False):
            values[f"{order}_shell_A"] = float(shell["r"])
            if rdf.g is not None and settings.composition:
                values[f"{order}_coordination"] = float(shell["coordination"])
        return StageOutput(_results(rdf), values)


def _warn(scan: Scan, rdf: RadialDistribution) -> None:
    settings, glasses = scan.settings.rdf, scan.findings(Halos).glasses
    if not settings.composition:
        scan.warn("the shells' radii hold but their heights are rough: set rdf.composition")
    if rdf.density is None:
        scan.warn("g(r) and coordination numbers need rdf.density")
    elif not settings.density:
        scan.warn(f"the density is estimated as {rdf.density:.3f} atoms/Å³: set rdf.density")
    if rdf.q[-1] < _GOOD_RANGE:
        scan.warn(f"the signal ends at {rdf.q[-1]:.2f} Å⁻¹, so the shells are poorly resolved")
    if (first := rdf.q[np.isfinite(rdf.intensity)][0]) > _LATE_START:
        scan.warn(
            f"the profile begins at {first:.2f} Å⁻¹: if a halo lies below that, under the direct "
            "beam, the coordination numbers are too high. Use a smaller probe, or set rdf.q_range"
        )
    if glasses > 1:
        scan.warn("there are several glasses: the curves are those of halo_labels 0")
    elif not glasses:
        scan.warn("the pattern does not look amorphous: all of it was used, Bragg disks too")


def _results(rdf: RadialDistribution) -> dict[str, Result]:
    results: dict[str, Result] = {
        "rdf_r": Curve(rdf.r, "Å"),
        "rdf_reduced": Curve(rdf.reduced, "Å⁻²", "rdf_r"),
        "rdf_q": Curve(rdf.q, "Å⁻¹"),
        "rdf_intensity": Curve(rdf.intensity, axis="rdf_q"),
        "rdf_background": Curve(rdf.background, axis="rdf_q"),
        "rdf_atomic": Curve(rdf.atomic, axis="rdf_q"),
        "rdf_structure_factor": Curve(rdf.structure_factor, axis="rdf_q"),
        "rdf_shells": PointList(rdf.shells),
    }
    if rdf.g is not None:
        results["rdf_g"] = Curve(rdf.g, axis="rdf_r")
    return results
