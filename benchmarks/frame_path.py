"""The per-frame path on one thread, as the benchmarks of images and counting drive it."""

from typing import Any

import numpy as np

from stream4d.analysis.correction import plan_correction, prepare
from stream4d.engine.one_pass import in_one_pass
from stream4d.engine.operators.images import Images
from stream4d.formats.codecs import decode
from stream4d.model.batch import Batch
from stream4d.model.encoded import Encoded
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup


class FramePath:
    """Corrects and reduces (n, rows, columns) frames in batches, with the default detectors."""

    def __init__(
        self, frames: np.ndarray, batch: int, settings: Settings | None = None, **references: Any
    ) -> None:
        settings = settings or Settings()
        correction = plan_correction(frames[:16], settings, **references)
        rows, cols = correction.frame_shape
        beam = Beam((rows / 2 - 1.3, cols / 2 + 2.1), radius=rows / 8)
        self.setup = Setup(settings, (1, len(frames)), correction, beam, {})
        self._images = Images(self.setup)
        self._raw = np.split(frames[:, None], range(batch, len(frames), batch))
        self.restart()

    def restart(self) -> None:
        """Begin new patterns. Until then, every run continues one long scan."""
        shape = self.setup.frame_shape
        self._patterns = {"dp_mean": np.zeros(shape), "dp_max": np.full(shape, -np.inf)}

    def prepare(self) -> list[Batch]:
        return [self._prepare(raw) for raw in self._raw]

    def reduce(self, batches: list[Batch] | None = None) -> list[dict[str, np.ndarray]]:
        """Each batch's outputs, from the raw frames unless batches are given."""
        outputs = []
        for batch in batches or map(self._prepare, self._raw):
            outputs.append(dict(self._patterns))
            self._images.process(batch, outputs[-1])
        return outputs

    def in_turn(self, encoded: Encoded) -> dict[str, np.ndarray]:
        """The outputs of compressed frames that are all decoded, then corrected, then reduced."""
        frames, _ = decode(encoded, self._raw[0].shape[2:], self._raw[0].dtype)
        return self.reduce([self._prepare(frames[:, None])])[0]

    def in_one_pass(self, encoded: Encoded) -> dict[str, np.ndarray]:
        frames = encoded, self._raw[0].dtype, np.arange(len(encoded.chunks))
        batch = in_one_pass(*frames, self.setup.correction, self._images.reducer, keep=False)
        return self.reduce([batch])[0]

    def _prepare(self, raw: np.ndarray) -> Batch:
        return prepare(raw, np.arange(len(raw)), self.setup.correction)


def joined(outputs: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    """One value per frame, from the outputs of all batches."""
    return np.concatenate([output[name] for output in outputs])
