"""The survey: what the detector hides, its noise, the direct beam and the specimen, in that order.

Start at `verdict.py`.
"""
