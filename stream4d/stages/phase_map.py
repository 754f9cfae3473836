"""The stage that joins crystals and glasses into one map of phases."""

import numpy as np

from stream4d.analysis.glass.rings import LEAST_BRAGG_SHARE
from stream4d.analysis.phase_map import map_phases
from stream4d.model.data import RealSlice
from stream4d.model.findings import ClassCounts
from stream4d.stages.glass.halo import glass_labels
from stream4d.stages.scan import Scan
from stream4d.stages.stage import Stage, StageOutput

_LEAST_DISKS = 5


class PhasesStage(Stage):
    """Single crystals, polycrystal, crystallites in glass, and glass."""

    name = "phases"
    needs = ("classes",)

    def run(self, scan: Scan) -> StageOutput:
        labels, glass = scan["class_labels"], glass_labels(scan)
        crystals = np.where(labels < scan.findings(ClassCounts).crystalline, labels, -1)
        bragg = scan.peaks.counts >= _LEAST_DISKS if scan.peaks else np.zeros(labels.shape, bool)
        if glass.max() >= 0:
            bragg = np.where(glass >= 0, scan["halo_bragg_share"] > LEAST_BRAGG_SHARE, bragg)
        phases, names = map_phases(crystals, glass, bragg=bragg)
        values = {f"phase_{index}": name for index, name in enumerate(names)}
        return StageOutput({"phase_labels": RealSlice(phases)}, values)
