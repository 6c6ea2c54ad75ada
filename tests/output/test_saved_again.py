"""Results that went through pandas or an editor read as they were written."""

import dataclasses
import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

from sdr_jpve.model.errors import InputError
from sdr_jpve.output.readers import read_fixes, read_measurements
from sdr_jpve.output.writers import open_fix_writer, open_measurement_writer
from tests.output.records import TWO_PANELS, fixes, room_measurements, save

FILES = ["f.jsonl", "f.csv", "m.jsonl"]
DIGITS = {"double_precision": 15}
BY_PANDAS = {
    "lines.jsonl": lambda table: table.to_json(orient="records", lines=True, **DIGITS),
    "records.json": lambda table: table.to_json(orient="records", indent=2, **DIGITS),
    "columns.json": lambda table: table.to_json(**DIGITS),
    "dumped.jsonl": lambda table: "\n".join(map(json.dumps, table.to_dict("records"))),
    "indexed.csv": lambda table: table.to_csv(na_rep="NaN"),
    "german.csv": lambda table: table.to_csv(sep=";", decimal=",", na_rep="NA", index=False),
}
EDITS = {
    "blank lines": lambda text: f"\n{text} \n\t\n",
    "a comment": lambda text: f"# Run 3, with the door open\n{text}# The end\n",
    "no last line end": str.rstrip,
    "an old editor's end mark": lambda text: text + "\x1a",
}


def written(folder, name):
    """The file, and its reader."""
    if name == "m.jsonl":
        path = save(open_measurement_writer, folder / name, room_measurements(), TWO_PANELS)
        return path, read_measurements
    return save(open_fix_writer, folder / name, fixes()), read_fixes


def leaves(value):
    if isinstance(value, dict | list | tuple | np.ndarray):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in leaves(part)]
    return [value]


def contents(records):
    return leaves([records.config.model_dump(), *map(dataclasses.asdict, records)])


@pytest.mark.parametrize("form", BY_PANDAS)
@pytest.mark.parametrize("name", FILES)
def test_through_pandas(tmp_path, name, form):
    path, read = written(tmp_path, name)
    table = pd.read_csv(path) if name == "f.csv" else pd.read_json(path, lines=True)
    (again := tmp_path / form).write_text(BY_PANDAS[form](table), "utf-8")
    assert contents(read(again)) == pytest.approx(contents(read(path)), abs=1e-14, nan_ok=True)


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", FILES)
def test_through_an_editor(tmp_path, name, edit):
    path, read = written(tmp_path, name)
    before = contents(read(path))
    path.write_text(EDITS[edit](path.read_text("utf-8")), "utf-8")
    np.testing.assert_equal(contents(read(path)), before)


def test_indented_objects(tmp_path):
    path, read = written(tmp_path, "m.jsonl")
    before, lines = contents(read(path)), path.read_text("utf-8").splitlines()
    path.write_text("\n".join(json.dumps(json.loads(line), indent=2) for line in lines))
    np.testing.assert_equal(contents(read(path)), before)


def test_two_tables_joined_under_a_title_and_a_spaced_header(tmp_path):
    path, read = written(tmp_path, "f.csv")
    header, rows = path.read_text("utf-8").split("\n", 1)
    path.write_text(f"Run 3\n{header.replace(',', ', ').upper()}\n{rows}{header}\n{rows}", "utf-8")
    found = [[dataclasses.asdict(fix) for fix in side] for side in (read(path), 2 * fixes())]
    np.testing.assert_equal(*found)


def test_too_few_digits_are_named(tmp_path):
    path, read = written(tmp_path, "m.jsonl")
    pd.read_json(path, lines=True).to_json(path, orient="records", lines=True, double_precision=1)
    with pytest.raises(InputError, match="double_precision=15"):
        list(read(path))


def test_a_dash_is_standard_input(tmp_path, monkeypatch):
    path, read = written(tmp_path, "f.jsonl")
    with io.FileIO(path) as file:
        monkeypatch.setattr(sys, "stdin", file)
        np.testing.assert_equal(contents(read("-")), contents(read(path)))
