"""Stand-in radios and panels. test_in_the_loop.py says how to use real radios instead."""

import sys

import pytest

from sdr_jpve.model.errors import DeviceError
from sdr_jpve.radio.drivers import import_iio
from tests.devices.air import Air, VirtualClock
from tests.devices.panel_stand_ins import OpenRisServer, OpenSourceRisBoard
from tests.devices.pluto_daemon import PlutoDaemon
from tests.devices.uhd_stand_in import Bench


@pytest.fixture
def new_pluto():
    """Starts daemons for the real pyadi-iio and libiio to talk to."""
    try:
        import_iio()
    except DeviceError as error:
        pytest.skip(str(error))
    daemons = []
    yield lambda: daemons.append(PlutoDaemon()) or daemons[-1]
    for daemon in daemons:
        daemon.unplug()


@pytest.fixture
def pluto(new_pluto):
    return new_pluto()


@pytest.fixture
def new_usrp(monkeypatch):
    """Makes stand-ins. `import uhd` reaches the newest."""

    def attach():
        bench = Bench(VirtualClock(), Air())
        monkeypatch.setitem(sys.modules, "uhd", bench.module)
        return bench

    return attach


@pytest.fixture
def usrp(new_usrp):
    return new_usrp()


@pytest.fixture
def board(tmp_path):
    stand_in = OpenSourceRisBoard(tmp_path / "ttyUSB0")
    yield stand_in
    stand_in.unplug()


@pytest.fixture
def server():
    stand_in = OpenRisServer()
    yield stand_in
    stand_in.unplug()
