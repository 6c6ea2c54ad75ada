"""The configuration: every key, its default and its limits."""

import math
from collections.abc import Sequence
from itertools import combinations, zip_longest
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    WrapValidator,
    model_serializer,
    model_validator,
)

from sdr_jpve.model.config.calibration import Calibration, SiteCalibration
from sdr_jpve.model.config.codebook_array import CodebookArray, name_or_array
from sdr_jpve.model.config.devices import ReceiverConfig, TransmitterConfig
from sdr_jpve.model.config.layout import MAX_FRAME_SAMPLES, FrameLayout
from sdr_jpve.model.config.tables import Number, Table, Vector, Whole, validate
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS

BUILT_IN_CODEBOOKS = ("scan", "random", "focus")
MAX_PANELS = 8
MAX_GRID_VALUES = 1 << 22
MAX_SCHEDULE_PHASES = 1 << 22
MAX_PITCH_WAVELENGTHS = 8
MAX_SIDE_WAVELENGTHS = 256  # the directions to search grow with its square
_PATTERNS_PER_PANEL = 8
_CLOCK_KEYS = {"clock_bias_s", "clock_bias_std_s"}

_Count = Annotated[Whole, Field(ge=1, le=4096)]
_Side = Annotated[Whole, Field(ge=2, le=256)]
_Pitch = Annotated[Number, Field(ge=1e-5, le=10)]
_Codebook = Annotated[Annotated[str, Field(min_length=1)] | None, WrapValidator(name_or_array)]
_SurveyError = Annotated[Number, Field(ge=0, le=100)]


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
            symbols * self.pilot_subcarriers <= MAX_GRID_VALUES,
            f"waveform.pilot_symbols x pilot_subcarriers is over the limit of {MAX_GRID_VALUES:,}",
        )
        return self


class BaseStationConfig(Table):
    """`[base_station]`."""

    position_m: Vector
    position_std_m: _SurveyError = 0.0


class RisConfig(Table):
    """`[ris]`, or one `[[ris]]` of several: a panel's pose, elements and codebook."""

    name: str = Field("", max_length=64)
    position_m: Vector
    normal: Vector
    x_axis: Vector
    position_std_m: _SurveyError = 0.0
    orientation_std_deg: Number = Field(0.0, ge=0, le=20)
    flip_y: bool = False
    elements: tuple[_Side, _Side]
    spacing_m: tuple[_Pitch, _Pitch]
    phase_bits: Whole = Field(0, ge=0, le=16)
    codebook: _Codebook = None
    focus_m: Vector | None = None
    focus_radius_m: Number | None = Field(None, gt=0, le=1e6)
    switching: Literal["symbol", "frame"] = "symbol"
    patterns: Whole = Field(256, ge=8, le=4096)
    settle_s: Number = Field(0.0, ge=0, le=1)
    lag_s: Number = Field(0.0, ge=-1, le=1)
    wavefront: Literal["spherical", "plane"] = "spherical"
    # A file's name in TOML; `load_config` replaces it by the file's contents.
    calibration: Calibration = Calibration()

    @property
    def codebook_name(self) -> str:
        """`scan`, `random`, `focus`, a schedule file or an array, with the default filled in."""
        return self.codebook or ("random" if self.phase_bits else "scan")

    @property
    def calibrated_lag_s(self) -> float:
        """The calibration's lag if it has one, else `lag_s`."""
        return self.lag_s if self.calibration.lag_s is None else self.calibration.lag_s

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in "normal", "x_axis":
            _require(math.hypot(*getattr(self, name)) > 1e-9, f"ris.{name} has no length")
        lengths = math.hypot(*self.normal) * math.hypot(*self.x_axis)
        cosine = _dot(self.normal, self.x_axis) / lengths
        _require(abs(cosine) < 0.01, "ris.x_axis is not perpendicular to ris.normal")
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
    clock_wander: Number | None = Field(None, ge=0, le=1e-4)
    acceleration_mps2: Number | None = Field(None, ge=0, le=1e3)
    height_m: Number | None = Field(None, ge=-1e7, le=1e7)
    height_std_m: Number = Field(0.02, gt=0, le=1e3)
    clock_bias_s: Number | None = Field(None, ge=-1, le=1)
    clock_bias_std_s: Number = Field(1e-10, gt=0, le=1e-3)
    range_floor_m: Number = Field(0.0, ge=0, le=1e3)
    rate_floor_mps: Number = Field(0.0, ge=0, le=1e3)
    direction_floor_deg: Number = Field(0.0, ge=0, le=45)


