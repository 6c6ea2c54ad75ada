"""Version 2 of each format: several panels, echoes and sweeps. Never edit these samples."""

import json
from pathlib import Path

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.cli.locate import locate
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.output.schema import dump, fix_object, measurement_object
from tests.sites import ROOM_OF_TWO
from tests.stored.test_stored import V1, fingerprint

V2 = Path(__file__).parent / "v2"
FOCUS = {"codebook": "focus", "focus_m": (3.0, 0.3, 1.0), "focus_radius_m": 1.0}
STEPPED = {"switching": "frame", "patterns": 64}


@pytest.mark.parametrize(
    ("panels", "expected"),
    [
        ([{}, {}], [46.981 + 320.156j, -135.052 + 351.202j]),
        ([{}, {"codebook": "scan"}], [46.981 + 320.156j, -101.167 - 210.132j]),
        ([{}, {"codebook": "scan", "phase_bits": 0}], [46.981 + 320.156j, 180.498 - 235.447j]),
        ([{}, FOCUS], [46.981 + 320.156j, 12.352 - 93.868j]),
        ([STEPPED] * 2, [-105.804 + 251.826j, -55.487 + 109.757j]),
        ([STEPPED | {"codebook": "scan"}] * 2, [-70.165 - 157.944j, 73.501 - 95.272j]),
        ([STEPPED | FOCUS] * 2, [215.599 + 11.902j, 47.018 + 24.446j]),
    ],
)
def test_further_and_stepped_codebooks_do_not_change(panels, expected):
    schedules = Schedule.of_every_panel(ROOM_OF_TWO.updated(ris=panels))
    assert [fingerprint(s.weights) for s in schedules] == pytest.approx(expected, abs=2e-3)


def test_a_configuration_keeps_each_panel():
    front, side = jpve.load_config(V2 / "site.toml").panels
    assert (front.name, front.elements, front.phase_bits) == ("front", (16, 16), 1)
    assert (side.name, side.elements, side.position_m) == ("side", (12, 16), (2.6, -3.05, 1.6))


def test_a_stepped_schedule_is_still_the_built_in_one():
    config = jpve.load_config(V2 / "stepped.toml")
    stored = Schedule.from_config(config.updated(ris={"codebook": str(V2 / "schedule.csv")}))
    assert len(stored.weights) == 16
    np.testing.assert_allclose(stored.weights, Schedule.from_config(config).weights, atol=1e-6)


@pytest.mark.parametrize("folder", [V1, V2], ids=["v1", "v2"])
@pytest.mark.parametrize(
    ("name", "read", "as_object"),
    [
        ("fixes.jsonl", jpve.read_fixes, fix_object),
        ("fixes.csv", jpve.read_fixes, fix_object),
        ("measurements.jsonl", jpve.read_measurements, measurement_object),
    ],
)
def test_records_open_whole(folder, name, read, as_object):
    records = read(folder / name)
    assert records.config == jpve.load_config(folder / "site.toml")
    lines = (folder / name).with_suffix(".jsonl").read_text().splitlines()
    for record, stored in zip(records, map(json.loads, lines), strict=True):
        for key in "format_version", "software_version", "configuration":
            stored.pop(key, None)
        again = json.loads(dump(as_object(record)))
        assert {key: again[key] for key in stored} == stored


def test_measurements_still_give_the_stored_fixes(tmp_path):
    locate(V2 / "measurements.jsonl", out=[str(tmp_path / "again.csv")])
    again = [fix for fix in jpve.read_fixes(tmp_path / "again.csv") if fix.frame >= 3]
    stored = [fix for fix in jpve.read_fixes(V2 / "fixes.csv") if fix.frame >= 3]
    assert [(fix.status, fix.left_out) for fix in again] == [("ok", ("side",)), ("ok", ())]
    for new, old in zip(again, stored, strict=True):
        assert np.linalg.norm(new.position_m - old.position_m) < np.linalg.norm(old.position_std_m)


@pytest.mark.parametrize(("measured", "given"), [(V1, V2), (V2, V1)])
def test_another_number_of_panels_is_refused(measured, given):
    with pytest.raises(jpve.InputError, match="another number of panels"):
        locate(measured / "measurements.jsonl", given / "site.toml")
