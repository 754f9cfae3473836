"""Changes a finished scan from the terminal."""

from pathlib import Path

from stream4d.cli.terminal import Bar, progress_bars, show_log
from stream4d.finalize.amend import amend
from stream4d.finalize.catalog import has_index, update_index
from stream4d.finalize.steps.report import report_path
from stream4d.formats.results import Results
from stream4d.model.settings.layers import Layer
from stream4d_dashboard import write_index, write_report


def rerun_scan(file: Path, stage: str | None, changes: Layer) -> None:
    log, bars = show_log(), [Bar(file.name, 0.0)]

    def progress(fraction: float) -> None:
        bars[0] = Bar(file.name, fraction)

    report = write_report if report_path(file).exists() else None
    with progress_bars(bars.copy):
        path = amend(file, changes, report, stage, progress)
    if has_index(path.parent):
        update_index(path.parent, write_index)
    with Results(path) as results:
        done = [name for name, outcome in results.stages.items() if outcome.status == "done"]
        for name, outcome in results.stages.items():
            if outcome.status == "failed":
                log.warning("the stage %s failed: %s", name, outcome.reason)
    log.info("saved %s%s", path, f" ({', '.join(done)})" if done else "")
