"""Kernels that index lattices and refine their disks at scan end."""
