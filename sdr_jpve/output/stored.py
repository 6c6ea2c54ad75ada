"""Saved fixes and measurements, checked key by key and made into records again."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from sdr_jpve.model.config.keys import MAX_PANELS
from sdr_jpve.model.config.tables import Number, Table, Whole
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import (
    MEASUREMENT_SIZE,
    Echo,
    Fix,
    Measurement,
    Sight,
    Status,
    Timebase,
    measurement_size,
)
from sdr_jpve.output.schema import MEASURED, OF_A_FURTHER_PANEL

# Far above any real value, and far enough below overflow that products of a few stay finite.
_Value = Annotated[Number, Field(ge=-1e60, le=1e60)]
_Count = Annotated[Whole, Field(ge=-(1 << 62), le=1 << 62)]
_Pair = tuple[_Value | None, _Value | None]
_Triple = tuple[_Value | None, _Value | None, _Value | None]
_Row = Annotated[list[_Value | None], Field(min_length=8, max_length=8)]
_Matrix = Annotated[list[_Row], Field(min_length=8, max_length=8)]
_JointMatrix = list[list[_Value | None]]  # its size follows from the number of panels
_ROUNDED = "; if it was saved again, keep every digit (in pandas, double_precision=15)"
_FIX_ARRAYS = ("position_m", "velocity_mps", "covariance")


class _Object(Table):
    # Keys may be added without a new format version, so unknown ones are passed over.
    model_config = ConfigDict(extra="ignore")


class _Stored(_Object):
    status: Status
    time_s: Number = Field(ge=-1e15, le=1e15)
    frame: _Count
    host_time_s: Number | None = Field(None, ge=0, le=1e11)  # within what a date can hold


class StoredFix(_Stored):
    """A fix as a file holds it."""

    position_m: _Triple | None = None
    velocity_mps: _Triple | None = None
    clock_bias_s: _Value | None = None
    clock_drift_ppm: _Value | None = None
    chi_square: Number | None = None
    degrees_of_freedom: _Count | None = None
    reason: str = ""
    left_out: tuple[str, ...] = ()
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
            needs_velocity = self.status is Status.OK or self.velocity_mps is not None
            for key in ["position_m", "velocity_mps"] if needs_velocity else ["position_m"]:
                vector = getattr(self, key)
                if vector is None or None in vector:
                    raise ValueError(f"a fix with status {self.status} lacks {key}")
            if self.covariance is not None:
                _check_covariance("covariance", np.array(self.covariance, float))
        return self

    def record(self) -> Fix:
        """The fix itself."""
        arrays: dict[str, Any] = {key: _array(getattr(self, key)) for key in _FIX_ARRAYS}
        return Fix(**vars(self) | arrays)


class _StoredEcho(_Object):
    excess_m: _Value
    level_db: _Value
    panel: Whole | None = Field(None, ge=0)
    direction: tuple[_Value, _Value] | None = None


class _StoredSight(_Object):
    status: Status
    gain: _Pair | None = None
    phase_std_rad: _Value | None = Field(None, ge=0)
    snr_db: _Value | None = None
    echoes_db: _Value | None = None
    diffuse_db: _Value | None = None
    decay_m: _Value | None = None

    def record(self) -> Sight:
        gain: Any = None if self.gain is None else complex(*np.array(self.gain, float))
        return Sight(**vars(self) | {"gain": gain})


class _StoredPanel(_Object):
    range_m: _Value | None
    rate_mps: _Value | None
    direction_x: _Value | None
    direction_y: _Value | None
    curvature_per_m: _Value | None = None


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
    further_panels: tuple[_StoredPanel, ...] = Field((), max_length=MAX_PANELS - 1)
    direct_snr_db: _Value | None = None
    panel_snr_db: _Value | None = None
    misfit: Number | None = None
    sights: tuple[_StoredSight, ...] = ()
    echoes: tuple[_StoredEcho, ...] = ()
    timebase: _StoredTimebase = _StoredTimebase()
    covariance: _Matrix
    joint_covariance: _JointMatrix | None = None
    lasting: _JointMatrix | None = None

    @model_validator(mode="before")
    @classmethod
    def _check_kind(cls, data: Mapping[str, Any]) -> Mapping[str, Any]:
        if "position_m" in data:
            raise ValueError("holds a fix, where a measurement belongs")
        return data

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        panels = 1 + len(self.further_panels)
        size = measurement_size(panels)
        if self.further_panels and self.joint_covariance is None:
            raise ValueError("further_panels needs joint_covariance")
        for key in "joint_covariance", "lasting":
            rows = getattr(self, key)
            if rows is not None and [len(row) for row in rows] != [size] * size:
                raise ValueError(f"{key} should have {size} rows of {size}")
        if len(self.sights) not in (0, 1 + panels):
            raise ValueError(f"sights should have {1 + panels}: the direct path, and each panel")
        if any((echo.panel or 0) >= panels for echo in self.echoes):
            raise ValueError(f"echoes.panel should be below {panels}, the number of panels")
        return self

    @model_validator(mode="after")
    def _check_errors(self) -> Self:
        if self.status is Status.OK:
            covariance = self._covariance()
            _check_covariance("covariance", covariance)
            if self.lasting is not None:
                _check_covariance("lasting", np.array(self.lasting, float))
            for (key, value), variance in zip(self._values(), covariance.diagonal(), strict=True):
                if (value is None) != (variance == 0):
                    raise ValueError(f"{key} and its variance must be given together{_ROUNDED}")
        return self

    def _values(self) -> list[tuple[str, float | None]]:
        """Each entry of the measurement vector, after its key."""
        return [(key, getattr(self, key)) for key in MEASURED] + [
            (f"further_panels.{key}", getattr(panel, key))
            for panel in self.further_panels
            for key in OF_A_FURTHER_PANEL
        ]

    def _covariance(self) -> Reals:
        if self.joint_covariance is None:
            return np.array(self.covariance, float)
        # A program that knows only `covariance` may have changed it, so that one counts.
        joint = np.array(self.joint_covariance, float)
        joint[:MEASUREMENT_SIZE, :MEASUREMENT_SIZE] = np.array(self.covariance, float)
        return joint

    def record(self) -> Measurement:
        """The measurement itself."""
        return Measurement(
            status=self.status,
            frame=self.frame,
            time_s=self.time_s,
            values=np.array([value for _, value in self._values()], float),
            covariance=self._covariance(),
            timebase=Timebase(**vars(self.timebase)),
            direct_snr_db=self.direct_snr_db,
            panel_snr_db=self.panel_snr_db,
            misfit=self.misfit,
            echoes=tuple(Echo(**vars(echo)) for echo in self.echoes),
            sights=tuple(sight.record() for sight in self.sights),
            lasting=_array(self.lasting),
            host_time_s=self.host_time_s,
        )


def _check_covariance(key: str, covariance: Reals) -> None:
    variances = covariance.diagonal()
    if np.isfinite(covariance).all() and variances.min() >= 0:
        # Entries differ by many orders of magnitude, so the test is on the correlations. Its
        # margin admits a file whose numbers a spreadsheet has rounded.
        std = np.sqrt(np.maximum(variances, 1e-100))
        correlation = covariance / np.outer(std, std)
        skew = np.abs(correlation - correlation.T).max()
        if max(skew, -np.linalg.eigvalsh(correlation)[0]) < 0.03:
            return
    raise ValueError(f"{key} is not symmetric and positive semidefinite{_ROUNDED}")


def _array(value: object) -> Reals | None:
    return None if value is None else np.array(value, float)
