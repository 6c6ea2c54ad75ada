import csv
import dataclasses
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import zmq

from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.records import Fix, Status
from sdr_jpve.model.version import __version__
from sdr_jpve.output.readers import read_fixes, read_measurements
from sdr_jpve.output.schema import dump, measurement_object
from sdr_jpve.output.writers import open_fix_writer, open_measurement_writer
from tests.output.records import (
    CONFIG,
    TWO_PANELS,
    fixes,
    good_fix,
    measurements,
    room_measurements,
    save,
)
from tests.sites import ROADSIDE, ROOT

EXTENSIONS = ["jsonl", "csv", "geojson", "gpx", "nmea"]


def assert_same(found, written):
    np.testing.assert_equal(*([dataclasses.asdict(r) for r in side] for side in (found, written)))


def python(code, *arguments, **options):
    preamble = (
        "import sys\nfrom tests.output.records import *\nfrom sdr_jpve.output.writers import *\n"
    )
    command = [sys.executable, "-c", preamble + code, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, **options)


@pytest.mark.parametrize("name", ["fixes.jsonl", "fixes.json", "FIXES.CSV"])
def test_fixes_come_back_exactly(tmp_path, name):
    found = read_fixes(save(open_fix_writer, tmp_path / name, fixes()))
    assert found.config == CONFIG
    assert_same(found, fixes())


@pytest.mark.parametrize(
    ("config", "written"), [(CONFIG, measurements()), (TWO_PANELS, room_measurements())]
)
def test_measurements_come_back_exactly(tmp_path, config, written):
    path = save(open_measurement_writer, tmp_path / "m.jsonl", written, config)
    found = read_measurements(path)
    assert found.config == config
    assert_same(found, written)
    assert len(path.read_text().splitlines()) == len(written)


def test_the_first_panel_is_where_version_1_had_it():
    old = json.loads((ROOT / "tests/stored/v1/measurements.jsonl").read_text().splitlines()[1])
    measurement = room_measurements()[0]
    new = json.loads(dump(measurement_object(measurement)))
    assert new.keys() > old.keys()
    assert [new["panel_range_m"], new["direction_x"], new["walk_mps"]] == [33.0, 0.3, 60.0]
    assert new["covariance"] == measurement.covariance[:8, :8].tolist()
    assert new["further_panels"][0]["range_m"] == 34.0


def test_every_line_is_a_fix_in_strict_json(capsys):
    wild = Fix(Status.LOST, np.int64(12), 2.4, np.full(3, np.nan), chi_square=np.inf)
    save(open_fix_writer, "-", [*fixes(), wild])
    lines = capsys.readouterr().out.splitlines()
    objects = [json.loads(line, parse_constant=pytest.fail) for line in lines]
    assert [o["status"] for o in objects] == [fix.status for fix in [*fixes(), wild]]
    assert (objects[0]["format_version"], objects[0]["software_version"]) == (3, __version__)
    assert not any("configuration" in o for o in objects[1:])
    assert objects[11]["position_std_m"] == pytest.approx([0.1, 0.2, 0.3])


@pytest.mark.parametrize("delimiter", ",;")
def test_csv_holds_no_formula(tmp_path, delimiter):
    with save(open_fix_writer, tmp_path / "f.csv", fixes()).open() as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert any("cmd()" in cell for cell in cells)
    assert not [cell for cell in cells if cell.startswith("=")]


def test_csv_is_a_plain_table(tmp_path):
    with save(open_fix_writer, tmp_path / "f.csv", fixes()).open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == [fix.status for fix in fixes()]
    assert float(rows[2]["vy_mps"]) == good_fix(2).velocity_mps[1]
    assert float(rows[2]["cov_y_drift"]) == good_fix(2).covariance[1, 7]
    assert json.loads(rows[0]["configuration"])["name"] == CONFIG.name


def test_csv_as_a_spreadsheet_saves_it(tmp_path):
    path = save(open_fix_writer, tmp_path / "f.csv", fixes())
    rows = list(csv.reader(path.read_text().splitlines()))
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        commas = ([cell.replace(".", ",") for cell in row[:-5]] + row[-5:] for row in rows)
        csv.writer(file, delimiter=";").writerows(commas)
    assert_same(read_fixes(path), fixes())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_json_lines_as_windows_saves_them(tmp_path, encoding):
    path = save(open_measurement_writer, tmp_path / "m.jsonl", measurements())
    path.write_text(path.read_text("utf-8") + "\n", encoding, newline="\r\n")
    assert read_measurements(path).config == CONFIG
    assert_same(read_measurements(path), measurements())


