"""The commands and their help."""

import glob
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import stream4d
from stream4d.cli import options as opt
from stream4d.model.errors import InputError
from stream4d_sim import SPECIMENS

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_SPECIMEN_HELP = "; ".join(f"{name}: {text}" for name, text in SPECIMENS.items()) + "."
_BIND_HELP = "Where the receiver connects, such as tcp://127.0.0.1:5555. Port 0 takes a free one."


def main() -> None:
    """Exit with 0 when done, 2 for bad input or settings, and 1 for anything else."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page has no Å⁻¹
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        app(args=_arguments(), prog_name="stream4d")
    except (InputError, OSError) as error:
        if os.environ.get("STREAM4D_DEBUG"):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _arguments() -> list[str]:
    """Windows' shells leave wildcards to the program. A name that exists is taken as written."""
    if os.name != "nt":
        return sys.argv[1:]
    words: list[str] = []
    for word in map(os.path.expanduser, sys.argv[1:]):
        literal = os.path.lexists(word) or not set(word) & set("*?")
        pattern = word.replace("[", "[[]")
        words += [word] if literal else sorted(glob.glob(pattern)) or [word]  # noqa: PTH207
    return words


def _print_version(asked: bool) -> None:
    if asked:
        print(f"stream4d {stream4d.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Live 4D-STEM processing: from the camera's socket to a dashboard and an analysed EMD file.

    To see it work, run `stream4d demo`.
    """


@app.command()
def demo(
    specimen: Annotated[str, Argument(help=_SPECIMEN_HELP)] = "crystal",
    out: Annotated[Path, Option(metavar="DIR", help="Folder for the files.")] = Path(
        "stream4d-demo"
    ),
    once: Annotated[bool, Option("--once", help="Exit once the scan is finalised.")] = False,
    scans: opt.Repeats = 1,
    no_browser: opt.NoBrowser = False,
    port: opt.Port = opt.DASHBOARD_PORT,
    config: opt.Config = None,
    sets: opt.Sets = None,
    overwrite: Annotated[bool, Option("--overwrite", hidden=True)] = False,
) -> None:
    """Watch a simulated scan stream in and be analysed."""
    from stream4d.cli.demo import run_demo

    settings = opt.gather_settings(config, sets)
    run_demo(specimen, out, settings, once=once, scans=scans, port=port, browser=not no_browser)


@app.command()
def live(
    source: Annotated[
        str,
        Argument(
            help="tcp://HOST:PORT (PULL), sub+tcp://HOST:PORT (SUB), dectris://HOST[:PORT] (Stream "
            "V2), dectris1://HOST[:PORT] or merlin://HOST[:PORT]."
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Folder for each scan's .emd and .html.")],
    scans: Annotated[int | None, Option(min=1, help="Exit once this many are finalised.")] = None,
    preview: Annotated[bool, Option("--preview", help="Show scans, and keep nothing.")] = False,
    preset: opt.Preset = None,
    resume: Annotated[
        bool, Option("--resume", help="Take the last session's settings, where none are given.")
    ] = False,
    no_dashboard: Annotated[bool, Option("--no-dashboard", help="Serve no dashboard.")] = False,
    port: opt.Port = opt.DASHBOARD_PORT,
    host: opt.Host = "127.0.0.1",
    scheduler: opt.Scheduler = None,
    config: opt.Config = None,
    sets: opt.Sets = None,
    overwrite: Annotated[bool, Option("--overwrite", hidden=True)] = False,
) -> None:
    """Record, show and analyse scan after scan from a camera.

    Ctrl-C finishes the current file; a second one leaves it for `stream4d recover`.
    """
    from stream4d.cli.serving import Served, serve

    dashboard = None if no_dashboard else Served(host, port)
    settings = opt.gather_settings(config, sets, preset) | ({"preview": True} if preview else {})
    serve(
        source, out, settings, scans=scans, scheduler=scheduler, dashboard=dashboard, resume=resume
    )


@app.command()
def replay(
    file: Annotated[Path, Argument(help="A recorded scan.")],
    bind: Annotated[str, Option(metavar="tcp://HOST:PORT", help=_BIND_HELP)],
    fps: opt.Fps = None,
    protocol: opt.Protocol = "native",
    batch: opt.BatchSize = None,
    scans: opt.Repeats = 1,
    endless: opt.Endless = False,
    faults: opt.Faults = None,
    config: opt.Config = None,
    sets: opt.Sets = None,
) -> None:
    """Send a recorded scan as a camera would."""
    from stream4d.cli.sending import Stream, recorded

    scan = recorded(file, opt.gather_settings(config, sets))
    Stream(bind, protocol, fps, batch, scans, faults or [], endless).send(scan)


@app.command()
def simulate(
    specimen: Annotated[str, Argument(help=_SPECIMEN_HELP)],
    bind: Annotated[str | None, Option(metavar="tcp://HOST:PORT", help=_BIND_HELP)] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save as .emd, .h5 or .npy.")] = None,
    options: Annotated[
        list[str] | None,
        Option(
            "--option",
            metavar="KEY=VALUE",
            help="Of the specimen or its detector, such as dose=1e4, frame_shape=[96,96], seed=1 "
            "or detector.rotation_deg=30. Repeatable.",
        ),
    ] = None,
    fps: opt.Fps = None,
    protocol: opt.Protocol = "native",
    batch: opt.BatchSize = None,
    scans: opt.Repeats = 1,
    endless: opt.Endless = False,
    faults: opt.Faults = None,
    config: opt.Config = None,
    sets: opt.Sets = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Send a simulated scan as a camera would, or save it."""
    from stream4d.cli.sending import Stream, save, simulated

    if (bind is None) == (out is None):
        raise InputError("give either --bind or --out")
    settings = opt.gather_settings(config, sets)
    scan = simulated(specimen, settings, opt.parse_pairs(options, "--option"))
    if out:
        save(scan, out, overwrite=overwrite)
    elif bind:
        Stream(bind, protocol, fps, batch, scans, faults or [], endless).send(scan)


@app.command()
def analyze(
    files: Annotated[list[Path], Argument(help="A recorded scan; or several, or folders of them.")],
    out: Annotated[Path, Option(help="The .emd to write; for several scans, a folder.")],
    scheduler: opt.Scheduler = None,
    config: opt.Config = None,
    sets: opt.Sets = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Run the whole pipeline on recorded scans.

    Of several scans, those that are done are skipped and a bad one does not stop the rest.
    """
    from stream4d.cli.analyzing import analyze_files

    settings = opt.gather_settings(config, sets)
    raise typer.Exit(analyze_files(files, out, settings, scheduler=scheduler, overwrite=overwrite))


@app.command()
def rerun(
    file: Annotated[Path, Argument(help="A finished .emd.")],
    stage: Annotated[
        str | None,
        Argument(help="A stage, such as strain or ptycho.", show_default="all that is touched"),
    ] = None,
    config: opt.Config = None,
    sets: opt.Sets = None,
) -> None:
    """Change the settings of a finished scan, and make its results again.

    record.name renames the file. A new scan.shape or scan.flyback gives a new file beside it.
    """
    from stream4d.cli.rerunning import rerun_scan

    rerun_scan(file, stage, opt.gather_settings(config, sets))


@app.command()
def recover(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder that `live` wrote to.")],
    config: opt.Config = None,
    sets: opt.Sets = None,
) -> None:
    """Finalise the scans that a crash or a second Ctrl-C interrupted."""
    from stream4d.cli.serving import recover_folder

    recover_folder(folder, opt.gather_settings(config, sets))


@app.command()
def view(
    file: Annotated[Path, Argument(help="A finished .emd, or a folder of them.")],
    no_browser: opt.NoBrowser = False,
    port: opt.Port = opt.DASHBOARD_PORT,
    host: opt.Host = "127.0.0.1",
) -> None:
    """Open a finished scan in the dashboard."""
    from stream4d.cli.viewing import view_file

    view_file(file, host=host, port=port, browser=not no_browser)


@app.command()
def info(
    file: Annotated[Path, Argument(help="A finished .emd, or any recorded scan.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    config: opt.Config = None,
    sets: opt.Sets = None,
) -> None:
    """Show what a file holds."""
    from stream4d.cli.describing import describe_file

    print(describe_file(file, opt.gather_settings(config, sets), as_json=as_json))


@app.command()
def export(
    file: Annotated[Path, Argument(help="A finished .emd.")],
    name: Annotated[str, Argument(help="A result, such as strain_exx, rdf_g or peaks.")],
    out: Annotated[Path, Option(metavar="FILE", help="Images: .tif or .png. Others: .csv.")],
    overwrite: opt.Overwrite = False,
) -> None:
    """Save one result as TIFF, PNG or CSV."""
    with stream4d.load(file) as results:
        results.export(name, out, overwrite=overwrite)
