"""What `calibrate` learns about a panel, and the file that keeps it."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from sdr_jpve.model.config.tables import Number, Table, read_toml, validate

_Degrees = Annotated[Number, Field(ge=-180, le=180)]


class Calibration(Table):
    """Corrections to the surveyed panel. The schedule and the waveform do not depend on them."""

    format_version: Literal[1] = 1
    # Rotation vector in site axes that turns the surveyed panel into the real one.
    rotation_deg: tuple[_Degrees, _Degrees, _Degrees] = (0.0, 0.0, 0.0)
    extra_delay_m: Number = Field(0.0, ge=-1e4, le=1e4)
    # Replaces `ris.lag_s` when present.
    lag_s: Number | None = Field(None, ge=-1, le=1)

    def to_toml(self) -> str:
        """The text of a calibration file."""
        values = self.model_dump(mode="json", exclude_none=True)
        return "".join(f"{key} = {value}\n" for key, value in values.items())


def load_calibration(path: Path) -> Calibration:
    """Read a calibration file."""
    return validate(Calibration, read_toml(path), path)
