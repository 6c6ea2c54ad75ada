"""Fixes and measurements as JSON objects, and back. docs/outputs.md describes every key."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator
from pydantic_core import to_json

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.tables import Number, Table, Whole
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Echo, Fix, Measurement, Status, Timebase
from sdr_jpve.model.version import __version__

FORMAT_VERSION = 1

# In the order of `Measurement.values`.
MEASURED = (
    "direct_range_m",
    "panel_range_m",
    "direct_rate_mps",
    "panel_rate_mps",
    "direction_x",
    "direction_y",
    "curvature_per_m",
    "walk_mps",
)

# Far above any real value, and far enough below overflow that products of a few stay finite.
_Value = Annotated[Number, Field(ge=-1e60, le=1e60)]
_Count = Annotated[Whole, Field(ge=-(1 << 62), le=1 << 62)]
_Triple = tuple[_Value | None, _Value | None, _Value | None]
_Row = Annotated[list[_Value | None], Field(min_length=8, max_length=8)]
_Matrix = Annotated[list[_Row], Field(min_length=8, max_length=8)]


def dump(value: object) -> str:
    """Strict JSON on one line. Floats read back exactly; NaN and infinity become null."""
    return to_json(value, inf_nan_mode="null", fallback=_plain).decode()


def provenance(config: Config) -> dict[str, Any]:
    """The keys that say what made an output."""
    return {
        "format_version": FORMAT_VERSION,
        "software_version": __version__,
        "configuration": config.model_dump(mode="json", exclude_none=True),
    }


def fix_object(fix: Fix) -> dict[str, Any]:
    """A fix as plain data."""
    return {
        "status": fix.status.value,
        "time_s": fix.time_s,
        "frame": fix.frame,
        "position_m": _plain(fix.position_m),
        "velocity_mps": _plain(fix.velocity_mps),
        "position_std_m": _plain(fix.position_std_m),
        "velocity_std_mps": _plain(fix.velocity_std_mps),
        "clock_bias_s": fix.clock_bias_s,
        "clock_drift_ppm": fix.clock_drift_ppm,
        "chi_square": fix.chi_square,
        "degrees_of_freedom": fix.degrees_of_freedom,
        "reason": fix.reason,
        "covariance": _plain(fix.covariance),
    }


def measurement_object(measurement: Measurement) -> dict[str, Any]:
    """A measurement as plain data."""
    timebase = measurement.timebase
    return {
        "status": measurement.status.value,
        "time_s": measurement.time_s,
        "frame": measurement.frame,
        **dict(zip(MEASURED, measurement.values.tolist(), strict=True)),
        "direct_snr_db": measurement.direct_snr_db,
        "panel_snr_db": measurement.panel_snr_db,
        "misfit": measurement.misfit,
        "echoes": [{"excess_m": e.excess_m, "level_db": e.level_db} for e in measurement.echoes],
        "timebase": {"run": timebase.run, "epoch": timebase.epoch, "offset_s": timebase.offset_s},
        "covariance": measurement.covariance.tolist(),
    }


class _Object(Table):
    # Keys may be added without a new format version, so unknown ones are passed over.
    model_config = ConfigDict(extra="ignore")


class _Stored(_Object):
    status: Status
    time_s: Number = Field(ge=-1e15, le=1e15)
    frame: _Count


class StoredFix(_Stored):
    """A fix as a file holds it."""

    position_m: _Triple | None = None
    velocity_mps: _Triple | None = None
    clock_bias_s: _Value | None = None
    clock_drift_ppm: _Value | None = None
    chi_square: Number | None = None
    degrees_of_freedom: _Count | None = None
    reason: str = ""
    covariance: _Matrix | None = None

    @model_validator(mode="before")
    @classmethod
    def _check_kind(cls, data: Mapping[str, Any]) -> Mapping[str, Any]:
        if MEASURED[0] in data:
            raise ValueError("holds a measurement, where a fix belongs")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.status in (Status.OK, Status.POSITION_ONLY):
            for key in "position_m", "velocity_mps":
                value = getattr(self, key)
                needed = key == "position_m" or self.status is Status.OK
                if needed if value is None else None in value:
                    raise ValueError(f"a fix with status {self.status} lacks {key}")
            if self.covariance is not None:
                _check_covariance(np.array(self.covariance, float))
        return self

    def record(self) -> Fix:
        """The fix itself."""
        arrays: dict[str, Any] = {key: _array(getattr(self, key)) for key in _FIX_ARRAYS}
        return Fix(**vars(self) | arrays)


_FIX_ARRAYS = ("position_m", "velocity_mps", "covariance")


class _StoredEcho(_Object):
    excess_m: _Value
    level_db: _Value


class _StoredTimebase(_Object):
    run: _Count = 0
    epoch: _Count = 0
    offset_s: _Value = 0.0


class StoredMeasurement(_Stored):
    """A measurement as a file holds it."""

    direct_range_m: _Value | None
    panel_range_m: _Value | None
    direct_rate_mps: _Value | None
    panel_rate_mps: _Value | None
    direction_x: _Value | None
    direction_y: _Value | None
    curvature_per_m: _Value | None = None
    walk_mps: _Value | None = None
    direct_snr_db: _Value | None = None
    panel_snr_db: _Value | None = None
    misfit: Number | None = None
    echoes: tuple[_StoredEcho, ...] = ()
    timebase: _StoredTimebase = _StoredTimebase()
    covariance: _Matrix

    @model_validator(mode="before")
    @classmethod
    def _check_kind(cls, data: Mapping[str, Any]) -> Mapping[str, Any]:
        if "position_m" in data:
            raise ValueError("holds a fix, where a measurement belongs")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.status is Status.OK:
            covariance = np.array(self.covariance, float)
            _check_covariance(covariance)
            for key, variance in zip(MEASURED, covariance.diagonal(), strict=True):
                if (getattr(self, key) is None) != (variance == 0):
                    raise ValueError(f"{key} and its variance must be given together")
        return self

    def record(self) -> Measurement:
        """The measurement itself."""
        return Measurement(
            status=self.status,
            frame=self.frame,
            time_s=self.time_s,
            values=np.array([getattr(self, key) for key in MEASURED], float),
            covariance=np.array(self.covariance, float),
            timebase=Timebase(**vars(self.timebase)),
            direct_snr_db=self.direct_snr_db,
            panel_snr_db=self.panel_snr_db,
            misfit=self.misfit,
            echoes=tuple(Echo(**vars(echo)) for echo in self.echoes),
        )


def _check_covariance(covariance: Reals) -> None:
    variances = covariance.diagonal()
    if np.isfinite(covariance).all() and variances.min() >= 0:
        # Entries differ by many orders of magnitude, so the test is on the correlations. Its
        # margin admits a file whose numbers a spreadsheet has rounded.
        std = np.sqrt(np.maximum(variances, 1e-100))
        correlation = covariance / np.outer(std, std)
        skew = np.abs(correlation - correlation.T).max()
        if max(skew, -np.linalg.eigvalsh(correlation)[0]) < 0.03:
            return
    raise ValueError("covariance is not symmetric and positive semidefinite")


def _plain(value: Any) -> Any:
    return None if value is None else value.tolist()


def _array(value: object) -> Reals | None:
    return None if value is None else np.array(value, float)
