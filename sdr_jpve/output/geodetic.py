"""Fixes on the globe: GeoJSON, GPX 1.1 and NMEA 0183. Heights are above the WGS 84 ellipsoid."""

import functools
import json
import math
import operator
import re
from datetime import UTC, datetime, timedelta
from html import escape
from urllib.parse import quote

import numpy as np
from pymap3d import enu2geodetic

from sdr_jpve.model.config import Config, GeodeticConfig
from sdr_jpve.model.records import POSITION, Fix
from sdr_jpve.model.version import __version__
from sdr_jpve.output.ellipse import principal_axes
from sdr_jpve.output.schema import dump, fix_object, provenance
from sdr_jpve.output.words import printable

_KNOT_MPS = 1852 / 3600
_LONGEST_STEP_S = 86_400
_SATELLITES = "04"  # gpsd takes a fix with fewer for a 2D one, or for none


class _Export:
    """Ties the site's axes to the globe, and the transmitter's clock to this computer's."""

    head = tail = ""

    def __init__(self, config: Config, origin: GeodeticConfig) -> None:
        self._origin = origin.latitude_deg, origin.longitude_deg, origin.height_m
        heading_rad = math.radians(origin.heading_deg)
        cos, sin = math.cos(heading_rad), math.sin(heading_rad)
        self._to_enu = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        self._time_s = math.inf
        self._utc = datetime.now(UTC)
        self._points = 0  # in the collection, or in the track's segment
        self.head = self._head(config)

    def _head(self, config: Config) -> str:
        raise NotImplementedError

    def _place(self, fix: Fix) -> tuple[float, float, float] | None:
        """Latitude and longitude in degrees and height in metres, for a good fix."""
        if not fix.good or fix.position_m is None:
            return None
        latitude, longitude, height = enu2geodetic(*self._to_enu @ fix.position_m, *self._origin)
        return float(latitude), float(longitude), float(height)

    def _stamp(self, fix: Fix) -> datetime:
        """The signal carries no date: start from now, and again if the transmitter restarts."""
        if fix.host_time_s is not None:
            return datetime.fromtimestamp(fix.host_time_s, UTC)
        step_s = fix.time_s - self._time_s
        self._time_s = fix.time_s
        if 0 <= step_s <= _LONGEST_STEP_S:
            self._utc += timedelta(seconds=step_s)
        else:
            self._utc = max(self._utc, datetime.now(UTC))
        return self._utc


class GeoJson(_Export):
    """A FeatureCollection with one Point for each good fix, whose keys are its properties."""

    tail = "\n]}\n"

    def _head(self, config: Config) -> str:
        members = {"type": "FeatureCollection", "name": config.name or "sdr-jpve"}
        return dump(members | provenance(config) | {"features": []}).removesuffix("]}")

    def encode(self, record: Fix) -> str:
        """The fix's feature."""
        if (place := self._place(record)) is None:
            return ""
        latitude_deg, longitude_deg, height_m = place
        properties = fix_object(record)
        del properties["covariance"]  # attribute tables have no type for a matrix
        point = {"type": "Point", "coordinates": [longitude_deg, latitude_deg, height_m]}
        self._points += 1
        separator = "\n" if self._points == 1 else ",\n"
        return separator + dump({"type": "Feature", "geometry": point, "properties": properties})


class Gpx(_Export):
    """One track of the good fixes, with a new segment after each outage."""

    tail = "</trkseg></trk></gpx>\n"

    def _head(self, config: Config) -> str:
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<gpx version="1.1" creator="sdr-jpve {__version__}" '
            'xmlns="http://www.topografix.com/GPX/1/1">\n'
            f"<metadata><desc>{escape(json.dumps(provenance(config)), False)}</desc></metadata>\n"
            f"<trk><name>{escape(printable(config.name))}</name><trkseg>\n"
        )

    def encode(self, record: Fix) -> str:
        """The fix's track point."""
        utc = self._stamp(record)
        if (place := self._place(record)) is None:
            in_segment = self._points > 0
            self._points = 0
            return "</trkseg><trkseg>\n" if in_segment else ""
        self._points += 1
        latitude_deg, longitude_deg, height_m = place
        return (
            f'<trkpt lat="{latitude_deg:.10f}" lon="{longitude_deg:.10f}"><ele>{height_m:.5f}</ele>'
            f"<time>{utc:%Y-%m-%dT%H:%M:%S.%fZ}</time></trkpt>\n"
        )


class Nmea(_Export):
    """GGA, RMC and GST for each good fix; GGA and RMC marked void for any other."""

    def _head(self, config: Config) -> str:
        # NMEA writes a reserved character as ^ and two hex digits, in sentences of 82 at most.
        text = json.dumps(provenance(config), separators=(",", ":"))
        escaped = quote(text, safe='"{}[]:+/').replace("~", "%7E").replace("%", "^")
        parts = re.findall(r".{1,61}(?<!\^)(?<!\^.)", escaped)
        return "".join(
            _sentence(f"TXT,{len(parts):02},{number:02},02,{part}")
            for number, part in enumerate(parts, 1)
        )

    def encode(self, record: Fix) -> str:
        """The fix's sentences."""
        utc = self._stamp(record)
        time, date = f"{utc:%H%M%S.%f}"[:-3], f"{utc:%d%m%y}"
        if (place := self._place(record)) is None:
            void = f"GGA,{time},,,,,0,,,,M,,M,,", f"RMC,{time},V,,,,,,,{date},,,N"
            return "".join(map(_sentence, void))
        latitude_deg, longitude_deg, height_m = place
        where = f"{_angle(latitude_deg, 2, 'NS')},{_angle(longitude_deg, 3, 'EW')}"
        motion = ","
        if record.velocity_mps is not None:
            east, north, _ = self._to_enu @ record.velocity_mps
            course_deg = round(math.degrees(math.atan2(east, north)), 2) % 360
            motion = f"{math.hypot(east, north) / _KNOT_MPS:.3f},{course_deg:.2f}"
        bodies = [
            f"GGA,{time},{where},1,{_SATELLITES},,{height_m:.4f},M,0.0,M,,",
            f"RMC,{time},A,{where},{motion},{date},,,A",
        ]
        if record.covariance is not None:
            covariance = self._to_enu @ record.covariance[POSITION, POSITION] @ self._to_enu.T
            major_m, minor_m, angle_rad = principal_axes(covariance[:2, :2])
            east, north, up = np.sqrt(np.abs(covariance.diagonal()))
            bodies.append(
                f"GST,{time},,{major_m:.4f},{minor_m:.4f},{90 - math.degrees(angle_rad):.1f},"
                f"{north:.4f},{east:.4f},{up:.4f}"
            )
        return "".join(map(_sentence, bodies))


def _angle(degrees: float, width: int, hemispheres: str) -> str:
    # Rounded before it is split, so that the minutes never read 60.
    whole, fraction = divmod(round(abs(degrees) * 60e7), 600_000_000)
    return f"{whole:0{width}}{fraction / 1e7:010.7f},{hemispheres[degrees < 0]}"


def _sentence(body: str) -> str:
    checksum = functools.reduce(operator.xor, f"GP{body}".encode())
    return f"$GP{body}*{checksum:02X}\r\n"
