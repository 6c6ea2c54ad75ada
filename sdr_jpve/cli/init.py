"""The `init` command."""

from pathlib import Path
from typing import Annotated

import typer

from sdr_jpve.model.errors import writing
from sdr_jpve.studies.presets import NAMES, preset_files


def init(
    name: Annotated[str, typer.Argument(help=f"One of {', '.join(NAMES)}.")] = "loopback",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new file; by default, standard output.")
    ] = None,
    scene: Annotated[
        bool, typer.Option("--scene", help="Write that set-up's scene for the simulator instead.")
    ] = False,
) -> None:
    """Write a commented configuration to start from."""
    config_file, scene_file = preset_files(name)
    text = (scene_file if scene else config_file).read_text("utf-8")
    if out is None or str(out) == "-":
        print(text, end="")
        return
    with writing(out), out.open("x", encoding="utf-8") as file:
        file.write(text)
