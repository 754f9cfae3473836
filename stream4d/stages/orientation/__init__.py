"""Orientation and phase maps."""
