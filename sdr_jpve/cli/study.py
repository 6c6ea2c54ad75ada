"""The `study` command."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli.bounds import DriftSign, DriftSignOption
from sdr_jpve.model.errors import InputError

_INTERRUPTED = 130
_LINE_EVERY_S = 10.0


class StudyName(StrEnum):
    """The paper's experiments."""

    CHANNEL = "channel"
    NMSE = "nmse"
    STATE = "state"
    SNAPSHOTS = "snapshots"
    RANGE = "range"
    POWER = "power"


class FigureKind(StrEnum):
    """What a figure is saved as."""

    PNG = "png"
    PDF = "pdf"
    SVG = "svg"


def study(
    name: Annotated[StudyName, typer.Argument(metavar="NAME", help="One of the six above.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for NAME.csv and NAME.png.")],
    trials: Annotated[
        int, typer.Option(min=1, max=1_000_000, metavar="N", help="Trials at each point.")
    ] = 1000,
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="The same seed gives the same numbers.")
    ] = 0,
    drift_sign: DriftSignOption = DriftSign.PHYSICAL,
    workers: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Local processes; by default, one for each core."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster.")
    ] = None,
    figure: Annotated[FigureKind, typer.Option(help="The figure's format.")] = FigureKind.PNG,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A configuration in place of the paper's.")
    ] = None,
    scene: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A scene in place of the paper's.")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="Vary this key of the configuration or the scene instead, such as "
            "snr_db=0,10,20 or 'ris.elements=[10,10],[20,20]'.",
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODULE:NAME",
            help="Your own estimator or localizer: a class or function that takes the "
            "configuration. MODULE may be FILE.py. Repeat it for several.",
        ),
    ] = None,
) -> None:
    """Rebuild one of the paper's results, or run a study of your own, as a table and a figure.

    \b
    channel    RMSE of the six channel parameters against SNR
    nmse       NMSE of the channel matrix against SNR
    state      RMSE of position, velocity, clock bias and drift against SNR
    snapshots  position and velocity against the number of snapshots
    range      the same against distance, for several numbers of pilots
    power      bounds against added power, for an active and a passive panel

    Finished trials are kept in DIR, so the same command resumes an interrupted study.
    """
    from sdr_jpve.model.config import load_config
    from sdr_jpve.simulation.scene import load_scene
    from sdr_jpve.studies.runner import study as run_study
    from sdr_jpve.studies.sweeps import parse_sweep

    if sweep and len(sweep) > 1:
        raise InputError(f"study takes one --sweep, not {len(sweep)}")
    try:
        with _progress(name.value) as progress:
            rows = run_study(
                name.value,
                out,
                config=load_config(config) if config else None,
                scene=load_scene(scene) if scene else None,
                sweep=parse_sweep(sweep[0]) if sweep else None,
                methods=method or (),
                trials=trials,
                seed=seed,
                drift_sign=drift_sign.value,
                scheduler=scheduler,
                workers=workers,
                progress=progress,
                figure=figure.value,
            )
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. Finished trials are in {out}; run it again to resume.", err=True)
        raise typer.Exit(_INTERRUPTED) from None
    for column, fate in ("failed", "gave no estimate"), ("refused", "were refused, but count"):
        if most := max(row[column] for row in rows):
            typer.echo(f"Up to {most} trials a point {fate}: see the column `{column}`.", err=True)
    for suffix in "csv", figure.value:
        typer.echo(out / f"{name.value}.{suffix}")


@contextmanager
def _progress(name: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and elsewhere a line now and then."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(console=console, transient=True)
    task = bar.add_task(name)
    next_line_s = 0.0

    def show(done: int, count: int) -> None:
        nonlocal next_line_s
        bar.update(task, completed=done, total=count)
        if count and not console.is_terminal and (time.monotonic() > next_line_s or done == count):
            typer.echo(f"{name}: {done:,} of {count:,} trials done", err=True)
            next_line_s = time.monotonic() + _LINE_EVERY_S

    with bar if console.is_terminal else nullcontext():
        yield show
