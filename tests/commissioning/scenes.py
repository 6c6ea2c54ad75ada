"""Scenes on both sites, and the command line run in this process."""

import json

import numpy as np
from typer.testing import CliRunner

from sdr_jpve.cli.app import app
from sdr_jpve.commissioning.diagnosis import signal_findings
from sdr_jpve.commissioning.findings import Verdict
from sdr_jpve.commissioning.marks import Station
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE, ROOM, ROOM_OF_TWO, ROOT, WALLS

ROAD = DEFAULT_SCENE
WALK = DEFAULT_SCENE.updated(
    position_m=(2.2, 1.5, 1.0), velocity_mps=(0.4, -0.8, 0.0), snr_db=25.0, ris_gain_db=5.0
)
STILL = WALK.updated(position_m=(1.8, 2.0, 0.6), velocity_mps=(0.0, 0.0, 0.0))
INDOORS = STILL.updated(room=WALLS, element_error=0.15, bounces=2)

# Smaller than the rooms' own, for speed.
_SMALL = {"elements": (10, 8)}
_SHORT = {"pilot_subcarriers": 64, "pilot_symbols": (12, 8)}
ONE = ROOM.updated(ris=_SMALL, waveform=_SHORT, estimator={"max_speed_mps": 2.0})
TWO = ROOM_OF_TWO.updated(ris=[_SMALL] * 2, waveform=_SHORT, estimator={"max_speed_mps": 2.0})
STEPPED = ROOM.updated(
    ris={"switching": "frame", "patterns": 96},
    waveform={"pilot_symbols": (4, 2), "frame_period_s": 1e-3},
)
ROADSIDE_FILE = ROOT / "hw_configs" / "loopback.toml"


def station(config, scene, point_m, *, surveyed_m=None, **keys):
    """A terminal at rest at `point_m`, which the survey may put elsewhere."""
    scene = scene.updated(**{"position_m": point_m, "velocity_mps": (0.0, 0.0, 0.0)} | keys)
    source = SimulatedSource(config, scene)
    return Station.listen(str(point_m), np.array(surveyed_m or point_m, float), config, source)


def examine(scene, sent=ROADSIDE, config=ROADSIDE, point_m=None):
    """What `doctor` finds with one configuration, when the world runs as `sent`."""
    point_m = None if point_m is None else np.array(point_m)
    return list(signal_findings(config, SimulatedSource(sent, scene), None, point_m))


def problems(findings):
    return {f.title: f"{f.seen}. {f.change}" for f in findings if f.verdict is Verdict.PROBLEM}


def scene_file(path, scene):
    """Write a scene, and return the source that names it."""
    keys = scene.model_dump(mode="json", exclude_defaults=True)
    path.write_text("[scene]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items()))
    return f"sim:{path}"


def run(*arguments):
    return CliRunner().invoke(app, [str(part) for part in arguments], catch_exceptions=False)