@pytest.mark.parametrize(
    ("name", "complaint"), [("f.txt", "unknown format"), ("f.gpx", r"\[geodetic\]")]
)
def test_a_refused_target_is_untouched(tmp_path, name, complaint):
    (path := tmp_path / name).write_text("precious")
    with pytest.raises(InputError, match=complaint):
        open_fix_writer(str(path), ROADSIDE)
    assert path.read_text() == "precious"


def test_one_refused_target_spares_the_others(tmp_path):
    (old := tmp_path / "old.csv").write_text("precious")
    with (
        pytest.raises(InputError, match=r"cannot write .*missing"),
        open_fix_writer(str(old), CONFIG),
        open_fix_writer(str(tmp_path / "new.gpx"), CONFIG),
    ):
        open_measurement_writer(str(tmp_path / "missing" / "m.jsonl"), CONFIG)
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "precious"


@pytest.mark.parametrize("name", ["f.jsonl", "f.csv"])
def test_a_run_with_no_fixes_leaves_no_stale_ones(tmp_path, name):
    path = save(open_fix_writer, tmp_path / name, fixes())
    empty = read_fixes(save(open_fix_writer, path, []))
    assert (empty.config, list(empty)) == (None, [])


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_file_is_complete_before_it_is_closed(tmp_path, extension):
    path = tmp_path / f"f.{extension}"
    writer = open_fix_writer(str(path), CONFIG)
    writer.write(good_fix(0))
    early = path.read_bytes()
    writer.close()
    writer.close()
    assert early == path.read_bytes() != b""


def test_a_named_pipe_gets_a_whole_document(tmp_path):
    os.mkfifo(path := tmp_path / "f.geojson")
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        save(open_fix_writer, path, [good_fix(0)])
        assert len(json.load(pipe)["features"]) == 1


def test_a_full_disk_is_one_error_and_leaves_a_whole_document(tmp_path):
    code = (
        "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))\n"
        "save(open_fix_writer, sys.argv[1], fixes())"
    )
    errors = python(code, path := tmp_path / "f.geojson").stderr
    assert errors.count("Traceback") == 1
    assert f"DeviceError: cannot write {path}: File too large" in errors
    assert 0 < len(json.loads(path.read_text())["features"]) < 9


def test_a_closed_pipe_is_one_error():
    reader, writer = os.pipe()
    os.close(reader)
    errors = python("save(open_fix_writer, '-', fixes())", stdout=writer).stderr
    os.close(writer)
    assert errors.endswith("DeviceError: cannot write to standard output: Broken pipe\n")


def test_a_subscriber_gets_one_fix_in_each_message(tmp_path_factory):
    endpoint = f"ipc://{tmp_path_factory.mktemp('pub')}/s"
    with (
        open_fix_writer(f"zmq-pub:{endpoint}", CONFIG) as writer,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
    ):
        subscriber.subscribe("")
        subscriber.connect(endpoint)
        for _ in range(1000):
            writer.write(good_fix(3))
            if subscriber.poll(10):
                break
        assert subscriber.recv_json(zmq.NOBLOCK)["position_m"] == list(good_fix(3).position_m)


@pytest.mark.parametrize("form", ["{}", ":{}", "tcp://localhost:{}", "tcp://127.0.0.1:{}"])
def test_a_port_alone_means_loopback(form):
    # Any other address would either bind, or be named in the error.
    with zmq.Context() as context, context.socket(zmq.PUB) as other:
        port = other.bind_to_random_port("tcp://127.0.0.1")
        with pytest.raises(DeviceError, match=rf"127\.0\.0\.1:{port}.*already in use"):
            open_fix_writer("zmq-pub:" + form.format(port), CONFIG)


@pytest.mark.parametrize("endpoint", ["", "nonsense", "70000"])
def test_a_bad_endpoint_is_refused(endpoint):
    with pytest.raises(InputError, match="give a port"):
        open_fix_writer(f"zmq-pub:{endpoint}", CONFIG)
