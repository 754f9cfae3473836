"""Analysis of arrays and files."""

import os
from pathlib import Path
from typing import Any

from stream4d.api.options import PathLike, user_settings
from stream4d.api.results import Results
from stream4d.finalize.analyze import analyze_scan, check_target
from stream4d.finalize.catalog import has_index, update_index
from stream4d.finalize.rerun import rerun_file
from stream4d.finalize.steps.report import report_path
from stream4d.finalize.supervisor import Progress
from stream4d.formats.scans import array_scan, open_scan
from stream4d.model.settings.layers import Layer
from stream4d.stages.runner import check_settings
from stream4d_dashboard import write_index, write_report


def analyze(
    data: Any,
    out: PathLike,
    settings: Layer | None = None,
    *,
    config: PathLike | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    report: bool = True,
) -> Results:
    """Run the whole pipeline on a scan, and open the file that it makes.

    Parameters
    ----------
    data
        A file in any format that stream4d reads, a simulated scan, or an array of shape (scan
        rows, scan columns, rows, columns). A stack needs `scan.shape`; one pattern is a 1×1 scan.
    out
        The EMD file to write.
    settings
        By nested or dotted keys, such as `{"beam.voltage_kv": 200}`. They win over `config`.
    config
        A TOML file of settings.
    scheduler
        Address of a Dask scheduler whose workers see `data` and `out` under the same paths.
    report
        Also write the HTML report, beside `out`.

    Raises
    ------
    InputError
        The data or the settings cannot be used.
    """
    progress = Progress(Path(out))
    overrides = user_settings(settings, config)
    analyze_into(data, overrides, progress, scheduler=scheduler, overwrite=overwrite, report=report)
    return Results(out)


def analyze_into(
    data: Any,
    overrides: Layer,
    progress: Progress,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
    report: bool = True,
) -> None:
    """`analyze` for a caller that watches its progress."""
    settings = check_settings(overrides)
    path = Path(data).absolute() if isinstance(data, str | os.PathLike) else None
    in_memory = path is None and not hasattr(data, "start")
    scan = open_scan(path, settings) if path else array_scan(data, settings) if in_memory else data
    check_target(progress.path, overwrite=overwrite, inputs=(path,) if path else ())
    analyze_scan(
        scan,
        overrides,
        progress,
        in_memory=in_memory,
        source=path,
        scheduler=scheduler,
        report=write_report if report else None,
    )


def rerun(path: PathLike, stage: str, settings: Layer | None = None) -> Results:
    """Run one stage again on a finished file, with other settings, and open the file.

    The stage's results and the report are replaced; the frames and all other results stay. `stage`
    may also name an operator: `images` adds or moves virtual detectors. With `survey`, or with a
    setting that overrides the survey such as `beam.origin`, every result is made again. With `all`,
    so is whatever the settings may touch.

    Raises
    ------
    InputError
        The stage does not apply or fails. The file is then left as it was.
    """
    path = Path(path)
    report = write_report if report_path(path).exists() else None
    rerun_file(path, stage, [settings or {}], report)
    if has_index(path.parent):
        update_index(path.parent, write_index)
    return Results(path)
