"""Reading and writing a configuration, and the files that it names."""

import os
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from sdr_jpve.model.config.calibration import load_calibration
from sdr_jpve.model.config.codebook_array import CodebookArray
from sdr_jpve.model.config.doubts import doubts
from sdr_jpve.model.config.keys import BUILT_IN_CODEBOOKS, Config
from sdr_jpve.model.config.tables import MAX_TOML_BYTES, Table, read_toml, to_toml, validate
from sdr_jpve.model.config.text import file_beside, tell_once
from sdr_jpve.model.errors import InputError


def load_config(path: str | PathLike[str]) -> Config:
    """Read a configuration. Files that it names are found beside it."""
    path = Path(path)
    settings, calibrations = read_settings(path)
    for panel, calibration in calibrations.items():
        _panel_tables(settings)[panel]["calibration"] = load_calibration(calibration)
    config = validate(Config, settings, path)
    for doubt in doubts(config):
        tell_once(f"{path}: {doubt}")
    return config


def read_settings(path: Path) -> tuple[dict[str, Any], dict[int, Path]]:
    """A configuration's keys, unchecked, and apart from them each panel's calibration file."""
    settings, calibrations = read_toml(path), {}
    for panel, ris in enumerate(_panel_tables(settings)):
        if isinstance(ris.get("calibration"), str):
            calibrations[panel] = file_beside(path, "ris.calibration", ris.pop("calibration"))
        if isinstance(ris.get("codebook"), str) and ris["codebook"] not in BUILT_IN_CODEBOOKS:
            ris["codebook"] = str(file_beside(path, "ris.codebook", ris["codebook"]).absolute())
    return settings, calibrations


def config_text(config: Config, folder: Path) -> str:
    """The TOML of a configuration that is to be kept in `folder`, without the keys at default."""
    settings = _changed_keys(config)
    if further := settings.pop("further_ris", None):
        settings["ris"] = [settings["ris"], *further]
    for ris in _panel_tables(settings):
        if isinstance(array := ris.get("codebook"), CodebookArray):
            ris["codebook"] = array.phases.reshape(len(array.phases), -1).tolist()
        elif ris.get("codebook", "scan") not in BUILT_IN_CODEBOOKS:
            name = os.path.realpath(ris["codebook"])
            with suppress(ValueError):  # on another drive
                name = os.path.relpath(name, folder.resolve())
            ris["codebook"] = f"./{name}" if name in BUILT_IN_CODEBOOKS else name
    text = to_toml(settings)
    if len(text.encode()) > MAX_TOML_BYTES:
        raise InputError("ris.codebook is too large an array for TOML; give it as a schedule file")
    return text


def _changed_keys(value: Any) -> Any:
    if not isinstance(value, Table):
        return list(map(_changed_keys, value)) if isinstance(value, tuple) else value
    return {
        key: _changed_keys(getattr(value, key))
        for key, field in type(value).model_fields.items()
        if key == "format_version" or getattr(value, key) != field.default
    }


def _panel_tables(settings: dict[str, Any]) -> list[dict[str, Any]]:
    tables = settings.get("ris")
    return [t for t in (tables if isinstance(tables, list) else [tables]) if isinstance(t, dict)]
