"""The `locate` command."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError

if TYPE_CHECKING:
    from sdr_jpve.model.config import Config

# The keys that a stored measurement depends on, and that no later survey or calibration can change.
_ASSUMED = {"radio": {"carrier_hz", "shared_reference"}, "ris": {"elements", "spacing_m", "flip_y"}}


def locate(
    measurements: Annotated[Path, typer.Argument(help="A file from `receive --measurements`.")],
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A configuration in place of the stored one: another [localizer], survey or "
            "calibration.",
        ),
    ] = None,
    out: options.FixTargets = None,
    smooth: options.Smooth = False,
    batch: Annotated[
        bool,
        typer.Option(
            "--batch", help="In track mode, find the best track over the whole file at once."
        ),
    ] = False,
) -> None:
    """Run the localizer again on saved measurements."""
    from sdr_jpve import localization
    from sdr_jpve.cli.files import config_files, require_distinct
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
    require_distinct({"--out": out}, config_files(config, setup) | {"MEASUREMENTS": measurements})
    if saved.config and (other := ", ".join(_differences(saved.config, setup))):
        print(f"sdr-jpve: warning: the measurements assume another {other}", file=sys.stderr)
    refusals: Counter[str] = Counter()
    good = 0
    with open_fix_writer(out, setup) as writer:
        usable = measurements_for(setup, saved)
        for fix in localization.locate(setup, usable, smooth=smooth, batch=batch):
            writer.write(fix)
            good += fix.good
            refusals[fix.status] += not fix.good
        if saved.is_empty:
            writer.keep_earlier()
    if not good:
        print(f"No fix. Refused: {tally(refusals) or 'none'}.", file=sys.stderr)
        raise typer.Exit(options.NO_FIX)


def _differences(stored: "Config", given: "Config") -> list[str]:
    pairs = [("radio", stored.radio, given.radio)]
    panels = [("ris", *pair) for pair in zip(stored.panels, given.panels, strict=False)]
    keys = {
        f"{table}.{key}"
        for table, old, new in (*pairs, *panels)
        for key in _ASSUMED[table]
        if getattr(old, key) != getattr(new, key)
    }
    return sorted(keys)
