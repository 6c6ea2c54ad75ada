"""The set-ups of hw_configs/, from a checkout or from an installed wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
PRESETS = (_PACKAGE if (_PACKAGE / "hw_configs").is_dir() else _PACKAGE.parent) / "hw_configs"
