"""The stage that sorts the positions into crystals and glasses."""

import numpy as np

from stream4d.analysis.classes import Classification, classify
from stream4d.analysis.classes.features import smallest_class
from stream4d.analysis.disks import bragg_vector_map
from stream4d.analysis.glass.rings import LEAST_BRAGG_SHARE
from stream4d.analysis.sampling import positions_by_label
from stream4d.model.batch import Batch
from stream4d.model.data import DiffractionSlice, PointList, RealSlice
from stream4d.model.findings import ClassCounts
from stream4d.stages.glass.halo import glass_labels
from stream4d.stages.reflections import reflections_of
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

TABLE_DTYPE = np.dtype([("amorphous", "u1"), ("positions", "<i8"), ("averaged", "<i8")])
# Limits on the values in a stack of maps or patterns, and on the pixels read for the patterns.
_STACK_VALUES = 2**26
_PATTERN_PIXELS = 2**27


class ClassesStage(Stage):
    """Crystalline classes from the Bragg disks, then one class for each glass."""

    name = "classes"
    rests_on = ("origin", "probe")
    uses = ("calibration", "halo")

    def run(self, scan: Scan) -> StageOutput:
        count, glass = scan.settings.classes.count, glass_labels(scan)
        crystals = _crystals(scan, glass)
        if crystals and count:
            crystals = crystals.with_count(
                max(count - len(_bare_glasses(glass, crystals.labels)), 1)
            )
        labels = crystals.labels.copy() if crystals else np.full(glass.shape, -1, np.int32)
        first_glass = len(crystals or ())
        glasses = _bare_glasses(glass, labels)
        if count is not None:
            glasses = glasses[: count - first_glass]
        total = first_glass + len(glasses)
        if not total:
            found = (
                "no pattern of Bragg disks recurs"
                if scan.peaks
                else scan.setup.beam.no_disks_reason
            )
            raise Skip(
                f"no amorphous halo was found, and {found} (see disks.enabled, disks.threshold)"
            )
        if count and total < count:
            scan.warn(f"classes.count is {count}, but only {total} classes can be told apart")

        weights = np.zeros((total, *labels.shape), np.float32)
        if crystals:
            shares = crystals.shares.tocoo()
            weights.reshape(total, -1)[shares.col, shares.row] = shares.data
        for index, phase in enumerate(glasses, first_glass):
            labels[(labels < 0) & (glass == phase)] = index
            weights[index] = scan["halo_weights"][phase]
        weights[:, ~scan.usable] = np.nan

        table = np.zeros(total, TABLE_DTYPE)
        table["amorphous"][first_glass:] = 1
        table["positions"] = np.bincount(labels[labels >= 0], minlength=total)
        patterns, table["averaged"] = _mean_patterns(scan, labels, total)
        names = tuple(f"{'crystal' if k < first_glass else 'amorphous'} {k}" for k in range(total))
        return StageOutput(
            {
                "class_labels": RealSlice(labels),
                "class_weights": RealSlice(weights, labels=names),
                "class_patterns": DiffractionSlice(patterns, labels=names),
                "class_table": PointList(table),
            },
            {"crystalline": first_glass, "amorphous": len(glasses)},
            findings=ClassCounts(first_glass),
        )


def _bare_glasses(glass: np.ndarray, crystals: np.ndarray) -> np.ndarray:
    """The glasses that are seen without a crystal, at more than a few stray positions."""
    areas = np.bincount(glass[glass >= 0])
    bare = np.bincount(glass[(glass >= 0) & (crystals < 0)], minlength=len(areas))
    return np.flatnonzero(bare >= np.maximum(smallest_class(glass.size), 0.03 * areas))


def _crystals(scan: Scan, glass: np.ndarray) -> Classification | None:
    if scan.peaks is None:
        return None
    largest = max(glass.size, scan.setup.bad_pixels.size)
    crystals = classify(
        reflections_of(scan),
        most=int(np.clip(_STACK_VALUES // largest, 8, 250)),
        crystalline=glass < 0 if scan.setup.survey.specimen.content == "disks" else None,
    )
    if glass.max() < 0:
        return crystals
    # A smooth halo can give the same false disks at every position.
    false = (glass >= 0) & (scan["halo_bragg_share"] < LEAST_BRAGG_SHARE)
    votes = np.bincount(crystals.labels[false] + 1, minlength=len(crystals) + 1)[1:]
    spurious = np.flatnonzero(votes > crystals.sizes / 2)
    return crystals.remove(*spurious) if spurious.size else crystals


def _mean_patterns(scan: Scan, labels: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean frame of each class, and how many went into it; Bragg maps if frames are gone."""
    shape, flat = scan.setup.frame_shape, labels.ravel()
    quota = max(_PATTERN_PIXELS // (total * shape[0] * shape[1]), 16)
    members = [own[:: max(-(-len(own) // quota), 1)] for own in positions_by_label(labels, total)]
    sums = np.zeros((total, *shape), np.float32)

    def add_up(batch: Batch) -> dict[int, np.ndarray]:
        own = flat[batch.positions]
        if (own == own[0]).all():  # and large frames are not copied
            return {own[0]: batch.frames.sum(axis=0, dtype=np.float32)}
        return {k: batch.frames[own == k].sum(axis=0, dtype=np.float32) for k in np.unique(own)}

    if scan.frames is not None:
        chosen = np.zeros(labels.shape, bool)
        chosen.flat[np.concatenate(members)] = True
        for block in scan.map_frames(add_up, chosen):
            for index, pattern in block.items():
                sums[index] += pattern
    elif (peaks := scan.peaks) is not None:
        scan.warn("class_patterns are maps of Bragg vectors: record.raw=true gives mean frames")
        for index, own in enumerate(members):
            disks = np.concatenate(
                [peaks.data[peaks.offsets[p] : peaks.offsets[p + 1]] for p in own]
            )
            sums[index] = bragg_vector_map(disks["qx"], disks["qy"], disks["intensity"], shape)
    averaged = np.array([len(own) for own in members])
    sums /= np.maximum(averaged, 1)[:, None, None]
    return sums, averaged
