"""Opening a USRP, and setting up one of its two directions."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.radio.device import POLL_S, HostClock, check_read_back, require_within, tuning_key
from sdr_jpve.radio.drivers import import_uhd

PATIENCE_S = 2.0
PATIENCE_POLLS = round(PATIENCE_S / POLL_S)

# What an X4xx, an N3xx or E3xx, and an X3xx call channel 0, as the source of a pin's level.
_PIN_SOURCES = ("DB0_RF0", "RF0", "RFA")
_USB_TYPES = ("b200", "b100", "usrp1")
_RATE_TOLERANCE = 1e-7
_LOCK_POLLS, _LOCK_POLL_S = 100, 0.05


def explicit_args(args: str) -> str:
    """Arguments with which UHD broadcasts nothing: an address, or a kind of radio on USB."""
    values = {
        key.strip(): value.strip()
        for key, _, value in (pair.partition("=") for pair in args.split(","))
    }
    addressed = any(re.fullmatch(r"(addr|resource)0?", key) and values[key] for key in values)
    if addressed or values.get("type") in _USB_TYPES:
        return args
    if "type" not in values and (values.get("serial") or values.get("name")):
        return f"type=b200,{args}"
    raise InputError(
        f"uhd:{args} names no radio, and none is searched for: give its address, "
        "such as uhd:addr=192.168.10.2, or uhd:serial=31A2B3C for one on USB"
    )


class UsrpLink:
    """Channel 0 of a USRP, tuned and with its one `streamer`. `rate_hz` is what it reports."""

    def __init__(
        self, args: str, config: Config, side: Literal["rx", "tx"], clock: HostClock
    ) -> None:
        args = explicit_args(args)
        self.name, self._config, self._side, self._clock = f"uhd:{args}", config, side, clock
        self._table = "receiver" if side == "rx" else "transmitter"
        self._settings = config.receiver if side == "rx" else config.transmitter
        self.uhd = import_uhd()
        with self.doing("open it"):
            self.radio = self.uhd.usrp.MultiUSRP(args)
        with ExitStack() as on_failure, self.doing(f"set up the {self._table}"):
            on_failure.callback(self.close)
            self._choose_connectors()
            if side == "tx" and config.transmitter.trigger_gpio:
                self._route_trigger(*config.transmitter.trigger_gpio)
            self.rate_hz = self._set_rate()
            self._tune()
            stream = self.uhd.usrp.StreamArgs("fc32", "sc16")
            stream.channels = [0]
            self.streamer = self._call("get", "stream", stream)
            on_failure.pop_all()

    def now_index(self) -> int:
        """The radio's clock, in samples."""
        return int(self.radio.get_time_now().to_ticks(self.rate_hz))

    def time_of(self, index: int) -> Any:
        """A reading of `now_index` as UHD takes it."""
        return self.uhd.types.TimeSpec.from_ticks(index, self.rate_hz)

    def close(self) -> None:
        """Release the radio, which UHD does when the last reference goes."""
        self.streamer = self.radio = None

    @contextmanager
    def doing(self, action: str) -> Iterator[None]:
        """Turn UHD's errors, which run over several lines, into one `DeviceError`."""
        try:
            yield
        except (RuntimeError, LookupError, OSError) as error:
            cause = " ".join(str(error).split())
            if "No devices found" in cause:
                cause = "not found; check its address and power, and that no other program has it"
            raise DeviceError(f"{self.name}: cannot {action}: {cause}") from None

    def _require_one_of(self, key: str, value: str, choices: list[str]) -> None:
        if value not in choices:
            raise InputError(
                f"{self.name}: {self._table}.{key} is {value!r}, "
                f"but this radio has {', '.join(choices) or 'none'}"
            )

    def _choose_connectors(self) -> None:
        radio, source, antenna = self.radio, self._settings.clock_source, self._settings.antenna
        if source:
            self._require_one_of("clock_source", source, radio.get_clock_sources(0))
            radio.set_clock_source(source)
            if source != "internal" and "ref_locked" in radio.get_mboard_sensor_names():
                complaint = f"no lock to the {source} reference; check its cable and level"
                self._await_lock(lambda: radio.get_mboard_sensor("ref_locked"), complaint)
        if antenna:
            self._require_one_of("antenna", antenna, self._call("get", "antennas"))
            self._call("set", "antenna", antenna)

    def _route_trigger(self, bank: str, bit: int) -> None:
        """Give a pin to the radio's transmit/receive logic, which raises it during a burst."""
        self._require_one_of("trigger_gpio", bank, self.radio.get_gpio_banks(0))
        self._connect_pin(bit)
        levels = {"ATR_0X": 0, "ATR_RX": 0, "ATR_TX": 1, "ATR_XX": 1, "CTRL": 1, "DDR": 1}
        for register, level in levels.items():
            self.radio.set_gpio_attr(bank, register, level << bit, 1 << bit)

    def _connect_pin(self, bit: int) -> None:
        """Switch a pin over to channel 0. The bits run on from one connector to the next."""
        radio = self.radio
        try:
            connectors = radio.get_gpio_src_banks()
        except RuntimeError:
            return  # a B2xx has no such switch
        pin = bit
        for connector in connectors:
            sources = radio.get_gpio_src(connector)
            if pin < len(sources):
                offered = radio.get_gpio_srcs(connector)
                sources[pin] = next((s for s in _PIN_SOURCES if s in offered), sources[pin])
                radio.set_gpio_src(connector, sources)
                return
            pin -= len(sources)
        if connectors:
            raise InputError(
                f"{self.name}: transmitter.trigger_gpio names bit {bit}, "
                f"but this radio has 0 to {bit - pin - 1}"
            )

    def _set_rate(self) -> float:
        wanted_hz = self._config.radio.sample_rate_hz
        self._call("set", "rate", wanted_hz)
        rate_hz = float(self._call("get", "rate"))
        if abs(rate_hz / wanted_hz - 1) > _RATE_TOLERANCE:
            raise DeviceError(
                f"{self.name}: samples at {rate_hz:.9g} Hz, but radio.sample_rate_hz is "
                f"{wanted_hz:.9g}; add a master_clock_rate= that is an even multiple of it to the "
                "address, or use the radio's rate at both ends"
            )
        return rate_hz

    def _tune(self) -> None:
        config, settings, tuned_hz = self._config, self._settings, self._config.radio.tuned_hz
        remedy = "; behind a converter, set radio.tuning_hz"
        require_within(self.name, tuning_key(config), tuned_hz, self._range("freq"), remedy)
        offset_hz = settings.lo_offset_hz or 0.0
        # Without an offset, UHD is left to place the oscillator where this model needs it.
        request = (tuned_hz, offset_hz) if offset_hz else (tuned_hz,)
        self._call("set", "freq", self.uhd.types.TuneRequest(*request))

        low_db, high_db = self._range("gain")
        gain_db = (low_db + high_db) / 2 if settings.gain_db is None else settings.gain_db
        require_within(self.name, f"{self._table}.gain_db", gain_db, (low_db, high_db))
        self._call("set", "gain", gain_db)

        # The analog filter is centred on the oscillator, so an offset needs a wider one.
        low_hz, high_hz = self._range("bandwidth")
        band_hz = settings.bandwidth_hz or self.rate_hz + 2 * abs(offset_hz)
        self._call("set", "bandwidth", min(max(band_hz, low_hz), high_hz))
        if "lo_locked" in self._call("get", "sensor_names"):
            complaint = f"its oscillator does not lock at {tuned_hz:.0f} Hz"
            self._await_lock(lambda: self._call("get", "sensor", "lo_locked"), complaint)
        check_read_back(
            self.name,
            config,
            gain_db,
            got_hz=self._call("get", "freq"),
            got_db=self._call("get", "gain"),
            got_band_hz=self._call("get", "bandwidth") - 2 * abs(offset_hz),
        )

    def _await_lock(self, sensor: Callable[[], Any], complaint: str) -> None:
        for _ in range(_LOCK_POLLS):
            if sensor().to_bool():
                return
            self._clock.sleep(_LOCK_POLL_S)
        raise DeviceError(f"{self.name}: {complaint}")

    def _range(self, setting: str) -> tuple[float, float]:
        limits = self._call("get", f"{setting}_range")
        return limits.start(), limits.stop()

    def _call(self, verb: str, setting: str, *arguments: object) -> Any:
        """UHD has each method twice: `set_rx_gain` and `set_tx_gain`."""
        return getattr(self.radio, f"{verb}_{self._side}_{setting}")(*arguments)
