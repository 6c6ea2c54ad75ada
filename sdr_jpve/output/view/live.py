"""The state behind the live page."""

import math
import time
from collections import deque
from typing import Any, NamedTuple, Self

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.health import Health, Spectra
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import DIRECT_RANGE, POSITION, VELOCITY, Fix, Measurement
from sdr_jpve.output.ellipse import SCALE_95, principal_axes
from sdr_jpve.output.overlays import (
    DECIBELS_PER_DECAY,
    Truth,
    echo_rays,
    side_axis,
    sight_rays,
    sights_of,
)
from sdr_jpve.output.schema import dump
from sdr_jpve.output.view.server import PageServer
from sdr_jpve.output.words import advice, headline, printable, sight_names, signal_rows, stages

MAX_POINTS = 4000
_POINT_INTERVAL_S = 0.045
_FLOOR_DB = -99.0
_PLANES = {"xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}


class _TrackPoint(NamedTuple):
    number: int  # from 1
    fix: Fix
    after_outage: bool


class LiveView:
    """Serves the page at `url` until `close`, on `port` or on any free one.

    `add_fix` and `update` only put records aside. The browser asks for them at its own pace, and
    the server's threads do the work. The track keeps about 20 fixes a second, `MAX_POINTS` in all.
    """

    def __init__(self, config: Config, port: int = 0, truth: Truth | None = None) -> None:
        self._config, self._truth = config, truth
        self._sites = Site.of_every_panel(config)
        self._started = time.time()
        self._track: deque[_TrackPoint] = deque(maxlen=MAX_POINTS)
        self._outage = False
        self._health = Health()
        self._spectra: tuple[Spectra, Measurement | None] | None = None
        self._server = PageServer(port, self._state)
        self.url = f"http://127.0.0.1:{self._server.server_address[1]}/"

    def add_fix(self, fix: Fix) -> None:
        """Extend the track with a good fix, or break it with any other."""
        if not fix.good:
            self._outage = True
            return
        number, step_s = 1, math.inf
        if self._track:
            last = self._track[-1]
            number, step_s = last.number + 1, fix.time_s - last.fix.time_s
        if not 0 <= step_s < _POINT_INTERVAL_S:
            self._track.append(_TrackPoint(number, fix, self._outage or step_s < 0))
            self._outage = False

    def update(self, health: Health, spectra: Spectra | None = None) -> None:
        """Show `health`, and the spectra of its measurement. With None the last ones stay."""
        self._health = health
        if spectra is not None:
            self._spectra = spectra, health.measurement

    def close(self) -> None:
        """Stop serving. An open page keeps its last picture. Safe to repeat."""
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _state(self, since: int) -> str:
        health, track = self._health, self._track.copy()
        return dump(
            {
                "started": self._started,
                "name": printable(self._config.name),
                "anchors": self._anchors(health),
                "sideAxis": side_axis(self._sites),
                "sweep": health.sweep_progress,
                "headline": headline(health),
                "stages": stages(health),
                "advice": advice(health),
                "rows": signal_rows(health, self._config),
                "count": track[-1].number if track else 0,
                "capacity": MAX_POINTS,
                "points": [self._point(fix) | {"gap": gap} for n, fix, gap in track if n > since],
                "spectra": self._spectra and self._spectra_object(*self._spectra),
            }
        )

    def _anchors(self, health: Health) -> list[dict[str, Any]]:
        """The base station, and then each panel."""
        names = sight_names(self._config)
        left_out = health.fix.left_out if health.fix else ()
        blocked = health.measurement is not None and not health.measurement.measured[DIRECT_RANGE]
        return [{"name": "base station", "position": self._sites[0].base_m, "unused": blocked}] + [
            {
                "name": name,
                "position": site.panel_m,
                "normal": site.axes[2],
                "unused": ris.name in left_out,
            }
            for name, site, ris in zip(names[1:], self._sites, self._config.panels, strict=True)
        ]

    def _point(self, fix: Fix) -> dict[str, Any]:
        point: dict[str, Any] = {
            "time": fix.time_s,
            "position": fix.position_m,
            "velocity": fix.velocity_mps,
            "positionStd": fix.position_std_m,
            "velocityStd": fix.velocity_std_mps,
        }
        if fix.covariance is not None:
            point["ellipses"] = {}
            for name, plane in _PLANES.items():
                major_m, minor_m, angle_rad = principal_axes(fix.covariance[np.ix_(plane, plane)])
                point["ellipses"][name] = SCALE_95 * major_m, SCALE_95 * minor_m, angle_rad
        if self._truth is not None:
            state = self._truth(fix.time_s)
            point["truth"] = {"position": state[POSITION], "velocity": state[VELOCITY]}
        return point

    def _spectra_object(self, spectra: Spectra, measurement: Measurement | None) -> dict[str, Any]:
        return {
            "excess": spectra.excess_m,
            "delayProfile": _rounded_db(spectra.delay_profile_db),
            "directionX": spectra.direction_x,
            "directionY": spectra.direction_y,
            "direction": _rounded_db(spectra.direction_db),
            "sight": spectra.panel + 1,
            "sights": self._sights(measurement) if measurement else [],
            "echoes": [ray._asdict() for ray in echo_rays(measurement)] if measurement else [],
        }

    def _sights(self, measurement: Measurement) -> list[dict[str, Any]]:
        return [
            ray._asdict()
            | {
                "diffuse_db": sight.diffuse_db,
                "decay_db_per_m": sight.decay_m and DECIBELS_PER_DECAY / sight.decay_m,
            }
            for ray, sight in zip(
                sight_rays(measurement, self._sites), sights_of(measurement), strict=True
            )
        ]


def _rounded_db(levels_db: Reals) -> Reals:
    return np.fmax(levels_db, _FLOOR_DB).astype(float).round(1)
