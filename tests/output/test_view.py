import contextlib
import http.client
import json
import socket
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pytest
from selenium.webdriver.support.wait import WebDriverWait

from sdr_jpve.model.errors import DeviceError
from sdr_jpve.model.health import Health, Spectra
from sdr_jpve.output.view import LiveView
from sdr_jpve.output.view.live import MAX_POINTS
from tests.output.browser import CHROMIUM, DRIVER, open_browser
from tests.output.records import (
    CONFIG,
    FIXING,
    HOSTILE_PANEL,
    TWO_PANELS,
    WITHOUT_A_PANEL,
    fixes,
    good_fix,
    truth,
)

COSINES = np.linspace(-1, 1, 5)
SPECTRA = Spectra(
    np.arange(-20.0, 100, 20),
    np.array([-np.inf, 0, -30, -20, -40, np.nan]),
    COSINES,
    COSINES,
    -10 * np.add.outer(COSINES**2, COSINES**2),
)

# How many pixels of the view from above are the track's blue.
TRACK_PIXELS = """
const canvas = document.getElementById("above");
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
return data.filter((red, i) => i % 4 == 0 && data[i + 3] > 150 && data[i + 2] - red > 150).length;
"""


@pytest.fixture
def view():
    with LiveView(CONFIG, truth=truth) as view:
        yield view


def get(view, path, **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(view.url).netloc)) as connection:
        connection.request("GET", path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()


def state(view, since=0):
    return json.loads(get(view, f"/state?since={since}")[1], parse_constant=pytest.fail)


def test_the_track_holds_good_fixes_and_marks_outages(view):
    for fix in fixes():
        view.add_fix(fix)
    view.update(FIXING, SPECTRA)
    view.update(FIXING, None)
    points = state(view, since=3)["points"]
    assert [round(point["time"] / 0.2) for point in points] == [5, 7, 8, 9, 10, 11]
    assert [point["gap"] for point in points[:3]] == [False, True, False]
    # 5.991 is the 95% point of chi-square with two degrees of freedom.
    expected = [0.2 * 5.991**0.5, 0.1 * 5.991**0.5, np.pi / 2]
    assert points[-1]["ellipses"]["xy"] == pytest.approx(expected, rel=1e-4)
    position_m = truth(1.0)[:3]
    excess_m = (
        np.hypot(30, 30) + np.linalg.norm(position_m) - np.linalg.norm(position_m - [30, 30, 0])
    )
    assert state(view)["spectra"]["sights"][1]["excess_m"] == pytest.approx(excess_m, abs=0.01)


def test_the_page_gets_every_panel_and_the_multipath():
    with LiveView(TWO_PANELS) as view:
        view.update(WITHOUT_A_PANEL, SPECTRA)
        found = state(view)
    unused = {anchor["name"]: anchor["unused"] for anchor in found["anchors"]}
    assert unused == {"base station": False, "front": False, HOSTILE_PANEL: True}
    _, front, blocked = found["spectra"]["sights"]
    assert (front["level_db"], front["diffuse_db"], blocked["excess_m"]) == (-22, -4, None)
    coded = {"sight": 1, "excess_m": 9.0, "level_db": -30.0, "direction": [0.3, -0.6]}
    assert found["spectra"]["echoes"][1] == coded


def test_stalled_browsers_hold_nothing_up_and_memory_is_bounded(view):
    fix = good_fix(0)
    with contextlib.ExitStack() as stack:
        for request in b"", b"GET /sta", b"GET /state HTTP/1.0\r\nHost: localhost\r\n\r\n":
            address = "127.0.0.1", urlsplit(view.url).port
            stack.enter_context(socket.create_connection(address)).sendall(request)
        for step in range(10 * MAX_POINTS):
            view.add_fix(replace(fix, time_s=step / 100))
        found = state(view)
        assert (found["count"], len(found["points"])) == (2 * MAX_POINTS, MAX_POINTS)
        view.close()


def test_only_the_page_is_served_and_only_under_a_loopback_name(view):
    assert get(view, "/")[0] == get(view, "/state", Host="localhost:9")[0] == 200
    for host in "example.invalid", "127.0.0.1.example.invalid", "":
        assert get(view, "/state", Host=host)[0] == 403
    for path in "/live.py", "/../schema.py", "/state?since=x":
        assert get(view, path)[0] == 404


def test_a_busy_port_is_named(view):
    port = urlsplit(view.url).port
    with pytest.raises(DeviceError, match=f"port {port}"):
        LiveView(CONFIG, port)


@pytest.mark.driver
@pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver on the PATH")
def test_a_browser_sees_the_track_grow(view):
    with open_browser() as browser:

        def wait_for(name, words):
            WebDriverWait(browser, 60, 0.05).until(
                lambda _: words in browser.find_element("id", name).text
            )

        browser.get(view.url)
        wait_for("headline", "waiting for samples")
        view.update(Health(samples=9, level_dbfs=-50.0))
        wait_for("advice", "No frame was found")
        pixels = [browser.execute_script(TRACK_PIXELS)]
        view.update(FIXING, SPECTRA)
        for frames in range(5), range(5, 25):
            for frame in frames:
                view.add_fix(good_fix(frame))
            wait_for("points", f"{frames.stop} points")
            pixels.append(browser.execute_script(TRACK_PIXELS))
        assert 0 == pixels[0] < pixels[1] < pixels[2] / 1.5

        wait_for("name", "</name><img src=x")
        assert browser.find_elements("tag name", "img") == []
        assert browser.get_log("browser") == []
        fetched = "return performance.getEntriesByType('resource').map(entry => entry.name)"
        assert all(url.startswith(view.url) for url in browser.execute_script(fetched))
        view.close()
        wait_for("headline", "receiver stopped")

        with LiveView(TWO_PANELS) as room:
            room.update(WITHOUT_A_PANEL, SPECTRA)
            browser.get(room.url)
            wait_for("anchors", f"{HOSTILE_PANEL} (left out)")
            wait_for("share", "25%")
            wait_for("rows", "direct -9.0 dB, front -4.0 dB")
            assert browser.find_elements("tag name", "img") == []
            assert [e for e in browser.get_log("browser") if e["source"] != "network"] == []
