"""Orientation and phase maps from Bragg disks."""
