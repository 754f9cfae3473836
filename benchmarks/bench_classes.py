"""Classification of large scans, and what the glass stages cost with and without a glass."""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure, best_seconds
from streaming import Looped

import stream4d
from stream4d.analysis.classes import bragg_features, classify
from stream4d_sim import simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.peak_lists import distinct_lattices, fraction_right, peak_lists, voronoi_grains

FRAME_SHAPE = (256, 256)


def many_grains(side: int = 512, count: int = 80) -> Iterator[Figure]:
    grains = voronoi_grains((side, side), count)
    peaks = peak_lists(grains, distinct_lattices(count))
    seconds = best_seconds(lambda: classify(bragg_features(peaks)), repeats=1)
    tracemalloc.start()
    classes = classify(bragg_features(peaks))
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    work = f"{side}×{side} positions, {count} grains, {len(peaks.data):,} disks"
    yield Figure(f"Classifying {work}", seconds, "s", detail=f"{len(classes)} classes")
    yield Figure("  positions right", 100 * fraction_right(classes.labels, grains), "%", target=98)
    yield Figure("  memory at its peak", memory / 2**20, "MiB")


def stage_seconds(name: str, side: int, analyses: list[str], folder: Path) -> dict[str, float]:
    """Each stage's time on a scan whose rows repeat, after a small scan has compiled all."""
    line = simulate(name, scan_shape=(1, side), frame_shape=FRAME_SHAPE)
    settings = {**line.suggested_settings, "analyses": analyses}
    for rows in (2, side):
        path = folder / f"{name}-{time.monotonic_ns()}.emd"
        with stream4d.analyze(Looped(line.datacube()[0], (rows, side)), path, settings) as results:
            seconds = {stage: report.seconds for stage, report in results.stages.items()}
            classes = np.unique(results["class_labels"])
        path.unlink()
    if classes.max() != 0:
        raise RuntimeError(f"the {name} specimen should be one class, not {classes.max() + 1}")
    return seconds


def stages(side: int = 128) -> Iterator[Figure]:
    scan = f"{side}×{side} frames of 256×256"
    with tempfile.TemporaryDirectory() as folder:
        crystal = stage_seconds("crystal", side, ["classes"], Path(folder))
        wanted = ["classes", "amorphous_strain", "rdf", "fem"]
        glass = stage_seconds("glass", side, wanted, Path(folder))
    yield Figure(f"Classes of a crystal, {scan}", crystal["classes"], "s", 1, at_most=True)
    yield Figure("  finding that it has no halo", crystal["halo"], "s", 0.2, at_most=True)
    total = sum(glass[stage] for stage in ["halo", *wanted])
    yield Figure(f"Classes, amorphous strain, RDF and FEM of a glass, {scan}", total, "s")


def run() -> Iterator[Figure]:
    yield from many_grains()
    yield from stages()
