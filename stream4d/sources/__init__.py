"""Cameras: each source turns its protocol into scan events."""
