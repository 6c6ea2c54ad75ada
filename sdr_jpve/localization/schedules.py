"""Noticing that two panels run each other's schedules, when only one of them gives a direction.

Each code is then lit from another side than the receiver assumes, which shifts its direction
cosines. If both stay visible, the two panels disagree and fail the residual test. If one is shifted
beyond the visible directions, the other is left alone, and can agree with itself in a wrong place.
"""

import math
from dataclasses import replace

from sdr_jpve.model.records import Measurement, Status

_VISIBLE_SINE = 1.1  # with room for the errors of a weak ray


class ScheduleMonitor:
    """Refuses a lone panel while another has only ever been heard from an impossible direction.

    A panel whose feed is blocked sounds the same, since walls then light it. So one that has once
    had a line of sight is not suspected again.
    """

    def __init__(self) -> None:
        self._seen: set[int] = set()
        self._suspected: set[int] = set()

    def checked(self, measurement: Measurement) -> Measurement:
        """The next measurement, with the status `poor_fit` if it cannot be trusted."""
        sights = measurement.sights[1:]
        if len(sights) < 2 or len(self._seen) == len(sights):
            return measurement
        good = {panel for panel, sight in enumerate(sights) if sight.status is Status.OK}
        self._seen |= good
        for panel in set(range(len(sights))) - self._seen:
            rays = [echo for echo in measurement.echoes if echo.panel == panel]
            strongest = max(rays, key=lambda echo: echo.level_db, default=None)
            if strongest and math.hypot(*strongest.direction or ()) > _VISIBLE_SINE:
                self._suspected.add(panel)
        if len(self._seen) == 1 and good and self._suspected - self._seen:
            return replace(measurement, status=Status.POOR_FIT)
        return measurement
