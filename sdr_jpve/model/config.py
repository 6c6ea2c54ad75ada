"""The configuration: every key, its default and its limits."""

import math
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from sdr_jpve.model.calibration import Calibration, load_calibration
from sdr_jpve.model.device_config import ReceiverConfig, TransmitterConfig
from sdr_jpve.model.layout import MAX_FRAME_SAMPLES, FrameLayout
from sdr_jpve.model.tables import Number, Table, Vector, Whole, read_toml, validate

BUILT_IN_CODEBOOKS = ("scan", "random", "focus")
MAX_GRID_CELLS = 1 << 22
MAX_SCHEDULE_CELLS = 1 << 22

_Count = Annotated[Whole, Field(ge=1, le=4096)]
_Side = Annotated[Whole, Field(ge=2, le=256)]
_Pitch = Annotated[Number, Field(ge=1e-5, le=10)]


class RadioConfig(Table):
    """`[radio]`: frequencies, and what the oscillators are like."""

    carrier_hz: Number = Field(ge=1e6, le=1e12)
    sample_rate_hz: Number = Field(ge=1e4, le=1e10)
    tuning_hz: Number | None = Field(None, ge=0, le=1e12)
    mirrored: bool = False
    shared_reference: bool = True
    linewidth_hz: Number = Field(0.0, ge=0, le=1e4)
    max_ppm: Number = Field(50.0, ge=0, le=500)

    @property
    def tuned_hz(self) -> float:
        """What the radio itself is tuned to."""
        return self.carrier_hz if self.tuning_hz is None else self.tuning_hz


class WaveformConfig(Table):
    """`[waveform]`: the frame that the base station sends."""

    version: Literal[1] = 1
    fft_size: Whole = Field(ge=32, le=32768)
    cyclic_prefix: Whole = Field(ge=0, le=32768)
    pilot_subcarriers: Whole = Field(ge=16, le=8192)
    pilot_stride: Whole = Field(1, ge=1, le=256)
    pilot_symbols: tuple[_Count, _Count]
    frame_period_s: Number = Field(gt=0, le=3600)
    frame_cycle: Whole | None = Field(None, ge=1, le=1 << 32)
    station_id: Whole = Field(0, ge=0, le=65535)

    @model_validator(mode="after")
    def _check(self) -> Self:
        symbols = math.prod(self.pilot_symbols)
        _require(
            self.pilot_subcarriers * self.pilot_stride <= self.fft_size,
            f"waveform.pilot_subcarriers x pilot_stride is "
            f"{self.pilot_subcarriers * self.pilot_stride}, more than fft_size {self.fft_size}",
        )
        _require(self.cyclic_prefix <= self.fft_size, "waveform.cyclic_prefix exceeds fft_size")
        _require(
            8 <= symbols <= 4096, f"waveform.pilot_symbols gives {symbols} symbols, not 8 to 4096"
        )
        _require(
            symbols * self.pilot_subcarriers <= MAX_GRID_CELLS,
            f"waveform.pilot_symbols x pilot_subcarriers is over the limit of {MAX_GRID_CELLS:,}",
        )
        return self


class BaseStationConfig(Table):
    """`[base_station]`."""

    position_m: Vector


class RisConfig(Table):
    """`[ris]`: the panel's pose, elements and codebook."""

    position_m: Vector
    normal: Vector
    x_axis: Vector
    elements: tuple[_Side, _Side]
    spacing_m: tuple[_Pitch, _Pitch]
    phase_bits: Whole = Field(0, ge=0, le=16)
    codebook: str | None = Field(None, min_length=1)
    focus_m: Vector | None = None
    focus_radius_m: Number | None = Field(None, gt=0, le=1e6)
    settle_s: Number = Field(0.0, ge=0, le=1)
    lag_s: Number = Field(0.0, ge=-1, le=1)
    wavefront: Literal["spherical", "plane"] = "spherical"
    # A file's name in TOML; `load_config` replaces it by the file's contents.
    calibration: Calibration = Calibration()

    @property
    def codebook_name(self) -> str:
        """`scan`, `random`, `focus` or a schedule file, with the default filled in."""
        return self.codebook or ("random" if self.phase_bits else "scan")

    @property
    def calibrated_lag_s(self) -> float:
        """The calibration's lag if it has one, else `lag_s`."""
        return self.lag_s if self.calibration.lag_s is None else self.calibration.lag_s

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in "normal", "x_axis":
            _require(math.hypot(*getattr(self, name)) > 1e-9, f"ris.{name} has no length")
        cosine = _dot(self.normal, self.x_axis) / math.hypot(*self.normal)
        _require(
            abs(cosine) < 0.01 * math.hypot(*self.x_axis),
            "ris.x_axis is not perpendicular to ris.normal",
        )
        if self.codebook == "focus":
            _require(
                self.focus_m is not None and self.focus_radius_m is not None,
                'ris.codebook = "focus" needs ris.focus_m and ris.focus_radius_m',
            )
        if self.focus_m is not None:
            offset_m = [a - b for a, b in zip(self.focus_m, self.position_m, strict=True)]
            _require(_dot(offset_m, self.normal) > 0, "ris.focus_m is not in front of the panel")
        return self


class EstimatorConfig(Table):
    """`[estimator]`: from a pilot grid to channel parameters."""

    method: Literal["auto", "search", "tensor"] = "auto"
    max_speed_mps: Number = Field(50.0, gt=0, le=1e4)
    max_echoes: Whole = Field(6, ge=0, le=16)
    model_error_db: Number = Field(-50.0, ge=-100, le=0)


