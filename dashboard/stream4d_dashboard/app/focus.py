"""The numbers to focus by, above the tiles while a scan runs."""

from markupsafe import Markup

from stream4d.live.provisional.phase import LiveFocus
from stream4d_dashboard.figures.markup import html, join, number
from stream4d_dashboard.figures.summary import length_text, with_error


def focus_readout(focus: LiveFocus | None) -> Markup:
    """With no figures it keeps its place, so that the tiles hold still."""
    readings = dict.fromkeys(["Defocus", "Astigmatism", "Rotation"], ("–", "too little signal"))
    if focus:
        side = "underfocus" if focus.defocus > 0 else "overfocus"
        if abs(focus.defocus) < 2 * (focus.defocus_error or 0):
            side = "in focus"
        readings["Defocus"] = (
            length_text(focus.defocus, focus.defocus_error),
            side if focus.sign_known else "its sign is a guess",
        )
        readings["Astigmatism"] = (
            length_text(focus.astigmatism, focus.astigmatism_error),
            f"at {number(round(focus.astigmatism_angle_deg))}°",
        )
        readings["Rotation"] = "–", "not measured"
        if focus.rotation_deg is not None:
            remarks = ["mirrored"] * focus.flip + ["or a half turn"] * (not focus.sign_known)
            error = focus.rotation_error_deg
            angle = with_error(focus.rotation_deg if error else round(focus.rotation_deg, 1), error)
            readings["Rotation"] = f"{angle}°", ", ".join(remarks)
    template = '<div data-focus="{0}"><span>{0}</span><b>{1}</b><span>{2}</span></div>'
    parts = (html(template, name, *texts) for name, texts in readings.items())
    return html('<div class="focus">{}</div>', join(parts))
