"""The Bokeh dashboard and the HTML pages. They are imported only by the process that draws."""

from pathlib import Path


def write_report(emd: Path, html: Path) -> None:
    """Write a finished scan's report."""
    from stream4d_dashboard import report

    report.write_report(emd, html)


def write_index(folder: Path, html: Path) -> None:
    """Write the list of a folder's scans."""
    from stream4d_dashboard import index

    index.write_index(folder, html)
