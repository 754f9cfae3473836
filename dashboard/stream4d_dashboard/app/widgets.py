"""Controls as HTML. Each names an action, to which the page adds the control's value."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from markupsafe import Markup

from stream4d_dashboard.figures.markup import clipped, html, join

_MOST_TEXT = 5000

Order = tuple[Any, ...]
"""An action's name and first arguments."""


@lru_cache(maxsize=256)
def button(
    label: str,
    order: Order,
    *,
    on: bool = False,
    enabled: bool = True,
    tip: str = "",
    style: str = "",
) -> Markup:
    template = '<button data-click="{}" aria-pressed="{}" title="{}" class="{}" {}>{}</button>'
    state = "true" if on else "false"
    return html(template, json.dumps(order), state, tip, style, "disabled" * (not enabled), label)


def menu(name: str, order: Order, options: Mapping[str, str], chosen: str) -> Markup:
    return _menu(name, order, tuple(options.items()), chosen)


@lru_cache(maxsize=32)
def _menu(name: str, order: Order, options: tuple[tuple[str, str], ...], chosen: str) -> Markup:
    option = '<option value="{}" {}>{}</option>'
    parts = (
        html(option, clipped(value), "selected" * (value == chosen), clipped(label, 60))
        for value, label in options
    )
    template = '<select aria-label="{}" data-change="{}">{}</select>'
    return html(template, name, json.dumps(order), join(parts))


def field(
    name: str, order: Order, value: float | None, *, hint: str = "", enabled: bool = True
) -> Markup:
    """A number, sent on Enter or on leaving it."""
    template = (
        '<input aria-label="{0}" title="{0}" data-change="{1}" value="{2}" placeholder="{3}" '
        'inputmode="decimal" autocomplete="off" {4}>'
    )
    text = "" if value is None else f"{value + 0.0:.6g}"
    return html(template, name, json.dumps(order), text, hint, "disabled" * (not enabled))


def text_box(
    name: str, order: Order, text: str, *, hint: str = "", tip: str = "", live: bool = False
) -> Markup:
    """Any text, sent on Enter or on leaving it; if `live`, with each key."""
    template = (
        '<input class="text" aria-label="{}" title="{}" data-{}="{}" value="{}" placeholder="{}" '
        'autocomplete="off" spellcheck="false">'
    )
    event, text = "input" if live else "change", clipped(text, _MOST_TEXT)
    return html(template, name, tip, event, json.dumps(order), text, clipped(hint))


def slider(
    name: str, order: Order, value: float, bounds: tuple[float, float, float], *, enabled: bool
) -> Markup:
    """`bounds` are the least, the most and the step. It is sent while it moves."""
    template = (
        '<input type="range" aria-label="{}" data-input="{}" min="{}" max="{}" step="{}" '
        'value="{:g}" {}>'
    )
    return html(template, name, json.dumps(order), *bounds, value, "disabled" * (not enabled))


def group(*parts: Markup, style: str = "joined") -> Markup:
    return html('<span class="{}">{}</span>', style, join(parts))


def remark(text: str, style: str = "") -> Markup:
    return html('<span class="remark {0}" title="{1}">{1}</span>', style, clipped(text))
