"""One connection to an ADALM-Pluto: setting it up, naming its failures, and letting go of it."""

import errno
import re
import traceback
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.devices import DeviceConfig
from sdr_jpve.model.errors import DeviceError, InputError, JpveError
from sdr_jpve.model.numerics.arrays import Complexes, Integers
from sdr_jpve.radio.device import check_read_back, require_within, tuning_key
from sdr_jpve.radio.drivers import import_iio

TIMEOUT_S = 2.0
WATCH_S = 0.5  # between looks at a running radio's settings

_RATE_LIMITS_HZ = (521e3, 61.44e6)
_RATE_TOLERANCE_HZ = 4.0
_FILTER_LIMITS_HZ = (200e3, 40e6)  # for firmware that advertises none
_MUTED_DB = -89.75
_GAIN_STEP_DB = 0.25
_DEFAULT_RECEIVE_GAIN_DB = 30.0
_STATUS_REGISTER, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_RX_LO, _TX_LO, _PORT = "altvoltage0", "altvoltage1", "voltage0"
_TUNING_REMEDY = (
    "; a Pluto in AD9364 mode reaches 70 MHz to 6 GHz, and behind a converter set radio.tuning_hz"
)
_DUPLEX_REMEDY = "; to receive on the same Pluto, set receiver.full_duplex = true"
# For each errno, the fault that is counted and what the user is told.
_HANG_UP = "hang-ups", "it hung up or fell silent; check its cable and power"
_FAILURES = {
    errno.ETIMEDOUT: ("timeouts", "it timed out; check its address, cable and power"),
    errno.EBUSY: ("busy device", "it is busy; stop the other program that uses it"),
    errno.EPIPE: _HANG_UP,
    errno.ECONNRESET: _HANG_UP,
    errno.ENOMEM: ("device errors", "it has no memory for a buffer this long; restart it"),
}


class LinkError(DeviceError):
    """A failure that a new connection may cure. `fault` is the name that it is counted under."""

    def __init__(self, message: str, fault: str) -> None:
        super().__init__(message)
        self.fault = fault


def explicit_uri(uri: str) -> str:
    """The URI of one radio. Given less, libiio would search USB and the network."""
    if re.fullmatch(r"usb:\d+\.\d+\.\d+|serial:/\S+|local:", uri, re.ASCII):
        return uri
    host = r"(?!(?:ip|usb)\b)\w[\w.-]*(?::\d{1,5})?|\[[\w:%.]+\](?::\d{1,5})?"
    if match := re.fullmatch(f"(?:ip:)?({host})", uri, re.ASCII):
        return f"ip:{match[1]}"
    raise InputError(
        f"pluto:{uri} names no radio, and none is searched for: give its address, "
        "such as pluto:ip:192.168.2.1 or pluto:usb:1.2.5"
    )


