"""The `survey` command."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError


def survey(
    config: options.ConfigFile,
    out: Annotated[
        Path, typer.Option(metavar="SITE.toml", help="The calibrated configuration to write.")
    ],
    points: Annotated[
        list[str] | None,
        typer.Option(
            "--at",
            metavar="X,Y,Z=SOURCE",
            help="A mark in metres, and a recording or a folder of sweeps with the terminal at "
            "rest on it. Give three or more, unless there is a walk.",
        ),
    ] = None,
    walk: Annotated[
        str | None,
        typer.Option("--from", metavar="SOURCE", help="A walk all over the area, with turns."),
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The walk's reference trajectory: in the site's frame, on any clock.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the site and the residuals, as PNG, PDF or SVG."),
    ] = None,
    survey_error: Annotated[
        float,
        typer.Option(
            metavar="METRES",
            help="Standard deviation of each coordinate of a mark or of the trajectory.",
        ),
    ] = 0.01,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="Take S seconds of the walk: all of a file, 30 of a radio."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a SITE.toml that exists.")
    ] = False,
    body: options.Body = None,
    unit: options.Unit = None,
    up: options.Up = None,
    max_gap: options.MaxGap = None,
    sample_format: options.SampleFormat = None,
    rate: options.Rate = None,
    centre: options.Centre = None,
    channel: options.Channel = None,
    parameter: options.Parameter = None,
) -> None:
    """Find the whole site from marks or a walk.

    It finds where the base station is, and each panel's position, orientation and extra delay,
    starting from CONFIG and the errors that it states. SITE.toml is a whole configuration for
    `receive`, with the same schedule, and its fixes allow for what remains unknown.

    Exit 2: the recordings determine nothing or disagree with the site, and nothing is written.
    """
    from sdr_jpve.cli.files import config_files, require_distinct, source_files
    from sdr_jpve.cli.points import parse_marks
    from sdr_jpve.cli.sources import open_any_source
    from sdr_jpve.commissioning.survey.surveying import LIVE_WALK_S, Surveyor, check_request
    from sdr_jpve.model.config import load_config
    from sdr_jpve.model.files import refuse_to_replace
    from sdr_jpve.model.trajectory import read_trajectory
    from sdr_jpve.output.figures import figure_format
    from sdr_jpve.radio.readers.contents import Hints

    hints, setup = Hints(sample_format, rate, centre, channel, parameter), load_config(config)
    marks = parse_marks(points or [], setup, range(len(setup.panels)))
    check_request(setup, len(marks), walk is not None, truth is not None, survey_error)
    if truth is None and {body, unit, up, max_gap} != {None}:
        raise InputError("--body, --unit, --up and --max-gap need --truth")
    if duration is not None and not (walk and 0 < duration < math.inf):
        raise InputError("--duration needs --from, and a positive number of seconds")
    at = [spec for _, _, spec in marks]
    require_distinct({"--at": [spec for spec in at if Path(spec).exists()], "--from": walk})
    read = {"--at": source_files(at), "--from": source_files([walk] if walk else [])}
    require_distinct(
        {"--out": out, "--plot": plot}, {**config_files(config, setup), **read, "--truth": truth}
    )
    for path in filter(None, (out, plot)):
        if str(path) == "-" or path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: --out and --plot each need a file, in a folder that exists")
    if plot:
        figure_format(plot, "--plot")
    refuse_to_replace(out, overwrite)
    reference = None
    if truth:
        reference = read_trajectory(truth, body=body, unit=unit, up=up, max_gap_s=max_gap)
        print(reference.description, file=sys.stderr)

    with progress_bar() as progress:
        surveyor = Surveyor(setup, survey_error, progress)
        for name, point_m, spec in marks:
            surveyor.add_mark(name, point_m, open_any_source(spec, setup, hints))
        if walk is not None:
            with closing(open_any_source(walk, setup, hints)) as source:
                endless = walk.startswith("zmq-pull:")  # though it can wait, as a file does
                surveyor.add_walk(source, duration or (LIVE_WALK_S if endless else None))
        found = surveyor.solve(reference)
    found.save(out)
    print(found.report(), flush=True)
    for name in found.left_out:
        print(f"sdr-jpve: warning: left out {name}", file=sys.stderr)
    if plot:
        found.plot(plot)
    print(f"\nWrote {out}. Give it to `receive` in place of {config}.", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """Takes what is being done, and the share done if known. Only a terminal shows it."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from sdr_jpve.output.words import printable

    console, words = Console(stderr=True), TextColumn("{task.description}", markup=False)
    columns = words, BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:

        def show(doing: str, share: float | None) -> None:
            if not bar.tasks or bar.tasks[0].description != printable(doing):
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(printable(doing), total=None)
            if share is not None:
                bar.update(bar.task_ids[0], total=1.0, completed=share)

        yield show
