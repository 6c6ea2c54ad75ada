"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

NO_FIX = 1

ConfigFile = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The set-up, as TOML. `sdr-jpve init` writes one.")
]
SceneFile = Annotated[
    Path,
    typer.Argument(metavar="SCENE", help="The truth, as TOML. `sdr-jpve init --scene` writes one."),
]
SOURCE_HELP = (
    "A recording, a file of grids, a folder of an analyser's sweeps, - for standard input, "
    "sim:SCENE, pluto:URI, uhd:ARGS, zmq-pull:ENDPOINT or zmq-sub:ENDPOINT, where ENDPOINT is like "
    "tcp://127.0.0.1:5555."
)
SampleFormat = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="cf32|ci16|ci8|cu8",
        help="The type of raw samples, where the name does not tell it. Any extension's "
        "spelling will do, such as sc16 or wav.",
    ),
]
Rate = Annotated[
    float | None,
    typer.Option("--rate", metavar="HZ", help="The samples' rate, if not the configured one."),
]
Centre = Annotated[
    float | None,
    typer.Option(
        "--centre",
        "--center",
        metavar="HZ",
        help="What the radio was tuned to, if the samples are not centred on the signal and the "
        "file does not say so.",
    ),
]
Channel = Annotated[
    int | None,
    typer.Option("--channel", metavar="N", help="One of a file's several channels, from 0."),
]
Parameter = Annotated[
    str | None,
    typer.Option(
        "--parameter", metavar="Sij", help="The trace of an analyser's files, if not S21."
    ),
]
FixTargets = Annotated[
    list[str] | None,
    typer.Option(
        "--out",
        metavar="FILE",
        help="Fixes as .jsonl, .csv, .tum, .geojson, .gpx or .nmea, or zmq-pub:ENDPOINT. By "
        "default -, standard output. Repeat it to write several.",
    ),
]
Smooth = Annotated[
    bool,
    typer.Option(
        "--smooth",
        help="In track mode, let each fix rest on up to 10 s of later frames too. Fixes come "
        "that much later.",
    ),
]
Body = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which of the trajectory file's several bodies.")
]
Unit = Annotated[
    str | None,
    typer.Option(metavar="m|cm|mm", help="The trajectory's unit, in place of what the file says."),
]
Up = Annotated[
    str | None,
    typer.Option(metavar="y|z", help="Its axis that points up: by default y for Motive, else z."),
]
MaxGap = Annotated[
    float | None,
    typer.Option(
        metavar="S",
        help="Interpolate it across this much at most. By default, 2.5 of its usual intervals, "
        "within 0.1 to 1.5 s.",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a recording that exists.")]
View = Annotated[bool, typer.Option("--view", help="Serve a live page on loopback.")]
KeepView = Annotated[
    bool, typer.Option("--keep-view", help="As --view, and serve it after the run, until Ctrl-C.")
]
ViewPort = Annotated[
    int, typer.Option(min=0, max=65535, metavar="PORT", help="The page's port; 0 takes a free one.")
]
