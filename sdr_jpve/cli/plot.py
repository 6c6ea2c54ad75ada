"""The `plot` command."""

from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.model.errors import InputError


def plot(
    fixes: Annotated[
        Path,
        typer.Argument(
            metavar="FIXES", help="Fixes from `receive` or `locate`, as .jsonl or .csv."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The picture: .png, .pdf or .svg.")],
    measurements: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="From `receive --measurements`: adds the paths, multipath, SNRs and directions.",
        ),
    ] = None,
    scene: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The simulated scene: adds the truth and the errors."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A configuration to use in place of the stored one."),
    ] = None,
) -> None:
    """Draw a saved run.

    The picture has the site and track, speed, errors, and why fixes were refused.
    """
    from sdr_jpve.cli.files import config_files, require_distinct
    from sdr_jpve.model.config import load_config
    from sdr_jpve.output.figures import figure_format, save_figure
    from sdr_jpve.output.plots import plot_run
    from sdr_jpve.output.readers import measurements_for, read_fixes, read_measurements
    from sdr_jpve.output.schema import dump, provenance
    from sdr_jpve.simulation.scene import load_scene

    if str(out) != "-":
        figure_format(out, "--out")
    saved_fixes = read_fixes(fixes)
    saved_measurements = read_measurements(measurements) if measurements else None
    setup = load_config(config) if config else saved_fixes.config
    if setup is None and saved_measurements is not None:
        setup = saved_measurements.config
    if setup is None:
        raise InputError(f"{fixes}: empty, or holds no configuration; name one with --config")
    read = {"FIXES": fixes, "--measurements": measurements, "--scene": scene}
    require_distinct({"--out": out}, {**config_files(config, setup), **read})
    truth = load_scene(scene).state if scene else None
    measured = saved_measurements and measurements_for(setup, saved_measurements)
    figure = plot_run(setup, saved_fixes, measured, truth)
    save_figure(figure, out, comment=dump(provenance(setup)), dpi=100)
