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
from stream4d.formats.scans import is_one_scan, is_scan_file, series_length, single_frames
from stream4d.model.errors import InputError, describe
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import Layer, merge, named_files
from stream4d.stages.runner import check_settings


def analyze_files(
    inputs: list[Path], out: Path, settings: Layer, *, scheduler: str | None, overwrite: bool
) -> int:
    """Analyse each input, and give the exit status."""
    log, checked = show_log(), check_settings(settings)
    names_file = out.suffix.lower() == ".emd" and not out.is_dir()
    folders = [path for path in inputs if path.is_dir() and not is_one_scan(path, checked)]
    alone = len(inputs) == 1 and not folders and not out.is_dir()
    if alone and (names_file or not series_length(inputs[0], checked)):
        _analyze(inputs[0], out, settings, scheduler, overwrite)
        return 0
    for folder in folders:
        if checked.scan.shape is None and (count := single_frames(folder, checked)):
            advice = f"{folder} holds {count:,} numbered single frames: set scan.shape"
            if names_file:
                raise InputError(f"{advice} to read them as one scan")
            log.warning("%s to read them as one scan. Each is now taken as its own", advice)
    if names_file:
        raise InputError(f"with several scans, --out names a folder, not {out}")
    references = {path.resolve() for path in named_files(checked).values()}
    files = [path for path in _scans(inputs, folders) if path.resolve() not in references]
    if not files:
        raise InputError(f"no recorded scan was found in {', '.join(map(str, inputs))}")
    require_writable(out)
    if scheduler:
        Cluster(scheduler).close()
    outcomes, failures, taken = Counter[str](), [], set[Path]()
    for path, index in _with_indices(files, checked):
        try:
            taken.add(target := _target(path, index, out, taken))
            if target.exists() and not overwrite:
                log.info("skipped %s: %s is done", path, target)
                outcomes["skipped"] += 1
            else:
                _analyze(path, target, merge(settings, {"file.index": index}), scheduler, overwrite)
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


def _scans(inputs: list[Path], folders: list[Path]) -> Iterator[Path]:
    for given in dict.fromkeys(inputs):
        yield from filter(is_scan_file, sorted(given.iterdir())) if given in folders else [given]


def _with_indices(files: list[Path], settings: Settings) -> Iterator[tuple[Path, int | None]]:
    """Each file with the `file.index` to take from it; a series once for each of its scans."""
    given = settings.file.index
    for path in files:
        indices = range(series_length(path, settings)) or [None if given == "all" else given]
        yield from ((path, index) for index in indices)


def _target(path: Path, index: int | None, out: Path, taken: set[Path]) -> Path:
    """The plainest name in `out` that is free, or that already holds this file's results."""
    if not path.exists():
        raise InputError("there is no such file")
    stem = path.stem if index is None else f"{path.stem}_{index:03}"
    longer = f"{stem}_{path.suffix.lstrip('.')}"
    stems = itertools.chain([stem, longer], (f"{longer}_{n}" for n in itertools.count(2)))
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
