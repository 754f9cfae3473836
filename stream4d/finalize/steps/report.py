"""The last step of finalisation: the HTML report beside the file."""

import uuid
from collections.abc import Callable
from pathlib import Path

from stream4d.finalize.job import Job
from stream4d.formats.disk import publish

ReportWriter = Callable[[Path, Path], object]
"""Writes the HTML report (second path) of an EMD file (first path)."""


def report_path(emd: Path) -> Path:
    return emd.with_suffix(".html")


def write_report(job: Job, writer: ReportWriter) -> None:
    draft = job.workspace.folder / f"{uuid.uuid4().hex}.html"
    writer(job.workspace.target, draft)
    with job.writing():
        publish(draft, report_path(job.workspace.target))
