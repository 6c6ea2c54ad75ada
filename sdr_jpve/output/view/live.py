"""The state behind the live page."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import JpveError
from sdr_jpve.model.health import Health, Spectra
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import DIRECT_RANGE, POSITION, VELOCITY, Fix, Measurement
from sdr_jpve.output.advice import final_advice, warning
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
from sdr_jpve.output.words import headline, printable, sight_names, signal_rows, stages, tone

MAX_POINTS = 4000
_POINT_INTERVAL_S = 0.045
_FLOOR_DB = -99.0
_HELD_UP_S = 3.0  # without an update, of which there are five a second
_PLANES = {"xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}


class _TrackPoint(NamedTuple):
    number: int  # from 1
    fix: Fix
    after_outage: bool
    added_s: float


class _Picture(NamedTuple):
    spectra: Spectra
    measurement: Measurement | None


class _End(NamedTuple):
    at_s: float
    error: str


class LiveView:
    """Serves the page at `url` until `close`, on `port` or on any free one.

    `add_fix` and `update` only put records aside, and the server's threads do the work. The track
    keeps about 20 fixes a second, `MAX_POINTS` in all. Ages are on `clock`, which gives Unix time.
    """

    def __init__(
        self,
        config: Config,
        port: int = 0,
        truth: Truth | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._config, self._truth, self._clock = config, truth, clock
        self._sites = Site.of_every_panel(config)
        self._started = clock()
        self._track: deque[_TrackPoint] = deque(maxlen=MAX_POINTS)
        self._newest: _TrackPoint | None = None  # even if it came too soon for the track
        self._outage = False
        self._health, self._updated_s = Health(), math.inf
        self._picture: _Picture | None = None
        self._picture_is_current = False
        self._end: _End | None = None
        self._server = PageServer(port, self._state)
        self.url = f"http://127.0.0.1:{self._server.server_address[1]}/"

    @property
    def was_watched(self) -> bool:
        """Whether any browser has had the page open."""
        return self._server.was_watched

    def add_fix(self, fix: Fix) -> None:
        """Extend the track with a good fix, or break it with any other."""
        if not fix.good:
            self._outage = True
            return
        number, step_s = 1, math.inf
        if self._track:
            last = self._track[-1]
            number, step_s = last.number + 1, fix.time_s - last.fix.time_s
        self._newest = _TrackPoint(number, fix, self._outage or step_s < 0, self._clock())
        if not 0 <= step_s < _POINT_INTERVAL_S:
            self._track.append(self._newest)
            self._outage = False

    def update(self, health: Health, spectra: Spectra | None = None) -> None:
        """Show `health`, and the spectra of its measurement. With None the last stay, as old."""
        self._health, self._updated_s = health, self._clock()
        self._picture_is_current = spectra is not None and stages(health)["lock"]
        if spectra is not None and (self._picture_is_current or not self._picture):
            self._picture = _Picture(spectra, health.measurement)

    def end(self, error: str = "") -> None:
        """Show that the run is over, and why if it failed. The first call counts."""
        self._end = self._end or _End(self._clock(), error)

    def close(self) -> None:
        """End the run, and stop serving. An open page keeps the final state. Safe to repeat."""
        self.end()
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception):
            self.end(str(error) if isinstance(error, JpveError | OSError) else "See the terminal.")
        self.close()

    def _state(self, since: int) -> tuple[str, int]:
        # The end first, so that whatever came before it is in what follows.
        end, health, track, newest = self._end, self._health, self._track.copy(), self._newest
        count, now_s = track[-1].number if track else 0, self._clock()
        state = self._status(health, end, now_s) | {
            "started": self._started,
            "name": printable(self._config.name),
            "anchors": self._anchors(health),
            "sideAxis": side_axis(self._sites),
            "sweep": health.sweep_progress,
            "rows": signal_rows(health, self._config),
            "count": count,
            "capacity": MAX_POINTS,
            "points": [
                self._point(point.fix) | {"gap": point.after_outage}
                for point in track
                if point.number > since
            ],
            "last": newest
            and self._point(newest.fix) | {"age": _age_s(newest, health, end, now_s)},
            "spectra": self._picture and self._spectra_object(self._picture),
        }
        return dump(state), count

    def _status(self, health: Health, end: _End | None, now_s: float) -> dict[str, Any]:
        """The `tone` is one of `words.tone`, or `ended`, or `silent` when nothing is known."""
        mood: str = tone(health)
        words, check = headline(health), warning(health)
        if end and end.error:
            mood, words, check = "trouble", "run failed", printable(end.error)
        elif end:
            count = health.good_fixes
            mood, words = "ended", f"run ended: {count or 'no'} good fix{'es' * (count != 1)}"
            check = check if count else final_advice(health)
        elif now_s > self._updated_s + _HELD_UP_S:
            mood, words = "silent", "receiver held up"
            check = "The receiver has stopped reporting. Check that its output is being read."
        return {
            "tone": mood,
            "ended": end is not None,
            "headline": words,
            "stages": stages(health),
            "advice": check,
        }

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

    def _spectra_object(self, picture: _Picture) -> dict[str, Any]:
        spectra, measurement = picture
        return {
            "current": self._picture_is_current,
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


def _age_s(point: _TrackPoint, health: Health, end: _End | None, now_s: float) -> float:
    """Since its signal came, or in a replay since the fix did; up to the end of the run."""
    came_s = point.fix.host_time_s if health.host_time_s is not None else None
    return max((end.at_s if end else now_s) - (came_s or point.added_s), 0.0)


def _rounded_db(levels_db: Reals) -> Reals:
    return np.fmax(levels_db, _FLOOR_DB).astype(float).round(1)
