"""The stage that maps orientations and phases."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stream4d.analysis.orientation.disks import Disks, diffracted_disks, visible_pixels
from stream4d.analysis.orientation.fitting import SAMPLE, sample_of
from stream4d.analysis.orientation.grains import find_boundaries, find_grains
from stream4d.analysis.orientation.library import Library
from stream4d.analysis.orientation.mapping import Indexer, euler_angles, fit_indexer
from stream4d.analysis.orientation.poles import pole_figures
from stream4d.analysis.orientation.symmetry import symmetry_of
from stream4d.formats.ang import PHASE_DTYPE, ang_symmetry
from stream4d.model.batch import Points
from stream4d.model.data import PointList, PointListArray, RealSlice, Result
from stream4d.stages.orientation.inputs import disk_radius, distortion, library_for, size_tolerance
from stream4d.stages.orientation.maps import colour_keys, colour_maps, colours_of
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

CONFIDENT = 0.9
_BLOCK = 1024
_EULER = ("φ1", "Φ", "φ2")
# If less of the sample than this is of the listed crystals, something is wrong with the settings.
_FEW_LISTED = 0.3
# A pixel size that is further from the calibration's is worth a warning.
_SIZE_AGREES = 0.02


class OrientationStage(Stage):
    """Matches each position's disks to the crystals that the settings list."""

    name = "orientation"
    rests_on = ("mask", "origin", "probe")
    needs = ("calibration",)
    makes = ("orientation_euler", "orientation_phase", "orientation_confidence")

    def run(self, scan: Scan) -> StageOutput:
        library, shape = library_for(scan.setup), scan.setup.scan_shape
        indexer = _fit(scan, library)
        count = scan.usable.size
        blocks = [np.arange(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK)]
        with ThreadPoolExecutor(scan.threads) as pool:
            found = []
            for block in pool.map(lambda block: indexer.match(_disks(scan, block)), blocks):
                found.append(block)
                scan.heartbeat(len(found) / len(blocks))
            matches = np.concatenate(found)
            grains, ranks = find_grains(library, matches, shape)
            for name in ("turn", "solution", "phase", "confidence"):
                matches[name][ranks > 0] = matches[name][ranks > 0, ::-1]
            indexed = pool.map(lambda b: indexer.index(_disks(scan, b), matches[b]), blocks)
            hkl, counts = map(np.concatenate, zip(*indexed, strict=True))
            colours = np.dstack(list(pool.map(lambda b: colours_of(library, matches[b]), blocks)))
        results: dict[str, Result] = {
            **colour_maps(matches, colours, scan.usable),
            **colour_keys(library, tuple(scan.settings.crystals)),
            **_microstructure(scan, library, matches, grains),
            **_angles(scan, matches),
            "orientation_hkl": PointListArray.from_counts(hkl, counts, shape),
            "orientation_crystals": _crystal_table(library),
        }
        return StageOutput(results, _figures(scan, indexer, matches, grains))


def _disks(scan: Scan, positions: np.ndarray) -> Disks:
    assert scan.peaks is not None
    starts, ends = scan.peaks.offsets[positions], scan.peaks.offsets[positions + 1]
    counts = (ends - starts) * scan.usable.flat[positions]
    peaks = Points(scan.peaks.data[Points.row_numbers(starts, counts)], counts)
    origins = np.column_stack([scan["origin_x"].flat[positions], scan["origin_y"].flat[positions]])
    return diffracted_disks(peaks, origins, disk_radius(scan.setup))


