"""The report and the notebook views, on every kind of result and on awkward ones."""

import base64
import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from bokeh import models
from PIL import Image

import stream4d
from stream4d.model.data import Curve, DiffractionSlice, PointList, RealSlice
from stream4d.model.record import StageReport
from stream4d_dashboard import write_report
from support.records import make_record, write_file

MARKUP = '"><script>alert(1)</script><b onload=x> $$x^2$$ {0}'


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.text, self.tags, self.attributes = "", set(), []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data

    def values(self, *names):
        return [value for name, value in self.attributes if name in names]


def reported(folder, **record):
    path = write_file(folder / "scan.emd", make_record(**record))
    write_report(path, folder / "scan.html")
    return (folder / "scan.html").read_text("utf-8")


def test_the_report_is_self_contained_and_has_counts_warnings_stages_and_settings(tmp_path):
    page = reported(tmp_path)
    parsed = Parsed(page)
    for text in (
        *("Frames lost1", "One frame was lost", "Skipped: set beam.voltage_kv", "Peak2.35"),
        *("voltage_kv = 200.0", "Zoë", "2 Å", "0.2 Å⁻¹"),
    ):
        assert text in parsed.text
    keys = {"image_bf", "image_bf_2", "data_x", "class_patterns:1", "rdf_by_class", "lattice"}
    assert keys <= set(parsed.values("data-key"))
    assert all(link.startswith("data:") for link in parsed.values("src", "href"))
    assert "script" not in parsed.tags and "url(" not in page

    encoded = re.search(r'data-key="data_x".*?base64,([^"]+)', page)[1]
    image = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA"))
    np.testing.assert_array_equal(image[..., 3] == 0, np.eye(3, 5))


def test_text_stays_text(tmp_path):
    results = {
        "map": RealSlice(np.eye(3, 5)[None], MARKUP, (MARKUP,)),
        "axis": Curve(np.arange(3.0), MARKUP),
        "curve": Curve(np.arange(3.0), MARKUP, "axis"),
        "table": PointList(np.zeros(1, [("<script>", "f4")])),
    }
    stages = {
        "a": StageReport("done", "", (MARKUP,), {MARKUP: MARKUP}, results=tuple(results)),
        "b": StageReport("failed", MARKUP),
    }
    texts = {"metadata": {"user": {"name": MARKUP}}, "warnings": (MARKUP,), "log": (MARKUP,)}
    page = reported(tmp_path, scan_id=MARKUP, results=results, stages=stages, **texts)
    with stream4d.load(tmp_path / "scan.emd") as loaded:
        summary, plots = loaded._repr_html_(), [loaded.plot(name) for name in results]
    for parsed in (Parsed(page), Parsed(summary)):
        assert MARKUP in parsed.text
        assert "script" not in parsed.tags and not parsed.values("onload")
    assert isinstance(plots[0].title.text, models.PlainText)
    assert isinstance(plots[2].below[0].axis_label, models.PlainText)
    assert plots[3].columns[0].title == "&lt;script&gt;"


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("scan", [(1, 1), (1, 700), (3, 2)])
@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, -3.0, 1e30, 1e-40])
def test_degenerate_results_are_drawn(tmp_path, scan, value):
    maps = ("image_bf", "com_x", "com_y", "origin_x", "origin_y", "strain_exx", "my_labels")
    results = {name: RealSlice(np.full(scan, value, np.float32)) for name in maps}
    results |= {name: DiffractionSlice(np.full((1, 2), value)) for name in ("dp_mean", "bvm")}
    results |= {name: Curve(np.full(scan[1], value)) for name in ("radial_profile", "rdf_g")}
    page = reported(tmp_path, scan=scan, frame=(1, 2), results=results, stats={}, settings={})
    assert {*results, "com"} - {"origin_x", "origin_y"} <= set(Parsed(page).values("data-key"))
    assert not re.search(r"\b(nan|inf)\b", re.sub(r"base64,[^\"]+", "", page))


def test_a_scan_with_no_results_has_a_report(tmp_path):
    assert "Frames received14" in Parsed(reported(tmp_path, results={}, stages={})).text


def test_a_large_scan_with_many_results_and_much_text_stays_under_ten_megabytes(tmp_path):
    rng = np.random.default_rng(0)
    noise = rng.integers(0, 255, (24, 500, 500), np.uint8)
    results = {f"stack{n}": RealSlice(noise) for n in range(3)}
    results |= {f"curves{n}": Curve(rng.random((12, 20000), np.float32)) for n in range(20)}
    texts = {"warnings": tuple(f"{n} {'<' * 5000}" for n in range(300)), "log": ("&" * 10**6,)}
    page = reported(tmp_path, scan=(500, 500), results=results, **texts)
    assert len(page.encode()) < 10e6
    assert len(Parsed(page).values("data-key")) >= 72


def test_very_large_maps_and_patterns_are_thinned_and_keep_their_scale(tmp_path):
    scan, frame = (2100, 1500), (2500, 3000)
    strain = np.full((5, *scan), np.nan, np.float32)
    strain[:, 0, :42] = 0.01
    results = {
        "strain_exx": RealSlice(strain[0]),
        "strain_per_grain": RealSlice(strain),
        "dp_mean": DiffractionSlice(np.eye(*frame, dtype=np.float32)),
    }
    stages = {"strain": StageReport("done", results=("strain_exx", "strain_per_grain"))}
    page = reported(tmp_path, scan=scan, frame=frame, results=results, stages=stages)
    assert set(Parsed(page).values("data-key")) == {"strain_exx", "dp_mean"}
    # 500 positions of 2 Å, and 1000 pixels of 0.01 Å⁻¹.
    assert 'width:33.33%">100 nm<' in page and 'width:33.33%">10 Å⁻¹<' in page


def test_every_result_has_a_plot_with_its_scale_and_the_summary_is_light(tmp_path):
    with stream4d.load(write_file(tmp_path / "scan.emd", make_record())) as results:
        plots = {name: results.plot(name) for name in results}
        summary, image = results._repr_html_(), results["image_bf"]
        with pytest.raises(KeyError, match="did you mean 'image_bf'"):
            results.plot("image_b")
    bright = plots["image_bf"]
    np.testing.assert_allclose(bright.renderers[0].data_source.data["image"][0], image, rtol=1e-6)
    assert (bright.x_range.end, bright.y_range.start) == (9.0, 5.0)
    assert bright.frame_width / bright.frame_height == pytest.approx(5 / 3, rel=0.01)
    assert isinstance(plots["class_weights"], models.GridPlot)
    assert len(plots["rdf_by_class"].renderers) == 2
    assert len(summary) < 300_000 and "img" in Parsed(summary).tags
    assert all(name in summary for name in plots)
