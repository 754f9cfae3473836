"""Coarse-to-fine disk detection: `coarse` proposes, `fit` measures, `search` drives both."""
