"""Arguments that several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.model.errors import InputError

NO_FIX = 1

ConfigFile = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The set-up, as TOML. `sdr-jpve init` writes one.")
]
SceneFile = Annotated[
    Path,
    typer.Argument(metavar="SCENE", help="The truth, as TOML. `sdr-jpve init --scene` writes one."),
]
SOURCE_HELP = (
    "A recording, sim:SCENE, pluto:URI, uhd:ARGS, zmq-pull:ENDPOINT or zmq-sub:ENDPOINT, "
    "where ENDPOINT is like tcp://127.0.0.1:5555."
)
SampleFormat = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="cf32|ci16|ci8|cu8",
        help="The type of raw samples, where the name does not tell it.",
    ),
]
Rate = Annotated[
    float | None,
    typer.Option("--rate", metavar="HZ", help="The samples' rate, if not the configured one."),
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


def require_distinct(files: Mapping[str, str | Path | list[str] | None]) -> None:
    """Refuse two arguments that name one file, since writing one would destroy the other."""
    seen: dict[Path, str] = {}
    for name, named in files.items():
        for file in named if isinstance(named, list) else [named]:
            if file is not None and not Path(file).is_char_device():
                other = seen.setdefault(Path(file).resolve(), name)
                if other != name:
                    raise InputError(f"{other} and {name} are the same file: {file}")
        if isinstance(named, list) and len({Path(f).resolve() for f in named}) < len(named):
            raise InputError(f"{name} names the same file twice")
