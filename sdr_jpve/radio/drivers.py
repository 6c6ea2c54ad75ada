"""Loading the vendors' libraries, and saying what to do when that fails. No device is touched."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sdr_jpve.model.errors import DeviceError

_DEBIAN_UHD = "/usr/lib/python3/dist-packages/uhd"
_OLDER_NUMPY = 'pip install "numpy<2" scipy'


@dataclass(frozen=True)
class DriverStatus:
    """`detail` is the version of a usable driver, and otherwise the cause and what to do."""

    name: str
    usable: bool
    detail: str


def check_drivers() -> list[DriverStatus]:
    """Whether the libraries for Pluto, USRP and ZeroMQ load."""
    versions = {"Pluto": _pluto_version, "USRP": _uhd_version, "ZeroMQ": _zeromq_version}
    return [_status(name, version) for name, version in versions.items()]


def import_iio() -> tuple[Any, Any]:
    """The modules `adi` and `iio`, or a `DeviceError`."""
    try:
        import adi
        import iio
    # Without its C library, the binding fails in a different way in each release.
    except (ImportError, OSError, AttributeError, TypeError) as error:
        raise DeviceError(
            f"the Pluto's driver does not load ({error}): run `sudo apt-get install libiio0` "
            'and `pip install pyadi-iio "pylibiio<1"`'
        ) from None
    if iio.version[0] >= 1:
        raise DeviceError(
            'libiio 1.x is not supported: install libiio0, and run `pip install "pylibiio<1"`'
        )
    return adi, iio


def import_uhd() -> Any:
    """The module `uhd`, or a `DeviceError`."""
    binary = _uhd_binary()
    # numpy 2's headers put the new name of its core into every extension built with them.
    for_numpy_1 = b"numpy.core." in binary and b"numpy._core._multiarray_umath" not in binary
    if for_numpy_1 and not np.__version__.startswith("1."):
        raise DeviceError(
            f"this UHD was built for numpy 1 and crashes under numpy {np.__version__}: "
            f"run `{_OLDER_NUMPY}` in this environment"
        )
    try:
        import uhd
    except (ImportError, OSError) as error:
        raise DeviceError(
            f"UHD does not load ({error}): run `conda install -c conda-forge uhd`, or else "
            f"`sudo apt-get install python3-uhd uhd-host` and link {_DEBIAN_UHD} into this "
            "environment's site-packages"
        ) from None
    return uhd


def _status(name: str, version: Callable[[], str]) -> DriverStatus:
    try:
        return DriverStatus(name, True, version())
    except (DeviceError, ImportError) as error:
        return DriverStatus(name, False, str(error))


def _pluto_version() -> str:
    adi, iio = import_iio()
    return f"pyadi-iio {adi.__version__}, libiio {iio.version[0]}.{iio.version[1]}"


def _uhd_version() -> str:
    stated = getattr(import_uhd(), "__version__", None)
    # Debian's build states no version, but names the library that it links to.
    linked = re.search(rb"libuhd\.so\.([\d.]+)", _uhd_binary())
    return f"UHD {stated or (linked[1].decode() if linked else 'of unknown version')}"


def _zeromq_version() -> str:
    import zmq

    return f"pyzmq {zmq.__version__}, libzmq {zmq.zmq_version()}"


def _uhd_binary() -> bytes:
    """UHD's compiled extension, read without importing it: the wrong build prints a traceback."""
    if "uhd" in sys.modules:
        folders = getattr(sys.modules["uhd"], "__path__", None)
    else:
        folders = getattr(find_spec("uhd"), "submodule_search_locations", None)
    paths = (path for folder in folders or () for path in Path(folder).glob("libpyuhd*"))
    return b"".join(path.read_bytes() for path in paths if path.is_file())
