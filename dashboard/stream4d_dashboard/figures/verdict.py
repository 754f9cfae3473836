"""The survey's verdict: the mask and origin drawn on the mean pattern, and each decision."""

import numpy as np
from markupsafe import Markup

from stream4d.model.setup import Setup
from stream4d.model.survey import Decision
from stream4d_dashboard.figures import markup
from stream4d_dashboard.figures.colours import CATEGORIES, visible_part
from stream4d_dashboard.figures.kinds import Picture
from stream4d_dashboard.figures.markup import NOTHING, clipped, html, join, number
from stream4d_dashboard.figures.still import png, still

_PIXELS = 448
_MASK_OPACITY = 170
_ORIGIN_COLOUR = "#ff3df0"


def verdict(mean: Picture | None, setup: Setup) -> Markup:
    """Nothing for a file that has no decisions."""
    survey = setup.survey
    if not survey.decisions:
        return NOTHING
    doubts = filter(None, map(survey.doubt, survey.decisions))
    rows = join(_row(question, decision) for question, decision in survey.decisions.items())
    return markup.warning_list(doubts) + html(
        '<div class="verdict">{}<table><tr><th></th><th>Answer</th><th>Confidence</th>'
        "<th>Next best</th><th>Setting</th></tr>{}</table></div>",
        _marked_pattern(mean, setup) if mean else NOTHING,
        rows,
    )


def _row(question: str, decision: Decision) -> Markup:
    evidence = ", ".join(
        f"{name.replace('_', ' ')} {number(value)}" for name, value in decision.evidence.items()
    )
    return html(
        '<tr class="{}"><th>{}</th><td>{}<small>{}</small></td><td>{}</td><td>{}</td>'
        "<td><code>{}</code></td></tr>",
        "doubtful" * decision.doubtful,
        clipped(question.capitalize(), 40),
        clipped(decision.answer),
        clipped(evidence),
        "given" if decision.given else f"{decision.confidence:.2f}",
        clipped(decision.runner_up),
        clipped(decision.alternative or decision.setting),
    )


def _marked_pattern(mean: Picture, setup: Setup) -> Markup:
    mask = setup.survey.mask
    kinds = {
        "bad pixels": setup.bad_pixels,
        "blank": mask.blank,
        "aperture": mask.aperture,
        "beamstop": mask.beamstop,
    }
    shown = {name: pixels for name, pixels in kinds.items() if pixels is not None and pixels.any()}
    grey = Picture(
        "survey", "Mask and origin", mean.data, "diffraction", mean.extent, "grey", log=mean.log
    )
    overlay = _mask_image(list(shown.values()), mean.extent) + _origin_mark(setup)
    return still(grey, _PIXELS, overlay=overlay, key=markup.swatches(list(shown)))


def _mask_image(masks: list[np.ndarray], extent: tuple[int, int]) -> Markup:
    """Each mask in its own colour. On a large frame, a single pixel still shows."""
    if not masks:
        return NOTHING
    pictures = [Picture("", "", mask, "diffraction", extent) for mask in masks]
    reduced = [visible_part(p, p.whole, _PIXELS, quick=False) for p in pictures]
    indices = np.max([number * mask for number, mask in enumerate(reduced, 1)], axis=0)
    colours = [[*bytes.fromhex(code[1:7]), _MASK_OPACITY] for code in CATEGORIES[: len(masks)]]
    return html('<img alt="Mask" src="{}">', png(indices, np.array([[0] * 4, *colours], np.uint8)))


def _origin_mark(setup: Setup) -> Markup:
    """A cross on the origin, and the probe's outline."""
    (rows, cols), (x, y) = setup.frame_shape, setup.beam.origin
    radius, arm = setup.beam.radius or 0.0, max(rows, cols) / 25
    return html(
        '<svg class="origin" viewBox="-0.5 -0.5 {0} {1}" stroke="{2}" preserveAspectRatio="none">'
        '<circle cx="{3:.2f}" cy="{4:.2f}" r="{5:.2f}"/>'
        '<path d="M{3:.2f} {4:.2f}m-{6:.2f} 0h{7:.2f}m-{6:.2f} -{6:.2f}v{7:.2f}"/></svg>',
        *(cols, rows, _ORIGIN_COLOUR, y, x, radius, arm, 2 * arm),
    )
