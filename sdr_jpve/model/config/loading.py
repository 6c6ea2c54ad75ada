"""Reading a configuration, and the files that it names."""

from os import PathLike
from pathlib import Path
from typing import Any

from sdr_jpve.model.config.calibration import load_calibration
from sdr_jpve.model.config.keys import BUILT_IN_CODEBOOKS, Config
from sdr_jpve.model.config.tables import read_toml, validate


def load_config(path: str | PathLike[str]) -> Config:
    """Read a configuration. Files that it names are found beside it."""
    path = Path(path)
    settings, calibrations = read_settings(path)
    for panel, calibration in calibrations.items():
        _panel_tables(settings)[panel]["calibration"] = load_calibration(calibration)
    return validate(Config, settings, path)


def read_settings(path: Path) -> tuple[dict[str, Any], dict[int, Path]]:
    """A configuration's keys, unchecked, and apart from them each panel's calibration file."""
    settings, calibrations = read_toml(path), {}
    for panel, ris in enumerate(_panel_tables(settings)):
        if isinstance(ris.get("calibration"), str):
            calibrations[panel] = path.parent / ris.pop("calibration")
        if isinstance(ris.get("codebook"), str) and ris["codebook"] not in BUILT_IN_CODEBOOKS:
            ris["codebook"] = str((path.parent / ris["codebook"]).absolute())
    return settings, calibrations


def _panel_tables(settings: dict[str, Any]) -> list[dict[str, Any]]:
    tables = settings.get("ris")
    return [t for t in (tables if isinstance(tables, list) else [tables]) if isinstance(t, dict)]
