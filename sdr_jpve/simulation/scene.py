"""The scene: the truth that the receiver is not told."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, TypeAdapter, field_validator, model_validator

from sdr_jpve.model.air.header import FRAME_NUMBERS
from sdr_jpve.model.config.tables import (
    Coordinate,
    Number,
    Table,
    Vector,
    Whole,
    read_toml,
    validate,
)
from sdr_jpve.model.config.text import file_beside
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Mask, Reals
from sdr_jpve.simulation.place import TOUCHING_M, Person, Room, Surface
from sdr_jpve.simulation.radiation import AntennaPattern
from sdr_jpve.simulation.randomness import Purpose
from sdr_jpve.simulation.route import Route, Waypoint, along_recording, along_waypoints, sway

# A file may keep a site, its changes and limits on the result beside the scene.
_IGNORED_KEYS = ("site", "config", "limits")
_FILE_KEYS = ("mitsuba_file", "route")

_Decibels = Annotated[Number, Field(ge=-200, le=200)]
_Degrees = Annotated[Number, Field(ge=-180, le=180)]
_Motion = Annotated[Number, Field(ge=-1e4, le=1e4)]
_Ppm = Annotated[Number, Field(ge=-1000, le=1000)]
_Hertz = Annotated[Number, Field(ge=-1e10, le=1e10)]
_Frame = Annotated[Whole, Field(ge=0, lt=FRAME_NUMBERS)]
_Samples = Annotated[Whole, Field(ge=-(1 << 24), le=1 << 40)]
_StationId = Annotated[Whole, Field(ge=0, le=65535)]
_Waypoints = Annotated[tuple[Waypoint, ...], Field(min_length=1, max_length=4096)]
_Count = Annotated[Whole, Field(ge=0, le=32)]
_People = Annotated[tuple[Person, ...], Field(max_length=32)]
_ZERO = (0.0, 0.0, 0.0)


class OtherStation(Table):
    """`[[scene.other_stations]]`: a further transmitter, heard by its direct path alone."""

    position_m: Vector
    power_db: _Decibels = 0.0  # over the base station's
    station_id: _StationId = 1
    start_s: Number = Field(0.0, ge=-1e4, le=1e4)  # when its frame 0 begins
    clock_ppm: _Ppm = 0.0


class PanelMake(Table):
    """What a panel is like. In `[scene]` these keys hold for every panel."""

    ris_gain_db: _Decibels = 70.4
    ris_power_dbm: _Decibels | None = None  # sets the gain instead
    ris_noise_db: _Decibels | None = None  # at each element, over the terminal's own
    settle_s: Number = Field(0.0, ge=0, le=1)
    element_error: Number = Field(0.0, ge=0, le=10)
    phase_scale: Number = Field(1.0, ge=0, le=2)


class PanelKeys(PanelMake):
    """Those, and what is wrong with one panel. In `[scene]` that is the first."""

    ris_state: Literal["running", "stuck", "off"] = "running"
    ris_lag_s: Number = Field(0.0, ge=-1, le=1)
    ris_clock_ppm: _Ppm = 0.0
    ris_rotation_deg: tuple[_Degrees, _Degrees, _Degrees] = _ZERO
    ris_shift_m: Vector = _ZERO
    ris_extra_delay_m: Number = Field(0.0, ge=-1e4, le=1e4)
    blocked_ris: tuple[_Frame, ...] = ()


class NamedPanel(PanelKeys):
    """`[[scene.ris]]`: keys for the panel of this name alone."""

    name: str


class Scene(PanelKeys):
    """`[scene]`: the terminal, and all that is wrong with the world. See docs/simulator.md.

    Time runs on the base station's clock from the start of frame 0.
    """

    position_m: Vector
    velocity_mps: tuple[_Motion, _Motion, _Motion]
    acceleration_mps2: tuple[_Motion, _Motion, _Motion] = _ZERO
    turn_radps: Number = Field(0.0, ge=-100, le=100)
    route: str | tuple[Waypoint, ...] | None = None  # takes the place of the last three
    start_s: Number = Field(0.0, ge=0, le=1e4)  # how far along the route it is at time 0
    turn_s: Number = Field(0.8, ge=0.1, le=60)
    sway_m: Number = Field(0.0, ge=0, le=1)
    frames: Whole = Field(3, ge=1, le=FRAME_NUMBERS)
    runs: Whole = Field(1, ge=1, le=1_000_000)
    seed: Whole = Field(0, ge=0)

    # Levels. Of the first three keys, the last one that is set decides the noise.
    snr_db: _Decibels = 15.0
    direct_snr_db: _Decibels | None = None
    noise_figure_db: _Decibels | None = None
    transmit_power_dbm: _Decibels = 20.0
    base_antenna: AntennaPattern | None = None  # isotropic without it
    terminal_antenna: AntennaPattern | None = None

    # Oscillators.
    clock_bias_s: Number = Field(100e-9, ge=-1e3, le=1e3)
    clock_ppm: _Ppm = 5.0
    clock_wander: Number = Field(0.0, ge=0, le=1e-4)
    clock_ramp: Number = Field(0.0, ge=-1e-4, le=1e-4)  # of fractional frequency, per second
    clock_steps: tuple[tuple[Annotated[Number, Field(gt=0)], _Ppm], ...] = Field((), max_length=256)
    converter_offset_hz: _Hertz = 0.0
    linewidth_hz: Number = Field(0.0, ge=0, le=1e7)

    # The panels and the survey.
    ris: tuple[NamedPanel, ...] = ()
    base_shift_m: Vector = _ZERO
    tape_m: Number = Field(0.0, ge=0, le=100)
    tape_deg: Number = Field(0.0, ge=0, le=20)
    site_seed: Whole | None = Field(None, ge=0)

    # The place.
    room: Room | None = None
    surfaces: tuple[Surface, ...] = Field((), max_length=12)
    mitsuba_file: str | None = Field(None, min_length=1)
    bounces: Whole = Field(3, ge=1, le=4)
    people: int | tuple[Person, ...] = 0  # so many passers-by, or each with a route
    carried: bool = False  # by one more person

    # The air.
    scatterers: tuple[tuple[Coordinate, Coordinate, Coordinate, _Decibels], ...] = Field(
        (), max_length=256
    )
    blocked_direct: tuple[_Frame, ...] = ()
    station_id: _StationId | None = None
    other_stations: tuple[OtherStation, ...] = Field((), max_length=16)
    interferer_db: _Decibels | None = None
    interferer_hz: _Hertz = 1e6
    interferer_width_hz: Number = Field(0.0, ge=0, le=1e9)

    # The front end.
    filter_hz: Number = Field(0.0, ge=0, le=1e11)
    gain_jitter_db: Number = Field(0.0, ge=0, le=20)
    dc_db: _Decibels | None = None
    iq_gain_db: Number = Field(0.0, ge=-60, le=60)
    iq_phase_deg: _Degrees = 0.0
    level_dbfs: Number = Field(-30.4576, ge=-200, le=100)  # an RMS of 0.03
    adc_bits: Whole = Field(0, ge=0, le=32)

    # The stream.
    layout: Literal["segments", "continuous", "unmarked"] = "segments"
    timing_jitter_s: Number = Field(0.0, ge=0, le=3600)
    lost_frames: tuple[_Frame, ...] = ()
    slips: tuple[tuple[_Frame, _Samples], ...] = ()
    restarts: tuple[_Frame, ...] = ()

    @property
    def every_surface(self) -> tuple[Surface, ...]:
        """`surfaces`, then those of the `room`."""
        return self.surfaces + (self.room.surfaces if self.room else ())

    @property
    def has_place(self) -> bool:
        """Whether there is anything but free space and point scatterers."""
        return bool(self.room or self.surfaces or self.mitsuba_file)

    @property
    def has_people(self) -> bool:
        """Whether anyone walks about, or carries the terminal."""
        return bool(self.people or self.carried)

    @property
    def smooth_route(self) -> Route | None:
        """The `route` as the terminal takes it."""
        if isinstance(self.route, str):
            return along_recording(self.route)
        return along_waypoints(self.position_m, self.route, self.turn_s) if self.route else None

    def encloses(self, points_m: Reals) -> Mask:
        """(..., S) whether each point is in front of each of `every_surface`, or on it."""
        surfaces = self.every_surface
        normals = np.reshape([surface.normal for surface in surfaces], (-1, 3))
        offsets_m = points_m[..., None, :] - np.reshape([s.point_m for s in surfaces], (-1, 3))
        heights_m = np.sum(offsets_m * normals, axis=-1) / np.linalg.norm(normals, axis=1)
        return np.asarray(heights_m >= -TOUCHING_M)

    def keys_of_panel(self, name: str, first: bool) -> PanelKeys:
        """All that the scene says of one panel."""
        keys = self.model_dump(include=set((PanelKeys if first else PanelMake).model_fields))
        for named in self.ris:
            if named.name == name:
                keys |= named.model_dump(include=named.model_fields_set - {"name"})
        return PanelKeys(**keys)

    def position_at(self, time_s: float | Reals) -> Reals:
        """(..., 3) where the terminal is."""
        time_s = np.asarray(time_s)
        if route := self.smooth_route:
            offset_m = route.offset_at(self.start_s + time_s)
            return np.asarray(self.position_m + offset_m + self._sway(time_s))
        half_s = time_s / 2
        chord_over_arc = np.sinc(self.turn_radps * half_s / np.pi) if self.turn_radps else 1.0
        mean_velocity_mps = self._velocity_mps(half_s, chord_over_arc)
        offset_m = 2 * half_s[..., None] * mean_velocity_mps
        return np.asarray(self.position_m + offset_m + self._sway(time_s))

    def velocity_at(self, time_s: float | Reals) -> Reals:
        """(..., 3) how fast it moves."""
        time_s = np.asarray(time_s)
        if route := self.smooth_route:
            return route.velocity_at(self.start_s + time_s) + self._sway(time_s, 1)
        return self._velocity_mps(time_s, 1.0) + self._sway(time_s, 1)

    def clock_departure(self, time_s: float) -> tuple[float, float]:
        """What the ramp and the steps have added to the clock's bias, in s, and to its drift."""
        bias_s, drift = self.clock_ramp * time_s**2 / 2, self.clock_ramp * time_s
        for since_s, step_ppm in self.clock_steps:
            if time_s >= since_s:
                bias_s += step_ppm * 1e-6 * (time_s - since_s)
                drift += step_ppm * 1e-6
        return bias_s, drift

    def state(self, time_s: float, wavelength_m: float = 0.0) -> Reals:
        """(9,) the state vector, without the clock's wander.

        The last entry is `converter_offset_hz` times the wavelength, so it needs `wavelength_m`.
        """
        drift_mps = SPEED_OF_LIGHT_MPS * self.clock_ppm * 1e-6
        bias_m = SPEED_OF_LIGHT_MPS * self.clock_bias_s + drift_mps * time_s
        added_m, added_mps = SPEED_OF_LIGHT_MPS * np.array(self.clock_departure(time_s))
        clock = [bias_m + added_m, drift_mps + added_mps, self.converter_offset_hz * wavelength_m]
        return np.concatenate([self.position_at(time_s), self.velocity_at(time_s), clock])

    def updated(self, **keys: Any) -> "Scene":
        """A validated copy with some keys changed: `scene.updated(snr_db=0.0)`."""
        return validate(Scene, dict(self) | keys, "scene")

    def starting_at(self, position_m: Reals) -> "Scene":
        """An unchecked copy that is there at time 0. A route gives way to its first velocity."""
        keys: dict[str, Any] = {"position_m": tuple(position_m), "sway_m": 0.0}
        if self.route:
            keys |= {"route": None, "velocity_mps": tuple(self.velocity_at(0.0))}
        return self.model_copy(update=keys)

    def _sway(self, time_s: Reals, derivative: int = 0) -> Reals | float:
        if not self.sway_m:
            return 0.0
        offsets = sway((self.seed, 0, Purpose.SWAY))
        return np.asarray(self.sway_m * offsets(self.start_s + time_s, derivative))

    def _velocity_mps(self, time_s: Reals, level_scale: float | Reals) -> Reals:
        """The turned velocity, with its level part scaled, plus what acceleration has added."""
        velocity_mps = self.velocity_mps + np.multiply.outer(time_s, self.acceleration_mps2)
        if self.turn_radps:
            turn = level_scale * np.exp(1j * self.turn_radps * time_s) - 1
            change_mps = complex(*self.velocity_mps[:2]) * turn
            velocity_mps[..., :2] += np.stack([change_mps.real, change_mps.imag], axis=-1)
        return np.asarray(velocity_mps)

    @model_validator(mode="before")
    @classmethod
    def _route_needs_no_velocity(cls, keys: Any) -> Any:
        has_route = isinstance(keys, dict) and keys.get("route")
        return {"velocity_mps": _ZERO} | keys if has_route else keys

    @field_validator("route", mode="before")
    @classmethod
    def _file_or_waypoints(cls, route: Any) -> Any:
        """Chosen here, so that an error speaks only of the kind that was meant."""
        if isinstance(route, list | tuple):
            return TypeAdapter(_Waypoints).validate_python(route)
        if route is None or (isinstance(route, str) and route):
            return route
        raise ValueError("scene.route is a trajectory file's name, or [[scene.route]] waypoints")

    @field_validator("people", mode="before")
    @classmethod
    def _count_or_tables(cls, people: Any) -> Any:
        """Likewise."""
        listed = isinstance(people, list | tuple)
        return TypeAdapter(_People if listed else _Count).validate_python(people)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mitsuba_file and self.every_surface:
            raise ValueError("scene.mitsuba_file is the whole place: leave out room and surfaces")
        if 0 < self.filter_hz < 1e3:
            raise ValueError("scene.filter_hz is a bandwidth in Hz: 1000 or more, or 0 for none")
        return self


class _SceneFile(Table):
    format_version: Literal[1, 2, 3] = 3  # each version only adds keys
    scene: Scene


DEFAULT_SCENE = Scene(position_m=(-25.0, 42.0, -15.0), velocity_mps=(-25.0, 25.0, 0.0))


def load_scene(path: str | PathLike[str]) -> Scene:
    """Read the `[scene]` table of a TOML file. The files in it are named from its folder."""
    data = {key: value for key, value in read_toml(Path(path)).items() if key not in _IGNORED_KEYS}
    scene = validate(_SceneFile, data, path).scene
    names = {key: name for key in _FILE_KEYS if isinstance(name := getattr(scene, key), str)}
    files = {key: file_beside(Path(path), f"scene.{key}", name) for key, name in names.items()}
    return scene.model_copy(update={key: str(file.absolute()) for key, file in files.items()})
