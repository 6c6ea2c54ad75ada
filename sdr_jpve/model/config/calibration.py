"""What `calibrate` and `survey` learn. The schedule and the waveform do not depend on it."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from sdr_jpve.model.config.tables import Number, Table, Vector, read_toml, to_toml, validate

_Degrees = Annotated[Number, Field(ge=-180, le=180)]
_Matrix = tuple[tuple[Number, ...], ...]


def _check_covariance(rows: _Matrix) -> _Matrix:
    """What is known exactly has a row and a column of zeros."""
    if {len(row) for row in rows} != {len(rows)}:
        raise ValueError("calibration.covariance is not square")
    matrix = np.array(rows)
    if not np.array_equal(matrix, matrix.T):
        raise ValueError("calibration.covariance is not symmetric")
    unknown = np.flatnonzero(matrix.any(axis=0))
    try:
        np.linalg.cholesky(matrix[np.ix_(unknown, unknown)])
    except np.linalg.LinAlgError:
        raise ValueError("calibration.covariance is not positive definite") from None
    return rows


_Covariance = Annotated[_Matrix, AfterValidator(_check_covariance)]


class Calibration(Table):
    """Corrections to one panel as it was measured."""

    # Version 2 only adds keys.
    format_version: Annotated[Literal[1, 2], AfterValidator(lambda _: 2)] = 2
    shift_m: Vector = (0.0, 0.0, 0.0)
    # Rotation vector in site axes that turns the surveyed panel into the real one.
    rotation_deg: tuple[_Degrees, _Degrees, _Degrees] = (0.0, 0.0, 0.0)
    extra_delay_m: Number = Field(0.0, ge=-1e4, le=1e4)
    # What a board that is not flat adds to the curvature of every wavefront.
    curvature_per_m: Number = Field(0.0, ge=-100, le=100)
    # Replaces `ris.lag_s` when present.
    lag_s: Number | None = Field(None, ge=-1, le=1)
    # These replace the keys of `[localizer]` when present.
    clock_bias_s: Number | None = Field(None, ge=-1, le=1)
    clock_bias_std_s: Number | None = Field(None, gt=0, le=1e-3)
    # The covariance of the rotation in rad and the delay in m, from `calibrate`. It is added to the
    # site's.
    covariance: Annotated[_Covariance, Field(min_length=4, max_length=4)] | None = None

    def to_toml(self) -> str:
        """The text of a calibration file."""
        return to_toml(self.model_dump(mode="json", exclude_none=True))


class SiteCalibration(Table):
    """`[calibration]`: what a survey finds besides each panel's `Calibration`.

    `covariance` is of the errors that remain, and replaces the stated standard deviations. Its
    rows are the base station's position, 3; each panel's position, 3, turn, 3, delay and
    curvature; and, if the survey found it, the clock's bias. Units are m, rad and 1/m.
    """

    format_version: Literal[2] = 2
    base_shift_m: Vector = (0.0, 0.0, 0.0)
    covariance: _Covariance


def load_calibration(path: Path) -> Calibration:
    """Read a calibration file."""
    return validate(Calibration, read_toml(path), path)
