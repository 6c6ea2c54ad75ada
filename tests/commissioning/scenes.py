"""Scenes on both sites, and the command line run in this process."""

import json

import numpy as np
from typer.testing import CliRunner

from sdr_jpve.cli.app import app
from sdr_jpve.commissioning.survey import Station
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROOT

ROAD = DEFAULT_SCENE
WALK = DEFAULT_SCENE.updated(
    position_m=(2.2, 1.5, 1.0), velocity_mps=(0.4, -0.8, 0.0), snr_db=25.0, ris_gain_db=5.0
)
ROADSIDE_FILE = ROOT / "hw_configs" / "loopback.toml"


def station(config, scene, point_m, *, surveyed_m=None, **keys):
    """A terminal at rest at `point_m`, which the survey may put elsewhere."""
    scene = scene.updated(**{"position_m": point_m, "velocity_mps": (0.0, 0.0, 0.0)} | keys)
    source = SimulatedSource(config, scene)
    return Station.listen(str(point_m), np.array(surveyed_m or point_m, float), config, source)


def scene_file(path, scene):
    """Write a scene, and return the source that names it."""
    keys = scene.model_dump(mode="json", exclude_defaults=True)
    path.write_text("[scene]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items()))
    return f"sim:{path}"


def run(*arguments):
    return CliRunner().invoke(app, [str(part) for part in arguments], catch_exceptions=False)
