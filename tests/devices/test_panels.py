"""`transmit --drive` against the stand-ins for OpenSourceRIS and OpenRIS."""

import select
import socket
from contextlib import closing

import numpy as np
import pytest
import serial

import sdr_jpve
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import load_config
from sdr_jpve.model.config.site import Site
from sdr_jpve.radio.panels import openris, opensourceris
from sdr_jpve.radio.sigmf_writing import Recorder
from tests.cli.running import exit_code
from tests.devices.pluto_daemon import TX_PORT
from tests.devices.setups import STEPPED

SITE = """
[radio]
carrier_hz = 3.5e9
sample_rate_hz = 3.84e6
[waveform]
fft_size = 64
cyclic_prefix = 8
pilot_subcarriers = 32
pilot_symbols = [4, 2]
frame_period_s = 0.001
[base_station]
position_m = [1.2, -0.8, 1.3]
[transmitter]
gain_db = 0.0
"""
PANEL = """
[[ris]]
name = "{name}"
position_m = [0.0, {y_m}, 1.5]
normal = [1.0, 0.0, 0.0]
x_axis = [0.0, 1.0, 0.0]
elements = [16, 16]
spacing_m = [0.020, 0.013]
phase_bits = 1
switching = "frame"
patterns = 16
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_site(tmp_path)


@pytest.fixture
def impatient(monkeypatch):
    """For tests in which nothing answers."""
    for driver in openris, opensourceris:
        monkeypatch.setattr(driver, "REPLY_S", 0.05)


@pytest.fixture(params=["board", "server"])
def panel(request):
    return request.getfixturevalue(request.param)


def write_site(folder, panels=1, change=("", "")):
    tables = [PANEL.format(name=name, y_m=y_m) for y_m, name in enumerate("ab"[:panels])]
    (folder / "site.toml").write_text((SITE + "".join(tables)).replace(*change))


def transmit(*specs, to="out.sigmf-meta", frames=None):
    flags = [word for spec in specs for word in ("--drive", spec)]
    flags += ["--frames", frames] if frames else []
    return exit_code("transmit", "site.toml", "--to", to, *flags)


def from_the_front(config, phases_deg, panel=0):
    """(16, 16) picture of the elements at 180 degrees, placed by where they are in the site."""
    site, picture = Site.from_config(config, panel=panel), np.zeros((16, 16), bool)
    offsets_m = site.elements_m @ site.axes[:2]
    up = np.array([0.0, 0.0, 1.0])
    right = np.cross(-site.axes[2], up)
    columns = np.rint(offsets_m @ right / 0.020 + 7.5).astype(int)
    picture[np.rint(7.5 - offsets_m @ up / 0.013).astype(int), columns] = phases_deg == 180
    return picture


def assert_each_frame_had_its_pattern(seen, panel=0):
    config = load_config("site.toml")
    phases_deg = Schedule.from_config(config, panel).phases_deg
    wanted = [from_the_front(config, phases_deg[n % 16], panel) for n in range(len(seen))]
    assert np.array_equal(seen, wanted)


def watch(monkeypatch, look):
    """What `look` returns as each frame is written to a recording."""
    seen, write = [], Recorder.write
    monkeypatch.setattr(Recorder, "write", lambda *call: (seen.append(look()), write(*call)))
    return seen


def test_each_frame_goes_out_under_its_pattern(panel, monkeypatch):
    seen = watch(monkeypatch, lambda: panel.cells)
    assert transmit(panel.spec, frames=20) == 0
    assert len(seen) == 20
    assert_each_frame_had_its_pattern(seen)


def test_by_default_a_file_gets_one_sweep_and_the_same_as_without_a_panel(board, tmp_path):
    assert (transmit(board.spec, to="a.cf32"), transmit(to="b.cf32")) == (0, 0)
    driven, alone = ((tmp_path / name).read_bytes() for name in ("a.cf32", "b.cf32"))
    assert (len(driven), driven) == (16 * 3840 * 8, alone)


def write_corners_and_halves(folder):
    """A schedule of top left, bottom right, the left half and the top half, from the front."""
    phases = np.zeros((16, 16, 16))  # pattern, ix to the right, iy up
    phases[0, 0, 15] = phases[1, 15, 0] = phases[2, :8] = phases[3, :, 8:] = 180
    table = np.column_stack([np.arange(16), phases.reshape(16, -1)])
    np.savetxt(folder / "own.csv", table, "%d", ",")
    write_site(folder, change=("phase_bits", 'codebook = "own.csv"\nphase_bits'))


def test_opensourceris_gets_the_published_vectors(board, tmp_path):
    write_corners_and_halves(tmp_path)
    assert transmit(board.spec, frames=4) == 0
    sent = list(dict.fromkeys(line[3:] for line in board.commands if line.startswith("!0X")))
    assert sent == ["8" + "0" * 63, "0" * 63 + "1", "FF00" * 16, "F" * 32 + "0" * 32]


def test_openris_gets_columns_from_the_left_and_each_from_the_bottom(server, tmp_path):
    write_corners_and_halves(tmp_path)
    assert transmit(server.spec, frames=4) == 0
    requests = list(dict.fromkeys(server.requests))
    ones = [[n for n, digit in enumerate(r[2::2]) if digit == ord("1")] for r in requests]
    top_half = [n for n in range(512) if n % 32 >= 16]
    assert ones == [[30, 31], [480, 481], list(range(256)), top_half]
    assert {(len(r), r[:2], r.count(b";")) for r in requests} == {(1025, b"01", 15)}


@pytest.mark.parametrize(
    ("panel", "mishaps"),
    [
        ("board", ["lost", "lost"]),
        ("board", ["end lost"]),
        ("board", ["reply lost"]),
        ("board", ["reply late", "reply late", "lost"]),  # an old reply for a lost command
        ("board", ["reboot"]),
        ("board", ["reboot after"]),
        ("board", ["replugged"]),
        ("server", ["split", None, "lost", None, "reply lost", None, "reboot"]),
    ],
    indirect=["panel"],
    ids=str,
)
def test_no_mishap_lets_a_frame_out_under_another_pattern(panel, mishaps, monkeypatch):
    monkeypatch.setattr(openris, "REPLY_S", 0.25)
    panel.mishaps += [None, None, *mishaps]
    seen = watch(monkeypatch, lambda: panel.cells)
    assert transmit(panel.spec, frames=8) == 0
    assert (len(seen), list(panel.mishaps)) == (8, [])
    assert_each_frame_had_its_pattern(seen)


def test_a_panel_that_reboots_while_another_is_set_is_set_again(
    board, server, monkeypatch, tmp_path
):
    write_site(tmp_path, panels=2)
    set_pattern, reboots = openris.OpenRis.set_pattern, iter([False, True])

    def meanwhile(*call):
        set_pattern(*call)
        if next(reboots, False):
            board.reboot()
            select.select([board.slave], [], [], 60)

    monkeypatch.setattr(openris.OpenRis, "set_pattern", meanwhile)
    seen = watch(monkeypatch, lambda: (board.cells, server.cells))
    assert transmit(board.spec, server.spec, frames=3) == 0
    for panel in 0, 1:
        assert_each_frame_had_its_pattern([cells[panel] for cells in seen], panel)


def test_two_tiles_share_one_server(server, monkeypatch, tmp_path):
    write_site(tmp_path, panels=2)
    seen = watch(monkeypatch, lambda: dict(server.tiles))
    assert transmit(f"{server.spec}:3", f"{server.spec}:2", frames=3) == 0
    for panel, tile in enumerate([3, 2]):
        assert_each_frame_had_its_pattern([tiles[tile] for tiles in seen], panel)


@pytest.mark.driver
def test_a_panel_that_stays_silent_ends_the_run_with_the_pluto_muted(
    panel, pluto, impatient, capsys
):
    panel.mishaps += [None, None, None, "dead"]
    assert transmit(panel.spec, to=f"pluto:{pluto.uri}") == 2
    assert f"{panel.spec}: no reply, after 8 attempts" in capsys.readouterr().err
    assert 1 <= len(pluto.emissions) <= 3
    assert pluto.number(TX_PORT, "hardwaregain") == -89.75


def test_a_panel_that_stays_silent_ends_the_run_with_the_usrp_muted(
    board, usrp, impatient, tmp_path
):
    write_site(tmp_path, change=("gain_db = 0.0", "gain_db = 30.0"))
    board.mishaps += [None, None, None, "dead"]
    assert transmit(board.spec, to="uhd:serial=A1") == 2
    assert 1 <= len(usrp.burst_starts) <= 3
    assert usrp.settings["tx_gain"] == 0.0


def test_a_panel_that_never_answers_costs_no_file(panel, impatient, tmp_path):
    panel.dead = True
    (tmp_path / "kept.cf32").write_bytes(b"samples")
    flags = "--to", "kept.cf32", "--overwrite", "--drive", panel.spec
    assert exit_code("transmit", "site.toml", *flags) == 2
    assert (tmp_path / "kept.cf32").read_bytes() == b"samples"


def test_a_refused_connection_is_named(impatient, capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert transmit(f"openris:127.0.0.1:{closed.getsockname()[1]}") == 2
    assert "Connection refused, after 8 attempts; check its address" in capsys.readouterr().err


def test_a_port_in_use_is_named(board, capsys):
    with serial.Serial(str(board.path), exclusive=True):
        assert transmit(board.spec) == 2
    assert "stop the other program" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cause", "named"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", "stop the other program"),
        ("FileNotFoundError(2, 'Nicht gefunden', None, 2)", "No such file"),
    ],
)
def test_so_is_a_cause_that_windows_gives_only_as_text(monkeypatch, capsys, cause, named):
    def refuse(_):
        raise serial.SerialException(f"could not open port 'COM3': {cause}")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    assert transmit("opensourceris:COM3") == 2
    assert named in capsys.readouterr().err


@pytest.mark.parametrize(
    ("specs", "change", "complaint"),
    [
        (["opensourceris"], None, "names no port, and none is searched for"),
        (["opensourceris:absent"], None, "cannot open it: No such file"),
        (["opensourceris:site.toml"], None, "it is not a serial port"),
        (["openris:"], None, "names no server, and none is searched for"),
        (["openris::13591"], None, "names no server"),
        (["openris:127.0.0.1"], None, "names no server"),
        (["{server}:4"], None, "a tile from 1 to 3"),
        (["tmytek:1"], None, "is opensourceris:PORT or openris:HOST:PORT"),
        (["{board}", "{server}"], None, "the configuration has 1, not 2"),
        (["{board}"], ('"frame"', '"symbol"'), 'needs ris.switching = "frame"'),
        (["{board}"], ("bits = 1", "bits = 2"), "needs ris.phase_bits = 1"),
        (["{board}"], ("[16, 16]", "[12, 10]"), "has 256 elements, but ris.elements gives 120"),
        (["{server}"], ("[16, 16]", "[32, 16]"), "give each tile a [[ris]] table"),
    ],
)
def test_what_cannot_be_driven_is_refused_by_name(
    specs, change, complaint, board, server, tmp_path, capsys
):
    write_site(tmp_path, change=change or ("", ""))
    assert transmit(*(spec.format(board=board.spec, server=server.spec) for spec in specs)) == 2
    assert complaint in capsys.readouterr().err
    assert len(board.history) == len(server.history) == 1


def test_a_phase_between_the_two_states_is_refused(board):
    with (
        closing(opensourceris.OpenSourceRis(str(board.path), STEPPED.ris)) as driver,
        pytest.raises(sdr_jpve.InputError, match="asks for 90"),
    ):
        driver.set_pattern(np.full((16, 16), 90.0))


@pytest.mark.parametrize(
    "sent", ["!0x{0}\r\n", "!0x{0}\n!0x{0}\n", "!0x{0}0\n", "!0x1!0x{0}\n", "!0x {0}\n"]
)
def test_the_boards_stand_in_is_as_strict_as_its_firmware(board, sent):
    with serial.Serial(str(board.path), 115_200, timeout=0.1) as port:
        port.write(sent.format("F" * 64).encode())
        assert port.read(1) == b""
    assert not board.cells.any()


def test_a_driver_of_ones_own_needs_one_method(tmp_path):
    class Board(sdr_jpve.PanelDriver):
        def set_pattern(self, phases_deg):
            patterns.append(phases_deg)

    patterns, config = [], STEPPED.updated(ris={"elements": (5, 3), "phase_bits": 3})
    sdr_jpve.transmit(config, tmp_path / "out.sigmf-meta", drive=[Board()])
    assert np.array_equal(patterns, Schedule.from_config(config).phases_deg.reshape(8, 5, 3))
