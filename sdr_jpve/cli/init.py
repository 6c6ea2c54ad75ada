"""The `init` command."""

from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.cli.presets import PRESETS
from sdr_jpve.model.errors import InputError, writing

_NAMES = sorted(path.stem for path in PRESETS.glob("*.toml"))


def init(
    name: Annotated[str, typer.Argument(help=f"One of {', '.join(_NAMES)}.")] = "loopback",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new file; by default, standard output.")
    ] = None,
    scene: Annotated[
        bool, typer.Option("--scene", help="Write that set-up's scene for the simulator instead.")
    ] = False,
) -> None:
    """Write a commented configuration to start from."""
    if name not in _NAMES:
        raise InputError(f"no set-up is called {name!r}; choose from {', '.join(_NAMES)}")
    text = ((PRESETS / "scenes" if scene else PRESETS) / f"{name}.toml").read_text("utf-8")
    if out is None or str(out) == "-":
        print(text, end="")
        return
    with writing(out), out.open("x", encoding="utf-8") as file:
        file.write(text)
