"""Scans that are shown and not kept."""
