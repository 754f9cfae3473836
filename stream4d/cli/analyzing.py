"""Analysis of one file, or of many with a summary."""

import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from stream4d.api.analysis import analyze_into
from stream4d.cli.terminal import finalisation_bar, progress_bars, show_log
from stream4d.finalize.cluster import Cluster
from stream4d.finalize.supervisor import Progress
from stream4d.formats.disk import require_writable
from stream4d.formats.linked import fingerprint
from stream4d.formats.results import Results
from stream4d.formats.scans import is_scan_file
from stream4d.model.errors import InputError, describe
from stream4d.model.settings.layers import Layer, named_files
from stream4d.stages.runner import check_settings


def analyze_files(
    inputs: list[Path], out: Path, settings: Layer, *, scheduler: str | None, overwrite: bool
) -> int:
    """Analyse each input, and give the exit status."""
    log = show_log()
    if len(inputs) == 1 and not _is_folder(inputs[0]) and not out.is_dir():
        _analyze(inputs[0], out, settings, scheduler, overwrite)
        return 0
    if out.suffix.lower() == ".emd" and not out.is_dir():
        raise InputError(f"with several scans, --out names a folder, not {out}")
    references = {path.resolve() for path in named_files(check_settings(settings)).values()}
    files = [path for path in _scans(inputs) if path.resolve() not in references]
    if not files:
        raise InputError(f"no recorded scan was found in {', '.join(map(str, inputs))}")
    require_writable(out)
    if scheduler:
        Cluster(scheduler).close()
    outcomes, failures, taken = Counter[str](), [], set[Path]()
    for path in files:
        try:
            taken.add(target := _target(path, out, taken))
            if target.exists() and not overwrite:
                log.info("skipped %s: %s is done", path, target)
                outcomes["skipped"] += 1
            else:
                _analyze(path, target, settings, scheduler, overwrite)
                outcomes["analysed"] += 1
        except Exception as error:
            bad_input = isinstance(error, InputError)
            outcomes["bad input" if bad_input else "other failure"] += 1
            failures.append(f"failed: {path}: {error if bad_input else describe(error)}")
            log.warning("%s could not be analysed", path)
    print(f"{outcomes['analysed']} analysed, {outcomes['skipped']} skipped, {len(failures)} failed")
    print(*failures, sep="\n", end="\n" * bool(failures))
    return 1 if outcomes["other failure"] else 2 if failures else 0


def _analyze(
    path: Path, out: Path, settings: Layer, scheduler: str | None, overwrite: bool
) -> None:
    progress, log = Progress(out), show_log()
    with progress_bars(lambda: [finalisation_bar(progress)]):
        analyze_into(path, settings, progress, scheduler=scheduler, overwrite=overwrite)
    log.info("saved %s", progress.summary())


def _is_folder(path: Path) -> bool:
    """Zarr scans are folders too."""
    return path.is_dir() and not is_scan_file(path)


def _scans(inputs: list[Path]) -> Iterator[Path]:
    for given in dict.fromkeys(inputs):
        yield from filter(is_scan_file, sorted(given.iterdir())) if _is_folder(given) else [given]


def _target(path: Path, out: Path, taken: set[Path]) -> Path:
    """The plainest name in `out` that is free, or that already holds this file's results."""
    if not path.exists():
        raise InputError("there is no such file")
    longer = f"{path.stem}_{path.suffix.lstrip('.')}"
    stems = itertools.chain([path.stem, longer], (f"{longer}_{n}" for n in itertools.count(2)))
    return next(
        target
        for target in (out / f"{stem}.emd" for stem in stems)
        if target not in taken and (not target.exists() or _made_from(target) == fingerprint(path))
    )


def _made_from(path: Path) -> str:
    """The fingerprint of the file that this one was analysed from, if it was."""
    try:
        with Results(path) as results:
            return str(results.stats.get("source", ""))
    except InputError:
        return ""
