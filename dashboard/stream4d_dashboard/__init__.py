"""The Bokeh dashboard and the HTML report."""

from pathlib import Path


def write_report(emd: Path, html: Path) -> None:
    """Write a finished scan's report. Its code is imported only by the process that does so."""
    from stream4d_dashboard import report

    report.write_report(emd, html)
