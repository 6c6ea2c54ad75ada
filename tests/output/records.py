"""Made-up records of a drive past the roadside site."""

import numpy as np

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.health import Health
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.model.records import WALK, Echo, Fix, Measurement, Status, Timebase
from tests.sites import ROADSIDE

HOSTILE_NAME = '=1+1;=2 </name><img src=x onerror="document.title=1"> [/b] $\\x{$ \x1b[2J & é'
CONFIG = ROADSIDE.updated(
    geodetic={"latitude_deg": -33.9, "longitude_deg": -70.6, "height_m": 520.0, "heading_deg": 30.0}
).model_copy(update={"name": HOSTILE_NAME})


def truth(time_s):
    start, velocity = np.array([-25.0, 42.0, -15.0]), np.array([6.0, -2.0, 0.0])
    return np.concatenate([start + velocity * time_s, velocity, [30.0, 60.0, 0.0]])


def _covariance(rng):
    root = 0.03 * rng.standard_normal((8, 8))
    covariance = root @ root.T
    return (covariance + covariance.T) / 2, root @ rng.standard_normal(8)


def good_fix(frame):
    covariance, error = _covariance(np.random.default_rng(frame))
    state = truth(0.2 * frame)[:8] + error
    return Fix(Status.OK, frame, 0.2 * frame, state[:3], state[3:6], 1e-7, 0.2, covariance, 9.5, 10)


def fixes():
    """Two that are starting, good ones, a refusal at frame 6, and one with no velocity."""
    result = [good_fix(frame) for frame in range(12)]
    for frame in 0, 1:
        result[frame] = Fix(Status.STARTING, frame, 0.2 * frame, reason="filling the window")
    result[6] = Fix(Status.INCONSISTENT, 6, 1.2, np.full(3, 500.0), reason='=cmd(), "quoted"')
    covariance = np.diag([0.01, 0.04, 0.09, 0, 0, 0, 0.01, 0])
    result[11] = Fix(Status.POSITION_ONLY, 11, 2.2, truth(2.2)[:3], None, 1e-7, None, covariance)
    return result


def measurement(frame):
    covariance, error = _covariance(np.random.default_rng(frame))
    anchors = Site.from_config(ROADSIDE).anchors
    values = observe(truth(0.2 * frame), anchors, PHYSICAL_DRIFT_SIGN)[0] + error / 100
    values[WALK], covariance[WALK], covariance[:, WALK] = np.nan, 0, 0
    timebase, echoes = Timebase(1, 2, 1 / 3), (Echo(21.5, -12.25),)
    return Measurement(
        Status.OK, frame, 0.2 * frame, values, covariance / 1e4, timebase, 15.0, -3.0, 1.01, echoes
    )


def measurements():
    """Good ones, and one with no signal at frame 6."""
    result = [measurement(frame) for frame in range(12)]
    result[6] = Measurement(Status.NO_SIGNAL, 6, 1.2, np.full(8, np.nan), np.zeros((8, 8)))
    return result


def save(opener, path, records, config=CONFIG):
    with opener(str(path), config) as writer:
        for record in records:
            writer.write(record)
    return path


FIXING = Health(
    samples=30_720_000,
    total_samples=122_880_000,
    level_dbfs=-23.5,
    locked=True,
    frequency_offset_hz=5600.0,
    frames=6,
    measurements=6,
    good_fixes=4,
    faults={"dropped blocks": 2},
    refusals={"starting": 2},
    measurement=measurement(5),
    fix=good_fix(5),
    good_fix=good_fix(5),
)
