"""Strain of crystals, grain by grain."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from stream4d.analysis.classes import classify
from stream4d.analysis.strain.grains import Grains, divide_grains
from stream4d.analysis.strain.lattice import MIN_FRACTION, LatticeMap, confirm_grains, map_lattices
from stream4d.analysis.strain.tensor import COMPONENTS, NoReference, StrainMap, map_strain
from stream4d.formats.results import Results
from stream4d.model.data import PointList, RealSlice, Result
from stream4d.model.errors import InputError
from stream4d.model.findings import StrainReference
from stream4d.model.record import Figures
from stream4d.stages.lattices import plan_refiner, refined_lattices
from stream4d.stages.reflections import reflections_of
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

MAPS = (*COMPONENTS, "error")
VECTOR_FIELDS = ("ax", "ay", "bx", "by")
LATTICE_DTYPE = np.dtype(
    [("grain", "<i4"), ("positions", "<i8"), *((name, "<f8") for name in VECTOR_FIELDS)]
)


class Strain(Stage):
    """Finds the grains' lattices in the peaks, and refines them against the frames."""

    name = "strain"
    rests_on = ("mask", "origin", "probe")
    uses = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        settings = scan.settings.strain
        _check_region(scan)
        file = settings.reference_file
        vectors = None if file is None else _vectors_of_file(file, scan)
        lattices, degree = _refine(scan, _find_grains(scan))
        grains = divide_grains(lattices, classify(reflections_of(scan), most=None).labels)
        try:
            strain = map_strain(grains.lattices, scan.calibration, settings, vectors=vectors)
        except NoReference as problem:
            raise Skip(str(problem)) from None
        _warn_of_limits(scan, strain, grains)
        given = ("reference", "reference_file", "reference_vectors")
        findings = StrainReference(int(strain.shown[grains.zeros].argmax()))
        indexed = grains.labels >= 0
        values: Figures = {
            "grains": len(grains.zeros),
            "reference": next((name for name in given if getattr(settings, name)), "median"),
            "reference_grain": findings.reference_grain,
            "direction_deg": settings.direction_deg,
            "indexed_fraction": float(indexed.sum() / max(scan.usable.sum(), 1)),
            "refined_fraction": float(np.mean((lattices.refined & indexed)[indexed])),
            "median_error": float(np.nanmedian(strain["error"])),
        }
        if degree is not None:
            values["surface_degree"] = degree
        return StageOutput(_results(strain, grains), values, findings=findings)


def _check_region(scan: Scan) -> None:
    region, (rows, cols) = scan.settings.strain.reference, scan.setup.scan_shape
    if region is not None and (region[0] >= rows or region[2] >= cols):
        raise InputError(f"strain.reference {list(region)} lies outside the {rows}×{cols} scan")
    if region is not None and (region[1] > rows or region[3] > cols):
        scan.warn(f"strain.reference {list(region)} was cut to fit the {rows}×{cols} scan")


def _vectors_of_file(path: Path, scan: Scan) -> np.ndarray:
    """The reference lattice of an earlier scan, in this scan's pixels."""
    with Results(path) as other:
        if "strain_lattices" not in other:
            raise InputError(f"strain.reference_file: {path} holds no strain results")
        row = other["strain_lattices"][StrainReference.of(other.stages).reference_grain]
        there, here = other.calibration, scan.calibration
        same_grid = other.frame_shape == scan.setup.frame_shape
    # What only one of the scans knows must be taken as common to both.
    if there.q_pixel_size is None or here.q_pixel_size is None:
        there = replace(there, q_pixel_size=here.q_pixel_size)
        if not same_grid:
            scan.warn(f"{path} has frames of another shape: its pixel size is taken as this scan's")
    if there.rotation_deg is None or here.rotation_deg is None:
        there = replace(there, rotation_deg=here.rotation_deg, flip=here.flip)
    if there.ellipse_ratio is None or here.ellipse_ratio is None:
        there = replace(
            there, ellipse_ratio=here.ellipse_ratio, ellipse_angle_deg=here.ellipse_angle_deg
        )
    vectors = np.array([row[name] for name in VECTOR_FIELDS]).reshape(2, 2)
    return vectors @ np.linalg.solve(here.detector_to_scan(), there.detector_to_scan()).T


