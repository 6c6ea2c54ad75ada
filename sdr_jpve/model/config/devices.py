"""Settings that only a radio's driver reads."""

from typing import Annotated

from pydantic import Field

from sdr_jpve.model.config.tables import Number, Table, Whole

_Name = Annotated[str, Field(pattern=r"^[\w/ -]{1,32}$")]


class DeviceConfig(Table):
    """What both ends have. See docs/lab.md."""

    gain_db: Number | None = Field(None, ge=-200, le=200)
    bandwidth_hz: Number | None = Field(None, gt=0, le=1e10)  # of the analog filter
    # USRP only.
    antenna: _Name | None = None
    clock_source: _Name | None = None
    lo_offset_hz: Number | None = Field(None, ge=-1e9, le=1e9)


class ReceiverConfig(DeviceConfig):
    """`[receiver]`: the terminal's radio."""

    burst_samples: Whole | None = Field(None, ge=1, le=1 << 27)
    burst_interval_s: Number | None = Field(None, gt=0, le=3600)
    full_duplex: bool = False  # the same Pluto is also the base station


class TransmitterConfig(DeviceConfig):
    """`[transmitter]`: the base station's radio."""

    mirrored: bool = False
    # A USRP's GPIO bank and bit, to be high while a frame is sent.
    trigger_gpio: tuple[_Name, Annotated[Whole, Field(ge=0, le=31)]] | None = None
