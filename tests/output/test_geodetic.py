"""Exports are read by other people's parsers, and held against geometry worked out here."""

import json
import math
import shutil
import subprocess
from urllib.parse import unquote

import gpxpy
import numpy as np
import pynmea2
import pytest

from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Fix, Status
from sdr_jpve.output.writers import open_fix_writer
from tests.output.records import CONFIG, fixes, save

GOOD = [fix for fix in fixes() if fix.good]


def earth_centred(latitude_deg, longitude_deg, height_m):
    lat, lon = np.radians([latitude_deg, longitude_deg])
    flattening = 1 / 298.257223563
    eccentricity_squared = flattening * (2 - flattening)
    radius_m = 6378137 / math.sqrt(1 - eccentricity_squared * math.sin(lat) ** 2)
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return (radius_m + height_m) * up - [0, 0, radius_m * eccentricity_squared * up[2]], up


def in_site(place, origin):
    origin_m, up = earth_centred(origin.latitude_deg, origin.longitude_deg, origin.height_m)
    east = np.cross([0, 0, 1], up) / math.hypot(up[0], up[1])
    heading = math.radians(origin.heading_deg)
    y_axis = math.cos(heading) * np.cross(up, east) + math.sin(heading) * east
    return np.array([np.cross(y_axis, up), y_axis, up]) @ (earth_centred(*place)[0] - origin_m)


def sentences(path):
    return [pynmea2.parse(line, check=True) for line in path.read_text().splitlines()]


def from_gpx(path):
    points = gpxpy.parse(path.read_text()).walk(only_points=True)
    return [(point.latitude, point.longitude, point.elevation) for point in points]


def from_nmea(path):
    found = [s for s in sentences(path) if s.sentence_type == "GGA" and s.is_valid]
    return [(s.latitude, s.longitude, s.altitude + float(s.geo_sep)) for s in found]


def from_geojson(path):
    points = [f["geometry"]["coordinates"] for f in json.loads(path.read_text())["features"]]
    return [(latitude, longitude, height) for longitude, latitude, height in points]


PARSERS = {"gpx": from_gpx, "nmea": from_nmea, "geojson": from_geojson}


@pytest.mark.parametrize("extension", PARSERS)
@pytest.mark.parametrize("origin", [(-33.9, -70.6, 30), (57.7, 11.9, -100), (0, 180, 0)])
def test_positions_come_back(tmp_path, extension, origin):
    keys = dict(zip(("latitude_deg", "longitude_deg", "heading_deg"), origin, strict=True))
    config = CONFIG.updated(geodetic=keys)
    places = PARSERS[extension](save(open_fix_writer, tmp_path / f"f.{extension}", fixes(), config))
    found_m = [in_site(place, config.geodetic) for place in places]
    np.testing.assert_allclose(found_m, [fix.position_m for fix in GOOD], rtol=0, atol=2e-4)


@pytest.mark.parametrize("extension", PARSERS)
def test_an_export_with_no_fixes_is_valid(tmp_path, extension):
    assert PARSERS[extension](save(open_fix_writer, tmp_path / f"f.{extension}", [])) == []


def test_gpx_keeps_names_as_text_and_breaks_at_an_outage(tmp_path):
    document = gpxpy.parse(save(open_fix_writer, tmp_path / "f.gpx", fixes()).read_text())
    (track,) = document.tracks
    assert track.name == CONFIG.name.replace("\x1b", " ")
    assert Config(**json.loads(document.description)["configuration"]) == CONFIG
    assert [segment.get_duration() for segment in track.segments] == pytest.approx([0.6, 0.8])


def test_nmea_course_speed_and_ellipse(tmp_path):
    # With +y at 30 degrees, +x is at 120.
    covariance = np.diag([0.09, 0.01, 0.25, 1, 1, 1, 1, 1])
    fix = Fix(Status.OK, 0, 0.0, np.zeros(3), np.array([1852 / 360, 0, 9]), covariance=covariance)
    *_, rmc, gst = sentences(save(open_fix_writer, tmp_path / "f.nmea", [fix]))
    assert (rmc.spd_over_grnd, rmc.true_course) == (10, 120)
    assert (gst.std_dev_major, gst.std_dev_minor, gst.orientation) == (0.3, 0.1, 120)
    spreads = gst.std_dev_latitude, gst.std_dev_longitude, gst.std_dev_altitude
    assert spreads == pytest.approx([0.03**0.5, 0.07**0.5, 0.5], abs=1e-4)


def test_nmea_holds_the_configuration_within_the_sentence_limit(tmp_path):
    path = save(open_fix_writer, tmp_path / "f.nmea", fixes())
    text = "".join(s.text for s in sentences(path) if s.sentence_type == "TXT")
    assert Config(**json.loads(unquote(text.replace("^", "%")))["configuration"]) == CONFIG
    assert max(map(len, path.read_bytes().splitlines(keepends=True))) <= 82
    valid = [s.is_valid for s in sentences(path) if s.sentence_type == "RMC"]
    assert valid == [fix.good for fix in fixes()]


@pytest.mark.driver
@pytest.mark.skipif(not shutil.which("gpsdecode"), reason="needs Debian's gpsd-clients")
def test_gpsd_stays_in_3d_mode(tmp_path):
    text = save(open_fix_writer, tmp_path / "f.nmea", GOOD).read_bytes()
    reports = map(json.loads, subprocess.check_output(["gpsdecode"], input=text).splitlines())
    reports = [report for report in reports if report["class"] == "TPV"]
    assert {report["mode"] for report in reports} == {3}
    places = dict.fromkeys((r["lat"], r["lon"], r["altHAE"]) for r in reports)
    found_m = [in_site(place, CONFIG.geodetic) for place in places]
    # gpsd spends the first fix on learning which sentence ends a cycle.
    np.testing.assert_allclose(found_m, [fix.position_m for fix in GOOD[1:]], rtol=0, atol=3e-4)
