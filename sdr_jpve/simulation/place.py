"""The surfaces and people around a scene, and the rays that they give between two points."""

import math
from dataclasses import dataclass
from typing import Annotated, Protocol, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from sdr_jpve.model.config.tables import Number, Table, Vector
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.simulation.materials import MATERIALS
from sdr_jpve.simulation.route import Waypoint

TOUCHING_M = 1e-6  # a point this near a surface lies in it


def _known_material(name: str) -> str:
    if name not in MATERIALS:
        raise ValueError(f"no material is called {name!r:.60}; choose from {', '.join(MATERIALS)}")
    return name


_Material = Annotated[str, AfterValidator(_known_material)]
_Thickness = Annotated[Number, Field(gt=0, le=100)]


class Surface(Table):
    """`[[scene.surfaces]]`: an endless plane. Everything is on the side that `normal` points to."""

    point_m: Vector
    normal: Vector
    material: _Material = "concrete"
    thickness_m: _Thickness | None = None  # a half-space without it

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.hypot(*self.normal) < 1e-9:
            raise ValueError("scene.surfaces.normal has no length")
        return self


class Room(Table):
    """`[scene.room]`: a box along the site's axes, with z up."""

    from_m: Vector
    to_m: Vector
    walls: _Material = "brick"
    floor: _Material = "concrete"
    ceiling: _Material = "concrete"
    thickness_m: _Thickness | None = None

    @property
    def surfaces(self) -> tuple[Surface, ...]:
        """Its six sides, facing inward."""
        sides = (
            (self.from_m, (1, 0, 0), self.walls),
            (self.from_m, (0, 1, 0), self.walls),
            (self.from_m, (0, 0, 1), self.floor),
            (self.to_m, (-1, 0, 0), self.walls),
            (self.to_m, (0, -1, 0), self.walls),
            (self.to_m, (0, 0, -1), self.ceiling),
        )
        return tuple(
            Surface(point_m=point_m, normal=normal, material=material, thickness_m=self.thickness_m)
            for point_m, normal, material in sides
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(low >= high for low, high in zip(self.from_m, self.to_m, strict=True)):
            raise ValueError("scene.room.to_m must exceed from_m along every axis")
        return self


class Person(Table):
    """`[[scene.people]]`: someone whose feet are at `position_m`, and then follow the `route`."""

    position_m: Vector
    route: tuple[Waypoint, ...] = Field((), max_length=4096)
    # The sizes are those of 3GPP TR 38.901.
    height_m: Number = Field(1.7, gt=0, le=3)
    width_m: Number = Field(0.3, gt=0, le=2)


@dataclass(frozen=True, eq=False)
class TracedRays:
    """R rays between vertical isotropic antennas. The first is the straight one, open or not.

    `gains` (R,) are over free space of the same length, without the carrier's phase. Unfolded, a
    ray runs straight from the start to its `end_images_m` (R, 3), or from its `start_images_m` to
    the end.
    """

    gains: Complexes
    start_images_m: Reals
    end_images_m: Reals

    @classmethod
    def straight(cls, start_m: Reals, end_m: Reals) -> Self:
        """The one ray of free space."""
        return cls(np.ones(1, complex), start_m[None], end_m[None])


class Tracer(Protocol):
    """Finds the rays of a place."""

    def trace(self, start_m: Reals, end_m: Reals) -> TracedRays:
        """Those between two points."""
