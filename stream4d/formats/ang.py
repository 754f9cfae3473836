"""Orientation maps as EDAX TSL's .ang text, which orix, MTEX and OIM read."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from stream4d.formats.results import Results

_CELL = ("a", "b", "c", "alpha", "beta", "gamma")
PHASE_DTYPE = np.dtype([*((name, "<f8") for name in _CELL), ("ang_symmetry", "<i4")])
"""A row of the result `orientation_crystals`: the cell in Å and degrees, and TSL's code."""

_X, _Y, _Z, _DIAGONAL = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)
# TSL's codes, largest group first, with the axes and their orders that generate each.
_GROUPS = {
    43: ((_Z, 4), (_DIAGONAL, 3)),
    23: ((_Z, 2), (_DIAGONAL, 3)),
    62: ((_Z, 6), (_X, 2)),
    42: ((_Z, 4), (_X, 2)),
    6: ((_Z, 6),),
    32: ((_Z, 3), (_X, 2)),
    22: ((_Z, 2), (_X, 2)),
    4: ((_Z, 4),),
    3: ((_Z, 3),),
    2: ((_Z, 2),),
    20: ((_Y, 2),),
    1: (),
}
_MICRONS_PER_ANGSTROM = 1e-4


def ang_symmetry(rotations: np.ndarray) -> int:
    """TSL's code of the largest group among these rotations that lies in its usual axes."""

    def has(axis: tuple[int, int, int], order: int) -> bool:
        turn = Rotation.from_rotvec(2 * np.pi / order * np.array(axis) / np.linalg.norm(axis))
        return bool((abs(rotations - turn.as_matrix()).max(axis=(1, 2)) < 0.01).any())

    return next(code for code, axes in _GROUPS.items() if all(has(*axis) for axis in axes))


def write_ang(results: Results, path: Path) -> None:
    """Lines run along the scan's rows, so the file's x is the column and its y the row, in µm.

    Euler angles stay in scan axes. Phases count from 1. An unindexed position has angles of 4π
    and a confidence index of −1, as TSL writes it.
    """
    rows, columns = results.scan_shape
    down, across = (
        step * _MICRONS_PER_ANGSTROM for step in results.calibration.scan_steps or (1e4, 1e4)
    )
    header = ["TEM_PIXperUM 1.000000", "x-star 0.000000", "y-star 0.000000", "z-star 0.000000"]
    header += ["WorkingDistance 0.000000", ""]
    crystals, values = results["orientation_crystals"], results.stages["orientation"].values
    for number, crystal in enumerate(crystals):
        name = values[f"phase_{number}"]
        header += [
            f"Phase {number + 1}",
            f"MaterialName {name}",
            f"Formula {name}",
            "Info",
            f"Symmetry {crystal['ang_symmetry']}",
            "LatticeConstants " + " ".join(f"{crystal[key]:.4f}" for key in _CELL),
            "NumberFamilies 0",
            "",
        ]
    header += ["GRID: SqrGrid", f"XSTEP: {across:.9f}", f"YSTEP: {down:.9f}"]
    header += [f"NCOLS_ODD: {columns}", f"NCOLS_EVEN: {columns}", f"NROWS: {rows}", ""]
    header += ["OPERATOR: stream4d", "", "SAMPLEID:", "", "SCANID:", ""]
    phase, (row, column) = results["orientation_phase"], np.indices((rows, columns))
    confidence, zeros = np.nan_to_num(results["orientation_confidence"]), np.zeros(phase.shape)
    table = [
        *np.where(phase >= 0, results["orientation_euler"], 4 * np.pi),
        column * round(across, 9),
        row * round(down, 9),
        confidence,  # in the place of the image quality
        np.where(phase >= 0, confidence, -1),
        phase + 1,
        zeros,  # the detector's signal, and the fit
        zeros,
    ]
    formats = "%.5f %.5f %.5f %.9f %.9f %.3f %.3f %d %d %.3f"
    lines = np.reshape(table, (len(table), -1)).T
    np.savetxt(path, lines, formats, header="\n".join(header), encoding="utf-8")
