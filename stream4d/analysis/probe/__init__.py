"""The probe on the detector: its shape, its place and the noise that it is seen through."""
