"""The `locate` command."""

import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError

_ASSUMED = "radio", "waveform", "base_station", "ris"  # the tables that shape a measurement


def locate(
    measurements: Annotated[Path, typer.Argument(help="A file from `receive --measurements`.")],
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A configuration in place of the stored one, to try another [localizer].",
        ),
    ] = None,
    out: options.FixTargets = None,
    smooth: options.Smooth = False,
) -> None:
    """Run the localizer again on saved measurements."""
    from sdr_jpve import localization
    from sdr_jpve.cli.files import require_distinct, schedule_files
    from sdr_jpve.model.config import load_config
    from sdr_jpve.output.readers import measurements_for, read_measurements
    from sdr_jpve.output.words import tally
    from sdr_jpve.output.writers import open_fix_writer

    out = out or ["-"]
    saved = read_measurements(measurements)
    setup = load_config(config) if config else saved.config
    if setup is None:
        raise InputError(
            f"{measurements}: empty, or holds no configuration; name one with --config"
        )
    read = None if str(measurements) == "-" else measurements  # standard input is no file
    require_distinct({"MEASUREMENTS": read, "ris.codebook": schedule_files(setup), "--out": out})
    if saved.config and len(saved.config.panels) == len(setup.panels):
        stored, given = saved.config.model_dump(), setup.model_dump()
        if other := ", ".join(f"[{table}]" for table in _ASSUMED if stored[table] != given[table]):
            print(f"sdr-jpve: warning: the measurements assume another {other}", file=sys.stderr)
    refusals: Counter[str] = Counter()
    good = 0
    with open_fix_writer(out, setup) as writer:
        for fix in localization.locate(setup, measurements_for(setup, saved), smooth=smooth):
            writer.write(fix)
            good += fix.good
            refusals[fix.status] += not fix.good
    if not good:
        print(f"No fix. Refused: {tally(refusals) or 'none'}.", file=sys.stderr)
        raise typer.Exit(options.NO_FIX)
