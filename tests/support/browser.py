"""The dashboard in Chromium, as an operator uses it."""

import contextlib
import os
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
from playwright.sync_api import expect, sync_playwright

from support.streams import PATIENCE_SECONDS, wait_for

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--no-first-run",
]
expect.set_options(timeout=1000 * PATIENCE_SECONDS / 4)

_PIXELS = """name => {
    const source = Bokeh.documents[0].get_model_by_name(name + "_pixels");
    return source && [source.data.image[0].shape, Array.from(source.data.image[0])];
}"""
_CURVE = """key => {
    const pane = document.querySelector(`figure[data-key="${key}"]`)?.id;
    const plot = pane && Bokeh.documents[0].get_model_by_name(pane).children[0];
    return Array.from(plot?.renderers[0].data_source.data.y0 ?? []);
}"""


@contextlib.contextmanager
def launched(executable):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        yield browser.new_context(viewport={"width": 1366, "height": 768})
        browser.close()


@contextlib.contextmanager
def opened(browser, url):
    """A page that must log no error and ask nothing of any other machine."""
    page, faults = browser.new_page(), []
    page.set_default_timeout(1000 * PATIENCE_SECONDS / 4)

    def check(request):
        if urlsplit(request.url).hostname not in (None, "127.0.0.1"):
            faults.append(f"asked for {request.url}")

    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", check)
    page.on("websocket", check)
    try:
        page.goto(url)
        yield Page(page)
    finally:
        page.close()
    assert not faults


class Page:
    """Playwright's page, with the dashboard's gestures."""

    def __init__(self, page):
        self.page = page

    def __getattr__(self, name):
        return getattr(self.page, name)

    def sees(self, selector, text):
        expect(self.page.locator(selector)).to_contain_text(text)

    def counts(self, selector, count):
        expect(self.page.locator(selector)).to_have_count(count)

    def shows(self, pane, key):
        expect(self.page.locator(f"#{pane}")).to_have_attribute("data-key", key)

    def holds(self, label, value):
        expect(self.page.get_by_label(label, exact=True)).to_have_value(value)

    def metric(self, name, text):
        expect(self.page.locator(f'[data-metric="{name}"] b')).to_have_text(text)

    def press(self, label, within="body"):
        self.page.locator(within).get_by_role("button", name=label, exact=True).click()

    def choose(self, label, value):
        self.page.get_by_label(label, exact=True).select_option(value)

    def enter(self, label, text, within="body"):
        box = self.page.locator(within).get_by_label(label, exact=True)
        box.fill(text)
        box.press("Enter")

    def pixels(self, pane):
        """What the pane's plot holds, as (rows, columns, RGBA)."""
        shape, values = wait_for(lambda: self.page.evaluate(_PIXELS, pane))
        return np.array(values, np.uint32).view(np.uint8).reshape(*shape, 4)

    def curve(self, key):
        """The known values of a chart's first curve."""
        values = np.array(self.page.evaluate(_CURVE, key), float)
        return values[np.isfinite(values)]

    def shot(self, name, **options):
        """Save a screenshot to look at, if STREAM4D_SCREENSHOTS names a folder."""
        if folder := os.environ.get("STREAM4D_SCREENSHOTS"):
            self.page.screenshot(path=Path(folder, f"{name}.png"), **options)

    def until(self, pane, condition):
        wait_for(lambda: condition(self.pixels(pane)), f"the pixels of {pane}")
        return self.pixels(pane)

    def draws(self, pane, values):
        """Wait until the pane's brightness rises with these values, and is empty where they are."""
        known = np.isfinite(values)

        def matches(pixels):
            if pixels.shape[:2] != values.shape or ((pixels[..., 3] > 0) != known).any():
                return False
            light = (pixels[..., :3] @ [0.2, 0.7, 0.1])[known][np.argsort(values[known])]
            return np.ptp(light) > 50 and (np.maximum.accumulate(light) - light).max() < 3

        self.until(pane, matches)

    def spot(self, pane, row, col):
        """Where that position or pixel is on the screen."""
        over = self.page.locator(f"#{pane} .over")
        left, top, cols, rows = map(float, over.get_attribute("viewBox").split())
        box = over.bounding_box()
        return (
            box["x"] + (col - left) / cols * box["width"],
            box["y"] + (row - top) / rows * box["height"],
        )

    def tap(self, pane, at):
        self.page.mouse.click(*self.spot(pane, *at))

    def drag(self, pane, start, end, button="left"):
        mouse, start, end = self.page.mouse, self.spot(pane, *start), self.spot(pane, *end)
        mouse.move(*start)
        mouse.down(button=button)
        mouse.move(*end, steps=3)
        mouse.up(button=button)

    def value_at(self, pane, at):
        """The number that the readout gives under the pointer."""
        self.page.mouse.move(*self.spot(pane, *at))
        self.sees(f"#{pane}-readout", "({}, {})".format(*at))
        text = self.page.locator(f"#{pane}-readout").text_content().split(")")[1].split()[0]
        return np.nan if text == "empty" else float(text.replace(",", "").replace("−", "-"))

    def disk_count(self):
        return int(self.page.locator("#diffraction .disks").get_attribute("data-count"))

    def fits(self):
        """Whether nothing scrolls, and no control is pushed out of its box."""
        return self.page.evaluate("""() =>
            [...document.querySelectorAll(
                "html, #screen, header, #session, .tools, .row, #controls"
            )].every(
                box => box.scrollWidth <= box.clientWidth + 1
                    && box.scrollHeight <= box.clientHeight + 1)""")
