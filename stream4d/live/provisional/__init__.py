"""Provisional results: what can be worked out from snapshots, before the stages have run.

The dashboard asks for these in its own process. The pipeline never imports them, so they cannot
hold up its threads. Their cost is bounded whatever the scan's size.
"""
