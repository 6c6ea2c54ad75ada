"""The set-ups that come with the package: those of hw_configs/, and the paper's."""

from pathlib import Path
from typing import TYPE_CHECKING

from sdr_jpve.model.errors import InputError

if TYPE_CHECKING:  # the command line lists the names without loading numpy
    from sdr_jpve.model.config import Config
    from sdr_jpve.simulation.scene import Scene

_HERE = Path(__file__).parent
# An installed wheel has the folder inside the package, and a checkout beside it.
_PACKAGE = _HERE.parent
PRESETS = (_PACKAGE if (_PACKAGE / "hw_configs").is_dir() else _PACKAGE.parent) / "hw_configs"
NAMES = sorted(["paper", *(path.stem for path in PRESETS.glob("*.toml"))])


def preset_files(name: str) -> tuple[Path, Path]:
    """The configuration's file and the scene's."""
    if name not in NAMES:
        raise InputError(f"no set-up is called {name!r}; choose from {', '.join(NAMES)}")
    if name == "paper":
        return _HERE / "paper.toml", _HERE / "paper_scene.toml"
    return PRESETS / f"{name}.toml", PRESETS / "scenes" / f"{name}.toml"


def preset(name: str) -> tuple["Config", "Scene"]:
    """The configuration and the scene that `sdr-jpve init NAME` writes."""
    from sdr_jpve.model.config import load_config
    from sdr_jpve.simulation.scene import load_scene

    config_file, scene_file = preset_files(name)
    return load_config(config_file), load_scene(scene_file)
