"""The `calibrate` command."""

import json
import os
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli import options
from sdr_jpve.model.errors import InputError


def calibrate(
    config: options.ConfigFile,
    points: Annotated[
        list[str],
        typer.Option(
            "--at",
            metavar="X,Y,Z=SOURCE",
            help="A surveyed point in metres, and a recording of the terminal at rest there, as in "
            "--at -25,42,-15=a.sigmf-meta. Repeat it for each point. "
            "A folder of an analyser's sweeps works too, and so does sim:SCENE.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The calibration file to write.")],
    panel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of several; by default the first.")
    ] = None,
    survey_error: Annotated[
        float,
        typer.Option(metavar="METRES", help="Standard deviation of each surveyed coordinate."),
    ] = 0.01,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a calibration that exists.")
    ] = False,
    sample_format: options.SampleFormat = None,
    rate: options.Rate = None,
    centre: options.Centre = None,
    channel: options.Channel = None,
    parameter: options.Parameter = None,
) -> None:
    """Find a panel's rotation, extra delay and lag.

    It takes recordings at surveyed points. From an analyser's sweeps, or with
    localizer.clock_bias_s set, it also finds that steady bias.
    One point leaves a rotation undetermined, two in different directions from the panel fix it,
    and three or more also expose a wrong one. The fit starts from the surveyed pose, whatever
    calibration CONFIG names for that panel. It prints the residuals before and after.

    Exit 2: a recording has no frames, the terminal moved, or the points disagree.
    """
    from sdr_jpve.cli.files import config_files, require_distinct, source_files
    from sdr_jpve.cli.points import parse_marks
    from sdr_jpve.cli.sources import open_any_source
    from sdr_jpve.commissioning import calibration, summary
    from sdr_jpve.commissioning.marks import Station
    from sdr_jpve.model.config import Config, read_settings
    from sdr_jpve.model.config.calibration import load_calibration
    from sdr_jpve.model.config.tables import validate
    from sdr_jpve.model.files import refuse_to_replace
    from sdr_jpve.output.destinations import File
    from sdr_jpve.radio.readers.contents import Hints

    hints = Hints(sample_format, rate, centre, channel, parameter)
    settings, calibration_files = read_settings(config)
    setup = validate(Config, settings, config)
    index = setup.panel_index(panel)
    for other, path in calibration_files.items():
        if other == index:
            continue
        require_distinct({"--out": out}, {"another panel's calibration": path})
        if path.exists():  # it may be named before its turn has come
            setup = setup.with_panel(other, calibration=load_calibration(path))
    surveyed = parse_marks(points, setup, [index])
    read = {"ris.calibration": [], "--at": source_files([spec for _, _, spec in surveyed])}
    require_distinct({"--out": out}, config_files(config, setup) | read)
    if not 0 <= survey_error <= 100:
        raise InputError(f"--survey-error must be 0 to 100 metres, not {survey_error}")
    if str(out) == "-":
        raise InputError("--out needs a file, since the summary goes to standard output")
    refuse_to_replace(out, overwrite)

    with closing(File(out, tail="")) as file:
        stations = []
        for text, point_m, spec in surveyed:
            with closing(open_any_source(spec, setup, hints)) as source:
                stations.append(Station.listen(text, point_m, setup, source))
        outcome = calibration.calibrate(setup, stations, survey_error, index)
        print(summary.summarize(outcome), flush=True)
        file.write(outcome.calibration.to_toml())

    if index in calibration_files and calibration_files[index].resolve() == out.resolve():
        print(f"\nWrote {out}, which {config} names.", file=sys.stderr)
    else:
        name = json.dumps(
            os.path.relpath(out.resolve(), config.parent.resolve()), ensure_ascii=False
        )
        table = f"[[ris]] {setup.panels[index].name!r}" if setup.further_ris else "[ris]"
        print(f"\nWrote {out}. Under {table} in {config}, set:", file=sys.stderr)
        print(f"calibration = {name}", file=sys.stderr)
