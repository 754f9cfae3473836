"""The survey of a scan: the mask, the noise, the beam and the specimen, each decided once."""
