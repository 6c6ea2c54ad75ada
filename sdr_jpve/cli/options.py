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
    "A recording, - for standard input, sim:SCENE, pluto:URI, uhd:ARGS, zmq-pull:ENDPOINT or "
    "zmq-sub:ENDPOINT, where ENDPOINT is like tcp://127.0.0.1:5555."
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
FixTargets = Annotated[
    list[str] | None,
    typer.Option(
        "--out",
        metavar="FILE",
        help="Fixes as .jsonl, .csv, .geojson, .gpx or .nmea, or zmq-pub:ENDPOINT. By default "
        "-, standard output. Repeat it to write several.",
    ),
]
Smooth = Annotated[
    bool,
    typer.Option(
        "--smooth",
        help="In track mode, smooth backward too; fixes are held in memory until the end.",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a recording that exists.")]
View = Annotated[bool, typer.Option("--view", help="Serve a live page on loopback.")]
ViewPort = Annotated[
    int, typer.Option(min=0, max=65535, metavar="PORT", help="The page's port; 0 takes a free one.")
]
