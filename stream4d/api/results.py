"""Finished scans, opened for use in scripts and notebooks."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

from stream4d.formats import results
from stream4d.model.data import DataCube


class Results(results.Results):
    """The results in a stream4d file: `results[name]` is a NumPy array, read when asked for."""

    @cached_property
    def datacube(self) -> DataCube:
        """The frames, read when indexed: from the file, its input, or its electrons."""
        if "frames_in" not in self.stats:
            return super().datacube
        from stream4d.engine.frames import linked_datacube

        return DataCube(linked_datacube(self))

    def plot(self, name: str) -> Any:
        """A Bokeh figure of a result, with its scale and units. Show it with `bokeh.io.show`."""
        from stream4d_dashboard.notebook import plot

        return plot(self, name)

    def export(self, name: str, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Save an image as .tif or .png, or a curve or table as .csv."""
        from stream4d.formats.export import export

        return export(self, name, path, overwrite=overwrite)

    def _repr_html_(self) -> str:
        from stream4d_dashboard.notebook import summary_html

        return summary_html(self)


def load(path: str | os.PathLike[str]) -> Results:
    """Open a stream4d EMD file lazily. Use it as a context manager, or `close` it."""
    return Results(path)