class PlutoLink:
    """A connected Pluto. Its methods raise only `JpveError`."""

    def __init__(self, uri: str, config: Config, timeout_s: float = TIMEOUT_S) -> None:
        self._name, self._config = f"pluto:{uri}", config
        self._oscillator_was: str | None = None
        self._ours: dict[tuple[str, bool, str], str] = {}  # by channel, direction and name
        rate_hz = config.radio.sample_rate_hz
        require_within(self._name, "radio.sample_rate_hz", rate_hz, _RATE_LIMITS_HZ)
        adi, self._iio = import_iio()
        with self._doing("connect"):
            context = self._iio.Context(uri)
            context.set_timeout(round(1000 * timeout_s))
            self._sdr = adi.Pluto(context)
        # libiio crashes if the collector frees a context before its buffers. This keeps the
        # context alive until they are gone, even if we are never closed.
        self._free_buffers = weakref.finalize(self, _free_buffers, self._sdr)

    def start_receiving(self, count: int) -> None:
        """Set up for captures of `count` samples, each begun when it is asked for."""
        sdr, settings = self._sdr, self._config.receiver
        gain_db = _DEFAULT_RECEIVE_GAIN_DB if settings.gain_db is None else settings.gain_db
        with self._doing("set up the receiver"):
            # Every further buffer in the queue would be older than the request that returns it.
            # The daemon would admit a second receiver, but refuses this while there is a first.
            sdr._rxadc.set_kernel_buffers_count(1)
            # Automatic gain would step within a frame; it also makes pyadi ignore our gain.
            sdr.gain_control_mode_chan0 = "manual"
            self._tune("receiver", settings, gain_db)
            sdr.rx_hardwaregain_chan0 = gain_db
            self._read_back(gain_db, sdr.rx_lo, sdr.rx_hardwaregain_chan0, sdr.rx_rf_bandwidth)
            if not settings.full_duplex:
                self._power_oscillator(on=False)  # idle, it leaks into the receiver
            sdr.rx_buffer_size = count
            self._remember(_RX_LO, False, "gain_control_mode")
        self.capture()  # discard the first buffer, which was filled while the radio settled
        self.overflowed()

    def capture(self) -> Complexes:
        """One buffer, in counts of the 12-bit converter. It may be short."""
        with self._doing("receive"):
            samples: Complexes = self._sdr.rx()
            return samples

    def cancel_capture(self) -> None:
        """From another thread, make a `capture` that is waiting fail now."""
        if buffer := self._sdr._rxbuf:
            buffer.cancel()

    def overflowed(self) -> bool:
        """Whether the radio dropped samples since it was last asked."""
        return self._take_flag(self._sdr._rxadc, _OVERFLOW)

    def claim_transmitter(self, count: int) -> None:
        """Take the cyclic buffer, for `count` samples. A busy radio is left just as it was."""
        dac = self._sdr._txdac
        with self._doing("set up the transmitter"):
            # Four long ones would not fit in its memory. This is refused while another is open.
            dac.set_kernel_buffers_count(1)
            # Between two buffers, the converter falls back on its tone generators.
            for tone in (c for c in dac.channels if c.id.startswith("altvoltage")):
                tone.attrs["scale"].value = tone.attrs["raw"].value = "0"
            for name in "voltage0", "voltage1":
                dac.find_channel(name, True).enabled = True
            self._sdr._txbuf = self._iio.Buffer(dac, count, True)

    def tune_transmitter(self, gain_db: float) -> None:
        """Mute, then tune."""
        self.mute()
        with self._doing("set up the transmitter"):
            self._tune("transmitter", self._config.transmitter, gain_db)

    def play(self, counts: Integers) -> None:
        """Repeat (2 count,) int16 I and Q until `silence` or `close`."""
        with self._doing("transmit"):
            self._sdr._txbuf.write(bytearray(counts.data))
            self._sdr._txbuf.push()

    def silence(self, count: int) -> None:
        """Change the cyclic buffer for an empty one, which opens only once the old has stopped."""
        with self._doing("transmit"):
            self._sdr.tx_destroy_buffer()
            self._sdr._txbuf = self._iio.Buffer(self._sdr._txdac, count, True)

    def unmute(self, gain_db: float) -> None:
        """Start to radiate what is played."""
        sdr = self._sdr
        with self._doing("transmit"):
            self._power_oscillator(on=True)
            sdr.tx_hardwaregain_chan0 = round(gain_db / _GAIN_STEP_DB) * _GAIN_STEP_DB
            self._read_back(gain_db, sdr.tx_lo, sdr.tx_hardwaregain_chan0, sdr.tx_rf_bandwidth)
            self._remember(_TX_LO, True)

    def require_unchanged(self) -> None:
        """Fail if the settings are no longer ours, as any other program can write them."""
        with self._doing("read its settings"):
            for (channel, output, name), ours in self._ours.items():
                if (now := self._attributes(channel, output)[name].value) != ours:
                    remedy = _DUPLEX_REMEDY if name == "powerdown" else ""
                    raise DeviceError(
                        f"{self._name}: another program changed its {name} from {ours} to "
                        f"{now}{remedy}"
                    )

    def underflowed(self) -> bool:
        """Whether the transmitter ran out of samples since it was last asked."""
        return self._take_flag(self._sdr._txdac, _UNDERFLOW)

    def mute(self) -> None:
        """Attenuate the transmitter as far as it goes."""
        with self._doing("mute the transmitter"):
            self._sdr.tx_hardwaregain_chan0 = _MUTED_DB

    def close(self) -> None:
        """Free the buffers, and leave the transmitter's oscillator as other programs expect it."""
        self._free_buffers()
        if self._oscillator_was is not None:
            with suppress(OSError):
                self._attributes(_TX_LO, True)["powerdown"].value = self._oscillator_was
        self._sdr = self._oscillator_was = None  # only dropping it ends the connection

    def _tune(self, table: str, settings: DeviceConfig, gain_db: float) -> None:
        sdr, radio = self._sdr, self._config.radio
        sending = table == "transmitter"
        oscillator = _TX_LO if sending else _RX_LO
        rate_hz = round(radio.sample_rate_hz)
        if limits := self._limits(oscillator, True, "frequency"):
            key = tuning_key(self._config)
            require_within(self._name, key, radio.tuned_hz, limits, _TUNING_REMEDY)
        # Both directions share the rate, and setting it again would interrupt the other.
        filtering = self._attributes("out", False)["voltage_filter_fir_en"].value == "1"
        if not filtering or abs(sdr.sample_rate - rate_hz) > _RATE_TOLERANCE_HZ:
            sdr.sample_rate = rate_hz
        if abs((got_hz := sdr.sample_rate) - rate_hz) > _RATE_TOLERANCE_HZ:
            raise DeviceError(
                f"{self._name}: samples at {got_hz} Hz, but radio.sample_rate_hz is {rate_hz}"
            )
        self._attributes(oscillator, True)["frequency"].value = str(round(radio.tuned_hz))
        low_hz, high_hz = self._limits(_PORT, sending, "rf_bandwidth") or _FILTER_LIMITS_HZ
        band_hz = min(max(settings.bandwidth_hz or rate_hz, low_hz), high_hz)
        self._attributes(_PORT, sending)["rf_bandwidth"].value = str(round(band_hz))
        # The receiver's range of gain depends on the frequency, so this comes after tuning.
        limits = (_MUTED_DB, 0.0) if sending else self._limits(_PORT, False, "hardwaregain")
        if limits:
            require_within(self._name, f"{table}.gain_db", gain_db, limits)

    def _read_back(self, gain_db: float, got_hz: float, got_db: float, band_hz: float) -> None:
        check_read_back(
            self._name, self._config, gain_db, got_hz=got_hz, got_db=got_db, got_band_hz=band_hz
        )

    def _remember(self, oscillator: str, sending: bool, *further: str) -> None:
        places = [(_PORT, False, "sampling_frequency")]
        places += [(oscillator, True, name) for name in ("frequency", "powerdown")]
        places += [(_PORT, sending, name) for name in (*further, "hardwaregain", "rf_bandwidth")]
        self._ours = {
            (channel, output, name): attribute.value
            for channel, output, name in places
            if (attribute := self._attributes(channel, output).get(name))
        }

    def _power_oscillator(self, on: bool) -> None:
        if switch := self._attributes(_TX_LO, True).get("powerdown"):
            self._oscillator_was = None if on else switch.value
            switch.value = "0" if on else "1"

    def _take_flag(self, core: Any, flag: int) -> bool:
        with self._doing("read its status"):
            status = core.reg_read(_STATUS_REGISTER)
            if status & flag:
                core.reg_write(_STATUS_REGISTER, status)
            return bool(status & flag)

    def _attributes(self, channel: str, output: bool) -> Any:
        return self._sdr._ctrl.find_channel(channel, output).attrs

    def _limits(self, channel: str, output: bool, name: str) -> tuple[float, float] | None:
        """The ends of an advertised `[least step most]`. Older firmware advertises none."""
        advertised = self._attributes(channel, output).get(f"{name}_available")
        if advertised is None:
            return None
        numbers = advertised.value.strip("[] \n").split()
        return float(numbers[0]), float(numbers[-1])

    @contextmanager
    def _doing(self, action: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            # A traceback would keep a buffer alive, and the radio busy, after `close`.
            traceback.clear_frames(error.__traceback__)
            # pyadi raises plain `Exception`s.
            if isinstance(error, JpveError) or not isinstance(error, Exception):
                raise
            other = "device errors", getattr(error, "strerror", None) or str(error)
            fault, cause = _FAILURES.get(getattr(error, "errno", 0), other)
            raise LinkError(f"{self._name}: cannot {action}: {cause}", fault) from None


def _free_buffers(sdr: Any) -> None:
    sdr.tx_destroy_buffer()
    sdr.rx_destroy_buffer()
