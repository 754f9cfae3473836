"""One module per specimen, each with `defaults(options)` and `build(optics, rng, ...)`."""
