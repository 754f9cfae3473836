"""Reads a scan as rings: a sample of it, and then the one pass that the glass stages share."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from stream4d.analysis.glass import Glasses, HaloModel, RingGrid, Rings, ShotNoise, fem_sums
from stream4d.analysis.glass.noise import measure_shot_noise
from stream4d.analysis.glass.rings import LEAST_BRAGG_SHARE
from stream4d.analysis.reduction import camera_offset
from stream4d.model.batch import Batch, Points
from stream4d.model.data import PointListArray
from stream4d.stages.scan import Scan

# Rings of this many cells stay in the processor's cache while they are reduced.
_CELLS_AT_ONCE = 8192
# A position with no halo is an inclusion, not a hole, if disks have this share of its scattering.
MOSTLY_BRAGG = 0.2


@dataclass(frozen=True, eq=False)
class RingReader:
    """Bins blocks of frames about their own origins. `origins` is (2, positions)."""

    grid: RingGrid
    origins: np.ndarray
    peaks: PointListArray | None

    @classmethod
    def of(cls, scan: Scan) -> "RingReader":
        """With the rough noise figures of the beam survey."""
        beam, shape = scan.setup.beam, scan.setup.scan_shape
        origins = np.empty((2, *shape), np.float32)
        origins[0] = scan["origin_x"] if "origin_x" in scan else beam.origin[0]
        origins[1] = scan["origin_y"] if "origin_y" in scan else beam.origin[1]
        center = float(origins[0].mean()), float(origins[1].mean())
        probe_radius, offset = beam.radius, camera_offset(scan.setup)
        grid = RingGrid.covering(
            scan.setup.frame_shape,
            center,
            matrix=scan.calibration.detector_to_scan(),
            mask=scan.setup.hidden | ("beamstop" in scan and scan["beamstop"]),
            probe_radius=probe_radius,
            noise=ShotNoise(beam.gain, beam.read_variance - beam.gain * (beam.dark_level - offset)),
        )
        grid = dataclasses.replace(grid, offset=offset)
        return cls(grid, origins.reshape(2, -1), scan.peaks if probe_radius else None)

    def on(self, grid: RingGrid) -> "RingReader":
        return dataclasses.replace(self, grid=grid)

    def parts(self, batch: Batch) -> Iterator[Rings]:
        """The batch's frames, a few at a time."""
        length = max(1, _CELLS_AT_ONCE // self.grid.count)
        for first in range(0, len(batch.positions), length):
            positions, peaks = batch.positions[first : first + length], None
            if self.peaks is not None:
                starts = self.peaks.offsets[positions]
                counts = self.peaks.offsets[positions + 1] - starts
                peaks = Points(
                    np.asarray(self.peaks.data[Points.row_numbers(starts, counts)]), counts
                )
            x, y = self.origins[:, positions]
            yield self.grid.bin(batch.frames[first : first + length], (x, y), peaks=peaks)

    def sample(self, scan: Scan, count: int) -> Rings:
        """About `count` frames that stand for the whole scan."""
        blocks = scan.map_frames(
            lambda batch: list(self.parts(batch)), _stratified_sample(scan, count)
        )
        return Rings.joined([part for block in blocks for part in block]).adapted()

    def measured_noise(self, scan: Scan) -> ShotNoise:
        """The camera's noise, from the settings or from a few frames."""
        gain = scan.settings.fem.counts_per_electron
        gain = scan.settings.survey.counts_per_electron if gain is None else gain
        if gain is not None or scan.setup.correction.counting:
            return ShotNoise(1.0 if gain is None else gain)
        chosen = _stratified_sample(scan, int(np.clip(2**21 // self.grid.good.size, 4, 256)))
        blocks = list(scan.map_frames(lambda batch: (batch.frames, batch.positions), chosen))
        frames, positions = map(np.concatenate, zip(*blocks, strict=True))
        mask = np.repeat(~self.grid.good[None], len(frames), axis=0)
        for covered, position in zip(mask, positions, strict=True):
            _mask_square(covered, self.origins[:, position], self.grid.disk_reach * 1.2 + 3)
            if self.peaks is not None:
                for disk in self.peaks[divmod(position, self.peaks.scan_shape[1])]:
                    _mask_square(covered, (disk["qx"], disk["qy"]), self.grid.disk_reach + 1)
        return measure_shot_noise(frames - np.float32(self.grid.offset), mask=mask)


def _mask_square(mask: np.ndarray, center: Iterable[float], reach: float) -> None:
    mask[tuple(slice(max(int(c - reach) + 1, 0), max(int(c + reach) + 1, 0)) for c in center)] = (
        True
    )


def _stratified_sample(scan: Scan, count: int) -> np.ndarray:
    """A mask of positions, evenly spaced in how much they scatter, so that no layer is missed."""
    positions = np.flatnonzero(scan.usable)
    order = np.argsort(scan["image_adf"].ravel()[positions], kind="stable")
    ranks = (np.arange(count) + 0.5) * len(positions) / count
    chosen = np.zeros(scan.usable.shape, bool)
    chosen.flat[positions[order[ranks.astype(int)]]] = True
    return chosen


@dataclass(frozen=True, eq=False)
class HaloSums:
    """What a block of frames, or the whole scan, adds up to.

    Attributes
    ----------
    profiles
        The `profile_sums` of each glass: where it is bare, and where there are Bragg disks.
    fem
        The `fem_sums` of the main glass, and of the crystals that show no halo.
    """

    profiles: np.ndarray
    fem: np.ndarray

    def __add__(self, other: "HaloSums") -> "HaloSums":
        return HaloSums(self.profiles + other.profiles, self.fem + other.fem)


@dataclass(frozen=True, eq=False)
class HaloPass:
    """Everything that the glass stages need of each frame.

    Attributes
    ----------
    glasses
        None takes all positions for one phase, Bragg disks and all.
    models
        One for each phase, or none if no ellipses are to be fitted.
    """

    reader: RingReader
    glasses: Glasses | None
    models: tuple[HaloModel, ...]

    @property
    def phases(self) -> int:
        return len(self.glasses) if self.glasses else 1

    def run(self, scan: Scan) -> tuple[np.ndarray, HaloSums]:
        """The maps and the sums of the scan.

        The maps are the phase, the Bragg share, the ellipse (4) and the amount of each phase.
        """
        maps = np.full((6 + self.phases, scan.usable.size), np.nan, np.float32)
        total = self._zero()
        for positions, values, sums in scan.map_frames(self._block):
            maps[:, positions] = values.T
            total += sums
        return maps.reshape(-1, *scan.usable.shape), total

    def _zero(self) -> HaloSums:
        rings = self.reader.grid.count
        return HaloSums(np.zeros((self.phases, 2, 4, rings)), np.zeros((2, 3, 4, rings)))

    def _block(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, HaloSums]:
        values, sums = zip(*map(self._measure, self.reader.parts(batch)), strict=True)
        return batch.positions, np.concatenate(values), sum(sums, self._zero())

    def _measure(self, rings: Rings) -> tuple[np.ndarray, HaloSums]:
        labels, amounts = np.zeros(len(rings), int), np.ones((len(rings), 1))
        if self.glasses:
            labels, amounts = self.glasses.assign(rings)
        share = rings.bragg_share()
        ellipses = np.full((len(rings), 4), np.nan)
        for label, model in enumerate(self.models):
            own = labels == label
            ellipses[own] = model.fit(rings if own.all() else rings[own])
        masked = self.glasses is not None
        bare = share < (LEAST_BRAGG_SHARE if masked else np.inf)
        sums = HaloSums(
            np.array(
                [
                    [
                        rings.profile_sums((labels == k) & own, masked=masked)
                        for own in (bare, ~bare)
                    ]
                    for k in range(self.phases)
                ]
            ),
            np.array(
                [
                    fem_sums(rings, own)
                    for own in (labels == 0, (labels < 0) & (share > MOSTLY_BRAGG))
                ]
            ),
        )
        return np.column_stack([labels, share, ellipses, amounts]), sums
