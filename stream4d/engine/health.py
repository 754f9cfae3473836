"""Warnings in plain words about how a scan was taken."""

import numpy as np

from stream4d.engine.products import Products
from stream4d.model.setup import Setup

_OFF_CENTRE_FRACTION = 0.2
_COUNTER_LIMITS = [2**bits - 1 for bits in (6, 8, 10, 12, 14, 15, 16, 24, 31, 32)]


def health_warnings(products: Products) -> list[str]:
    return [*setup_warnings(products.setup), *filter(None, [_saturation(products)])]


def setup_warnings(setup: Setup) -> list[str]:
    """Those that another survey may outdate."""
    # A doubt about the offset concerns only the stages that use it.
    doubts = [
        setup.survey.doubt(question) for question in setup.survey.decisions if question != "noise"
    ]
    doubts.append(_off_centre(setup))
    return [*setup.correction.warnings, *setup.beam.warnings, *filter(None, doubts)]


def _saturation(products: Products) -> str:
    images, correction = products.accumulators.get("images"), products.setup.correction
    if images is None or not images.frame_count:
        return ""
    if images.excluded_pixels:
        return (
            f"{images.excluded_pixels:,} pixel values were saturated or not finite, and are left "
            "out of every sum"
        )
    brightest = images.pattern("dp_max")
    if correction.binning == 1 and not correction.counting:
        row0, row1, col0, col1 = correction.crop
        if correction.gain is not None:
            gain = correction.gain[row0:row1, col0:col1]
            brightest = np.divide(brightest, gain, out=np.zeros_like(brightest), where=gain > 0)
        if correction.dark is not None:
            brightest = brightest + correction.dark[row0:row1, col0:col1]
    top = np.round(brightest.max())
    clipped = np.count_nonzero(brightest > top - 0.5)
    # Noise alone seldom puts several pixels at exactly a counter's last value and none above.
    if top in _COUNTER_LIMITS and clipped >= 4:
        return (
            f"the camera saturates: {clipped:,} pixels reach {top:,.0f}. Lower the dose per frame"
        )
    return ""


def _off_centre(setup: Setup) -> str:
    beam, shape = setup.beam, np.array(setup.frame_shape)
    offset = np.array(beam.origin) - (shape - 1) / 2
    if beam.radius is None or (np.abs(offset) <= _OFF_CENTRE_FRACTION * shape).all():
        return ""
    return f"the beam is off centre, by {offset[0]:+.0f} rows and {offset[1]:+.0f} columns"