def _find_grains(scan: Scan) -> LatticeMap:
    beam, peaks = scan.setup.beam, scan.peaks
    if peaks is None or beam.radius is None:
        raise Skip(beam.no_disks_reason or "no disks were searched for: set disks.enabled=true")
    min_fraction = 0.0 if scan.requested else MIN_FRACTION
    lattices = map_lattices(
        peaks,
        (scan["origin_x"], scan["origin_y"]) if "origin_x" in scan else beam.origin,
        beam.radius,
        scan.settings.strain,
        where=scan.usable,
        min_fraction=min_fraction,
        threads=scan.threads,
        progress=lambda fraction: scan.heartbeat(0.1 * fraction),
    )
    lattices = confirm_grains(lattices, peaks.counts, min_fraction=min_fraction)
    if not len(lattices.grains):
        raise Skip(
            "no sizeable grain shows one lattice, as over vacuum, glass or a fine polycrystal: "
            'analyses=["strain"] looks for rare grains, a lower disks.threshold for faint ones'
        )
    return lattices


def _refine(scan: Scan, lattices: LatticeMap) -> tuple[LatticeMap, int | None]:
    """The lattices refined against the frames if that can be done, and the surface's degree."""
    if not scan.settings.strain.refine:
        return lattices, None
    fallback = "so strain comes from the live peaks, which uneven disks can bias"
    if scan.frames is None:
        scan.warn(f"the frames were not kept, {fallback}: set record.raw=true")
        return lattices, None
    mask = scan.setup.hidden | scan["beamstop"] if "beamstop" in scan else scan.setup.hidden
    refiner = plan_refiner(scan, lattices, mask)
    if refiner is None:
        scan.warn(f"the probe does not fit the disks, {fallback}: check probe.file")
        return lattices, None
    refined = refined_lattices(scan, lattices, refiner)
    indexed = np.count_nonzero(lattices.labels >= 0)
    if (left := indexed - np.count_nonzero(refined.refined)) > 0.05 * indexed:
        scan.warn(f"{left} of {indexed} positions could not be refined and use the live peaks")
    return refined, refiner.degree


def _warn_of_limits(scan: Scan, strain: StrainMap, grains: Grains) -> None:
    shown, masked = strain.shown.sum(), (~strain.shown[grains.zeros]).sum()
    if shown > 1:
        scan.warn(f"each of {shown} grains is measured against its own median lattice")
    if masked:
        scan.warn(f"{masked} other grain(s) are masked: strain_per_grain holds their strain")
    sharing = np.flatnonzero(((np.bincount(grains.zeros) > 1) & strain.shown)[grains.zeros])
    if len(sharing):
        scan.warn(
            f"grains {', '.join(map(str, sharing))} are measured against a lattice that they share "
            "with a like grain, as a layer is against its substrate. If they are unrelated, lower "
            "strain.max_strain and strain.max_rotation_deg"
        )
    if scan.calibration.rotation_deg is None:
        scan.warn(
            "strain is along the detector's axes: set calibration.rotation_deg for the scan's"
        )


def _results(strain: StrainMap, grains: Grains) -> dict[str, Result]:
    table = np.zeros(len(grains.zeros), LATTICE_DTYPE)
    table["grain"] = np.arange(len(table))
    table["positions"] = np.bincount(grains.labels[grains.labels >= 0])
    references = strain.references[grains.zeros].reshape(-1, 4)
    for name, column in zip(VECTOR_FIELDS, references.T, strict=True):
        table[name] = column
    results: dict[str, Result] = {
        f"strain_{name}": RealSlice(strain[name], "rad" if name == "theta" else "") for name in MAPS
    }
    return results | {
        "strain_grains": RealSlice(grains.labels),
        "strain_per_grain": RealSlice(strain.per_grain.astype(np.float32), labels=MAPS),
        "strain_lattices": PointList(table),
    }
