"""From the base station's host to a fix: stand-in radios, with a stand-in panel shaping a room.

The transmitter runs first, and the receiver then listens to that same stretch of virtual time.
"""

import re
import shlex
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import sdr_jpve
from sdr_jpve.radio.pluto_sink import PlutoFrameSink, PlutoSink
from sdr_jpve.radio.pluto_source import PlutoSource
from sdr_jpve.radio.usrp_sink import UsrpFrameSink
from sdr_jpve.radio.usrp_source import UsrpSource
from tests.cli.running import exit_code
from tests.devices.air import Emission
from tests.devices.room import RoomAir
from tests.devices.setups import Patient
from tests.sites import ROOT, exactly_surveyed

MANUAL = (ROOT / "docs/lab.md").read_text()
STEPPED, SCENE = exactly_surveyed("opensourceris")


def example(heading, language):
    return re.search(rf"## {heading}\n.*?```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def stated_sweep_s(base_station, terminal):
    return float(re.search(rf"\n\| {base_station} \| [^|]*{terminal}.* \| (\d+) s \|", MANUAL)[1])


def assert_at(fix, scene, within_m):
    error_m = fix.position_m - scene.position_m
    assert np.linalg.norm(error_m) < within_m
    assert np.all(abs(error_m) < 5 * fix.position_std_m)


def over_usb(pluto):
    pluto.become_ad9364()
    pluto.latency_s = 1e-3
    return pluto


@pytest.fixture
def sweep(board, request, tmp_path):
    """Sends one sweep, with a lost command and a reboot in it.

    Gives the source that hears it, and how long it took. Both radios are open throughout.
    """

    def new(kind):
        radio = request.getfixturevalue(f"new_{kind.lower()}")()
        return over_usb(radio) if kind == "Pluto" else radio

    def send(config, sender, listener, scene=SCENE):
        config = config.updated(
            transmitter={"gain_db": 0.0}, receiver={"full_duplex": listener == "itself"}
        )
        first = new(sender)
        if sender == "USRP":
            sink = UsrpFrameSink("serial=A1", config, clock=first.clock)
        else:
            sink = PlutoFrameSink(first.uri, config, clock=first.clock)
        request.node.addfinalizer(sink.close)
        second, listener = (first, sender) if listener == "itself" else (new(listener), listener)
        if listener == "USRP":
            source = UsrpSource("serial=A1", config, clock=second.clock)
        else:
            source = PlutoSource(second.uri, config, clock=second.clock)
        request.node.addfinalizer(source.close)

        board.mishaps += [None] * 5 + ["lost"] + [None] * 5 + ["reboot"]
        board.clock, start_s = first.clock, first.clock.now_s
        sdr_jpve.transmit(config, sink, config.num_patterns, drive=[board.spec])
        assert not board.mishaps
        end_s = first.clock.now_s
        emissions = first.emissions if sender == "Pluto" else bursts_of(first)
        second.air = RoomAir(config, scene, emissions, board.history, tmp_path)
        second.clock.now_s = start_s - 0.06
        return Patient(source, second.clock, end_s + 0.01), end_s - start_s

    return send


def test_a_sweep_between_two_usrps_gives_the_position(sweep, board):
    config = STEPPED.updated(waveform={"frame_period_s": 0.001})
    board.reply_s = 0.001  # as in low-latency mode, which leaves half the idle samples to search
    (fix,) = sdr_jpve.receive(config, sweep(config, "USRP", "USRP")[0])
    assert (fix.status, fix.frame) == ("position_only", 255)
    assert_at(fix, SCENE, within_m=0.3)


@pytest.mark.parametrize(
    ("sender", "listener", "period_s"),
    [
        pytest.param("USRP", "itself", 0.001),
        pytest.param("USRP", "Pluto", 0.025, marks=pytest.mark.driver),
        pytest.param("Pluto", "USRP", 0.025, marks=pytest.mark.driver),
        pytest.param("Pluto", "itself", 0.025, marks=pytest.mark.driver),
    ],
)
def test_other_pairs_hear_every_pattern_in_the_stated_time(sender, listener, period_s, sweep):
    config = STEPPED.updated(waveform={"frame_period_s": period_s}, ris={"patterns": 16})
    scene = SCENE.updated(ris_gain_db=5.0)  # as with an antenna that is aimed at the panel
    source, duration_s = sweep(config, sender, listener, scene)
    synchronizer, assembler = sdr_jpve.Synchronizer(config), sdr_jpve.SweepAssembler(config)
    grids = [grid for block in source for grid in synchronizer.feed(block)]
    (heard,) = [whole for grid in grids for whole in assembler.feed(grid)]

    # The patterns' levels differ by some 3%, so a frame under another pattern would show.
    (wanted,) = sdr_jpve.GridSimulator(config, scene.updated(frames=16)).clean
    levels, wanted_levels = (abs(grid.values).mean(0) for grid in (heard, wanted))
    assert wanted_levels.std() > 0.02 * wanted_levels.mean()
    assert levels / levels.mean() == pytest.approx(wanted_levels / wanted_levels.mean(), abs=0.004)
    stated_s = stated_sweep_s(sender, sender if listener == "itself" else listener)
    assert 256 / 16 * duration_s == pytest.approx(stated_s, abs=1)


def bursts_of(usrp):
    rate_hz = usrp.rate_hz
    return [Emission(n / rate_hz, (n + len(s)) / rate_hz, s) for n, s in usrp.air.pieces]


class Lab:
    """Runs the manual's commands, with the stand-ins at the addresses that it shows."""

    def __init__(self, new_pluto, board, monkeypatch):
        self.base, self.terminal = over_usb(new_pluto()), over_usb(new_pluto())
        self._monkeypatch, board.clock = monkeypatch, self.base.clock
        self._addresses = {
            "pluto:ip:192.168.2.1": f"pluto:{self.base.uri}",
            "pluto:ip:192.168.3.1": f"pluto:{self.terminal.uri}",
            "opensourceris:/dev/ttyUSB0": board.spec,
        }

    def run(self, line):
        program, *words = shlex.split(line, comments=True)
        # Any other address is a KeyError, and so is never opened.
        words = [self._addresses[word] if ":" in word else word for word in words]
        assert (program, exit_code(*words)) == ("sdr-jpve", 0), line
        site = Path("site.toml")
        site.write_text(site.read_text().replace("# gain_db", "gain_db"))

    def transmit(self, line, until):
        """Ctrl-C is pressed once `until` holds."""

        def sleep(seconds):
            self.base.clock.sleep(seconds)
            if until():
                raise KeyboardInterrupt

        clock = SimpleNamespace(monotonic=self.base.clock.monotonic, sleep=sleep)
        for kind in PlutoSink, PlutoFrameSink:
            self._monkeypatch.setitem(kind.__init__.__kwdefaults__, "clock", clock)
        self.run(line)
        assert not self.base.radiating

    def receive(self, line, scene, history, capfd):
        """The first good fix that the command prints."""
        config, terminal = sdr_jpve.load_config("site.toml"), self.terminal
        terminal.air = RoomAir(config, scene, self.base.emissions, history, Path.cwd())
        terminal.clock.now_s = self.base.emissions[0].start_s - 0.1
        self._monkeypatch.setattr(
            "sdr_jpve.radio.pluto_source.PlutoSource",
            lambda *given: Patient(
                PlutoSource(*given, clock=terminal.clock), terminal.clock, self.base.clock.now_s
            ),
        )
        capfd.readouterr()
        self.run(line)
        Path("fixes.jsonl").write_text(capfd.readouterr().out)
        return next(fix for fix in sdr_jpve.read_fixes("fixes.jsonl") if fix.good)


@pytest.fixture
def lab(new_pluto, board, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return Lab(new_pluto, board, monkeypatch)


@pytest.mark.driver
def test_the_manuals_path_for_an_opensourceris_ends_in_a_fix(lab, board, capfd):
    init, transmit, receive = example("I have an OpenSourceRIS", "sh").splitlines()
    lab.run(init)
    # SCENE is exactly surveyed. With a tape's errors stated, a fix is only good to 0.8 m.
    site = Path("site.toml")
    site.write_text(re.sub(r"(?m)^(position|orientation)_std_.*", "", site.read_text()))
    lab.transmit(transmit, until=lambda: len(lab.base.emissions) > 256)
    sweep_s = lab.base.emissions[256].start_s - lab.base.emissions[0].start_s
    assert round(sweep_s) == stated_sweep_s("Pluto", "Pluto")
    assert_at(lab.receive(receive, SCENE, board.history, capfd), SCENE, within_m=0.3)


@pytest.mark.driver
def test_the_manuals_path_for_a_fast_panel_ends_in_a_fix(lab, capfd):
    *planning, transmit, receive = example("I have a fast panel", "sh").splitlines()
    for line in planning:
        lab.run(line)
    lab.transmit(transmit, until=lambda: lab.base.clock.now_s > 2.5)

    # The controller plays the file from each frame's start.
    config, scene = sdr_jpve.load_config("site.toml"), sdr_jpve.load_scene("scene.toml")
    (emission,), rate_hz = lab.base.emissions, config.radio.sample_rate_hz
    table = np.loadtxt("schedule.csv", delimiter=",", skiprows=1)
    pictures = list(table[:, 1:].reshape(-1, 16, 16).transpose(0, 2, 1)[:, ::-1] == 180)
    history = [(-np.inf, pictures[0])]
    for start_s in np.arange(emission.start_s, emission.stop_s, config.waveform.frame_period_s):
        history += zip(start_s + table[:, 0] / rate_hz, pictures, strict=True)
    fix = lab.receive(receive, scene, history, capfd)
    assert_at(fix, scene, within_m=1.0)
    assert np.all(abs(fix.velocity_mps) < 5 * fix.velocity_std_mps)


def test_the_manuals_own_driver_sends_rows_from_the_top_and_stops_at_an_error(
    monkeypatch, tmp_path
):
    """On a mock of the three calls that it makes: this says nothing of TMYTEK's library."""
    sent, calls = [], count()

    def set_pattern(serial, rows):
        sent.append(rows)
        return SimpleNamespace(RetCode="OK" if next(calls) < 3 else "ERROR", RetMsg="unplugged")

    service = SimpleNamespace(initDev=lambda *_: None, setRISPattern=set_pattern)
    tlkcore = SimpleNamespace(RetCode=SimpleNamespace(OK="OK"), TLKCoreService=lambda: service)
    monkeypatch.setitem(sys.modules, "tlkcore", tlkcore)
    monkeypatch.chdir(tmp_path)
    assert exit_code("init", "opensourceris", "--out", "site.toml") == 0
    assert exit_code("codebook", "site.toml", "--out", "schedule.csv") == 0
    code, sinks = re.subn(
        r'"(pluto|uhd):.*?"', '"out.sigmf-meta"', example("Your own board", "python")
    )
    assert sinks == 1
    with pytest.raises(sdr_jpve.DeviceError, match="unplugged"):
        exec(code, {})
    schedule = np.genfromtxt("schedule.csv", delimiter=",", names=True)[:4]
    for row, column, element in (0, 0, "x0_y15_deg"), (0, 15, "x15_y15_deg"), (14, 3, "x3_y1_deg"):
        assert [180 * rows[row][column] for rows in sent] == schedule[element].tolist()
