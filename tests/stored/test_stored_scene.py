import tomllib
from pathlib import Path

import pytest

import sdr_jpve as jpve
from tests.sites import ROOM_OF_TWO

STORED = Path(__file__).parent


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_scene_opens_whole(version):
    path = STORED / version / "scene.toml"
    scene = jpve.load_scene(path)
    written = tomllib.loads(path.read_text())["scene"]
    assert scene.model_dump(mode="json", exclude_unset=True) == written
    assert len(jpve.GridSimulator(ROOM_OF_TWO, scene).clean) == scene.frames
