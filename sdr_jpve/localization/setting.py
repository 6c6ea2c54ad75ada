"""What the localizers assume about the site, the motion, the clock and unseen errors."""

import math
from dataclasses import dataclass

import numpy as np

from sdr_jpve.model import records
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.model.records import BIAS, DRIFT, STATE_SIZE, Fix, Measurement, Status

# What one snapshot's position rests on.
POSITION_ROWS = np.ones(records.MEASUREMENT_SIZE, bool)
POSITION_ROWS[[records.DIRECT_RATE, records.PANEL_RATE, records.WALK]] = False
POSITION_ENTRIES = [0, 1, 2, BIAS]


@dataclass(frozen=True, eq=False)
class Setting:
    """`wander` (9,) is each state entry's random walk, in its unit squared per second.

    `floors` (8,) are variances of errors that no grid shows, such as unresolved echoes.
    """

    site: Site
    shared_reference: bool
    wander: Reals
    floors: Reals
    drift_sign: float = PHYSICAL_DRIFT_SIGN

    @classmethod
    def from_config(cls, config: Config, drift_sign: float = PHYSICAL_DRIFT_SIGN) -> "Setting":
        """A window takes the velocity as constant, and the tracker lets it wander."""
        keys, site = config.localizer, Site.from_config(config)
        wander = np.zeros(STATE_SIZE)
        wander[records.VELOCITY] = (
            (2.0 if keys.acceleration_mps2 is None else keys.acceleration_mps2) ** 2
            if keys.mode == "track"
            else 0.0
        )
        wander[DRIFT] = (keys.clock_wander * SPEED_OF_LIGHT_MPS) ** 2
        wander[records.CONVERTER] = 0.0 if config.radio.shared_reference else wander[DRIFT]
        tilt = math.radians(keys.direction_floor_deg)
        # Whatever tilts the wavefront by that much can bend it by as much from centre to corner.
        bend = tilt / float(np.hypot(*site.elements_m[0]))
        floors = [keys.range_floor_m] * 2 + [keys.rate_floor_mps] * 2 + [tilt, tilt, bend, 0.0]
        return cls(site, config.radio.shared_reference, wander, np.square(floors), drift_sign)

    def observe(self, state: Reals) -> tuple[Reals, Reals]:
        """The measurement vector (8,) of a state, and its Jacobian (8, 9)."""
        return observe(state, self.site.anchors, self.drift_sign)

    def errors(self, measurement: Measurement) -> Reals:
        """(8, 8) a measurement's covariance with the floors."""
        return np.asarray(measurement.covariance + np.diag(self.floors))

    def fix(
        self,
        status: Status,
        measurement: Measurement,
        state: Reals,
        covariance: Reals,
        test: tuple[float, int],
        reason: str = "",
    ) -> Fix:
        """A fix from a state (9,) and its covariance (9, 9) at a measurement's instant."""
        covariance = covariance[: DRIFT + 1, : DRIFT + 1].copy()
        if self.floors.any() and measurement.status is Status.OK:
            covariance[np.ix_(POSITION_ENTRIES, POSITION_ENTRIES)] += self._lasting(
                measurement, state
            )
        moving = covariance[DRIFT, DRIFT] > 0
        return Fix(
            status=status,
            frame=measurement.frame,
            time_s=measurement.time_s,
            position_m=state[records.POSITION].copy(),
            velocity_mps=state[records.VELOCITY].copy() if moving else None,
            clock_bias_s=measurement.timebase.offset_s + float(state[BIAS]) / SPEED_OF_LIGHT_MPS,
            clock_drift_ppm=float(state[DRIFT]) / SPEED_OF_LIGHT_MPS * 1e6 if moving else None,
            covariance=covariance,
            chi_square=test[0],
            degrees_of_freedom=test[1],
            reason=reason,
        )

    def _lasting(self, measurement: Measurement, state: Reals) -> Reals:
        """(4, 4) what the floors do to one snapshot. An echo can stay, so it does not average."""
        rows = POSITION_ROWS & measurement.measured
        jacobian = self.observe(state)[1][rows][:, POSITION_ENTRIES]
        weighted = np.linalg.solve(self.errors(measurement)[np.ix_(rows, rows)], jacobian).T
        gain = np.linalg.pinv(weighted @ jacobian) @ weighted
        return np.asarray(gain * self.floors[rows] @ gain.T)
