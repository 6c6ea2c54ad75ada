"""A key of the configuration or the scene, and the values that a study gives it."""

import tomllib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.tables import Table, known_keys
from sdr_jpve.model.errors import InputError
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.experiment import Conditions

_MOST_VALUES = 1000
# Each of these keys of a scene has no effect while one of the others is set.
_OVERRULED_BY = {
    "snr_db": ("direct_snr_db", "noise_figure_db"),
    "direct_snr_db": ("noise_figure_db",),
    "ris_gain_db": ("ris_power_dbm",),
}


def parse_sweep(text: str) -> dict[str, list[Any]]:
    """From `KEY=VALUE,VALUE`. Values are as in TOML, but a word needs no quotes."""
    key, equals, values = (part.strip() for part in text.partition("="))
    if not (key and equals and values):
        raise InputError(f"a sweep is KEY=VALUE,VALUE, such as snr_db=0,10,20, not {text!r:.60}")
    listed = _as_toml(f"[{values}]")
    if isinstance(listed, str):
        if "[" in values:
            raise InputError(f"the values of {key} are not TOML, such as [8,8],[16,16]: {values}")
        listed = [_as_toml(word.strip()) for word in values.split(",")]
    return {key: listed}


def sweep_points(
    base: Conditions, key: str, values: Iterable[Any]
) -> Iterator[tuple[dict[str, float | str], Conditions]]:
    """A study's points. A list of numbers is shown as one text, such as `20 x 20`."""
    path = _whole_key(key).split(".")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"the values of {key} must be a list")
    plain = [v.tolist() if isinstance(v, np.generic | np.ndarray) else v for v in values]
    shown = [_shown(value, number) for number, value in enumerate(plain, 1)]
    if not 0 < len(set(shown)) == len(shown) <= _MOST_VALUES:
        raise InputError(f"{key} needs from 1 to {_MOST_VALUES} values, each of them once")
    for label, value in zip(shown, plain, strict=True):
        yield {".".join(path).removeprefix("scene."): label}, _with_key(base, path, value)


def with_scene_keys(scene: Scene, **keys: Any) -> Scene:
    """A copy in which these keys take effect."""
    unset = {other: None for key in keys for other in _OVERRULED_BY.get(key, ())}
    return scene.updated(**unset | keys)


def _as_toml(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    return text


def _whole_key(key: str) -> str:
    """A key may lack its table, where only one has it."""
    if key.partition(".")[0] in ("scene", *Config.model_fields) and "." in key:
        return key
    known = [*known_keys(Config), *(f"scene.{name}" for name in known_keys(Scene))]
    matches = [name for name in known if name.partition(".")[2] == key]
    if len(matches) != 1:
        choices = " or ".join(matches) or "a table and a key, such as ris.elements or scene.snr_db"
        raise InputError(f"cannot sweep {key!r:.60}: write {choices}")
    return matches[0]


def _with_key(base: Conditions, path: list[str], value: Any) -> Conditions:
    """`ris.KEY` is every panel's, and `ris.NAME.KEY` one panel's."""
    config, (table, *inner) = base.config, path
    if table == "scene":
        changed = _nested(getattr(base.scene, inner[0], None), inner[1:], value)
        return replace(base, scene=with_scene_keys(base.scene, **{inner[0]: changed}))
    if table == "ris" and len(inner) > 1:
        panel = config.panel_index(".".join(inner[:-1]))
        return replace(base, config=config.with_panel(panel, **{inner[-1]: value}))
    keys = [_nested(None, inner, value)] * (len(config.panels) if table == "ris" else 1)
    return replace(base, config=config.updated(**{table: keys}))


def _nested(old: object, path: list[str], value: Any) -> Any:
    if not path:
        return value
    keys = dict(old) if isinstance(old, Table) else {}
    return keys | {path[0]: _nested(keys.get(path[0]), path[1:], value)}


def _shown(value: Any, number: int) -> float | str:
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    if isinstance(value, int | float | str):
        return value
    if not isinstance(value, list | tuple) or not all(isinstance(v, int | float) for v in value):
        return f"number {number}"
    if len(value) == 2 and all(isinstance(v, int) for v in value):
        return f"{value[0]} x {value[1]}"
    return f"({', '.join(f'{v:g}' for v in value)})"
