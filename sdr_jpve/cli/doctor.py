"""The `doctor` command."""

import math
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError

UNHEALTHY = 1


def doctor(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="A set-up to check, as TOML.")
    ] = None,
    source: Annotated[
        str | None, typer.Option("--from", metavar="SOURCE", help=options.SOURCE_HELP)
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="Listen for S seconds: by default 3, or enough for a fix."),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="X,Y,Z",
            help="Where the terminal stands, in metres, to check the order of the elements.",
        ),
    ] = None,
    sample_format: options.SampleFormat = None,
    rate: options.Rate = None,
    centre: options.Centre = None,
    channel: options.Channel = None,
    parameter: options.Parameter = None,
) -> None:
    """Check the drivers, a set-up or a signal.

    Without --from, it checks the drivers and looks for traps in CONFIG, and touches no device.
    With --from, it reports the level, clipping, DC, frames, frequency offset, each path's SNR and
    multipath, and each panel's lag.

    Exit 0: healthy. Exit 1: it found a problem. Exit 2: bad input or a device fault.
    """
    if source is None and {duration, at, sample_format, rate, centre, channel, parameter} != {None}:
        raise InputError(
            "--duration, --at, --format, --rate, --centre, --channel and --parameter need --from"
        )
    if source is not None and config is None:
        raise InputError("--from needs CONFIG, which says what signal to look for")
    if duration is not None and not 0 < duration < math.inf:
        raise InputError(f"--duration must be a positive number of seconds, not {duration}")

    from sdr_jpve.cli.points import parse_point
    from sdr_jpve.cli.sources import open_any_source
    from sdr_jpve.commissioning.diagnosis import signal_findings
    from sdr_jpve.commissioning.findings import Verdict, describe
    from sdr_jpve.commissioning.traps import config_findings, driver_findings
    from sdr_jpve.model.config import load_config
    from sdr_jpve.radio.readers.contents import Hints

    hints = Hints(sample_format, rate, centre, channel, parameter)
    setup = load_config(config) if config else None
    findings = list(config_findings(setup)) if setup else []
    if setup and source is not None:
        point_m = None if at is None else parse_point(at, at, setup, range(len(setup.panels)))
        with closing(open_any_source(source, setup, hints)) as opened:
            findings += signal_findings(setup, opened, duration, point_m)
    else:
        findings = [*driver_findings(), *findings]
    problems = [finding.title for finding in findings if finding.verdict is Verdict.PROBLEM]
    print(describe(findings))
    print(f"\nProblems: {', '.join(problems)}." if problems else "\nNo problem found.")
    if problems:
        raise typer.Exit(UNHEALTHY)
