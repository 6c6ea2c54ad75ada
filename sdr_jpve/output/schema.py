"""Fixes and measurements as JSON objects. docs/outputs.md describes every key."""

from typing import Any

from pydantic_core import to_json

from sdr_jpve.model.config import Config
from sdr_jpve.model.records import MEASUREMENT_SIZE, Echo, Fix, Measurement, Sight
from sdr_jpve.model.version import __version__

# Later versions only added keys and a status, so earlier files need no conversion.
FORMAT_VERSION = 3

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
# In the order of `PanelEntries`.
OF_A_FURTHER_PANEL = ("range_m", "rate_mps", "direction_x", "direction_y", "curvature_per_m")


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
        "left_out": fix.left_out,
        "covariance": _plain(fix.covariance),
        "host_time_s": fix.host_time_s,
    }


def measurement_object(measurement: Measurement) -> dict[str, Any]:
    """A measurement as plain data. Further panels have their own keys, and move no other."""
    timebase, values = measurement.timebase, measurement.values.tolist()
    further = [
        dict(zip(OF_A_FURTHER_PANEL, values[first:], strict=False))
        for first in range(MEASUREMENT_SIZE, len(values), len(OF_A_FURTHER_PANEL))
    ]
    return {
        "status": measurement.status.value,
        "time_s": measurement.time_s,
        "frame": measurement.frame,
        **dict(zip(MEASURED, values, strict=False)),
        "further_panels": further,
        "direct_snr_db": measurement.direct_snr_db,
        "panel_snr_db": measurement.panel_snr_db,
        "misfit": measurement.misfit,
        "sights": [_sight_object(sight) for sight in measurement.sights],
        "echoes": [_echo_object(echo) for echo in measurement.echoes],
        "timebase": {"run": timebase.run, "epoch": timebase.epoch, "offset_s": timebase.offset_s},
        "covariance": measurement.covariance[:MEASUREMENT_SIZE, :MEASUREMENT_SIZE].tolist(),
        "joint_covariance": measurement.covariance.tolist() if further else None,
        "lasting": _plain(measurement.lasting),
        "host_time_s": measurement.host_time_s,
    }


def _sight_object(sight: Sight) -> dict[str, Any]:
    return {
        "status": sight.status.value,
        "gain": None if sight.gain is None else (sight.gain.real, sight.gain.imag),
        "phase_std_rad": sight.phase_std_rad,
        "snr_db": sight.snr_db,
        "echoes_db": sight.echoes_db,
        "diffuse_db": sight.diffuse_db,
        "decay_m": sight.decay_m,
    }


def _echo_object(echo: Echo) -> dict[str, Any]:
    return {
        "excess_m": echo.excess_m,
        "level_db": echo.level_db,
        "panel": echo.panel,
        "direction": echo.direction,
    }


def _plain(value: Any) -> Any:
    return None if value is None else value.tolist()
