"""py4DSTEM's parallax and iterative ptychography of a defocused scan: INPUT.npz OUTPUT.npz.

The output holds its parallax image of the whole scan, and one of each half of the positions.
"""

import contextlib
import json
import sys
import time

import matplotlib
import numpy as np

matplotlib.use("Agg")
import py4DSTEM
from py4DSTEM.process.phase import Parallax, SingleslicePtychography

UPSAMPLING, PASSES = 4, 2


def datacube(given: dict) -> py4DSTEM.DataCube:
    cube = py4DSTEM.DataCube(given["frames"])
    cube.calibration.set_R_pixel_size(float(given["scan_step"]))
    cube.calibration.set_R_pixel_units("A")
    cube.calibration.set_Q_pixel_size(float(given["q_pixel_size"]))
    cube.calibration.set_Q_pixel_units("A^-1")
    return cube


def parallax(given: dict) -> tuple[Parallax, np.ndarray]:
    energy = 1e3 * float(given["voltage_kv"])
    work = Parallax(datacube=datacube(given), energy=energy)
    work.preprocess(edge_blend=4, plot_average_bf=False)
    work.reconstruct(plot_aligned_bf=False, plot_convergence=False, progress_bar=False)
    work.aberration_fit(max_radial_order=2, force_transpose=bool(given["flip"]))
    return work, upsampled(work)


def upsampled(work: Parallax) -> np.ndarray:
    work.subpixel_alignment(kde_upsample_factor=UPSAMPLING, plot_upsampled_BF_comparison=False)
    return np.array(work._recon_BF_subpixel_aligned)


def halves(work: Parallax) -> np.ndarray:
    """With the shifts of the whole scan, and the other half's positions left blank."""
    stack, images = work._stack_BF_unshifted, []
    black = np.indices(stack.shape[1:]).sum(axis=0) % 2 == 0
    for half in (black, ~black):
        work._stack_BF_unshifted = np.where(half, stack, 1).astype(stack.dtype)
        images.append(upsampled(work))
    return np.array(images)


def seconds_per_pass(given: dict) -> float:
    work = SingleslicePtychography(
        datacube=datacube(given),
        energy=1e3 * float(given["voltage_kv"]),
        semiangle_cutoff=float(given["semiangle_mrad"]),
        defocus=float(given["defocus"]),
    )
    work.preprocess(
        force_com_rotation=float(given["rotation_deg"]),
        force_com_transpose=bool(given["flip"]),
        plot_center_of_mass=False,
        plot_rotation=False,
        plot_probe_overlaps=False,
    )
    began = time.perf_counter()
    work.reconstruct(num_iter=PASSES, max_batch_size=256, progress_bar=False)
    return (time.perf_counter() - began) / PASSES


def main() -> None:
    given = dict(np.load(sys.argv[1]))
    with contextlib.redirect_stdout(sys.stderr):
        began = time.perf_counter()
        work, image = parallax(given)
        figures = {"parallax": time.perf_counter() - began, "defocus": float(work.aberrations_C1)}
        np.savez(sys.argv[2], image=image, halves=halves(work))
        figures["pass"] = seconds_per_pass(given)
    print(json.dumps(figures))


main()
