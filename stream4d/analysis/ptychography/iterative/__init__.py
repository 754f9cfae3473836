"""Iterative ptychography: a likelihood fit of the specimen, the probe and the positions."""
