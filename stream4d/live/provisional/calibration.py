"""The calibration that can be known before a scan ends."""

from dataclasses import replace

from stream4d.analysis.calibration import pixel_size_from_probe
from stream4d.model.calibration import Calibration
from stream4d.model.setup import Setup
from stream4d.stages.calibration.carried import carried_calibration
from stream4d.stages.runner import given_calibration
from stream4d.stages.scan import Scan


def provisional_calibration(setup: Setup) -> Calibration:
    """From the settings, else a standard's file, else the probe."""
    beam, radius = setup.settings.beam, setup.beam.radius
    known = carried_calibration(Scan(setup, {}, Calibration(), None))
    if known.q_pixel_size is None and beam.semiangle_mrad and beam.voltage_kv and radius:
        optics = {"semiangle_mrad": beam.semiangle_mrad, "voltage_kv": beam.voltage_kv}
        known = replace(known, q_pixel_size=pixel_size_from_probe(radius, **optics))
    return given_calibration(setup, replace(known, scan_step=None, probe_radius=radius))
