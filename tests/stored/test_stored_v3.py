"""Fixes, measurements and grids from v1's recording. Never edit these samples."""

import json
from contextlib import closing
from pathlib import Path

import gpxpy
import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.output.schema import dump, fix_object, measurement_object
from sdr_jpve.output.writers import open_fix_writer
from tests.output.records import CONFIG, save
from tests.stored.test_stored import V1

V3 = Path(__file__).parent / "v3"


@pytest.mark.parametrize(
    ("name", "read", "as_object"),
    [
        ("fixes.jsonl", jpve.read_fixes, fix_object),
        ("fixes.csv", jpve.read_fixes, fix_object),
        ("measurements.jsonl", jpve.read_measurements, measurement_object),
    ],
)
def test_records_open_whole_with_the_hosts_time(name, read, as_object):
    lines = (V3 / name).with_suffix(".jsonl").read_text().splitlines()
    for record, stored in zip(read(V3 / name), map(json.loads, lines), strict=True):
        assert record.host_time_s == stored["host_time_s"] > 1.7e9
        for key in "format_version", "software_version", "configuration":
            stored.pop(key, None)
        again = json.loads(dump(as_object(record)))
        assert {key: again[key] for key in stored} == stored


def test_the_hosts_time_lasts_through_locate_and_every_export(tmp_path):
    measurements, stored = (
        jpve.read_measurements(V3 / "measurements.jsonl"),
        jpve.read_fixes(V3 / "fixes.csv"),
    )
    fixes = list(jpve.locate(measurements.config, measurements))
    times_s = [fix.host_time_s for fix in stored]
    assert [fix.host_time_s for fix in fixes] == times_s
    for name in "again.csv", "again.jsonl":
        again = jpve.read_fixes(save(open_fix_writer, tmp_path / name, fixes, CONFIG))
        assert [fix.host_time_s for fix in again] == times_s
    track = gpxpy.parse(save(open_fix_writer, tmp_path / "a.gpx", fixes, CONFIG).read_text())
    assert track.get_time_bounds().end_time.timestamp() == pytest.approx(times_s[-1], abs=1e-5)


@pytest.mark.parametrize("name", ["grids.npz", "grids.mat"])
def test_version_1_of_grids_opens_whole_and_gives_its_fix(name):
    config, arrays = jpve.load_config(V1 / "site.toml"), np.load(V3 / "grids.npz")
    with closing(jpve.open_source(V3 / name, config)) as source:
        grids = list(source.grids())
    np.testing.assert_array_equal([grid.values for grid in grids], arrays["grids"])
    for key in "time_s", "frame", "range_offset_m", "rate_offset_mps", "coherent":
        assert [getattr(grid, key) for grid in grids] == arrays[key].tolist()
    assert [grid.reception.walk_mps for grid in grids] == arrays["walk_mps"].tolist()
    *_, fix = jpve.receive(config, V3 / name)
    *_, stored = jpve.read_fixes(V3 / "fixes.csv")
    assert np.linalg.norm(fix.position_m - stored.position_m) < min(stored.position_std_m)
