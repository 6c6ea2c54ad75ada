"""Finding the vendors' libraries, and never searching for a radio."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.radio.drivers import check_drivers, import_uhd
from sdr_jpve.radio.pluto_link import explicit_uri
from sdr_jpve.radio.usrp_link import explicit_args
from tests.sites import ROOT

SYSTEM_PYTHON, DEBIAN_UHD = "/usr/bin/python3", Path("/usr/lib/python3/dist-packages/uhd")
# The driver's variables that hold UHD's objects, and where those are in the module.
UHD_OBJECTS = {
    "uhd": [""],
    "types": ["types."],
    "modes": ["types.StreamMode."],
    "codes": ["types.RXMetadataErrorCode.", "types.TXMetadataEventCode."],
    "radio": ["usrp.MultiUSRP."],
    "streamer": ["usrp.RXStreamer.", "usrp.TXStreamer."],
    "metadata": ["types.RXMetadata.", "types.TXMetadata."],
    "command": ["types.StreamCMD."],
    "usrp": ["usrp."],
}


def needs_debian_uhd():
    if not DEBIAN_UHD.is_dir():
        pytest.skip("needs Debian's python3-uhd")


def names_in_the_driver():
    """For each use of UHD in the source, the dotted names of which one must exist."""
    for path in (ROOT / "sdr_jpve/radio").glob("usrp*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and "config" not in ast.unparse(node):
                owner = ast.unparse(node.value).rpartition(".")[2].lstrip("_")
                if owner in UHD_OBJECTS:
                    yield [home + node.attr for home in UHD_OBJECTS[owner]]
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "self._call":
                verb, setting = (getattr(part, "value", None) for part in node.args[:2])
                for side in ("rx", "tx") if setting else ():
                    yield [f"usrp.MultiUSRP.{verb}_{side}_{setting}"]


@pytest.mark.driver
def test_every_uhd_name_is_in_the_real_module():
    needs_debian_uhd()
    uses = list(names_in_the_driver())
    names = {"usrp.MultiUSRP.set_rx_colour", *(name for use in uses for name in use)}
    command = [SYSTEM_PYTHON, "-B", Path(__file__).with_name("uhd_names.py"), *names]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    missing = {line.removesuffix(" does not exist") for line in run.stdout.splitlines()}
    assert len(uses) > 80
    assert "usrp.MultiUSRP.set_rx_colour" in missing
    assert not missing - names, "the stand-in differs"
    assert not [use for use in uses if missing.issuperset(use)]


@pytest.mark.driver
def test_debians_uhd_is_refused_under_numpy_2_before_it_is_imported(tmp_path, monkeypatch):
    needs_debian_uhd()
    if b"numpy._core" in next(DEBIAN_UHD.glob("libpyuhd*")).read_bytes():
        pytest.skip("this UHD was built for numpy 2")
    (tmp_path / "uhd").symlink_to(DEBIAN_UHD)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "uhd", raising=False)
    monkeypatch.setattr(np, "__version__", "2.1.0")
    with pytest.raises(DeviceError, match=r'crashes under numpy 2\.1\.0.*pip install "numpy<2"'):
        import_uhd()
    assert "uhd" not in sys.modules


def test_a_uhd_built_for_numpy_2_is_taken(tmp_path, usrp):
    binary = b"numpy._core._multiarray_umath\0numpy.core._multiarray_umath\0libuhd.so.4.8.0\0"
    (tmp_path / "libpyuhd.so").write_bytes(binary)
    usrp.module.__path__ = [tmp_path]
    assert ("USRP", True, "UHD 4.8.0") in [tuple(vars(s).values()) for s in check_drivers()]


def test_missing_drivers_come_with_what_to_install(monkeypatch):
    for name in "adi", "uhd":
        monkeypatch.setitem(sys.modules, name, None)
    pluto, usrp, zeromq = check_drivers()
    assert (pluto.usable, usrp.usable, zeromq.usable) == (False, False, True)
    assert "apt-get install libiio0" in pluto.detail
    assert "apt-get install python3-uhd" in usrp.detail


@pytest.mark.driver
def test_the_plutos_driver_gives_its_version(new_pluto):
    assert "libiio 0." in check_drivers()[0].detail


# These two are given only text: a radio is opened with what they return.
@pytest.mark.parametrize("uri", ["", " ", "ip:", "ip", "usb:", "ip::30431", "ip: ", "ip:a\0", "é"])
def test_a_pluto_is_never_searched_for(uri):
    with pytest.raises(InputError, match="names no radio"):
        explicit_uri(uri)


@pytest.mark.parametrize("args", ["", "addr=", "type=x300", "type=x300,serial=A1", "fpga=a.bin"])
def test_a_usrp_is_never_searched_for(args):
    with pytest.raises(InputError, match="names no radio"):
        explicit_args(args)


def test_explicit_addresses_are_taken():
    for uri in "ip:127.0.0.1:30431", "ip:localhost", "ip:[::1]:30431", "usb:1.2.5", "local:":
        assert explicit_uri(uri) == uri
    assert explicit_uri("127.0.0.1") == "ip:127.0.0.1"
    for args in "addr=127.0.0.1", "type=x300, resource=RIO0", "type=b200":
        assert explicit_args(args) == args
    assert explicit_args("serial=A1") == "type=b200,serial=A1"
