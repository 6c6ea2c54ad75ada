"""The live page, as a browser shows it."""

import re
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest
from selenium.webdriver.support.wait import WebDriverWait

from sdr_jpve import DeviceError, SimulatedSource, load_config, load_scene
from sdr_jpve.model.health import Health
from sdr_jpve.output.view import LiveView
from sdr_jpve.radio.zeromq import ZmqSink
from tests.cli.running import CONFIG as SITE
from tests.cli.running import SCENE
from tests.output.browser import CHROMIUM, DRIVER, open_browser
from tests.output.records import (
    CONFIG,
    FIXING,
    HOSTILE_PANEL,
    SPECTRA,
    TWO_PANELS,
    WITHOUT_A_PANEL,
    good_fix,
    truth,
)

pytestmark = [
    pytest.mark.driver,
    pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver"),
]

# How many pixels of the view from above are the track's blue.
TRACK_PIXELS = """
const canvas = document.getElementById("above");
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
return data.filter((red, i) => i % 4 == 0 && data[i + 3] > 150 && data[i + 2] - red > 150).length;
"""


class Page:
    def __init__(self, browser):
        self.browser = browser

    def part(self, name):
        return self.browser.find_element("id", name)

    def wait_for(self, name, words):
        WebDriverWait(self.browser, 120, 0.05).until(lambda _: words in self.part(name).text)

    def is_dim(self, name):
        return float(self.part(name).value_of_css_property("opacity")) < 1

    def is_green(self):
        colour = self.part("headline").value_of_css_property("background-color")
        red, green, blue = map(int, re.findall(r"\d+", colour)[:3])
        return green > max(red, blue)

    def errors(self):
        return [entry for entry in self.browser.get_log("browser") if entry["source"] != "network"]


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def page(browser):
    yield (page := Page(browser))
    assert page.errors() == []


@contextmanager
def receiving(page, source, *flags):
    """The command, with its page open."""
    command = [sys.executable, "-m", "sdr_jpve", "receive", SITE, "--from", source, *flags]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        try:
            line = next(line for line in process.stderr if line.startswith(b"Live view"))
            page.browser.get(line.split()[-1].decode())
            yield process
        finally:
            process.kill()


def test_the_track_grows_and_names_stay_text(page):
    browser = page.browser
    with LiveView(CONFIG, truth=truth) as view:
        browser.get(view.url)
        page.wait_for("headline", "waiting for samples")
        assert not page.part("check").is_displayed()
        view.update(Health(samples=9, level_dbfs=-50.0))
        page.wait_for("rows", "-50.0 dBFS")
        pixels = [browser.execute_script(TRACK_PIXELS)]
        view.update(FIXING, SPECTRA)
        for frames in range(5), range(5, 25):
            for frame in frames:
                view.add_fix(good_fix(frame))
            page.wait_for("points", f"{frames.stop} points")
            pixels.append(browser.execute_script(TRACK_PIXELS))
        assert 0 == pixels[0] < pixels[1] < pixels[2] / 1.5

        page.wait_for("name", "</name><img src=x")
        assert browser.find_elements("tag name", "img") == []
        assert browser.get_log("browser") == []
        fetched = "return performance.getEntriesByType('resource').map(entry => entry.name)"
        assert all(url.startswith(view.url) for url in browser.execute_script(fetched))


def test_panels_and_sweeps_are_shown(page):
    with LiveView(TWO_PANELS) as room:
        room.update(WITHOUT_A_PANEL, SPECTRA)
        page.browser.get(room.url)
        page.wait_for("anchors", f"{HOSTILE_PANEL} (left out)")
        page.wait_for("share", "25%")
        page.wait_for("rows", "direct -9.0 dB, front -4.0 dB")
        assert page.browser.find_elements("tag name", "img") == []


def test_a_fix_that_comes_as_the_run_ends_stays_readable(page):
    with LiveView(CONFIG) as view:
        page.browser.get(view.url)
        page.wait_for("when", "none yet")
        view.add_fix(fix := good_fix(5))
        view.update(replace(FIXING, good_fixes=1), SPECTRA)
    page.wait_for("readout", f"{fix.position_m[0]:.3f}")
    page.wait_for("headline", "run ended: 1 good fix")
    assert not any([page.is_green(), page.is_dim("readout"), page.is_dim("delay")])


def test_a_run_that_fails_says_why(page):
    with pytest.raises(DeviceError), LiveView(CONFIG) as view:  # noqa: PT012
        page.browser.get(view.url)
        page.wait_for("when", "none yet")
        raise DeviceError("<b>unplugged</b>")
    page.wait_for("advice", "<b>unplugged</b>")
    assert page.part("headline").text == "run failed"


def test_a_sender_dies_and_then_the_receiver_hangs_and_dies(page):
    config, scene = load_config(SITE), load_scene(SCENE)
    sender = ZmqSink("push", "tcp://127.0.0.1:*?tags", config.radio.sample_rate_hz)
    with closing(sender), receiving(page, f"zmq-pull:{sender.endpoint}", "--view") as process:
        for block in SimulatedSource(config, scene.updated(frames=4)):
            sender.write(block)
        sender.close()
        page.wait_for("age", "s ago")
        page.wait_for("advice", "Check that the sender is still running")
        assert page.part("headline").text == "samples have stopped"
        assert not page.is_green()
        assert all(map(page.is_dim, ["readout", "delay", "direction"]))
        assert any(b"samples have stopped" in line for line in process.stderr)

        process.send_signal(signal.SIGSTOP)
        page.wait_for("headline", "receiver not responding")
        process.kill()
        page.wait_for("headline", "receiver stopped")


def test_a_blocked_panel_is_explained_on_a_phone_after_the_run(page, tmp_path):
    (scene := tmp_path / "scene.toml").write_text(SCENE.read_text() + "blocked_ris = [3, 4]\n")
    phone = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": True}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    with receiving(page, f"sim:{scene}", "--keep-view") as process:
        assert any(b"until Ctrl-C" in line for line in process.stderr)
        page.browser.refresh()
        page.wait_for("headline", "run ended")
        page.wait_for("advice", "obstruction")
        page.wait_for("truth-key", "truth")
        process.terminate()
        assert process.wait() == 0
    scrolled, top, width = page.browser.execute_script(
        "scrollTo(0, 1e4); const { top } = document.getElementById('headline')"
        ".getBoundingClientRect(); return [scrollY, top, document.documentElement.scrollWidth];"
    )
    page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert 0 <= top < 100 < scrolled
    assert width == phone["width"]