def _fit(scan: Scan, library: Library) -> Indexer:
    if scan.peaks is None:
        raise Skip(scan.setup.beam.no_disks_reason or "no disks were found: see disks.enabled")
    rich = np.flatnonzero(scan.peaks.counts >= 2)
    sample = sample_of(
        _disks(scan, np.sort(np.random.default_rng(0).permutation(rich)[: 64 * SAMPLE]))
    )
    if not len(sample):
        raise Skip("no pattern has two Bragg disks besides the direct beam: see disks.threshold")
    hidden, calibration = scan.setup.hidden | scan["beamstop"], scan.calibration
    visible = visible_pixels(hidden, tuple(sample.origins.mean(axis=0)), disk_radius(scan.setup))
    matrix, within = calibration.detector_to_scan(), size_tolerance(scan.setup, calibration)
    indexer = fit_indexer(library, sample, visible, matrix, within)
    size, given = indexer.matcher.pixel_size, calibration.q_pixel_size
    per_pixel = 1 / scan.setup.correction.binning
    if indexer.prior < _FEW_LISTED:
        hint = "a phase may be missing from crystals, or the specimen may not be crystalline"
        free = fit_indexer(library, sample, visible, matrix, None) if within else indexer
        if free.prior > 2 * _FEW_LISTED:
            better = free.matcher.pixel_size * per_pixel
            hint = (
                f"they would with calibration.q_pixel_size={better:.4g}, so either that is right "
                "or this is a like structure with another lattice constant"
            )
        scan.warn(f"few patterns fit {' or '.join(scan.settings.crystals)}: {hint}")
        return indexer
    if indexer.size_confidence < CONFIDENT and indexer.rival_size:
        scan.warn(
            f"the patterns fit a pixel size of {size * per_pixel:.4g} Å⁻¹, but "
            f"{indexer.rival_size * per_pixel:.4g} almost as well: set calibration.q_pixel_size"
        )
    elif given is None:
        scan.warn(
            f"the pixel size was found from the listed crystals: {size * per_pixel:.4g} Å⁻¹. Set "
            "calibration.q_pixel_size to tell them from a like structure of another size"
        )
    elif abs(size / given - 1) > _SIZE_AGREES:
        scan.warn(
            f"the listed crystals fit a pixel size of {size * per_pixel:.4g} Å⁻¹, which was used "
            f"here in place of {given * per_pixel:.4g}"
        )
    if calibration.rotation_deg is None:
        scan.warn(
            "the rotation is unknown, so x and y are the detector's. The map along the beam is "
            "not affected. Set calibration.rotation_deg and calibration.flip"
        )
    return indexer


def _angles(scan: Scan, matches: np.ndarray) -> dict[str, Result]:
    shape, second_phase = scan.setup.scan_shape, matches["second_phase"]
    first = euler_angles(matches["turn"][:, 0], matches["phase"][:, 0])
    second = euler_angles(matches["second_turn"], second_phase)
    confidence = np.where(scan.usable, matches["second_confidence"].reshape(shape), np.nan)
    return {
        "orientation_euler": RealSlice(first.reshape(3, *shape), "rad", _EULER),
        "orientation_second_euler": RealSlice(second.reshape(3, *shape), "rad", _EULER),
        "orientation_second_phase": RealSlice(second_phase.reshape(shape).astype(np.int32)),
        "orientation_second_confidence": RealSlice(confidence),
    }


def _microstructure(
    scan: Scan, library: Library, matches: np.ndarray, grains: np.ndarray
) -> dict[str, Result]:
    turns, phases, confidence = (matches[name][:, 0] for name in ("turn", "phase", "confidence"))
    boundaries, twins = find_boundaries(library, grains, turns, phases)
    results: dict[str, Result] = {
        "orientation_grains": RealSlice(grains),
        "orientation_boundaries": RealSlice(boundaries, "°"),
        "orientation_twins": RealSlice(twins),
    }
    for phase, name in enumerate(scan.settings.crystals):
        if (own := phases == phase).any():
            symmetry = symmetry_of(library.crystals[phase])
            figures, labels = pole_figures(symmetry, turns[own], confidence[own].astype(float))
            results[f"orientation_poles_{name}"] = RealSlice(figures, "× random", labels)
    return results


def _crystal_table(library: Library) -> PointList:
    rows = [(*c.cell, ang_symmetry(symmetry_of(c).rotations)) for c in library.crystals]
    return PointList(np.array(rows, PHASE_DTYPE))


def _figures(
    scan: Scan, indexer: Indexer, matches: np.ndarray, grains: np.ndarray
) -> dict[str, float | int | bool | str]:
    usable, matcher = matches[scan.usable.ravel()], indexer.matcher
    figures: dict[str, float | int | bool | str] = {
        "indexed_fraction": float((usable["phase"][:, 0] >= 0).mean()),
        "confident_fraction": float((usable["confidence"][:, 0] > CONFIDENT).mean()),
        "overlap_fraction": float((usable["second_phase"] >= 0).mean()),
        "grains": int(grains.max()) + 1,
    }
    if indexer.prior >= _FEW_LISTED:
        figures |= {
            "q_pixel_size": matcher.pixel_size,
            "q_pixel_size_source": "refined" if scan.calibration.q_pixel_size else "found",
            "distortion_ratio": distortion(matcher.matrix, scan.calibration),
        }
    for phase, name in enumerate(scan.settings.crystals):
        figures[f"phase_{phase}"] = name
        figures[f"phase_{phase}_laue_class"] = symmetry_of(matcher.library.crystals[phase]).laue
        figures[f"phase_{phase}_fraction"] = float((usable["phase"][:, 0] == phase).mean())
    return figures
