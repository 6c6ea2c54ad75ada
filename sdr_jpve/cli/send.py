"""The commands of the sending side: `transmit`, `codebook` and `simulate`."""

from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli.options import ConfigFile, Overwrite, SceneFile
from sdr_jpve.model.errors import InputError

_Sink = Annotated[
    str,
    typer.Option(
        "--to",
        metavar="SINK",
        help="NAME.sigmf-meta, a raw file such as NAME.cf32, pluto:URI, uhd:ARGS, "
        "zmq-push:ENDPOINT or zmq-pub:ENDPOINT. A radio needs transmitter.gain_db.",
    ),
]


def transmit(
    config: ConfigFile,
    to: _Sink,
    frames: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How many. By default a file gets one window, cycle or sweep, and anything else "
            "is fed until Ctrl-C.",
        ),
    ] = None,
    drive: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND:ADDRESS",
            help="Step a panel, one pattern a frame: opensourceris:PORT or openris:HOST:PORT. "
            "Give it once for each panel, in order.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Send the base station's signal."""
    from sdr_jpve.cli.files import config_files, require_distinct, sink_files
    from sdr_jpve.model.config import load_config
    from sdr_jpve.radio import export

    setup = load_config(config)
    require_distinct({"--to": sink_files(to)}, config_files(config, setup))
    with suppress(KeyboardInterrupt):
        export.transmit(setup, to, frames, drive=drive or (), overwrite=overwrite)


def codebook(
    config: ConfigFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="By default, standard output.")
    ] = None,
    panel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of several; by default, the first.")
    ] = None,
) -> None:
    """Write a panel's schedule.

    Each row has the sample of the frame at which it switches, or a stepped panel's pattern number,
    then each element's phase in degrees.
    """
    from sdr_jpve.cli.files import config_files, require_distinct
    from sdr_jpve.model.air.schedule import Schedule
    from sdr_jpve.model.air.schedule_file import format_schedule
    from sdr_jpve.model.config import load_config
    from sdr_jpve.model.files import replace_file
    from sdr_jpve.radio.file_names import TEXTS

    setup = load_config(config)
    index = setup.panel_index(panel)
    require_distinct({"--out": out}, config_files(config, setup))
    if out and out.is_file() and out.suffix.lower() not in (*TEXTS, ""):
        raise InputError(f"{out} exists, and is not a table; choose a name that ends in .csv")
    schedule = Schedule.of_every_panel(setup)[index]
    text = format_schedule(schedule.switch_samples, schedule.phases_deg, setup, index)
    if out is None or str(out) == "-":
        print(text, end="")
        return
    replace_file(out, text.encode("ascii"))


def simulate(
    config: ConfigFile,
    scene: SceneFile,
    to: _Sink,
    overwrite: Overwrite = False,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="FILE.tum", help="Also write where the terminal is, at 100 Hz."),
    ] = None,
) -> None:
    """Send what the terminal would receive in a scene."""
    from sdr_jpve.cli.files import (
        SIMULATED,
        config_files,
        require_distinct,
        sink_files,
        source_files,
    )
    from sdr_jpve.model.config import load_config
    from sdr_jpve.model.files import replace_file
    from sdr_jpve.output.tum import sampled_as_tum
    from sdr_jpve.radio.opening import open_sink
    from sdr_jpve.simulation.iq import SimulatedSource
    from sdr_jpve.simulation.scene import load_scene

    setup, world = load_config(config), load_scene(scene)
    source = SimulatedSource(setup, world)
    read = config_files(config, setup) | {"SCENE": source_files([f"{SIMULATED}{scene}"])}
    require_distinct({"--to": sink_files(to), "--truth": truth}, read)
    text = ""
    if truth:
        if truth.suffix.lower() != ".tum":
            raise InputError(f"{truth}: --truth must end in .tum")
        duration_s = world.frames * setup.waveform.frame_period_s + world.timing_jitter_s
        text = sampled_as_tum(setup, world.position_at, duration_s)
    with suppress(KeyboardInterrupt), closing(open_sink(to, setup, overwrite=overwrite)) as sink:
        # The sink is opened first, so that a refusal to overwrite a recording spares its truth.
        if truth:
            replace_file(truth, text.encode())
        for block in source:
            sink.write(block)