class LocalizerConfig(Table):
    """`[localizer]`: from measurements to fixes."""

    mode: Literal["window", "track"] = "window"
    snapshots: Whole = Field(3, ge=1, le=256)
    interval_s: Number | None = Field(None, gt=0, le=3600)
    clock_wander: Number = Field(1e-9, ge=0, le=1e-4)
    acceleration_mps2: Number = Field(2.0, ge=0, le=1e3)
    range_floor_m: Number = Field(0.0, ge=0, le=1e3)
    rate_floor_mps: Number = Field(0.0, ge=0, le=1e3)
    direction_floor_deg: Number = Field(0.0, ge=0, le=45)


class GeodeticConfig(Table):
    """`[geodetic]`: the site's origin on WGS 84. Site z is up, and +y points to `heading_deg`."""

    latitude_deg: Number = Field(ge=-90, le=90)
    longitude_deg: Number = Field(ge=-180, le=180)
    height_m: Number = Field(0.0, ge=-1e4, le=1e5)
    heading_deg: Number = Field(0.0, ge=-360, le=360)


class Config(Table):
    """One set-up, shared by the base station, the panel's controller and the terminal."""

    format_version: Literal[1] = 1
    name: str = Field("", max_length=200)
    radio: RadioConfig
    waveform: WaveformConfig
    base_station: BaseStationConfig
    ris: RisConfig
    estimator: EstimatorConfig = EstimatorConfig()
    localizer: LocalizerConfig = LocalizerConfig()
    receiver: ReceiverConfig = ReceiverConfig()
    transmitter: TransmitterConfig = TransmitterConfig()
    geodetic: GeodeticConfig | None = None

    @property
    def layout(self) -> FrameLayout:
        """Every size that follows from the waveform's settings."""
        waveform = self.waveform
        return FrameLayout(
            carrier_hz=self.radio.carrier_hz,
            sample_rate_hz=self.radio.sample_rate_hz,
            fft_size=waveform.fft_size,
            cyclic_prefix=waveform.cyclic_prefix,
            settle_samples=math.ceil(self.ris.settle_s * self.radio.sample_rate_hz - 1e-6),
            num_subcarriers=waveform.pilot_subcarriers,
            pilot_stride=waveform.pilot_stride,
            num_pilots=math.prod(waveform.pilot_symbols),
            frame_period_s=waveform.frame_period_s,
            longest_excess_m=2 * math.dist(self.base_station.position_m, self.ris.position_m)
            + abs(self.ris.calibration.extra_delay_m),
        )

    @property
    def interval_s(self) -> float:
        """Time between snapshots in `window` mode, and between fixes in `track` mode."""
        return self.localizer.interval_s or self.waveform.frame_period_s

    def updated(self, **tables: dict[str, Any]) -> "Config":
        """A validated copy with some keys changed: `config.updated(ris={"phase_bits": 1})`."""
        data = self.model_dump()
        for name, keys in tables.items():
            data[name] = (data.get(name) or {}) | keys
        return validate(Config, data, "configuration")

    @model_validator(mode="after")
    def _check(self) -> Self:
        layout = self.layout
        _require(
            layout.frame_samples <= MAX_FRAME_SAMPLES,
            f"a frame takes {layout.frame_samples:,} samples, over the limit of "
            f"{MAX_FRAME_SAMPLES:,}: lower ris.settle_s or waveform.pilot_symbols",
        )
        _require(
            layout.frame_samples <= layout.period_samples + 1e-6,
            f"waveform.frame_period_s is shorter than the frame, which takes "
            f"{layout.frame_samples / layout.sample_rate_hz:.6g} s",
        )
        _require(
            layout.num_pilots * math.prod(self.ris.elements) <= MAX_SCHEDULE_CELLS,
            f"ris.elements x waveform.pilot_symbols is over the limit of {MAX_SCHEDULE_CELLS:,}",
        )
        _require(
            math.dist(self.base_station.position_m, self.ris.position_m) > 1e-3,
            "base_station.position_m and ris.position_m are the same point",
        )
        _require(
            self.localizer.mode == "window" or self.localizer.snapshots >= 2,
            'localizer.mode = "track" needs localizer.snapshots of 2 or more to start from',
        )
        return self


def load_config(path: str | PathLike[str]) -> Config:
    """Read a configuration. Files that it names are found beside it."""
    path = Path(path)
    settings, calibration = read_settings(path)
    if calibration is not None:
        settings["ris"]["calibration"] = load_calibration(calibration)
    return validate(Config, settings, path)


def read_settings(path: Path) -> tuple[dict[str, Any], Path | None]:
    """A configuration's keys, unchecked, and apart from them the calibration file that it names."""
    settings, calibration = read_toml(path), None
    ris = settings.get("ris")
    if isinstance(ris, dict):
        if isinstance(ris.get("calibration"), str):
            calibration = path.parent / ris.pop("calibration")
        if isinstance(ris.get("codebook"), str) and ris["codebook"] not in BUILT_IN_CODEBOOKS:
            ris["codebook"] = str((path.parent / ris["codebook"]).absolute())
    return settings, calibration


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def _dot(a: Any, b: Any) -> float:
    return float(sum(x * y for x, y in zip(a, b, strict=True)))