class GeodeticConfig(Table):
    """`[geodetic]`: the site's origin on WGS 84. Site z is up, and +y points to `heading_deg`."""

    latitude_deg: Number = Field(ge=-90, le=90)
    longitude_deg: Number = Field(ge=-180, le=180)
    height_m: Number = Field(0.0, ge=-1e4, le=1e5)
    heading_deg: Number = Field(0.0, ge=-360, le=360)


class _OnePanel(Table):
    ris: RisConfig


class Config(Table):
    """One set-up, shared by the base station, the panel's controller and the terminal."""

    # Each version only adds keys, so an older file is read as it stands.
    format_version: Annotated[Literal[1, 2, 3], AfterValidator(lambda _: 3)] = 3
    name: str = Field("", max_length=200)
    radio: RadioConfig
    waveform: WaveformConfig
    base_station: BaseStationConfig
    ris: RisConfig  # the first panel
    further_ris: tuple[RisConfig, ...] = Field((), exclude=True)  # the other `[[ris]]` tables
    estimator: EstimatorConfig = EstimatorConfig()
    localizer: LocalizerConfig = LocalizerConfig()
    receiver: ReceiverConfig = ReceiverConfig()
    transmitter: TransmitterConfig = TransmitterConfig()
    geodetic: GeodeticConfig | None = None
    calibration: SiteCalibration | None = None

    @property
    def panels(self) -> tuple[RisConfig, ...]:
        """Every panel, `ris` first."""
        return (self.ris, *self.further_ris)

    @property
    def stepped(self) -> bool:
        """Whether the panels hold one pattern for a whole frame."""
        return self.ris.switching == "frame"

    @property
    def num_patterns(self) -> int:
        """G, the columns of a grid that is measured: a frame's pilots, or a sweep's patterns."""
        return self.ris.patterns if self.stepped else math.prod(self.waveform.pilot_symbols)

    @property
    def layout(self) -> FrameLayout:
        """Every size that follows from the waveform's settings."""
        waveform, base_m = self.waveform, self.base_station.position_m
        # A stepped panel settles before its frame is sent.
        settle_s = 0.0 if self.stepped else max(ris.settle_s for ris in self.panels)
        return FrameLayout(
            carrier_hz=self.radio.carrier_hz,
            sample_rate_hz=self.radio.sample_rate_hz,
            fft_size=waveform.fft_size,
            cyclic_prefix=waveform.cyclic_prefix,
            settle_samples=math.ceil(settle_s * self.radio.sample_rate_hz - 1e-6),
            num_subcarriers=waveform.pilot_subcarriers,
            pilot_stride=waveform.pilot_stride,
            num_pilots=math.prod(waveform.pilot_symbols),
            frame_period_s=waveform.frame_period_s,
            longest_excess_m=max(
                2 * math.dist(base_m, ris.position_m) + abs(ris.calibration.extra_delay_m)
                for ris in self.panels
            ),
        )

    @property
    def interval_s(self) -> float:
        """Time between snapshots in `window` mode, and between fixes in `track` mode."""
        return self.localizer.interval_s or self.waveform.frame_period_s

    def updated(self, **tables: Any) -> "Config":
        """A validated copy with some keys changed: `config.updated(ris={"phase_bits": 1})`.

        That changes the first panel. A list has each panel's changes in turn, and may add panels.
        Anything but keys, such as a `name` or None, takes the place of what was there.
        """
        data = self.model_dump()
        for name, keys in tables.items():
            old, new = (t if isinstance(t, list) else [t] for t in (data.get(name) or {}, keys))
            if not new or not all(isinstance(table, dict) for table in (*old, *new)):
                data[name] = keys
                continue
            merged = [a | b for a, b in zip_longest(old, new, fillvalue=dict[str, Any]())]
            data[name] = merged if len(merged) > 1 else merged[0]
        return validate(Config, data, "configuration")

    def with_panel(self, index: int, **keys: Any) -> "Config":
        """A validated copy with some keys of one panel changed."""
        unchanged: list[dict[str, Any]] = [{}] * index
        return self.updated(ris=[*unchanged, keys])

    def panel_index(self, name: str | None) -> int:
        """The place in `panels` of the one with this name; the first if none is given."""
        names = [ris.name for ris in self.panels]
        if name is not None and name not in names:
            known = ", ".join(map(repr, filter(None, names))) or "one without a name"
            raise InputError(f"no panel is named {name!r}; the configuration has {known}")
        return 0 if name is None else names.index(name)

    @model_validator(mode="before")
    @classmethod
    def _split_panels(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        _require("further_ris" not in data, "unknown key further_ris; did you mean [[ris]]?")
        tables = data.get("ris")
        if not isinstance(tables, list | tuple):
            return data
        _require(
            1 <= len(tables) <= MAX_PANELS, f"{len(tables)} [[ris]] tables, not 1 to {MAX_PANELS}"
        )
        first, *further = (
            validate(_OnePanel, {"ris": table}, f"[[ris]] number {number}").ris
            for number, table in enumerate(tables, 1)
        )
        return data | {"ris": first, "further_ris": further}

    @model_serializer(mode="wrap")
    def _join_panels(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
        data = dump(self)
        if self.further_ris and "ris" in data:
            data["ris"] = [
                ris.model_dump(mode=info.mode, exclude_none=info.exclude_none)
                for ris in self.panels
            ]
        return data

    @model_validator(mode="after")
    def _check_panels(self) -> Self:
        for ris in self.panels:
            label = ""
            if self.further_ris:
                _require(bool(ris.name), "each of several [[ris]] tables needs a name")
                label = f"ris {ris.name!r}: "
            _require(
                self.num_patterns * math.prod(ris.elements) <= MAX_SCHEDULE_PHASES,
                f"{label}ris.elements x {self._patterns_key} is over the limit of "
                f"{MAX_SCHEDULE_PHASES:,}",
            )
            if isinstance(ris.codebook, CodebookArray):
                count, sides, shape = self.num_patterns, ris.elements, ris.codebook.phases.shape
                _require(
                    shape in ((count, *sides), (count, math.prod(sides))),
                    f"{label}ris.codebook is {shape}, but {self._patterns_key} and ris.elements "
                    f"need {(count, math.prod(sides))} or {(count, *sides)}",
                )
            for count, pitch_m in zip(ris.elements, ris.spacing_m, strict=True):
                pitch = pitch_m * self.radio.carrier_hz / SPEED_OF_LIGHT_MPS
                most = min(MAX_PITCH_WAVELENGTHS, MAX_SIDE_WAVELENGTHS / count)
                _require(
                    pitch <= most,
                    f"{label}ris.spacing_m = {list(ris.spacing_m)} is {pitch:.3g} wavelengths of "
                    f"radio.carrier_hz, over the limit of {most:.3g} for {count} elements: give "
                    "the pitch in metres, not in millimetres or wavelengths",
                )
            _require(
                math.dist(self.base_station.position_m, ris.position_m) > 1e-3,
                f"{label}base_station.position_m and ris.position_m are the same point",
            )
            _require(
                ris.switching == self.ris.switching
                and (ris.patterns == self.ris.patterns or not self.stepped),
                f"{label}ris.switching and ris.patterns must be the same for every panel",
            )
        _require(
            not self.stepped or (self.waveform.frame_cycle or 0) % self.ris.patterns == 0,
            "waveform.frame_cycle must be a multiple of ris.patterns, or be left out, so that a "
            "frame's number names its pattern",
        )
        for one, other in combinations(self.panels, 2):
            _require(one.name != other.name, f"two panels are named {one.name!r}")
            _require(
                math.dist(one.position_m, other.position_m) > 1e-3,
                f"panels {one.name!r} and {other.name!r} are at the same point",
            )
        _require(
            self.num_patterns >= _PATTERNS_PER_PANEL * len(self.panels),
            f"{self._patterns_key} gives {self.num_patterns} patterns, too few to tell "
            f"{', '.join(repr(ris.name) for ris in self.panels)} apart: "
            f"each panel needs {_PATTERNS_PER_PANEL}",
        )
        _require(
            self.num_patterns * self.waveform.pilot_subcarriers <= MAX_GRID_VALUES,
            f"{self._patterns_key} x pilot_subcarriers is over the limit of {MAX_GRID_VALUES:,}",
        )
        return self

    @model_validator(mode="after")
    def _take_calibration(self) -> Self:
        if self.calibration:
            rows, needed = len(self.calibration.covariance), 3 + 8 * len(self.panels)
            _require(
                rows in (needed, needed + 1),
                f"calibration.covariance has {rows} rows, and these panels need {needed}: survey "
                "the site again",
            )
        for ris in self.panels:
            found = ris.calibration.model_dump(include=_CLOCK_KEYS, exclude_none=True)
            object.__setattr__(self, "localizer", self.localizer.model_copy(update=found))
        return self

    @property
    def _patterns_key(self) -> str:
        return "ris.patterns" if self.stepped else "waveform.pilot_symbols"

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
            f"{layout.frame_samples / layout.sample_rate_hz:.6g} s at radio.sample_rate_hz = "
            f"{layout.sample_rate_hz:g} with ris.settle_s = {self.ris.settle_s:g}",
        )
        _require(
            self.localizer.mode == "window" or self.localizer.snapshots >= 2,
            'localizer.mode = "track" needs localizer.snapshots of 2 or more to start from',
        )
        return self


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def _dot(a: Sequence[float], b: Sequence[float]) -> float:
    return sum(x * y for x, y in zip(a, b, strict=True))
