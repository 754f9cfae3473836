"""Numba code that runs on every frame, without the GIL."""
