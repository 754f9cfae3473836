"""Readers of recorded scans, one module per family of formats. `formats.scans` chooses."""
