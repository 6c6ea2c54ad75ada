"""Arguments that several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.model.errors import InputError, writing

NO_FIX = 1
_RESULTS = (".jsonl", ".json", ".csv", ".geojson", ".gpx", ".nmea")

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


def require_distinct(files: Mapping[str, str | Path | list[str] | None]) -> None:
    """Refuse two arguments that name one file, since writing one would destroy the other."""
    seen: dict[Path, str] = {}
    for name, named in files.items():
        for file in named if isinstance(named, list) else [named]:
            is_input = name.isupper() and str(file) == "-"  # which is not standard output
            if file is not None and not is_input and not Path(file).is_char_device():
                other = seen.setdefault(Path(file).resolve(), name)
                if other != name:
                    raise InputError(f"{other} and {name} are the same file: {file}")
        if isinstance(named, list) and len({Path(f).resolve() for f in named}) < len(named):
            raise InputError(f"{name} names the same file twice")


def names_a_folder(target: str) -> bool:
    """Whether a target for results is a folder, and not a file, a socket or standard output."""
    path = Path(target)
    if path.exists():
        return path.is_dir()
    return target != "-" and not target.startswith("zmq-") and path.suffix.lower() not in _RESULTS


def make_folder(path: Path) -> Path:
    """The folder, which need not exist yet."""
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
    return path
