"""One module per specimen, each with `defaults(options)` and `build(optics, rng, ...)`."""

SPECIMENS = {
    "crystal": "strained silicon with inclusions, dislocations and a quantum well",
    "twins": "twinned grains of silicon",
    "steel": "grains of austenite and ferrite at random orientations, with twins",
    "gold": "polycrystalline gold, a calibration standard",
    "glass": "amorphous silicon",
    "atomic": "a thin phase object at atomic resolution",
    "defocused": "virus-like particles and dense beads in ice, with a defocused probe",
    "vacuum": "the probe alone",
    "layered": "a crystal under layers of crystallites and glass",
}
