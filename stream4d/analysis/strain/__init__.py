"""Strain of crystals: lattices from peaks, disks refined in the frames, and the strain tensor."""
