"""Finding Bragg disks, and the Bragg vector map."""

from stream4d.analysis.disks.finder import DiskFinder, make_finder
from stream4d.analysis.disks.vector_map import add_to_vector_map, bragg_vector_map

__all__ = ["DiskFinder", "add_to_vector_map", "bragg_vector_map", "make_finder"]
