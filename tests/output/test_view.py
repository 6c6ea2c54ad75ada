import contextlib
import http.client
import json
import socket
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pytest

from sdr_jpve.model.errors import DeviceError
from sdr_jpve.output.view import LiveView
from sdr_jpve.output.view.live import MAX_POINTS
from tests.output.records import (
    CONFIG,
    FIXING,
    HOSTILE_PANEL,
    SPECTRA,
    TWO_PANELS,
    WITHOUT_A_PANEL,
    fixes,
    good_fix,
    truth,
)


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


def test_an_old_fix_and_a_receiver_that_is_held_up_are_shown_as_such():
    now_s = 1000.0
    with LiveView(CONFIG, clock=lambda: now_s) as view:
        view.add_fix(replace(good_fix(5), host_time_s=999.5))
        view.update(replace(FIXING, host_time_s=now_s), SPECTRA)
        assert (state(view)["tone"], state(view)["last"]["age"]) == ("good", 0.5)
        now_s += 60
        assert (state(view)["headline"], state(view)["last"]["age"]) == ("receiver held up", 60.5)
        view.update(FIXING, None)  # a replay, whose fixes may have been received long ago
        assert (state(view)["last"]["age"], state(view)["spectra"]["current"]) == (60, False)


def test_the_last_fix_is_shown_even_if_the_track_has_no_room_for_it(view):
    for time_s in 0.0, 0.001:
        view.add_fix(replace(good_fix(0), time_s=time_s))
    assert (state(view)["count"], state(view)["last"]["time"]) == (1, 0.001)
