"""Made-up records of a drive past the roadside site."""

import dataclasses

import numpy as np

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.health import Health, Spectra
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    DIRECT_RATE,
    WALK,
    Echo,
    Fix,
    Measurement,
    Sight,
    Status,
    Timebase,
    panel_entries,
)
from tests.sites import ROADSIDE, ROOM_OF_TWO

HOSTILE_NAME = '=1+1;=2 </name><img src=x onerror="document.title=1"> [/b] $\\x{$ \x1b[2J & é'
CONFIG = ROADSIDE.updated(
    geodetic={"latitude_deg": -33.9, "longitude_deg": -70.6, "height_m": 520.0, "heading_deg": 30.0}
).model_copy(update={"name": HOSTILE_NAME})
HOSTILE_PANEL = "_=1;=2 <img src=x> [/b] $\\x{$ é"
TWO_PANELS = ROOM_OF_TWO.updated(ris=[{}, {"name": HOSTILE_PANEL}])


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
    reason = f"without panel {HOSTILE_PANEL!r}; 'so;' it says"
    result[5] = dataclasses.replace(result[5], reason=reason, left_out=(HOSTILE_PANEL,))
    covariance = np.diag([0.01, 0.04, 0.09, 0, 0, 0, 0.01, 0])
    result[11] = Fix(Status.POSITION_ONLY, 11, 2.2, truth(2.2)[:3], None, 1e-7, None, covariance)
    return result


def _feeds(config):
    return np.array([site.feed for site in Site.of_every_panel(config)])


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
    return [dataclasses.replace(m, feeds=_feeds(ROADSIDE)) for m in result]


def room_measurements():
    """Of two panels among echoes. The second panel is blocked in frame 1, the direct path in 2."""
    result = []
    for frame, blocked in enumerate([None, 2, 0, None]):
        root = 0.01 * np.random.default_rng(frame).standard_normal((13, 13))
        values = np.array(
            [32.0, 33.0, 60.1, 60.2, 0.3, -0.1, 0.3, 60.0, 34.0, 59.8, 0.1, -0.2, 0.3]
        )
        sights = [Sight(Status.OK, 2 - 1j / 3, None, 25.0, -6.0, -9.0, 5.5)]
        sights += [Sight(Status.OK, 0.01j, 0.2, snr_db, -12.0, -4.0, 3.0) for snr_db in (3.0, 1.0)]
        if blocked is not None:
            entries = list(panel_entries(1)) if blocked else [DIRECT_RANGE, DIRECT_RATE, WALK]
            values[entries], root[entries] = np.nan, 0
            sights[blocked] = Sight(Status.NO_PANEL_PATH if blocked else Status.NO_DIRECT_PATH)
        covariance = root @ root.T
        echoes = Echo(7.5, -6.0), Echo(9.0, -30.0, 0, (0.3, -0.6))
        result.append(
            Measurement(
                *(Status.OK, frame, 0.2 * frame, values, covariance),
                direct_snr_db=sights[0].snr_db,
                panel_snr_db=sights[1].snr_db,
                echoes=echoes,
                sights=tuple(sights),
                lasting=covariance / 3,
                feeds=_feeds(TWO_PANELS),
            )
        )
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
WITHOUT_A_PANEL = dataclasses.replace(
    FIXING, measurement=room_measurements()[1], fix=fixes()[5], sweep_progress=0.25
)
_COSINES = np.linspace(-1, 1, 5)
SPECTRA = Spectra(
    np.arange(-20.0, 100, 20),
    np.array([-np.inf, 0, -30, -20, -40, np.nan]),
    _COSINES,
    _COSINES,
    -10 * np.add.outer(_COSINES**2, _COSINES**2),
)
