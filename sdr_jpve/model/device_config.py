"""Settings that only a radio's driver reads."""

from sdr_jpve.model.tables import Number, Table


class ReceiverConfig(Table):
    """`[receiver]`: the terminal's radio."""

    gain_db: Number | None = None


class TransmitterConfig(Table):
    """`[transmitter]`: the base station's radio."""

    gain_db: Number | None = None
    mirrored: bool = False
