"""TOML tables as validated, immutable objects, with errors that name the key."""

import difflib
import json
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, Strict, ValidationError
from pydantic_core import ErrorDetails

from sdr_jpve.model.config.text import explain_toml, read_text
from sdr_jpve.model.errors import InputError

MAX_TOML_BYTES = 1 << 20
_UNITS = {
    "per_m": "1/m",
    "m": "metres",
    "s": "seconds",
    "hz": "hertz",
    "deg": "degrees",
    "db": "decibels",
    "mps": "m/s",
    "mps2": "m/s^2",
    "ppm": "parts per million",
}


def _without_point(value: object) -> object:
    """People type a count as 1e6, and pandas and MATLAB save one as 16.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


# Strict, so that `true` or "3" is refused where a number belongs.
Number = Annotated[float, Strict()]
Whole = Annotated[int, Strict(), BeforeValidator(_without_point)]
Coordinate = Annotated[Number, Field(ge=-1e7, le=1e7)]
Vector = tuple[Coordinate, Coordinate, Coordinate]


class Table(BaseModel):
    """A TOML table. Unknown keys and non-finite numbers are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


_Table = TypeVar("_Table", bound=Table)


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file in any common encoding."""
    text = read_text(path, MAX_TOML_BYTES, has_names=True)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {explain_toml(text, error)}") from None


def to_toml(keys: Mapping[str, Any], path: str = "") -> str:
    """The text of a table whose values are as JSON has them, without None."""
    plain, nested = "", ""
    for key, value in keys.items():
        if isinstance(value, dict):
            nested += f"\n[{path}{key}]\n{to_toml(value, f'{path}{key}.')}"
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            nested += "".join(f"\n[[{path}{key}]]\n{to_toml(t, f'{path}{key}.')}" for t in value)
        elif isinstance(value, list) and value and isinstance(value[0], list):
            plain += f"{key} = [\n" + "".join(f"    {_literal(row)},\n" for row in value) + "]\n"
        else:
            plain += f"{key} = {_literal(value)}\n"
    return plain + nested


def _literal(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def validate(table: type[_Table], data: Mapping[str, Any], origin: object) -> _Table:
    """Build `table` from `data`, or raise one `InputError` that starts with `origin`."""
    try:
        return table.model_validate(data)
    except ValidationError as error:
        # A misspelt key also leaves one missing, and the misspelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_describe(table, first)}") from None


def _describe(table: type[Table], problem: ErrorDetails) -> str:
    location = problem["loc"]
    key = ".".join(part for part in location if isinstance(part, str))
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key}{_suggestion(table, key)}"
    if problem["type"] == "missing":
        return f"{key} has too few values" if isinstance(location[-1], int) else f"{key} is missing"
    if problem["type"] == "value_error":
        return problem["msg"].removeprefix("Value error, ")
    wanted = {"model_type": "should be a table", "tuple_type": "should be a list in [ ]"}
    complaint = wanted.get(problem["type"], problem["msg"].removeprefix("Input "))
    if isinstance(problem["input"], str) and problem["type"] in ("float_type", "int_type"):
        complaint += ", without quotes or a unit"
    return f"{key} = {problem['input']!r:.60}: {complaint}{_its_unit(key)}"


def unit_of(key: str) -> str:
    """In words, if the key's name ends in one."""
    return next((words for end, words in _UNITS.items() if key.endswith(f"_{end}")), "")


def _its_unit(key: str, joint: str = "; it") -> str:
    return f"{joint} is in {unit_of(key)}" if unit_of(key) else ""


def _suggestion(table: type[Table], key: str) -> str:
    known = known_keys(table)
    parent, _, name = key.rpartition(".")
    misplaced = [other for other in known if other.rpartition(".")[2] == name]
    siblings = {o.rpartition(".")[2]: o for o in known if o.rpartition(".")[0] == parent}
    close = misplaced or [siblings[n] for n in difflib.get_close_matches(name.lower(), siblings)]
    return f"; did you mean {close[0]}?{_its_unit(close[0], ' It')}" if close else ""


def known_keys(table: type[Table]) -> list[str]:
    """Every dotted key that a table takes."""
    keys = []
    for name, field in table.model_fields.items():
        if field.exclude:
            continue
        keys.append(name)
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Table):
                keys += [f"{name}.{inner}" for inner in known_keys(kind)]
    return keys
