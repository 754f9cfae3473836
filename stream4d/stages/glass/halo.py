"""The stage that looks for amorphous halos, and reads the frames for all analyses of them."""

import dataclasses

import numpy as np

from stream4d.analysis.correction.values import thinned
from stream4d.analysis.glass import RingGrid, find_glasses, find_halo, fluctuations, halo_model
from stream4d.analysis.glass.halo import first_lit_ring
from stream4d.analysis.glass.phases import has_glass
from stream4d.analysis.glass.rings import filled, ratio
from stream4d.model.data import Curve, RealSlice, Result
from stream4d.model.findings import Halos
from stream4d.stages.glass.halo_pass import HaloPass, HaloSums, RingReader
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

# Naming one of these in `analyses` runs the pass even where no halo is found.
_LEVEL_PIXELS = 2**20
_GLASS_STAGES = {"halo", "amorphous_strain", "rdf", "fem"}
# Crystals without a halo are inclusions in the glass while they are fewer than this.
_MOST_INCLUSIONS = 0.2


class HaloStage(Stage):
    """Amorphous phases, their radial profiles, ring statistics and ellipses, in one pass."""

    name = "halo"
    rests_on = ("mask", "origin")
    uses = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        analyses = scan.settings.analyses
        forced = scan.requested or (analyses != "auto" and bool(_GLASS_STAGES & set(analyses)))
        no_halo = Skip('no amorphous halo was found: analyses=["rdf"] or ["fem"] runs those anyway')
        reader = RingReader.of(scan)
        pixels = reader.grid.good.size
        few = int(np.clip(2**22 // pixels, 12, 128))
        if not forced and (_is_full_of_disks(scan) or not has_glass(reader.sample(scan, few))):
            raise no_halo

        reader = reader.on(dataclasses.replace(reader.grid, noise=reader.measured_noise(scan)))
        sample = reader.sample(scan, int(np.clip(2**25 // pixels, 48, 512)))
        glasses = find_glasses(sample)
        if glasses:
            found = list(zip(glasses.profiles, glasses.halos, strict=False))
        elif forced:
            ring = find_halo(sample, any_ring=True)
            found = [(filled(sample.profile()), ring)] if ring else []
        else:
            raise no_halo
        typical = found[0][0] if found else sample.grid.typical
        grid = dataclasses.replace(sample.grid, typical=typical)
        fitted = (
            found if analyses == "auto" or "amorphous_strain" in analyses or scan.requested else []
        )
        models = tuple(halo_model(grid, profile, halo) for profile, halo in fitted)
        maps, sums = HaloPass(reader.on(grid), glasses, models).run(scan)

        results = {
            "halo_labels": RealSlice(np.nan_to_num(maps[0], nan=-1).astype(np.int32)),
            "halo_bragg_share": RealSlice(maps[1]),
            "halo_weights": RealSlice(maps[6:]),
            **_curves(grid, sums, scan.calibration.q_pixel_size),
        }
        if models:
            results["halo_ellipses"] = RealSlice(maps[2:6], labels=("A", "B", "C", "error"))
        findings = Halos(len(glasses or ()), float(grid.noise.gain))
        values = {
            "glasses": findings.glasses,
            "counts_per_electron": findings.counts_per_electron,
            **{f"radius_{k}_px": halo.radius for k, (_, halo) in enumerate(found)},
        }
        return StageOutput(results, values, findings=findings)


def glass_labels(scan: Scan) -> np.ndarray:
    """The glass at each position; −1 where there is none."""
    if scan.findings(Halos).glasses:
        return scan["halo_labels"]
    return np.full(scan.setup.scan_shape, -1, np.int32)


def _is_full_of_disks(scan: Scan) -> bool:
    """Whether disks crowd every frame and hold its light. A ring that is mostly disk looks even."""
    peaks, radius, pattern = scan.peaks, scan.setup.beam.radius, scan["dp_mean"]
    if peaks is None or radius is None:
        return False
    crowded = (peaks.counts > 1) & (peaks.counts * np.pi * radius**2 > 0.1 * pattern.size)
    if np.mean(crowded[scan.usable]) < 0.98:
        return False
    intensity = peaks.data["intensity"]
    brightest = intensity[peaks.offsets[np.flatnonzero(peaks.counts)]].sum(dtype=float)
    floor = np.quantile(thinned(pattern, _LEVEL_PIXELS), 0.1)
    light = scan.usable.sum() * (pattern.sum() - floor * pattern.size)
    return bool(intensity.sum(dtype=float) - brightest > 0.75 * (light - brightest))


def _curves(grid: RingGrid, sums: HaloSums, pixel_size: float | None) -> dict[str, Result]:
    """Profiles and variances, on the rings outside the direct beam."""
    # No mask catches the weakest disks, so bare glass is preferred where there is enough of it.
    totals = np.array(
        [bare + mixed * (4 * bare[3].sum() < mixed[3].sum()) for bare, mixed in sums.profiles]
    )
    profiles = np.array([grid.profile(total) for total in totals])
    errors = np.sqrt(ratio(np.abs(grid.variance(profiles)), totals[:, 1]))
    fem, crystals = sums.fem.copy()
    if crystals[0, 0].max() < _MOST_INCLUSIONS * fem[0, 0].max():
        fem[[0, 2]] += crystals[[0, 2]]
    curves = fluctuations(fem)
    variances = np.array([curves.mean, curves.median, curves.azimuthal, curves.shot])
    outside = slice(min(max(grid.beam_rings, first_lit_ring(profiles[0])), grid.count - 1), None)
    return {
        "halo_q": Curve(grid.radii[outside] * (pixel_size or 1), "Å⁻¹" if pixel_size else "pixels"),
        "halo_profile": Curve(profiles[:, outside], axis="halo_q"),
        "halo_profile_error": Curve(errors[:, outside], axis="halo_q"),
        "halo_variances": Curve(variances[:, outside], axis="halo_q"),
    }
